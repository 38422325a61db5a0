//! Whose outgoing traffic to move, and to which siblings.

use std::collections::BTreeMap;

use isis_common::layout::probes::MAX_SIBLINGS;
use serde::Serialize;

use super::target::Link;
use crate::{
    decision::bond::{Basis, Bond, BondMember, Comparison},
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
    /// A link's own word on its far end goes when it is withdrawn, so ties are remembered.
    ties: BTreeMap<String, Link>,
    pub plan: Plan,
}

fn health_of(member: &BondMember) -> Health {
    member.probe.as_ref().map(|probe| probe.health).unwrap_or_default()
}

impl Protection {
    fn follow_ties(&mut self, bond: &Bond) {
        self.ties.retain(|port, _| bond.members.iter().any(|member| member.name == *port));
        for member in
            bond.members.iter().filter(|its| its.tied_by.is_some_and(|tie| !tie.is_guess()))
        {
            let Some(link) = member.neighbor.zip(member.neighbor_link_id) else { continue };
            if self.ties.get(&member.name) != Some(&link) {
                self.ties.retain(|_, its| *its != link);
                self.ties.insert(member.name.clone(), link);
            }
        }
    }

    /// A router that advertises no member at all may only be restarting.
    fn is_withdrawn(&self, bond: &Bond, member: &BondMember) -> bool {
        let (Basis::Compared(Comparison { routers, doubt: None, .. }), Some(&(router, link_id))) =
            (&bond.basis, self.ties.get(&member.name))
        else {
            return false;
        };
        let mut its =
            routers.iter().filter(|its| its.share.router.system_id == router && its.members > 0);
        its.any(|its| its.links.iter().all(|link| link.link_id != link_id))
    }

    /// Probes that go nowhere do not mend a member.
    fn is_unproven(&self, member: &BondMember) -> bool {
        health_of(member).state == ProbeState::Unknown
            && self.plan.diverted.get(&member.name) == Some(&DiversionCause::Probes)
    }

    pub fn update(&mut self, bond: &Bond, mtu_of: impl Fn(&str) -> u32) {
        self.follow_ties(bond);
        let (mut certain, mut lossy, mut healthy) = (BTreeMap::new(), Vec::new(), Vec::new());
        for member in bond.members.iter().filter(|member| member.usable) {
            let health = health_of(member);
            if health.state == ProbeState::Down || health.large_only || self.is_unproven(member) {
                certain.insert(member.name.clone(), DiversionCause::Probes);
            } else if self.is_withdrawn(bond, member) {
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
