//! All our ARP and neighbour solicitations, which share one limit.
//!
//! Some are probes. The others ask for the router's MAC address, by each member in turn. The kernel's
//! own ARP always takes the same member. If that member is dead, we never learn the router's MAC
//! address, or the router forgets ours, and the healthy members seem dead too.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
};

use super::{Ports, Prober, Sending};
use crate::{
    decision::probe::{
        addressing::Sharing,
        judge::{Fate, PeerId, ProbeId, Size},
        target::{Askable, Role},
    },
    model::{
        interface::IfIndex,
        probe::Vlan,
        time::{MILLISECOND, Nanos, SECOND},
    },
    protocol::solicitation::Solicitation,
};

/// Dynamic ARP Inspection shuts a port down at 15 ARP packets a second, the host's own included. With
/// this gap no second ever has more than four of ours.
const LEAST_GAP: Nanos = 255 * MILLISECOND;
/// So many requests by one member are a second apart. After that, its silence has some other cause.
const EAGER_ATTEMPTS: u32 = 4;
const PATIENT_GAP: Nanos = 10 * SECOND;
/// We announce an address only if the kernel confirmed it this lately. It may have moved to another
/// host, and that may be just why the probes are lost.
const CONFIRMED_WITHIN: Nanos = 3 * SECOND / 2;

#[derive(Clone, Copy)]
pub struct QueuedProbe {
    pub id: ProbeId,
    pub peer: PeerId,
    pub port: IfIndex,
}

/// An answer names no request, so it is taken for that to the last probe that its sender got.
#[derive(Clone, Copy)]
struct SentProbe {
    id: ProbeId,
    request: Solicitation,
    port: IfIndex,
    sent_at: Nanos,
}

#[derive(Clone, Copy)]
struct Attempts {
    wanted_since: Nanos,
    count: u32,
    due: Nanos,
}

#[derive(Default)]
pub struct Soliciting {
    pub addresses_read_at: Nanos,
    next_at: Nanos,
    queue: VecDeque<QueuedProbe>,
    awaited: BTreeMap<PeerId, SentProbe>,
    attempts: BTreeMap<(IfIndex, Vlan), Attempts>,
    was_probe_last: bool,
    /// When a probe last announced our address, or would have liked to.
    announced_at: Option<Nanos>,
    has_due_request: bool,
}

impl Soliciting {
    pub fn queue(&mut self, probe: QueuedProbe) {
        self.queue.push_back(probe);
    }

    pub fn has_queued_probes(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn has_queued_round(&self, round: u64) -> bool {
        self.queue.iter().any(|probe| probe.id.round == round)
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.has_queued_probes().then_some(self.next_at)
    }

    /// Whether it needs the kernel to confirm our addresses.
    pub fn is_busy(&self) -> bool {
        self.has_due_request || self.announced_at.is_some()
    }
}

impl Prober {
    /// Sends the next probe or request, if the limit allows.
    pub(super) fn solicit(&mut self, ports: &mut impl Ports, now: Nanos) {
        let request = self.due_request(now);
        let soliciting = &mut self.soliciting;
        soliciting.announced_at.take_if(|at| now >= *at + PATIENT_GAP);
        if now < soliciting.next_at {
            return;
        }
        // Probes and requests take turns.
        if let Some(Askable { origin, peer, .. }) =
            request.filter(|_| soliciting.was_probe_last || soliciting.queue.is_empty())
        {
            if let Some(attempts) = soliciting.attempts.get_mut(&(origin.port(), origin.vlan())) {
                attempts.count = attempts.count.saturating_add(1);
                attempts.due =
                    now + if attempts.count < EAGER_ATTEMPTS { SECOND } else { PATIENT_GAP };
            }
            // The answer to this request must not be taken for that to a lost probe.
            soliciting.awaited.retain(|_, sent| sent.request.peer != peer);
            if let Some(frame) = origin.solicitation(peer, None, true).frame() {
                ports.send(origin.port(), &frame);
            }
            (soliciting.was_probe_last, soliciting.next_at) = (false, ports.now() + LEAST_GAP);
        } else if let Some(probe) = soliciting.queue.pop_front() {
            self.send_queued(probe, ports);
            (self.soliciting.was_probe_last, self.soliciting.next_at) =
                (true, ports.now() + LEAST_GAP);
            if !self.soliciting.has_queued_round(probe.id.round) {
                self.judge.close_round(probe.id.round, ports.now());
            }
        }
    }

