//! `isis-xdp run`: one thread that owns all state, and takes a step whenever something happens.
//!
//! The ports and HTTP have threads of their own and reach it only through the [`inbox`], so nothing
//! that a client does can hold it up.

mod events;
mod http;
pub mod inbox;
mod kernel_lsdb;
pub mod log;
mod ports;
mod probes;
mod punt;
mod saver;
mod speaker;
mod startup;
mod steering;
mod systemd;

use std::{
    net::SocketAddr,
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::Result;
pub use http::PIN_DIR_HEADER;
use isis_common::layout::{self, daemon::Status};
use nix::poll::{PollFd, PollFlags, ppoll};
pub use ports::detach;
pub use startup::{Options, check_config, run};

use self::{
    events::Events,
    inbox::{Inbox, Input},
    kernel_lsdb::KernelLsdb,
    ports::monitor::Monitor,
    probes::Probes,
    punt::PuntQueues,
    saver::Saver,
    speaker::SpeakerIo,
    steering::Steering,
    systemd::Watchdog,
};
use crate::{
    decision::{
        HostState,
        bond::{self, Bond, Reception},
        finding::{self, Finding, Findings},
        probe,
    },
    edge::{bpf::programs::KernelLog, clock},
    model::{
        config::Config,
        lsdb::csnp::{Completeness, State},
        neighbors::Neighbors,
        probe::Measurements,
        time::{MILLISECOND, NEVER, Nanos, SECOND},
        topology::{LocalBundle, Topology},
    },
    presentation::{Snapshot, event::EventKind},
};

/// How finely hold times and `settle` are kept.
const TICK: Nanos = 250 * MILLISECOND;
/// After reading anything from the kernel, let more gather for this long. A single change is still
/// read at once, and a flood costs a thousand wake-ups a second at most.
const GATHER: Nanos = MILLISECOND;
const STATUS_INTERVAL: Nanos = SECOND;
const STATUS_INTERVAL_WHILE_BUSY: Nanos = 50 * MILLISECOND;
/// How long the neighbour gets to acknowledge our purges.
const EXIT_PATIENCE: Nanos = SECOND;

struct Daemon<'a> {
    config: &'a Config,
    started: SystemTime,
    listen: SocketAddr,
    inbox: Inbox,
    kernel: KernelLsdb,
    punt: PuntQueues,
    kernel_log: Option<KernelLog>,
    ports: Monitor,
    watchdog: Watchdog,
    topology: Topology,
    neighbors: Neighbors,
    bonds: Vec<Bond>,
    findings: Findings,
    speaker_io: Option<SpeakerIo>,
    steering: Option<Steering>,
    probes: Option<Probes>,
    measurements: Measurements,
    events: Events,
    saver: Option<Saver>,
    completeness: Completeness,
    status_written: Nanos,
    status_due: Nanos,
    /// When the host's own state is next worked out, unless something that bears on it comes first.
    review_due: Nanos,
}

/// How much a step found waiting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Load {
    Idle,
    Drained,
    Backlog,
}

impl Load {
    /// The most messages taken from one source in one step, so that none starves the others.
    const BATCH: usize = 256;

    fn of(taken: usize) -> Self {
        match taken {
            0 => Self::Idle,
            Self::BATCH.. => Self::Backlog,
            _ => Self::Drained,
        }
    }
}

