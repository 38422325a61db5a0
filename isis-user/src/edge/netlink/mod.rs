//! Reading the host's interfaces, and following them.

mod features;
pub mod monitor;
mod reader;
pub mod request;

pub use reader::InterfaceReader;
