//! One member's probes: their numbers, and those that are yet to come back.

use std::collections::VecDeque;

use super::{judge::ProbeId, performance::Averager, target::Link};
use crate::{
    model::{probe::MemberProbe, time::Nanos},
    protocol::probe::Identity,
};

/// A later one has got further.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sending {
    /// For a reason that is the host's own.
    Failed,
    /// By the member's filters, queue or driver.
    Refused,
    Sent,
}

#[derive(Clone, Copy)]
pub struct InFlight {
    pub id: ProbeId,
    /// Partly random, so that only someone who has seen the probe can answer it.
    pub timestamp: u64,
    /// `None` if it is large, or if the daemon was held up while sending it.
    pub sent_at: Option<Nanos>,
    pub link: Option<Link>,
    pub reflector_id: u16,
}

#[derive(Default)]
pub struct Session {
    pub micro_id: u16,
    pub next_sequence: u32,
    /// Up to the last that was sent; `None` for those that have been answered.
    in_flight: VecDeque<Option<InFlight>>,
    /// Learnt from replies, and forgotten when they stop: the cable may have been moved.
    pub reflector_id: u16,
    pub is_answered: bool,
    /// The furthest that any probe of the last round got.
    pub last_round: Option<Sending>,
    /// While its port refuses probes: when that was last looked into, and its count of packets sent.
    pub examined: Option<(Nanos, Option<u64>)>,
    /// The last round's probes of full size that were refused, and the port's drops at the last such.
    pub refused_large: Vec<ProbeId>,
    pub driver_drops: Option<u64>,
    /// How many of full size in a row the host has refused before they reached the driver, and when
    /// that was last too many.
    pub large_withheld: usize,
    pub withheld_at: Option<Nanos>,
    pub misrouted_at: Option<Nanos>,
    pub smoothed_round_trip: Option<Nanos>,
    pub report: MemberProbe,
    pub averager: Averager,
}

impl Session {
    pub fn note_sent(&mut self, probe: InFlight) {
        self.in_flight.push_back(Some(probe));
        self.next_sequence = self.next_sequence.wrapping_add(1);
        self.report.sent += 1;
    }

    /// The probe that is answered, the first time that it is.
    pub fn take(&mut self, answered: Identity) -> Option<InFlight> {
        let age = self.next_sequence.wrapping_sub(answered.sequence) as usize;
        let place = self.in_flight.len().checked_sub(age)?;
        let is_ours = answered.sender_id == 0 || answered.sender_id == self.micro_id;
        self.in_flight.get_mut(place)?.take_if(|its| is_ours && its.timestamp == answered.timestamp)
    }

    pub fn forget_unless(&mut self, is_awaited: impl Fn(ProbeId) -> bool) {
        while self.in_flight.pop_front_if(|its| its.is_none_or(|its| !is_awaited(its.id))).is_some()
        {
        }
    }

    pub fn note_round_trip(&mut self, round_trip: Nanos) {
        self.report.round_trips.add(round_trip);
        let smoothed =
            self.smoothed_round_trip.map_or(round_trip, |last| (7 * last + round_trip) / 8);
        self.smoothed_round_trip = Some(smoothed);
    }
}
