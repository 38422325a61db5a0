//! One bundle's probing: the judge's rounds as frames, and what comes back as its evidence.

mod conditions;
mod refusals;
mod soliciting;

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{
    layout::probes::Return,
    wire::{echo, stamp::ntp_timestamp},
};

use self::soliciting::Soliciting;
use super::{
    endpoints::micro_ids,
    judge::{Fate, Judge, Probe, ProbeId},
    session::{InFlight, Sending, Session},
    target::{Lack, Path, Target},
    ties::LabelTies,
};
use crate::{
    model::{
        config::{ProbeConfig, ProbeMethod},
        interface::IfIndex,
        probe::{Measured, MemberProbe},
        time::{self, MILLISECOND, NEVER, Nanos, SECOND},
        topology::LocalBundle,
    },
    protocol::probe::{Headers, Identity, Reply, source_port},
};

/// The bits of a timestamp that are random: a quarter of a millisecond.
const NONCE: u64 = (1 << 20) - 1;
/// A send that took longer was interrupted, and its probe's round trip is not known.
const LONGEST_SEND: Nanos = 20 * MILLISECOND;

/// Random for each run of the daemon.
#[derive(Clone, Copy)]
pub struct Secrets {
    pub token: u64,
    pub seed: u64,
    /// The UDP port that reflectors reply to.
    pub sender_port: u16,
}

pub struct Prober {
    pub config: ProbeConfig,
    secrets: Secrets,
    session_id: u16,
    random: fastrand::Rng,
    judge: Judge,
    /// The last that was known.
    pub target: Option<Target>,
    lack: Option<(Lack, Nanos)>,
    /// Since when the target has had no path for some member.
    partial_since: Option<Nanos>,
    /// By interface index.
    sessions: BTreeMap<IfIndex, Session>,
    ties: LabelTies,
    /// A peer that is probed by its last known MAC address, and since when the kernel has had none.
    unresolved: Option<(IpAddr, Nanos)>,
    shedding_at: Option<Nanos>,
    soliciting: Soliciting,
    pub due: Nanos,
}

impl Prober {
    pub fn new(config: &ProbeConfig, secrets: Secrets) -> Self {
        let mut random = fastrand::Rng::with_seed(secrets.seed);
        Self {
            judge: Judge::new(
                time::nanos(config.interval),
                config.method.is_reflected(),
                random.u64(..),
            ),
            config: config.clone(),
            secrets,
            session_id: random.u16(1..),
            random,
            target: None,
            lack: None,
            partial_since: None,
            sessions: BTreeMap::new(),
            ties: LabelTies::default(),
            unresolved: None,
            shedding_at: None,
            soliciting: Soliciting::default(),
            due: NEVER,
        }
    }

    fn paths(&self) -> &[Path] {
        self.target.as_ref().filter(|_| self.lack.is_none()).map_or(&[], |target| &target.paths)
    }

    pub fn aim(&mut self, bundle: &LocalBundle, target: Result<Target, Lack>, now: Nanos) {
        let ids = micro_ids(bundle);
        self.sessions.retain(|ifindex, _| ids.contains_key(ifindex));
        ids.iter()
            .for_each(|(&ifindex, &id)| self.sessions.entry(ifindex).or_default().micro_id = id);
        match target {
            Err(lack) => self.lack = Some((lack, self.lack.map_or(now, |(_, since)| since))),
            // With no member usable there is no peer in it, and the last one is worth keeping.
            Ok(target) if target.paths.is_empty() => self.lack = Some((Lack::Peer, now)),
            Ok(target) => {
                if self.lack.take().is_some() || self.target.as_ref() != Some(&target) {
                    self.judge.start_afresh();
                    self.target = Some(target);
                }
            }
        }
        let is_partial = self.target.as_ref().is_some_and(|target| target.lack.is_some());
        self.partial_since = is_partial.then(|| self.partial_since.unwrap_or(now));
        let links =
            Vec::from_iter(self.paths().iter().flat_map(|path| &path.labels).map(|its| its.1));
        self.ties.prune(|link| links.contains(link), |port| ids.contains_key(&port));
        let members = Vec::from_iter(self.paths().iter().map(|path| (path.ifindex, path.router)));
        self.judge.set_members(&members);
        self.due = if members.is_empty() {
            NEVER
        } else if self.due == NEVER {
            now
        } else {
            self.due
        };
    }

