//! The evidence for each hypothesis: Page's CUSUM test over the tables of the rounds.
//!
//! A case is opened by a loss, gains the log-likelihood ratio of each round, and is closed when its
//! score falls below zero. So the calm before a fault never dilutes the evidence for that fault.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use super::{
    faults::{Conclusion, Faults, Way, has_ceased},
    hypothesis::{Cause, Context, Hypothesis, Observation},
    peer::PeerId,
    round::{Round, Size},
    tuning::{
        CHANCE, DEAD_PROBES, DEAD_VLANS, LEAST_LOSS, LEAST_ROUNDS, LOSSY_ROUNDS, ODDS_RATIOS, PROOF,
    },
};
use crate::{
    decision::probe::statistics::{Count, Table},
    model::{interface::IfIndex, probe::Vlan},
};

/// The rounds since the last tested probe came back.
#[derive(Clone, Default)]
struct Run {
    table: Table,
    rounds: u32,
    vlans: BTreeSet<Vlan>,
}

impl Run {
    fn add(&mut self, table: Table, vlan: Vlan) {
        if table.tested.returned() > 0 {
            *self = Self::default();
        } else {
            self.table += table;
            self.rounds = self.rounds.saturating_add(1);
            self.vlans.insert(vlan);
        }
    }

    fn lost(&self) -> u32 {
        self.table.tested.lost
    }

    fn is_long(&self) -> bool {
        self.lost() >= DEAD_PROBES && self.rounds >= LEAST_ROUNDS
    }
}

/// The evidence for one hypothesis.
#[derive(Clone)]
pub struct Case {
    /// One for each of the odds ratios.
    scores: [f64; ODDS_RATIOS.len()],
    total: Table,
    lossy_rounds: u32,
    lossy_vlans: BTreeSet<Vlan>,
    /// Tested probes that have come back since the last loss.
    passed: u32,
    run: Run,
    runs_by_vlan: BTreeMap<Vlan, Run>,
    /// Rounds in a row that could not test the hypothesis.
    idle_rounds: u32,
    /// Rounds since the evidence became strong enough.
    rounds_since_proof: u32,
    siblings: BTreeSet<IfIndex>,
    /// The peer of the latest loss.
    pub peer: PeerId,
}

impl Case {
    fn open(peer: PeerId) -> Self {
        Self {
            scores: Default::default(),
            total: Table::default(),
            lossy_rounds: 0,
            lossy_vlans: BTreeSet::new(),
            passed: 0,
            run: Run::default(),
            runs_by_vlan: BTreeMap::new(),
            idle_rounds: 0,
            rounds_since_proof: 0,
            siblings: BTreeSet::new(),
            peer,
        }
    }

    /// Returns whether the case stays open.
    fn add(&mut self, mut observation: Observation, round: &Round) -> bool {
        let table = observation.total();
        if table.tested.sent == 0 {
            self.total.control += table.control;
        }
        if table.tested.sent == 0 || table.tested.returned() + table.control.returned() == 0 {
            self.idle_rounds = self.idle_rounds.saturating_add((round.peer == self.peer).into());
            return self.total.tested.sent > 0 || self.idle_rounds <= LEAST_ROUNDS;
        }
        let mut is_alive = false;
        for (score, odds_ratio) in self.scores.iter_mut().zip(ODDS_RATIOS) {
            let ratios =
                observation.tables.values().map(|table| table.log_likelihood_ratio(odds_ratio));
            *score += ratios.sum::<f64>();
            is_alive |= *score >= 0.0;
            *score = score.max(0.0);
        }
        self.total += table;
        self.idle_rounds = 0;
        self.siblings.append(&mut observation.siblings);
        self.run.add(table, round.vlan);
        self.runs_by_vlan.entry(round.vlan).or_default().add(table, round.vlan);
        self.passed += table.tested.sent;
        if table.tested.lost > 0 {
            (self.passed, self.peer) = (0, round.peer);
            self.lossy_rounds = self.lossy_rounds.saturating_add(1);
            self.lossy_vlans.insert(round.vlan);
        }
        let tested = self.total.tested;
        is_alive && tested.loss_rate() >= LEAST_LOSS && !has_ceased(tested, self.passed)
    }

    pub fn score(&self) -> f64 {
        self.scores.into_iter().fold(0.0, f64::max)
    }

