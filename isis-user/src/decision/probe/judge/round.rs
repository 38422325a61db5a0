//! A round: the probes that are sent to one peer at about the same time, in a random order.

use super::{
    peer::PeerId,
    tuning::{LEAST_ROUNDS, SILENT_PROBES},
};
use crate::model::{interface::IfIndex, probe::Vlan, time::Nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeId {
    pub round: u64,
    pub position: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Size {
    Small,
    /// As large as the MTU allows.
    Large,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It has not come back, so far.
    Lost,
    Returned {
        by: IfIndex,
        round_trip: Option<Nanos>,
    },
    /// The member's own filters, queue or driver would not take it.
    Refused,
    /// It says nothing about any member.
    Void,
}

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub member: IfIndex,
    /// Decides the source port or the ICMP id, and the label if there is one.
    pub flow: u32,
    pub size: Size,
    /// The member that this flow last came back by. `None` for a new flow, unless the protocol
    /// fixes the return path.
    pub return_path: Option<IfIndex>,
    /// It is one of the regular probes, which measure the member's delay and loss.
    pub is_regular: bool,
    pub fate: Fate,
}

impl Probe {
    pub fn is_lost(&self) -> bool {
        self.fate == Fate::Lost
    }

    pub fn returned_by(&self) -> Option<IfIndex> {
        match self.fate {
            Fate::Returned { by, .. } => Some(by),
            _ => None,
        }
    }
}

pub struct Round {
    pub number: u64,
    pub peer: PeerId,
    pub vlan: Vlan,
    pub probes: Vec<Probe>,
    /// When its last probe had been sent.
    pub closed_at: Option<Nanos>,
    /// Its timeout has passed, and its losses count unless a late reply takes them back.
    pub is_judged: bool,
    /// The host itself was dropping frames that it received.
    pub is_overloaded: bool,
    /// It had no answer because its peer was not answering at all.
    pub is_outage: bool,
}

impl Round {
    /// The probes that were really sent, and are either lost or back.
    pub fn sent(&self) -> impl Iterator<Item = &Probe> + Clone {
        self.probes.iter().filter(|probe| probe.is_lost() || probe.returned_by().is_some())
    }

    pub fn has_return(&self) -> bool {
        self.probes.iter().any(|probe| probe.returned_by().is_some())
    }
}

/// The small probes that have gone unanswered since the last answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Silence {
    pub probes: u32,
    pub rounds: u32,
}

impl Silence {
    pub fn extend(&mut self, probes: usize) {
        self.probes = self.probes.saturating_add(probes as u32);
        self.rounds = self.rounds.saturating_add((probes > 0).into());
    }

    pub fn is_long(self) -> bool {
        self.probes >= SILENT_PROBES && self.rounds >= LEAST_ROUNDS
    }
}
