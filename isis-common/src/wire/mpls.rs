//! Popping a label (RFC 3032), with the TTL handled as in RFC 3443's uniform model.

use super::{
    ethernet::{self, HEADER_LEN},
    pdu::field,
};
use crate::{counters::Discard, layout::steering::Route};

pub const LABEL_LEN: usize = 4;
pub const LABEL_MASK: u32 = 0xf_ffff;
/// Where the payload of the top label starts.
pub const PAYLOAD_AT: usize = HEADER_LEN + LABEL_LEN;
/// As much of a frame as a pop touches: up to the end of an IPv4 header's checksum.
pub const HEAD_LEN: usize = PAYLOAD_AT + 12;

const BOTTOM_OF_STACK: u32 = 0x100;
const LABEL_TTL_AT: usize = PAYLOAD_AT + 3;
const IPV4_TTL_AT: usize = PAYLOAD_AT + 8;
const IPV4_CHECKSUM_AT: usize = PAYLOAD_AT + 10;
const IPV6_HOP_LIMIT_AT: usize = PAYLOAD_AT + 7;

/// The destination address and top label of an untagged MPLS frame.
#[inline(always)]
pub fn top_label(head: &[u8; PAYLOAD_AT]) -> (ethernet::Mac, u32) {
    (field(head, 0), u32::from_be_bytes(field(head, HEADER_LEN)) >> 12)
}

/// Copies the top label's TTL, less one, to the label or IP header under it, and returns the
/// EtherType of that header. The caller removes the label's octets.
#[inline(always)]
pub fn expose_payload(head: &mut [u8; HEAD_LEN], route: &Route) -> Result<u16, Discard> {
    let entry = u32::from_be_bytes(field(head, HEADER_LEN));
    let ttl @ 1.. = (entry as u8).saturating_sub(1) else { return Err(Discard::TtlExpired) };
    if entry & BOTTOM_OF_STACK == 0 {
        head[LABEL_TTL_AT] = ttl;
        return Ok(ethernet::TYPE_MPLS);
    }
    // RFC 3032 section 2.2: the last label names the protocol, and any other is discarded.
    if head[PAYLOAD_AT] >> 4 != route.ip_version {
        return Err(Discard::BadPayload);
    }
    if route.ip_version == 6 {
        head[IPV6_HOP_LIMIT_AT] = ttl;
        return Ok(ethernet::TYPE_IPV6);
    }
    // RFC 1624, equation 3.
    let word = |head: &[u8; HEAD_LEN], at| u16::from_be_bytes(field(head, at));
    let without_ttl =
        u32::from(!word(head, IPV4_CHECKSUM_AT)) + u32::from(!word(head, IPV4_TTL_AT));
    head[IPV4_TTL_AT] = ttl;
    let sum = without_ttl + u32::from(word(head, IPV4_TTL_AT));
    let sum = (sum & 0xffff) + (sum >> 16);
    [head[IPV4_CHECKSUM_AT], head[IPV4_CHECKSUM_AT + 1]] =
        (!(sum + (sum >> 16)) as u16).to_be_bytes();
    Ok(ethernet::TYPE_IPV4)
}
