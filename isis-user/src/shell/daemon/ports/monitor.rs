//! The thread that reads the interfaces and tends the ports. Both take the kernel's RTNL lock, which
//! a driver may hold for seconds, so the daemon's loop does neither.

use std::{
    io,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Result, anyhow};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::watch;

use super::Ports;
use crate::{
    decision::finding::attachment::STALE_AFTER,
    edge::{clock, netlink::InterfaceReader},
    model::{
        attachment::PortReport,
        config::Config,
        interface::Interfaces,
        time::{Nanos, SECOND},
        topology::Topology,
    },
    shell::daemon::inbox::{InboxSender, Input},
};

/// LACP state, speed and XDP features change without a notification.
const POLL: Duration = Duration::from_millis(500);
/// Bounds the work that a flapping link or an eager client can cause.
const REST: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Default)]
struct Rounds {
    /// When the last round ended.
    ended: Nanos,
    /// When the last round began that was asked for and has ended.
    answered: Nanos,
}

/// How other threads ask for a round.
#[derive(Clone)]
pub struct Doorbell {
    bell: Arc<EventFd>,
    rounds: watch::Sender<Rounds>,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { bell: Arc::new(bell), rounds: watch::Sender::default() })
    }

    /// Returns when the daemon's inbox has a fresh reading, or when the last reading has become stale.
    pub async fn verify(&self) {
        let (asked, mut rounds) = (clock::now(), self.rounds.subscribe());
        // The loop is given a second more to notice.
        let stale_at = rounds.borrow().ended + STALE_AFTER + SECOND;
        let patience = Duration::from_nanos(stale_at.saturating_sub(asked).max(SECOND / 2));
        let _ = self.bell.write(1);
        let answered = rounds.wait_for(|rounds| rounds.answered >= asked);
        let _ = tokio::time::timeout(patience, answered).await;
    }
}

/// The loop's end of the thread.
pub struct Monitor {
    pub report: PortReport,
    doorbell: Doorbell,
    is_stopping: Arc<AtomicBool>,
    thread: JoinHandle<Ports>,
    silence: Silence,
}

#[derive(Default)]
struct Silence {
    /// The end of the last round that the loop has seen.
    seen: Nanos,
    looked_at: Nanos,
    length: Nanos,
}

impl Monitor {
    /// `interfaces` are those that `ports` was started with.
    pub fn spawn(
        config: &Config,
        ports: Ports,
        (reader, interfaces): (InterfaceReader, Interfaces),
        doorbell: Doorbell,
        inbox: InboxSender,
    ) -> io::Result<Self> {
        let (report, is_stopping) = (ports.report(), Arc::new(AtomicBool::new(false)));
        let mut worker = Worker {
            topology: Topology::new(config, &interfaces),
            config: config.clone(),
            report: report.clone(),
            ports,
            reader,
            interfaces,
            inbox,
        };
        doorbell.rounds.send_modify(|rounds| rounds.ended = clock::now());
        let (told, Doorbell { bell, rounds }) = (is_stopping.clone(), doorbell.clone());
        let work = move || {
            while !told.load(Ordering::Relaxed) {
                worker.reader.wait(bell.as_fd(), POLL);
                let (is_asked, began) = (bell.read().is_ok(), clock::now());
                worker.round(is_asked);
                rounds.send_modify(|rounds| {
                    rounds.ended = clock::now();
                    rounds.answered = if is_asked { began } else { rounds.answered };
                });
                thread::sleep(REST);
            }
            worker.ports
        };
        let thread = thread::Builder::new().name("links".to_owned()).spawn(work)?;
        Ok(Self { report, doorbell, is_stopping, thread, silence: Silence::default() })
    }

    /// How long the thread has been stuck. Time during which the whole process was stopped does not count.
    pub fn silence(&mut self, now: Nanos) -> Nanos {
        let (ended, Silence { seen, looked_at, length }) =
            (self.doorbell.rounds.borrow().ended, &self.silence);
        let length =
            if ended == *seen { length + now.saturating_sub(*looked_at).min(SECOND) } else { 0 };
        self.silence = Silence { seen: ended, looked_at: now, length };
        length
    }

    /// Whether some port is known to have the program now.
    pub fn is_attached(&mut self, now: Nanos) -> bool {
        self.report.attachments.iter().any(|port| port.hook.is_some())
            && self.silence(now) < STALE_AFTER
    }

    pub fn stop(self) -> Result<Ports> {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.doorbell.bell.write(1)?;
        self.thread.join().map_err(|_| {
            anyhow!(
                "the thread that tends the ports failed; `isis-xdp detach` removes what it left"
            )
        })
    }
}

struct Worker {
    config: Config,
    ports: Ports,
    reader: InterfaceReader,
    inbox: InboxSender,
    /// These three are as the loop was last told.
    interfaces: Interfaces,
    topology: Topology,
    report: PortReport,
}

impl Worker {
    fn round(&mut self, is_asked: bool) {
        if is_asked {
            self.reader.forget();
        }
        let read = self.reader.read();
        if let Some(interfaces) = read.as_ref().ok().filter(|&read| *read != self.interfaces) {
            // First, since a withdrawal must not wait for a program to load.
            self.inbox.send(Input::Interfaces(interfaces.clone()));
            self.topology = Topology::new(&self.config, interfaces);
            self.interfaces.clone_from(interfaces);
        }
        self.ports.sync(&self.topology, is_asked);
        let read_failure = read.err().map(|error| error.to_string());
        let report = PortReport { read_failure, ..self.ports.report() };
        if report != self.report {
            self.inbox.send(Input::Ports(report.clone()));
            self.report = report;
        }
    }
}
