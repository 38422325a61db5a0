//! What is wrong with a bundle's probes, and what they have found that blames no member.

use isis_common::layout::probes::MAX_VLANS;

use super::Prober;
use crate::{
    decision::probe::{
        condition::{ProbeCondition, SubjectCondition},
        contacts::Contact,
        judge::ProbeDiagnostics,
        target::TargetError,
    },
    model::{
        config::ProbeMethod,
        interface::IfIndex,
        time::{Nanos, SECOND},
        topology::LocalBundle,
    },
};

/// Addresses and neighbours get this long to turn up before their lack is reported.
const PATIENCE: Nanos = 3 * SECOND;
/// How long a misrouted reply, a refusal or an overload is reported for.
const LINGER: Nanos = 10 * SECOND;

pub fn names(bundle: &LocalBundle, holds: impl Fn(IfIndex) -> bool) -> Vec<String> {
    let ports = bundle.ports.iter().filter(|port| port.ifindex().is_some_and(&holds));
    ports.map(|port| port.name.clone()).collect()
}

/// `None` if there is no such port.
fn some_names(bundle: &LocalBundle, ports: &[IfIndex]) -> Option<Vec<String>> {
    Some(names(bundle, |port| ports.contains(&port))).filter(|names| !names.is_empty())
}

impl Prober {
    pub fn conditions(&self, bundle: &LocalBundle, now: Nanos) -> Vec<SubjectCondition> {
        let mut of_bundle = Vec::new();
        if let Some(ports) = some_names(bundle, &self.broadcasts.unaggregated()) {
            of_bundle.push(ProbeCondition::SwitchNotAggregating { ports });
        } else {
            of_bundle.extend(self.lack(bundle, now));
            if !self.members.is_empty() {
                let diagnostics = self.judge.diagnostics();
                of_bundle.extend(self.silences(bundle, &diagnostics, now));
                of_bundle.extend(self.losses(bundle, &diagnostics, now));
                of_bundle.extend(self.notices(bundle, &diagnostics));
            }
        }
        let mut conditions = Vec::from_iter(
            of_bundle.into_iter().map(|condition| (bundle.name().to_owned(), condition)),
        );
        for (port, mut vlans) in self.broadcasts.deaf_standbys() {
            if vlans.len() == self.broadcasts.vlans()
                && vlans.iter().any(|vlan| vlan.tag().is_none())
            {
                vlans.clear();
            }
            let bond = bundle.name().to_owned();
            let condition =
                ProbeCondition::StandbyUnverified { bond, vlan: vlans.first().copied(), vlans };
            conditions.extend(names(bundle, |own| own == port).pop().map(|name| (name, condition)));
        }
        conditions
    }

    /// Why some members, or all, are not probed.
    fn lack(&self, bundle: &LocalBundle, now: Nanos) -> Option<ProbeCondition> {
        let error = self
            .targets
            .error
            .clone()
            .filter(|_| self.lacking_since.is_some_and(|since| now >= since + PATIENCE))?;
        let unprobed = bundle
            .usable()
            .filter(|port| port.ifindex().is_some_and(|port| !self.members.contains(&port)));
        let ports = unprobed.map(|port| port.name.clone()).collect();
        Some(match error {
            TargetError::NoAddress => ProbeCondition::ProbesNoAddress {},
            TargetError::NoPeer => ProbeCondition::ProbesNoPeer { peer: None, ports },
            TargetError::Unresolved(peer) => {
                ProbeCondition::ProbesNoPeer { peer: Some(peer), ports }
            }
            TargetError::NoLabels => ProbeCondition::ProbesNoLabels { ports },
            TargetError::Addressing(cause) => ProbeCondition::ProbesUnsafe { cause },
        })
    }

