//! Which probes to send in each round, and what their fates say about each member.
//!
//! A member is only ever blamed for doing worse than comparable siblings did at the same time, in random
//! flows and a random order. Whatever strikes them all alike blames none. Everything is counted in
//! rounds, so time in which the daemon does not run proves nothing.

mod inward;
mod large;
mod lossy;
mod member;
mod plan;
mod report;
mod round;
#[cfg(test)]
mod simulation;
mod tally;
mod witness;

use std::collections::{BTreeMap, VecDeque};

use isis_common::ids::SystemId;
pub use round::{Fate, Probe, ProbeId};

use self::{
    inward::{InwardFinder, LAST_ATTEMPT},
    large::LargeFinder,
    lossy::LossFinder,
    member::{Member, Streak},
    plan::Pace,
    round::{Purpose, Round, Score},
    tally::Way,
};
use crate::model::{
    interface::IfIndex,
    time::{Nanos, SECOND},
};

/// The far end may take this long to use a member that has just become usable here.
const GRACE: Nanos = 2 * SECOND;
/// How long a fault stands after its last evidence, the first time.
const HOLD: Nanos = 2 * SECOND;
/// A full queue refuses some probes. One that has refused all traffic for this long is stuck.
const STUCK: Nanos = 2 * SECOND;
const LONGEST_TIMEOUT: Nanos = 2 * SECOND;
/// Late returns and traces get this long before a loss counts.
const SETTLING: Nanos = SECOND;
const LEAST_ROUNDS: u32 = 10;
/// After this many rounds without any return, the fault is no one member's.
const OUTAGE_ROUNDS: u32 = 5;
/// The ports that keep their record while they are not usable.
const MOST_PARKED: usize = 256;

/// A probe that counts towards its member's own delay and loss.
pub struct Sample {
    pub member: IfIndex,
    pub is_lost: bool,
    pub round_trip: Option<Nanos>,
}

pub struct Judge {
    interval: Nanos,
    /// Each probe comes back by the member that it left by.
    is_pinned: bool,
    random: fastrand::Rng,
    members: Vec<Member>,
    parked: BTreeMap<IfIndex, Member>,
    rounds: VecDeque<Round>,
    /// How many of `rounds` have been judged.
    judged: usize,
    next_round: u64,
    /// The longest round trip of late.
    slowest: Nanos,
    silent_rounds: u32,
    /// For how many more rounds an outage is reported.
    outage_hold: u32,
    has_ever_returned: bool,
    pace: Pace,
    traces: Vec<Probe>,
    inward: InwardFinder,
    loss: LossFinder,
    large: LargeFinder,
}

impl Judge {
    pub fn new(interval: Nanos, is_pinned: bool, seed: u64) -> Self {
        Self {
            interval,
            is_pinned,
            random: fastrand::Rng::with_seed(seed),
            members: Vec::new(),
            parked: BTreeMap::new(),
            rounds: VecDeque::new(),
            judged: 0,
            next_round: 0,
            slowest: 0,
            silent_rounds: 0,
            outage_hold: 0,
            has_ever_returned: false,
            pace: Pace::default(),
            traces: Vec::new(),
            inward: InwardFinder::default(),
            loss: LossFinder::new(&[]),
            large: LargeFinder::new(&[]),
        }
    }

    fn rounds_in(&self, time: Nanos) -> u32 {
        time.div_ceil(self.interval) as u32
    }

    /// The members to probe, each by a key of the caller's, with its router if that is known.
    pub fn set_members(&mut self, keys: &[(IfIndex, Option<SystemId>)]) {
        if self.members.iter().map(|member| (member.key, member.router)).eq(keys.iter().copied()) {
            return;
        }
        let mut present: BTreeMap<IfIndex, Member> =
            self.members.drain(..).map(|its| (its.key, its)).collect();
        for &(key, router) in keys {
            let mut rejoined = || {
                let earlier =
                    self.parked.remove(&key).unwrap_or(Member { key, ..Member::default() });
                earlier.rejoined(self.inward.arrivals)
            };
            self.members
                .push(Member { router, ..present.remove(&key).unwrap_or_else(&mut rejoined) });
        }
        self.parked.append(&mut present);
        while self.parked.len() > MOST_PARKED {
            self.parked.pop_first();
        }
        self.start_afresh();
    }

    /// Drops the evidence, which no longer compares like with like. The faults that it has shown stand.
    pub fn start_afresh(&mut self) {
        (self.rounds, self.judged, self.traces) = Default::default();
        self.members
            .iter_mut()
            .filter(|its| !its.streak.is_proof())
            .for_each(|its| its.streak = Streak::default());
        self.inward.forget();
        self.loss = LossFinder::new(&self.members);
        self.large = LargeFinder::new(&self.members);
    }

