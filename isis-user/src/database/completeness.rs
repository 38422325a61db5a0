//! How much of the domain's database we have, going by its CSNPs.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, LspKey},
};
use serde::{Deserialize, Serialize};

use super::{Held, Lsdb};
use crate::{
    clock::{self, Nanos},
    protocol::snp::{Entry, Snp},
};

/// Bounds on what CSNPs, which may be forged, can make us remember. Past the first the counts are
/// lower bounds, and past the others a database stays "unknown".
const MAX_WANTED: usize = 1 << 18;
const MAX_DATABASES: usize = 256;
const MAX_RANGES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// CSNPs have not yet covered every database, and nothing is known to be wanting.
    #[default]
    Unknown,
    Incomplete,
    Complete,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Completeness {
    pub state: State,
    /// These two are `None` while the state is unknown.
    pub missing: Option<u32>,
    pub outdated: Option<u32>,
}

impl Completeness {
    pub fn new(compared: bool, missing: u32, outdated: u32) -> Self {
        match (missing, outdated) {
            (0, 0) if !compared => Self::default(),
            (0, 0) => Self { state: State::Complete, missing: Some(0), outdated: Some(0) },
            _ => {
                Self { state: State::Incomplete, missing: Some(missing), outdated: Some(outdated) }
            }
        }
    }
}

/// An LSP that a CSNP listed, and that we lack or hold an older version of.
struct Wanted {
    entry: Entry,
    listed_by: SystemId,
    expires: Nanos,
    missing: bool,
}

#[derive(Default)]
pub struct CsnpTracker {
    wanted: BTreeMap<LspKey, Wanted>,
    /// The ids that CSNPs have covered: sorted, and neither overlapping nor adjacent.
    covered: BTreeMap<DatabaseId, Vec<(u64, u64)>>,
}

/// Whether `held` is at least what `entry` lists.
pub fn satisfies(held: Option<&Held>, entry: &Entry, now: Nanos) -> bool {
    match held.map(|held| (held, held.entry(now))) {
        // Sequence number 0 is a router's own request for an LSP.
        _ if entry.sequence == 0 => true,
        None => entry.lifetime == 0,
        Some((held, ours)) if held.is_restored() => {
            (ours.recency(), ours.checksum) == (entry.recency(), entry.checksum)
        }
        Some((_, ours)) => {
            ours.recency() >= entry.recency() || (ours.lifetime == 0 && entry.lifetime == 0)
        }
    }
}

impl CsnpTracker {
    pub fn compare(&mut self, csnp: &Snp, lsdb: &Lsdb, heard: Nanos) {
        let Some(range) = &csnp.range else { return };
        let key = |&lsp_id: &LspId| LspKey { database: csnp.database, lsp_id };
        // Only its own earlier word is taken back: another router may know more.
        self.wanted
            .extract_if(key(range.start())..=key(range.end()), |_, wanted| {
                wanted.listed_by == csnp.source
            })
            .for_each(drop);
        for &entry in &csnp.entries {
            let held = lsdb.get(&key(&entry.id));
            if !satisfies(held, &entry, heard) && self.wanted.len() < MAX_WANTED {
                // What is purged elsewhere is out of date here for as long as we show it.
                let expires = held
                    .filter(|_| entry.lifetime == 0)
                    .map_or(heard + clock::seconds(entry.lifetime), |held| held.lsp.expires_ns());
                let missing = held.is_none_or(|held| held.contents.is_none());
                self.wanted.insert(
                    key(&entry.id),
                    Wanted { entry, listed_by: csnp.source, expires, missing },
                );
            }
        }
        if self.covered.len() < MAX_DATABASES || self.covered.contains_key(&csnp.database) {
            cover(self.covered.entry(csnp.database).or_default(), range);
        }
    }

    /// Notes that a version was stored.
    pub fn stored(&mut self, held: &Held) {
        let Some(wanted) = self.wanted.get_mut(&held.lsp.key) else { return };
        wanted.missing = false;
        if satisfies(Some(held), &wanted.entry, held.lsp.received_ns) {
            self.wanted.remove(&held.lsp.key);
        }
    }

    /// `own` are this host's system ids, whose LSPs leave here and so never arrive.
    pub fn summary(&mut self, lsdb: &Lsdb, own: &BTreeSet<SystemId>, now: Nanos) -> Completeness {
        let (mut missing, mut outdated) = (0, 0);
        self.wanted.retain(|key, wanted| {
            let counts = now < wanted.expires && !own.contains(&key.lsp_id.node.system);
            *if wanted.missing { &mut missing } else { &mut outdated } += u32::from(counts);
            counts
        });
        let is_covered = |database: DatabaseId| {
            self.covered.get(&database).is_some_and(|ranges| ranges[..] == [(0, u64::MAX)])
        };
        let compared = !self.covered.is_empty()
            && lsdb.databases().chain(self.covered.keys().copied()).all(is_covered);
        Completeness::new(compared, missing, outdated)
    }
}

fn cover(ranges: &mut Vec<(u64, u64)>, range: &RangeInclusive<LspId>) {
    let [start, end] =
        [range.start(), range.end()].map(|&id| u64::from_be_bytes(bytemuck::cast(id)));
    if ranges.len() >= MAX_RANGES {
        ranges.clear();
    }
    ranges.insert(ranges.partition_point(|&(its_start, _)| its_start < start), (start, end));
    ranges.dedup_by(|next, kept| {
        let joins = next.0 <= kept.1.saturating_add(1);
        if joins {
            kept.1 = kept.1.max(next.1);
        }
        joins
    });
}
