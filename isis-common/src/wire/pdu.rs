//! The fixed headers of IS-IS PDUs (ISO 10589 clause 9), and the TLV types we know.

use crate::{counters::Reason, ids::LspId};

pub const DISCRIMINATOR: u8 = 0x83;

/// The longest PDU that is stored.
pub const MAX_PDU_LEN: usize = 9216;

pub const COMMON_HEADER_LEN: usize = 8;
pub const TYPE_AT: usize = 4;
pub const TYPE_MASK: u8 = 0x1f;

pub const LSP_HEADER_LEN: usize = 27;
pub const LSP_LIFETIME_AT: usize = 10;
/// Also where the checksum's coverage starts.
pub const LSP_ID_AT: usize = 12;
pub const LSP_CHECKSUM_AT: usize = 24;
pub const LSP_OVERLOAD: u8 = 0x04;

/// PDU types.
pub mod kind {
    pub const L1_LAN_HELLO: u8 = 15;
    pub const L2_LAN_HELLO: u8 = 16;
    pub const P2P_HELLO: u8 = 17;
    pub const L1_LSP: u8 = 18;
    pub const L2_LSP: u8 = 20;
    pub const L1_CSNP: u8 = 24;
    pub const L2_CSNP: u8 = 25;
    pub const L1_PSNP: u8 = 26;
    pub const L2_PSNP: u8 = 27;
}

/// TLV types.
pub mod tlv {
    pub const AREAS: u8 = 1;
    pub const NARROW_IS_REACHABILITY: u8 = 2;
    pub const INSTANCE: u8 = 7;
    pub const PADDING: u8 = 8;
    pub const LSP_ENTRIES: u8 = 9;
    pub const AUTHENTICATION: u8 = 10;
    pub const PURGE_ORIGINATOR: u8 = 13;
    pub const FINGERPRINT: u8 = 15;
    pub const IS_REACHABILITY: u8 = 22;
    pub const NEIGHBOR_ATTRIBUTES: u8 = 23;
    pub const ALIAS: u8 = 24;
    pub const BUNDLE_MEMBERS: u8 = 25;
    pub const SRV6_LOCATORS: u8 = 27;
    pub const PROTOCOLS: u8 = 129;
    pub const IPV4_ADDRESSES: u8 = 132;
    pub const HOSTNAME: u8 = 137;
    pub const MT_IS_REACHABILITY: u8 = 222;
    pub const MT_NEIGHBOR_ATTRIBUTES: u8 = 223;
    pub const TOPOLOGIES: u8 = 229;
    pub const IPV6_LINK_LOCAL_ADDRESSES: u8 = 232;
    pub const IPV6_GLOBAL_ADDRESSES: u8 = 233;
    pub const THREE_WAY: u8 = 240;
    pub const ROUTER_CAPABILITY: u8 = 242;

    /// Whether the database keeps TLVs of this type. A table lookup is only one path for the
    /// verifier to check.
    #[inline(always)]
    pub fn is_kept(kind: u8) -> bool {
        static KEPT: [bool; 256] = {
            let mut kept = [false; 256];
            let mut kind = 0;
            while kind < kept.len() {
                kept[kind] = matches!(
                    kind as u8,
                    NARROW_IS_REACHABILITY
                        | IS_REACHABILITY
                        | NEIGHBOR_ATTRIBUTES
                        | ALIAS
                        | BUNDLE_MEMBERS
                        | SRV6_LOCATORS
                        | HOSTNAME
                        | MT_IS_REACHABILITY
                        | MT_NEIGHBOR_ATTRIBUTES
                        | IPV4_ADDRESSES
                        | TOPOLOGIES
                        | IPV6_LINK_LOCAL_ADDRESSES
                        | ROUTER_CAPABILITY
                );
                kind += 1;
            }
            kept
        };
        KEPT[usize::from(kind)]
    }
}

/// Checks the eight octets that every PDU starts with, given the header length of its type.
#[inline(always)]
pub fn check_common_header(
    octets: [u8; COMMON_HEADER_LEN],
    header_len: usize,
) -> Result<(), Reason> {
    let [_, length_indicator, extension, id_length, _, version, _, _] = octets;
    if id_length != 0 && id_length != 6 {
        Err(Reason::IdLength)
    } else if usize::from(length_indicator) != header_len || extension != 1 || version != 1 {
        Err(Reason::BadHeader)
    } else {
        Ok(())
    }
}

/// An LSP's fixed header. It is not valid until [`LspHeader::check`] has passed.
#[derive(Clone, Copy, Debug)]
pub struct LspHeader {
    common: [u8; COMMON_HEADER_LEN],
    pub length: u16,
    pub lifetime: u16,
    pub id: LspId,
    pub sequence: u32,
    pub checksum: u16,
    pub flags: u8,
}

impl LspHeader {
    #[inline(always)]
    pub fn read(octets: &[u8; LSP_HEADER_LEN]) -> Self {
        Self {
            common: field(octets, 0),
            length: u16::from_be_bytes(field(octets, COMMON_HEADER_LEN)),
            lifetime: u16::from_be_bytes(field(octets, LSP_LIFETIME_AT)),
            id: bytemuck::cast::<[u8; 8], _>(field(octets, LSP_ID_AT)),
            sequence: u32::from_be_bytes(field(octets, 20)),
            checksum: u16::from_be_bytes(field(octets, LSP_CHECKSUM_AT)),
            flags: octets[26],
        }
    }

    #[inline(always)]
    pub fn level(&self) -> u8 {
        if self.common[TYPE_AT] & TYPE_MASK == kind::L1_LSP { 1 } else { 2 }
    }

    /// Everything that can be wrong with the header alone.
    #[inline(always)]
    pub fn check(&self) -> Result<(), Reason> {
        check_common_header(self.common, LSP_HEADER_LEN)?;
        match usize::from(self.length) {
            ..LSP_HEADER_LEN => Err(Reason::BadHeader),
            length if length > MAX_PDU_LEN => Err(Reason::TooLong),
            _ if self.sequence == 0 => Err(Reason::ZeroSequence),
            _ => Ok(()),
        }
    }
}

/// The `N` octets at a constant offset in a header.
#[inline(always)]
pub(crate) fn field<const N: usize>(octets: &[u8], at: usize) -> [u8; N] {
    octets.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

/// The instance and topology in the TLV 7 of an LSP or SNP. RFC 8202 section 3.1 has the whole PDU
/// ignored unless there is a non-zero instance and exactly one topology.
#[inline(always)]
pub fn instance_of(len: usize, [a, b, c, d]: [u8; 4]) -> Result<(u16, u16), Reason> {
    match u16::from_be_bytes([a, b]) {
        instance @ 1.. if len == 4 => Ok((instance, u16::from_be_bytes([c, d]))),
        _ => Err(Reason::BadInstance),
    }
}