    fn probe_mut(&mut self, id: ProbeId) -> Option<&mut Probe> {
        let place = id.round.checked_sub(self.rounds.front()?.number)?;
        self.rounds.get_mut(place as usize)?.probes.get_mut(id.index)
    }

    pub fn remembers(&self, id: ProbeId) -> bool {
        self.rounds.front().is_some_and(|oldest| id.round >= oldest.number)
    }

    /// For a probe that could not be sent.
    pub fn set_fate(&mut self, id: ProbeId, fate: Fate) {
        self.probe_mut(id).into_iter().for_each(|probe| probe.fate = fate);
    }

    /// A reply has come that may not be used. It still shows that its member is not dead.
    pub fn note_stray(&mut self, id: ProbeId) {
        let Some(probe) = self.probe_mut(id) else { return };
        probe.fate = Fate::Void;
        let member = probe.member;
        self.members[member].streak = Streak::default();
    }

    /// A port that refuses probes has taken other traffic, so its refusals say nothing of the link.
    pub fn note_carrying(&mut self, key: IfIndex) {
        let rounds = self.rounds_in(STUCK) + 1;
        for member in self.members.iter_mut().filter(|member| member.key == key) {
            (member.carrying_rounds, member.streak) = (rounds, Streak::default());
        }
    }

    /// A probe has come back by the member `key`, however late. `elapsed` includes any time that
    /// a reflector kept it.
    pub fn note_return(
        &mut self,
        id: ProbeId,
        key: IfIndex,
        round_trip: Option<Nanos>,
        elapsed: Nanos,
    ) {
        let port = self.members.iter().position(|member| member.key == key);
        let has_black_flows = self.members.iter().any(|member| member.dead_in.stands());
        let Some(probe) = self.probe_mut(id) else { return };
        (probe.fate, probe.way_back) = (Fate::Returned { port, round_trip }, port);
        let Probe { member, purpose, .. } = *probe;
        self.has_ever_returned = true;
        self.slowest = self.slowest.max(elapsed);
        self.members[member].note_return(key);
        self.members[member].inlet.last_own_return = self.inward.arrivals;
        let Some(port) = port else { return };
        let used_since = self.inward.note_arrival(&mut self.members, port, id.round);
        // A trace may pass because its flow has been rehashed since. That is likely if the member
        // has only just come into use, or if it takes several attempts where flows are black.
        if let Purpose::Trace { origin, attempt } = purpose
            && origin.round >= used_since
            && let Some(origin) = self.probe_mut(origin)
            && (attempt == 1 || !(origin.is_large() || has_black_flows))
        {
            origin.way_back.get_or_insert(port);
        }
    }

    /// Whether a probe that should be back by now is not.
    pub fn misses_any(&self) -> bool {
        let is_missed = |probe: &Probe| {
            probe.fate == Fate::Lost && !self.members[probe.member].streak.has_ended_inquiry()
        };
        !self.is_outage()
            && self.rounds.range(self.judged..).any(|round| round.probes.iter().any(is_missed))
    }

    /// Judges the rounds whose time is up. All that came back before `now` must have been noted.
    /// `is_shedding` says that the host itself is dropping what it receives.
    pub fn advance(&mut self, now: Nanos, is_shedding: bool, mut sampled: impl FnMut(Sample)) {
        let timeout = (2 * self.slowest).min(LONGEST_TIMEOUT).max(self.interval / 2);
        while self.rounds.get(self.judged).is_some_and(|round| now >= round.closed_at + timeout) {
            self.rounds[self.judged].is_void |= is_shedding;
            self.judge_round(is_shedding);
            self.judged += 1;
        }
        // Each attempt of a trace takes as many rounds as are waiting to be judged, and one more.
        let waiting = self.rounds.len() - self.judged;
        let kept = self.rounds_in(SETTLING).max(LEAST_ROUNDS) as usize
            + waiting * usize::from(LAST_ATTEMPT);
        while self.judged > kept
            && let Some(round) = self.rounds.pop_front()
        {
            self.judged -= 1;
            self.settle(round, &mut sampled);
        }
    }

    fn is_outage(&self) -> bool {
        self.silent_rounds >= OUTAGE_ROUNDS
    }

