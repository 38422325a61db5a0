//! One bundle's probing: the judge's rounds as frames, and what comes back as its evidence.

mod answers;
mod conditions;
mod frames;
mod measurements;
mod refusals;
mod soliciting;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use self::{conditions::names, refusals::LEAST_PACKETS_A_SECOND};
use self::{refusals::Refusals, soliciting::Soliciting};
use super::{
    addressing::{self, Sharing},
    broadcast::{Answers, Broadcasts, Expectation},
    contacts::{Circumstances, Contacts, Question},
    endpoints::micro_ids,
    judge::{Judge, Pace, PeerState},
    label_links::LabelLinks,
    overheard::HeardMachines,
    overload::Overload,
    session::Session,
    target::{self, FarEnd, HelloSender, Role, Target, TargetInputs, Targets},
};
use crate::model::{
    config::ProbeConfig,
    host_bond::Driver,
    interface::{BondMode, IfIndex, PacketCounts},
    port_state::PortState,
    subnet::Subnets,
    time::{self, NEVER, Nanos, SECOND},
    topology::LocalBundle,
};

/// Random for each run of the daemon.
#[derive(Clone, Copy)]
pub struct Secrets {
    pub token: u64,
    pub seed: u64,
    /// The first of the UDP ports that reflectors reply to.
    pub sender_port: u16,
}

/// What became of a frame. A later variant has got further.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sending {
    /// For a reason that is the host's own.
    Failed,
    /// By the member's filters, queue or driver.
    Refused,
    Sent,
}

/// The members' ports, as a prober uses them.
pub trait Ports {
    fn now(&self) -> Nanos;
    /// From `now` to nanoseconds since 1900.
    fn clock_offset(&self) -> u64;
    fn send(&mut self, port: IfIndex, frame: &[u8]) -> Sending;
    fn counts(&mut self, port: IfIndex) -> Option<PacketCounts>;
}

/// What a prober is told of its bundle, twice a second and at each change.
pub struct Surroundings<'a> {
    pub bundle: &'a LocalBundle,
    /// With the time at which the kernel was asked. `None` until the first answer.
    pub subnets: Option<(&'a Subnets, Nanos)>,
    /// The ports that have our program. Any other would seem to drop all that comes back by it.
    pub attached: BTreeSet<IfIndex>,
    pub far_ends: BTreeMap<IfIndex, FarEnd>,
    pub hellos: Vec<HelloSender>,
}

pub struct Prober {
    config: ProbeConfig,
    secrets: Secrets,
    session_id: u16,
    random: fastrand::Rng,
    judge: Judge,
    targets: Targets,
    members: BTreeSet<IfIndex>,
    sharing: Sharing,
    contacts: Contacts,
    overheard: HeardMachines,
    /// One for each port, whether or not it is usable.
    sessions: BTreeMap<IfIndex, Session>,
    has_micro_sessions: bool,
    label_links: LabelLinks,
    soliciting: Soliciting,
    broadcasts: Broadcasts,
    refusals: Refusals,
    overload: Overload,
    overloaded_at: Option<Nanos>,
    /// Since when some member has had no path, and since when the router has been forgotten.
    lacking_since: Option<Nanos>,
    forgotten_since: Option<Nanos>,
    /// When the next round of each [`Pace`] is due.
    due: [Nanos; 2],
}

const PACES: [Pace; 2] = [Pace::Fast, Pace::Slow];

fn intervals(config: &ProbeConfig) -> [Nanos; 2] {
    [config.full_rate_interval(), config.slow_interval()].map(time::nanos)
}

impl Prober {
    pub fn new(config: &ProbeConfig, secrets: Secrets) -> Self {
        let mut random = fastrand::Rng::with_seed(secrets.seed);
        Self {
            judge: Judge::new(intervals(config), random.u64(..)),
            config: config.clone(),
            secrets,
            session_id: random.u16(1..),
            random,
            targets: Targets::default(),
            members: BTreeSet::new(),
            sharing: Sharing::Shared,
            contacts: Contacts::default(),
            overheard: HeardMachines::default(),
            sessions: BTreeMap::new(),
            has_micro_sessions: false,
            label_links: LabelLinks::default(),
            soliciting: Soliciting::default(),
            broadcasts: Broadcasts::default(),
            refusals: Refusals::default(),
            overload: Overload::default(),
            overloaded_at: None,
            lacking_since: None,
            forgotten_since: None,
            due: [0; 2],
        }
    }

