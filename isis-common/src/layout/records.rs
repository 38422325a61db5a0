//! The `members`, `sids` and `octets` maps: what one version of an LSP says.
//!
//! Records never change. Each belongs to a generation, which is written in full before an LSP's
//! entry points to it, and deleted after the entry has stopped pointing to it.

use bytemuck::{Pod, Zeroable};

use crate::ids::{LspId, NodeId, SystemId};

/// Names one set of records. Each writer numbers its own generations, so the CPUs need not
/// coordinate.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct Generation {
    pub serial: [u16; 2],
    pub writer: u16,
}

impl Generation {
    #[inline(always)]
    pub const fn new(serial: u32, writer: u16) -> Self {
        Self { serial: [(serial >> 16) as u16, serial as u16], writer }
    }

    /// `==` without a call to `memcmp`, which may not be made under a spin lock.
    #[inline(always)]
    pub const fn is(&self, other: &Self) -> bool {
        self.serial[0] == other.serial[0]
            && self.serial[1] == other.serial[1]
            && self.writer == other.writer
    }

    #[inline(always)]
    pub const fn key(self, index: u16) -> RecordKey {
        RecordKey { generation: self, index }
    }
}

/// The key of all three maps. It has eight octets, so that a member's hash map entry fits 128
/// octets with the kernel's overhead.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct RecordKey {
    pub generation: Generation,
    pub index: u16,
}

/// The records of one generation; in each map they are numbered from 0.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Records {
    pub generation: Generation,
    pub members: u16,
    pub sids: u16,
    /// In octets, not chunks.
    pub octets: u16,
}

impl Records {
    #[inline(always)]
    pub const fn chunks(&self) -> u16 {
        self.octets.div_ceil(CHUNK_LEN as u16)
    }

    #[inline(always)]
    pub const fn count(&self) -> u64 {
        self.members as u64 + self.sids as u64 + self.chunks() as u64
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct SidValue {
    /// A label if the V flag is set.
    pub label_or_index: u32,
    /// As on the wire, without the reserved bits.
    pub flags: u8,
    pub weight: u8,
    /// 41 or 42; 0 in an unused slot.
    pub sub_tlv: u16,
}

/// An IPv4 and an IPv6 label fit the member's own record, which spares most members a second write.
pub const INLINE_SIDS: usize = 2;

/// The value of the `members` map: one member, as one descriptor lists it.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct MemberRecord {
    pub lsp_id: LspId,
    pub neighbor: NodeId,
    pub level: u8,
    /// The value of the sub-TLV that names the parent link, padded with zeros.
    pub parent: [u8; 16],
    /// That sub-TLV's type: 4, 6 or 12; 0 if there is none.
    pub parent_sub_tlv: u16,
    pub instance: u16,
    pub link_id: u32,
    /// Rounded, for those who read the map directly; 0 if not advertised.
    pub max_bandwidth_mbps: u32,
    /// Where the descriptor's sub-TLVs are in the generation's octets.
    pub sub_tlvs_at: u16,
    pub sub_tlvs_len: u8,
    /// How many members the descriptor lists.
    pub shared_by: u8,
    pub sids: [SidValue; INLINE_SIDS],
}

/// The value of the `sids` map: a LAN SID, or one for which the member's record had no room.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct SidRecord {
    pub sid: SidValue,
    pub link_id: u32,
    /// The index of the member's record, in the same generation.
    pub member: u32,
    /// Zeros unless from sub-TLV 42.
    pub lan_neighbor: SystemId,
    pub reserved: u16,
}

pub const CHUNK_LEN: usize = 256;

/// The value of the `octets` map: a piece of an LSP's kept TLVs, laid end to end and padded with
/// zeros. They hold its links and the rarer attributes, and tell exactly whether a refresh changed
/// anything.
#[repr(C, align(8))]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Chunk {
    pub octets: [u8; CHUNK_LEN],
}

impl Chunk {
    #[inline(always)]
    pub fn is(&self, other: &Self) -> bool {
        let [ours, theirs]: [&[u64; CHUNK_LEN / 8]; 2] = [self, other].map(bytemuck::cast_ref);
        ours.iter().zip(theirs).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
    }
}
