//! The daemon's state at one moment, to be rendered at leisure.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use crate::{
    decision::{bond::Bond, finding::Active, speaker::SpeakerStatus},
    model::{
        attachment::PortReport,
        config::Capacity,
        lsdb::{Lsdb, Tally, csnp::Completeness},
        statistics::ReceiveCounters,
        time::Nanos,
    },
};

pub struct Snapshot {
    pub now: Nanos,
    pub wall_time: SystemTime,
    pub started: SystemTime,
    pub lsdb: Arc<Lsdb>,
    pub receive_counters: ReceiveCounters,
    pub capacity: Capacity<u32>,
    pub completeness: Completeness,
    pub bonds: Vec<Bond>,
    pub ports: PortReport,
    pub speaker: Option<SpeakerStatus>,
    /// The gravest first.
    pub findings: Vec<Active>,
    pub tally: Tally,
    pub rereads: u64,
    pub member_metrics: bool,
    pub link_metrics: bool,
}

impl Snapshot {
    pub fn wall_time_of(&self, earlier: Nanos) -> SystemTime {
        self.wall_time - Duration::from_nanos(self.now.saturating_sub(earlier))
    }
}
