//! What a capture contained, and what could not be used.

use std::collections::{BTreeMap, BTreeSet};

use super::{Stop, Tunnel, UnreadHeader};
use crate::model::time::Nanos;

pub struct Summary {
    pub files: Vec<FileSummary>,
    pub counts: FrameCounts,
    pub clock: ClockFaults,
}

pub struct FileSummary {
    pub name: String,
    pub frames: u64,
    pub stop: Stop,
}

#[derive(Default)]
pub struct FrameCounts {
    pub isis: u64,
    /// The number of LSPs in each kind of outermost tunnel.
    pub lsps: BTreeMap<Option<Tunnel>, u64>,
    pub snapped_isis: u64,
    pub snapped_others: u64,
    /// PDUs that were cut short before they entered a tunnel. A mirror session may be configured to
    /// do that.
    pub truncated_in_tunnel: u64,
    pub encrypted: u64,
    pub hidden: BTreeMap<UnreadHeader, u64>,
    pub unfinished_datagrams: u64,
    pub unknown_link_types: BTreeSet<u32>,
}

#[derive(Default)]
pub struct ClockFaults {
    /// Frames whose timestamps are far from those around them, and were replaced.
    pub outliers: Spread,
    /// Frames whose timestamps are earlier than that of a frame before them in the file.
    pub disordered: Spread,
    /// Frames that were too far out of order to be sorted.
    pub late: Spread,
    /// Old copies of LSPs that had since been purged or had expired.
    pub stale_lsps: u64,
    /// Long silences in which LSPs expired.
    pub gaps: Spread,
    pub expired_in_gaps: u64,
}

/// How often something happened, and its worst case.
#[derive(Clone, Copy, Default)]
pub struct Spread {
    pub count: u64,
    pub greatest: Nanos,
    /// The timestamp of the worst case.
    pub at: Nanos,
}

impl Spread {
    pub fn add(&mut self, distance: Nanos, at: Nanos) {
        self.count += 1;
        if distance > self.greatest {
            (self.greatest, self.at) = (distance, at);
        }
    }
}
