//! Our echo probes: UDP from our address to our address, which the router sends straight back.
//!
//! They use the port of BFD's echo (RFC 5881, RFC 9747), which routers' filters tend to allow and
//! whose payload is the sender's own affair.

pub const PORT: u16 = 3785;
/// The payload starts with this and then the token.
pub const MAGIC: [u8; 8] = *b"isis-xdp";
pub const TOKEN_AT: usize = 8;