    /// Chooses the targets again.
    pub fn aim(&mut self, surroundings: Surroundings<'_>, now: Nanos) {
        let Surroundings { bundle, subnets, attached, mut far_ends, hellos } = surroundings;
        let micro_ids = micro_ids(bundle);
        self.sessions.retain(|ifindex, _| micro_ids.contains_key(ifindex));
        for (&ifindex, &id) in &micro_ids {
            self.sessions.entry(ifindex).or_default().micro_id = id;
        }
        self.judge.retain_ports(|ifindex| micro_ids.contains_key(&ifindex));
        self.broadcasts.retain_ports(|ifindex| micro_ids.contains_key(&ifindex));
        self.overheard.expire(now);
        let Some((subnets, read_at)) = subnets else { return };

        far_ends.retain(|ifindex, _| attached.contains(ifindex));
        let in_use = Vec::from_iter(self.contacts.all().map(|contact| contact.target.clone()));
        self.targets = target::choose(TargetInputs {
            bundle,
            config: &self.config,
            subnets,
            far_ends: &far_ends,
            hellos: &hellos,
            overheard: &self.overheard,
            in_use: &in_use,
            now,
        });
        self.members = self.targets.members();
        self.sharing = addressing::sharing(bundle).unwrap_or(Sharing::Shared);
        self.soliciting.addresses_read_at = read_at;
        // With no member usable there is no target, and the last peers are worth keeping.
        if !far_ends.is_empty() {
            self.contacts.set_targets(&self.targets.targets, &mut self.judge);
        }
        let router_of =
            |member: &IfIndex| (*member, far_ends.get(member).and_then(|far_end| far_end.router));
        self.judge.set_members(&Vec::from_iter(self.members.iter().map(router_of)), now);
        self.review_contacts(now);
        self.set_up_broadcasts(bundle, &attached, now);

        let paths = self.targets.targets.iter().flat_map(|target| target.paths.values());
        let links = Vec::from_iter(paths.flat_map(|path| &path.labels).map(|&(_, link)| link));
        self.label_links.prune(|link| links.contains(link), |port| micro_ids.contains_key(&port));
        self.lacking_since = self.targets.error.as_ref().map(|_| self.lacking_since.unwrap_or(now));
        self.forgotten_since = self.forgotten_router().map(|_| self.forgotten_since.unwrap_or(now));
    }

    fn set_up_broadcasts(
        &mut self,
        bundle: &LocalBundle,
        attached: &BTreeSet<IfIndex>,
        now: Nanos,
    ) {
        let (expectation, listening) = match bundle.mode {
            Some(BondMode::ActiveBackup) => (Expectation::HeardByStandbys, PortState::Standby),
            Some(BondMode::RoundRobin | BondMode::Xor | BondMode::Broadcast) => {
                (Expectation::NotHeard, PortState::Usable)
            }
            None if bundle.driver == Driver::Declared => (Expectation::NotHeard, PortState::Usable),
            _ => (Expectation::NoBroadcasts, PortState::Usable),
        };
        let origins = &self.targets.broadcasters;
        let listeners = bundle
            .ports
            .iter()
            .filter(|port| port.state == listening)
            .filter_map(|port| port.ifindex());
        let is_listener = |port: &IfIndex| {
            attached.contains(port) && origins.values().all(|origin| origin.port() != *port)
        };
        self.broadcasts.set_up(expectation, origins, &listeners.filter(is_listener).collect());
        if let (Expectation::HeardByStandbys, Some(origin)) = (expectation, origins.values().next())
        {
            self.broadcasts.set_active(origin.port(), now);
            self.broadcasts.succession.retain_ports(|ifindex| {
                bundle.ports.iter().any(|port| {
                    port.ifindex() == Some(ifindex)
                        && matches!(port.state, PortState::Usable | PortState::Standby)
                })
            });
        }
    }

    fn review_contacts(&mut self, now: Nanos) {
        let Self { config, sharing, members, has_micro_sessions, .. } = self;
        let circumstances = Circumstances {
            config,
            sharing: *sharing,
            members,
            has_micro_sessions: *has_micro_sessions,
            now,
        };
        self.contacts.review(&self.targets.targets, circumstances, &mut self.judge);
    }

    fn forgotten_router(&self) -> Option<&Target> {
        self.targets
            .targets
            .iter()
            .find(|target| target.role == Role::Router && target.is_forgotten)
    }

    /// The targets whose answers the kernel program must know by our address.
    pub fn udp_targets(&self) -> impl Iterator<Item = &Target> {
        let uses_udp = |question: &Question| matches!(question, Question::Echo | Question::Reflect);
        let contacts =
            self.contacts.all().filter(move |contact| contact.peers.keys().any(uses_udp));
        contacts.map(|contact| &contact.target)
    }

