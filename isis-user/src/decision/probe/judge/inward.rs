//! Finding the members by which nothing comes in.
//!
//! The router's hash chooses the way back, and may change at any time, so no map of it is kept.
//! Two things must hold instead: loss follows certain flows, and a member receives nothing while
//! the others do. Silence alone may only mean that the router does not use that member.

use std::collections::{BTreeSet, VecDeque};

use super::{
    member::{Inlet, Member},
    round::{Fate, Purpose, Round, Score},
    tally::Way,
};

/// The first trace only finds the way back of a probe that was lost by chance.
const FIRST_TELLING_ATTEMPT: u8 = 2;
pub const LAST_ATTEMPT: u8 = 4;
const WINDOW_ROUNDS: u64 = 10;
/// Were loss blind to flows, this many traces would have come back; an eighth at most have.
const EXPECTED_RETURNS: f64 = 32.0;
/// One fresh probe may come back by luck, so it speaks for at most this many traces.
const TRACES_PER_RETURN: u32 = 4;
/// A member with its share of the hash misses this many arrivals for each member once in e²⁴.
const ARRIVALS_EACH: u64 = 24;
/// Long enough for a lost flow to have been traced.
const CALM_ROUNDS: u32 = 20;
/// How long the members that are in use get to show that they still are.
const ALIBI_ROUNDS: u32 = 3;

struct Trace {
    round: u64,
    member: usize,
    /// The share of its member's fresh flows that came back in that round.
    chance: f64,
    has_returned: bool,
}

#[derive(Default)]
pub struct InwardFinder {
    traces: VecDeque<Trace>,
    /// For how many rounds loss has been known to follow flows.
    black_rounds: u32,
    /// Of all probes that have come back.
    pub arrivals: u64,
}

impl InwardFinder {
    pub fn forget(&mut self) {
        *self = Self { arrivals: self.arrivals, ..Self::default() };
    }

    /// Returns the round since which the member has been in use.
    pub fn note_arrival(&mut self, members: &mut [Member], port: usize, round: u64) -> u64 {
        let is_new = !members[port].inlet.is_used || self.is_silent(&members[port], members);
        let used_since = if is_new { round } else { members[port].inlet.used_since };
        self.arrivals += 1;
        members[port].inlet = Inlet {
            is_used: true,
            used_since,
            last_arrival: self.arrivals,
            quiet_rounds: 0,
            ..members[port].inlet
        };
        members[port].was_dead_in = false;
        used_since
    }

    fn has_missed(&self, member: &Member, times: u64, members: usize) -> bool {
        self.arrivals - member.inlet.last_arrival >= times * ARRIVALS_EACH * members as u64
    }

    pub fn is_silent(&self, member: &Member, members: &[Member]) -> bool {
        self.has_missed(member, 1, members.len())
    }

    /// Whether more arrivals would show a member that is in use to be silent.
    pub fn has_suspect(&self, members: &[Member]) -> bool {
        members.iter().any(|member| {
            let missed = self.arrivals - member.inlet.last_arrival;
            member.inlet.is_used
                && 4 * missed >= ARRIVALS_EACH * members.len() as u64
                && !self.is_silent(member, members)
        })
    }

    /// Only a router that hashes on ports loses some flows and not others.
    pub fn loses_by_flow(&self) -> bool {
        self.black_rounds > 0
    }

    /// Whether flows that never come back are, or are about to be, put down to some member.
    pub fn explains_untraced(&self, members: &[Member]) -> bool {
        members.iter().any(|member| {
            member.dead_in.stands()
                || member.is_lossy(Way::In)
                || (self.loses_by_flow() && self.is_silent(member, members))
        })
    }

    /// The members that the router has stopped using, with no harm to any flow.
    pub fn abandoned(&self, members: &mut [Member], scores: &[Score]) -> Vec<usize> {
        let is_calm = self.traces.iter().all(|trace| trace.has_returned);
        for (Member { inlet, .. }, score) in members.iter_mut().zip(scores) {
            let is_calm = is_calm && score.returned > 0;
            inlet.calm_rounds = if is_calm { inlet.calm_rounds.saturating_add(1) } else { 0 };
        }
        let is_left = |its: &Member| {
            (its.inlet.is_used || its.was_dead_in)
                && its.inlet.calm_rounds >= CALM_ROUNDS
                && self.has_missed(its, 2, members.len())
        };
        (0..members.len()).filter(|&index| is_left(&members[index])).collect()
    }

