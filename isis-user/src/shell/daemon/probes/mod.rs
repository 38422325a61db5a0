//! The probes' I/O: a packet socket and the kernel's maps on one side, [`HostProbes`] on the other.

mod diversions;
mod reflectors;
mod sender;
mod surveyor;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use isis_common::{
    layout::probes::SENDER_PORTS,
    wire::{echo, stamp},
};

use self::{
    diversions::Diversions, reflectors::Reflectors, sender::ProbeSender, surveyor::Surveyor,
};
use crate::{
    decision::{
        HostState,
        bond::Bond,
        finding::Finding,
        probe::{HostProbes, Ports, ProbeCondition, Secrets, endpoints::Endpoints},
    },
    edge::{
        bpf::{
            pins::PinFolder,
            probes::{Diverter, ProbeMaps},
            programs::{ProbePorts, Programs},
        },
        probe_socket::{ProbeSocket, ReservedPort, reserve_port_range},
    },
    model::{
        attachment::Attachment,
        config::Config,
        interface::IfIndex,
        probe::{Measurements, Reflector},
        time::{MILLISECOND, NEVER, Nanos},
        topology::Topology,
    },
};

/// How often the surveyor is looked at while the first survey is awaited.
const SURVEY_POLL: Nanos = 25 * MILLISECOND;

/// What must be settled before the programs are loaded.
pub struct Reservation {
    pub ports: ProbePorts,
    senders: Vec<ReservedPort>,
    reflector: Option<ReservedPort>,
}

impl Reservation {
    /// `None` unless some bundle probes or reflects.
    pub fn new(config: &Config) -> Result<Option<Self>> {
        let has =
            |is_reflected| config.probes().any(|probe| probe.method.is_reflected() == is_reflected);
        let reflects = config.bundles.iter().any(|bundle| bundle.reflect);
        let reflector_port = if reflects { config.reflector_port.get() } else { 0 };
        // Any program may be given such a port, and the reflector would then answer its traffic.
        let reflector = (reflector_port >= stamp::FIRST_USER_PORT)
            .then(|| ReservedPort::bind(reflector_port))
            .transpose()
            .with_context(|| {
                format!("cannot take UDP port {reflector_port}; choose another `reflector_port`")
            })?;
        let senders = if has(true) { reserve_port_range(SENDER_PORTS) } else { Ok(Vec::new()) };
        let senders = senders.context("cannot open UDP ports for probes")?;
        let ports = ProbePorts {
            echo: if has(false) { echo::PORT } else { 0 },
            sender: senders.first().map_or(0, |port| port.number),
            reflector: reflector_port,
            token: if config.probes().next().is_some() { random()?.max(1) } else { 0 },
        };
        Ok((ports != ProbePorts::default()).then_some(Self { ports, senders, reflector }))
    }
}

pub struct Probes {
    decisions: HostProbes,
    maps: ProbeMaps,
    sender: ProbeSender,
    _sender_ports: Vec<ReservedPort>,
    endpoints: Endpoints,
    reflectors: Reflectors,
    diversions: Diversions,
    surveyor: Surveyor,
    map_failure: Option<String>,
}

fn random() -> Result<u64> {
    crate::edge::random::number().context("cannot get random numbers for probes")
}

impl Probes {
    pub fn start(
        config: &Config,
        reservation: Reservation,
        programs: &mut Programs,
        folder: &PinFolder,
    ) -> Result<Self> {
        let diverter =
            config.probes().any(|probe| probe.protect).then(|| Diverter::new(programs, folder));
        let socket = config.probes().next().map(|_| ProbeSocket::open());
        let ProbePorts { token, sender: sender_port, .. } = reservation.ports;
        Ok(Self {
            decisions: HostProbes::new(Secrets { token, seed: random()?, sender_port }),
            maps: ProbeMaps::open(programs)?,
            sender: ProbeSender::new(
                socket.transpose().context("cannot open a packet socket for probes")?,
            ),
            _sender_ports: reservation.senders,
            endpoints: Endpoints::new(),
            reflectors: Reflectors::new(reservation.reflector),
            diversions: Diversions::default(),
            surveyor: Surveyor::spawn(diverter.transpose()?)?,
            map_failure: None,
        })
    }

    /// Ends every diversion. The reflector goes on if the program `stays` attached. Otherwise it
    /// ends on all members at once, or the far end would blame the first member that is detached.
    pub fn stop(mut self, stays: bool) {
        let _ = self.maps.lease.insert(&0, 0);
        if !stays {
            let _ = self.maps.set_endpoints(&mut self.endpoints, &Endpoints::new());
        }
        self.surveyor.stop();
    }

