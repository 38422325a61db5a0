//! The probing and protection of all the host's bundles.

use std::collections::{BTreeMap, BTreeSet};

use isis_common::layout::probes::{Diversion, DiversionKey};

use super::{
    condition::{ProbeCondition, SubjectCondition},
    endpoints::{self, Endpoints},
    prober::{Ports, Prober, Secrets, Surroundings},
    protector::Protector,
    survey::{self, Survey, SurveyRequest},
    target::{FarEnd, HelloSender},
};
use crate::{
    decision::{HostState, bond::Bond},
    model::{
        config::ProbeMethod,
        interface::IfIndex,
        probe::Measurements,
        time::{MILLISECOND, NEVER, Nanos, SECOND},
        topology::{LocalBundle, LocalPort, Topology},
    },
    protocol::bundle::SidValue,
};

/// How often the targets are chosen again, unless an interface changes first.
const AIM_INTERVAL: Nanos = 500 * MILLISECOND;
/// How long a failover that the kernel refused is reported for.
const FAILURE_LINGER: Nanos = 60 * SECOND;

pub struct HostProbes {
    secrets: Secrets,
    random: fastrand::Rng,
    probers: BTreeMap<String, Prober>,
    protectors: BTreeMap<String, Protector>,
    survey: Survey,
    /// The last request, and when it was made.
    request: (SurveyRequest, Nanos),
    has_interface_changed: bool,
    /// By the standby, with the time until which it is reported.
    failover_failures: BTreeMap<IfIndex, (String, Nanos)>,
    aim_due: Nanos,
}

fn is_protected(bundle: &LocalBundle) -> bool {
    bundle.options.probe.as_ref().is_some_and(|probe| probe.protect)
}

/// The router at the far end of a port, and for `method = "label"` a label for each of its links.
fn far_end(
    host: HostState<'_>,
    bundle: &LocalBundle,
    bond: Option<&Bond>,
    port: &LocalPort,
) -> FarEnd {
    let mut far_end = FarEnd { router: host.neighbor_on(bundle, port), labels: Vec::new() };
    let uses_labels =
        bundle.options.probe.as_ref().is_some_and(|probe| probe.method == ProbeMethod::Label);
    let (Some(router), Some(bond), true) = (far_end.router, bond, uses_labels) else {
        return far_end;
    };
    let own_ids = host.neighbors.own_ids(host.config);
    for link in bond.advertised_by(router).iter().filter(|link| !link.label_conflict) {
        for is_ipv6 in [false, true] {
            let mut sids = link.sids.iter().filter(|sid| {
                !sid.set
                    && sid.ipv6 == is_ipv6
                    && sid.lan_neighbor.is_none_or(|id| own_ids.contains(&id))
            });
            let label = sids.find_map(|sid| match sid.value {
                SidValue::Label(label) => Some(label),
                _ => None,
            });
            far_end.labels.extend(label.map(|label| (label, (router, link.link_id), is_ipv6)));
        }
    }
    far_end
}

impl HostProbes {
    pub fn new(secrets: Secrets) -> Self {
        Self {
            secrets,
            random: fastrand::Rng::with_seed(secrets.seed),
            probers: BTreeMap::new(),
            protectors: BTreeMap::new(),
            survey: Survey::default(),
            request: Default::default(),
            has_interface_changed: false,
            failover_failures: BTreeMap::new(),
            aim_due: 0,
        }
    }

    pub fn note_change(&mut self) {
        (self.aim_due, self.has_interface_changed) = (0, true);
    }

    pub fn survey(&self) -> &Survey {
        &self.survey
    }

    /// A bundle that could not be read keeps what was known of it.
    pub fn note_survey(&mut self, mut survey: Survey, topology: &Topology, now: Nanos) {
        let mut subnets = std::mem::take(&mut self.survey.subnets);
        subnets.retain(|name, _| topology.bundles.iter().any(|bundle| bundle.name() == name));
        subnets.append(&mut survey.subnets);
        self.failover_failures.retain(|_, (_, until)| now < *until);
        for (failover, cause) in survey.failed.drain(..) {
            self.failover_failures.insert(failover.standby, (cause, now + FAILURE_LINGER));
        }
        (self.survey, self.aim_due) = (Survey { subnets, ..survey }, 0);
    }

