//! What the judge has found, about each member and about the probes themselves.

use std::collections::BTreeSet;

use super::{
    Judge,
    faults::{Fault, FaultSite, Way},
    hypothesis::Cause,
    peer::{Peer, PeerState},
    round::Size,
    tuning::{GRACE, PROOF, SILENT_PROBES},
};
use crate::{
    decision::probe::statistics::Table,
    model::{
        interface::IfIndex,
        probe::{Direction, Health, Outward, ProbeState, Vlan},
    },
};

/// The counts that proved a fault, and the siblings that the member was compared with.
#[derive(Clone, Debug, PartialEq)]
pub struct Proof {
    pub table: Table,
    pub siblings: BTreeSet<IfIndex>,
    pub size: Size,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MemberReport {
    pub health: Health,
    /// The share of its traffic that it loses.
    pub loss: f64,
    /// The VLANs that it drops, if it passes others.
    pub dropped_vlans: Vec<Vlan>,
    pub proof: Option<Proof>,
    pub outward: Outward,
    /// Its port has long refused all that it is given.
    pub is_stuck: bool,
}

/// What is wrong with the probes themselves. None of this blames a member.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProbeDiagnostics {
    pub is_unanswered: bool,
    pub has_ever_returned: bool,
    /// The VLANs whose peers have all stopped answering, while other VLANs' peers answer.
    pub silent_vlans: Vec<Vlan>,
    pub common_loss: Option<f64>,
    /// The members that have most of the common loss, if it is uneven.
    pub lossiest: Vec<IfIndex>,
    /// These members pass no probe of full size, and neither do the siblings they compare with.
    pub large_unanswered: Vec<IfIndex>,
    /// Their probes are lost, and no sibling shows where.
    pub inconclusive: Vec<IfIndex>,
    /// Their ports refuse the probes, and take other traffic.
    pub refused: Vec<IfIndex>,
    /// No peer's answers come back by them.
    pub outward_only: Vec<IfIndex>,
    /// All answers that came back by them have stopped, which a fault of the peers would do too.
    pub suspects: Vec<IfIndex>,
}

