//! The probes' I/O: a socket and the kernel's maps on one side, each bundle's prober on the other.

mod diversions;
mod reflectors;
mod surveyor;

use std::{cell::LazyCell, collections::BTreeMap, io};

use anyhow::{Context, Result, anyhow};
use isis_common::wire::{echo, stamp};

use self::{
    diversions::{Diversions, protected},
    reflectors::Reflectors,
    surveyor::{Errand, Survey, Surveyor},
};
use crate::{
    decision::{
        HostState,
        bond::Bond,
        finding::{Finding, probe::ProbeCondition},
        probe::{
            Prober, Secrets, Sending,
            endpoints::{Endpoints, add_prober},
            overload::Overload,
            target::{Aim, Target},
        },
    },
    edge::{
        bpf::{
            pins::PinFolder,
            probes::{Diverter, ProbeMaps},
            programs::{ProbePorts, Programs},
        },
        clock,
        netlink::subnets::BundleQuery,
        probe_socket::{ProbeSocket, ReservedPort, packet_counts},
    },
    model::{
        attachment::Attachment,
        config::Config,
        interface::IfIndex,
        probe::{Measurements, Reflector},
        time::{MILLISECOND, NEVER, Nanos, SECOND},
        topology::{LocalBundle, Topology},
    },
};

/// How often peers and labels are looked at again, unless an interface changes first.
const AIM_INTERVAL: Nanos = 500 * MILLISECOND;
/// How often the kernel is asked about addresses and neighbours, and how often while probes go nowhere.
const SURVEY_INTERVAL: Nanos = 5 * SECOND;
const SURVEY_INTERVAL_WHILE_LOST: Nanos = SECOND;
const SURVEY_POLL: Nanos = 25 * MILLISECOND;
/// How long a failure to send is reported for.
const LINGER: Nanos = 5 * SECOND;

/// What must be settled before the programs are loaded.
pub struct Reservation {
    pub ports: ProbePorts,
    sender: Option<ReservedPort>,
    reflector: Option<ReservedPort>,
}

impl Reservation {
    /// `None` unless some bundle probes or reflects.
    pub fn new(config: &Config) -> Result<Option<Self>> {
        let has =
            |is_reflected| config.probes().any(|its| its.method.is_reflected() == is_reflected);
        let reflects = config.bundles.iter().any(|bundle| bundle.reflect);
        let reflector_port = if reflects { config.reflector_port.get() } else { 0 };
        // Any program may be given such a port, and the reflector would then answer its traffic.
        let reflector = (reflector_port >= stamp::FIRST_USER_PORT)
            .then(|| ReservedPort::bind(reflector_port))
            .transpose()
            .with_context(|| {
                format!("cannot take UDP port {reflector_port}; choose another `reflector_port`")
            })?;
        let sender = has(true)
            .then(|| ReservedPort::bind(0))
            .transpose()
            .context("cannot open a UDP port for probes")?;
        let ports = ProbePorts {
            echo: if has(false) { echo::PORT } else { 0 },
            sender: sender.as_ref().map_or(0, |port| port.number),
            reflector: reflector_port,
        };
        Ok((ports != ProbePorts::default()).then_some(Self { ports, sender, reflector }))
    }
}

pub struct Probes {
    maps: ProbeMaps,
    /// `None` on a host that only reflects.
    socket: Option<ProbeSocket>,
    sender_port: Option<ReservedPort>,
    token: u64,
    random: fastrand::Rng,
    probers: BTreeMap<String, (Prober, Overload)>,
    endpoints: Endpoints,
    reflectors: Reflectors,
    diversions: Diversions,
    surveyor: Surveyor,
    survey: Survey,
    /// The last one, and when it was given.
    errand: (Errand, Nanos),
    aim_due: Nanos,
    map_failure: Option<String>,
    send_failure: Option<(Nanos, String)>,
}

fn random() -> Result<u64> {
    getrandom::u64().map_err(|error| anyhow!("cannot get random numbers for probes: {error}"))
}

impl Probes {
    pub fn start(
        config: &Config,
        reservation: Reservation,
        programs: &mut Programs,
        folder: &PinFolder,
    ) -> Result<Self> {
        let diverter =
            config.probes().any(|its| its.protect).then(|| Diverter::new(programs, folder));
        let socket = config.probes().next().map(|_| ProbeSocket::open());
        Ok(Self {
            maps: ProbeMaps::open(programs)?,
            socket: socket.transpose().context("cannot open a packet socket for probes")?,
            sender_port: reservation.sender,
            token: random()?.max(1),
            random: fastrand::Rng::with_seed(random()?),
            probers: BTreeMap::new(),
            endpoints: Endpoints::new(),
            reflectors: Reflectors::new(reservation.reflector),
            diversions: Diversions::default(),
            surveyor: Surveyor::spawn(diverter.transpose()?)?,
            survey: Survey::default(),
            errand: Default::default(),
            aim_due: 0,
            map_failure: None,
            send_failure: None,
        })
    }

