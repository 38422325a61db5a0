//! Frames, built octet by octet from the specifications and with none of the product's code.

mod control;
mod ip;
mod lsp;
mod pdu;
mod samples;
mod tlvs;

pub use self::{control::*, ip::*, lsp::*, pdu::*, samples::*, tlvs::*};

pub type Octets = Vec<u8>;

pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ALL_INTERMEDIATE_SYSTEMS: [u8; 6] = [9, 0, 0x2b, 0, 0, 5];
/// Where the PDU starts in an untagged frame.
pub const PDU_AT: usize = 17;

pub fn system(number: u32) -> Octets {
    [&[0, 0][..], &number.to_be_bytes()].concat()
}

/// As the product prints it.
pub fn system_text(number: u32) -> String {
    format!("0000.{:04x}.{:04x}", number >> 16, number & 0xffff)
}
