//! Reading sub-TLVs 41 and 42 (RFC 8668 section 4).

use bytemuck::{Pod, Zeroable};

use super::buffer::Buffer;
use crate::{
    counters::Reason,
    ids::SystemId,
    layout::records::SidValue,
    wire::{
        mpls::LABEL_MASK,
        sub_tlv::{LAN_ADJ_SID, sid_flag},
    },
};

/// A checked sub-TLV with one SID for each member of its descriptor. All zeros is "none".
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct SidList {
    /// What all its SIDs share.
    shared: SidValue,
    values_at: usize,
    /// 3 for labels, 4 for indexes.
    width: usize,
}

impl SidList {
    /// Checks the sub-TLV whose value is `len` octets at `at`.
    #[inline(always)]
    pub fn check(
        buffer: &Buffer,
        kind: u8,
        at: usize,
        len: u8,
        members: u8,
    ) -> Result<Self, Reason> {
        let flags_at = if kind == LAN_ADJ_SID { at + size_of::<SystemId>() } else { at };
        let [flags, weight] = buffer.get(flags_at);
        let width = match (flags & sid_flag::VALUE != 0, flags & sid_flag::LOCAL != 0) {
            (true, true) => 3,
            (false, false) => 4,
            _ => return Err(Reason::SidFlags),
        };
        let values_at = flags_at + 2;
        if values_at + width * usize::from(members) != at + usize::from(len) {
            return Err(Reason::SidCount);
        }
        let shared = SidValue {
            label_or_index: 0,
            flags: flags & sid_flag::DEFINED,
            weight,
            sub_tlv: kind.into(),
        };
        Ok(Self { shared, values_at, width })
    }

    #[inline(always)]
    pub fn is_none(&self) -> bool {
        self.width == 0
    }

    /// The SID of the descriptor's `member`th member.
    #[inline(always)]
    pub fn sid(&self, buffer: &Buffer, member: usize) -> SidValue {
        let octets = u32::from_be_bytes(buffer.get(self.values_at + member * self.width));
        let label_or_index = match self.width {
            0 => 0,
            3 => (octets >> 8) & LABEL_MASK,
            _ => octets,
        };
        SidValue { label_or_index, ..self.shared }
    }

    #[inline(always)]
    pub fn lan_neighbor(&self, buffer: &Buffer) -> SystemId {
        if self.shared.sub_tlv == LAN_ADJ_SID.into() {
            SystemId { octets: buffer.get(self.values_at - 2 - size_of::<SystemId>()) }
        } else {
            SystemId::default()
        }
    }
}