    /// Ends every diversion. The reflector goes on if the program `stays` attached. Otherwise it
    /// ends on all members at once, or the far end would blame the first that is detached.
    pub fn stop(mut self, stays: bool) {
        let _ = self.maps.lease.insert(&0, 0);
        if !stays {
            let _ = self.maps.set_endpoints(&mut self.endpoints, &Endpoints::new());
        }
        self.surveyor.stop();
    }

    pub fn note_change(&mut self) {
        self.aim_due = 0;
    }

    pub fn deadline(&self, now: Nanos) -> Nanos {
        let survey = if self.surveyor.is_busy && self.survey.interfaces.is_empty() {
            now + SURVEY_POLL
        } else {
            NEVER
        };
        self.probers.values().map(|(prober, _)| prober.due).fold(survey, Nanos::min)
    }

    /// Sends what is due. Returns the measurements, if they may have changed.
    pub fn step(
        &mut self,
        host: HostState<'_>,
        bonds: &[Bond],
        attachments: &[Attachment],
        now: Nanos,
    ) -> Option<Measurements> {
        if let Some(mut survey) = self.surveyor.take() {
            let mut earlier = std::mem::take(&mut self.survey.interfaces);
            earlier
                .retain(|name, _| host.topology.bundles.iter().any(|bundle| bundle.name() == name));
            earlier.append(&mut survey.interfaces);
            (self.survey, self.aim_due) = (Survey { interfaces: earlier, ..survey }, 0);
        }
        let is_aiming = now >= self.aim_due;
        if !is_aiming && self.probers.values().all(|(prober, _)| now < prober.due) {
            return None;
        }
        self.hear();
        if is_aiming {
            self.aim(host, bonds, attachments, now);
        }
        for bundle in &host.topology.bundles {
            self.probe(bundle, now);
        }
        let mut measured =
            self.probers.values().flat_map(|(prober, _)| prober.measurements()).collect();
        self.diversions.mark(&mut measured);
        Some(measured)
    }

    fn hear(&mut self) {
        let was_full = self.maps.drain_returns(|arrival| {
            if let Some((prober, overload)) =
                self.probers.values_mut().find(|its| its.0.has_member(IfIndex(arrival.ifindex)))
            {
                overload.note_consumed();
                prober.hear(arrival);
            }
        });
        self.probers
            .values_mut()
            .filter(|_| was_full)
            .for_each(|(prober, _)| prober.discard_evidence());
    }

    fn aim(&mut self, host: HostState<'_>, bonds: &[Bond], attachments: &[Attachment], now: Nanos) {
        let is_attached = |ifindex: IfIndex| {
            attachments.iter().any(|its| its.ifindex == ifindex && its.hook.is_some())
        };
        let (mut errand, mut endpoints) = (Errand::default(), Endpoints::new());
        self.probers
            .retain(|name, _| host.topology.bundles.iter().any(|bundle| bundle.name() == name));
        for bundle in host
            .topology
            .bundles
            .iter()
            .filter(|its| its.options.probe.is_some() || its.options.reflect)
        {
            let declared = bundle.ports.iter().filter(|_| !bundle.options.members.is_empty());
            errand.bundles.push(BundleQuery {
                name: bundle.name().to_owned(),
                members: declared.filter_map(|port| port.ifindex()).collect(),
                vlan: bundle.vlan,
                needs_peer: bundle.options.probe.is_some(),
            });
            let Some(config) = &bundle.options.probe else { continue };
            let (prober, _) = self.probers.entry(bundle.name().to_owned()).or_insert_with(|| {
                let sender_port = self.sender_port.as_ref().map_or(0, |port| port.number);
                let secrets = Secrets { token: self.token, seed: self.random.u64(..), sender_port };
                (Prober::new(config, secrets), Overload::default())
            });
            let mut aim = Aim {
                host,
                bundle,
                bond: bonds.iter().find(|bond| bond.name == bundle.name()),
                config,
                interfaces: self.survey.interfaces.get(bundle.name()).map_or(&[], Vec::as_slice),
                last: prober.target.as_ref(),
                unresolved: Vec::new(),
                forgotten: None,
            };
            // Without the program, a member would seem to drop all that comes back by it.
            let target = aim.target().map(|mut target| {
                target.paths.retain(|path| is_attached(path.ifindex));
                target
            });
            errand.unresolved.append(&mut aim.unresolved);
            let (solicitations, forgotten) = (aim.solicitations(&target), aim.forgotten);
            prober.set_solicitations(solicitations);
            prober.note_unresolved(forgotten, now);
            prober.aim(bundle, target, now);
            let token = (!config.method.is_reflected()).then_some(self.token);
            prober
                .target
                .iter()
                .for_each(|target| add_prober(&mut endpoints, bundle, target, token));
        }
        let reflectors =
            self.reflectors.add_endpoints(&mut endpoints, host.topology, &self.survey, &self.maps);
        let written = self.maps.set_endpoints(&mut self.endpoints, &endpoints);
        self.map_failure = reflectors
            .and(written)
            .err()
            .map(|error| format!("cannot tell the kernel program of an address: {error}"));

        let members = protected(host.topology)
            .flat_map(|bundle| &bundle.ports)
            .filter_map(|port| port.ifindex());
        errand.protected = members.filter(|&ifindex| is_attached(ifindex)).collect();
        let is_lost = self.probers.values().any(|(prober, _)| prober.is_lost())
            || !self.reflectors.findings.is_empty();
        let interval = if is_lost { SURVEY_INTERVAL_WHILE_LOST } else { SURVEY_INTERVAL };
        if !self.surveyor.is_busy && (errand != self.errand.0 || now >= self.errand.1 + interval) {
            self.surveyor.ask(errand.clone());
            self.errand = (errand, now);
        }
        self.aim_due = now + AIM_INTERVAL;
    }

