//! The probes that we send, and what comes back of them.

use std::net::{IpAddr, Ipv6Addr};

use isis_common::wire::{
    echo,
    ethernet::{Mac, TYPE_IPV4, TYPE_IPV6, TYPE_MPLS, TYPE_VLAN},
    icmp,
    mpls::LABEL_LEN,
    stamp::{self, tlv},
    udp::{self, Sum, UDP_HEADER_LEN, ipv4, ipv6},
};

use super::Reader;

/// The source ports of echoes, which are also the ids of pings. They are enough to reach every member of a large bundle, and
/// few enough not to fill a router's table of connections.
pub const FLOWS: u32 = 2048;
const FIRST_DYNAMIC_PORT: u16 = 49152;
/// Class selector 6, as for routing protocols.
const TRAFFIC_CLASS: u8 = 0xc0;
const TTL: u8 = 255;
const SHORTEST_FRAME: usize = 60;
/// Under a label: traffic class 6, and the bottom of the stack.
const LABEL_FLAGS: u32 = 6 << 9 | 1 << 8;

/// Spread over the dynamic range, since some hashes ignore the low bits.
pub fn source_port(flow: u32) -> u16 {
    FIRST_DYNAMIC_PORT + (flow % FLOWS * 7) as u16
}

/// The headers of a probe, up to IP.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    /// In each pair the source comes first.
    pub macs: [Mac; 2],
    pub vlan: Option<u16>,
    pub label: Option<u32>,
    pub addresses: [IpAddr; 2],
}

/// As the kernel program keys addresses.
pub fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// The source's address comes first in `macs`.
pub(super) fn ethernet_header(macs: [Mac; 2], vlan: Option<u16>, ether_type: u16) -> Vec<u8> {
    let words = vlan.into_iter().flat_map(|vlan| [TYPE_VLAN, vlan]).chain([ether_type]);
    macs[1].into_iter().chain(macs[0]).chain(words.flat_map(u16::to_be_bytes)).collect()
}

pub(super) fn sum_of(parts: &[&[u8]]) -> Sum {
    let word = |octets: &[u8]| {
        [u32::from_ne_bytes(std::array::from_fn(|at| *octets.get(at).unwrap_or(&0)))]
    };
    parts
        .iter()
        .flat_map(|part| part.chunks(4))
        .fold(Sum::default(), |sum, octets| sum.with(&word(octets)))
}

impl Headers {
    /// The payload that makes a packet as large as `mtu` allows.
    pub fn room(&self, mtu: u32) -> usize {
        let ip = if self.addresses[0].is_ipv4() { ipv4::HEADER_LEN } else { ipv6::HEADER_LEN };
        let label = if self.label.is_some() { LABEL_LEN } else { 0 };
        (mtu.min(u16::MAX.into()) as usize).saturating_sub(label + ip + UDP_HEADER_LEN)
    }

    fn octets(&self) -> [[u8; 16]; 2] {
        self.addresses.map(|address| mapped(address).octets())
    }

    /// The sum of the pseudo-header that UDP and ICMPv6 add to their checksums. The prefix that maps
    /// an IPv4 address into IPv6 adds up to nothing.
    fn checksum(&self, protocol: u8, message: &[u8]) -> [u8; 2] {
        let [source, destination] = self.octets();
        let [high, low] = (message.len() as u16).to_be_bytes();
        sum_of(&[&source, &destination, &[0, protocol, high, low], message]).checksum()
    }

