//! Link headers and tags.

use isis_common::wire::{
    ethernet::{self, FIRST_TYPE, TYPE_IPV4, TYPE_IPV6, TYPE_JUMBO_LLC, TYPE_MPLS},
    pdu::DISCRIMINATOR,
};

use super::{Descent, Found, Tunnel, UnreadHeader, osi, typed};
use crate::protocol::Reader;

const NULL: u32 = 0;
const ETHERNET: u32 = 1;
const PPP: u32 = 9;
const OLD_RAW_IP: u32 = 12;
const PPP_SERIAL: u32 = 50;
const PPPOE: u32 = 51;
const ATM_LLC: u32 = 100;
const RAW_IP: u32 = 101;
const CISCO_HDLC: u32 = 104;
const FRAME_RELAY: u32 = 107;
const LOOP: u32 = 108;
const LINUX_COOKED: u32 = 113;
const TZSP: u32 = 128;
const JUNIPER_ETHERNET: u32 = 178;
const JUNIPER_PPP: u32 = 179;
const JUNIPER_FRAME_RELAY: u32 = 180;
const JUNIPER_CISCO_HDLC: u32 = 181;
const ERF: u32 = 197;
const PPP_WITH_DIRECTION: u32 = 204;
const RAW_IPV4: u32 = 228;
const RAW_IPV6: u32 = 229;
const LINUX_COOKED_2: u32 = 276;

const TYPE_TRILL: u16 = 0x22f3;
const TYPE_L2_ISIS: u16 = 0x22f4;
pub const TYPE_BRIDGED_ETHERNET: u16 = 0x6558;
const TYPE_MPLS_MULTICAST: u16 = 0x8848;
const TYPE_PPPOE_SESSION: u16 = 0x8864;
const TYPE_MACSEC: u16 = 0x88e5;
const TYPE_BACKBONE_SERVICE: u16 = 0x88e7;
const TYPE_FABRICPATH: u16 = 0x8903;
const TYPE_CISCO_METADATA: u16 = 0x8909;
const TYPE_VN_TAG: u16 = 0x8926;
/// The protocol number of OSI in GRE. Linux also uses it in captures on a tunnel.
pub const TYPE_OSI: u16 = 0x00fe;
const HDLC_OSI: u16 = 0xfefe;

const PPPOE_HEADER_LEN: usize = 6;
const PPP_IPV4: u16 = 0x21;
const PPP_OSI: u16 = 0x23;
const PPP_BRIDGING: u16 = 0x31;
const PPP_IPV6: u16 = 0x57;
const PPP_MPLS: u16 = 0x281;

const NLPID_SNAP: u8 = 0x80;
const NLPID_IPV6: u8 = 0x8e;
const NLPID_IPV4: u8 = 0xcc;
const NLPID_PPP: u8 = 0xcf;