    pub fn note_unresolved(&mut self, peer: Option<IpAddr>, now: Nanos) {
        self.unresolved = peer.map(|peer| (peer, self.unresolved.map_or(now, |(_, since)| since)));
    }

    /// Whether the kernel may know a better peer than the one that is being tried.
    pub fn is_lost(&self) -> bool {
        self.lack.is_some() || self.unresolved.is_some() || self.judge.blindness().is_unanswered
    }

    pub fn misses_any(&self) -> bool {
        self.judge.misses_any()
    }

    pub fn has_member(&self, ifindex: IfIndex) -> bool {
        self.sessions.contains_key(&ifindex)
    }

    /// Returns were lost on their way from the kernel program.
    pub fn discard_evidence(&mut self) {
        self.judge.start_afresh();
    }

    pub fn hear(&mut self, arrival: &Return) -> Option<()> {
        let (payload, method) = (bytemuck::cast_slice(&arrival.payload), self.config.method);
        let reply = match (method.is_reflected(), arrival.port == u32::from(echo::PORT)) {
            (false, true) => Reply::of_echo(payload)?,
            (true, false) => Reply::of_reflector(payload, method == ProbeMethod::Stamp)?,
            _ => return None,
        };
        let (sent_by, probe, session) = self
            .sessions
            .iter_mut()
            .find_map(|(&port, its)| Some((port, its.take(reply.to)?, its)))?;
        // RFC 9534 section 3.2 discards these. Yet the member did carry the request.
        let is_other_reflector =
            probe.reflector_id != 0 && probe.reflector_id != reply.reflector_id;
        if method.is_reflected() && (sent_by != IfIndex(arrival.ifindex) || is_other_reflector) {
            session.misrouted_at = session
                .misrouted_at
                .max((sent_by != IfIndex(arrival.ifindex)).then_some(arrival.received_ns));
            self.judge.note_stray(probe.id);
            return None;
        }
        session.reflector_id = if reply.to.sender_id == 0 { 0 } else { reply.reflector_id };
        session.is_answered = true;
        session.report.received += 1;
        let elapsed = probe.sent_at.map(|sent_at| arrival.received_ns.saturating_sub(sent_at));
        // A reflector with a coarse clock may claim more than the whole trip.
        let round_trip = elapsed.map(|all| all.checked_sub(reply.residence).unwrap_or(all));
        round_trip.into_iter().for_each(|round_trip| session.note_round_trip(round_trip));
        probe.link.into_iter().for_each(|link| self.ties.note(link, IfIndex(arrival.ifindex)));
        self.judge.note_return(
            probe.id,
            IfIndex(arrival.ifindex),
            round_trip,
            elapsed.unwrap_or(0),
        );
        Some(())
    }

    /// Judges what is due. All that came back before `now` must have been heard.
    pub fn judge(&mut self, now: Nanos, is_shedding: bool) {
        self.shedding_at = self.shedding_at.max(is_shedding.then_some(now));
        let is_shedding = self.shedding_at.is_some_and(|at| now < at + SECOND);
        self.judge.advance(now, is_shedding, |sample| {
            self.sessions
                .get_mut(&sample.member)
                .into_iter()
                .for_each(|its| its.averager.add(&sample))
        });
        let failing =
            self.sessions.keys().filter(|&&port| self.judge.health(port).0.is_failing()).count();
        for (&port, session) in &mut self.sessions {
            session.forget_unless(|id| self.judge.remembers(id));
            session.averager.review(&self.config, self.judge.health(port).0, failing, now);
        }
    }