    fn longest_run(&self) -> &Run {
        let runs = self.runs_by_vlan.values();
        runs.fold(&self.run, |longest, run| if run.lost() > longest.lost() { run } else { longest })
    }

    /// Whether most of the losses are one run that still goes on, as a dead link's would be.
    pub fn may_be_dead(&self) -> bool {
        2 * self.longest_run().lost() >= self.total.tested.lost
    }

    /// Whether about as many new flows are lost as a dead return path would take.
    pub fn may_be_unreached(&self, members: usize) -> bool {
        self.total.tested.sent <= 2 * members as u32 * self.total.tested.lost
    }

    pub fn has_lasting_run(&self) -> bool {
        self.longest_run().rounds >= LEAST_ROUNDS
    }

    /// Whether more probes to the same peer can still tell anything.
    pub fn needs_probes(&self, hypothesis: Hypothesis, members: usize) -> bool {
        !self.has_enough(hypothesis, members) && self.idle_rounds < LEAST_ROUNDS
    }

    fn has_enough(&self, hypothesis: Hypothesis, members: usize) -> bool {
        match hypothesis.cause {
            Cause::Unreached => self.proves_unreached(members),
            _ => self.proves_dead(),
        }
    }

    /// Whether the link is proved dead, and probes in this VLAN would show if it is dead as a whole.
    /// Only a few rounds are spent on that, since some peers cannot test the hypothesis.
    pub fn needs_probes_in(&self, vlan: Vlan, hypothesis: Hypothesis, members: usize) -> bool {
        let failed_in = match hypothesis.cause {
            Cause::Unreached => &self.lossy_vlans,
            _ => &self.run.vlans,
        };
        hypothesis.size == Size::Small
            && self.has_enough(hypothesis, members)
            && self.rounds_since_proof < 2 * DEAD_VLANS as u32
            && !failed_in.contains(&vlan)
    }

    pub fn proves_dead(&self) -> bool {
        self.score() >= PROOF && self.longest_run().is_long()
    }

    /// Silence alone may only mean that the far end does not use the member. Lost flows alone may
    /// be lost anywhere. Each must be beyond chance.
    fn proves_unreached(&self, members: usize) -> bool {
        let missed_by_chance = (1.0 - 1.0 / members as f64).ln();
        self.score() >= PROOF
            && self.lossy_rounds >= LEAST_ROUNDS
            && f64::from(self.total.tested.returned()) * -missed_by_chance >= PROOF
    }

    fn conclusion(&self, hypothesis: Hypothesis, dead_vlans: usize) -> Option<Conclusion> {
        let is_small = hypothesis.size == Size::Small;
        let dead_vlan = self.runs_by_vlan.iter().find(|(_, run)| {
            // The run over all VLANs is shorter only if a probe came back in another VLAN.
            is_small && run.is_long() && run.lost() > self.run.lost()
        });
        let (is_dead, vlan, table) = match dead_vlan {
            _ if hypothesis.cause == Cause::Unreached && self.lossy_vlans.len() < dead_vlans => {
                return None;
            }
            _ if hypothesis.cause == Cause::Unreached => {
                let lost = self.total.tested.lost;
                (true, None, Table { tested: Count { sent: lost, lost }, ..self.total })
            }
            _ if self.run.is_long() && (!is_small || self.run.vlans.len() >= dead_vlans) => {
                (true, None, self.run.table)
            }
            Some((&vlan, run)) => (true, Some(vlan), run.table),
            None if !self.may_be_dead() && self.lossy_rounds >= LOSSY_ROUNDS => {
                (false, None, self.total)
            }
            None => return None,
        };
        let (siblings, peer) = (self.siblings.clone(), self.peer);
        Some(Conclusion {
            member: hypothesis.member,
            ways: hypothesis.cause.ways(),
            size: hypothesis.size,
            is_dead,
            vlan,
            table,
            siblings,
            peer,
        })
    }
}

/// The open cases. There are none while nothing is lost.
#[derive(Clone, Default)]
pub struct Evidence(BTreeMap<Hypothesis, Case>);

impl Evidence {
    pub fn cases(&self) -> impl Iterator<Item = (Hypothesis, &Case)> + Clone {
        self.0.iter().map(|(&hypothesis, case)| (hypothesis, case))
    }

    pub fn retain(&mut self, keeps: impl Fn(Hypothesis, &Case) -> bool) {
        self.0.retain(|&hypothesis, case| keeps(hypothesis, case));
    }

