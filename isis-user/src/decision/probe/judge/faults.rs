//! The faults that are proved, and when they end.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    member::Members,
    peer::PeerId,
    round::{Probe, Round, Size},
    tuning::{HOLD, LEAST_LOSS, LEAST_ROUNDS, LONGEST_HOLD, MEASURED_PROBES, PROOF, SILENT_PROBES},
};
use crate::{
    decision::probe::statistics::{Count, Table},
    model::{interface::IfIndex, probe::Vlan, time::Nanos},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Out,
    In,
}

/// One direction of one member, for frames of at least one size, in one VLAN or in all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FaultSite {
    pub member: IfIndex,
    pub way: Way,
    pub size: Size,
    pub vlan: Option<Vlan>,
}

impl FaultSite {
    fn takes(self, probe: &Probe, vlan: Vlan) -> bool {
        probe.size >= self.size && self.vlan.is_none_or(|own| own == vlan)
    }

    fn carried(self, probe: &Probe) -> bool {
        match self.way {
            Way::Out => probe.member == self.member,
            Way::In => probe.returned_by().or(probe.return_path) == Some(self.member),
        }
    }

    /// Whether a fault of this link could cost a probe. A new flow may come back by any member. A
    /// port that lacks a VLAN lacks it both ways.
    pub fn explains(self, probe: &Probe, vlan: Vlan) -> bool {
        let may_return = probe.return_path.is_none_or(|path| path == self.member);
        let may_carry = match self.way {
            Way::Out => probe.member == self.member || (self.vlan.is_some() && may_return),
            Way::In => may_return,
        };
        may_carry && self.takes(probe, vlan)
    }
}

/// Whether a run of `passed` probes without a loss is too long for the loss that was `measured`.
pub fn has_ceased(measured: Count, passed: u32) -> bool {
    passed >= MEASURED_PROBES || f64::from(passed) * measured.loss_rate() >= PROOF
}

/// A hypothesis that is proved.
pub struct Conclusion {
    pub member: IfIndex,
    pub ways: &'static [Way],
    pub size: Size,
    pub is_dead: bool,
    /// `None` unless the member passes probes in another VLAN.
    pub vlan: Option<Vlan>,
    pub table: Table,
    pub siblings: BTreeSet<IfIndex>,
    pub peer: PeerId,
}

pub struct Fault {
    pub is_dead: bool,
    /// The counts that proved it, and the siblings that the member was compared with.
    pub proof: Table,
    pub siblings: BTreeSet<IfIndex>,
    /// The probes could not tell the member's two directions apart.
    pub is_loop: bool,
    /// It was proved while the member was new, so the member's first answer ends it.
    pub is_provisional: bool,
    /// The link's recent loss.
    pub loss: Count,
    pub peer: PeerId,
    /// Since when a dead link has passed some probes again.
    passing_since: Option<Nanos>,
    /// The probes since then, or since a lossy link was last reviewed.
    review: Table,
    /// Probes that have crossed the link since its last loss.
    passed: u32,
    /// New flows that have come back by other members since one was lost or came back by this one.
    avoided: u32,
    /// From this round on, the link's probes are evidence again, which can change the fault's kind.
    retest_from: Option<u64>,
}

impl Fault {
    pub fn is_retested_in(&self, round: &Round) -> bool {
        self.retest_from.is_some_and(|first| round.number >= first)
    }

    pub fn retest(&mut self, next_round: u64) {
        self.retest_from.get_or_insert(next_round);
    }

    pub fn is_passing(&self) -> bool {
        self.passing_since.is_some()
    }

