//! ARP (RFC 826) and neighbour discovery (RFC 4861): our requests, and what others send.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use isis_common::wire::{
    ethernet::{Mac, TYPE_IPV4, TYPE_IPV6, TYPE_VLAN},
    icmp::{TYPE_ARP, v4, v6},
    udp::ipv4,
};

use super::{
    Reader,
    probe::{ethernet_header, sum_of},
};

const ETHERNET: u16 = 1;
const ARP_LENGTHS: u16 = u16::from_be_bytes([size_of::<Mac>() as u8, 4]);
const ARP_REQUEST: u16 = 1;
const ARP_REPLY: u16 = 2;
const SOURCE_MAC_OPTION: u8 = 1;
const SOLICITED_FLAG: u8 = 0x40;
/// A receiver takes any other to mean that the packet came from off the link.
const HOP_LIMIT: u8 = 255;

/// A request for a peer's MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Solicitation {
    pub mac: Mac,
    pub vlan: Option<u16>,
    /// Our address. IPv6 needs one, and IPv4 uses it only to announce it.
    pub address: Option<IpAddr>,
    /// Whether the peer is to learn that our address belongs to `mac`. Otherwise the request changes
    /// no cache: ARP has the sender 0.0.0.0 (RFC 5227), and IPv6 names no MAC address.
    pub announces: bool,
    pub peer: IpAddr,
    /// `None` asks everybody.
    pub peer_mac: Option<Mac>,
}

impl Solicitation {
    /// `None` if IPv6 allows no such request.
    pub fn frame(&self) -> Option<Vec<u8>> {
        match (self.address, self.peer) {
            (Some(IpAddr::V4(address)), IpAddr::V4(peer)) if self.announces => {
                Some(self.arp(address, peer))
            }
            (_, IpAddr::V4(peer)) => Some(self.arp(Ipv4Addr::UNSPECIFIED, peer)),
            (Some(IpAddr::V6(address)), IpAddr::V6(peer))
                if self.announces || self.peer_mac.is_some() =>
            {
                Some(self.discovery(address, peer))
            }
            _ => None,
        }
    }

    fn arp(&self, address: Ipv4Addr, peer: Ipv4Addr) -> Vec<u8> {
        let fixed = [ETHERNET, TYPE_IPV4, ARP_LENGTHS, ARP_REQUEST].map(u16::to_be_bytes);
        let header =
            ethernet_header([self.mac, self.peer_mac.unwrap_or([0xff; 6])], self.vlan, TYPE_ARP);
        [&header, fixed.as_flattened(), &self.mac, &address.octets(), &[0; 6], &peer.octets()]
            .concat()
    }

    fn discovery(&self, address: Ipv6Addr, peer: Ipv6Addr) -> Vec<u8> {
        let (source, target @ [.., a, b, c]) = (address.octets(), peer.octets());
        let (destination, destination_mac) = match self.peer_mac {
            Some(mac) => (target, mac),
            None => (
                [0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c],
                [0x33, 0x33, 0xff, a, b, c],
            ),
        };
        let mut message = [&[v6::NEIGHBOR_SOLICITATION, 0, 0, 0, 0, 0, 0, 0][..], &target].concat();
        if self.announces {
            message.extend([SOURCE_MAC_OPTION, 1].iter().chain(&self.mac));
        }
        let len = message.len() as u8;
        let sum = sum_of(&[&source, &destination, &[0, len, 0, v6::PROTOCOL], &message]);
        message[2..4].copy_from_slice(&sum.checksum());
        let header = ethernet_header([self.mac, destination_mac], self.vlan, TYPE_IPV6);
        let start = [6 << 4, 0, 0, 0, 0, len, v6::PROTOCOL, HOP_LIMIT];
        [&header[..], &start, &source, &destination, &message].concat()
    }
}

/// ARP, neighbour discovery or a redirect that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborFrame {
    pub vlan: Option<u16>,
    /// `None` if it was sent to a group.
    pub destination: Option<Mac>,
    pub source: Mac,
    pub message: NeighborMessage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighborMessage {
    /// A machine names its own address. In an answer, `asker` is the address that asked; 0.0.0.0 if
    /// the request named none.
    Present { address: IpAddr, mac: Mac, asker: Option<IpAddr> },
    /// A machine checks that nobody else has this address, before it takes it (RFC 5227).
    Claiming(IpAddr),
    /// A router had to send a packet for this address back where it came from.
    Redirect(IpAddr),
}

impl NeighborFrame {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let fields = &mut Reader::new(frame);
        let (destination, source): (Mac, Mac) = (fields.array()?, fields.array()?);
        let (mut ether_type, mut vlan) = (fields.u16()?, None);
        if ether_type == TYPE_VLAN {
            (vlan, ether_type) = (Some(fields.u16()? & 0xfff).filter(|&id| id != 0), fields.u16()?);
        }
        let message = match ether_type {
            TYPE_ARP => parse_arp(fields),
            TYPE_IPV4 => parse_redirect(fields),
            TYPE_IPV6 => parse_discovery(fields, source),
            _ => None,
        }?;
        if let NeighborMessage::Present { address, mac, .. } = message {
            let is_broadcast = address == Ipv4Addr::BROADCAST;
            let is_no_host =
                address.is_unspecified() || address.is_multicast() || address.is_loopback();
            if is_no_host || is_broadcast || !is_unicast(mac) || mac == [0; 6] {
                return None;
            }
        }
        Some(Self {
            vlan,
            destination: is_unicast(destination).then_some(destination),
            source,
            message,
        })
    }
}

