//! Asking a neighbour for its MAC address: ARP (RFC 826), or neighbour discovery (RFC 4861).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use isis_common::wire::ethernet::{Mac, TYPE_IPV4, TYPE_IPV6};

use super::probe::{ethernet_header, mapped, sum_of};

const TYPE_ARP: u16 = 0x0806;
const ETHERNET: u16 = 1;
const ARP_REQUEST: u16 = 1;
const ICMPV6: u8 = 58;
const NEIGHBOR_SOLICITATION: u8 = 135;
const SOURCE_MAC_OPTION: u8 = 1;
/// A receiver takes any other to mean that it came from off the link.
const HOP_LIMIT: u8 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Solicitation {
    /// Ours, and the peer learns that they belong together.
    pub mac: Mac,
    pub address: IpAddr,
    pub vlan: Option<u16>,
    pub peer: IpAddr,
}

impl Solicitation {
    pub fn frame(&self) -> Vec<u8> {
        match (self.address, self.peer) {
            (IpAddr::V4(address), IpAddr::V4(peer)) => self.arp(address, peer),
            (address, peer) => self.discovery(mapped(address), mapped(peer)),
        }
    }

    fn arp(&self, address: Ipv4Addr, peer: Ipv4Addr) -> Vec<u8> {
        let lengths = u16::from_be_bytes([size_of::<Mac>() as u8, 4]);
        let fixed = [ETHERNET, TYPE_IPV4, lengths, ARP_REQUEST].map(u16::to_be_bytes);
        let header = ethernet_header([self.mac, [0xff; 6]], self.vlan, TYPE_ARP);
        [&header, fixed.as_flattened(), &self.mac, &address.octets(), &[0; 6], &peer.octets()]
            .concat()
    }

    fn discovery(&self, address: Ipv6Addr, peer: Ipv6Addr) -> Vec<u8> {
        let (source, target @ [.., a, b, c]) = (address.octets(), peer.octets());
        let group = [0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c];
        let start = [NEIGHBOR_SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
        let mut message = [&start[..], &target, &[SOURCE_MAC_OPTION, 1], &self.mac].concat();
        let len = message.len() as u8;
        let sum = sum_of(&[&source, &group, &[0, len, 0, ICMPV6], &message]);
        message[2..4].copy_from_slice(&sum.checksum());
        let header = ethernet_header([self.mac, [0x33, 0x33, 0xff, a, b, c]], self.vlan, TYPE_IPV6);
        [&header[..], &[6 << 4, 0, 0, 0, 0, len, ICMPV6, HOP_LIMIT], &source, &group, &message]
            .concat()
    }
}
