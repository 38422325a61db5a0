//! Sub-TLVs that have the right length, but a value for which their RFCs tell a receiver to ignore
//! them.

use bytemuck::{Pod, Zeroable};

use super::{
    pdu::field,
    sub_tlv::{GENERIC_METRIC, SRV6_END_X, SRV6_LAN_END_X},
};
use crate::ids::SystemId;

pub const SID_STRUCTURE: u8 = 1;
const BEHAVIOR_AT: usize = 3;
const NESTED_LEN_AT: usize = 21;

/// How far the check of one sub-TLV has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Valid,
    Invalid,
    /// Call [`Check::step`].
    More,
}

/// The check of one sub-TLV's value, a sub-sub-TLV at a time. `read` gives the octets at an offset.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct Check {
    at: usize,
    end: usize,
    structures: usize,
}

impl Check {
    #[inline(always)]
    pub fn start(
        &mut self,
        kind: u8,
        at: usize,
        end: usize,
        read: impl Fn(usize) -> [u8; 6],
    ) -> Progress {
        let at = match kind {
            // RFC 9843 section 2.1: the first three metric types have sub-TLVs of their own.
            GENERIC_METRIC if read(at)[0] <= 2 => return Progress::Invalid,
            SRV6_END_X => at,
            SRV6_LAN_END_X => at + size_of::<SystemId>(),
            _ => return Progress::Valid,
        };
        // RFC 9352 section 10: End and the End.DT behaviours belong to a node, not to a link.
        if matches!(u16::from_be_bytes(field(&read(at), BEHAVIOR_AT)), 1..=4 | 18..=20 | 28..=31) {
            return Progress::Invalid;
        }
        let nested_at = at + NESTED_LEN_AT + 1;
        let end = end.min(nested_at + usize::from(read(at + NESTED_LEN_AT)[0]));
        *self = Self { at: nested_at, end, structures: 0 };
        Progress::More
    }

    #[inline(always)]
    pub fn step(&mut self, read: impl Fn(usize) -> [u8; 6]) -> Progress {
        let [kind, len, lengths @ ..] = read(self.at);
        self.at += 2 + usize::from(len);
        if self.at > self.end {
            return Progress::Valid;
        }
        // RFC 9352 section 9: at most one structure, of at most 128 bits.
        self.structures += usize::from(kind == SID_STRUCTURE);
        let bits: u32 = lengths.into_iter().map(u32::from).sum();
        if self.structures > 1 || (kind == SID_STRUCTURE && len == 4 && bits > 128) {
            Progress::Invalid
        } else {
            Progress::More
        }
    }
}

/// The whole check at once, for the host.
pub fn is_valid(kind: u8, value: &[u8]) -> bool {
    let read =
        |at: usize| core::array::from_fn(|index| value.get(at + index).copied().unwrap_or(0));
    let mut check = Check::default();
    let mut progress = check.start(kind, 0, value.len(), read);
    while progress == Progress::More {
        progress = check.step(read);
    }
    progress == Progress::Valid
}