    /// Probes that get no answer at all.
    fn silences(
        &self,
        bundle: &LocalBundle,
        diagnostics: &ProbeDiagnostics,
        now: Nanos,
    ) -> Vec<ProbeCondition> {
        let misrouted = self
            .sessions
            .iter()
            .filter(|(_, session)| session.misrouted_at.is_some_and(|at| now < at + LINGER));
        if let Some(ports) = some_names(bundle, &Vec::from_iter(misrouted.map(|(&port, _)| port))) {
            return vec![ProbeCondition::ProbesMisrouted { ports }];
        }
        let mut conditions = Vec::new();
        if let Some(ports) = some_names(bundle, &diagnostics.suspects) {
            conditions.push(ProbeCondition::MemberSuspect { ports });
        } else if diagnostics.is_unanswered
            && self.members.iter().all(|&member| self.broadcasts.dead(member).is_none())
        {
            conditions.push(ProbeCondition::ProbesUnanswered {
                method: self.config.method,
                ever_answered: diagnostics.has_ever_returned,
                ports: names(bundle, |port| self.members.contains(&port)),
            });
        } else if let Some(&vlan) = diagnostics.silent_vlans.first() {
            conditions.push(ProbeCondition::VlanUnanswered {
                vlan,
                vlans: diagnostics.silent_vlans.clone(),
            });
        }
        let inconclusive = some_names(bundle, &diagnostics.inconclusive);
        conditions.extend(inconclusive.map(|ports| ProbeCondition::ProbesInconclusive { ports }));
        let is_reported = !diagnostics.is_unanswered
            && self.forgotten_since.is_some_and(|since| now >= since + PATIENCE);
        let forgotten = self.forgotten_router().filter(|_| is_reported);
        let peer =
            forgotten.and_then(|router| router.paths.values().find_map(|path| path.peer_address));
        conditions.extend(peer.map(|peer| ProbeCondition::PeerUnresolved { peer }));
        conditions
    }

    /// Losses that are no member's fault.
    fn losses(
        &self,
        bundle: &LocalBundle,
        diagnostics: &ProbeDiagnostics,
        now: Nanos,
    ) -> Vec<ProbeCondition> {
        let is_recent = |at: Option<Nanos>| at.is_some_and(|at| now < at + LINGER);
        let mut refused = diagnostics.refused.clone();
        refused.extend(self.members.iter().filter(|&&member| {
            is_recent(self.refusals.withheld_large_at(member))
                && !self.judge.report(member).is_stuck
        }));
        let paths = self.contacts.all().flat_map(|contact| contact.target.paths.values());
        let mtu = paths.map(|path| path.mtu).max().unwrap_or(0);
        let conditions = [
            diagnostics.common_loss.map(|loss| ProbeCondition::ProbesLossy {
                loss_percent: (loss * 1e3).round() / 10.0,
                ports: names(bundle, |port| diagnostics.lossiest.contains(&port)),
            }),
            some_names(bundle, &refused).map(|ports| ProbeCondition::ProbesRefused { ports }),
            some_names(bundle, &diagnostics.large_unanswered)
                .map(|ports| ProbeCondition::LargeProbesUnanswered { ports, mtu }),
            is_recent(self.overloaded_at).then_some(ProbeCondition::ProbesOverloaded {}),
        ];
        conditions.into_iter().flatten().collect()
    }

    /// What the probes cannot verify, or not as soon as they might.
    fn notices(&self, bundle: &LocalBundle, diagnostics: &ProbeDiagnostics) -> Vec<ProbeCondition> {
        let address_of =
            |contact: &Contact| contact.target.paths.values().find_map(|path| path.peer_address);
        let is_auto = self.config.method == ProbeMethod::Auto && !diagnostics.is_unanswered;
        let contacts = self.contacts.all().filter(|_| is_auto);
        let refusing = contacts.clone().find(|contact| contact.refuses_echoes(&self.judge));
        let slowed = contacts.clone().find(|contact| {
            contact.is_redirecting
                && self.config.interval.is_none()
                && !contact.refuses_echoes(&self.judge)
        });
        let vlans = self.targets.unprobed_vlans.clone();
        let conditions = [
            slowed.map(|contact| ProbeCondition::ProbesSlowed { peer: address_of(contact) }),
            refusing.map(|contact| ProbeCondition::EchoesUnanswered { peer: address_of(contact) }),
            some_names(bundle, &diagnostics.outward_only)
                .map(|ports| ProbeCondition::ProbesOutwardOnly { ports }),
            (!vlans.is_empty())
                .then_some(ProbeCondition::VlansUnprobed { vlans, limit: MAX_VLANS }),
        ];
        conditions.into_iter().flatten().collect()
    }
}
