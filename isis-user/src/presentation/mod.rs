//! What is shown: sentences, rows for JSON, and the tables, graph and metrics made from them.

pub mod capture;
pub mod check;
mod config;
mod domain_event;
pub mod dot;
pub mod event;
pub mod finding;
pub mod history;
pub mod json;
pub mod metrics;
pub mod page;
mod pairing;
pub mod paths;
pub mod paths_url;
pub mod remote;
pub mod rows;
mod snapshot;
pub mod stats;
pub mod tables;
pub mod text;

pub use snapshot::Snapshot;
