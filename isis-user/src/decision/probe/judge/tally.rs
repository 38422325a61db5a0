//! Losses by the member that probes left by and the member that their flows come back by.

use std::collections::BTreeSet;

use isis_common::ids::SystemId;

use super::{member::Member, witness::may_be_one_router};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Out,
    In,
}

/// One direction of one member: a row or a column of the tally.
pub type Line = (Way, usize);

#[derive(Clone, Copy, Debug, Default)]
pub struct Count {
    pub sent: f64,
    pub lost: f64,
}

impl Count {
    pub fn rate(self) -> f64 {
        if self.sent > 0.0 { self.lost / self.sent } else { 0.0 }
    }

    pub fn add(&mut self, is_lost: bool) {
        *self = self.plus(Self { sent: 1.0, lost: is_lost.into() });
    }

    fn plus(self, other: Self) -> Self {
        Self { sent: self.sent + other.sent, lost: self.lost + other.lost }
    }

    fn log_likelihood(self) -> f64 {
        let term = |part: f64| if part > 0.0 { part * (part / self.sent).ln() } else { 0.0 };
        term(self.lost) + term(self.sent - self.lost)
    }
}

/// A line's losses, beside those of the better half of its siblings.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    pub own: Count,
    pub siblings: Count,
}

impl Comparison {
    pub fn excess(self) -> f64 {
        self.own.rate() - self.siblings.rate()
    }

    /// The logarithm of how much better two rates explain the losses than one does.
    fn evidence(self) -> f64 {
        self.own.log_likelihood() + self.siblings.log_likelihood()
            - self.own.plus(self.siblings).log_likelihood()
    }
}

/// Equal rates give this much about once in ten million comparisons.
const EVIDENCE: f64 = 14.0;

/// The siblings that a line is compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Among {
    /// Those whose probes share the rest of its probes' way. Only they can show that it is to blame.
    Witnesses,
    All,
}

pub struct Tally {
    members: usize,
    routers: Vec<Option<SystemId>>,
    /// Row by row. The last column is for flows whose way back is not known.
    cells: Vec<Count>,
}

impl Tally {
    pub fn new(members: &[Member]) -> Self {
        let routers = Vec::from_iter(members.iter().map(|member| member.router));
        let members = members.len();
        Self { members, routers, cells: vec![Count::default(); members * (members + 1)] }
    }

    fn index(&self, out: usize, back: Option<usize>) -> usize {
        out * (self.members + 1) + back.unwrap_or(self.members)
    }

    pub fn add(&mut self, out: usize, back: Option<usize>, is_lost: bool) {
        let index = self.index(out, back);
        self.cells[index].add(is_lost);
    }

    pub fn fade(&mut self, factor: f64) {
        for cell in &mut self.cells {
            *cell = Count { sent: cell.sent * factor, lost: cell.lost * factor };
        }
    }

    /// The cells of a line that are on none of the lines `without`.
    fn cells_of(&self, (way, member): Line, without: &[Line]) -> impl Iterator<Item = usize> {
        (0..=self.members).filter_map(move |other| match way {
            Way::Out if without.contains(&(Way::In, other)) => None,
            Way::Out => Some(self.index(member, Some(other))),
            Way::In if other == self.members || without.contains(&(Way::Out, other)) => None,
            Way::In => Some(self.index(other, Some(member))),
        })
    }

    pub fn forget(&mut self, line: Line) {
        for index in Vec::from_iter(self.cells_of(line, &[])) {
            self.cells[index] = Count::default();
        }
    }

    pub fn forget_untraced(&mut self) {
        self.forget((Way::In, self.members));
    }

    pub fn count(&self, line: Line, without: &[Line]) -> Count {
        self.cells_of(line, without)
            .map(|index| self.cells[index])
            .fold(Count::default(), Count::plus)
    }

    /// All that is on none of the lines `without`.
    pub fn rest(&self, without: &[Line]) -> Count {
        let rows =
            (0..self.members).map(|member| (Way::Out, member)).filter(|row| !without.contains(row));
        rows.map(|row| self.count(row, without)).fold(Count::default(), Count::plus)
    }

    /// A loss whose way back is not known may be that way's, and is held against nobody.
    fn traced(&self, line: Line, without: &[Line]) -> Count {
        self.count(line, &[without, &[(Way::In, self.members)]].concat())
    }