    /// What to ask the kernel now, if anything. The caller must ask it.
    pub fn take_request(
        &mut self,
        topology: &Topology,
        is_attached: impl Fn(IfIndex) -> bool,
        is_urgent: bool,
        now: Nanos,
    ) -> Option<SurveyRequest> {
        let protected = topology.bundles.iter().filter(|bundle| is_protected(bundle));
        let ports =
            protected.clone().flat_map(|bundle| &bundle.ports).filter_map(|port| port.ifindex());
        let mut request = SurveyRequest {
            bundles: topology.bundles.iter().filter_map(survey::query).collect(),
            protected: ports.filter(|&port| is_attached(port)).collect(),
            failovers: Vec::new(),
        };
        let failovers = Vec::from_iter(protected.filter_map(|bundle| {
            self.protectors.get_mut(bundle.name())?.take_failover(
                bundle,
                self.probers.get(bundle.name())?,
                now,
            )
        }));
        let is_urgent = is_urgent
            || self.has_interface_changed
            || self.probers.values().any(Prober::wants_fresh_subnets);
        let interval = if is_urgent { survey::URGENT_INTERVAL } else { survey::INTERVAL };
        if failovers.is_empty() && request == self.request.0 && now < self.request.1 + interval {
            return None;
        }
        (self.request, self.has_interface_changed) = ((request.clone(), now), false);
        request.failovers = failovers;
        Some(request)
    }

    pub fn is_aim_due(&self, now: Nanos) -> bool {
        now >= self.aim_due
    }

    /// Chooses the targets again, and returns what the kernel program must know of them.
    pub fn aim(
        &mut self,
        host: HostState<'_>,
        bonds: &[Bond],
        is_attached: impl Fn(IfIndex) -> bool,
        now: Nanos,
    ) -> Endpoints {
        self.aim_due = now + AIM_INTERVAL;
        let bundles = &host.topology.bundles;
        self.probers.retain(|name, _| bundles.iter().any(|bundle| bundle.name() == name));
        let mut endpoints = Endpoints::new();
        for bundle in bundles {
            let Some(config) = &bundle.options.probe else { continue };
            let prober = self.probers.entry(bundle.name().to_owned()).or_insert_with(|| {
                Prober::new(config, Secrets { seed: self.random.u64(..), ..self.secrets })
            });
            let bond = bonds.iter().find(|bond| bond.name == bundle.name());
            let ports = bundle.ports.iter().filter_map(|port| port.ifindex());
            let hellos =
                host.neighbors.on(bundle.name(), host.config).map(|neighbor| HelloSender {
                    system: neighbor.hello.source,
                    mac: neighbor.mac,
                    vlan: neighbor.vlan,
                    addresses: neighbor.hello.addresses.clone(),
                });
            let far_ends = bundle
                .usable()
                .filter_map(|port| Some((port.ifindex()?, far_end(host, bundle, bond, port))));
            let surroundings = Surroundings {
                bundle,
                subnets: self.survey.subnets.get(bundle.name()).map(|(subnets, at)| (subnets, *at)),
                attached: ports.filter(|&port| is_attached(port)).collect(),
                far_ends: far_ends.collect(),
                hellos: hellos.collect(),
            };
            prober.aim(surroundings, now);
            for target in prober.udp_targets() {
                endpoints::add_prober(&mut endpoints, bundle, target, config.method.is_reflected());
            }
        }
        endpoints
    }

    pub fn probers_mut(&mut self) -> impl Iterator<Item = &mut Prober> {
        self.probers.values_mut()
    }

    pub fn prober_of(&mut self, port: IfIndex) -> Option<&mut Prober> {
        self.probers.values_mut().find(|prober| prober.has_port(port))
    }

