//! How much of the domain's database we have, going by its CSNPs.

use std::ops::RangeInclusive;

use isis_common::ids::LspId;
use serde::{Deserialize, Serialize};

use crate::model::time::Nanos;

/// Past this many gaps, which only forged CSNPs leave, a round starts afresh.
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

/// The LSP ids of one database that CSNPs have covered. A round ends when they have covered all.
#[derive(Default)]
pub struct Coverage {
    /// Of this round: sorted, and neither overlapping nor adjacent.
    ranges: Vec<(u64, u64)>,
    started: Nanos,
    /// When the last finished round began.
    pub compared_at: Option<Nanos>,
}

impl Coverage {
    pub fn add(&mut self, range: &RangeInclusive<LspId>, heard: Nanos) {
        let [start, end] =
            [range.start(), range.end()].map(|&id| u64::from_be_bytes(bytemuck::cast(id)));
        let ranges = &mut self.ranges;
        if ranges.is_empty() || ranges.len() >= MAX_RANGES || (start, end) == (0, u64::MAX) {
            ranges.clear();
            self.started = heard;
        }
        ranges.insert(ranges.partition_point(|&(its_start, _)| its_start < start), (start, end));
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        if ranges[..] == [(0, u64::MAX)] {
            ranges.clear();
            self.compared_at = Some(self.started);
        }
    }
}
