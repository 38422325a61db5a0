//! The PDUs that only the daemon reads or writes: hellos, sequence numbers PDUs and LLDP.

pub mod auth;
pub mod control;
pub mod hello;
pub mod lldp;
pub mod lsp;
mod pdu;
mod reader;
pub mod snp;

pub use pdu::{Class, Pdu, PduWriter};
pub use reader::Reader;
