//! The limit on probes, which no pattern of loss can raise: a token bucket.

use super::tuning::{BURST_PER_MEMBER, LARGE_EVERY};

/// Each round earns twice what a quiet round costs on average. What is not spent is saved, up to
/// one burst. It is counted in rounds, so a daemon that was paused has saved nothing.
#[derive(Default)]
pub struct Budget {
    /// How far the bucket is from full, in probes.
    spent: f64,
}

impl Budget {
    /// Starts a round, and returns how many probes it may have.
    pub fn allowance(&mut self, members: usize) -> u32 {
        let quiet_round = members as f64 * (1.0 + 1.0 / f64::from(LARGE_EVERY));
        let burst = f64::from(BURST_PER_MEMBER) * members as f64;
        self.spent = (self.spent.min(burst) - 2.0 * quiet_round).max(0.0);
        (burst - self.spent) as u32
    }

    pub fn spend(&mut self, probes: usize) {
        self.spent += probes as f64;
    }
}
