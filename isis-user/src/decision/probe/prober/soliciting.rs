//! Asking for the peer's MAC address by one member after another, while no probe returns.
//!
//! The kernel's own ARP always takes the same member, in each direction. If that is the dead one, we
//! never learn the router's address, or it forgets ours, and the healthy members seem dead too. A
//! request by any other member mends both. Its reply is the kernel's.

use super::Prober;
use crate::{
    model::time::{Nanos, SECOND},
    protocol::solicitation::Solicitation,
};

/// The kernel's own request comes first.
const HEAD_START: Nanos = SECOND / 2;
/// So many are a second apart. After that, the silence has some other cause.
const EAGER_ATTEMPTS: usize = 8;
const PATIENT_GAP: Nanos = 10 * SECOND;

#[derive(Default)]
pub struct Soliciting {
    /// By interface index.
    possible: Vec<(u32, Solicitation)>,
    turn: usize,
    /// Since the silence began.
    attempts: usize,
    last_at: Option<Nanos>,
}

impl Prober {
    pub fn set_solicitations(&mut self, possible: Vec<(u32, Solicitation)>) {
        self.soliciting.possible = possible;
    }

    /// The frame to send now, if any, and its port.
    pub fn solicit(&mut self, now: Nanos) -> Option<(u32, Vec<u8>)> {
        let unheard = self.judge.unheard();
        let is_worth_it = |port: u32| match self.lack {
            Some((_, since)) => now >= since + HEAD_START,
            None => unheard.contains(&port),
        };
        let Soliciting { possible, turn, attempts, last_at } = &mut self.soliciting;
        let choices = Vec::from_iter(possible.iter().filter(|(port, _)| is_worth_it(*port)));
        if choices.is_empty() {
            *attempts = 0;
            return None;
        }
        let gap = if *attempts < EAGER_ATTEMPTS { SECOND } else { PATIENT_GAP };
        if last_at.is_some_and(|at| now < at + gap) {
            return None;
        }
        (*turn, *attempts, *last_at) = (*turn + 1, *attempts + 1, Some(now));
        let (port, solicitation) = choices[*turn % choices.len()];
        Some((*port, solicitation.frame()))
    }
}
