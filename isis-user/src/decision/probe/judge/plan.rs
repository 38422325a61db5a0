//! How many probes a round has. While nothing is lost it is one for each member; a loss calls for
//! enough to settle whose it is.

use super::{
    Judge,
    inward::LAST_ATTEMPT,
    member::Member,
    round::{Fate, Probe, ProbeId, Purpose, Round, Score},
};
use crate::model::{interface::IfIndex, time::Nanos};

/// For each member, after a loss.
const ALERT_PROBES: u32 = 8;
const ALERT_ROUNDS: u32 = 10;
/// Alert rounds in a row, after which only every other round is one.
const ALERT_CREDIT: u32 = 20;
/// For a member that has lost those too, and for its witnesses together.
const SUSPECT_PROBES: u32 = 48;
const WITNESS_PROBES: u32 = 64;
/// With nothing back for this many rounds, more probes would find no witness.
const HOPELESS_ROUNDS: u32 = 3;
const MOST_TRACES: usize = 64;

#[derive(Default)]
pub struct Pace {
    alert_rounds: u32,
    /// In half rounds.
    debt: u32,
}

impl Pace {
    fn is_alert(&mut self) -> bool {
        let is_alert = self.alert_rounds > 0 && self.debt < 2 * ALERT_CREDIT;
        self.alert_rounds = self.alert_rounds.saturating_sub(1);
        self.debt = if is_alert { self.debt + 1 } else { self.debt.saturating_sub(1) };
        is_alert
    }
}

impl Judge {
    /// The next round: each probe with the key of its member, in the order to send them. Call
    /// [`Self::close_round`] when they have been sent.
    pub fn plan_round(&mut self) -> Vec<(ProbeId, IfIndex, Probe)> {
        let (number, siblings) = (self.next_round, self.members.len().saturating_sub(1) as u32);
        let has_witnesses = siblings > 0 && self.silent_rounds < HOPELESS_ROUNDS;
        let suspicion = |its: &Member| {
            let is_open = !its.streak.is_proof() && its.streak.unwitnessed < HOPELESS_ROUNDS;
            if has_witnesses && is_open { its.streak.rounds } else { 0 }
        };
        let gravest = self.members.iter().map(suspicion).max().unwrap_or(0);
        let is_alert = self.pace.is_alert() && self.silent_rounds < HOPELESS_ROUNDS;
        let wants_arrivals =
            has_witnesses && self.pace.alert_rounds > 0 && self.inward.has_suspect(&self.members);
        let samples = if is_alert || wants_arrivals || gravest > 0 { ALERT_PROBES } else { 1 };
        let mut testimony = vec![0; self.members.len()];
        if wants_arrivals {
            testimony.fill(WITNESS_PROBES / siblings);
        }
        for suspect in (0..self.members.len()).filter(|&its| suspicion(&self.members[its]) >= 2) {
            let witnesses = self.witnesses(suspect);
            for &witness in &witnesses {
                testimony[witness] =
                    testimony[witness].max(WITNESS_PROBES / witnesses.len() as u32);
            }
        }
        let (large_purpose, large) = self.large.plan(number, &self.members);

        // Which losses go untraced must not depend on the member or the flow.
        let mut probes = std::mem::take(&mut self.traces);
        self.random.shuffle(&mut probes);
        probes.truncate(MOST_TRACES);
        for (index, member) in self.members.iter().enumerate() {
            let counts = match suspicion(member) {
                _ if member.streak.has_ended_inquiry()
                    || self.silent_rounds >= super::OUTAGE_ROUNDS =>
                {
                    [0, 1, 0]
                }
                2.. => [samples, SUSPECT_PROBES - samples, large],
                _ => [samples, testimony[index].saturating_sub(samples), large],
            };
            for (purpose, count) in
                [Purpose::Sample, Purpose::Extra, large_purpose].into_iter().zip(counts)
            {
                probes.extend((0..count).map(|_| Probe::new(index, self.random.u32(..), purpose)));
            }
        }
        // A policer passes the first of a burst.
        self.random.shuffle(&mut probes);
        let keyed = |(index, &probe): (usize, &Probe)| {
            (ProbeId { round: number, index }, self.members[probe.member].key, probe)
        };
        let planned = probes.iter().enumerate().map(keyed).collect();
        self.rounds.push_back(Round { number, closed_at: Nanos::MAX / 2, probes, is_void: false });
        self.next_round += 1;
        planned
    }

    pub fn close_round(&mut self, now: Nanos) {
        self.rounds.back_mut().into_iter().for_each(|round| round.closed_at = now);
    }

    /// Asks for what would explain the losses of the round that is being judged.
    pub(super) fn follow_up(&mut self, scores: &[Score]) {
        let round = &mut self.rounds[self.judged];
        for (index, probe) in round.probes.iter_mut().enumerate() {
            let (score, streak) = (scores[probe.member], self.members[probe.member].streak);
            if probe.fate != Fate::Lost || streak.has_ended_inquiry() {
                continue;
            }
            let here = ProbeId { round: round.number, index };
            let (origin, attempt) = match probe.purpose {
                Purpose::Trace { attempt: LAST_ATTEMPT, .. } | Purpose::Extra => continue,
                Purpose::Trace { origin, attempt } => (origin, attempt + 1),
                Purpose::LargeCheck => {
                    self.large.ask_for_test();
                    continue;
                }
                Purpose::LargeTest => (here, 1),
                Purpose::Sample => {
                    self.pace.alert_rounds = ALERT_ROUNDS;
                    (here, 1)
                }
            };
            if self.is_pinned {
                probe.way_back = (score.returned > 0 || !probe.is_large()).then_some(probe.member);
            } else if self.silent_rounds < HOPELESS_ROUNDS {
                self.traces.push(Probe::new(
                    probe.member,
                    probe.flow,
                    Purpose::Trace { origin, attempt },
                ));
            }
        }
    }
}
