//! The daemon's state at one moment, to be rendered at leisure.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use isis_common::ids::SystemId;

use super::{finding::verdict::names_ports, history::History};
use crate::{
    decision::{
        bond::{Bond, Verdict},
        finding::{Active, Condition, Finding, Status, redundancy::RedundancyCondition},
        speaker::SpeakerStatus,
    },
    model::{
        attachment::PortReport,
        config::Capacity,
        interface::IfIndex,
        label::Steered,
        lsdb::{Lsdb, Tally, csnp::Completeness},
        neighbors::Neighbor,
        probe::Reflector,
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
    pub reflectors: BTreeMap<IfIndex, Reflector>,
    /// By this host's link id for the member.
    pub steered: BTreeMap<u32, Steered>,
    pub ports: PortReport,
    pub speaker: Option<SpeakerStatus>,
    /// The gravest first.
    pub findings: Vec<Active>,
    pub own_ids: BTreeSet<SystemId>,
    /// The hellos of other routers, each with the name of the bundle or port that it is heard on.
    pub hellos: Vec<(String, Neighbor)>,
    pub history: Arc<History>,
    pub tally: Tally,
    pub rereads: u64,
    pub member_metrics: bool,
    pub link_metrics: bool,
}

impl Snapshot {
    pub fn status(&self) -> Status {
        self.findings.iter().map(|active| active.finding.status()).max().unwrap_or(Status::Ok)
    }

    pub fn findings_about(&self, subject: &str) -> impl Iterator<Item = &Finding> {
        let all = self.findings.iter().map(|active| &active.finding);
        all.filter(move |finding| finding.subject == subject)
    }

    /// The gravest of the findings about a bond, its members and its driver.
    pub fn status_of(&self, bond: &Bond) -> Status {
        let members = bond.members.iter().map(|member| member.name.as_str());
        let subjects = members.chain([bond.name.as_str(), bond.driver.into()]);
        let findings = subjects.flat_map(|subject| self.findings_about(subject));
        findings.map(Finding::status).max().unwrap_or(Status::Ok)
    }

    /// Whether another finding, at least as grave, already tells a person all that this one does.
    pub fn is_repeat(&self, finding: &Finding) -> bool {
        let covers = |other: &Finding| other.status() >= finding.status();
        match &finding.condition {
            Condition::Verdict(bond)
                if bond.verdict == Verdict::MemberFailing && !bond.has_isis() =>
            {
                bond.failing().any(|(member, _)| self.findings_about(&member.name).any(covers))
            }
            Condition::Redundancy(RedundancyCondition::MemberDown { bond, .. }) => {
                self.findings_about(bond).any(|other| {
                    covers(other)
                        && matches!(&other.condition, Condition::Verdict(bond) if names_ports(bond))
                })
            }
            _ => false,
        }
    }

    pub fn wall_time_of(&self, earlier: Nanos) -> SystemTime {
        self.wall_time - Duration::from_nanos(self.now.saturating_sub(earlier))
    }
}
