//! `show stats`: what was seen, what was ignored and why, and how full and complete the database is.

use std::collections::BTreeMap;

use isis_common::{
    counters::{Outcome, Reason},
    ids::LspId,
    layout::stats::{Counters, OFFENDERS_PER_REASON, Offender},
};
use serde::{Deserialize, Serialize};

use super::rows;
use crate::{
    clock::{Nanos, SECOND},
    config::Capacity,
    database::{Held, Lsdb, completeness::Completeness},
};

/// The counters of all CPUs, and each offender with its slot.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub counters: Counters,
    pub offenders: Vec<(usize, Offender)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Stats {
    pub lsps: usize,
    pub live_lsps: usize,
    pub bundles: usize,
    pub members: usize,
    pub completeness: Completeness,
    pub frames: BTreeMap<String, u64>,
    pub rejects: BTreeMap<String, u64>,
    /// The most recent first.
    pub offenders: Vec<OffenderRow>,
    /// Empty for a capture.
    pub maps: BTreeMap<String, Fill>,
    pub changes_lost: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OffenderRow {
    pub reason: String,
    pub level: u8,
    pub instance: u16,
    /// For a hello or an SNP, the sender's system id.
    pub lsp_id: LspId,
    pub sequence: u32,
    pub age_seconds: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fill {
    pub entries: u64,
    pub capacity: u32,
}

/// How full each map is, counted from the LSPs that own the records.
pub fn fill(lsdb: &Lsdb, capacity: Capacity<u32>) -> [(&'static str, Fill); 4] {
    let mut entries = Capacity { lsps: lsdb.lsps().len() as u64, ..Capacity::default() };
    for Held { lsp, .. } in lsdb.lsps().filter(|held| held.contents.is_some()) {
        entries.members += u64::from(lsp.records.members);
        entries.sids += u64::from(lsp.records.sids);
        entries.octets += u64::from(lsp.records.chunks());
    }
    std::array::from_fn(|map| {
        (
            entries.named()[map].0,
            Fill { entries: entries.named()[map].1, capacity: capacity.named()[map].1 },
        )
    })
}

impl Stats {
    pub fn new(
        lsdb: &Lsdb,
        tally: &Tally,
        completeness: Completeness,
        capacity: Option<Capacity<u32>>,
        now: Nanos,
    ) -> Self {
        let (bundles, members) = rows::bundles(lsdb)
            .fold((0, 0), |(bundles, members), bundle| (bundles + 1, members + bundle.members));
        let counters = &tally.counters;
        Self {
            lsps: lsdb.lsps().len(),
            live_lsps: lsdb.lsps().filter(|held| held.contents.is_some()).count(),
            bundles,
            members,
            completeness,
            frames: Outcome::ALL
                .iter()
                .map(|&outcome| (outcome.name().to_owned(), counters.frames.get(outcome)))
                .collect(),
            rejects: Reason::ALL
                .iter()
                .map(|&reason| (reason.name().to_owned(), counters.rejects.get(reason)))
                .collect(),
            offenders: offenders(tally, now),
            maps: capacity
                .into_iter()
                .flat_map(|capacity| fill(lsdb, capacity))
                .map(|(name, fill)| (name.to_owned(), fill))
                .collect(),
            changes_lost: counters.changes_lost,
        }
    }
}

/// The latest few distinct offenders of each reason.
fn offenders(tally: &Tally, now: Nanos) -> Vec<OffenderRow> {
    let mut recent = tally.offenders.clone();
    recent.sort_by_key(|&(slot, offender)| (std::cmp::Reverse(offender.seen_ns), slot));
    let mut rows: Vec<OffenderRow> = Vec::new();
    for (slot, Offender { key, seen_ns, sequence, .. }) in recent {
        let reason =
            Reason::ALL.get(slot / OFFENDERS_PER_REASON).map_or("unknown", |reason| reason.name());
        let alike = || rows.iter().filter(|row| row.reason == reason);
        if alike().count() < OFFENDERS_PER_REASON
            && alike().all(|row| (row.lsp_id, row.sequence) != (key.lsp_id, sequence))
        {
            let (level, instance, age_seconds) = (
                key.database.level as u8,
                key.database.instance,
                now.saturating_sub(seen_ns) / SECOND,
            );
            rows.push(OffenderRow {
                reason: reason.to_owned(),
                level,
                instance,
                lsp_id: key.lsp_id,
                sequence,
                age_seconds,
            });
        }
    }
    rows
}
