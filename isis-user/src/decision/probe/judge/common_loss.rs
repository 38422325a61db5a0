//! The loss that no known fault explains.

use std::collections::BTreeMap;

use super::{
    faults::has_ceased,
    tuning::{DEAD_PROBES, LEAST_LOSS, LOSSY_ROUNDS, MEASURED_PROBES, PROOF},
};
use crate::{
    decision::probe::statistics::{Count, Table},
    model::interface::IfIndex,
};

/// Counted from the first loss after a calm, so that the calm does not dilute it.
#[derive(Default)]
pub struct CommonLoss {
    /// By the member that sent the probes.
    counts: BTreeMap<IfIndex, Count>,
    lossy_rounds: u32,
    /// Probes that have come back since the last loss.
    passed: u32,
}

impl CommonLoss {
    /// Takes each probe's member, and whether the probe was lost.
    pub fn add_round(&mut self, probes: &[(IfIndex, bool)]) {
        if probes.iter().any(|&(_, is_lost)| is_lost) {
            (self.lossy_rounds, self.passed) = (self.lossy_rounds.saturating_add(1), 0);
        } else if self.lossy_rounds == 0 {
            return;
        } else {
            self.passed += probes.len() as u32;
        }
        for &(member, is_lost) in probes {
            *self.counts.entry(member).or_default() += Count::of_probe(is_lost);
        }
        if self.counts.values().any(|count| count.sent >= 4 * MEASURED_PROBES) {
            self.counts.values_mut().for_each(|count| *count = count.halved());
        }
        if has_ceased(self.total(), self.passed) || self.total().loss_rate() < LEAST_LOSS / 3.0 {
            *self = Self::default();
        }
    }

    fn total(&self) -> Count {
        self.counts.values().fold(Count::default(), |total, &count| total + count)
    }

    /// The share that is lost, if that is worth a warning.
    pub fn rate(&self) -> Option<f64> {
        let rate = self.total().loss_rate();
        let matters = || rate >= LEAST_LOSS || !self.worst_members().is_empty();
        (self.lossy_rounds >= 2 * LOSSY_ROUNDS && matters()).then_some(rate)
    }

    /// Whether so much is lost that one faulty link would stand out by now.
    pub fn is_established(&self) -> bool {
        self.total().lost >= 2 * DEAD_PROBES && self.rate().is_some()
    }

    /// One or two losses are not yet a rate, so they are spread over a whole measurement.
    pub fn rate_of(&self, member: IfIndex) -> f64 {
        let count = self.counts.get(&member).copied().unwrap_or_default();
        let least_sent = if self.lossy_rounds < LOSSY_ROUNDS { MEASURED_PROBES } else { 0 };
        Count { sent: count.sent.max(least_sent), ..count }.loss_rate()
    }

    /// The members that lose more than the average, if the difference is beyond chance.
    pub fn worst_members(&self) -> Vec<IfIndex> {
        let average = self.total().loss_rate();
        let (mut table, mut worst) = (Table::default(), Vec::new());
        for (&member, &count) in &self.counts {
            if count.loss_rate() > average {
                table.tested += count;
                worst.push(member);
            } else {
                table.control += count;
            }
        }
        // The groups were chosen by their results, so the test is corrected for the 2ⁿ possible
        // choices (Bonferroni).
        let choices = self.counts.len() as f64 * std::f64::consts::LN_2;
        if -table.fisher_log_p() >= PROOF + choices { worst } else { Vec::new() }
    }
}
