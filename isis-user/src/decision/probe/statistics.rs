//! The statistical tests that compare two groups of probes.
//!
//! Both tests are conditional: they take the total number of losses as given, and ask only how the
//! losses are split between the groups. If neither group is worse, that split follows the
//! hypergeometric distribution, whatever causes the losses.

use std::ops::{Add, AddAssign};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub sent: u32,
    pub lost: u32,
}

impl Count {
    pub fn of_probe(is_lost: bool) -> Self {
        Self { sent: 1, lost: is_lost.into() }
    }

    pub fn returned(self) -> u32 {
        self.sent - self.lost
    }

    pub fn loss_rate(self) -> f64 {
        f64::from(self.lost) / f64::from(self.sent.max(1))
    }

    /// Keeps the rate, and gives later probes twice the weight.
    pub fn halved(self) -> Self {
        Self { sent: self.sent / 2, lost: self.lost / 2 }
    }
}

impl Add for Count {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            sent: self.sent.saturating_add(other.sent),
            lost: self.lost.saturating_add(other.lost),
        }
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// A two-by-two table: the probes that crossed the link under test, and those that did not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub tested: Count,
    pub control: Count,
}

impl AddAssign for Table {
    fn add_assign(&mut self, other: Self) {
        self.tested += other.tested;
        self.control += other.control;
    }
}

impl Table {
    pub fn add_probe(&mut self, is_tested: bool, is_lost: bool) {
        let group = if is_tested { &mut self.tested } else { &mut self.control };
        *group += Count::of_probe(is_lost);
    }

    /// The hypergeometric distribution: each number of losses that the tested group could have,
    /// with the logarithm of a weight that is proportional to its probability.
    fn hypergeometric(self) -> impl Iterator<Item = (u32, f64)> + Clone {
        let lost = self.tested.lost + self.control.lost;
        let fewest = lost.saturating_sub(self.control.sent);
        (fewest..=lost.min(self.tested.sent)).scan(0.0, move |log_weight: &mut f64, losses| {
            if losses > fewest {
                let more = f64::from(self.tested.sent - losses + 1) * f64::from(lost - losses + 1);
                let fewer = f64::from(losses) * f64::from(self.control.sent + losses - lost);
                *log_weight += (more / fewer).ln();
            }
            Some((losses, *log_weight))
        })
    }

    /// The natural logarithm of the p-value of Fisher's exact test, one-sided: the chance that
    /// the tested group has at least this many of the losses, if neither group is worse.
    pub fn fisher_log_p(self) -> f64 {
        let all = self.hypergeometric();
        let tail = all.clone().filter(|&(losses, _)| losses >= self.tested.lost);
        log_sum(tail.map(|(_, weight)| weight)) - log_sum(all.map(|(_, weight)| weight))
    }

    /// How much more likely this table is if the tested group's odds of loss are `odds_ratio`
    /// times the control group's (Fisher's noncentral hypergeometric distribution) than if they
    /// are equal, as a natural logarithm. Page's CUSUM test adds these up.
    pub fn log_likelihood_ratio(self, odds_ratio: f64) -> f64 {
        let all = self.hypergeometric();
        let excess = |losses: u32| f64::from(losses) - f64::from(self.tested.lost);
        let tilted = all.clone().map(|(losses, weight)| weight + excess(losses) * odds_ratio.ln());
        log_sum(all.map(|(_, weight)| weight)) - log_sum(tilted)
    }
}

/// The logarithm of a sum, from the logarithms of its terms, without overflow.
fn log_sum(terms: impl Iterator<Item = f64> + Clone) -> f64 {
    let largest = terms.clone().fold(f64::MIN, f64::max);
    largest + terms.map(|term| (term - largest).exp()).sum::<f64>().ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table([lost, sent, control_lost, control_sent]: [u32; 4]) -> Table {
        Table {
            tested: Count { sent, lost },
            control: Count { sent: control_sent, lost: control_lost },
        }
    }

    /// The values are those of SciPy's `fisher_exact`. The first is Fisher's tea tasting, 17/70.
    #[test]
    fn fishers_exact_test_gives_the_reference_values() {
        for (counts, log_p) in [
            ([3, 4, 1, 4], -1.4152819),
            ([48, 48, 0, 64], -73.9086825),
            ([30, 600, 2, 600], -16.2346920),
            ([5, 100, 40, 300], -0.0040353),
            ([900, 4000, 850, 4000], -2.3800368),
        ] {
            let found = table(counts).fisher_log_p();
            assert!((found - log_p).abs() < 1e-6, "{counts:?}: {found}");
        }
    }

    /// The values are SciPy's `nchypergeom_fisher.logpmf` less its `hypergeom.logpmf`.
    #[test]
    fn the_likelihood_ratio_gives_the_reference_values() {
        for (counts, odds_ratio, ratio) in [
            ([1, 1, 0, 1], 3.0, 0.4054651),
            ([0, 1, 1, 1], 30.0, -2.7408400),
            ([13, 13, 0, 25], 1000.0, 22.1130164),
            ([4, 13, 9, 25], 3.0, -1.7083007),
            ([2, 2, 5, 31], 30.0, 2.9575400),
        ] {
            let found = table(counts).log_likelihood_ratio(odds_ratio);
            assert!((found - ratio).abs() < 1e-6, "{counts:?}: {found}");
        }
    }

    #[test]
    fn a_table_with_one_group_or_one_outcome_shows_nothing() {
        for counts in [[0, 0, 0, 0], [3, 8, 0, 0], [0, 0, 3, 8], [0, 8, 0, 8], [8, 8, 8, 8]] {
            assert_eq!(table(counts).log_likelihood_ratio(30.0), 0.0);
            assert_eq!(table(counts).fisher_log_p(), 0.0);
        }
    }
}
