//! From an IS-IS PDU to records: the code that runs both in XDP and on captures.
//!
//! The code is shaped for the verifier. Every loop over a PDU is a flat step function driven by
//! [`Store::repeat`], which is `bpf_loop` in the kernel. A loop's state lives in [`Scratch`], which
//! is map memory there, so the verifier checks one step and does not follow the iterations. Every
//! index into the buffer is masked, so no step needs to know what an earlier step checked.

mod buffer;
mod bundles;
mod receive;
mod sids;

use core::ops::ControlFlow;

use bytemuck::{Pod, Zeroable};
pub use receive::{Next, Policy, receive};

use crate::{
    counters::{Outcome, Reason},
    layout::{
        lsp::{Lsp, LspKey, Standing},
        records::{Chunk, Generation, MemberRecord, RecordKey, Records, SidRecord},
    },
    wire::checksum::Fletcher,
};

/// Where the database is kept: BPF maps in the kernel, ordinary memory on the host.
pub trait Store {
    /// Calls `step` until it breaks, at most `limit` times.
    fn repeat(limit: u32, step: impl FnMut() -> ControlFlow<()>);

    /// The same, with `N` steps in each of the kernel's calls, since a call costs more than a step.
    #[inline(always)]
    fn repeat_by<const N: u32>(limit: u32, mut step: impl FnMut() -> ControlFlow<()>) {
        Self::repeat(limit.div_ceil(N), || (0..N).try_for_each(|_| step()));
    }

    fn count(&mut self, outcome: Outcome);
    fn reject(&mut self, reason: Reason, lsp: &Lsp);

    /// The version that is stored now. Another CPU may be changing it, so `commit` checks again.
    fn held(&self, key: &LspKey) -> Option<&Lsp>;
    /// Whether chunk `index` of a held LSP's octets is `chunk`.
    fn holds_chunk(&self, held: &LspKey, key: RecordKey, chunk: &Chunk) -> bool;

    /// Whether the CPU budget allows writing the records for `octets` octets of TLVs.
    fn may_write(&mut self, octets: usize, now_ns: u64) -> bool;
    fn new_generation(&mut self) -> Generation;
    /// These three return false if there is no room.
    fn put_chunk(&mut self, key: RecordKey, chunk: &Chunk) -> bool;
    fn put_member(&mut self, key: RecordKey, member: &MemberRecord) -> bool;
    fn put_sid(&mut self, key: RecordKey, sid: &SidRecord) -> bool;

    /// Stores `lsp` if it is still the newer version, and deletes the records of the version that
    /// loses. With `reuses_records`, `lsp` takes over the records of the version that it replaces.
    fn commit(&mut self, lsp: &Lsp, reuses_records: bool) -> Commit;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    Done,
    /// Another CPU committed a version that is at least as new.
    Lost(Standing),
    /// The records to be reused were replaced meanwhile.
    RecordsGone,
    Full,
    Contended,
}

/// The working memory for one LSP.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Scratch {
    lsp: Lsp,
    /// The records of the version held, while they are compared.
    held: Records,
    /// Not 0 if the kept TLVs are those of the version held.
    unchanged: u16,
    /// Not 0 if the checksum is the one that follows from the version held.
    predicted: u16,
    /// Where the current loop reads, and where it stops.
    at: usize,
    end: usize,
    /// How many octets of TLVs have been kept.
    kept: usize,
    bad_instance: usize,
    checksum: Fletcher,
    walk: bundles::Walk,
    buffer: buffer::Buffer,
}

impl Scratch {
    /// The LSP for which [`receive`] last returned [`Next::Authenticate`].
    #[inline(always)]
    pub fn lsp(&self) -> &Lsp {
        &self.lsp
    }
}

/// The result of one step of a loop.
#[inline(always)]
fn go_on_if(more: bool) -> ControlFlow<()> {
    if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}