impl Judge {
    pub(super) fn answering_peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.is_answering())
    }

    pub fn is_answered_in(&self, vlan: Vlan) -> bool {
        self.answering_peers().any(|peer| peer.settings.vlan == vlan)
    }

    /// With many peers, the judge need not wait until each of them counts as silent.
    pub(super) fn is_outage(&self) -> bool {
        self.silent_rounds >= SILENT_PROBES || self.answering_peers().next().is_none()
    }

    fn is_answered(&self, member: IfIndex) -> bool {
        !self.is_outage()
            && self.members.get(&member).is_some_and(|own| !own.silence.is_long())
            && self.answering_peers().any(|peer| peer.has_answered(member))
    }

    /// How many answering peers send answers back by a member.
    pub fn peers_returning_by(&self, member: IfIndex) -> usize {
        let uses_member =
            |peer: &&Peer| peer.return_paths(self.members.len()).any(|path| path == member);
        self.answering_peers().filter(uses_member).count()
    }

    /// A fault is known only while the probes still show the difference that proved it.
    pub(super) fn is_visible(&self, link: FaultSite, fault: &Fault) -> bool {
        let mut compared = fault.siblings.iter().chain([&link.member]);
        compared.any(|&member| self.is_answered(member))
            && link.vlan.is_none_or(|vlan| self.is_answered_in(vlan))
    }

    fn visible_faults(&self, member: IfIndex) -> Vec<(FaultSite, &Fault)> {
        let faults = self.faults.of(member);
        faults
            .filter(|&(link, fault)| !fault.is_provisional && self.is_visible(link, fault))
            .collect()
    }

    /// A member that is dead inward from the start must not be `up` while that is being found out.
    fn is_verified(&self, member: IfIndex) -> bool {
        let is_in_doubt = || {
            self.members
                .get(&member)
                .is_none_or(|own| own.is_new(self.now.saturating_sub(GRACE / 2)))
                || self.evidence.cases().any(|(hypothesis, case)| {
                    (hypothesis.member, hypothesis.cause) == (member, Cause::Unreached)
                        && case.score() >= PROOF / 2.0
                })
        };
        self.is_answered(member)
            && self.faults.of(member).next().is_none()
            && !self.is_suspect(member)
            && (self.members.get(&member).is_some_and(|own| own.has_received) || !is_in_doubt())
    }

    pub fn report(&self, member: IfIndex) -> MemberReport {
        let Some(own) = self.members.get(&member) else { return MemberReport::default() };
        let faults = self.visible_faults(member);
        let mut report = MemberReport {
            loss: self.common_loss.rate_of(member),
            outward: self.outward(member, &faults),
            is_stuck: own.refusals.is_stuck(self.now),
            ..MemberReport::default()
        };
        // The gravest kind first: dead, lossy, dead in a VLAN, dead for large frames, lossy for those.
        let kind =
            |&(link, fault): &(FaultSite, &Fault)| (link.size, link.vlan.is_some(), !fault.is_dead);
        let Some(gravest) = faults.iter().min_by_key(|fault| kind(fault)) else {
            if self.is_verified(member) {
                report.health.state = ProbeState::Up;
            } else if self.is_unanswered() || own.silence.is_long() {
                report.loss = 1.0;
            }
            return report;
        };
        let alike = faults.iter().filter(|other| kind(other) == kind(gravest));
        let ways = BTreeSet::from_iter(alike.clone().map(|(link, _)| link.way));
        let (link, fault) = *gravest;
        let is_down = fault.is_dead && link.size == Size::Small && link.vlan.is_none();
        report.health = Health {
            state: if is_down { ProbeState::Down } else { ProbeState::Lossy },
            direction: match link.way {
                _ if fault.is_loop => None,
                _ if ways.len() > 1 => Some(Direction::Both),
                Way::Out => Some(Direction::Out),
                Way::In => Some(Direction::In),
            },
            large_only: fault.is_dead && link.size == Size::Large,
            vlan: link.vlan,
        };
        report.dropped_vlans = BTreeSet::from_iter(alike.clone().filter_map(|(link, _)| link.vlan))
            .into_iter()
            .collect();
        report.proof =
            Some(Proof { table: fault.proof, siblings: fault.siblings.clone(), size: link.size });
        if is_down {
            report.loss = 1.0;
        } else if !fault.is_dead {
            report.loss = alike.map(|(_, fault)| fault.loss.loss_rate()).fold(0.0, f64::max);
        }
        report
    }

    fn outward(&self, member: IfIndex, faults: &[(FaultSite, &Fault)]) -> Outward {
        let outward = faults.iter().filter(|(link, _)| link.way == Way::Out);
        let dropped_vlans = Vec::from_iter(outward.clone().filter_map(|(link, _)| link.vlan));
        if outward.clone().any(|(link, fault)| fault.is_dead && link.vlan.is_none()) {
            Outward::Dead
        } else if !dropped_vlans.is_empty() {
            Outward::DeadInVlans(dropped_vlans)
        } else if outward.count() > 0 {
            Outward::Lossy
        } else if self.is_answered(member) && !self.has_fault(member, Way::Out) {
            Outward::Works
        } else {
            Outward::Unknown
        }
    }

    pub fn is_unanswered(&self) -> bool {
        self.is_outage() && self.peers.values().any(|peer| peer.state() != PeerState::New)
    }

    /// The members whose probes have stopped returning, by more than the chance loss of one probe.
    pub fn unheard(&self) -> Vec<IfIndex> {
        let is_all_lost = self.silent_rounds > 0 || self.is_unanswered();
        let unheard = self.members.iter().filter(|(_, own)| is_all_lost || own.silence.rounds > 1);
        unheard.map(|(&member, _)| member).collect()
    }

    pub fn diagnostics(&self) -> ProbeDiagnostics {
        let members_where = |holds: &dyn Fn(IfIndex) -> bool| {
            let unblamed =
                self.members.keys().filter(|&&member| self.visible_faults(member).is_empty());
            Vec::from_iter(unblamed.copied().filter(|&member| holds(member)))
        };
        let is_outage = self.is_outage();
        let refused = members_where(&|member| {
            let refusals = &self.members[&member].refusals;
            refusals.are_lasting(self.now) && (is_outage || !refusals.is_stuck(self.now))
        });
        let mut inconclusive = members_where(&|member| {
            let own = &self.members[&member];
            let is_being_tested = self.evidence.cases().any(|(hypothesis, case)| {
                (hypothesis.member, hypothesis.cause) == (member, Cause::Out)
                    && case.score() > 0.0
                    && case.needs_probes(hypothesis, self.members.len())
            });
            !is_outage
                && own.silence.is_long()
                && !own.is_new(self.now)
                && !is_being_tested
                && !own.refusals.are_lasting(self.now)
        });
        let mut common_loss = self.common_loss.rate().filter(|_| !is_outage);
        let lossiest = common_loss.map_or_else(Vec::new, |_| self.common_loss.worst_members());
        // Heavy loss on all members silences some by chance. Otherwise the silent ones are that loss.
        if common_loss.is_some() && lossiest.is_empty() {
            inconclusive.clear();
        }
        common_loss.take_if(|_| !inconclusive.is_empty());
        let stopped = self.peers.values().filter(|peer| peer.state() == PeerState::Stopped);
        let mut silent_vlans = BTreeSet::from_iter(stopped.map(|peer| peer.settings.vlan));
        silent_vlans.retain(|&vlan| !is_outage && !self.is_answered_in(vlan));
        ProbeDiagnostics {
            is_unanswered: self.is_unanswered() && refused.len() < self.members.len(),
            has_ever_returned: self.has_ever_returned,
            silent_vlans: silent_vlans.into_iter().collect(),
            common_loss,
            lossiest,
            large_unanswered: members_where(&|member| {
                self.members[&member].large_lost >= SILENT_PROBES
                    && common_loss.is_none()
                    && self.is_answered(member)
            }),
            inconclusive,
            outward_only: members_where(&|member| {
                self.is_verified(member) && self.peers_returning_by(member) == 0
            }),
            refused,
            suspects: members_where(&|member| self.is_suspect(member)),
        }
    }
}