    pub fn note_change(&mut self) {
        self.decisions.note_change();
    }

    pub fn deadline(&self, now: Nanos) -> Nanos {
        let awaits_survey = self.surveyor.is_busy && self.decisions.survey().subnets.is_empty();
        self.decisions.deadline().min(if awaits_survey { now + SURVEY_POLL } else { NEVER })
    }

    /// Sends what is due. Returns the measurements, if they may have changed.
    pub fn step(
        &mut self,
        host: HostState<'_>,
        bonds: &[Bond],
        attachments: &[Attachment],
        now: Nanos,
    ) -> Option<Measurements> {
        if let Some(survey) = self.surveyor.take() {
            self.decisions.note_survey(survey, host.topology, now);
        }
        let is_aiming = self.decisions.is_aim_due(now);
        if !is_aiming && now < self.decisions.deadline() {
            return None;
        }
        self.hear();
        if is_aiming {
            self.aim(host, bonds, attachments, now);
        }
        let mut ports = self.sender.ports(host.topology, self.reflectors.clock_offset);
        self.decisions.step(&mut ports, is_aiming, now);
        let mut measured = self.decisions.measurements(host.topology);
        self.diversions.mark(&mut measured);
        Some(measured)
    }

    fn hear(&mut self) {
        let decisions = &mut self.decisions;
        let has_lost_returns = self.maps.drain_returns(|arrival| {
            if let Some(prober) = decisions.prober_of(IfIndex(arrival.ifindex)) {
                prober.hear(&arrival);
            }
        });
        let has_lost_overheard = self.maps.drain_overheard(|arrival| {
            if let Some(prober) = decisions.prober_of(IfIndex(arrival.ifindex)) {
                prober.overhear(&arrival);
            }
        });
        for prober in decisions.probers_mut() {
            if has_lost_returns {
                prober.void_losses();
            } else if has_lost_overheard {
                prober.void_solicited_losses();
            }
        }
    }

    fn aim(&mut self, host: HostState<'_>, bonds: &[Bond], attachments: &[Attachment], now: Nanos) {
        let is_attached = |ifindex: IfIndex| {
            attachments
                .iter()
                .any(|attachment| attachment.ifindex == ifindex && attachment.hook.is_some())
        };
        let mut endpoints = self.decisions.aim(host, bonds, is_attached, now);
        let reflectors = self.reflectors.add_endpoints(
            &mut endpoints,
            host.topology,
            self.decisions.survey(),
            &self.maps,
        );
        let written = self.maps.set_endpoints(&mut self.endpoints, &endpoints);
        self.map_failure = reflectors
            .and(written)
            .err()
            .map(|error| format!("cannot tell the kernel program of an address: {error}"));
        let lacks_address = !self.reflectors.findings.is_empty();
        if !self.surveyor.is_busy
            && let Some(request) =
                self.decisions.take_request(host.topology, is_attached, lacks_address, now)
        {
            self.surveyor.ask(request);
        }
    }

    /// Marks the members in `measured` that are diverted, and says whether those have changed.
    pub fn protect(
        &mut self,
        topology: &Topology,
        bonds: &[Bond],
        measured: &mut Measurements,
        now: Nanos,
    ) -> bool {
        let mut ports = self.sender.ports(topology, self.reflectors.clock_offset);
        let unseen = |port: IfIndex| {
            let kept = Diversions::kept(&self.maps, port)?;
            Some(ports.counts(port)?.transmitted.saturating_sub(kept))
        };
        let wanted = self.decisions.protect(topology, bonds, measured, unseen, now);
        let has_changed = self.diversions.install(&wanted, &self.maps, now);
        self.diversions.mark(measured);
        has_changed
    }

    pub fn reflections(&self, topology: &Topology) -> BTreeMap<IfIndex, Reflector> {
        self.reflectors.count(topology, &self.endpoints, &self.maps)
    }

    pub fn findings(&self, topology: &Topology, now: Nanos) -> Vec<Finding> {
        let conditions =
            self.decisions.conditions(topology, self.diversions.failure.as_deref(), now);
        let mut findings = self.reflectors.findings.clone();
        findings.extend(
            conditions.into_iter().map(|(subject, condition)| Finding::new(subject, condition)),
        );
        let failure = self.map_failure.clone().or(self.decisions.survey().failure.clone());
        if let Some(cause) = failure.or(self.sender.recent_failure(now)) {
            findings.push(Finding::new("probes", ProbeCondition::ProbesFailed { cause }));
        }
        findings
    }
}
