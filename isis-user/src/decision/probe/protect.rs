//! Whose outgoing traffic to move, and to which siblings.

use std::collections::BTreeMap;

use isis_common::layout::probes::MAX_SIBLINGS;
use serde::Serialize;

use crate::{
    decision::bond::{Bond, BondMember},
    model::probe::{Health, ProbeState},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiversionCause {
    Probes,
    /// The neighbour no longer advertises its end.
    Withdrawn,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    pub diverted: BTreeMap<String, DiversionCause>,
    pub siblings: Vec<String>,
}

/// One bundle's.
#[derive(Default)]
pub struct Protection {
    pub plan: Plan,
}

fn health_of(member: &BondMember) -> Health {
    member.probe.as_ref().map(|probe| probe.health).unwrap_or_default()
}

impl Protection {
    /// Probes that go nowhere do not mend a member.
    fn is_unproven(&self, member: &BondMember) -> bool {
        health_of(member).state == ProbeState::Unknown
            && self.plan.diverted.get(&member.name) == Some(&DiversionCause::Probes)
    }

    pub fn update(&mut self, bond: &Bond, mtu_of: impl Fn(&str) -> u32) {
        let (mut certain, mut lossy, mut healthy) = (BTreeMap::new(), Vec::new(), Vec::new());
        for member in bond.members.iter().filter(|member| member.usable) {
            let health = health_of(member);
            if health.state == ProbeState::Down || health.large_only || self.is_unproven(member) {
                certain.insert(member.name.clone(), DiversionCause::Probes);
            } else if member.is_withdrawn {
                certain.insert(member.name.clone(), DiversionCause::Withdrawn);
            } else if health.is_failing() {
                lossy.push(member.name.clone());
            } else {
                healthy.push(member);
            }
        }
        if healthy.iter().any(|member| health_of(member).state == ProbeState::Up) {
            healthy.retain(|member| health_of(member).state == ProbeState::Up);
        }
        // The ports of a declared bundle may differ in MTU.
        let widest = healthy.iter().map(|member| mtu_of(&member.name)).max().unwrap_or(0);
        lossy.retain(|port| mtu_of(port) <= widest);
        // Loss may be congestion, which moving traffic would spread. So it never idles over half.
        lossy.sort_by_key(|port| !self.plan.diverted.contains_key(port));
        lossy.truncate((bond.usable / 2).saturating_sub(certain.len()));
        certain.extend(lossy.into_iter().map(|port| (port, DiversionCause::Probes)));
        let needed = certain.keys().map(|port| mtu_of(port)).max().unwrap_or(0).min(widest);
        healthy.retain(|member| mtu_of(&member.name) >= needed);
        self.plan = if healthy.is_empty() || certain.is_empty() {
            Plan::default()
        } else {
            let siblings = healthy.iter().take(MAX_SIBLINGS).map(|member| member.name.clone());
            Plan { diverted: certain, siblings: siblings.collect() }
        };
    }
}
