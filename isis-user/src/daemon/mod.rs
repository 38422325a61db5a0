//! `isis-xdp run`: one thread that owns all state, and takes a step whenever something happens.
//!
//! Netlink and HTTP have threads of their own and reach it only through the [`inbox`], so nothing
//! that a client does can hold it up.

mod events;
mod http;
mod inbox;
mod intake;
pub mod log;
mod mirror;
mod ports;
mod saver;
mod speaking;
mod startup;

use std::{net::SocketAddr, os::fd::AsFd, time::Duration};

use anyhow::Result;
pub use http::PIN_DIR_HEADER;
use isis_common::layout::{self, daemon::Status};
use nix::poll::{PollFd, PollFlags, ppoll};
pub use startup::{Options, run};
use tracing::warn;

use self::{
    events::Events,
    inbox::{Inbox, Input},
    intake::Intake,
    mirror::Mirror,
    ports::Ports,
    saver::Saver,
    speaking::Speaking,
};
use crate::{
    clock::{self, MILLISECOND, NEVER, Nanos, SECOND},
    config::Config,
    database::completeness::{Completeness, State},
    kernel::programs::KernelLog,
    links::topology::Topology,
    reconcile::{self, Bond, Settler, World, neighbors::Neighbors},
    report::{Snapshot, event::Happening},
    steering::Steering,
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
    listen: SocketAddr,
    inbox: Inbox,
    mirror: Mirror,
    intake: Intake,
    kernel_log: Option<KernelLog>,
    ports: Ports<'a>,
    topology: Topology,
    neighbors: Neighbors,
    settler: Settler,
    bonds: Vec<Bond>,
    speaking: Option<Speaking>,
    steering: Option<Steering>,
    events: Events,
    saver: Option<Saver>,
    completeness: Completeness,
    status_written: Nanos,
    status_due: Nanos,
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
                    Input::Links(links) => changed_links = Some(links),
                    Input::Snapshot(reply) => readers.push(reply),
                    Input::Stop => {
                        exit_by = exit_by.min(clock::now() + EXIT_PATIENCE);
                        self.speaking.iter_mut().for_each(|speaking| speaking.speaker.shut_down());
                    }
                }
            }
            if let Some(links) = changed_links {
                self.topology = Topology::new(self.config, &links);
            }
            let load = self.step(clock::now())?;
            for reply in readers {
                let _ = reply.send(self.snapshot()?);
            }
            if exit_by != NEVER
                && (clock::now() >= exit_by
                    || self.speaking.iter().all(|speaking| speaking.speaker.is_flushed()))
            {
                self.speaking.iter_mut().for_each(Speaking::goodbye);
                return Ok(());
            }
            self.wait(load, exit_by);
        }
    }

    fn step(&mut self, now: Nanos) -> Result<Load> {
        self.kernel_log.iter_mut().for_each(KernelLog::flush);
        let mut load = self.intake.authenticate(&self.config.keys, &self.mirror);
        load = load.max(self.mirror.follow(now)?);
        load = load.max(self.intake.observe(
            &self.config.keys,
            &self.topology,
            &mut self.neighbors,
            &mut self.mirror,
        ));
        self.neighbors.expire(now);
        self.ports.sync(&self.topology, now)?;

        let world = World {
            config: self.config,
            topology: &self.topology,
            neighbors: &self.neighbors,
            lsdb: self.mirror.view.lsdb(),
        };
        if let Some(steering) = &mut self.steering {
            steering.sync(
                world,
                &self.ports.steering_ingress(&self.topology),
                &self.mirror.maps,
                now,
            );
        }
        if let Some(speaking) = &mut self.speaking {
            load =
                load.max(speaking.step(world, self.steering.as_ref(), &self.mirror.commander, now));
        }
        self.bonds =
            self.topology.bundles.iter().map(|bundle| reconcile::judge(world, bundle)).collect();

        let verdicts =
            self.settler.settle(&mut self.bonds, now).into_iter().map(Happening::VerdictChanged);
        self.events.publish(self.mirror.drain_happenings().chain(verdicts));
        if load != Load::Idle {
            self.status_due = self.status_due.min(self.status_written + STATUS_INTERVAL_WHILE_BUSY);
        }
        if now >= self.status_due {
            self.write_status(now)?;
            log::report_suppressed(now);
        }
        if let Some(saver) = &mut self.saver {
            saver.save_if_due(self.mirror.view.lsdb(), self.steering.as_ref(), now);
        }
        Ok(load)
    }

    fn wait(&self, load: Load, exit_by: Nanos) {
        let now = clock::now();
        let mut fds = vec![self.inbox.as_fd()];
        let until = match load {
            Load::Backlog => return,
            Load::Drained => now + GATHER,
            Load::Idle => {
                fds.extend(
                    self.intake
                        .fds()
                        .chain([self.mirror.fd()])
                        .chain(self.kernel_log.as_ref().map(AsFd::as_fd)),
                );
                fds.extend(self.speaking.iter().flat_map(Speaking::fds));
                let speaker =
                    self.speaking.as_ref().map_or(NEVER, |speaking| speaking.deadline(now));
                (now + TICK)
                    .min(exit_by)
                    .min(self.status_due)
                    .min(self.mirror.deadline())
                    .min(speaker)
            }
        };
        let mut fds: Vec<PollFd<'_>> =
            fds.into_iter().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // The only failure is a signal, after which a step does no harm.
        let _ = ppoll(&mut fds, Some(Duration::from_nanos(until.saturating_sub(now)).into()), None);
    }

    /// Leaves in the pinned maps what `show stats` cannot work out for itself.
    fn write_status(&mut self, now: Nanos) -> Result<()> {
        let completeness = self.mirror.csnps.summary(
            self.mirror.view.lsdb(),
            &self.neighbors.own_ids(self.config),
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
        Ok(self.mirror.maps.status.insert(&0, status)?)
    }

    fn snapshot(&mut self) -> Result<Snapshot> {
        let now = clock::now();
        self.write_status(now)?;
        let mut bonds = self.bonds.clone();
        for member in bonds.iter_mut().flat_map(|bond| &mut bond.members) {
            member.steered = self
                .steering
                .as_ref()
                .and_then(|steering| steering.steered(member.link_id, &self.mirror.maps));
        }
        let mut problems: Vec<String> = self
            .topology
            .missing
            .iter()
            .map(|name| format!("interface {name} does not exist"))
            .collect();
        problems.extend(self.steering.iter().filter_map(|steering| steering.problem.clone()));
        problems.extend(self.speaking.iter().flat_map(Speaking::problems));
        Ok(Snapshot {
            now,
            lsdb: self.mirror.view.lsdb().clone(),
            tally: self.mirror.maps.tally()?,
            capacity: self.mirror.maps.capacity(),
            completeness: self.completeness,
            bonds,
            ports: self.ports.statuses(),
            speaker: self.speaking.as_ref().map(|speaking| speaking.speaker.status(now)),
            problems,
            withdrawals: self.events.withdrawals,
            rereads: self.mirror.rereads,
            member_metrics: self.config.member_metrics,
        })
    }
}

/// For a command to the kernel program that can fail only for want of memory. The daemon goes on.
fn warn_on_failure(result: std::io::Result<()>) {
    if let Err(error) = result {
        warn!("the kernel program could not be run: {error}");
    }
}
