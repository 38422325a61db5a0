//! Protection's I/O: putting the planned diversions into the kernel, on a lease.

use std::{collections::BTreeMap, io};

use isis_common::layout::probes::Diversion;

use crate::{
    decision::{
        bond::Bond,
        finding::{Finding, probe::ProbeCondition},
        probe::protect::Protection,
    },
    edge::bpf::probes::ProbeMaps,
    model::{
        interface::IfIndex,
        probe::Measurements,
        time::{Nanos, SECOND},
        topology::{LocalBundle, Topology},
    },
};

/// Nobody would end a diversion whose daemon is dead, even if its siblings failed.
const LEASE: Nanos = 3 * SECOND;
const RENEWAL: Nanos = SECOND / 2;

#[derive(Default)]
pub struct Diversions {
    protections: BTreeMap<String, Protection>,
    /// The bundles that are to be protected, and whose members are separate routed links.
    routed: Vec<String>,
    installed: BTreeMap<IfIndex, Diversion>,
    lease: Nanos,
    failure: Option<String>,
}

pub fn protected(topology: &Topology) -> impl Iterator<Item = &LocalBundle> {
    topology
        .bundles
        .iter()
        .filter(|bundle| bundle.options.probe.as_ref().is_some_and(|its| its.protect))
}

impl Diversions {
    /// Says whether the diverted members have changed.
    pub fn sync(
        &mut self,
        topology: &Topology,
        bonds: &[Bond],
        has_program: impl Fn(IfIndex) -> bool,
        is_one_link: impl Fn(&LocalBundle) -> bool,
        maps: &ProbeMaps,
        now: Nanos,
    ) -> bool {
        let (bundles, routed): (Vec<_>, Vec<_>) =
            protected(topology).partition(|its| is_one_link(its));
        self.routed = routed.iter().map(|bundle| bundle.name().to_owned()).collect();
        self.protections.retain(|name, _| bundles.iter().any(|bundle| bundle.name() == name));
        let mut wanted = BTreeMap::new();
        for bundle in bundles {
            let Some(bond) = bonds.iter().find(|bond| bond.name == bundle.name()) else { continue };
            let protection = self.protections.entry(bond.name.clone()).or_default();
            let link_of =
                |name: &str| bundle.ports.iter().find(|port| port.name == name)?.interface.as_ref();
            let index_of = |name: &String| link_of(name).map(|link| link.index);
            protection.update(bond, |name| link_of(name).map_or(0, |link| link.mtu));
            let mut diversion = Diversion { count: 0, siblings: [0; _] };
            for (slot, sibling) in diversion
                .siblings
                .iter_mut()
                .zip(protection.plan.siblings.iter().filter_map(index_of))
            {
                (*slot, diversion.count) = (sibling.0, diversion.count + 1);
            }
            protection.plan.diverted.retain(|port, _| index_of(port).is_some_and(&has_program));
            wanted.extend(
                protection.plan.diverted.keys().filter_map(index_of).map(|port| (port, diversion)),
            );
        }
        let has_changed = wanted != self.installed;
        self.failure = self.install(&wanted, maps, now).err().map(|error| error.to_string());
        has_changed
    }

    pub fn mark(&self, measurements: &mut Measurements) {
        for (ifindex, measured) in measurements {
            measured.probe.diverted = self.installed.contains_key(ifindex);
        }
    }

    fn install(
        &mut self,
        wanted: &BTreeMap<IfIndex, Diversion>,
        maps: &ProbeMaps,
        now: Nanos,
    ) -> io::Result<()> {
        maps.diversions.make_equal(&mut self.installed, wanted)?;
        let lease = if wanted.is_empty() { 0 } else { now + LEASE };
        if lease.abs_diff(self.lease) >= RENEWAL {
            maps.lease.insert(&0, lease)?;
            self.lease = lease;
        }
        Ok(())
    }

    pub fn findings(&self) -> Vec<Finding> {
        if let Some(cause) = self.failure.clone() {
            return vec![Finding::new("a member", ProbeCondition::ProtectionFailed { cause })];
        }
        let diverted = self.protections.iter().flat_map(|(bond, Protection { plan, .. })| {
            plan.diverted.iter().map(|(port, &cause)| {
                let (bond, siblings) = (bond.clone(), plan.siblings.clone());
                Finding::new(port, ProbeCondition::MemberDiverted { bond, cause, siblings })
            })
        });
        let routed = self
            .routed
            .iter()
            .map(|name| Finding::new(name, ProbeCondition::ProtectionImpossible {}));
        diverted.chain(routed).collect()
    }
}
