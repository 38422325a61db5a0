//! Reading the host's interfaces, and following them.

mod bridge;
pub mod failover;
pub mod family;
pub mod features;
pub mod links;
mod notifications;
mod other_use;
mod reader;
pub mod request;
pub mod subnets;

pub use reader::InterfaceReader;
