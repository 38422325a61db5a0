//! What the kernel program has seen come in: answers to our probes, and the neighbours' own frames.

use isis_common::{
    layout::probes::{self as messages, Return, ReturnKind},
    wire::ethernet::as_number,
};

use super::Prober;
use crate::{
    decision::probe::{
        broadcast::Arrival,
        contacts::{Contact, Question},
        judge::Fate,
        overheard::Machine,
        target::Targets,
    },
    model::{config::ProbeMethod, interface::IfIndex, probe::Vlan},
    protocol::{
        probe::{Reply, serial_of_broadcast},
        solicitation::{NeighborFrame, NeighborMessage},
    },
};

impl Prober {
    /// Answers were lost on their way from the kernel program.
    pub fn void_losses(&mut self) {
        self.judge.void_losses();
    }

    /// The same for overheard frames, which matter only while they answer probes.
    pub fn void_solicited_losses(&mut self) {
        if self.contacts.all().any(|contact| contact.peers.contains_key(&Question::Solicit)) {
            self.judge.void_losses();
        }
    }

    pub fn hear(&mut self, arrival: &Return) {
        self.overload.note_consumed();
        let (port, method) = (IfIndex(arrival.ifindex), self.config.method);
        let is_reflected = arrival.kind == ReturnKind::Reflected as u32;
        if arrival.kind == ReturnKind::Broadcast as u32 {
            if let Some(serial) = serial_of_broadcast(&arrival.payload) {
                self.broadcasts.hear(serial, port);
            }
        } else if is_reflected == method.is_reflected() && !self.is_own_mac(arrival.source) {
            let reply = match is_reflected {
                true => Reply::of_reflector(&arrival.payload, method == ProbeMethod::Stamp),
                false => Reply::of_echo(&arrival.payload),
            };
            if let Some(reply) = reply {
                self.hear_reply(reply, arrival);
            }
        }
    }

    /// A switch floods our own frames to the members that it does not aggregate: broadcasts, and
    /// echoes while it does not know the router's MAC address. Those copies come from no other machine.
    fn is_own_mac(&self, source: u64) -> bool {
        let Targets { targets, askable, broadcasters, .. } = &self.targets;
        let paths = targets.iter().flat_map(|target| target.paths.values());
        let asking = askable.iter().map(|askable| &askable.origin);
        let mut origins = paths.map(|path| &path.origin).chain(asking).chain(broadcasters.values());
        origins.any(|origin| as_number(origin.mac()) == source)
    }

    fn hear_reply(&mut self, reply: Reply, arrival: &Return) {
        let came_by = IfIndex(arrival.ifindex);
        let mut sessions = self.sessions.iter_mut();
        let Some((sent_by, probe, session)) =
            sessions.find_map(|(&port, session)| Some((port, session.take(reply.to)?, session)))
        else {
            return;
        };
        if let Some((len, sum)) = probe.payload
            && (len, u32::from(sum)) != (arrival.len, arrival.sum)
        {
            // A shorter answer is the first fragment from a peer with a smaller MTU.
            session.report.corrupted += u64::from(len == arrival.len);
            return;
        }
        if self.config.method.is_reflected() {
            self.has_micro_sessions = reply.to.sender_id != 0;
            // RFC 9534 section 3.2 discards these. Yet the member did carry the request.
            let is_other_reflector =
                probe.reflector_id != 0 && probe.reflector_id != reply.reflector_id;
            if self.has_micro_sessions && (sent_by != came_by || is_other_reflector) {
                if sent_by != came_by {
                    session.misrouted_at = Some(arrival.received_ns);
                }
                self.judge.set_fate(probe.id, Fate::Void);
                self.judge.forget_faults(sent_by);
                return;
            }
            session.reflector_id = if self.has_micro_sessions { reply.reflector_id } else { 0 };
            session.is_answered = true;
        }
        let elapsed = probe.sent_at.map(|sent_at| arrival.received_ns.saturating_sub(sent_at));
        // A reflector with a coarse clock may claim more than the whole trip.
        let round_trip = elapsed.map(|all| all.checked_sub(reply.residence).unwrap_or(all));
        session.note_answer(round_trip);
        if let Some(link) = probe.link {
            self.label_links.note(link, came_by);
        }
        self.broadcasts.note_answer(sent_by, came_by);
        self.judge.note_return(probe.id, came_by, round_trip, elapsed.unwrap_or(0));
    }

    pub fn overhear(&mut self, arrival: &messages::Overheard) {
        let Some(frame) = NeighborFrame::parse(&arrival.frame) else { return };
        let (port, at) = (IfIndex(arrival.ifindex), arrival.received_ns);
        let vlan = match (Vlan(arrival.stripped_vlan as u16).tag(), frame.vlan) {
            // We never send with two tags.
            (Some(_), Some(_)) => return,
            (outer, inner) => Vlan::of_tag(outer.or(inner)),
        };
        if self.is_own_mac(as_number(frame.source)) {
            return;
        }
        self.broadcasts.note_arrival(port, self.classify(&frame, vlan));
        // A standby may be cabled to another network, so it teaches us no peers.
        if self.broadcasts.standbys().any(|standby| standby == port) {
            return;
        }
        let is_in_vlan =
            |contact: &&mut Contact| vlan == contact.target.vlan || vlan == Vlan::UNTAGGED;
        let mut has_changed = false;
        match frame.message {
            NeighborMessage::Present { address, mac, asker } => {
                self.overheard.note(vlan, address, Machine { mac, heard_at: at }, asker.is_some());
                let is_answer =
                    asker.is_some_and(|asker| self.hear_solicited(vlan, address, asker, port, at));
                let is_for_probes = is_answer || asker.is_some_and(|asker| asker.is_unspecified());
                if frame.destination.is_some() && !is_for_probes && !self.is_for_host(&frame) {
                    self.overheard.note_use(vlan, at);
                }
            }
            NeighborMessage::Claiming(address) => {
                for contact in self.contacts.all_mut().filter(is_in_vlan) {
                    if contact.target.paths.values().any(|path| path.peer_address == Some(address))
                    {
                        (contact.claimed_at, has_changed) = (Some(at), true);
                    }
                }
            }
            NeighborMessage::Redirect(address) => {
                for contact in self
                    .contacts
                    .all_mut()
                    .filter(is_in_vlan)
                    .filter(|contact| !contact.is_redirecting)
                {
                    if contact.peers.contains_key(&Question::Echo)
                        && contact
                            .target
                            .paths
                            .values()
                            .any(|path| path.origin.address() == Some(address))
                    {
                        (contact.is_redirecting, has_changed) = (true, true);
                    }
                }
            }
        }
        if has_changed {
            self.review_contacts(at);
        }
    }

    fn classify(&self, frame: &NeighborFrame, vlan: Vlan) -> Arrival {
        if frame.destination.is_some() {
            return Arrival::Unicast;
        }
        let is_from_known_peer = matches!(
            frame.message,
            NeighborMessage::Present { address, mac, .. } if self.targets.has_peer(vlan, address, mac)
        );
        Arrival::Broadcast { vlan, is_from_known_peer }
    }

    /// A VLAN in which the host has an address is in use anyway. In any other VLAN, a frame for the
    /// host's MAC address is only the consequence of our own probes.
    fn is_for_host(&self, frame: &NeighborFrame) -> bool {
        self.targets.broadcasters.values().any(|origin| Some(origin.mac()) == frame.destination)
    }
}
