//! Finding the members that drop only frames of full size.
//!
//! Such probes are dear, so each member sends one now and then. Only when one is lost do all send
//! enough to compare.

use std::collections::BTreeSet;

use super::{
    lossy::lines_where,
    member::Member,
    round::{Purpose, Round},
    tally::{Among, Count, Line, Tally, Way},
};

use crate::model::interface::IfIndex;

const CHECK_EVERY: u64 = 10;
const TEST_ROUNDS: u64 = 12;
const TEST_PROBES: u32 = 6;
/// From the start of one test to the earliest start of the next.
const TEST_PERIOD: u64 = 70;
/// The share of them that such a member drops, and by how much that exceeds its siblings'.
const DROPS_ALL: f64 = 0.9;
const EXCESS: f64 = 0.3;
/// Fewer probes than this show nothing.
const ENOUGH: f64 = 8.0;
/// Nor do losses in fewer of its rounds than this.
const SPELLS: usize = 8;
/// Nor does a test during which this share of the small probes is lost too.
const NOISE: f64 = 0.15;

pub struct LargeFinder {
    tally: Tally,
    small: Count,
    /// The rounds in which each line lost one.
    spells: BTreeSet<(Line, u64)>,
    /// The first round of the latest test.
    test: Option<u64>,
    is_wanted: bool,
    /// The keys of the members that pass none, like all their witnesses.
    pub unanswered: Vec<IfIndex>,
}

impl LargeFinder {
    pub fn new(members: &[Member]) -> Self {
        Self {
            tally: Tally::new(members),
            small: Count::default(),
            spells: BTreeSet::new(),
            test: None,
            is_wanted: false,
            unanswered: Vec::new(),
        }
    }

    pub fn ask_for_test(&mut self) {
        self.is_wanted = true;
    }

    /// What each member sends in this round, and how many.
    pub fn plan(&mut self, round: u64, members: &[Member]) -> (Purpose, u32) {
        let has_fault =
            !self.unanswered.is_empty() || members.iter().any(|its| its.drops_large != [false; 2]);
        if (self.is_wanted || has_fault) && self.test.is_none_or(|last| round >= last + TEST_PERIOD)
        {
            *self = Self {
                test: Some(round),
                unanswered: std::mem::take(&mut self.unanswered),
                ..Self::new(members)
            };
        }
        match self.test {
            Some(first) if round < first + TEST_ROUNDS => (Purpose::LargeTest, TEST_PROBES),
            _ => (Purpose::LargeCheck, (round % CHECK_EVERY == CHECK_EVERY - 1).into()),
        }
    }

    /// A loss counts only if a small probe has since come back in the same flow.
    pub fn take(&mut self, round: &Round, members: &mut [Member]) {
        let Some(first) = self.test.filter(|&first| round.number >= first) else { return };
        for probe in &round.probes {
            if probe.purpose == Purpose::Sample {
                self.small.add(!probe.has_returned());
            }
            if let (Purpose::LargeTest, Some(back)) = (probe.purpose, probe.way_back) {
                self.tally.add(probe.member, probe.way_back, !probe.has_returned());
                let lines =
                    [(Way::Out, probe.member), (Way::In, back)].map(|line| (line, round.number));
                self.spells.extend(lines.into_iter().filter(|_| !probe.has_returned()));
            }
        }
        if round.number == first + TEST_ROUNDS - 1 && self.small.rate() < NOISE {
            self.conclude(members);
        }
    }

    fn conclude(&mut self, members: &mut [Member]) {
        let drops_all = |count: Count| count.sent >= ENOUGH && count.rate() >= DROPS_ALL;
        let passes_none = drops_all(self.tally.rest(&[]));
        let before = lines_where(members, |member, way| member.drops_large[way as usize]);
        let mut known = before.clone();
        known.retain(|&line| !passes_none && drops_all(self.tally.count(line, &before)));
        self.tally.find_culprits(&mut known, Among::Witnesses, |line, its| {
            drops_all(its.own)
                && its.excess() >= EXCESS
                && self.spells.range((line, 0)..=(line, u64::MAX)).count() >= SPELLS
        });
        let is_unanswered = |&row: &Line| {
            passes_none || (!known.contains(&row) && drops_all(self.tally.count(row, &known)))
        };
        let rows = (0..members.len()).map(|index| (Way::Out, index));
        self.unanswered = rows.filter(is_unanswered).map(|(_, index)| members[index].key).collect();
        members.iter_mut().for_each(|member| member.drops_large = [false; 2]);
        known.iter().for_each(|&(way, member)| members[member].drops_large[way as usize] = true);
    }
}
