//! Replacing an LSP's entry under its lock, and deleting the records that are no longer used.

use core::ops::ControlFlow;

use aya_ebpf::{
    bindings::BPF_NOEXIST,
    helpers::generated::{bpf_spin_lock, bpf_spin_unlock},
};
use isis_common::{
    engine::Commit,
    layout::{
        lsp::{LspEntry, LspKey, Standing},
        messages::Committed,
        records::Records,
    },
};

use crate::{maps, repeat::repeat};

const EEXIST: i32 = 17;

/// The state of a commit or a deletion. It is kept in map memory, where the verifier does not track
/// values, so that the verifier checks each loop only once.
#[repr(C)]
pub struct Swap {
    pub entry: Committed,
    /// The records to delete: those of the version that lost.
    pub obsolete: Records,
    /// The index of the next record to delete.
    next: u16,
    pub result: Commit,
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
    /// Drops the records of an LSP that has expired, and the entry too once the LSP is forgotten.
    #[inline(always)]
    pub fn age(&mut self, key: &LspKey, now_ns: u64) {
        self.obsolete = Records::default();
        let forgotten = with_entry(key, |entry| {
            if now_ns >= entry.lsp.expires_ns() {
                self.obsolete = core::mem::take(&mut entry.lsp.records);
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
        self.delete_obsolete();
    }

    /// Tries to make `self.entry` the LSP's entry. On success `obsolete` becomes the old records.
    #[inline(always)]
    pub fn attempt(&mut self, reuses_records: bool) -> ControlFlow<()> {
        let Self { entry: new, obsolete, result, .. } = self;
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
                    *obsolete = held.lsp.records;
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
            match maps::lsps.insert(
                key,
                bytemuck::must_cast_ref::<_, LspEntry>(new),
                BPF_NOEXIST.into(),
            ) {
                Ok(()) => (*result, *obsolete) = (Commit::Done, Records::default()),
                Err(error) if error == -EEXIST => return ControlFlow::Continue(()),
                Err(_) => *result = Commit::Full,
            }
        }
        ControlFlow::Break(())
    }

    #[inline(always)]
    pub fn delete_obsolete(&mut self) {
        self.next = 0;
        let Records { members, sids, .. } = self.obsolete;
        repeat(members.max(sids).max(self.obsolete.chunks()).into(), || {
            let (index, obsolete) = (self.next, &self.obsolete);
            let key = obsolete.generation.key(index);
            if index < obsolete.members {
                let _ = maps::members.remove(key);
            }
            if index < obsolete.sids {
                let _ = maps::sids.remove(key);
            }
            if index < obsolete.chunks() {
                let _ = maps::octets.remove(key);
            }
            self.next += 1;
            ControlFlow::Continue(())
        });
    }
}
