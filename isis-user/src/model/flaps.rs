//! How often an adjacency has dropped lately.

use std::collections::VecDeque;

use super::time::{MILLISECOND, Nanos, SECOND};

/// One drop is a fault and two may be its repair; this many is a pattern.
const FLAPPING: usize = 3;
const SHORTEST_WINDOW: Nanos = 300 * SECOND;
/// Long enough for `FLAPPING` drops that each take a hold time, and as long again to recover.
const WINDOW_IN_HOLD_TIMES: u64 = 6;
/// The adjacencies of several levels or VLANs drop together, and count once.
const TOGETHER: Nanos = 100 * MILLISECOND;
const MOST_REMEMBERED: usize = 100;

#[derive(Default)]
pub struct Flaps {
    drops: VecDeque<Nanos>,
    window: Nanos,
}

impl Flaps {
    pub fn note(&mut self, hold_time: Nanos, at: Nanos) {
        if self.drops.back().is_some_and(|&last| at < last + TOGETHER) {
            return;
        }
        if self.drops.len() == MOST_REMEMBERED {
            self.drops.pop_front();
        }
        self.drops.push_back(at);
        self.window = SHORTEST_WINDOW.max(WINDOW_IN_HOLD_TIMES * hold_time);
    }

    pub fn recent(&self, now: Nanos) -> usize {
        self.drops.iter().filter(|&&at| now < at + self.window).count()
    }

    /// The number of recent drops, and the seconds that count as recent, if they are too many.
    pub fn flapping(&self, now: Nanos) -> Option<(usize, u64)> {
        Some((self.recent(now), self.window / SECOND)).filter(|&(drops, _)| drops >= FLAPPING)
    }
}
