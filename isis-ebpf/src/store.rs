//! The database in BPF maps, written by any number of CPUs at once.
//!
//! A writer puts its records under a generation of its own, then swaps that into the LSP's entry
//! under the entry's lock, then deletes whichever generation lost. The lock is held for a compare
//! and a copy, and a reader who finds all the records an entry names has one whole version.

use core::{ffi::c_void, ops::ControlFlow};

use aya_ebpf::{
    bindings::BPF_NOEXIST,
    helpers::generated::{bpf_get_smp_processor_id, bpf_loop, bpf_spin_lock, bpf_spin_unlock},
};
use aya_log_ebpf::debug;
use isis_common::{
    counters::{Outcome, Reason},
    engine::{Commit, Scratch, Store},
    layout::{
        lsp::{Lsp, LspEntry, LspKey, Standing},
        messages::{Committed, change},
        records::{Chunk, Generation, MemberRecord, RecordKey, Records, SidRecord},
        stats::{Counters, Offender, offender_slot},
    },
};

use crate::{
    clock::Clock,
    journal::{self, Journal},
    maps::{self, Workspace, Writer},
};

const NEW: u64 = BPF_NOEXIST as u64;
const EEXIST: i32 = 17;
/// An attempt fails only if another CPU creates or deletes the entry at that very moment.
const COMMIT_ATTEMPTS: u32 = 64;
/// One of this many refreshes on a CPU wakes the daemon, before their ring can fill.
const QUIET_REFRESHES: u64 = 512;

/// One run's handle on the maps.
pub struct Maps {
    writer: Writer,
    counters: *mut Counters,
    workspace: *mut Workspace,
}

/// The state of a commit or a deletion, kept out of the verifier's sight like the engine's.
#[repr(C)]
pub struct Swap {
    entry: Committed,
    doomed: Records,
    next: u16,
    result: Commit,
}

impl Maps {
    /// The verifier inlines both lookups, as they are of arrays with constant keys.
    #[inline(always)]
    pub fn open(writer: Writer) -> Option<Self> {
        let counters = maps::counters.get_ptr_mut(writer as u32)?;
        Some(Self { writer, counters, workspace: maps::workspace.get_ptr_mut(writer as u32)? })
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
    fn swap(&mut self) -> &mut Swap {
        // SAFETY: this CPU's workspace belongs to this run.
        unsafe { &mut (*self.workspace).swap }
    }

    /// Drops the records of an LSP that has expired, and its entry once it is forgotten.
    #[inline(always)]
    pub fn age(&mut self, key: &LspKey, now_ns: u64) {
        let swap = self.swap();
        swap.doomed = Records::default();
        let forgotten = with_entry(key, |entry| {
            if now_ns >= entry.lsp.expires_ns() {
                swap.doomed = core::mem::take(&mut entry.lsp.records);
            }
            let forgotten = now_ns >= entry.lsp.forgotten_ns();
            if forgotten {
                entry.revision = 0;
            }
            forgotten
        });
        if forgotten == Some(true) {
            let _ = maps::lsps.remove(key);
        }
        swap.delete_doomed();
    }
}

/// Runs `change` on an LSP's entry under its lock. `change` may call nothing.
#[inline(always)]
fn with_entry<T>(key: &LspKey, change: impl FnOnce(&mut LspEntry) -> T) -> Option<T> {
    let entry = maps::lsps.get_ptr_mut(key)?;
    // SAFETY: map memory stays valid for the whole run, and the lock keeps other CPUs out.
    unsafe {
        let lock = (&raw mut (*entry).lock).cast();
        bpf_spin_lock(lock);
        // The entry may have been deleted since the lookup, and its memory given to another key.
        let entry = &mut *entry;
        let result = (entry.revision != 0 && entry.lsp.key.is(key)).then(|| change(entry));
        bpf_spin_unlock(lock);
        result
    }
}

impl Swap {
    /// Tries to make `self.entry` the LSP's entry. On success `doomed` becomes the old records.
    #[inline(always)]
    fn attempt(&mut self, reuses_records: bool) -> ControlFlow<()> {
        let Self { entry: new, doomed, result, .. } = self;
        let key = new.lsp.key;
        let updated = with_entry(&key, |held| {
            *result = match new.lsp.against(&held.lsp) {
                Standing::Newer
                    if reuses_records
                        && !held.lsp.records.generation.is(&new.lsp.records.generation) =>
                {
                    Commit::RecordsGone
                }
                Standing::Newer => {
                    *doomed = held.lsp.records;
                    new.revision = held.revision.wrapping_add(1).max(1);
                    (held.revision, held.lsp) = (new.revision, new.lsp);
                    Commit::Done
                }
                standing => Commit::Lost(standing),
            };
        });
        if updated.is_none() {
            if reuses_records {
                *result = Commit::RecordsGone;
                return ControlFlow::Break(());
            }
            match maps::lsps.insert(key, bytemuck::must_cast_ref::<_, LspEntry>(new), NEW) {
                Ok(()) => (*result, *doomed) = (Commit::Done, Records::default()),
                Err(error) if error == -EEXIST => return ControlFlow::Continue(()),
                Err(_) => *result = Commit::Full,
            }
        }
        ControlFlow::Break(())
    }

    #[inline(always)]
    fn delete_doomed(&mut self) {
        self.next = 0;
        let Records { members, sids, .. } = self.doomed;
        Maps::repeat(members.max(sids).max(self.doomed.chunks()).into(), || {
            let (index, doomed) = (self.next, &self.doomed);
            let key = doomed.generation.key(index);
            if index < doomed.members {
                let _ = maps::members.remove(key);
            }
            if index < doomed.sids {
                let _ = maps::sids.remove(key);
            }
            if index < doomed.chunks() {
                let _ = maps::octets.remove(key);
            }
            self.next += 1;
            ControlFlow::Continue(())
        });
    }
}

impl Store for Maps {
    #[inline(always)]
    fn repeat(limit: u32, mut step: impl FnMut() -> ControlFlow<()>) {
        extern "C" fn callback<F: FnMut() -> ControlFlow<()>>(_index: u32, step: &mut F) -> u64 {
            u64::from(step().is_break())
        }
        fn callback_for<F: FnMut() -> ControlFlow<()>>(_: &F) -> *mut c_void {
            callback::<F> as *mut c_void
        }
        // SAFETY: the callback is made for the type of `step`, which outlives the loop.
        unsafe { bpf_loop(limit, callback_for(&step), (&raw mut step).cast(), 0) };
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

    /// The daemon's commands take its own time, and what it restores must be whole.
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
        // Should a serial number come round to one still in use, the first insert fails and the
        // LSP is incomplete until its next copy. Nothing is overwritten.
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
        swap.doomed = lsp.records;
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
            swap.delete_doomed();
            if is_from_wire {
                charge.close(1 + lsp.records.count());
            }
        }
        swap.result
    }
}

/// Out of line: it is rare, and called from many places.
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