    fn send_queued(&mut self, QueuedProbe { id, peer, port }: QueuedProbe, ports: &mut impl Ports) {
        let (soliciting, now) = (&mut self.soliciting, ports.now());
        let path =
            self.contacts.find(peer).and_then(|(contact, _)| contact.target.paths.get(&port));
        let request = path.filter(|_| self.judge.takes_probes(peer)).and_then(|path| {
            Some(path.origin.solicitation(
                path.peer_address?,
                Some(path.peer_mac),
                self.sharing == Sharing::Shared,
            ))
        });
        let Some(mut request) = request else {
            self.judge.set_fate(id, Fate::Void);
            return;
        };
        if request.announces {
            soliciting.announced_at = Some(now);
            request.announces = now <= soliciting.addresses_read_at + CONFIRMED_WITHIN;
        }
        let sending = request.frame().map_or(Sending::Failed, |frame| ports.send(port, &frame));
        self.refusals.note(id, port, Size::Small, sending, &mut self.judge);
        soliciting.awaited.retain(|&other, sent| other != peer && self.judge.remembers(sent.id));
        if let Some(session) = self.sessions.get_mut(&port).filter(|_| sending == Sending::Sent) {
            session.report.sent += 1;
            soliciting.awaited.insert(peer, SentProbe { id, request, port, sent_at: now });
        }
    }

    /// Returns whether an answer was to a probe.
    pub(super) fn hear_solicited(
        &mut self,
        vlan: Vlan,
        peer: IpAddr,
        asker: IpAddr,
        came_by: IfIndex,
        at: Nanos,
    ) -> bool {
        let is_answered = |_: &PeerId, sent: &mut SentProbe| {
            let request = sent.request;
            let is_anonymous = peer.is_ipv4() && !request.announces;
            request.peer == peer
                && (vlan.tag() == request.vlan || vlan == Vlan::UNTAGGED)
                && if is_anonymous {
                    asker.is_unspecified()
                } else {
                    request.address == Some(asker)
                }
                && sent.sent_at <= at
        };
        let Some((_, sent)) = self.soliciting.awaited.extract_if(.., is_answered).next() else {
            return false;
        };
        let round_trip = at - sent.sent_at;
        if let Some(session) = self.sessions.get_mut(&sent.port) {
            session.note_answer(Some(round_trip));
        }
        self.broadcasts.note_answer(sent.port, came_by);
        self.judge.note_return(sent.id, came_by, Some(round_trip), round_trip);
        true
    }

    /// The request for a router's MAC address that is most overdue.
    fn due_request(&mut self, now: Nanos) -> Option<Askable> {
        let unheard = self.judge.unheard();
        let first_vlan = self.targets.askable.first().map(|askable| askable.origin.vlan());
        let is_wanted = |askable: &&Askable| {
            let (port, vlan) = (askable.origin.port(), askable.origin.vlan());
            let mut routers = self.contacts.all().filter(|contact| {
                (contact.target.vlan, contact.target.role) == (vlan, Role::Router)
            });
            let is_silent = routers.any(|router| {
                router.peers.values().all(|&peer| self.judge.unanswered_rounds(peer) > 0)
            });
            self.broadcasts.allows_probes()
                && (!askable.is_resolved
                    || is_silent
                    || (unheard.contains(&port) && first_vlan == Some(vlan)))
        };
        let wanted = Vec::from_iter(self.targets.askable.iter().filter(is_wanted).copied());
        let key = |askable: &Askable| (askable.origin.port(), askable.origin.vlan());
        let Soliciting { attempts, addresses_read_at, has_due_request, .. } = &mut self.soliciting;
        // A request that is no longer wanted is remembered until it would be due, so that a member
        // that comes and goes cannot ask more often.
        attempts.retain(|own, attempts| {
            now < attempts.due || wanted.iter().any(|askable| key(askable) == *own)
        });
        let mut due = Vec::new();
        for askable in wanted {
            let attempts = *attempts.entry(key(&askable)).or_insert(Attempts {
                wanted_since: now,
                count: 0,
                due: now,
            });
            if now >= attempts.due {
                due.push((attempts, askable));
            }
        }
        *has_due_request = !due.is_empty();
        due.retain(|(attempts, askable)| {
            let is_confirmed = *addresses_read_at >= attempts.wanted_since
                && now <= *addresses_read_at + CONFIRMED_WITHIN;
            is_confirmed || !askable.origin.solicitation(askable.peer, None, true).announces
        });
        due.into_iter()
            .min_by_key(|(attempts, _)| (attempts.count, attempts.due))
            .map(|(_, askable)| askable)
    }
}