    /// Whether a frame that was made for one member would be accepted on another.
    pub fn is_one_link(&self) -> bool {
        self.contacts.all().all(|contact| {
            let paths = contact.target.paths.values();
            paths.clone().zip(paths.skip(1)).all(|(one, other)| {
                one.origin.address() == other.origin.address()
                    && (one.origin.mac() == other.origin.mac() || one.peer_mac == other.peer_mac)
            })
        })
    }

    /// Whether the kernel should be asked about addresses and neighbours more often.
    pub fn wants_fresh_subnets(&self) -> bool {
        self.targets.error.is_some() || self.judge.silent_rounds() > 0 || self.soliciting.is_busy()
    }

    pub fn has_port(&self, ifindex: IfIndex) -> bool {
        self.sessions.contains_key(&ifindex)
    }

    /// The active member that is dead or has had no answer, and the member to try next.
    pub fn failover(&self) -> Option<(IfIndex, IfIndex)> {
        self.broadcasts.succession.next()
    }

    /// Whether a member of an active-backup bond was found dead while it was active.
    pub fn is_dead(&self, port: IfIndex) -> bool {
        self.broadcasts.dead(port).is_some()
    }

    pub fn is_dead_standby(&self, port: IfIndex) -> bool {
        self.is_dead(port) && !self.members.contains(&port)
    }

    fn sends_rounds(&self, pace: Pace) -> bool {
        self.judge.has_peers(pace)
            && self.broadcasts.allows_probes()
            && (pace == Pace::Fast || !self.soliciting.has_queued_probes())
    }

    pub fn deadline(&self) -> Nanos {
        let rounds = PACES
            .into_iter()
            .filter(|&pace| self.sends_rounds(pace))
            .map(|pace| self.due[pace as usize]);
        rounds
            .chain(self.soliciting.deadline())
            .chain(self.broadcasts.deadline())
            .min()
            .unwrap_or(NEVER)
    }

    /// Judges and sends what is due. All that came back before `now` must have been heard.
    pub fn step(&mut self, ports: &mut impl Ports, now: Nanos) {
        self.advance(ports, now);
        let peers = self.contacts.all().flat_map(|contact| contact.peers.values());
        if peers.into_iter().any(|&peer| self.judge.peer_state(peer) != PeerState::Answering) {
            self.review_contacts(now);
        }
        let (silent_rounds, is_unanswered) =
            (self.judge.silent_rounds(), self.judge.is_unanswered());
        let has_untried =
            silent_rounds > 0 && self.contacts.all().any(|contact| contact.is_untried(&self.judge));
        let answers = Answers { silent_rounds, is_unanswered, has_untried };
        if let Some((origin, serial)) = self.broadcasts.step(answers, now) {
            ports.send(origin.port(), &origin.broadcast(self.secrets.token, serial));
        }
        for (pace, interval) in PACES.into_iter().zip(intervals(&self.config)) {
            if now >= self.due[pace as usize] && self.sends_rounds(pace) {
                self.send_round(pace, ports);
                // Rounds that were missed are not made up for, and this round gets its time.
                let due = &mut self.due[pace as usize];
                let is_late = now >= due.saturating_add(interval);
                *due = if is_late { now } else { *due }
                    .saturating_add(interval)
                    .max(ports.now() + interval / 2);
            }
        }
        self.solicit(ports, now);
    }

    fn advance(&mut self, ports: &mut impl Ports, now: Nanos) {
        let was_overloaded = self.overloaded_at.is_some_and(|at| now < at + SECOND);
        let drops = (was_overloaded || self.judge.has_open_case()).then(|| {
            self.sessions
                .keys()
                .filter_map(|&port| ports.counts(port))
                .map(|counts| counts.receive_drops)
                .sum()
        });
        let is_overloaded = self.overload.is_overloaded(drops, now);
        if is_overloaded {
            self.overloaded_at = Some(now);
        }
        self.judge.advance(now, was_overloaded || is_overloaded, |sample| {
            if let Some(session) = self.sessions.get_mut(&sample.member) {
                session.averager.add(&sample);
            }
        });
        let healths =
            Vec::from_iter(self.sessions.keys().map(|&port| self.judge.report(port).health));
        let failing = healths.iter().filter(|health| health.is_failing()).count();
        for (session, health) in self.sessions.values_mut().zip(healths) {
            session.forget_unless(|id| self.judge.remembers(id));
            session.averager.review(&self.config, health, failing, now);
        }
    }
}
