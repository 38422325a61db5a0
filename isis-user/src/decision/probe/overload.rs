//! Whether the host itself is dropping what arrives on a bundle, and so may have dropped our probes.

use crate::model::time::{Nanos, SECOND};

/// Frames of unknown protocols count as dropped too, and a healthy host has a few of those.
const LEAST_DROPS: u64 = 16;
const LEAST_DROPS_A_SECOND: u64 = 200;

#[derive(Default)]
pub struct Overload {
    /// The counter and the time, at the last round.
    last: Option<(u64, Nanos)>,
    /// The probes that the kernel program has consumed since then.
    consumed: u64,
    /// Some drivers count those as dropped. This is set once the counter shows that ours does not.
    ignores_consumed: bool,
}

impl Overload {
    pub fn note_consumed(&mut self) {
        self.consumed += 1;
    }

    /// Call this at every round. `drops` is the sum of the members' counters, or `None` if they were
    /// not read. A rate is only ever taken between two rounds in a row, so that a burst is not
    /// averaged over the calm before it.
    pub fn is_overloaded(&mut self, drops: Option<u64>, now: Nanos) -> bool {
        let consumed = std::mem::take(&mut self.consumed);
        let last = std::mem::replace(&mut self.last, drops.map(|drops| (drops, now)));
        let (Some(drops), Some((before, then))) = (drops, last) else { return false };
        let counted = drops.saturating_sub(before);
        self.ignores_consumed |= 2 * counted < consumed;
        let dropped = counted.saturating_sub(if self.ignores_consumed { 0 } else { consumed });
        dropped >= LEAST_DROPS
            && dropped.saturating_mul(SECOND / LEAST_DROPS_A_SECOND) >= now - then
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each round has the probes that were consumed and the counter, 100 ms after the last.
    fn overloaded(rounds: &[(u64, Option<u64>)]) -> bool {
        let (mut overload, mut result) = (Overload::default(), false);
        for (round, &(consumed, drops)) in (0..).zip(rounds) {
            (0..consumed).for_each(|_| overload.note_consumed());
            result = overload.is_overloaded(drops, round * SECOND / 10);
        }
        result
    }

    #[test]
    fn our_own_probes_are_subtracted_only_if_the_driver_counts_them() {
        assert!(!overloaded(&[(0, Some(0)), (40, Some(40)), (40, Some(80))]));
        assert!(overloaded(&[(0, Some(0)), (40, Some(40)), (40, Some(110))]));
        assert!(overloaded(&[(0, Some(0)), (40, Some(0)), (40, Some(30))]));
    }

    #[test]
    fn a_burst_is_not_averaged_over_the_calm_before_it() {
        let calm = [&[(0, Some(0))][..], &[(2, None); 600]].concat();
        assert!(overloaded(&[&calm[..], &[(2, Some(5)), (2, Some(50))]].concat()));
        assert!(!overloaded(&[&calm[..], &[(2, Some(500))]].concat()));
    }
}