    /// Returns whether the fault has ended. `has_passed` says that some probe crossed the link.
    fn review(
        &mut self,
        table: Table,
        has_passed: bool,
        round: u64,
        hold: Nanos,
        now: Nanos,
    ) -> bool {
        self.passed = if table.tested.lost > 0 { 0 } else { self.passed + table.tested.sent };
        self.loss += table.tested;
        if self.loss.sent >= 4 * MEASURED_PROBES {
            self.loss = self.loss.halved();
        }
        if self.is_dead && !self.is_passing() && !has_passed {
            return false;
        }
        self.review += table;
        let [own, siblings] = [self.review.tested, self.review.control].map(Count::loss_rate);
        if self.is_dead {
            self.retest(round);
            let held_until = *self.passing_since.get_or_insert(now) + hold;
            // A link that loses nearly all can pass two probes of three by chance.
            let needed = if self.review.tested.lost == 0 { LEAST_ROUNDS } else { SILENT_PROBES };
            if now < held_until || self.review.tested.sent < needed {
                return self.is_provisional;
            }
            (self.passing_since, self.review) = Default::default();
            // It must be nearer to its siblings than to a dead link.
            return own < (1.0 + siblings) / 2.0;
        }
        let is_reviewed = self.review.tested.sent >= MEASURED_PROBES;
        if is_reviewed {
            self.review = Table::default();
        }
        has_ceased(self.loss, self.passed) || (is_reviewed && own - siblings < LEAST_LOSS / 3.0)
    }

    /// Whether the far end has stopped sending by a link that failed inward.
    fn is_abandoned(&mut self, link: FaultSite, round: &Round, members: usize) -> bool {
        for probe in round.sent().filter(|probe| probe.size == link.size) {
            if probe.return_path.is_none() && link.takes(probe, round.vlan) {
                let has_avoided = probe.returned_by().is_some_and(|by| by != link.member);
                self.avoided = if has_avoided { self.avoided + 1 } else { 0 };
            }
        }
        f64::from(self.avoided) >= PROOF * members as f64
    }
}

/// How long a member that was dead must pass its probes.
#[derive(Clone, Copy)]
struct Hold {
    time: Nanos,
    ended_at: Option<Nanos>,
}

#[derive(Default)]
pub struct Faults {
    active: BTreeMap<FaultSite, Fault>,
    /// Those of ports that are not usable at present.
    parked: BTreeMap<FaultSite, Fault>,
    holds: BTreeMap<IfIndex, Hold>,
}