impl Descent<'_> {
    pub fn link(&mut self, link_type: u32, frame: &[u8]) -> Option<Found> {
        match link_type {
            ETHERNET => self.ethernet(frame),
            LINUX_COOKED => self.cooked(typed(frame, 14, 16)?),
            LINUX_COOKED_2 => self.cooked(typed(frame, 0, 20)?),
            RAW_IP | OLD_RAW_IP | RAW_IPV4 | RAW_IPV6 => self.ip(frame),
            // The address family's number depends on the system.
            NULL | LOOP => self.ip_or_osi(frame.get(4..)?),
            PPP | PPP_SERIAL | CISCO_HDLC => self.serial(frame),
            PPP_WITH_DIRECTION => self.serial(frame.get(1..)?),
            PPPOE => self.ppp(frame.get(PPPOE_HEADER_LEN..)?),
            FRAME_RELAY => self.frame_relay(frame),
            ATM_LLC => self.llc(frame),
            ERF => self.erf(frame),
            TZSP => self.tzsp(frame),
            JUNIPER_ETHERNET => self.juniper(frame, Self::ethernet),
            JUNIPER_PPP | JUNIPER_CISCO_HDLC => self.juniper(frame, Self::serial),
            JUNIPER_FRAME_RELAY => self.juniper(frame, Self::frame_relay),
            _ => {
                self.reach(UnreadHeader::LinkType(link_type));
                None
            }
        }
    }

    pub fn ethernet(&mut self, frame: &[u8]) -> Option<Found> {
        self.ether_type(typed(frame, ethernet::TYPE_AT, ethernet::HEADER_LEN)?)
    }

    /// The protocol field is 4 for received LLC, the 802.3 length for sent LLC, and GRE's protocol
    /// number on a tunnel.
    fn cooked(&mut self, header: (u16, &[u8])) -> Option<Found> {
        match header {
            (TYPE_OSI, payload @ [DISCRIMINATOR, ..]) => osi(payload),
            other => self.ether_type(other),
        }
    }

    pub fn ether_type(&mut self, mut header: (u16, &[u8])) -> Option<Found> {
        loop {
            let (ether_type, payload) = header;
            self.reach(UnreadHeader::EtherType(ether_type));
            header = match ether_type {
                _ if ethernet::is_tag(ether_type) => typed(payload, 2, ethernet::TAG_LEN)?,
                TYPE_VN_TAG => typed(payload, 4, 6)?,
                TYPE_CISCO_METADATA => typed(payload, 6, 8)?,
                TYPE_MACSEC => self.macsec(payload)?,
                ..FIRST_TYPE | TYPE_JUMBO_LLC => match payload {
                    [0xaa, 0xaa, 3, 0, 0, 0, snap @ ..] => typed(snap, 0, 2)?,
                    _ => return osi(payload.strip_prefix(&ethernet::OSI_LLC)?),
                },
                _ => return self.untagged(ether_type, payload),
            };
        }
    }

    fn untagged(&mut self, ether_type: u16, payload: &[u8]) -> Option<Found> {
        let (tunnel, header_len) = match ether_type {
            TYPE_IPV4 | TYPE_IPV6 => return self.ip(payload),
            TYPE_MPLS | TYPE_MPLS_MULTICAST => return self.mpls(payload),
            TYPE_PPPOE_SESSION => {
                return self
                    .enter(Tunnel::Pppoe, |inner| inner.ppp(payload.get(PPPOE_HEADER_LEN..)?));
            }
            // This is not a tunnel, but TRILL's IS-IS is a separate domain from the one that routes
            // IP.
            TYPE_L2_ISIS => return self.enter(Tunnel::Trill, |_| osi(payload)),
            TYPE_TRILL => {
                let option_words = Reader::new(payload).u16()? >> 6 & 0x1f;
                (Tunnel::Trill, 6 + 4 * usize::from(option_words))
            }
            TYPE_FABRICPATH => (Tunnel::FabricPath, 2),
            TYPE_BACKBONE_SERVICE => (Tunnel::Pbb, 4),
            TYPE_BRIDGED_ETHERNET => (Tunnel::Bridged, 0),
            _ => return None,
        };
        self.enter(tunnel, |inner| inner.ethernet(payload.get(header_len..)?))
    }

    fn macsec<'a>(&mut self, tag: &'a [u8]) -> Option<(u16, &'a [u8])> {
        const HAS_CHANNEL: u8 = 0x20;
        const ENCRYPTED: u8 = 0x08;
        let flags = *tag.first()?;
        self.is_encrypted |= flags & ENCRYPTED != 0;
        let len = if flags & HAS_CHANNEL == 0 { 6 } else { 14 };
        typed(tag, len, len + 2).filter(|_| flags & ENCRYPTED == 0)
    }

    fn llc(&mut self, frame: &[u8]) -> Option<Found> {
        match frame {
            [0xaa, 0xaa, 3, snap @ ..] => self.snap(snap),
            _ => osi(frame.strip_prefix(&ethernet::OSI_LLC)?),
        }
    }

    fn snap(&mut self, header: &[u8]) -> Option<Found> {
        match header {
            [0, 0, 0, rest @ ..] => self.ether_type(typed(rest, 0, 2)?),
            // Bridged Ethernet, which ATM pads and Frame Relay does not.
            [0, 0x80, 0xc2, 0, 1 | 7, frame @ ..] => self.enter(Tunnel::Bridged, |inner| {
                inner.ethernet(frame).or_else(|| inner.ethernet(frame.get(2..)?))
            }),
            _ => None,
        }
    }

    fn ip_or_osi(&mut self, packet: &[u8]) -> Option<Found> {
        osi(packet).or_else(|| self.ip(packet))
    }

    /// PPP or Cisco HDLC. Real captures of each have the other's link type, so the frame decides.
    pub fn serial(&mut self, frame: &[u8]) -> Option<Found> {
        match frame {
            [0x0f | 0x8f, ..] | [_, _, 0xfe, 0xfe, ..] => self.cisco(typed(frame, 2, 4)?),
            _ => self.ppp(frame),
        }
    }

    fn cisco(&mut self, header: (u16, &[u8])) -> Option<Found> {
        match header {
            // Cisco puts a pad octet of any value first. No header is 0x83 long, so this is not ambiguous.
            (HDLC_OSI, payload @ [_, DISCRIMINATOR, ..]) => osi(&payload[1..]),
            (HDLC_OSI, payload) => osi(payload),
            other => self.ether_type(other),
        }
    }

    /// The address, the control field and the protocol's high octet may each be left out (RFC 1661).
    pub fn ppp(&mut self, frame: &[u8]) -> Option<Found> {
        let (protocol, payload) = match frame.strip_prefix(&[0xff, 3]).unwrap_or(frame) {
            [low, payload @ ..] if low & 1 == 1 => (u16::from(*low), payload),
            frame => typed(frame, 0, 2)?,
        };
        self.reach(UnreadHeader::Ppp(protocol));
        match protocol {
            PPP_OSI => osi(payload),
            PPP_IPV4 | PPP_IPV6 => self.ip(payload),
            PPP_MPLS => self.mpls(payload),
            PPP_BRIDGING => self.enter(Tunnel::Bridged, |inner| inner.ethernet(payload.get(2..)?)),
            _ => None,
        }
    }

    /// RFC 2427, or Cisco's own encapsulation.
    pub fn frame_relay(&mut self, frame: &[u8]) -> Option<Found> {
        let address_len = 1 + frame.iter().take(4).position(|octet| octet & 1 == 1)?;
        let payload = match &frame[address_len..] {
            [3, 0, payload @ ..] | [3, payload @ ..] => payload,
            other => return self.cisco(typed(other, 0, 2)?),
        };
        match payload {
            [NLPID_IPV4 | NLPID_IPV6, packet @ ..] => self.ip(packet),
            [NLPID_SNAP, snap @ ..] => self.snap(snap),
            [NLPID_PPP, frame @ ..] => self.ppp(frame),
            // The discriminator is its own NLPID.
            _ => osi(payload),
        }
    }

    /// What `editcap` makes of an Endace file.
    fn erf(&mut self, record: &[u8]) -> Option<Found> {
        const HAS_EXTENSION: u8 = 0x80;
        let mut record = Reader::new(record);
        let kind = record.array::<16>()?[8];
        let mut previous = kind;
        while previous & HAS_EXTENSION != 0 {
            [previous, ..] = record.array::<8>()?;
        }
        match kind & !HAS_EXTENSION {
            1 => self.serial(record.rest()),
            2 | 11 | 16 | 20 => self.ethernet(record.rest().get(2..)?),
            _ => None,
        }
    }

    fn juniper(
        &mut self,
        frame: &[u8],
        layer_2: fn(&mut Self, &[u8]) -> Option<Found>,
    ) -> Option<Found> {
        const HAS_EXTENSIONS: u8 = 0x80;
        const NO_LAYER_2: u8 = 0x02;
        let mut frame = Reader::new(frame.strip_prefix(b"MGC")?);
        let flags = frame.u8()?;
        if flags & HAS_EXTENSIONS != 0 {
            let len = frame.u16()?;
            frame.take(len.into())?;
        }
        if flags & NO_LAYER_2 == 0 {
            return layer_2(self, frame.rest());
        }
        let _protocol = frame.u32()?;
        self.ip_or_osi(frame.rest())
    }
}
