//! Time as nanoseconds on the monotonic clock, which the kernel program shares and nobody can step.

use std::time::Duration;

pub type Nanos = u64;

pub const SECOND: Nanos = isis_common::layout::lsp::NANOS_PER_SECOND;
pub const MILLISECOND: Nanos = SECOND / 1000;
pub const NEVER: Nanos = Nanos::MAX;

/// Capped at 146 years, so that adding a few of these never overflows.
pub fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().min(1 << 62) as Nanos
}

pub fn seconds(count: impl Into<u64>) -> Nanos {
    count.into() * SECOND
}

/// A token bucket: `burst` at once, then one every `interval`.
#[derive(Clone, Copy, Debug)]
pub struct Throttle {
    interval: Nanos,
    allowance: Nanos,
    full_at: Nanos,
}

impl Throttle {
    pub const fn new(burst: u64, interval: Nanos) -> Self {
        Self { interval, allowance: (burst - 1) * interval, full_at: 0 }
    }

    pub fn ready_at(&self) -> Nanos {
        self.full_at.saturating_sub(self.allowance)
    }

    pub fn available(&self, now: Nanos) -> usize {
        let spare = (now + self.allowance).checked_sub(self.full_at.max(now));
        spare.map_or(0, |spare| (spare / self.interval + 1) as usize)
    }

    pub fn take(&mut self, now: Nanos) -> bool {
        let ready = now >= self.ready_at();
        if ready {
            self.full_at = self.full_at.max(now) + self.interval;
        }
        ready
    }
}
