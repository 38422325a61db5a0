//! Sending a round of probes.

use isis_common::{
    layout::probes::SENDER_PORTS,
    wire::{echo, stamp::ntp_timestamp},
};

use super::{Ports, Prober, Sending, soliciting::QueuedProbe};
use crate::{
    decision::probe::{
        contacts::Question,
        judge::{Fate, Pace, Probe, ProbeId, Size},
        session::InFlight,
        target::Path,
    },
    model::{
        config::ProbeMethod,
        time::{MILLISECOND, Nanos},
    },
    protocol::probe::{Headers, Identity, payload_sum, source_port},
};

/// The bits of a timestamp that are random: a quarter of a millisecond.
const NONCE: u64 = (1 << 20) - 1;
/// A send that took longer was interrupted, and its probe's round trip is not known.
const LONGEST_SEND: Nanos = 20 * MILLISECOND;

impl Prober {
    pub(super) fn send_round(&mut self, pace: Pace, ports: &mut impl Ports) {
        let Some(round) = self.judge.plan_round(pace, ports.now()) else { return };
        let (number, peer, probes) = (round.number, round.peer, round.probes.clone());
        self.broadcasts.succession.note_round();
        self.contacts.note_round(peer, probes.len(), &self.judge);
        let found = self
            .contacts
            .find(peer)
            .map(|(contact, question)| (contact.target.paths.clone(), question));
        let (paths, question) = found.unwrap_or(([].into(), Question::Echo));
        for session in self.sessions.values_mut() {
            if !std::mem::take(&mut session.is_answered) {
                session.reflector_id = 0;
            }
        }
        for (position, probe) in probes.into_iter().enumerate() {
            let id = ProbeId { round: number, position };
            match paths.get(&probe.member) {
                Some(path) if question == Question::Solicit => {
                    self.soliciting.queue(QueuedProbe { id, peer, port: path.origin.port() })
                }
                Some(path) => self.send_probe(id, probe, path, question, ports),
                None => _ = self.judge.set_fate(id, Fate::Void),
            }
        }
        if !self.soliciting.has_queued_round(number) {
            self.judge.close_round(number, ports.now());
        }
        self.refusals.examine(&paths, &mut self.judge, ports);
    }

    fn send_probe(
        &mut self,
        id: ProbeId,
        probe: Probe,
        path: &Path,
        question: Question,
        ports: &mut impl Ports,
    ) {
        let clock = ports.now().wrapping_add(ports.clock_offset());
        let timestamp = ntp_timestamp(clock) & !NONCE | self.random.u64(..) & NONCE;
        let Some((frame, mut in_flight)) = self.frame(id, probe, path, question, timestamp) else {
            self.judge.set_fate(id, Fate::Void);
            return;
        };
        let before = ports.now();
        let sending = ports.send(probe.member, &frame);
        let is_timed = ports.now() - before < LONGEST_SEND && probe.size == Size::Small;
        in_flight.sent_at = is_timed.then_some(before);
        self.refusals.note(id, probe.member, probe.size, sending, &mut self.judge);
        if let Some(session) =
            self.sessions.get_mut(&probe.member).filter(|_| sending == Sending::Sent)
        {
            session.report.sent += 1;
            session.note_sent(in_flight);
        }
    }

    fn frame(
        &self,
        id: ProbeId,
        probe: Probe,
        path: &Path,
        question: Question,
        timestamp: u64,
    ) -> Option<(Vec<u8>, InFlight)> {
        let (config, session) = (&self.config, self.sessions.get(&probe.member)?);
        let label = path.labels.get((probe.flow >> 16) as usize % path.labels.len().max(1));
        let headers = match question {
            Question::Echo => {
                path.origin.headers(path.peer_mac, config.source, path.origin.address()?)?
            }
            _ => path.origin.headers(path.peer_mac, None, path.peer_address?)?,
        };
        let headers = Headers { label: label.map(|&(label, _)| label), ..headers };
        let identity =
            Identity { sender_id: session.micro_id, sequence: session.next_sequence, timestamp };
        let len = if probe.size == Size::Large { headers.room(path.mtu) } else { 0 };
        let payload = match config.method {
            ProbeMethod::Stamp => identity.stamp(self.session_id, session.reflector_id, len),
            ProbeMethod::TwampLight => identity.twamp(session.reflector_id, len),
            _ => identity.echo(self.secrets.token, len),
        };
        let frame = match question {
            Question::Echo => headers.udp([source_port(probe.flow), echo::PORT], &payload),
            Question::Reflect => {
                // Micro sessions share one port (RFC 9534). Any other reflector hashes on it.
                let offset =
                    if self.has_micro_sessions { 0 } else { probe.flow as u16 % SENDER_PORTS };
                headers.udp([self.secrets.sender_port + offset, config.port], &payload)
            }
            _ => headers.ping(source_port(probe.flow), identity.sequence as u16, &payload),
        };
        let in_flight = InFlight {
            id,
            timestamp,
            sent_at: None,
            payload: (question != Question::Reflect)
                .then(|| (payload.len() as u32, payload_sum(&payload))),
            link: label.map(|&(_, link)| link),
            reflector_id: session.reflector_id,
        };
        Some((frame, in_flight))
    }
}