fn is_unicast(mac: Mac) -> bool {
    mac[0] & 1 == 0
}

fn parse_arp(fields: &mut Reader<'_>) -> Option<NeighborMessage> {
    let [hardware, protocol, lengths, operation] =
        [fields.u16()?, fields.u16()?, fields.u16()?, fields.u16()?];
    ([hardware, protocol, lengths] == [ETHERNET, TYPE_IPV4, ARP_LENGTHS]).then_some(())?;
    let (mac, address) = (fields.array()?, IpAddr::from(fields.array::<4>()?));
    let (_, target) = (fields.array::<6>()?, IpAddr::from(fields.array::<4>()?));
    Some(match operation {
        ARP_REQUEST if address.is_unspecified() => NeighborMessage::Claiming(target),
        _ => NeighborMessage::Present {
            address,
            mac,
            asker: (operation == ARP_REPLY).then_some(target),
        },
    })
}

fn parse_redirect(fields: &mut Reader<'_>) -> Option<NeighborMessage> {
    let (_, [kind, ..]) = (fields.take(ipv4::HEADER_LEN)?, fields.array::<8>()?);
    let [.., a, b, c, d] = fields.array::<{ ipv4::HEADER_LEN }>()?;
    (kind == v4::REDIRECT).then_some(NeighborMessage::Redirect([a, b, c, d].into()))
}

fn parse_discovery(fields: &mut Reader<'_>, mac: Mac) -> Option<NeighborMessage> {
    let [.., hop_limit] = fields.array::<8>()?;
    let (source, destination) = (fields.array::<16>()?.into(), fields.array::<16>()?.into());
    let ([kind, _, _, _, flags, ..], target) = (fields.array::<8>()?, fields.array::<16>()?.into());
    match kind {
        _ if hop_limit != HOP_LIMIT => None,
        v6::NEIGHBOR_SOLICITATION => {
            Some(NeighborMessage::Present { address: source, mac, asker: None })
        }
        v6::NEIGHBOR_ADVERTISEMENT => {
            let asker = (flags & SOLICITED_FLAG != 0).then_some(destination);
            Some(NeighborMessage::Present { address: target, mac, asker })
        }
        v6::REDIRECT => Some(NeighborMessage::Redirect(fields.array::<16>()?.into())),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAC: Mac = [2, 0, 0, 0, 0, 1];

    fn request(address: &str, peer: &str, announces: bool) -> Solicitation {
        let (address, peer) = (address.parse().ok(), peer.parse().unwrap());
        Solicitation { mac: MAC, vlan: Some(20), address, announces, peer, peer_mac: None }
    }

    fn heard(request: Solicitation) -> Option<NeighborMessage> {
        Some(NeighborFrame::parse(&request.frame()?).unwrap().message)
    }

    #[test]
    fn only_a_request_that_announces_pairs_our_address_with_a_mac_address() {
        for (address, peer) in [("192.0.2.2", "192.0.2.1"), ("2001:db8::2", "2001:db8::1")] {
            let present = NeighborMessage::Present {
                address: address.parse().unwrap(),
                mac: MAC,
                asker: None,
            };
            assert_eq!(heard(request(address, peer, true)), Some(present));
        }
        let anonymous = heard(request("192.0.2.2", "192.0.2.1", false));
        assert_eq!(anonymous, Some(NeighborMessage::Claiming("192.0.2.1".parse().unwrap())));
        assert_eq!(heard(request("2001:db8::2", "2001:db8::1", false)), None);
        let unicast =
            Solicitation { peer_mac: Some([2; 6]), ..request("2001:db8::2", "2001:db8::1", false) };
        assert_eq!(unicast.frame().unwrap().len(), 18 + 40 + 24);
    }

    #[test]
    fn a_damaged_frame_never_gives_a_group_address_as_a_peer() {
        let mut peers = 0;
        for (address, peer) in [("192.0.2.2", "192.0.2.1"), ("fe80::2", "fe80::1")] {
            let whole = request(address, peer, true).frame().unwrap();
            for (at, octet) in
                (0..whole.len()).flat_map(|at| [0, 1, 224, 255].map(|octet| (at, octet)))
            {
                let mut frame = whole.clone();
                frame[at] = octet;
                let messages = [&frame[..], &frame[..at]]
                    .map(|frame| Some(NeighborFrame::parse(frame)?.message));
                for message in messages {
                    if let Some(NeighborMessage::Present { address, mac, .. }) = message {
                        assert!(!address.is_multicast() && is_unicast(mac));
                        peers += 1;
                    }
                }
            }
        }
        assert!(peers > 100);
    }
}