    fn probe(&mut self, bundle: &LocalBundle, now: Nanos) {
        let (Some((prober, overload)), Some(socket)) =
            (self.probers.get_mut(bundle.name()), &self.socket)
        else {
            return;
        };
        let mut send = |ifindex: IfIndex, frame: &[u8]| match socket.send(ifindex, frame) {
            Ok(()) => Sending::Sent,
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Sending::Refused,
            Err(error) => {
                if !is_interface_changing(&error) {
                    self.send_failure =
                        Some((now, format!("cannot send on {}: {error}", bundle.name())));
                }
                Sending::Failed
            }
        };
        let all_counts = LazyCell::new(|| packet_counts().unwrap_or_default());
        let counts = |ifindex: IfIndex| {
            let port = bundle.ports.iter().find(|port| port.ifindex() == Some(ifindex))?;
            all_counts.get(&port.interface.as_ref()?.name).copied()
        };
        let is_due = now >= prober.due;
        if is_due {
            let drops =
                bundle.ports.iter().filter_map(|port| Some(counts(port.ifindex()?)?.receive_drops));
            let is_shedding = prober.misses_any() && overload.is_shedding(drops.sum(), now);
            prober.judge(now, is_shedding);
        }
        // Before the round, which it may save.
        if let Some((ifindex, frame)) = prober.solicit(now) {
            send(ifindex, &frame);
        }
        if is_due {
            prober.send_round(clock::now, self.reflectors.clock_offset, &mut send);
            prober.examine_refusals(now, counts, &mut send);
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
        let has_program = |ifindex| self.survey.protected.get(&ifindex) == Some(&None);
        let is_one_link = |bundle: &LocalBundle| {
            let target = self.probers.get(bundle.name()).and_then(|its| its.0.target.as_ref());
            bundle.options.members.is_empty() || target.is_none_or(Target::is_one_link)
        };
        let has_changed =
            self.diversions.sync(topology, bonds, has_program, is_one_link, &self.maps, now);
        self.diversions.mark(measured);
        has_changed
    }

    pub fn reflections(&self, topology: &Topology) -> BTreeMap<IfIndex, Reflector> {
        self.reflectors.count(topology, &self.endpoints, &self.maps)
    }

    pub fn findings(&self, topology: &Topology, now: Nanos) -> Vec<Finding> {
        let mut findings = [self.diversions.findings(), self.reflectors.findings.clone()].concat();
        for bundle in &topology.bundles {
            let conditions =
                self.probers.get(bundle.name()).map(|(prober, _)| prober.conditions(bundle, now));
            findings.extend(
                conditions.into_iter().flatten().map(|its| Finding::new(bundle.name(), its)),
            );
        }
        findings.extend(self.survey.protected.iter().filter_map(|(ifindex, failure)| {
            let condition = ProbeCondition::ProtectionFailed { cause: failure.clone()? };
            Some(Finding::new(&topology.ports.get(ifindex)?.name, condition))
        }));
        let sending =
            self.send_failure.clone().filter(|(at, _)| now < at + LINGER).map(|its| its.1);
        let failure = self.map_failure.clone().or(self.survey.failure.clone()).or(sending);
        let lacks_bundle = topology.bundles.is_empty()
            && topology.missing.is_empty()
            && !topology.watches_every_bond;
        let conditions = [
            failure.map(|cause| ProbeCondition::ProbesFailed { cause }),
            lacks_bundle.then_some(ProbeCondition::ProbesNoBundle {}),
        ];
        findings.extend(conditions.into_iter().flatten().map(|its| Finding::new("probes", its)));
        findings
    }
}

/// It has gone, gone down or lowered its MTU, and netlink is about to say so.
fn is_interface_changing(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::ENETDOWN | libc::ENXIO | libc::ENODEV | libc::EMSGSIZE)
    )
}
