//! Which member of an active-backup bond should be active, after one was found dead.
//!
//! If the standby's switch fails together with the gateway, that looks just like a dead active
//! member. A standby's way out cannot be tested either. So a failover is only a trial: the standbys
//! take turns, and if none gets an answer, the bond returns to the member that it had.

use std::collections::VecDeque;

use crate::model::{
    interface::IfIndex,
    time::{Nanos, SECOND},
};

/// A member that has just become active gets this much time, and this many rounds, for an answer.
const TRIAL_TIME: Nanos = 5 * SECOND;
const TRIAL_ROUNDS: u32 = 8;

#[derive(Clone, Copy)]
struct ActiveMember {
    port: IfIndex,
    since: Nanos,
    rounds: u32,
    has_answers: bool,
    is_given_up: bool,
}

#[derive(Default)]
pub struct Succession {
    active: Option<ActiveMember>,
    /// The members to try next, in order. The last is the member to return to.
    candidates: VecDeque<IfIndex>,
}

impl Succession {
    /// `is_dead` says that the member was found dead earlier. The bonding driver makes such a member
    /// active again if it is the primary and its link has bounced.
    pub fn set_active(&mut self, port: IfIndex, is_dead: bool, now: Nanos) {
        if self.active.is_some_and(|active| active.port == port) {
            return;
        }
        let new =
            ActiveMember { port, since: now, rounds: 0, has_answers: false, is_given_up: false };
        let previous = self.active.replace(new);
        while self.candidates.pop_front().is_some_and(|candidate| candidate != port) {}
        if let Some(previous) = previous.filter(|previous| is_dead && previous.has_answers) {
            self.candidates = [previous.port].into();
        }
    }

    pub fn retain_ports(&mut self, is_port: impl Fn(IfIndex) -> bool) {
        self.candidates.retain(|&port| is_port(port));
    }

    pub fn note_round(&mut self) {
        if let Some(active) = &mut self.active {
            active.rounds = active.rounds.saturating_add(1);
        }
    }

    pub fn note_answer(&mut self, port: IfIndex) {
        if let Some(active) = self.active.as_mut().filter(|active| active.port == port) {
            (active.has_answers, active.is_given_up) = (true, false);
            self.candidates.clear();
        }
    }

    /// The active member has been found dead.
    pub fn give_up(&mut self, standbys: impl Iterator<Item = IfIndex>) {
        let Some(active) = &mut self.active else { return };
        (active.has_answers, active.is_given_up) = (false, true);
        if self.candidates.is_empty() {
            self.candidates.extend(standbys.chain([active.port]));
        }
    }

    /// Ends a trial that has had no answer. If that was the last standby, this returns the member that
    /// was found dead: its siblings do no better, so its fault is not known after all.
    pub fn review(&mut self, now: Nanos) -> Option<IfIndex> {
        let active = self.active.as_mut().filter(|active| {
            !(active.has_answers || active.is_given_up)
                && active.rounds >= TRIAL_ROUNDS
                && now >= active.since + TRIAL_TIME
        })?;
        active.is_given_up = true;
        self.candidates.front().copied().filter(|_| self.candidates.len() == 1)
    }

    /// The active member, and the member that should take its place.
    pub fn next(&self) -> Option<(IfIndex, IfIndex)> {
        let active = self.active.filter(|active| active.is_given_up)?.port;
        self.candidates.front().filter(|&&next| next != active).map(|&next| (active, next))
    }
}
