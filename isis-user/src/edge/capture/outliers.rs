//! Telling a wrong timestamp from a long silence in the capture.

use std::collections::VecDeque;

use super::{ClockFaults, TimedFrame};
use crate::model::time::{Nanos, SECOND};

/// A smaller jump in time is always believed. By default, routers refresh an LSP this long before
/// it expires.
pub const LEAP: Nanos = 300 * SECOND;
/// Less disorder than this is usual between the interfaces or queues of one capture.
pub const JITTER: Nanos = SECOND;
/// No capture is silent for so long: a clock was wrong.
const YEAR: Nanos = 365 * 86_400 * SECOND;
/// How many frames after a jump are used to decide whether the jump is real.
const FRAMES_CONSULTED: usize = 16;

/// For the frames of one file, in the order in which they were written.
#[derive(Default)]
pub struct OutlierFilter {
    waiting: VecDeque<TimedFrame>,
    /// The earliest and latest dates that were believed.
    span: Option<(Nanos, Nanos)>,
    previous: Nanos,
}

impl OutlierFilter {
    pub fn push(&mut self, arrival: TimedFrame) {
        self.waiting.push_back(arrival);
    }

    /// The next frame, as soon as its timestamp can be judged. `at_end` says that no more frames
    /// will come.
    pub fn pop(&mut self, at_end: bool, faults: &mut ClockFaults) -> Option<TimedFrame> {
        let dated = self.waiting.front()?.dated;
        let is_leap = self
            .span
            .is_none_or(|(earliest, latest)| dated + LEAP < earliest || dated > latest + LEAP);
        if is_leap && !at_end && self.waiting.len() <= FRAMES_CONSULTED {
            return None;
        }
        let mut arrival = self.waiting.pop_front()?;
        if is_leap && let Some(time) = self.correction(dated) {
            faults.outliers.add(dated.abs_diff(time), dated);
            arrival.time = time;
            return Some(arrival);
        }
        let (earliest, latest) = self.span.unwrap_or((dated, dated));
        if dated + JITTER < latest {
            faults.disordered.add(latest - dated, dated);
        }
        self.span = Some((earliest.min(dated), latest.max(dated)));
        self.previous = dated;
        Some(arrival)
    }

    /// The time of a neighbouring frame, if the timestamp `dated` is wrong. It is wrong if most
    /// neighbours contradict it, and the last of them does too.
    fn correction(&self, dated: Nanos) -> Option<Nanos> {
        let is_first = self.span.is_none();
        let contradicts = |time: Nanos| {
            let goes_on_as_before = is_first || time + LEAP >= self.previous;
            let is_ahead = dated > time + LEAP && goes_on_as_before;
            let is_behind = if is_first {
                time > dated + YEAR
            } else {
                dated < self.previous && goes_on_as_before
            };
            is_ahead || is_behind
        };
        let following = self.waiting.iter().map(|arrival| arrival.dated);
        let Some(last) = following.clone().next_back() else {
            // A capture may end after a silence, but its last frame cannot be far earlier than the
            // frame before.
            let is_wrong = dated < self.previous || dated > self.previous + YEAR;
            return (is_wrong && !is_first).then_some(self.previous);
        };
        let mut contradicting = (!is_first)
            .then_some(self.previous)
            .into_iter()
            .chain(following.filter(|&time| contradicts(time)));
        let neighbors = self.waiting.len() + usize::from(!is_first);
        if contradicts(last) && 2 * contradicting.clone().count() > neighbors {
            contradicting.next()
        } else {
            None
        }
    }
}
