//! The daemon's state at one moment, to be rendered at leisure.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

use isis_common::ids::SystemId;

use super::history::History;
use crate::{
    decision::{
        bond::Bond,
        finding::{Active, Status},
        speaker::SpeakerStatus,
    },
    model::{
        attachment::PortReport,
        config::Capacity,
        lsdb::{Lsdb, Tally, csnp::Completeness},
        neighbors::Neighbor,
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
    pub own_ids: BTreeSet<SystemId>,
    /// The hellos of other routers, each with the name of the bundle or port that it is heard on.
    #[allow(dead_code)]
    pub hellos: Vec<(String, Neighbor)>,
    pub history: Arc<History>,
    pub tally: Tally,
    pub rereads: u64,
    pub member_metrics: bool,
    pub link_metrics: bool,
}

impl Snapshot {
    pub fn status(&self) -> Status {
        self.findings
            .iter()
            .map(|active| active.finding.condition.status())
            .max()
            .unwrap_or(Status::Ok)
    }

    pub fn wall_time_of(&self, earlier: Nanos) -> SystemTime {
        self.wall_time - Duration::from_nanos(self.now.saturating_sub(earlier))
    }
}
