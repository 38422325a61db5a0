//! What the kernel program has counted, and how full its maps are.

use isis_common::{
    counters::Reason,
    layout::stats::{Counters, OFFENDERS_PER_REASON, Offender},
};
use serde::{Deserialize, Serialize};

use super::{config::Capacity, lsdb::Lsdb, time::Nanos};

/// The counters of all CPUs, and each offender with its slot.
#[derive(Clone, Debug, Default)]
pub struct ReceiveCounters {
    pub counters: Counters,
    pub offenders: Vec<(usize, Offender)>,
}

impl ReceiveCounters {
    pub fn offenders_of(&self, reason: Reason) -> impl Iterator<Item = &Offender> {
        let offenders = self.offenders.iter();
        let matching =
            offenders.filter(move |(slot, _)| slot / OFFENDERS_PER_REASON == reason as usize);
        matching.map(|(_, offender)| offender)
    }

    /// When something was last ignored for this reason.
    pub fn last_seen(&self, reason: Reason) -> Option<Nanos> {
        self.offenders_of(reason).map(|offender| offender.seen_ns).max()
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fill {
    pub entries: u64,
    pub capacity: u32,
}

/// How full each map is, counted from the LSPs that own the records.
pub fn fill(lsdb: &Lsdb, capacity: Capacity<u32>) -> [(&'static str, Fill); 4] {
    let totals = lsdb.totals();
    let entries = Capacity {
        lsps: lsdb.lsps().len() as u64,
        members: totals.member_records,
        sids: totals.sid_records,
        octets: totals.chunks,
    };
    std::array::from_fn(|map| {
        (
            entries.named()[map].0,
            Fill { entries: entries.named()[map].1, capacity: capacity.named()[map].1 },
        )
    })
}