    /// Whether a member's row and column are one cell, if there is enough to tell by.
    pub fn loops_alone(&self, member: usize) -> Option<bool> {
        let own = self.cells[self.index(member, Some(member))].sent;
        let [row, column] = [Way::Out, Way::In].map(|way| self.count((way, member), &[]));
        let returned = row.sent - row.lost;
        (returned >= 10.0).then_some(own >= 0.95 * returned.max(column.sent))
    }

    /// Those that have been tried, the least lossy first.
    fn lines(&self, way: Way, without: &[Line]) -> Vec<(Line, Count)> {
        let lines =
            (0..self.members).map(|member| (way, member)).filter(|line| !without.contains(line));
        let mut lines: Vec<_> = lines.map(|line| (line, self.traced(line, without))).collect();
        lines.retain(|(_, count)| count.sent >= 1.0);
        lines.sort_by(|a, b| a.1.rate().total_cmp(&b.1.rate()));
        lines
    }

    /// For each line of one way, the lines of the other that its probes have taken.
    fn crossings(&self, way: Way) -> Vec<BTreeSet<usize>> {
        let of = |member: usize| {
            let cells = self.cells_of((way, member), &[]).take(self.members).enumerate();
            cells.filter(|&(_, index)| self.cells[index].sent >= 1.0).map(|its| its.0).collect()
        };
        (0..self.members).map(of).collect()
    }

    /// The same choice as [`super::witness::witnesses`], but by all that was traced, lost or not.
    fn witnesses(&self, member: usize, crossings: &[BTreeSet<usize>]) -> BTreeSet<usize> {
        let siblings = |holds: &dyn Fn(usize) -> bool| {
            BTreeSet::from_iter((0..self.members).filter(|&other| other != member && holds(other)))
        };
        let companions = siblings(&|other| !crossings[other].is_disjoint(&crossings[member]));
        if !companions.is_empty() || crossings[member].iter().any(|&other| other != member) {
            return companions;
        }
        let at_its_router =
            siblings(&|other| may_be_one_router(self.routers[member], self.routers[other]));
        if at_its_router.is_empty() { siblings(&|_| true) } else { at_its_router }
    }

    /// Each line that has been tried, beside its siblings.
    fn comparisons(&self, way: Way, without: &[Line], among: Among) -> Vec<(Line, Comparison)> {
        let (lines, crossings) = (self.lines(way, without), self.crossings(way));
        let compare = |&(line, own): &(Line, Count)| {
            (
                line,
                self.beside(line, own, &lines, (among == Among::Witnesses).then_some(&crossings)),
            )
        };
        lines.iter().map(compare).collect()
    }

    fn beside(
        &self,
        (_, member): Line,
        own: Count,
        lines: &[(Line, Count)],
        crossings: Option<&[BTreeSet<usize>]>,
    ) -> Comparison {
        let witnesses = crossings.map(|crossings| self.witnesses(member, crossings));
        let counts =
            |other: &usize| witnesses.as_ref().map_or(*other != member, |all| all.contains(other));
        let siblings =
            lines.iter().filter(|((_, other), _)| counts(other)).map(|&(_, count)| count);
        let half = siblings.clone().count().div_ceil(2);
        Comparison { own, siblings: siblings.take(half).fold(Count::default(), Count::plus) }
    }

    pub fn compare(&self, line: Line, without: &[Line]) -> Comparison {
        let (lines, crossings) = (self.lines(line.0, without), self.crossings(line.0));
        self.beside(line, self.traced(line, without), &lines, Some(&crossings))
    }

    /// Adds to `known` the lines that stand out, the clearest first. Each is set aside before the
    /// next is sought, since its losses also lie on every line that it crosses.
    pub fn find_culprits(
        &self,
        known: &mut Vec<Line>,
        among: Among,
        is_bad: impl Fn(Line, Comparison) -> bool,
    ) {
        loop {
            let clearest = [Way::In, Way::Out]
                .into_iter()
                .flat_map(|way| self.comparisons(way, known, among))
                .filter(|(_, comparison)| comparison.excess() > 0.0)
                .max_by(|a, b| a.1.evidence().total_cmp(&b.1.evidence()));
            match clearest {
                Some((line, its)) if its.evidence() >= EVIDENCE && is_bad(line, its) => {
                    known.push(line)
                }
                _ => return,
            }
        }
    }
}
