//! The database in BPF maps, written by any number of CPUs at once.
//!
//! A writer first stores its records under a new generation. It then takes the lock of the LSP's
//! entry, and points the entry to that generation if its version is still the newer. Last, it
//! deletes the generation that lost. The lock is held only for a compare and a copy. A reader that
//! finds all the records that an entry names has one whole version.

use core::ops::ControlFlow;

use aya_ebpf::{bindings::BPF_NOEXIST, helpers::generated::bpf_get_smp_processor_id};
use aya_log_ebpf::debug;
use isis_common::{
    counters::{Outcome, Reason},
    engine::{Commit, Scratch, Store},
    layout::{
        lsp::{Lsp, LspKey},
        messages::change,
        records::{Chunk, Generation, MemberRecord, RecordKey, SidRecord},
        stats::{Counters, Offender, offender_slot},
    },
};

use crate::{
    clock::Clock,
    journal::{self, Journal},
    maps::{self, Writer},
    repeat::repeat,
    workspace::Workspace,
};

const NEW: u64 = BPF_NOEXIST as u64;
/// An attempt fails only if another CPU creates or deletes the entry at that very moment.
const COMMIT_ATTEMPTS: u32 = 64;
/// On each CPU, one refresh in this many wakes the daemon, so that `refreshes` cannot fill up.
const QUIET_REFRESHES: u64 = 512;

/// One run's handle on the maps.
pub struct Maps {
    writer: Writer,
    counters: *mut Counters,
    workspace: *mut Workspace,
}

impl Maps {
    /// The verifier inlines both lookups, as they are of arrays with constant keys.
    #[inline(always)]
    pub fn open(writer: Writer) -> Option<Self> {
        let counters = maps::counters.get_ptr_mut(writer as u32)?;
        Some(Self { writer, counters, workspace: Workspace::of(writer)? })
    }

    #[inline(always)]
    pub fn counters(&mut self) -> &mut Counters {
        // SAFETY: this CPU's counters belong to this run.
        unsafe { &mut *self.counters }
    }

    #[inline(always)]
    pub fn scratch(&self) -> *mut Scratch {
        // SAFETY: only an address is taken.
        unsafe { &raw mut (*self.workspace).scratch }
    }

    #[inline(always)]
    pub fn clock(&mut self) -> &mut Clock {
        // SAFETY: this CPU's workspace belongs to this run.
        unsafe { &mut (*self.workspace).clock }
    }

    #[inline(always)]
    fn journal(&mut self) -> &mut Journal {
        // SAFETY: this CPU's workspace belongs to this run.
        unsafe { &mut (*self.workspace).journal }
    }

    #[inline(always)]
    pub fn age(&mut self, key: &LspKey, now_ns: u64) {
        // SAFETY: this CPU's workspace belongs to this run.
        unsafe { &mut (*self.workspace).swap }.age(key, now_ns);
    }
}

impl Store for Maps {
    #[inline(always)]
    fn repeat(limit: u32, step: impl FnMut() -> ControlFlow<()>) {
        repeat(limit, step);
    }

    #[inline(always)]
    fn count(&mut self, outcome: Outcome) {
        self.counters().frames.bump(outcome);
    }

    #[inline(always)]
    fn reject(&mut self, reason: Reason, lsp: &Lsp) {
        note_offence(self.counters(), reason, lsp);
    }

    #[inline(always)]
    fn held(&self, key: &LspKey) -> Option<&Lsp> {
        // SAFETY: map memory stays valid for the whole run, and any bits are a valid `Lsp`. A torn
        // read mixes two versions that were both held, and `commit` looks again under the lock.
        unsafe { maps::lsps.get(key) }.map(|entry| &entry.lsp)
    }

    #[inline(always)]
    fn holds_chunk(&self, _: &LspKey, key: RecordKey, chunk: &Chunk) -> bool {
        // SAFETY: as in `held`. If the chunk is deleted meanwhile, so is its generation, and
        // `commit` notices that.
        unsafe { maps::octets.get(key) }.is_some_and(|held| held.is(chunk))
    }

