//! Finding the members that lose some of their traffic.

use super::{
    member::Member,
    round::{Fate, Purpose, Round},
    tally::{Among, Comparison, Count, Line, Tally, Way},
};

const HALF_LIFE_ROUNDS: f64 = 600.0;
const REVIEW_EVERY: u64 = 5;
/// A lossy member loses this much more than its siblings, and nearly twice as much.
const EXCESS: f64 = 0.015;
const RATIO: f64 = 1.8;
/// It has lost in this many more rounds. A single hiccup, or the instant of a rehash, is not loss.
const SPELLS: f64 = 8.0;
/// Round by round, it has lost this many standard deviations more than its share.
const DEVIATIONS: f64 = 5.5;
/// It is well again after this many samples without a loss, or with a third of the excess.
const CLEAN_SAMPLES: u32 = 500;
/// What is kept of each member's past when a loss ends a calm.
const CALM_SAMPLES: f64 = 50.0;
/// Loss that no member accounts for is reported from this rate, until it has ceased for so long.
const COMMON_LOSS: f64 = 0.02;
const COMMON_LOSS_ROUNDS: u64 = 300;

/// A line against the rest of each single round. The tally adds rounds up, so it would blame a line
/// that merely was in use while all were losing.
#[derive(Clone, Copy, Default)]
struct Record {
    /// The rounds in which it lost any, and was not the only one tried.
    spells: f64,
    /// Its losses beyond its share of each round's, and the variance of that.
    surplus: f64,
    variance: f64,
}

impl Record {
    fn add(&mut self, own: Count, all: Count) {
        if own.sent > 0.0 && all.sent > own.sent {
            let expected = own.sent * all.rate();
            self.spells += own.lost.min(1.0);
            self.surplus += own.lost - expected;
            self.variance +=
                expected * (1.0 - all.rate()) * (all.sent - own.sent) / (all.sent - 1.0);
        }
    }
}

pub struct LossFinder {
    pub tally: Tally,
    /// By [`Way`] and member. They fade like the tally.
    records: [Vec<Record>; 2],
    /// The rounds with a loss that no known fault explains, and the last of them.
    common_spells: f64,
    last_common: u64,
    /// Some members lose more than others, and no witness says whose fault that is.
    pub is_uneven: bool,
    /// The share that is lost and put down to no member, if it is worth a warning.
    pub common_loss: Option<f64>,
}

pub fn lines_where(members: &[Member], holds: impl Fn(&Member, Way) -> bool) -> Vec<Line> {
    let lines = [Way::Out, Way::In]
        .into_iter()
        .flat_map(|way| (0..members.len()).map(move |member| (way, member)));
    lines.filter(|&(way, member)| holds(&members[member], way)).collect()
}

impl LossFinder {
    pub fn new(members: &[Member]) -> Self {
        Self {
            tally: Tally::new(members),
            records: [(); 2].map(|()| vec![Record::default(); members.len()]),
            common_spells: 0.0,
            last_common: 0,
            is_uneven: false,
            common_loss: None,
        }
    }

    pub fn forget(&mut self, line: Line) {
        self.tally.forget(line);
        self.records[line.0 as usize][line.1] = Record::default();
    }

    /// Takes in a round whose losses have been traced, as far as they can be.
    pub fn take(&mut self, round: &Round, members: &mut [Member]) {
        let mut counts = [(); 2].map(|()| vec![Count::default(); members.len()]);
        let (mut all, mut has_unexplained) = (Count::default(), false);
        for probe in round.probes.iter().filter(|probe| probe.purpose == Purpose::Sample) {
            let is_lost = probe.fate == Fate::Lost;
            if !is_lost && !probe.has_returned() {
                continue;
            }
            self.tally.add(probe.member, probe.way_back, is_lost);
            let mut is_explained = false;
            for (way, member) in [Some(probe.member), probe.way_back].into_iter().enumerate() {
                if let Some(clean) = member.and_then(|member| members[member].lossy[way].as_mut()) {
                    (*clean, is_explained) = (if is_lost { 0 } else { *clean + 1 }, true);
                }
            }
            has_unexplained |= is_lost && !is_explained;
            if let Some(back) = probe.way_back.filter(|_| !is_explained) {
                let [rows, columns] = &mut counts;
                [&mut all, &mut rows[probe.member], &mut columns[back]]
                    .into_iter()
                    .for_each(|count| count.add(is_lost));
            }
        }
        if has_unexplained {
            self.discount_calm(round.number, members);
            (self.common_spells, self.last_common) = (self.common_spells + 1.0, round.number);
            let records = self.records.iter_mut().flatten();
            records.zip(counts.concat()).for_each(|(record, own)| record.add(own, all));
        }
        if round.number.is_multiple_of(REVIEW_EVERY) {
            self.review(members, round.number);
        }
    }

