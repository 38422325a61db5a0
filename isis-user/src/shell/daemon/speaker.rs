//! The speaker's I/O: its sockets on one side, the host's bundles and the database on the other.

use std::{io, os::fd::BorrowedFd};

use isis_common::wire::ethernet::Mac;
use tracing::info;

use super::{Load, kernel_lsdb::KernelLsdb, steering::Steering};
use crate::{
    decision::{
        HostState,
        finding::{Finding, speaker::SpeakerCondition},
        speaker::{self, Action, Speaker, advertise::Advertiser},
    },
    edge::packet_socket::Sockets,
    model::{
        config::Config,
        label,
        lsdb::Lsdb,
        time::{Nanos, SECOND},
        topology::Topology,
    },
};

/// A bond refuses frames until LACP has converged, and the protocol repairs a few losses anyway.
const SEND_PATIENCE: Nanos = 10 * SECOND;

pub struct SpeakerIo {
    pub speaker: Speaker,
    advertiser: Advertiser,
    interface: String,
    sockets: Option<Sockets>,
    /// These only receive. See [`Speaker::receive_from_sibling`].
    siblings: Vec<Sockets>,
    mac: Mac,
    /// Since when every send has failed, and why the last did.
    failing: Option<(Nanos, String)>,
}

impl SpeakerIo {
    /// `None` unless a speaker is configured.
    pub fn new(config: &Config, lsdb: &Lsdb, now: Nanos) -> Option<Self> {
        let speaker_config = config.speaker.as_ref()?;
        Some(Self {
            speaker: Speaker::new(config, &crate::shell::host_name(), lsdb, now)?,
            advertiser: Advertiser::new(speaker_config, lsdb, now),
            interface: speaker_config.interface.clone(),
            sockets: None,
            siblings: Vec::new(),
            mac: Mac::default(),
            failing: None,
        })
    }

    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().chain(&self.siblings).flat_map(Sockets::fds)
    }

    pub fn deadline(&self, now: Nanos) -> Nanos {
        self.speaker.deadline(now).min(self.advertiser.deadline(now))
    }

    pub fn findings(&self, now: Nanos) -> impl Iterator<Item = Finding> {
        let failing = self.failing.clone().filter(|(since, _)| now >= since + SEND_PATIENCE);
        let cannot_send = failing.map(|(_, cause)| SpeakerCondition::SpeakerCannotSend { cause });
        let conditions = cannot_send.into_iter().chain(self.speaker.conditions(now));
        let own = conditions.map(|condition| Finding::new(&self.interface, condition));
        own.chain(self.advertiser.findings.iter().cloned())
    }

    /// Returns the actions for [`Self::perform`], which needs the database that `host` borrows.
    pub fn step(
        &mut self,
        host: HostState<'_>,
        steering: Option<&Steering>,
        now: Nanos,
    ) -> (Load, Vec<Action>) {
        let (interface, before) =
            (host.topology.speaker_interface.as_ref(), self.speaker.adjacent_to());
        if self.sockets.as_ref().map(|sockets| sockets.ifindex) != interface.map(|link| link.index)
        {
            let opened = interface.map(|interface| Sockets::open(interface.index)).transpose();
            self.sockets = self.note(opened, now).flatten();
        }
        self.mac = interface.and_then(|interface| interface.mac).unwrap_or_default();
        self.speaker.set_interface(interface, now);

        self.follow_siblings(host.topology);

        let mut taken = 0;
        if let Some(sockets) = &self.sockets {
            sockets.receive(Load::BATCH, |pdu| {
                taken += 1;
                self.speaker.receive(pdu, host.lsdb, now);
            });
        }
        for sockets in &self.siblings {
            sockets.receive(Load::BATCH, |pdu| {
                taken += 1;
                self.speaker.receive_from_sibling(pdu, host.lsdb, now);
            });
        }
        let sids_of = |link_id| {
            steering
                .map(|steering| label::sids_of(&steering.installed, link_id))
                .unwrap_or_default()
        };
        let bundles = self.advertiser.bundles(host, self.speaker.adjacent_to(), sids_of, now);
        self.speaker.set_advertisement(bundles, speaker::router_id(host));
        let actions = self.speaker.poll(host.lsdb, now);
        if self.speaker.adjacent_to() != before {
            for (neighbor, state) in [(before, "down"), (self.speaker.adjacent_to(), "up")] {
                neighbor
                    .inspect(|id| info!("adjacency with {id} on {} is {state}", self.interface));
            }
        }
        (Load::of(taken), actions)
    }

    /// A socket that cannot be opened is tried again at the next step.
    fn follow_siblings(&mut self, topology: &Topology) {
        let own = topology.speaker_interface.as_ref().map(|interface| interface.index);
        let bundle = own.and_then(|own| topology.bundle_of(own));
        let ports = bundle.into_iter().flat_map(|bundle| &bundle.ports);
        let wanted = Vec::from_iter(
            ports.filter_map(|port| port.ifindex()).filter(|&port| Some(port) != own),
        );
        self.siblings.retain(|sockets| wanted.contains(&sockets.ifindex));
        for ifindex in wanted {
            if self.siblings.iter().all(|sockets| sockets.ifindex != ifindex) {
                self.siblings.extend(Sockets::open(ifindex).ok());
            }
        }
    }

    pub fn perform(&mut self, actions: Vec<Action>, kernel: &mut KernelLsdb, now: Nanos) {
        for action in actions {
            match action {
                Action::Send(pdu) => self.send(&pdu, now),
                Action::Store(pdu, trust) => kernel.store(&pdu, trust, now),
                Action::Correct(correction) => kernel.correct(&correction),
            }
        }
    }

    pub fn goodbye(&mut self, now: Nanos) {
        if let Some(hello) = self.speaker.goodbye() {
            self.send(&hello, now);
        }
    }

    fn send(&mut self, pdu: &[u8], now: Nanos) {
        if let Some(sent) = self.sockets.as_ref().map(|sockets| sockets.send(self.mac, pdu)) {
            self.note(sent, now);
        }
    }

    fn note<T>(&mut self, result: io::Result<T>, now: Nanos) -> Option<T> {
        let since = self.failing.take().map_or(now, |(since, _)| since);
        result.inspect_err(|error| self.failing = Some((since, error.to_string()))).ok()
    }
}
