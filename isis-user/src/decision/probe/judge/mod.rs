//! Which probes to send in each round, and what their fates say about each member.
//!
//! A member is only ever blamed for doing worse than its siblings did at the same time, in random
//! flows and a random order. Whatever strikes them all alike blames none. Everything is counted in
//! rounds, so time in which the daemon does not run proves nothing.

mod inward;
mod large;
mod lossy;
mod member;
mod plan;
mod round;
#[cfg(test)]
mod simulation;
mod tally;

use std::collections::{BTreeMap, VecDeque};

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
    probe::{Health, ProbeState},
    time::{Nanos, SECOND},
};

/// The far end may take this long to use a member that has just become usable here.
const GRACE: Nanos = 2 * SECOND;
/// How long a fault stands after its last evidence, the first time.
const HOLD: Nanos = 2 * SECOND;
/// A full queue refuses some probes. One that has refused all for this long is stuck.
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
    pub member: u32,
    pub is_lost: bool,
    pub round_trip: Option<Nanos>,
}

/// What is the matter with the probes themselves.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Blindness {
    pub is_unanswered: bool,
    pub has_ever_returned: bool,
    pub common_loss: Option<f64>,
    pub large_unanswered: bool,
    /// The members that the router sends no probe back by.
    pub unused_inlets: Vec<u32>,
}

pub struct Judge {
    interval: Nanos,
    /// Each probe comes back by the member that it left by.
    is_pinned: bool,
    random: fastrand::Rng,
    members: Vec<Member>,
    parked: BTreeMap<u32, Member>,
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
            loss: LossFinder::new(0),
            large: LargeFinder::new(0),
        }
    }

    fn rounds_in(&self, time: Nanos) -> u32 {
        time.div_ceil(self.interval) as u32
    }

    /// The members to probe, each by a key of the caller's.
    pub fn set_members(&mut self, keys: &[u32]) {
        if self.members.iter().map(|member| &member.key).eq(keys) {
            return;
        }
        let mut present: BTreeMap<u32, Member> =
            self.members.drain(..).map(|its| (its.key, its)).collect();
        for &key in keys {
            let mut rejoined = || {
                let earlier =
                    self.parked.remove(&key).unwrap_or(Member { key, ..Member::default() });
                earlier.rejoined(self.inward.arrivals)
            };
            self.members.push(present.remove(&key).unwrap_or_else(&mut rejoined));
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
        self.loss = LossFinder::new(self.members.len());
        self.large = LargeFinder::new(self.members.len());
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

    /// A probe has come back by the member `port`, however late. `elapsed` includes any time that
    /// a reflector kept it.
    pub fn note_return(
        &mut self,
        id: ProbeId,
        port: u32,
        round_trip: Option<Nanos>,
        elapsed: Nanos,
    ) {
        let port = self.members.iter().position(|member| member.key == port);
        let has_black_flows = self.members.iter().any(|member| member.dead_in.stands());
        let Some(probe) = self.probe_mut(id) else { return };
        (probe.fate, probe.way_back) = (Fate::Returned { port, round_trip }, port);
        let Probe { member, purpose, .. } = *probe;
        self.has_ever_returned = true;
        self.slowest = self.slowest.max(elapsed);
        self.members[member].streak = Streak::default();
        self.members[member].quiet_rounds = Some(0);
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
            probe.fate == Fate::Lost && !self.members[probe.member].streak.is_proof()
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
            let is_refused = score.refused > 0 && score.returned == 0;
            member.refused_rounds =
                if is_refused { member.refused_rounds.saturating_add(1) } else { 0 };
            score.sent += if member.refused_rounds > stuck { score.refused } else { 0 };
            member.age = member.age.saturating_add(1);
            member.quiet_rounds = member.quiet_rounds.map(|rounds| rounds.saturating_add(1));
            member.inlet.quiet_rounds = member.inlet.quiet_rounds.saturating_add(1);
            member.dead_out.pass_round();
            member.dead_in.pass_round();
        }
        self.slowest -= self.slowest / 32;
        let [sent, returned] = [|its: &Score| its.sent, |its: &Score| its.returned]
            .map(|part| scores.iter().map(part).sum());
        self.silent_rounds = if returned > 0 { 0 } else { self.silent_rounds.saturating_add(1) };
        self.outage_hold = self.outage_hold.saturating_sub(1);
        if self.is_outage() {
            self.outage_hold = self.hold_rounds();
            return self.sit_out_outage();
        }
        // With its way back pinned, a member whose receive queue overflows would seem dead.
        if !(is_shedding && self.is_pinned) {
            self.judge_outward(&scores, Score { sent, returned, refused: 0 });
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
            member.streak = Streak::default();
            if has_lapsed {
                (member.lossy, member.drops_large) = Default::default();
            }
        }
    }

    fn hold_rounds(&self) -> u32 {
        self.rounds_in(HOLD).max(LEAST_ROUNDS)
    }

    fn judge_outward(&mut self, scores: &[Score], all: Score) {
        let (grace, hold) = (self.rounds_in(GRACE), self.hold_rounds());
        for (index, (member, &score)) in self.members.iter_mut().zip(scores).enumerate() {
            if score.returned > 0 {
                member.streak = Streak::default();
            } else if score.sent > 0 {
                member.streak.extend(score, all);
            }
            if !member.streak.is_proof() {
                continue;
            }
            if member.age > grace {
                member.dead_out.confirm(hold);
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
            }
        }
        if self.inward.explains_untraced(&self.members) {
            self.loss.tally.forget_untraced();
        }
        for index in self.inward.abandoned(&self.members) {
            let member = &mut self.members[index];
            (member.inlet.is_used, member.lossy[Way::In as usize]) = (false, None);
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

    /// A member's health, and the share of its traffic that it loses.
    pub fn health(&self, key: u32) -> (Health, f64) {
        let Some(member) = self.members.iter().find(|member| member.key == key) else {
            return Default::default();
        };
        let is_answered = !self.is_outage()
            && member.quiet_rounds.is_some_and(|rounds| rounds <= self.hold_rounds());
        // A member that was dead inward from the start is not `up` while that is being found out.
        let is_cleared = member.inlet.is_used || member.age > self.rounds_in(GRACE) + LEAST_ROUNDS;
        let state = if is_answered && is_cleared { ProbeState::Up } else { ProbeState::Unknown };
        let mut health = member.fault().unwrap_or(Health { state, ..Health::default() });
        health.direction.take_if(|_| self.is_pinned);
        (
            health,
            if health.state == ProbeState::Down || self.is_outage() { 1.0 } else { member.loss },
        )
    }

    pub fn blindness(&self) -> Blindness {
        let is_unused = |member: &&Member| {
            !self.is_pinned
                && !member.inlet.is_used
                && member.fault().is_none()
                && member.age > self.rounds_in(GRACE) + LEAST_ROUNDS
                && self.inward.is_silent(member, &self.members)
        };
        let is_unanswered = self.outage_hold > 0 && !self.members.is_empty();
        let unused = self.members.iter().filter(is_unused).filter(|_| !is_unanswered);
        Blindness {
            is_unanswered,
            has_ever_returned: self.has_ever_returned,
            common_loss: self.loss.common_loss,
            large_unanswered: self.large.is_unanswered && !is_unanswered,
            unused_inlets: unused.map(|member| member.key).collect(),
        }
    }
}