    /// The next frame is due then.
    pub fn deadline(&self) -> Nanos {
        self.probers.values().map(Prober::deadline).min().unwrap_or(NEVER)
    }

    /// Steps the probers that are due, or all of them if the targets have just been chosen.
    pub fn step(&mut self, ports: &mut impl Ports, has_aimed: bool, now: Nanos) {
        for prober in
            self.probers.values_mut().filter(|prober| has_aimed || now >= prober.deadline())
        {
            prober.step(ports, now);
        }
    }

    pub fn measurements(&self, topology: &Topology) -> Measurements {
        let probed = topology
            .bundles
            .iter()
            .filter_map(|bundle| Some((bundle, self.probers.get(bundle.name())?)));
        probed.flat_map(|(bundle, prober)| prober.measurements(bundle)).collect()
    }

    /// The diversions that the kernel program should have. `unseen` is as for
    /// [`Protector::watch_for_bypass`].
    pub fn protect(
        &mut self,
        topology: &Topology,
        bonds: &[Bond],
        measurements: &Measurements,
        mut unseen: impl FnMut(IfIndex) -> Option<u64>,
        now: Nanos,
    ) -> BTreeMap<DiversionKey, Diversion> {
        let mut earlier = std::mem::take(&mut self.protectors);
        let has_program =
            |port| self.survey.protected.get(&port).is_some_and(|port| port.failure.is_none());
        let mut diversions = BTreeMap::new();
        for bundle in topology.bundles.iter().filter(|bundle| is_protected(bundle)) {
            let bond = bonds.iter().find(|bond| bond.name == bundle.name());
            let Some((bond, prober)) = bond.zip(self.probers.get(bundle.name())) else { continue };
            let mut protector = earlier.remove(bundle.name()).unwrap_or_default();
            protector.watch_for_bypass(&mut unseen, now);
            protector.update(bundle, bond, prober, measurements, has_program);
            diversions.extend(protector.diversions(bundle));
            self.protectors.insert(bundle.name().to_owned(), protector);
        }
        diversions
    }

    /// `install_failure` says why the kernel program does not have the planned diversions.
    pub fn conditions(
        &self,
        topology: &Topology,
        install_failure: Option<&str>,
        now: Nanos,
    ) -> Vec<SubjectCondition> {
        let mut conditions = Vec::new();
        for bundle in &topology.bundles {
            let Some(prober) = self.probers.get(bundle.name()) else { continue };
            conditions.extend(prober.conditions(bundle, now));
            let of_protection = self
                .protectors
                .get(bundle.name())
                .map(|protector| protector.conditions(bundle, prober));
            for (subject, condition) in of_protection.unwrap_or_default() {
                conditions.push(match (condition, install_failure) {
                    (ProbeCondition::MemberDiverted { .. }, Some(cause)) => {
                        (subject, ProbeCondition::ProtectionFailed { cause: cause.to_owned() })
                    }
                    (condition, _) => (subject, condition),
                });
            }
            let mut bypasses = BTreeSet::new();
            for port in &bundle.ports {
                let Some(ifindex) = port.ifindex() else { continue };
                let protected = self.survey.protected.get(&ifindex).cloned().unwrap_or_default();
                let refused = self.failover_failures.get(&ifindex).map(|(cause, _)| cause.clone());
                let failure = protected
                    .failure
                    .or(refused)
                    .map(|cause| ProbeCondition::ProtectionFailed { cause });
                conditions.extend(failure.map(|condition| (port.name.clone(), condition)));
                bypasses.extend(protected.bypasses);
            }
            if !bypasses.is_empty() {
                let bypasses = bypasses.into_iter().collect();
                conditions.push((
                    bundle.name().to_owned(),
                    ProbeCondition::ProtectionPartial { bypasses },
                ));
            }
        }
        if topology.bundles.is_empty()
            && topology.missing.is_empty()
            && !topology.watches_every_bond
        {
            conditions.push(("probes".to_owned(), ProbeCondition::ProbesNoBundle {}));
        }
        conditions
    }
}
