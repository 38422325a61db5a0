//! Finding IS-IS in an Ethernet frame.

use super::Packet;

pub type Mac = [u8; 6];

pub const TYPE_AT: usize = 12;
pub const HEADER_LEN: usize = 14;
pub const TAG_LEN: usize = 4;

/// Below this, the type field is an IEEE 802.3 length.
pub const FIRST_TYPE: u16 = 0x0600;
pub const TYPE_IPV4: u16 = 0x0800;
pub const TYPE_VLAN: u16 = 0x8100;
pub const TYPE_IPV6: u16 = 0x86dd;
pub const TYPE_MPLS: u16 = 0x8847;
pub const TYPE_JUMBO_LLC: u16 = 0x8870;
pub const TYPE_SERVICE_VLAN: u16 = 0x88a8;
pub const TYPE_LLDP: u16 = 0x88cc;
/// What outer tags used before IEEE 802.1ad.
const TYPE_OLD_SERVICE_VLAN: u16 = 0x9100;

pub const OSI_LLC: [u8; 3] = [0xfe, 0xfe, 0x03];
pub const ALL_INTERMEDIATE_SYSTEMS: Mac = [0x09, 0x00, 0x2b, 0x00, 0x00, 0x05];

/// The multicast groups that a port must join before its NIC lets these frames reach XDP.
pub const GROUPS: [Mac; 6] = [
    [0x01, 0x80, 0xc2, 0x00, 0x00, 0x14], // AllL1ISs
    [0x01, 0x80, 0xc2, 0x00, 0x00, 0x15], // AllL2ISs
    ALL_INTERMEDIATE_SYSTEMS,
    [0x01, 0x00, 0x5e, 0x90, 0x00, 0x02], // AllL1MI-ISs, RFC 8202
    [0x01, 0x00, 0x5e, 0x90, 0x00, 0x03], // AllL2MI-ISs
    [0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e], // LLDP's nearest bridge
];

/// What a frame carries, as far as we care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// The PDU starts at this offset.
    Isis(usize),
    Lldp,
    Other,
}

#[inline(always)]
pub const fn is_tag(ether_type: u16) -> bool {
    matches!(ether_type, TYPE_VLAN | TYPE_SERVICE_VLAN | TYPE_OLD_SERVICE_VLAN)
}

/// BPF compares arrays octet by octet, and numbers at once.
#[inline(always)]
pub const fn as_number([a, b, c, d, e, f]: Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

/// Whether a frame is for one of the standard instance's groups. RFC 8202 section 3.6.1 gives the
/// other instances groups of their own.
#[inline(always)]
pub fn is_to_standard_group(packet: &(impl Packet + ?Sized)) -> bool {
    let destination = packet.read(0).map_or(0, |start| u64::from_le_bytes(start) << 16 >> 16);
    let [level_1, level_2, both, ..] = GROUPS.map(as_number);
    destination == both || destination == level_2 || destination == level_1
}

/// Looks through up to two VLAN tags. This runs on every packet of the host, so IP is tested first.
#[inline(always)]
pub fn classify(packet: &(impl Packet + ?Sized)) -> Payload {
    let mut at = TYPE_AT;
    let mut ether_type = packet.peek_u16(at).unwrap_or(TYPE_IPV4);
    if (FIRST_TYPE..TYPE_VLAN).contains(&ether_type) || ether_type == TYPE_IPV6 {
        return Payload::Other;
    }
    if ether_type == TYPE_LLDP {
        return Payload::Lldp;
    }
    for _ in 0..2 {
        if is_tag(ether_type) {
            at += TAG_LEN;
            ether_type = packet.read_u16(at).unwrap_or(TYPE_IPV4);
        }
    }
    if ether_type >= FIRST_TYPE && ether_type != TYPE_JUMBO_LLC {
        return Payload::Other;
    }
    let [dsap, ssap, control] = OSI_LLC;
    let expected = u32::from_le_bytes([dsap, ssap, control, super::pdu::DISCRIMINATOR]);
    if packet.read(at + 2).map(u32::from_le_bytes) == Some(expected) {
        Payload::Isis(at + 2 + OSI_LLC.len())
    } else {
        Payload::Other
    }
}