    /// Some routers hash on IPv6's flow label in place of the ports.
    fn frame(&self, protocol: u8, flow_label: u16, message: &[u8]) -> Vec<u8> {
        let family = if self.addresses[0].is_ipv4() { TYPE_IPV4 } else { TYPE_IPV6 };
        let mut frame =
            ethernet_header(self.macs, self.vlan, self.label.map_or(family, |_| TYPE_MPLS));
        frame.reserve(LABEL_LEN + ipv6::HEADER_LEN + message.len());
        if let Some(label) = self.label {
            frame.extend((label << 12 | LABEL_FLAGS | u32::from(TTL)).to_be_bytes());
        }
        let (len, [source, destination]) = (message.len() as u16, self.octets());
        if family == TYPE_IPV4 {
            let mut header = vec![ipv4::FIRST_OCTET, TRAFFIC_CLASS];
            header.extend(
                [len + ipv4::HEADER_LEN as u16, 0, ipv4::DONT_FRAGMENT]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
            header.extend(
                [TTL, protocol, 0, 0].iter().chain(&source[12..]).chain(&destination[12..]),
            );
            let checksum = (!sum_of(&[&header]).folded()).to_ne_bytes();
            header[10..12].copy_from_slice(&checksum);
            frame.append(&mut header);
        } else {
            frame.extend(
                (6 << 28 | u32::from(TRAFFIC_CLASS) << 20 | u32::from(flow_label)).to_be_bytes(),
            );
            frame.extend(
                len.to_be_bytes().iter().chain(&[protocol, TTL]).chain(&source).chain(&destination),
            );
        }
        frame.extend_from_slice(message);
        frame
    }

    /// The source's port comes first.
    pub fn udp(&self, ports: [u16; 2], payload: &[u8]) -> Vec<u8> {
        let header = [ports[0], ports[1], (UDP_HEADER_LEN + payload.len()) as u16, 0];
        let mut message = [header.map(u16::to_be_bytes).as_flattened(), payload].concat();
        let checksum = self.checksum(udp::PROTOCOL, &message);
        message[udp::CHECKSUM_AT..UDP_HEADER_LEN].copy_from_slice(&checksum);
        self.frame(udp::PROTOCOL, ports[0], &message)
    }

    /// An ICMP echo request. Some switches hash on its `id`, as they do on ports.
    pub fn ping(&self, id: u16, sequence: u16, payload: &[u8]) -> Vec<u8> {
        let is_ipv4 = self.addresses[0].is_ipv4();
        let (protocol, kind) = match is_ipv4 {
            true => (icmp::v4::PROTOCOL, icmp::v4::ECHO_REQUEST),
            false => (icmp::v6::PROTOCOL, icmp::v6::ECHO_REQUEST),
        };
        let mut message =
            [&[kind, 0, 0, 0], &id.to_be_bytes()[..], &sequence.to_be_bytes(), payload].concat();
        let checksum = match is_ipv4 {
            true => sum_of(&[&message]).checksum(),
            false => self.checksum(protocol, &message),
        };
        message[2..4].copy_from_slice(&checksum);
        self.frame(protocol, id, &message)
    }
}

/// The sum that the kernel program finds for a payload that has come back unchanged.
pub fn payload_sum(payload: &[u8]) -> u16 {
    sum_of(&[payload]).folded()
}

/// A broadcast that only this host's other members take notice of.
pub fn broadcast(mac: Mac, vlan: Option<u16>, token: u64, serial: u64) -> Vec<u8> {
    let header = ethernet_header([mac, [0xff; 6]], vlan, echo::TYPE_BROADCAST);
    let mut frame =
        [header, [echo::BROADCAST_MAGIC, token.to_ne_bytes(), serial.to_be_bytes()].concat()]
            .concat();
    frame.resize(SHORTEST_FRAME, 0);
    frame
}

pub fn serial_of_broadcast(payload: &[u8]) -> Option<u64> {
    Reader::new(payload.get(echo::TOKEN_AT + 8..)?).array().map(u64::from_be_bytes)
}

/// What identifies a probe, and comes back in any form of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The member's micro session id.
    pub sender_id: u16,
    pub sequence: u32,
    /// In NTP's format.
    pub timestamp: u64,
}

impl Identity {
    /// Each of these three is padded to `len` if that is longer.
    pub fn echo(self, token: u64, len: usize) -> Vec<u8> {
        let mut payload = [
            &echo::MAGIC[..],
            &token.to_ne_bytes(),
            &self.sequence_and_timestamp(),
            &self.sender_id.to_be_bytes(),
        ]
        .concat();
        // A damaged bit shows best in padding that has both ones and zeros in every position.
        payload
            .extend((payload.len()..len).map(|at| (at as u8).wrapping_mul(167) ^ (at >> 8) as u8));
        payload
    }

