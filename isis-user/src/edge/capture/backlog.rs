//! Frames that are held back, in case something earlier is still to come.

use std::collections::{BTreeMap, VecDeque};

use super::TimedFrame;
use crate::model::time::Nanos;

/// A queue that is ordered by time, and then by the order of reading.
#[derive(Default)]
pub struct Backlog {
    /// Nearly all frames come in order, and a plain queue is faster for them than a tree.
    in_order: VecDeque<((Nanos, u64), TimedFrame)>,
    stragglers: BTreeMap<(Nanos, u64), TimedFrame>,
    serial: u64,
}

impl Backlog {
    pub fn push(&mut self, arrival: TimedFrame) {
        self.serial += 1;
        let place = (arrival.time, self.serial);
        if self.in_order.back().is_none_or(|(last, _)| *last < place) {
            self.in_order.push_back((place, arrival));
        } else {
            self.stragglers.insert(place, arrival);
        }
    }

    pub fn pop(&mut self) -> Option<TimedFrame> {
        let straggler = self.stragglers.first_key_value().map(|(place, _)| place);
        let is_next =
            |(place, _): &mut (_, _)| straggler.is_none_or(|straggler| *place < *straggler);
        let first = self.in_order.pop_front_if(is_next).or_else(|| self.stragglers.pop_first());
        first.map(|(_, arrival)| arrival)
    }
}
