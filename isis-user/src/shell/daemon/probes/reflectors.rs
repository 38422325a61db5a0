//! The reflectors' I/O: each member's place for its counters, and the time of day for its replies.

use std::{
    collections::BTreeMap,
    io,
    time::{SystemTime, UNIX_EPOCH},
};

use isis_common::layout::probes::{MAX_ADDRESSES, MAX_MEMBERS, Reflections};

use super::surveyor::Survey;
use crate::{
    decision::{
        bond::Bond,
        finding::{Finding, probe::ProbeCondition},
        probe::endpoints::{Endpoints, add_reflector, micro_ids, reflected_addresses},
    },
    edge::{bpf::probes::ProbeMaps, clock},
    model::{
        interface::IfIndex,
        probe::Reflector,
        time::{self, MILLISECOND, SECOND},
        topology::{LocalBundle, Topology},
    },
};

/// From 1900 to 1970.
const NTP_EPOCH: u64 = 2_208_988_800 * SECOND;

#[derive(Default)]
pub struct Reflectors {
    slots: BTreeMap<IfIndex, u32>,
    /// From the monotonic clock to NTP's. It changes only when the wall clock is stepped.
    pub clock_offset: u64,
    pub findings: Vec<Finding>,
}

fn reflecting(topology: &Topology) -> impl Iterator<Item = &LocalBundle> {
    topology.bundles.iter().filter(|bundle| bundle.options.reflect)
}

impl Reflectors {
    pub fn add_endpoints(
        &mut self,
        endpoints: &mut Endpoints,
        topology: &Topology,
        survey: &Survey,
        maps: &ProbeMaps,
    ) -> io::Result<()> {
        let wall = time::nanos(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
        let offset = (NTP_EPOCH + wall).wrapping_sub(clock::now());
        if offset.abs_diff(self.clock_offset) > MILLISECOND {
            self.clock_offset = offset;
        }

        let members = Vec::from_iter(
            reflecting(topology).flat_map(|its| &its.ports).filter_map(|port| port.ifindex()),
        );
        self.slots.retain(|ifindex, _| members.contains(ifindex));
        for ifindex in members {
            if !self.slots.contains_key(&ifindex) {
                let free = (0..MAX_MEMBERS as u32)
                    .find(|slot| self.slots.values().all(|taken| taken != slot));
                let slot = free.ok_or_else(|| {
                    io::Error::other(format!("at most {MAX_MEMBERS} members can reflect"))
                })?;
                maps.reflections.insert(&slot, Reflections::default())?;
                self.slots.insert(ifindex, slot);
            }
        }

        self.findings.clear();
        for bundle in reflecting(topology) {
            let Some(interfaces) = survey.interfaces.get(bundle.name()) else { continue };
            let condition = match add_reflector(
                endpoints,
                bundle,
                interfaces,
                &self.slots,
                self.clock_offset,
            ) {
                0 => ProbeCondition::ReflectorNoAddress {},
                1..=MAX_ADDRESSES => continue,
                _ => ProbeCondition::ReflectorTooManyAddresses { limit: MAX_ADDRESSES },
            };
            self.findings.push(Finding::new(bundle.name(), condition));
        }
        Ok(())
    }

    pub fn count(
        &self,
        topology: &Topology,
        bonds: &mut [Bond],
        endpoints: &Endpoints,
        maps: &ProbeMaps,
    ) {
        for (bundle, bond) in
            topology.bundles.iter().zip(bonds).filter(|(its, _)| its.options.reflect)
        {
            let ids = micro_ids(bundle);
            for (port, member) in bundle.ports.iter().zip(&mut bond.members) {
                member.reflector = port.ifindex().and_then(|ifindex| {
                    let counts = maps.reflections.get(self.slots.get(&ifindex)?).ok()??;
                    Some(Reflector::new(
                        *ids.get(&ifindex)?,
                        reflected_addresses(endpoints, ifindex),
                        &counts,
                    ))
                });
            }
        }
    }
}