    pub fn add_round(&mut self, round: &Round, context: Context<'_>) {
        let mut hypotheses = BTreeSet::from_iter(self.0.keys().copied());
        let is_unexplained = |probe: &&_| {
            context
                .faults
                .explaining(probe, round.vlan)
                .all(|(link, fault)| fault.is_retested_in(round) || link.way == Way::In)
        };
        for probe in round.probes.iter().filter(|probe| probe.is_lost()).filter(is_unexplained) {
            for &member in context.members.keys() {
                let all = Cause::ALL.map(|cause| Hypothesis { size: probe.size, cause, member });
                hypotheses.extend(all.into_iter().filter(|each| each.could_explain(probe)));
            }
        }
        for hypothesis in hypotheses {
            if hypothesis.is_refuted_by(round, context.faults) {
                self.0.remove(&hypothesis);
                continue;
            } else if round.probes.iter().all(|probe| probe.size != hypothesis.size) {
                continue;
            }
            let observation = hypothesis.observe(round, context);
            let Table { tested, control } = observation.total();
            if observation.is_testable
                && tested.lost > 0
                && (control.returned() > 0 || control.sent == 0)
            {
                // The loss of a large probe first raises the question whether small probes pass.
                // Otherwise large probes could use up the known flows of a dead return path.
                let small = Hypothesis { size: Size::Small, ..hypothesis };
                if !self.0.contains_key(&hypothesis) {
                    self.0.entry(small).or_insert_with(|| Case::open(round.peer));
                    self.0.insert(hypothesis, Case::open(round.peer));
                }
            }
            let Some(case) = self.0.get_mut(&hypothesis) else { continue };
            case.rounds_since_proof = match case.has_enough(hypothesis, context.members.len()) {
                true => case.rounds_since_proof.saturating_add(1),
                false => 0,
            };
            if !case.add(observation, round) {
                self.0.remove(&hypothesis);
            }
        }
    }

    /// Only the hypothesis that explains the losses best can be proved, because the losses of one
    /// link also lie on the paths of its siblings' probes. A dead member must fail in `dead_vlans`
    /// VLANs.
    pub fn conclusion(
        &self,
        members: usize,
        faults: &Faults,
        dead_vlans: impl Fn(IfIndex) -> usize,
        is_dead_outward: impl Fn(IfIndex) -> bool,
    ) -> Option<(Hypothesis, Conclusion)> {
        let is_unreached = |(hypothesis, _): &(Hypothesis, _)| hypothesis.cause == Cause::Unreached;
        let mut unreached = Vec::from_iter(self.cases().filter(is_unreached));
        // If several members receive nothing, the far end may have no use for some of them. A rival
        // counts long before it is proved, since its evidence may lag by chance.
        unreached.retain(|(_, case)| case.score() >= CHANCE);
        if unreached.len() > 1 {
            unreached.retain(|(hypothesis, _)| is_dead_outward(hypothesis.member));
        }
        unreached.retain(|(_, case)| case.proves_unreached(members));
        let mut proved =
            Vec::from_iter(self.cases().filter(|case| !is_unreached(case)).chain(unreached));
        proved.retain(|(hypothesis, case)| {
            // Less evidence is enough to add a direction to a member that is lossy already.
            let is_blamed = !faults.has_dead_return_path()
                && faults
                    .of(hypothesis.member)
                    .any(|(link, fault)| link.size == hypothesis.size && !fault.is_dead);
            case.score() >= if is_blamed { PROOF / 2.0 } else { PROOF }
        });
        // Rounding lets equal scores keep the order of their causes.
        proved.sort_by_key(|(_, case)| Reverse((case.score() * 1e6).round() as u64));
        let (best, _) = *proved.first()?;
        let of_best = proved
            .iter()
            .filter(|(other, _)| (other.member, other.size) == (best.member, best.size));
        let conclusions = of_best.filter_map(|&(hypothesis, case)| {
            Some((hypothesis, case.conclusion(hypothesis, dead_vlans(best.member))?))
        });
        // Any of the member's cases may be the first to show that it is dead.
        let mut dead = conclusions.clone().filter(|(hypothesis, conclusion)| {
            conclusion.is_dead && (conclusion.vlan.is_none() || *hypothesis == best)
        });
        dead.next().or_else(|| conclusions.into_iter().find(|&(hypothesis, _)| hypothesis == best))
    }
}
