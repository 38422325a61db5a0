//! Our own probes. The payload of each starts with a magic word and this run's token.
//!
//! An echo is UDP to our own address, which the router sends straight back. It uses the port of BFD's
//! echo (RFC 5881, RFC 9747), which routers' filters tend to allow and whose payload is the sender's
//! own affair. A ping has the same payload in an ICMP echo request.

pub const PORT: u16 = 3785;
pub const MAGIC: [u8; 8] = *b"isis-xdp";
pub const TOKEN_AT: usize = 8;

/// A broadcast from one member to its siblings has IEEE 802's first experimental EtherType, which
/// no other machine acts on.
pub const TYPE_BROADCAST: u16 = 0x88b5;
pub const BROADCAST_MAGIC: [u8; 8] = *b"isis-bnd";