    /// `clock_offset` leads from `clock` to nanoseconds since 1900.
    pub fn send_round(
        &mut self,
        clock: impl Fn() -> Nanos,
        clock_offset: u64,
        mut send: impl FnMut(IfIndex, &[u8]) -> Sending,
    ) {
        for session in self.sessions.values_mut() {
            if !std::mem::take(&mut session.is_answered) {
                session.reflector_id = 0;
            }
            session.last_round = None;
        }
        let mut now = clock();
        for (id, port, probe) in self.judge.plan_round() {
            let timestamp = ntp_timestamp(now.wrapping_add(clock_offset)) & !NONCE
                | self.random.u64(..) & NONCE;
            let Some((frame, mut in_flight)) = self.frame(id, port, probe, timestamp) else {
                continue;
            };
            let before = clock();
            let sending = send(port, &frame);
            now = clock();
            in_flight.sent_at =
                Some(before).filter(|_| now - before < LONGEST_SEND && !probe.is_large());
            let Some(session) = self.sessions.get_mut(&port) else { continue };
            session.last_round = session.last_round.max(Some(sending));
            match sending {
                Sending::Sent => {
                    if probe.is_large() {
                        session.large_withheld = 0;
                    }
                    session.note_sent(in_flight);
                }
                Sending::Refused if probe.is_large() => session.refused_large.push(id),
                Sending::Refused => self.judge.set_fate(id, Fate::Refused),
                Sending::Failed => self.judge.set_fate(id, Fate::Void),
            }
        }
        self.judge.close_round(now);
        // Rounds that were missed are not made up for, and this one gets its time.
        let interval = time::nanos(self.config.interval);
        self.due = self.due.saturating_add(interval).max(now + interval / 2);
    }

    fn frame(
        &self,
        id: ProbeId,
        port: IfIndex,
        probe: Probe,
        timestamp: u64,
    ) -> Option<(Vec<u8>, InFlight)> {
        let (target, session) = (self.target.as_ref()?, self.sessions.get(&port)?);
        let path = target.paths.get(probe.member)?;
        let label = path.labels.get((probe.flow >> 16) as usize % path.labels.len().max(1));
        let (peer, ports) = if self.config.method.is_reflected() {
            (path.peer.address?, [self.secrets.sender_port, self.config.port])
        } else {
            (path.address, [source_port(probe.flow), echo::PORT])
        };
        let headers = Headers {
            macs: [path.mac, path.peer.mac],
            vlan: target.vlan,
            label: label.map(|its| its.0),
            addresses: [path.address, peer],
            ports,
        };
        let identity =
            Identity { sender_id: session.micro_id, sequence: session.next_sequence, timestamp };
        let (len, reflector_id) =
            (if probe.is_large() { headers.room(path.mtu) } else { 0 }, session.reflector_id);
        let payload = match self.config.method {
            ProbeMethod::Echo | ProbeMethod::Label => identity.echo(self.secrets.token, len),
            ProbeMethod::Stamp => identity.stamp(self.session_id, reflector_id, len),
            ProbeMethod::TwampLight => identity.twamp(reflector_id, len),
        };
        let link = label.map(|its| its.1);
        Some((
            headers.frame(&payload),
            InFlight { id, timestamp, sent_at: None, link, reflector_id },
        ))
    }

    pub fn measurements(&self) -> impl Iterator<Item = (IfIndex, Measured)> {
        self.sessions.iter().map(|(&port, session)| {
            let (health, loss) = self.judge.health(port);
            let probe = MemberProbe {
                health,
                is_stuck: self.judge.is_stuck(port),
                loss_percent: (loss * 1e4).round() / 100.0,
                round_trip_us: session.smoothed_round_trip.map(|nanos| nanos.div_ceil(1000)),
                ..session.report.clone()
            };
            (
                port,
                Measured {
                    probe,
                    link: self.ties.link_of(port),
                    performance: session.averager.advertised,
                },
            )
        })
    }
}
