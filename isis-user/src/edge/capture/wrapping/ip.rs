//! IPv4, IPv6 and UDP, as the outside of a tunnel.

use super::{
    Descent, Found, Tunnel, UnreadHeader,
    fragments::{DatagramId, IpFragment},
    has_lsp, osi,
};
use crate::protocol::Reader;

const HOP_BY_HOP: u8 = 0;
const IPV4: u8 = 4;
const UDP: u8 = 17;
const IPV6: u8 = 41;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const GRE: u8 = 47;
const ESP: u8 = 50;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const ISO_IP: u8 = 80;
const ETHERIP: u8 = 97;
const L2TP: u8 = 115;
const MPLS: u8 = 137;
const ETHERNET: u8 = 143;

const PORT_L2TP: u16 = 1701;
const PORT_GRE: u16 = 4754;
const PORT_VXLAN: u16 = 4789;
const PORT_VXLAN_GPE: u16 = 4790;
const PORT_GENEVE: u16 = 6081;
const PORT_MPLS: u16 = 6635;
/// What Linux uses unless it is told otherwise.
const PORT_LINUX_VXLAN: u16 = 8472;
const PORT_TZSP: u16 = 37008;

type Read<D> = fn(&mut D, &[u8]) -> Option<Found>;

impl Descent<'_> {
    pub fn ip(&mut self, packet: &[u8]) -> Option<Found> {
        match packet.first()? {
            0x45..=0x4f => self.ipv4(packet),
            0x60..=0x6f => self.ipv6(packet),
            _ => None,
        }
    }

    fn ipv4(&mut self, packet: &[u8]) -> Option<Found> {
        const MORE_FRAGMENTS: u16 = 0x2000;
        const OFFSET: u16 = 0x1fff;
        let mut header = Reader::new(packet);
        let header_len = usize::from(header.u16()? >> 8 & 15) * 4;
        let (len, id, offset_and_flags) =
            (usize::from(header.u16()?), header.u16()?, header.u16()?);
        let [_, protocol, _, _] = header.array()?;
        if offset_and_flags & (MORE_FRAGMENTS | OFFSET) == 0 {
            // The length is not needed, and segmentation offload leaves it zero.
            return self.ip_protocol(protocol, packet.get(header_len..)?);
        }
        self.fragment(IpFragment {
            datagram: DatagramId::new(header.take(8)?, id.into(), protocol),
            offset: usize::from(offset_and_flags & OFFSET) * 8,
            is_last: offset_and_flags & MORE_FRAGMENTS == 0,
            octets: packet.get(header_len..len)?,
        })
    }

    fn ipv6(&mut self, packet: &[u8]) -> Option<Found> {
        let (header, payload) = packet.split_first_chunk::<40>()?;
        let (protocol, rest) = after_extensions(header[6], payload)?;
        if protocol != FRAGMENT {
            return self.ip_protocol(protocol, rest);
        }
        let len = usize::from(u16::from_be_bytes([header[4], header[5]]));
        let mut fragment = Reader::new(payload.get(payload.len() - rest.len()..len)?);
        let ([protocol, _], offset_and_flags, id) =
            (fragment.array()?, fragment.u16()?, fragment.u32()?);
        self.fragment(IpFragment {
            datagram: DatagramId::new(&header[8..], id, protocol),
            offset: usize::from(offset_and_flags & !7),
            is_last: offset_and_flags & 1 == 0,
            octets: fragment.rest(),
        })
    }

    fn fragment(&mut self, fragment: IpFragment<'_>) -> Option<Found> {
        let protocol = fragment.datagram.protocol;
        // Most fragments are of ordinary UDP, ICMP or ESP, and their loss is not worth a warning.
        let may_be_isis = matches!(protocol, GRE | ISO_IP | ETHERIP | L2TP | MPLS | ETHERNET)
            || has_lsp(fragment.octets);
        let Some(whole) = self.reassembly.add(&fragment, may_be_isis, self.time) else {
            self.is_pending = true;
            return None;
        };
        let found = self.ip_protocol(protocol, &whole);
        self.has_hidden_lsp |= found.is_none() && has_lsp(&whole);
        found
    }

    fn ip_protocol(&mut self, protocol: u8, payload: &[u8]) -> Option<Found> {
        let (protocol, payload) = after_extensions(protocol, payload)?;
        self.reach(UnreadHeader::IpProtocol(protocol));
        self.is_encrypted |= protocol == ESP;
        match protocol {
            UDP => self.udp(payload),
            GRE => self.gre(payload),
            MPLS => self.mpls(payload),
            L2TP => self.pseudowire_of_l2tp(payload.get(4..)?),
            IPV4 | IPV6 => self.enter(Tunnel::Ip, |inner| inner.ip(payload)),
            ISO_IP => self.enter(Tunnel::Ip, |_| osi(payload)),
            ETHERNET => self.enter(Tunnel::Ip, |inner| inner.ethernet(payload)),
            ETHERIP => self.enter(Tunnel::EtherIp, |inner| inner.ethernet(payload.get(2..)?)),
            _ => None,
        }
    }

    fn udp(&mut self, datagram: &[u8]) -> Option<Found> {
        let mut header = Reader::new(datagram);
        let (source, destination, payload) = (header.u16()?, header.u16()?, datagram.get(8..)?);
        self.reach(UnreadHeader::UdpPort(destination));
        let read = [destination, source].into_iter().find_map(|port| -> Option<Read<Self>> {
            Some(match port {
                PORT_VXLAN | PORT_LINUX_VXLAN | PORT_VXLAN_GPE => Self::vxlan,
                PORT_GENEVE => Self::geneve,
                PORT_TZSP => Self::tzsp,
                PORT_GRE => Self::gre,
                PORT_MPLS => Self::mpls,
                PORT_L2TP => Self::l2tp,
                _ => return None,
            })
        })?;
        read(self, payload)
    }
}

fn after_extensions(mut protocol: u8, mut payload: &[u8]) -> Option<(u8, &[u8])> {
    loop {
        let len = match (protocol, payload.get(1).copied().map(usize::from)) {
            (HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS, len) => (len? + 1) * 8,
            (AUTHENTICATION, len) => (len? + 2) * 4,
            _ => return Some((protocol, payload)),
        };
        (protocol, payload) = (payload[0], payload.get(len..)?);
    }
}
