//! Finding the IS-IS PDU under each kind of link header that captures have.

use isis_common::wire::{
    ethernet::{self, FIRST_TYPE, OSI_LLC, Payload, TYPE_IPV4, TYPE_IPV6, TYPE_JUMBO_LLC},
    pdu::DISCRIMINATOR,
};

use crate::protocol::Reader;

pub const SUPPORTED: &str =
    "Ethernet, Linux cooked (v1 or v2), Cisco HDLC, Juniper Ethernet or raw IP";

const ETHERNET: u32 = 1;
const RAW_IP: u32 = 101;
const CISCO_HDLC: u32 = 104;
const LINUX_COOKED: u32 = 113;
const JUNIPER_ETHERNET: u32 = 178;
const RAW_IPV4: u32 = 228;
const RAW_IPV6: u32 = 229;
const LINUX_COOKED_2: u32 = 276;

const IP_PROTOCOL_GRE: u8 = 47;
const GRE_OSI: u16 = 0x00fe;
const GRE_ETHERNET: u16 = 0x6558;
const HDLC_OSI: u16 = 0xfefe;

pub enum Found<'a> {
    Pdu(&'a [u8]),
    Nothing,
    UnknownLinkType,
}

pub fn find_pdu(link_type: u32, frame: &[u8]) -> Found<'_> {
    let found = match link_type {
        ETHERNET => in_ethernet(frame),
        LINUX_COOKED => typed(frame, 14, 16).and_then(in_cooked),
        LINUX_COOKED_2 => typed(frame, 0, 20).and_then(in_cooked),
        CISCO_HDLC => typed(frame, 2, 4).and_then(in_hdlc),
        JUNIPER_ETHERNET => in_juniper(frame),
        RAW_IP | RAW_IPV4 | RAW_IPV6 => in_ip(frame),
        _ => return Found::UnknownLinkType,
    };
    found.map_or(Found::Nothing, Found::Pdu)
}

/// A header's protocol field, and what follows the header.
fn typed(frame: &[u8], type_at: usize, header_len: usize) -> Option<(u16, &[u8])> {
    Some((Reader::new(frame.get(type_at..)?).u16()?, frame.get(header_len..)?))
}

fn osi(payload: &[u8]) -> Option<&[u8]> {
    payload.starts_with(&[DISCRIMINATOR]).then_some(payload)
}

/// Exactly what the kernel program would take.
fn on_the_wire(frame: &[u8]) -> Option<&[u8]> {
    match ethernet::classify(frame) {
        Payload::Isis(at) => frame.get(at..),
        Payload::Lldp | Payload::Other => None,
    }
}

fn in_ethernet(frame: &[u8]) -> Option<&[u8]> {
    on_the_wire(frame)
        .or_else(|| tunnelled(untagged(typed(frame, ethernet::TYPE_AT, ethernet::HEADER_LEN)?)?))
}

fn untagged((mut ether_type, mut payload): (u16, &[u8])) -> Option<(u16, &[u8])> {
    while ethernet::is_tag(ether_type) {
        (ether_type, payload) = typed(payload, 2, ethernet::TAG_LEN)?;
    }
    Some((ether_type, payload))
}

fn tunnelled((ether_type, payload): (u16, &[u8])) -> Option<&[u8]> {
    if matches!(ether_type, TYPE_IPV4 | TYPE_IPV6) { in_ip(payload) } else { None }
}

/// The protocol is 4 for LLC that came in, the 802.3 length for what went out, and GRE's own on a tunnel.
fn in_cooked(header: (u16, &[u8])) -> Option<&[u8]> {
    match untagged(header)? {
        (GRE_OSI, payload @ [DISCRIMINATOR, ..]) => Some(payload),
        (..FIRST_TYPE | TYPE_JUMBO_LLC, payload) => osi(payload.strip_prefix(&OSI_LLC)?),
        other => tunnelled(other),
    }
}

fn in_hdlc((protocol, payload): (u16, &[u8])) -> Option<&[u8]> {
    match (protocol, payload) {
        // Cisco puts a pad octet of any value first. No header is 0x83 long, so this is not ambiguous.
        (HDLC_OSI, [_, DISCRIMINATOR, ..]) => payload.get(1..),
        (HDLC_OSI, _) => osi(payload),
        other => tunnelled(other),
    }
}

fn in_juniper(frame: &[u8]) -> Option<&[u8]> {
    const HAS_EXTENSIONS: u8 = 0x80;
    const NO_LAYER_2: u8 = 0x02;
    let mut frame = Reader::new(frame.strip_prefix(b"MGC")?);
    let flags = frame.u8()?;
    if flags & HAS_EXTENSIONS != 0 {
        let len = frame.u16()?;
        frame.take(len.into())?;
    }
    if flags & NO_LAYER_2 == 0 {
        return in_ethernet(frame.rest());
    }
    let _protocol = frame.u32()?;
    let payload = frame.rest();
    osi(payload).or_else(|| in_ip(payload))
}

fn in_ip(packet: &[u8]) -> Option<&[u8]> {
    let gre = match *packet.first_chunk::<10>()? {
        // Only a first fragment has the GRE header.
        [first @ 0x45..=0x4f, .., high, 0, _, IP_PROTOCOL_GRE] if high & 0x1f == 0 => {
            packet.get(usize::from(first & 15) * 4..)?
        }
        [0x60..=0x6f, .., IP_PROTOCOL_GRE, _, _, _] => packet.get(40..)?,
        _ => return None,
    };
    // The checksum, key and sequence number take four octets each.
    let header_len = 4 + 4 * (gre.first()? & 0xb0).count_ones() as usize;
    match typed(gre, 2, header_len)? {
        (GRE_OSI, payload) => osi(payload),
        (GRE_ETHERNET, frame) => on_the_wire(frame),
        _ => None,
    }
}