    /// Returns the members that this round shows to be dead.
    pub fn take(&mut self, round: &Round, scores: &[Score], members: &[Member]) -> Vec<usize> {
        let mut has_black_flow = false;
        let mut traces_sent = vec![0; members.len()];
        for probe in round.probes.iter().filter(|its| matches!(its.purpose, Purpose::Trace { .. }))
        {
            traces_sent[probe.member] += 1;
        }
        for probe in &round.probes {
            let Purpose::Trace { attempt: attempt @ FIRST_TELLING_ATTEMPT.., .. } = probe.purpose
            else {
                continue;
            };
            let Score { sent, returned, .. } = scores[probe.member];
            if sent > 0 && (probe.fate == Fate::Lost || probe.has_returned()) {
                let tried = sent.max(traces_sent[probe.member] / TRACES_PER_RETURN);
                let (chance, has_returned) =
                    (f64::from(returned) / f64::from(tried), probe.has_returned());
                self.traces.push_back(Trace {
                    round: round.number,
                    member: probe.member,
                    chance,
                    has_returned,
                });
                has_black_flow |= attempt == LAST_ATTEMPT && !has_returned && returned > 0;
            }
        }
        self.traces.retain(|trace| trace.round + WINDOW_ROUNDS > round.number);
        let expected: f64 = self.traces.iter().map(|trace| trace.chance).sum();
        let returned = self.traces.iter().filter(|trace| trace.has_returned).count() as f64;
        let follows_flows = expected >= EXPECTED_RETURNS && returned <= expected / 8.0;
        self.black_rounds = if follows_flows { self.black_rounds.saturating_add(1) } else { 0 };

        // A router that has stopped sends nothing by any of its members.
        let has_live_router = |Member { inlet, dead_out, .. }: &Member| {
            let missed = inlet.last_own_return.saturating_sub(inlet.last_arrival);
            dead_out.stands() || 2 * missed >= ARRIVALS_EACH * members.len() as u64
        };
        let is_missed = |its: &Member| self.is_silent(its, members) && has_live_router(its);
        let silent = (0..members.len()).filter(|&index| is_missed(&members[index]));
        let (mut dead, never_used): (Vec<usize>, Vec<usize>) =
            silent.partition(|&index| members[index].inlet.is_used || members[index].was_dead_in);
        dead.retain(|&index| follows_flows || (has_black_flow && members[index].dead_in.stands()));
        if dead.is_empty() { self.by_elimination(never_used, members) } else { dead }
    }

    /// Of members that have never been seen in use, those that must be where the flows are lost.
    fn by_elimination(&self, mut silent: Vec<usize>, members: &[Member]) -> Vec<usize> {
        let used = || members.iter().filter(|member| member.inlet.is_used);
        if self.black_rounds < ALIBI_ROUNDS
            || used().any(|member| member.inlet.quiet_rounds >= ALIBI_ROUNDS)
            || members.iter().any(|member| member.dead_in.stands())
        {
            return Vec::new();
        }
        // Flows that only one member loses may be lost on their way out.
        let lost = self.traces.iter().filter(|its| !its.has_returned && its.chance > 0.0);
        let losers = BTreeSet::from_iter(lost.map(|its| its.member));
        let is_common = losers.len() > 1;
        let is_dead_out = |&index: &usize| members[index].dead_out.stands();
        // One that loses none of its own may be at another router.
        silent.retain(|index| losers.contains(index) || is_dead_out(index));
        // A router that has only ever used one member may have no use for several others.
        if silent.iter().any(is_dead_out) || !is_common || (silent.len() > 1 && used().count() < 2)
        {
            silent.retain(is_dead_out);
        }
        silent
    }
}
