//! Findings of the probes, and about them.

use super::{Finding, Status};
pub use crate::decision::probe::ProbeCondition;
use crate::{
    decision::bond::Bond,
    model::probe::{Health, ProbeState},
};

impl ProbeCondition {
    pub fn status(&self) -> Status {
        match self {
            Self::MemberDead { .. }
            | Self::MemberLossy { .. }
            | Self::MemberDropsLarge { .. }
            | Self::MemberDropsVlan { .. } => Status::Critical,
            // The cause of these has a finding of its own.
            Self::MemberDiverted { .. } | Self::MemberReplaced { .. } => Status::Ok,
            // These say how the probes work here, and what they leave untested.
            Self::ProbesOutwardOnly { .. }
            | Self::ProbesSlowed { .. }
            | Self::EchoesUnanswered { .. }
            | Self::VlansUnprobed { .. }
            | Self::ProtectionPartial { .. } => Status::Ok,
            _ => Status::Warning,
        }
    }
}

/// One for each failing member.
pub fn assess(bond: &Bond) -> impl Iterator<Item = Finding> {
    bond.failing().map(|(member, probe)| {
        let Health { state, direction, large_only, vlan } = probe.health;
        let (bond, evidence) = (bond.name.clone(), probe.evidence.clone());
        let condition = match (state, vlan) {
            (ProbeState::Down, _) => ProbeCondition::MemberDead {
                bond,
                direction,
                refused_here: probe.is_stuck,
                evidence,
            },
            (_, Some(vlan)) => ProbeCondition::MemberDropsVlan {
                bond,
                vlan,
                vlans: probe.dropped_vlans.clone(),
                evidence,
            },
            _ if large_only => ProbeCondition::MemberDropsLarge { bond, direction, evidence },
            _ => ProbeCondition::MemberLossy {
                bond,
                direction,
                loss_percent: probe.loss_percent,
                evidence,
            },
        };
        Finding::new(&member.name, condition)
    })
}
