//! Tunnels, and the protocols that switches mirror with.

use isis_common::wire::ethernet::{self, Payload};

use super::{
    Descent, Found,
    link::{TYPE_BRIDGED_ETHERNET, TYPE_OSI},
    osi, typed,
};
use crate::protocol::Reader;

const GRE_ERSPAN_3: u16 = 0x22eb;
const GRE_MIKROTIK_ETHERNET: u16 = 0x6400;
const GRE_FRAME_RELAY: u16 = 0x6559;
const GRE_PPP: u16 = 0x880b;
const GRE_ERSPAN: u16 = 0x88be;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tunnel {
    Bridged,
    Erspan,
    EtherIp,
    FabricPath,
    Geneve,
    Gre,
    Ip,
    L2tp,
    Mpls,
    Pbb,
    Pppoe,
    Trill,
    Tzsp,
    Vxlan,
}

impl Descent<'_> {
    pub fn gre(&mut self, packet: &[u8]) -> Option<Found> {
        const CHECKSUM: u16 = 0x8000;
        const KEY: u16 = 0x2000;
        const SEQUENCE: u16 = 0x1000;
        const ACKNOWLEDGEMENT: u16 = 0x0080;
        let flags = Reader::new(packet).u16()?;
        let fields = (flags & (CHECKSUM | KEY | SEQUENCE | ACKNOWLEDGEMENT)).count_ones();
        let (protocol, payload) = typed(packet, 2, 4 + 4 * fields as usize)?;
        match protocol {
            // ERSPAN type I has no header of its own, and is recognised by the missing sequence
            // number.
            GRE_ERSPAN if flags & SEQUENCE == 0 => {
                self.enter(Tunnel::Erspan, |inner| inner.ethernet(payload))
            }
            GRE_ERSPAN | GRE_ERSPAN_3 => self.enter(Tunnel::Erspan, |inner| inner.erspan(payload)),
            _ => self.enter(Tunnel::Gre, |inner| inner.carried(protocol, payload)),
        }
    }

    /// Reads the payload that the protocol field of GRE or Geneve names.
    fn carried(&mut self, protocol: u16, payload: &[u8]) -> Option<Found> {
        match protocol {
            TYPE_OSI => osi(payload),
            TYPE_BRIDGED_ETHERNET | GRE_MIKROTIK_ETHERNET => self.ethernet(payload),
            GRE_PPP => self.ppp(payload),
            GRE_FRAME_RELAY => self.frame_relay(payload),
            _ => self.ether_type((protocol, payload)),
        }
    }

    fn erspan(&mut self, packet: &[u8]) -> Option<Found> {
        const HAS_SUBHEADER: u16 = 1;
        const FRAME_TYPE_IP: u16 = 2;
        match packet.first()? >> 4 {
            1 => self.ethernet(packet.get(8..)?),
            2 => {
                let (flags, rest) = typed(packet, 10, 12)?;
                let frame = rest.get(if flags & HAS_SUBHEADER == 0 { 0 } else { 8 }..)?;
                if flags >> 10 & 0x1f == FRAME_TYPE_IP {
                    self.ip(frame)
                } else {
                    self.ethernet(frame)
                }
            }
            _ => None,
        }
    }

    pub fn vxlan(&mut self, packet: &[u8]) -> Option<Found> {
        const HAS_NEXT_PROTOCOL: u8 = 0x04;
        let (&[flags, _, _, next, ..], payload) = packet.split_first_chunk::<8>()?;
        self.enter(Tunnel::Vxlan, |inner| match (flags & HAS_NEXT_PROTOCOL, next) {
            (0, _) | (_, 3) => inner.ethernet(payload),
            (_, 1 | 2) => inner.ip(payload),
            (_, 5) => inner.mpls(payload),
            _ => None,
        })
    }

    pub fn geneve(&mut self, packet: &[u8]) -> Option<Found> {
        let options_len = usize::from(packet.first()? & 0x3f) * 4;
        let (protocol, payload) = typed(packet, 2, 8 + options_len)?;
        self.enter(Tunnel::Geneve, |inner| inner.carried(protocol, payload))
    }

    pub fn tzsp(&mut self, packet: &[u8]) -> Option<Found> {
        const VERSION: u8 = 1;
        const ETHERNET: u8 = 1;
        const PADDING: u8 = 0;
        const END: u8 = 1;
        let [VERSION, _, 0, ETHERNET, tags @ ..] = packet else { return None };
        let mut rest = Reader::new(tags);
        loop {
            match rest.u8()? {
                PADDING => {}
                END => return self.enter(Tunnel::Tzsp, |inner| inner.ethernet(rest.rest())),
                _ => drop(rest.counted()?),
            }
        }
    }

    /// MPLS does not say what is under the last label, so each possibility is tried.
    pub fn mpls(&mut self, packet: &[u8]) -> Option<Found> {
        let (entries, _) = packet.as_chunks::<4>();
        let bottom = entries.iter().position(|entry| entry[2] & 1 == 1)?;
        let payload = &packet[(bottom + 1) * 4..];
        self.enter(Tunnel::Mpls, |inner| {
            let found = match payload.first()? >> 4 {
                // A control word, or an Ethernet frame to AllL1ISs without a control word.
                0 => payload
                    .get(4..)
                    .and_then(|frame| inner.ethernet(frame).or_else(|| guess(frame))),
                4 | 6 => inner.ip(payload),
                _ => None,
            };
            // If these last guesses fail too, report the obstacle that was found before them.
            let obstacle = inner.obstacle;
            let found = found.or_else(|| guess(payload)).or_else(|| inner.ethernet(payload));
            inner.reach(obstacle);
            found
        })
    }

    pub fn l2tp(&mut self, packet: &[u8]) -> Option<Found> {
        const CONTROL: u16 = 0x8000;
        const LENGTH: u16 = 0x4000;
        const SEQUENCE: u16 = 0x0800;
        const OFFSET: u16 = 0x0200;
        let mut header = Reader::new(packet);
        let flags = header.u16().filter(|flags| flags & CONTROL == 0)?;
        if flags & 15 == 3 {
            return self.pseudowire_of_l2tp(packet.get(8..)?);
        }
        let optional = |flag, len| if flags & flag == 0 { 0 } else { len };
        header.take(optional(LENGTH, 2) + 4 + optional(SEQUENCE, 4))?;
        if flags & OFFSET != 0 {
            let padding = header.u16()?;
            header.take(padding.into())?;
        }
        self.enter(Tunnel::L2tp, |inner| inner.ppp(header.rest()))
    }

    /// After L2TPv3's session id. Only the two ends know how long the cookie and sublayer are.
    pub fn pseudowire_of_l2tp(&mut self, payload: &[u8]) -> Option<Found> {
        self.enter(Tunnel::L2tp, |_| {
            [0, 4, 8, 12].into_iter().find_map(|skipped| guess(payload.get(skipped..)?))
        })
    }
}

/// Finds IS-IS directly inside a pseudowire of unknown type: Ethernet, PPP, Cisco HDLC, Frame Relay
/// or no header. A guess must match enough fixed octets to be safe.
fn guess(frame: &[u8]) -> Option<Found> {
    let pdu = match (ethernet::classify(frame), frame) {
        (Payload::Isis(at), _) => frame.get(at..)?,
        (_, [0xff, 3, 0, 0x23, pdu @ ..] | [0, 0x23, pdu @ ..] | [3, pdu @ ..]) => pdu,
        (_, [0x0f | 0x8f, 0, 0xfe, 0xfe, pdu @ ..]) if pdu.get(1) != Some(&0x83) => pdu,
        (_, [0x0f | 0x8f, 0, 0xfe, 0xfe, _, pdu @ ..]) => pdu,
        _ => frame,
    };
    matches!(pdu, [_, 17..=33, 1, 0 | 6, _, 1, ..]).then(|| osi(pdu))?
}
