//! The half of ISO 10589's update process that concerns the LSPs of others: getting the neighbour's
//! database once, acknowledging it, and keeping ours true to it.
//!
//! A router answers an older LSP with its newer one. We keep no whole PDUs to answer with. So if the
//! neighbour sends an older version than it did before, as after a restart, we accept that version.

use std::{collections::BTreeMap, ops::RangeInclusive};

use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, LspKey},
};

use crate::{
    model::{
        lsdb::{
            Lsdb, LsdbEntry,
            csnp::{Correction, satisfies},
        },
        time::{NEVER, Nanos, SECOND},
    },
    protocol::snp::SnpEntry,
};

/// Our CSNP makes the neighbour flood its whole database, so it is repeated only to a neighbour
/// that has sent nothing at all, and not for ever.
const CSNP_TRIES: u32 = 3;
const REQUEST_TRIES: u32 = 5;
/// Doubled after each try.
const FIRST_RETRY: Nanos = 3 * SECOND;
/// How long an LSP may take to be stored. After that, the neighbour's retransmission starts afresh.
const STORE_PATIENCE: Nanos = 4 * SECOND;
/// Two versions that are sent this close together may arrive in either order.
const REORDERING: Nanos = 2 * SECOND;
/// How long a restarted neighbour gets to learn again an LSP that its CSNP left out.
const RELEARNING: Nanos = 10 * SECOND;
/// Bounds what a flood can make us remember; the neighbour retransmits the rest.
const MAX_LSPS: usize = 1 << 17;

pub struct Synchronizer {
    pub neighbor: SystemId,
    database: DatabaseId,
    up_since: Nanos,
    /// The sequence number under which this neighbour last sent each LSP, in any adjacency.
    flooded: BTreeMap<LspId, u32>,
    /// LSPs that were received, until they are found stored.
    unacknowledged: BTreeMap<LspId, (SnpEntry, Nanos)>,
    /// LSPs that were asked for, how often, and when to ask again.
    requested: BTreeMap<LspId, (SnpEntry, u32, Nanos)>,
    /// LSPs from before this adjacency that the neighbour no longer lists, and when to give them up.
    unlisted: BTreeMap<LspId, Nanos>,
    /// Acknowledgements and requests for the next PSNP.
    to_list: BTreeMap<LspId, SnpEntry>,
    csnps_sent: u32,
    csnp_at: Nanos,
    has_answered: bool,
}

impl Synchronizer {
    /// For an adjacency that has just come up. `earlier` is that of the one before.
    pub fn new(
        neighbor: SystemId,
        database: DatabaseId,
        earlier: Option<Self>,
        now: Nanos,
    ) -> Self {
        let earlier = earlier.filter(|earlier| earlier.neighbor == neighbor);
        Self {
            neighbor,
            database,
            up_since: now,
            flooded: earlier.map(|earlier| earlier.flooded).unwrap_or_default(),
            unacknowledged: BTreeMap::new(),
            requested: BTreeMap::new(),
            unlisted: BTreeMap::new(),
            to_list: BTreeMap::new(),
            csnps_sent: 0,
            csnp_at: now,
            has_answered: false,
        }
    }

    fn key(&self, lsp_id: LspId) -> LspKey {
        LspKey { database: self.database, lsp_id }
    }

    /// Notes that an LSP or a CSNP came, whether or not it can be believed.
    pub fn note_answer(&mut self, lsp_id: Option<LspId>) {
        self.has_answered = true;
        lsp_id.and_then(|id| self.requested.remove(&id));
    }

    pub fn acknowledge(&mut self, entry: SnpEntry) {
        self.to_list.insert(entry.id, entry);
    }

    /// Whether `held` came from this neighbour, or from before the adjacency. If so, an older
    /// version from the neighbour replaces it.
    fn has_vouched_for(&self, held: &LsdbEntry) -> bool {
        held.lsp.received_ns < self.up_since
            || self.flooded.get(&held.lsp.key.lsp_id) == Some(&held.lsp.sequence)
    }

