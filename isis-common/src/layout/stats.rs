//! The `counters` and `offenders` maps. Both are per CPU, so neither needs a lock.

use bytemuck::{Pod, Zeroable};

use super::lsp::{Lsp, LspKey};
use crate::counters::{Outcomes, Reason, Reasons};

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Counters {
    pub frames: Outcomes,
    pub rejects: Reasons,
    /// Changes that did not fit the ring buffer. The daemon rereads the maps when this count
    /// changes.
    pub changes_lost: u64,
    /// The last generation's serial number.
    pub generations: u64,
}

/// [`Counters`] in layout 1, which had fewer reasons.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct CountersV1 {
    frames: Outcomes,
    rejects: [u64; 28],
    changes_lost: u64,
    generations: u64,
}

impl From<CountersV1> for Counters {
    fn from(CountersV1 { frames, rejects, changes_lost, generations }: CountersV1) -> Self {
        let mut counters = Self { frames, changes_lost, generations, ..Self::default() };
        let rejects: &[u8] = bytemuck::bytes_of(&rejects);
        bytemuck::bytes_of_mut(&mut counters.rejects)[..rejects.len()].copy_from_slice(rejects);
        counters
    }
}

/// Each reason has its own slots for offenders, so that a flood of one kind does not hide the
/// others.
pub const OFFENDERS_PER_REASON: usize = 4;
pub const OFFENDER_SLOTS: usize = Reason::ALL.len() * OFFENDERS_PER_REASON;

/// The PDU in which something was ignored. For a hello or SNP, `key` holds the sender's id.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Offender {
    pub key: LspKey,
    pub seen_ns: u64,
    pub sequence: u32,
    /// 0 in a slot that was never written.
    pub used: u32,
}

impl Offender {
    #[inline(always)]
    pub const fn of(lsp: &Lsp) -> Self {
        Self { key: lsp.key, seen_ns: lsp.received_ns, sequence: lsp.sequence, used: 1 }
    }
}

/// The slot for the `count`th offence of a kind.
#[inline(always)]
pub const fn offender_slot(reason: Reason, count: u64) -> usize {
    reason as usize * OFFENDERS_PER_REASON + (count % OFFENDERS_PER_REASON as u64) as usize
}