    /// RFC 9534 section 3.1. `reflector_id` is 0 while it is not known.
    pub fn stamp(self, session_id: u16, reflector_id: u16, len: usize) -> Vec<u8> {
        let mut payload = self.request(session_id, [0, 0]);
        payload.extend([tlv::UNRECOGNIZED, tlv::MICRO_SESSION, 0, tlv::MICRO_SESSION_LEN]);
        payload.extend([self.sender_id, reflector_id].map(u16::to_be_bytes).as_flattened());
        if let Some(padding) = len.checked_sub(payload.len() + tlv::HEADER_LEN) {
            payload.extend(
                [tlv::UNRECOGNIZED, tlv::EXTRA_PADDING]
                    .iter()
                    .chain(&(padding as u16).to_be_bytes()),
            );
            payload.resize(len, 0);
        }
        payload
    }

    /// RFC 9533 section 4.2.1, padded so that the reply need be no longer.
    pub fn twamp(self, reflector_id: u16, len: usize) -> Vec<u8> {
        let mut payload = self.request(0, [self.sender_id, reflector_id]);
        payload.resize(len.max(stamp::BASE_LEN), 0);
        payload
    }

    fn sequence_and_timestamp(self) -> Vec<u8> {
        [&self.sequence.to_be_bytes()[..], &self.timestamp.to_be_bytes()].concat()
    }

    fn request(self, session_id: u16, [sender_id, reflector_id]: [u16; 2]) -> Vec<u8> {
        let mut payload = self.sequence_and_timestamp();
        payload.extend(
            [stamp::ERROR_ESTIMATE, session_id, sender_id, reflector_id]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        payload.resize(stamp::BASE_LEN, 0);
        payload
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// Its `sender_id` is 0 if the reflector knows no micro sessions.
    pub to: Identity,
    pub reflector_id: u16,
    /// The nanoseconds that the reflector kept it.
    pub residence: u64,
}

fn timestamp(fields: &mut Reader<'_>) -> Option<u64> {
    fields.array().map(u64::from_be_bytes)
}

impl Reply {
    pub fn of_echo(payload: &[u8]) -> Option<Self> {
        let fields = &mut Reader::new(payload.get(echo::TOKEN_AT + 8..)?);
        let (sequence, timestamp, sender_id) = (fields.u32()?, timestamp(fields)?, fields.u16()?);
        Some(Self {
            to: Identity { sender_id, sequence, timestamp },
            reflector_id: 0,
            residence: 0,
        })
    }

    /// STAMP's ids are in its first TLV, and TWAMP's where STAMP has zeros.
    pub fn of_reflector(payload: &[u8], is_stamp: bool) -> Option<Self> {
        let fields = &mut Reader::new(payload.get(stamp::TIMESTAMP_AT..)?);
        let (left, error_estimate, _session_id) =
            (timestamp(fields)?, fields.u16()?, fields.u16()?);
        let (came, sequence, sent) = (timestamp(fields)?, fields.u32()?, timestamp(fields)?);
        let [_error_estimate, mut sender_id, _ttl, mut reflector_id] =
            [fields.u16()?, fields.u16()?, fields.u16()?, fields.u16()?];
        if is_stamp {
            [sender_id, reflector_id] = match fields.array()? {
                [flags, tlv::MICRO_SESSION, 0, tlv::MICRO_SESSION_LEN]
                    if flags & tlv::NOT_USABLE == 0 =>
                {
                    [fields.u16()?, fields.u16()?]
                }
                _ => [0, 0],
            };
        }
        let nanoseconds = |time: u64| {
            let fraction = time & 0xffff_ffff;
            let is_ptp = error_estimate & stamp::PTP_FORMAT != 0;
            (time >> 32) * 1_000_000_000
                + if is_ptp { fraction } else { (fraction * 1_000_000_000) >> 32 }
        };
        let residence = nanoseconds(left).saturating_sub(nanoseconds(came));
        Some(Self {
            to: Identity { sender_id, sequence, timestamp: sent },
            reflector_id,
            residence,
        })
    }
}