    /// Takes in an authentic LSP. If it is to replace a version that the kernel program ranks
    /// higher, returns the correction that lets it in.
    pub fn receive_lsp(&mut self, entry: SnpEntry, lsdb: &Lsdb, now: Nanos) -> Option<Correction> {
        self.unlisted.remove(&entry.id);
        let overruled = lsdb
            .get(&self.key(entry.id))
            .filter(|held| held.outranks(&entry, now) && self.has_vouched_for(held));
        let may_be_reordered = |held: &LsdbEntry| {
            (self.up_since.max(now.saturating_sub(REORDERING))..).contains(&held.lsp.received_ns)
        };
        if overruled.is_some_and(may_be_reordered) {
            // If it is meant, it will be sent again.
            return None;
        }
        if self.flooded.len() < MAX_LSPS || self.flooded.contains_key(&entry.id) {
            self.flooded.insert(entry.id, entry.sequence);
        }
        if self.unacknowledged.len() < MAX_LSPS {
            self.unacknowledged.insert(entry.id, (entry, now + STORE_PATIENCE));
        }
        // Should it be a replay, our acknowledgement makes the neighbour send its newer one.
        overruled.map(|held| Correction::demoting(held, now))
    }

    /// Takes in one entry of the neighbour's SNP.
    pub fn compare(&mut self, entry: &SnpEntry, lsdb: &Lsdb, now: Nanos) {
        let held = lsdb.get(&self.key(entry.id));
        let is_suspect = |held: &LsdbEntry| {
            held.lsp.incomplete != 0 || (held.outranks(entry, now) && self.has_vouched_for(held))
        };
        let is_wanted = !satisfies(held, entry, now) || held.is_some_and(is_suspect);
        if entry.sequence != 0 {
            self.unlisted.remove(&entry.id);
        }
        if is_wanted && entry.sequence != 0 && self.requested.len() < MAX_LSPS {
            self.requested.insert(entry.id, (*entry, 0, now));
        }
    }

    /// Takes in the range of a CSNP that may overrule LSPs. Call it before comparing the entries.
    pub fn expect_listed(&mut self, range: &RangeInclusive<LspId>, lsdb: &Lsdb, now: Nanos) {
        let in_range = lsdb.range(self.key(*range.start())..=self.key(*range.end()));
        for held in
            in_range.filter(|held| held.body.is_some() && held.lsp.received_ns < self.up_since)
        {
            let id = held.lsp.key.lsp_id;
            if id.node.system == self.neighbor || self.flooded.contains_key(&id) {
                self.unlisted.entry(id).or_insert(now + RELEARNING);
            }
        }
    }

    pub fn due_retractions(&mut self, lsdb: &Lsdb, now: Nanos) -> Vec<Correction> {
        let due: Vec<_> = self.unlisted.extract_if(.., |_, &mut at| now >= at).collect();
        due.into_iter()
            .filter_map(|(id, _)| lsdb.get(&self.key(id)))
            .filter(|held| held.lsp.received_ns < self.up_since)
            .map(|held| Correction::retracting(&held.lsp, now))
            .collect()
    }

    /// What the next PSNPs are to list.
    pub fn due_entries(&mut self, lsdb: &Lsdb, now: Nanos) -> Vec<SnpEntry> {
        let Self { to_list, database, .. } = self;
        self.requested.retain(|&id, (entry, tries, ask_at)| {
            if now >= *ask_at {
                // Sequence number 0 is older than anything, which makes the neighbour send its copy.
                to_list.insert(id, SnpEntry { sequence: 0, ..*entry });
                (*ask_at, *tries) = (now + (FIRST_RETRY << *tries), *tries + 1);
            }
            *tries < REQUEST_TRIES
        });
        self.unacknowledged.retain(|&lsp_id, &mut (entry, patience)| {
            let held = lsdb
                .get(&LspKey { database: *database, lsp_id })
                .filter(|held| held.lsp.incomplete == 0 && !held.is_restored());
            let is_stored = held.is_some() && satisfies(held, &entry, now);
            if is_stored {
                to_list.insert(lsp_id, entry);
            }
            !is_stored && now < patience
        });
        std::mem::take(to_list).into_values().collect()
    }

    /// Whether to send our CSNP now.
    pub fn take_csnp(&mut self, now: Nanos) -> bool {
        let is_due = now >= self.csnp_due_at();
        if is_due {
            self.csnp_at = now + (FIRST_RETRY << self.csnps_sent);
            self.csnps_sent += 1;
        }
        is_due
    }

    fn csnp_due_at(&self) -> Nanos {
        let tries = if self.has_answered { 1 } else { CSNP_TRIES };
        if self.csnps_sent < tries { self.csnp_at } else { NEVER }
    }
}
