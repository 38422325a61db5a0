//! PDUs and TLVs as typed values. There is no state here.

pub mod auth;
pub mod bundle;
pub mod control;
pub mod hello;
pub mod is_neighbor;
pub mod labelled_ping;
pub mod lldp;
pub mod locator;
pub mod lsp;
pub mod node_info;
mod pdu;
pub mod probe;
mod reader;
pub mod snp;
pub mod solicitation;

pub use pdu::{Class, Pdu, PduWriter};
pub use reader::Reader;
