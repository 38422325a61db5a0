//! The tunnels and mirror protocols that captures come in.

use crate::frames::{Octets, ROUTER_MAC, internet_checksum, ipv4, ipv6};

pub const UDP: u8 = 17;
pub const GRE: u8 = 47;

pub fn in_ethernet(ether_type: u16, payload: &[u8]) -> Octets {
    [&[2, 0, 0, 0, 0, 7][..], &ROUTER_MAC, &ether_type.to_be_bytes(), payload].concat()
}

pub fn ipv4_packet(protocol: u8, payload: &[u8]) -> Octets {
    ipv4([192, 0, 2, 1], [192, 0, 2, 2], protocol, 64, payload)
}

pub fn in_ipv4(protocol: u8, payload: &[u8]) -> Octets {
    in_ethernet(0x0800, &ipv4_packet(protocol, payload))
}

pub fn in_ipv6(next_header: u8, payload: &[u8]) -> Octets {
    in_ethernet(0x86dd, &ipv6(2, next_header, 64, payload))
}

pub fn udp(port: u16, payload: &[u8]) -> Octets {
    let header = [50_000, port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    [header.as_flattened(), payload].concat()
}

pub fn in_udp(port: u16, header: &[u8], payload: &[u8]) -> Octets {
    in_ipv4(UDP, &udp(port, &[header, payload].concat()))
}

pub const VXLAN_HEADER: [u8; 8] = [8, 0, 0, 0, 0, 0, 7, 0];

pub fn in_vxlan(frame: &[u8]) -> Octets {
    in_udp(4789, &VXLAN_HEADER, frame)
}

/// `header` is GRE's optional fields, and whatever else comes before the payload.
pub fn gre(flags: u16, protocol: u16, header: &[u8], payload: &[u8]) -> Octets {
    [&flags.to_be_bytes(), &protocol.to_be_bytes(), header, payload].concat()
}

/// Frames with `each` octets of the payload, which is a multiple of eight.
pub fn ipv4_fragments(id: u16, protocol: u8, payload: &[u8], each: usize) -> Vec<Octets> {
    pieces(payload, each)
        .map(|(offset, more, piece)| {
            let mut packet = ipv4_packet(protocol, piece);
            let place = u16::from(more) << 13 | offset >> 3;
            packet[4..8].copy_from_slice([id, place].map(u16::to_be_bytes).as_flattened());
            packet[10..12].fill(0);
            let checksum = internet_checksum(&packet[..20]);
            packet[10..12].copy_from_slice(&checksum);
            in_ethernet(0x0800, &packet)
        })
        .collect()
}

pub fn ipv6_fragments(id: u32, protocol: u8, payload: &[u8], each: usize) -> Vec<Octets> {
    pieces(payload, each)
        .map(|(offset, more, piece)| {
            let place = (offset | u16::from(more)).to_be_bytes();
            in_ipv6(44, &[&[protocol, 0][..], &place, &id.to_be_bytes(), piece].concat())
        })
        .collect()
}

/// Each with its offset, and whether more follow.
fn pieces(payload: &[u8], each: usize) -> impl Iterator<Item = (u16, bool, &[u8])> {
    payload.chunks(each).enumerate().map(move |(index, piece)| {
        ((index * each) as u16, (index + 1) * each < payload.len(), piece)
    })
}
