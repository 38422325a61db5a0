//! An ICMP echo request under MPLS labels, and the reply to it.

use std::net::IpAddr;

use isis_common::wire::ethernet::{TYPE_IPV4, TYPE_IPV6, TYPE_MPLS};

use super::{Reader, probe::sum_of};

const TTL: u8 = 255;
/// Class selector 6, as for routing protocols, so that congestion is not taken for a fault.
const PRIORITY: u8 = 6;
const BOTTOM_OF_STACK: u32 = 1 << 8;
/// The protocol number, and the types of request and reply.
const ICMP: [u8; 3] = [1, 8, 0];
const ICMPV6: [u8; 3] = [58, 128, 129];

pub struct LabelledPing<'a> {
    /// Outermost first. With none, the packet is plain IP.
    pub labels: &'a [u32],
    pub source: IpAddr,
    pub destination: IpAddr,
    pub identifier: u16,
    pub sequence: u16,
    /// Tells our replies from those of other programs.
    pub token: u64,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    (!sum_of(parts).folded()).to_ne_bytes()
}

impl LabelledPing<'_> {
    /// The EtherType, and what follows the Ethernet header.
    pub fn packet(&self) -> (u16, Vec<u8>) {
        let mut packet = Vec::new();
        for (depth, label) in (1..).zip(self.labels) {
            let bottom = if depth == self.labels.len() { BOTTOM_OF_STACK } else { 0 };
            let entry = label << 12 | u32::from(PRIORITY) << 9 | bottom | u32::from(TTL);
            packet.extend(entry.to_be_bytes());
        }
        let is_ipv4 = self.destination.is_ipv4();
        let [protocol, request, _] = if is_ipv4 { ICMP } else { ICMPV6 };
        let addresses = [octets(self.source), octets(self.destination)].concat();
        let numbers = [self.identifier, self.sequence].map(u16::to_be_bytes);
        let mut icmp =
            [&[request, 0, 0, 0], numbers.as_flattened(), &self.token.to_be_bytes()].concat();
        let length = icmp.len() as u8;
        let sum = if is_ipv4 {
            let start = [0x45, PRIORITY << 5, 0, 20 + length, 0, 0, 0x40, 0, TTL, protocol];
            packet.extend(start.into_iter().chain(checksum(&[&start, &addresses])));
            checksum(&[&icmp])
        } else {
            // Some routers hash on the flow label.
            let [high, low] = self.identifier.to_be_bytes();
            packet.extend([0x60 | PRIORITY << 1, 0, high, low, 0, length, protocol, TTL]);
            checksum(&[&addresses, &[0, length, 0, protocol], &icmp])
        };
        icmp[2..4].copy_from_slice(&sum);
        packet.extend(addresses.into_iter().chain(icmp));
        let plain = if is_ipv4 { TYPE_IPV4 } else { TYPE_IPV6 };
        (if self.labels.is_empty() { plain } else { TYPE_MPLS }, packet)
    }
}

/// The sequence number of a reply with our token. The octets are as a raw socket gives them: for
/// IPv4 they start with the IP header, and for IPv6 with the ICMP header.
pub fn sequence_of_reply(octets: &[u8], is_ipv4: bool, token: u64) -> Option<u16> {
    let header_len = if is_ipv4 { usize::from(octets.first()? & 0xf) * 4 } else { 0 };
    let mut icmp = Reader::new(octets.get(header_len..)?);
    let [kind, ..] = icmp.array::<6>()?;
    let sequence = icmp.u16()?;
    let [.., reply] = if is_ipv4 { ICMP } else { ICMPV6 };
    (kind == reply && icmp.array()? == token.to_be_bytes()).then_some(sequence)
}
