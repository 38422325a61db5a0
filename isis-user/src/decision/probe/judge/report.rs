//! What the judge has found, about each member and about the probes themselves.

use super::{GRACE, Judge, LEAST_ROUNDS, STUCK, member::Member};
use crate::model::{
    interface::IfIndex,
    probe::{Health, ProbeState},
};

/// What is the matter with the probes themselves.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Blindness {
    pub is_unanswered: bool,
    pub has_ever_returned: bool,
    pub common_loss: Option<f64>,
    /// The rest are members. These have most of that loss, if it is uneven.
    pub lossiest: Vec<IfIndex>,
    /// These pass no probe of full size, and none of them is to blame.
    pub large_unanswered: Vec<IfIndex>,
    /// Their probes are lost, and no witness says where.
    pub inconclusive: Vec<IfIndex>,
    /// Their ports refuse the probes, and take other traffic.
    pub refused: Vec<IfIndex>,
    /// The router sends no probe back by them.
    pub unused_inlets: Vec<IfIndex>,
}

impl Judge {
    /// A member's health, and the share of its traffic that it loses.
    pub fn health(&self, key: IfIndex) -> (Health, f64) {
        let Some(member) = self.members.iter().find(|member| member.key == key) else {
            return Default::default();
        };
        let is_answered = !self.is_outage()
            && member.doubt_rounds == 0
            && member.quiet_rounds.is_some_and(|rounds| rounds <= self.hold_rounds());
        // A member that was dead inward from the start is not `up` while that is being found out.
        let is_cleared = !member.was_dead_in
            && (member.inlet.is_used || member.age > self.rounds_in(GRACE) + LEAST_ROUNDS);
        let state = if is_answered && is_cleared { ProbeState::Up } else { ProbeState::Unknown };
        let mut health = member.fault().unwrap_or(Health { state, ..Health::default() });
        health.direction.take_if(|_| self.is_pinned);
        let loses_all =
            health.state == ProbeState::Down || self.is_outage() || member.streak.is_inconclusive();
        (health, if loses_all { 1.0 } else { member.loss })
    }

    fn keys_where(&self, holds: impl Fn(&Member) -> bool) -> Vec<IfIndex> {
        self.members.iter().filter(|its| holds(its)).map(|its| its.key).collect()
    }

    /// The members whose probes have stopped returning, by more than the chance loss of one.
    pub fn unheard(&self) -> Vec<IfIndex> {
        self.keys_where(|its| self.silent_rounds > 0 || its.streak.rounds > 1)
    }

    /// Whether its port has long refused all that it is given.
    pub fn is_stuck(&self, key: IfIndex) -> bool {
        self.members.iter().any(|its| its.key == key && its.is_stuck(self.rounds_in(STUCK)))
    }

    pub fn blindness(&self) -> Blindness {
        let is_refused = |its: &Member| {
            its.refused_rounds > self.rounds_in(STUCK)
                && (its.carrying_rounds > 0 || self.is_outage())
        };
        let is_unanswered = self.outage_hold > 0 && !self.members.iter().all(is_refused);
        let is_in_doubt = |its: &Member| its.doubt_rounds > 0 && its.fault().is_none();
        let is_unused = |its: &Member| {
            !self.is_pinned
                && !its.inlet.is_used
                && its.fault().is_none()
                && its.doubt_rounds == 0
                && !its.was_dead_in
                && its.age > self.rounds_in(GRACE) + LEAST_ROUNDS
                && self.inward.is_silent(its, &self.members)
        };
        let unless_outage =
            |keys: Vec<IfIndex>| if self.outage_hold > 0 { Vec::new() } else { keys };
        Blindness {
            is_unanswered,
            has_ever_returned: self.has_ever_returned,
            common_loss: self.loss.common_loss,
            lossiest: self.keys_where(|its| {
                self.loss.is_uneven
                    && its.fault().is_none()
                    && Some(its.loss) > self.loss.common_loss
            }),
            large_unanswered: unless_outage(self.large.unanswered.clone()),
            inconclusive: unless_outage(self.keys_where(is_in_doubt)),
            refused: self.keys_where(is_refused),
            unused_inlets: unless_outage(self.keys_where(is_unused)),
        }
    }
}