    /// A long time without loss says little about a loss that has just begun, and would dilute it.
    fn discount_calm(&mut self, round: u64, members: &[Member]) {
        let was_calm = self.common_spells == 0.0 || round >= self.last_common + COMMON_LOSS_ROUNDS;
        if was_calm && lines_where(members, Member::is_lossy).is_empty() {
            let each = self.tally.rest(&[]).sent / members.len() as f64;
            self.tally.fade((CALM_SAMPLES / each).min(1.0));
        }
    }

    fn review(&mut self, members: &mut [Member], round: u64) {
        let factor = 0.5_f64.powf(REVIEW_EVERY as f64 / HALF_LIFE_ROUNDS);
        self.tally.fade(factor);
        for Record { spells, surplus, variance } in self.records.iter_mut().flatten() {
            (*spells, *surplus, *variance) =
                (*spells * factor, *surplus * factor, *variance * factor * factor);
        }
        self.common_spells *= factor;

        let before = lines_where(members, Member::is_lossy);
        for &line @ (way, member) in &before {
            let comparison = self.tally.compare(line, &before);
            let is_like_the_rest =
                comparison.own.sent >= CLEAN_SAMPLES.into() && comparison.excess() < EXCESS / 3.0;
            let clean = &mut members[member].lossy[way as usize];
            if *clean >= Some(CLEAN_SAMPLES) || is_like_the_rest {
                *clean = None;
                self.forget(line);
            }
        }
        let mut known = lines_where(members, Member::is_lossy);
        if self.common_spells >= SPELLS {
            let is_bad = |(way, member): Line, its: Comparison| {
                let records = &self.records[way as usize];
                let Record { spells, surplus, variance } = records[member];
                let fewest = records.iter().map(|its| its.spells).fold(f64::MAX, f64::min);
                its.excess() >= EXCESS
                    && its.own.rate() >= RATIO * its.siblings.rate()
                    && spells >= fewest + SPELLS
                    && surplus > DEVIATIONS * variance.sqrt()
            };
            self.tally.find_culprits(&mut known, Among::Witnesses, is_bad);
            let mut suspects = known.clone();
            self.tally.find_culprits(&mut suspects, Among::All, is_bad);
            self.is_uneven = suspects.len() > known.len() || (self.is_uneven && known == before);
        }
        for &(way, member) in &known {
            members[member].lossy[way as usize].get_or_insert(0);
        }
        for (index, member) in members.iter_mut().enumerate() {
            let rate = |way| self.tally.count((way, index), &known).rate();
            member.loss =
                rate(Way::Out).max(if member.is_lossy(Way::In) { rate(Way::In) } else { 0.0 });
            member.loops_alone = self.tally.loops_alone(index).unwrap_or(member.loops_alone);
        }
        let lasts =
            self.common_spells >= 2.0 * SPELLS && round < self.last_common + COMMON_LOSS_ROUNDS;
        self.is_uneven &= round < self.last_common + COMMON_LOSS_ROUNDS;
        let least = if self.common_loss.is_some() { COMMON_LOSS / 2.0 } else { COMMON_LOSS };
        self.common_loss = Some(self.tally.rest(&known).rate())
            .filter(|&rate| self.is_uneven || (lasts && rate >= least));
    }
}