    /// The daemon's commands have no budget: they use the daemon's own CPU time, and a restored
    /// database must be complete.
    #[inline(always)]
    fn may_write(&mut self, octets: usize, now_ns: u64) -> bool {
        // SAFETY: this CPU's workspace belongs to this run.
        let charge = unsafe { &mut (*self.workspace).charge };
        matches!(self.writer, Writer::Daemon) || charge.open(octets, now_ns)
    }

    #[inline(always)]
    fn new_generation(&mut self) -> Generation {
        self.journal().clear();
        let serial = &mut self.counters().generations;
        *serial += 1;
        // SAFETY: the helper takes no arguments.
        let cpu = unsafe { bpf_get_smp_processor_id() };
        // If the serial number wraps to one that is still in use, the first insert fails, and the
        // LSP is incomplete until its next copy arrives. Nothing is overwritten.
        Generation::new(*serial as u32, (cpu as u16) << 1 | self.writer as u16)
    }

    #[inline(always)]
    fn put_chunk(&mut self, key: RecordKey, chunk: &Chunk) -> bool {
        maps::octets
            .insert(key, chunk, NEW)
            .map(|()| self.journal().append(change::CHUNK, key.generation, chunk))
            .is_ok()
    }

    #[inline(always)]
    fn put_member(&mut self, key: RecordKey, member: &MemberRecord) -> bool {
        maps::members
            .insert(key, member, NEW)
            .map(|()| self.journal().append(change::MEMBER, key.generation, member))
            .is_ok()
    }

    #[inline(always)]
    fn put_sid(&mut self, key: RecordKey, sid: &SidRecord) -> bool {
        maps::sids
            .insert(key, sid, NEW)
            .map(|()| self.journal().append(change::SID, key.generation, sid))
            .is_ok()
    }

    #[inline(always)]
    fn commit(&mut self, lsp: &Lsp, reuses_records: bool) -> Commit {
        // SAFETY: this CPU's workspace belongs to this run.
        let Workspace { swap, journal, charge, .. } = unsafe { &mut *self.workspace };
        let is_from_wire = matches!(self.writer, Writer::Wire);
        swap.entry.revision = 1;
        swap.entry.lsp = *lsp;
        swap.obsolete = lsp.records;
        swap.result = Commit::Contended;
        Self::repeat(COMMIT_ATTEMPTS, || swap.attempt(reuses_records));

        if swap.result == Commit::Done {
            let is_quiet = is_from_wire
                && reuses_records
                && self.counters().frames.refreshed % QUIET_REFRESHES != QUIET_REFRESHES - 1;
            let is_sent = if is_quiet {
                journal::note_refresh(&swap.entry)
            } else {
                journal.append(change::COMMIT, lsp.records.generation, &swap.entry);
                journal.send()
            };
            if !is_sent {
                self.counters().changes_lost += 1;
            }
            log_commit(lsp);
        }
        journal.clear();
        if !reuses_records {
            swap.delete_obsolete();
            if is_from_wire {
                charge.close(1 + lsp.records.count());
            }
        }
        swap.result
    }
}

/// Not inlined, because it runs rarely and is called from many places.
#[inline(never)]
fn note_offence(counters: &mut Counters, reason: Reason, lsp: &Lsp) {
    let slot = offender_slot(reason, counters.rejects.bump(reason));
    if let Some(offender) = maps::offenders.get_ptr_mut(slot as u32) {
        // SAFETY: the slot is this CPU's.
        unsafe { *offender = Offender::of(lsp) };
    }
    debug!((), "LSP {:x} sequence {}: reason {}", id_of(lsp), lsp.sequence, reason as u8);
}

#[inline(never)]
fn log_commit(lsp: &Lsp) {
    debug!(
        (),
        "LSP {:x} sequence {} committed with {} members",
        id_of(lsp),
        lsp.sequence,
        lsp.records.members
    );
}

#[inline(always)]
fn id_of(lsp: &Lsp) -> u64 {
    u64::from_be_bytes(bytemuck::cast(lsp.key.lsp_id))
}
