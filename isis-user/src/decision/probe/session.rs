//! One member's probes: their numbers, and those that are yet to come back.

use std::collections::VecDeque;

use super::{judge::ProbeId, performance::Averager, target::RouterLink};
use crate::{
    model::{probe::MemberProbe, time::Nanos},
    protocol::probe::Identity,
};

#[derive(Clone, Copy)]
pub struct InFlight {
    pub id: ProbeId,
    /// Partly random, so that only someone who has seen the probe can answer it.
    pub timestamp: u64,
    /// `None` if it is large, or if the daemon was held up while sending it.
    pub sent_at: Option<Nanos>,
    /// The length and the sum of a payload that must come back unchanged.
    pub payload: Option<(u32, u16)>,
    pub link: Option<RouterLink>,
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
    /// When a reflector with micro sessions last answered by another member.
    pub misrouted_at: Option<Nanos>,
    pub smoothed_round_trip: Option<Nanos>,
    pub report: MemberProbe,
    pub averager: Averager,
}

impl Session {
    pub fn note_sent(&mut self, probe: InFlight) {
        self.in_flight.push_back(Some(probe));
        self.next_sequence = self.next_sequence.wrapping_add(1);
    }

    /// The probe that is answered, the first time that it is.
    pub fn take(&mut self, answered: Identity) -> Option<InFlight> {
        let age = self.next_sequence.wrapping_sub(answered.sequence) as usize;
        let place = self.in_flight.len().checked_sub(age)?;
        let is_ours = answered.sender_id == 0 || answered.sender_id == self.micro_id;
        self.in_flight
            .get_mut(place)?
            .take_if(|probe| is_ours && probe.timestamp == answered.timestamp)
    }

    pub fn forget_unless(&mut self, is_awaited: impl Fn(ProbeId) -> bool) {
        let is_done =
            |probe: &mut Option<InFlight>| probe.is_none_or(|probe| !is_awaited(probe.id));
        while self.in_flight.pop_front_if(is_done).is_some() {}
    }

    pub fn note_answer(&mut self, round_trip: Option<Nanos>) {
        self.report.received += 1;
        if let Some(round_trip) = round_trip {
            self.report.round_trips.add(round_trip);
            let smoothed =
                self.smoothed_round_trip.map_or(round_trip, |last| (7 * last + round_trip) / 8);
            self.smoothed_round_trip = Some(smoothed);
        }
    }
}