impl Daemon<'_> {
    /// Runs until told to stop, and then until the speaker's purges are through.
    fn serve(&mut self) -> Result<()> {
        let mut exit_by = NEVER;
        loop {
            let (mut readers, mut changed_links) = (Vec::new(), None);
            for input in self.inbox.take() {
                match input {
                    Input::Interfaces(links) => changed_links = Some(links),
                    Input::Ports(report) => {
                        (self.ports.report, self.status_due) = (report, 0);
                        self.note_port_change();
                    }
                    Input::Snapshot(reply) => readers.push(reply),
                    Input::Health(reply) => {
                        // A daemon that waits for the host's first bond has nothing to attach to.
                        let is_waiting =
                            self.topology.watches_every_bond && self.topology.ports.is_empty();
                        let _ = reply.send(is_waiting || self.ports.is_attached(clock::now()));
                    }
                    Input::Stop => {
                        systemd::stopping();
                        exit_by = exit_by.min(clock::now() + EXIT_PATIENCE);
                        if let Some(speaker_io) = &mut self.speaker_io {
                            speaker_io.speaker.shut_down();
                        }
                    }
                }
            }
            if changed_links.is_some() || !readers.is_empty() {
                self.status_due = 0;
            }
            if let Some(links) = changed_links {
                self.topology.update(Topology::new(self.config, &links), clock::now());
                self.note_port_change();
            }
            let load = self.step(clock::now())?;
            for reply in readers {
                let _ = reply.send(self.snapshot()?);
            }
            if exit_by != NEVER
                && (clock::now() >= exit_by
                    || self.speaker_io.iter().all(|speaker_io| speaker_io.speaker.is_flushed()))
            {
                if let Some(speaker_io) = &mut self.speaker_io {
                    speaker_io.goodbye(clock::now());
                }
                return Ok(());
            }
            self.wait(load, exit_by);
        }
    }

    fn note_port_change(&mut self) {
        if let Some(probes) = &mut self.probes {
            probes.note_change();
        }
    }

    fn step(&mut self, now: Nanos) -> Result<Load> {
        if let Some(log) = &mut self.kernel_log {
            log.flush();
        }
        log::count_suppressed(self.kernel.aging.want_additions(self.events.additions_wanted(now)));
        let mut load = self.punt.authenticate(self.config, &mut self.kernel);
        load = load.max(self.kernel.follow(now)?);
        let heard =
            self.punt.observe(self.config, &self.topology, &mut self.neighbors, &mut self.kernel);
        self.measure(now);
        // A change elsewhere in the domain costs nothing here.
        let is_review = std::mem::take(&mut self.kernel.has_neighbor_changed)
            || heard != Load::Idle
            || self.status_due == 0
            || now >= self.review_due;
        if is_review {
            self.review_neighbors(now);
        }
        self.kernel.follow_reachability(now);
        load = load.max(heard).max(self.advertise(now));
        self.events.publish(self.kernel.drain_events());
        if is_review {
            self.judge_bonds(now);
        }

        if load != Load::Idle {
            self.status_due = self.status_due.min(self.status_written + STATUS_INTERVAL_WHILE_BUSY);
        }
        if let Some(saver) = &mut self.saver {
            saver.save_if_due(self.kernel.aging.lsdb(), self.steering.as_ref(), now);
        }
        if now >= self.status_due {
            self.kernel.review_losses(load, now);
            self.write_status(now)?;
            self.review_findings(now);
            Arc::make_mut(&mut self.events.history).ports.note(&self.bonds, now);
            log::report_suppressed(now);
            self.watchdog.feed(now);
        }
        Ok(load)
    }

    fn host(&self) -> HostState<'_> {
        let Self { config, topology, neighbors, kernel, measurements, .. } = self;
        HostState { config, topology, neighbors, lsdb: kernel.aging.lsdb(), measurements }
    }

    fn reception(&self) -> Reception<'_> {
        let KernelLsdb { csnps, losses, .. } = &self.kernel;
        Reception { ports: &self.ports.report, csnps, losses }
    }

    fn measure(&mut self, now: Nanos) {
        let Self { config, topology, neighbors, kernel, measurements, .. } = self;
        let Some(probes) = &mut self.probes else { return };
        let host =
            HostState { config, topology, neighbors, lsdb: kernel.aging.lsdb(), measurements };
        let Some(latest) = probes.step(host, &self.bonds, &self.ports.report.attachments, now)
        else {
            return;
        };
        let changes = probe::changes(topology, measurements, &latest);
        if !changes.is_empty() {
            self.status_due = 0;
        }
        self.events.publish(changes.into_iter().map(EventKind::ProbeChanged));
        self.measurements = latest;
    }

    fn review_neighbors(&mut self, now: Nanos) {
        self.review_due = now + TICK;
        self.topology.expire(now);
        self.neighbors.expire(&self.topology, now);
        let (host, bundles) = (self.host(), self.topology.bundles.iter());
        let vantage = host.vantage(&self.kernel.losses);
        self.kernel.neighbors = bundles.flat_map(|bundle| host.neighbors_of(bundle)).collect();
        self.kernel.aging.look_from(vantage, now);
    }

    /// Routes first, since a label is advertised only while it is installed.
    fn advertise(&mut self, now: Nanos) -> Load {
        let Self { config, topology, neighbors, kernel, steering, measurements, .. } = self;
        let Some(speaker_io) = &mut self.speaker_io else { return Load::Idle };
        let host =
            HostState { config, topology, neighbors, lsdb: kernel.aging.lsdb(), measurements };
        if let Some(steering) = steering {
            steering.sync(host, &self.ports.report.steering_ingress(topology), &kernel.maps, now);
        }
        let (load, actions) = speaker_io.step(host, steering.as_ref(), now);
        speaker_io.perform(actions, kernel, now);
        load
    }

    fn judge_bonds(&mut self, now: Nanos) {
        self.update_bonds(now);
        let Some(probes) = &mut self.probes else { return };
        if probes.protect(&self.topology, &self.bonds, &mut self.measurements, now) {
            self.status_due = 0;
            self.update_bonds(now);
        }
    }

    fn update_bonds(&mut self, now: Nanos) {
        let of_probes = self.probe_findings(now);
        let judge = |bundle: &LocalBundle| {
            let previous = self.bonds.iter().find(|bond| bond.name == bundle.name());
            let has_warning = (of_probes.iter()).any(|finding| {
                finding.subject == bundle.name() && finding.status() != finding::Status::Ok
            });
            bond::judge(self.host(), self.reception(), bundle, has_warning, previous, now)
        };
        let bonds = Vec::from_iter(self.topology.bundles.iter().map(judge));
        self.events.publish(bond::changes(&self.bonds, &bonds).into_iter().map(EventKind::from));
        self.bonds = bonds;
    }

    fn probe_findings(&self, now: Nanos) -> Vec<Finding> {
        self.probes.as_ref().map_or_else(Vec::new, |probes| probes.findings(&self.topology, now))
    }

    fn review_findings(&mut self, now: Nanos) {
        let silence = self.ports.silence(now);
        let of_attachments =
            finding::attachment::assess(self.config, &self.ports.report, silence, now);
        let (host, KernelLsdb { maps, losses, .. }) = (self.host(), &self.kernel);
        let mut current = finding::circuit::assess(host, self.reception(), &self.bonds, now);
        current.extend(finding::host::assess(&self.topology, of_attachments));
        current.extend(self.bonds.iter().flat_map(finding::probe::assess));
        current.extend(self.probe_findings(now));
        current.extend(self.speaker_io.iter().flat_map(|speaker_io| speaker_io.findings(now)));
        current.extend(self.steering.iter().filter_map(Steering::finding));
        current.extend(finding::database::assess(
            host.lsdb,
            maps.capacity(),
            self.completeness,
            losses,
            now,
        ));
        current.extend(self.saver.iter().filter_map(|saver| saver.finding(now)));
        finding::apply_ignore(self.config, &mut current);
        self.events.publish(self.findings.update(current, now).into_iter().map(EventKind::from));
    }

    fn wait(&self, load: Load, exit_by: Nanos) {
        let now = clock::now();
        let mut fds = vec![self.inbox.as_fd()];
        let until = match load {
            Load::Backlog => return,
            Load::Drained => now + GATHER,
            Load::Idle => {
                fds.extend(
                    self.punt
                        .fds()
                        .chain([self.kernel.fd()])
                        .chain(self.kernel_log.as_ref().map(AsFd::as_fd)),
                );
                fds.extend(self.speaker_io.iter().flat_map(SpeakerIo::fds));
                let speaker =
                    self.speaker_io.as_ref().map_or(NEVER, |speaker_io| speaker_io.deadline(now));
                self.review_due
                    .min(exit_by)
                    .min(self.status_due)
                    .min(self.kernel.deadline())
                    .min(speaker)
                    .min(self.probes.as_ref().map_or(NEVER, |probes| probes.deadline(now)))
            }
        };
        let mut fds: Vec<PollFd<'_>> =
            fds.into_iter().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // The only failure is a signal, after which a step does no harm.
        let _ = ppoll(&mut fds, Some(Duration::from_nanos(until.saturating_sub(now)).into()), None);
    }

    /// Leaves in the pinned maps what `show stats` cannot work out for itself.
    fn write_status(&mut self, now: Nanos) -> Result<()> {
        let completeness = self.kernel.csnps.summary(
            self.kernel.aging.lsdb(),
            &self.neighbors.own_ids(self.config),
            self.kernel.losses.lsps_dropped,
            now,
        );
        self.completeness = completeness;
        (self.status_written, self.status_due) = (now, now + STATUS_INTERVAL);
        let status = Status {
            layout_version: layout::VERSION,
            listen_port: self.listen.port(),
            listen_address: match self.listen {
                SocketAddr::V4(address) => address.ip().to_ipv6_mapped().octets(),
                SocketAddr::V6(address) => address.ip().octets(),
            },
            compared: (completeness.state == State::Complete).into(),
            updated_ns: now,
            missing_lsps: completeness.missing.unwrap_or(0),
            outdated_lsps: completeness.outdated.unwrap_or(0),
        };
        Ok(self.kernel.maps.status.insert(&0, status)?)
    }

    fn snapshot(&mut self) -> Result<Snapshot> {
        let now = clock::now();
        let steered = self.bonds.iter().flat_map(|bond| &bond.members).filter_map(|member| {
            let steered = self.steering.as_ref()?.steered(member.link_id, &self.kernel.maps)?;
            Some((member.link_id, steered))
        });
        let reflectors = self.probes.as_ref().map(|probes| probes.reflections(&self.topology));
        let hellos = self.topology.circuits().flat_map(|(name, _)| {
            self.neighbors.on(name, self.config).map(|heard| (name.to_owned(), heard.clone()))
        });
        Ok(Snapshot {
            now,
            wall_time: SystemTime::now(),
            started: self.started,
            lsdb: self.kernel.aging.lsdb().clone(),
            receive_counters: self.kernel.maps.receive_counters()?,
            capacity: self.kernel.maps.capacity(),
            completeness: self.completeness,
            bonds: self.bonds.clone(),
            reflectors: reflectors.unwrap_or_default(),
            steered: steered.collect(),
            ports: self.ports.report.clone(),
            speaker: self.speaker_io.as_ref().map(|speaker_io| speaker_io.speaker.status(now)),
            findings: self.findings.active().to_vec(),
            own_ids: self.neighbors.own_ids(self.config),
            hellos: hellos.collect(),
            history: self.events.history.clone(),
            tally: self.kernel.aging.tally().clone(),
            rereads: self.kernel.rereads,
            member_metrics: self.config.member_metrics,
            link_metrics: self.config.link_metrics,
        })
    }
}
