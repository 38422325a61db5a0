//! Asking for the peer's MAC address by each member whose probes do not return.
//!
//! The kernel's own ARP always takes the same member, in each direction. If that is the dead one, we
//! never learn the router's address, or it forgets ours, and the healthy members seem dead too. A
//! request by any other member mends both. Its reply is the kernel's.

use std::collections::BTreeMap;

use super::Prober;
use crate::{
    model::{
        interface::IfIndex,
        time::{Nanos, SECOND},
    },
    protocol::solicitation::Solicitation,
};

/// The kernel's own request comes first.
const HEAD_START: Nanos = SECOND / 2;
const LEAST_GAP: Nanos = SECOND / 4;
/// So many by one member are a second apart. After that, its silence has some other cause.
const EAGER_ATTEMPTS: usize = 4;
const PATIENT_GAP: Nanos = 10 * SECOND;

#[derive(Default)]
pub struct Soliciting {
    /// By interface index.
    possible: BTreeMap<IfIndex, Solicitation>,
    /// How many each has sent since its silence began, and when it may send the next.
    attempts: BTreeMap<IfIndex, (usize, Nanos)>,
    due: Nanos,
}

impl Prober {
    pub fn set_solicitations(&mut self, possible: BTreeMap<IfIndex, Solicitation>) {
        self.soliciting.possible = possible;
    }

    /// The frame to send now, if any, and its port.
    pub fn solicit(&mut self, now: Nanos) -> Option<(IfIndex, Vec<u8>)> {
        let unheard = self.judge.unheard();
        let is_worth_it = |port: IfIndex| match self.lack {
            Some((_, since)) => now >= since + HEAD_START,
            None => unheard.contains(&port),
        };
        let Soliciting { possible, attempts, due } = &mut self.soliciting;
        attempts.retain(|&port, &mut (_, next)| {
            possible.contains_key(&port) && (is_worth_it(port) || now < next)
        });
        let past = |port: &IfIndex| attempts.get(port).copied().unwrap_or_default();
        let ready = possible
            .iter()
            .filter(|(port, _)| is_worth_it(**port) && now >= past(port).1.max(*due));
        let (&port, solicitation) = ready.min_by_key(|(port, _)| past(port))?;
        let count = past(&port).0 + 1;
        attempts
            .insert(port, (count, now + if count < EAGER_ATTEMPTS { SECOND } else { PATIENT_GAP }));
        *due = now + LEAST_GAP;
        Some((port, solicitation.frame()))
    }
}
