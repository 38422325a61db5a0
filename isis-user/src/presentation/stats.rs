//! `show stats`: what was seen, what was ignored and why, and how full and complete the database is.

use std::collections::BTreeMap;

use isis_common::{
    counters::{Outcome, Reason},
    ids::LspId,
    layout::stats::{OFFENDERS_PER_REASON, Offender},
};
use serde::{Deserialize, Serialize};

use crate::model::{
    config::Capacity,
    lsdb::{Lsdb, csnp::Completeness},
    statistics::{Fill, ReceiveCounters, fill},
    time::{Nanos, SECOND},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Stats {
    pub lsps: usize,
    pub live_lsps: usize,
    pub bundles: usize,
    pub members: usize,
    #[serde(default)]
    pub links: usize,
    #[serde(default)]
    pub unreachable_routers: usize,
    /// Live LSPs that were taken over from the first release, which kept no links.
    #[serde(default)]
    pub lsps_without_links: u64,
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

impl Stats {
    pub fn new(
        lsdb: &Lsdb,
        receive_counters: &ReceiveCounters,
        completeness: Completeness,
        capacity: Option<Capacity<u32>>,
        now: Nanos,
    ) -> Self {
        let (bundles, members) = lsdb.count_members();
        let counters = &receive_counters.counters;
        Self {
            lsps: lsdb.lsps().len(),
            live_lsps: lsdb.totals().lsps as usize,
            bundles,
            members,
            links: lsdb.count_links(),
            unreachable_routers: lsdb.unreachable_count(),
            lsps_without_links: lsdb.totals().without_links,
            completeness,
            frames: Outcome::ALL
                .iter()
                .map(|&outcome| (outcome.name().to_owned(), counters.frames.get(outcome)))
                .collect(),
            rejects: Reason::ALL
                .iter()
                .map(|&reason| (reason.name().to_owned(), counters.rejects.get(reason)))
                .collect(),
            offenders: offenders(receive_counters, now),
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
fn offenders(receive_counters: &ReceiveCounters, now: Nanos) -> Vec<OffenderRow> {
    let mut recent = receive_counters.offenders.clone();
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
