//! Hellos, point-to-point and LAN.

use std::net::IpAddr;

use isis_common::{
    counters::Reason,
    ids::{NodeId, SystemId},
    wire::pdu::{kind, tlv},
};

use super::{Class, Pdu, PduWriter, Reader, auth::Keys};

/// The network layer protocol ids of IPv4 and IPv6.
pub const NLPID_IPV4: u8 = 0xcc;
pub const NLPID_IPV6: u8 = 0x8e;
/// RFC 5120's topologies.
pub const TOPOLOGY_STANDARD: u16 = 0;
pub const TOPOLOGY_IPV6: u16 = 2;
pub const TOPOLOGY_MASK: u16 = 0xfff;
/// Of each kind. A neighbour needs only one in its subnet, and the hello must fit the link.
const MOST_ADDRESSES: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub source: SystemId,
    /// 1, 2, or 3 for both.
    pub levels: u8,
    pub hold_seconds: u16,
    /// The pseudonode, on a LAN.
    pub lan: Option<NodeId>,
    pub instance: u16,
    pub areas: Vec<Vec<u8>>,
    pub addresses: Vec<IpAddr>,
    pub topologies: Vec<u16>,
    pub three_way: Option<ThreeWay>,
}

/// RFC 5303's TLV 240.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreeWay {
    pub state: AdjacencyState,
    pub circuit: Option<u32>,
    pub neighbor: Option<SystemId>,
    pub neighbor_circuit: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdjacencyState {
    Up = 0,
    Initializing = 1,
    Down = 2,
}

impl Hello {
    pub fn parse(pdu: &Pdu<'_>) -> Result<Self, Reason> {
        Self::read(pdu)
            .filter(|hello| pdu.class() == Class::Hello && hello.levels != 0)
            .ok_or(Reason::MalformedPdu)
    }

    fn read(pdu: &Pdu<'_>) -> Option<Self> {
        let mut fields = pdu.fields();
        let mut hello = Self {
            levels: fields.u8()? & 3,
            source: fields.pod()?,
            hold_seconds: fields.u16()?,
            ..Self::default()
        };
        if pdu.kind() != kind::P2P_HELLO {
            let _length_and_priority = fields.take(3)?;
            hello.lan = Some(fields.pod()?);
        }
        for (kind, value) in pdu.tlvs() {
            let value = &mut Reader::new(value);
            // RFC 8918: an invalid TLV is ignored, but for the handshake, where RFC 5303 says otherwise.
            match kind {
                tlv::AREAS => hello
                    .areas
                    .extend(value.all(Reader::counted).into_iter().flatten().map(Vec::from)),
                tlv::INSTANCE => hello.instance = value.u16().unwrap_or(0),
                tlv::IPV4_ADDRESSES => hello
                    .addresses
                    .extend(value.all(Reader::array::<4>).into_iter().flatten().map(IpAddr::from)),
                tlv::IPV6_LINK_LOCAL_ADDRESSES | tlv::IPV6_GLOBAL_ADDRESSES => {
                    hello.addresses.extend(
                        value.all(Reader::array::<16>).into_iter().flatten().map(IpAddr::from),
                    );
                }
                tlv::TOPOLOGIES => hello.topologies.extend(
                    value.all(Reader::u16).into_iter().flatten().map(|id| id & TOPOLOGY_MASK),
                ),
                tlv::THREE_WAY if hello.lan.is_none() => {
                    use AdjacencyState::{Down, Initializing, Up};
                    let state = *[Up, Initializing, Down].get(usize::from(value.u8()?))?;
                    hello.three_way = Some(ThreeWay {
                        state,
                        circuit: value.u32(),
                        neighbor: value.pod(),
                        neighbor_circuit: value.u32(),
                    });
                }
                _ => {}
            }
        }
        Some(hello)
    }

    /// IS-IS takes IPv6 next hops from link-local addresses only (RFC 5308).
    pub fn has_ipv6(&self) -> bool {
        self.addresses
            .iter()
            .any(|address| matches!(address, IpAddr::V6(ipv6) if ipv6.is_unicast_link_local()))
    }

    pub fn is_in_ipv6_topology(&self) -> bool {
        self.topologies.contains(&TOPOLOGY_IPV6)
    }

    /// A point-to-point hello, padded to `padded_len` if that is longer.
    pub fn write(&self, keys: &Keys, padded_len: usize) -> Vec<u8> {
        let mut writer = PduWriter::new(
            kind::P2P_HELLO,
            &[&[self.levels], &self.source.octets, &self.hold_seconds.to_be_bytes(), &[0, 0], &[1]],
        );
        writer.list(
            tlv::AREAS,
            self.areas.iter().map(|area| [&[area.len() as u8], &area[..]].concat()),
        );
        let has_ipv4 = self.addresses.iter().any(IpAddr::is_ipv4);
        let families = [has_ipv4.then_some([NLPID_IPV4]), self.has_ipv6().then_some([NLPID_IPV6])];
        writer.list(tlv::PROTOCOLS, families.into_iter().flatten());
        writer.list(tlv::TOPOLOGIES, self.topologies.iter().map(|id| id.to_be_bytes()));
        writer.list(
            tlv::THREE_WAY,
            self.three_way.map(|three_way| {
                let mut value = vec![three_way.state as u8];
                value.extend(three_way.circuit.into_iter().flat_map(u32::to_be_bytes));
                value.extend(three_way.neighbor.into_iter().flat_map(|neighbor| neighbor.octets));
                value.extend(three_way.neighbor_circuit.into_iter().flat_map(u32::to_be_bytes));
                value
            }),
        );
        let typed = self.addresses.iter().map(|address| match address {
            IpAddr::V4(address) => (tlv::IPV4_ADDRESSES, address.octets().to_vec()),
            IpAddr::V6(address) if address.is_unicast_link_local() => {
                (tlv::IPV6_LINK_LOCAL_ADDRESSES, address.octets().to_vec())
            }
            IpAddr::V6(address) => (tlv::IPV6_GLOBAL_ADDRESSES, address.octets().to_vec()),
        });
        for kind in
            [tlv::IPV4_ADDRESSES, tlv::IPV6_LINK_LOCAL_ADDRESSES, tlv::IPV6_GLOBAL_ADDRESSES]
        {
            writer.list(
                kind,
                typed
                    .clone()
                    .filter(|(address_kind, _)| *address_kind == kind)
                    .map(|(_, octets)| octets)
                    .take(MOST_ADDRESSES),
            );
        }
        keys.sign(writer, padded_len)
    }
}