    fn judge_round(&mut self, is_shedding: bool) {
        let mut scores = self.rounds[self.judged].scores(self.members.len());
        let stuck = self.rounds_in(STUCK);
        for (member, score) in self.members.iter_mut().zip(&mut scores) {
            member.pass_round(*score);
            score.sent += if member.is_stuck(stuck) { score.refused } else { 0 };
        }
        for index in (0..scores.len()).filter(|&index| scores[index].returned == 0) {
            witness::gather_companions(&mut self.members, index);
        }
        self.slowest -= self.slowest / 32;
        let has_returns = scores.iter().any(|score| score.returned > 0);
        self.silent_rounds = if has_returns { 0 } else { self.silent_rounds.saturating_add(1) };
        self.outage_hold = self.outage_hold.saturating_sub(1);
        if self.is_outage() {
            self.outage_hold = self.hold_rounds();
            return self.sit_out_outage();
        }
        // With its way back pinned, a member whose receive queue overflows would seem dead.
        if !(is_shedding && self.is_pinned) {
            self.judge_outward(&scores);
        }
        if !is_shedding && !self.is_pinned {
            self.judge_inward(&scores);
        }
        self.follow_up(&scores);
    }

    /// Nothing is known any more, so what was known lapses.
    fn sit_out_outage(&mut self) {
        self.rounds.iter_mut().for_each(|round| round.is_void = true);
        self.inward.forget();
        self.loss.common_loss = None;
        let has_lapsed = self.silent_rounds > self.hold_rounds();
        for member in &mut self.members {
            (member.streak, member.inlet.calm_rounds) = Default::default();
            if has_lapsed {
                (member.lossy, member.drops_large) = Default::default();
            }
        }
    }

    fn hold_rounds(&self) -> u32 {
        self.rounds_in(HOLD).max(LEAST_ROUNDS)
    }

    fn witnesses(&self, index: usize) -> Vec<usize> {
        let may_share_one_way = !self.is_pinned && !self.inward.loses_by_flow();
        witness::witnesses(&self.members, index, may_share_one_way)
    }

    fn judge_outward(&mut self, scores: &[Score]) {
        let (grace, hold) = (self.rounds_in(GRACE), self.hold_rounds());
        for (index, &score) in scores.iter().enumerate() {
            if score.returned > 0 {
                self.members[index].streak = Streak::default();
            } else if score.sent > 0 {
                let witnesses = self.witnesses(index).into_iter().map(|other| scores[other]);
                self.members[index].streak.extend(score, witnesses.fold(score, Score::plus));
            }
            if !self.members[index].streak.has_ended_inquiry() {
                continue;
            }
            let loops_alone = witness::loops_alone(&self.members, index);
            let member = &mut self.members[index];
            member.loops_alone |= loops_alone && member.streak.is_proof();
            match member.streak.is_proof() {
                _ if member.age <= grace => {}
                true => member.dead_out.confirm(hold),
                false => member.doubt_rounds = hold,
            }
            // What it has lost since it died says nothing of how lossy it is, or others are.
            self.loss.forget((Way::Out, index));
            let probes = self.rounds.iter_mut().flat_map(|round| &mut round.probes);
            probes
                .filter(|its| its.member == index && its.purpose == Purpose::Sample)
                .for_each(|its| its.purpose = Purpose::Extra);
        }
    }

    fn judge_inward(&mut self, scores: &[Score]) {
        let (grace, hold) = (self.rounds_in(GRACE), self.hold_rounds());
        for index in self.inward.take(&self.rounds[self.judged], scores, &self.members) {
            if self.members[index].age > grace {
                self.members[index].dead_in.confirm(hold);
                self.members[index].was_dead_in = true;
            }
        }
        if self.inward.explains_untraced(&self.members) {
            self.loss.tally.forget_untraced();
        }
        for index in self.inward.abandoned(&mut self.members, scores) {
            let member = &mut self.members[index];
            (member.inlet.is_used, member.was_dead_in) = (false, false);
            member.lossy[Way::In as usize] = None;
            self.loss.forget((Way::In, index));
        }
    }

    fn settle(&mut self, mut round: Round, sampled: &mut impl FnMut(Sample)) {
        let explains_untraced = self.inward.explains_untraced(&self.members);
        let is_explained = |probe: &Probe| explains_untraced && probe.way_back.is_none();
        round.probes.retain(|probe| !round.is_void && !is_explained(probe));
        self.loss.take(&round, &mut self.members);
        self.large.take(&round, &mut self.members);
        for probe in round.probes.iter().filter(|probe| probe.purpose == Purpose::Sample) {
            let comes_back_badly = probe
                .way_back
                .is_some_and(|back| !self.is_pinned && self.members[back].is_lossy(Way::In));
            let member = self.members[probe.member].key;
            match probe.fate {
                _ if comes_back_badly => {}
                Fate::Returned { round_trip, .. } => {
                    sampled(Sample { member, is_lost: false, round_trip })
                }
                Fate::Lost => sampled(Sample { member, is_lost: true, round_trip: None }),
                Fate::Refused | Fate::Void => {}
            }
        }
    }
}
