//! Whether the host itself is dropping what arrives on a bundle, probes among it.

use crate::model::time::{Nanos, SECOND};

/// Frames of unknown protocols count as dropped too, and a healthy host has a few of those.
const LEAST_DROPS: u64 = 16;
const LEAST_DROPS_A_SECOND: u64 = 200;

#[derive(Default)]
pub struct Overload {
    last: Option<(u64, Nanos)>,
    /// Some drivers count the probes that the kernel program consumes as dropped.
    consumed: u64,
}

impl Overload {
    pub fn note_consumed(&mut self) {
        self.consumed += 1;
    }

    /// `drops` is the sum of the members' counters.
    pub fn is_shedding(&mut self, drops: u64, now: Nanos) -> bool {
        let consumed = std::mem::take(&mut self.consumed);
        self.last.replace((drops, now)).is_some_and(|(before, then)| {
            let dropped = drops.saturating_sub(before + consumed);
            dropped >= LEAST_DROPS
                && dropped.saturating_mul(SECOND / LEAST_DROPS_A_SECOND) >= now - then
        })
    }
}