impl Faults {
    pub fn all(&self) -> impl Iterator<Item = (FaultSite, &Fault)> + Clone {
        self.active.iter().map(|(&link, fault)| (link, fault))
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = (FaultSite, &mut Fault)> {
        self.active.iter_mut().map(|(&link, fault)| (link, fault))
    }

    pub fn of(&self, member: IfIndex) -> impl Iterator<Item = (FaultSite, &Fault)> + Clone {
        self.all().filter(move |(link, _)| link.member == member)
    }

    /// The faults that could have cost a probe.
    pub fn explaining(
        &self,
        probe: &Probe,
        vlan: Vlan,
    ) -> impl Iterator<Item = (FaultSite, &Fault)> {
        self.all().filter(move |(link, _)| link.explains(probe, vlan))
    }

    pub fn dead_return_paths(&self) -> impl Iterator<Item = IfIndex> {
        let dead = self.all().filter(|(link, fault)| {
            fault.is_dead && (link.way, link.size) == (Way::In, Size::Small)
        });
        dead.map(|(link, _)| link.member)
    }

    pub fn has_dead_return_path(&self) -> bool {
        self.dead_return_paths().next().is_some()
    }

    pub fn set_members(&mut self, members: &Members) {
        self.parked.append(&mut self.active);
        self.active
            .extend(self.parked.extract_if(.., |link, _| members.contains_key(&link.member)));
    }

    pub fn retain_ports(&mut self, is_port: impl Fn(IfIndex) -> bool) {
        self.parked.retain(|link, _| is_port(link.member));
        self.holds.retain(|&member, _| is_port(member));
    }

    pub fn forget(&mut self, member: IfIndex) {
        self.active.retain(|link, _| link.member != member);
    }

    pub fn retain_vlans(&mut self, is_probed: impl Fn(Vlan) -> bool) {
        self.active.retain(|link, _| link.vlan.is_none_or(&is_probed));
    }

    /// Returns whether a link is blamed that had no fault.
    pub fn add(
        &mut self,
        conclusion: Conclusion,
        is_loop: bool,
        is_member_new: bool,
        next_round: u64,
        now: Nanos,
    ) -> bool {
        let Conclusion { member, ways, size, is_dead, vlan, table, siblings, peer } = conclusion;
        let hold = self.holds.entry(member).or_insert(Hold { time: HOLD, ended_at: None });
        if let Some(ended_at) = hold.ended_at.take_if(|_| is_dead) {
            let is_relapse = now < ended_at + LONGEST_HOLD;
            hold.time = if is_relapse { LONGEST_HOLD.min(2 * hold.time) } else { HOLD };
        }
        let mut is_news = false;
        // A missing VLAN is one fault, which explains the losses in both directions.
        let is_one_fault = vlan.is_some() && ways.len() > 1;
        for &way in if is_one_fault { &[Way::Out] } else { ways } {
            let link = FaultSite { member, way, size, vlan };
            let earlier = self.active.remove(&link);
            is_news |= earlier.is_none();
            self.active.retain(|other, fault| {
                // A dead VLAN and a dead member are rival explanations of the same losses.
                let is_rival =
                    other.size == size && is_dead && other.vlan.is_some() != vlan.is_some();
                let is_covered = other.size > size && vlan.is_none() && (is_dead || !fault.is_dead);
                (other.member, other.way) != (member, way) || !(is_rival || is_covered)
            });
            let measured = earlier.as_ref().filter(|earlier| !earlier.is_dead && !is_dead);
            let fault = Fault {
                is_dead,
                proof: table,
                siblings: siblings.clone(),
                is_loop: is_loop || is_one_fault,
                is_provisional: is_member_new
                    && earlier.as_ref().is_none_or(|old| old.is_provisional),
                loss: measured.map_or(table.tested, |earlier| earlier.loss),
                peer,
                passing_since: None,
                review: Table::default(),
                passed: 0,
                avoided: 0,
                retest_from: (!is_dead).then_some(next_round),
            };
            self.active.insert(link, fault);
        }
        is_news
    }

    /// Ends the faults that a round shows to be over, and returns their links.
    pub fn review(&mut self, round: &Round, members: &Members, now: Nanos) -> Vec<FaultSite> {
        let tables =
            Vec::from_iter(self.active.keys().map(|&link| (link, self.table(link, round))));
        let mut recovered = Vec::new();
        for (link, table) in tables {
            let (Some(fault), Some(hold)) =
                (self.active.get_mut(&link), self.holds.get_mut(&link.member))
            else {
                continue;
            };
            fault.is_provisional &= members.get(&link.member).is_some_and(|own| own.is_new(now));
            let is_abandoned = link.way == Way::In
                && round.peer == fault.peer
                && fault.is_abandoned(link, round, members.len());
            let has_passed = round.sent().any(|probe| {
                !probe.is_lost() && link.carried(probe) && link.takes(probe, round.vlan)
            });
            if fault.review(table, has_passed, round.number, hold.time, now) || is_abandoned {
                if fault.is_dead && !fault.is_provisional {
                    hold.ended_at = Some(now);
                }
                self.active.remove(&link);
                recovered.push(link);
            }
        }
        recovered
    }

    /// A round's probes over a faulty link, beside those that no fault could touch.
    fn table(&self, link: FaultSite, round: &Round) -> Table {
        let mut table = Table::default();
        for probe in round.sent().filter(|probe| probe.size == link.size) {
            let mut faults = self.explaining(probe, round.vlan);
            // A new flow is seen to take a return path only if it is not lost there.
            let is_fair = link.way == Way::Out || probe.return_path.is_some();
            if is_fair && link.takes(probe, round.vlan) && faults.all(|(other, _)| other == link) {
                table.add_probe(link.carried(probe), probe.is_lost());
            }
        }
        table
    }
}
