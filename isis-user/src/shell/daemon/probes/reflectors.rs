//! The reflectors' I/O: each member's place for its counters, and the time of day for its replies.

use std::{
    collections::BTreeMap,
    io,
    time::{SystemTime, UNIX_EPOCH},
};

use isis_common::layout::probes::{MAX_ADDRESSES, MAX_MEMBERS, Reflections};

use crate::{
    decision::{
        finding::Finding,
        probe::{
            ProbeCondition,
            endpoints::{
                Endpoints, ReflectingMember, add_reflector, micro_ids, reflected_addresses,
            },
            survey::Survey,
        },
    },
    edge::{bpf::probes::ProbeMaps, clock, nic::NicReader, probe_socket::ReservedPort},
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
    members: BTreeMap<IfIndex, ReflectingMember>,
    _port: Option<ReservedPort>,
    /// From the monotonic clock to NTP's. It changes only when the wall clock is stepped.
    pub clock_offset: u64,
    pub findings: Vec<Finding>,
}

fn reflecting(topology: &Topology) -> impl Iterator<Item = &LocalBundle> {
    topology.bundles.iter().filter(|bundle| bundle.options.reflect)
}

impl Reflectors {
    pub fn new(port: Option<ReservedPort>) -> Self {
        Self { _port: port, ..Self::default() }
    }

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
            reflecting(topology).flat_map(|bundle| &bundle.ports).filter_map(|port| port.ifindex()),
        );
        self.members.retain(|ifindex, _| members.contains(ifindex));
        for ifindex in members {
            if !self.members.contains_key(&ifindex) {
                let free = (0..MAX_MEMBERS as u32)
                    .find(|slot| self.members.values().all(|member| member.slot != *slot));
                let slot = free.ok_or_else(|| {
                    io::Error::other(format!("at most {MAX_MEMBERS} members can reflect"))
                })?;
                maps.reflections.insert(&slot, Reflections::default())?;
                let driver = NicReader::new().read(ifindex).driver;
                self.members.insert(ifindex, ReflectingMember { slot, driver });
            }
        }

        self.findings.clear();
        for bundle in reflecting(topology) {
            let Some((subnets, _)) = survey.subnets.get(bundle.name()) else { continue };
            let condition = match add_reflector(
                endpoints,
                bundle,
                &subnets.interfaces,
                &self.members,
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
        endpoints: &Endpoints,
        maps: &ProbeMaps,
    ) -> BTreeMap<IfIndex, Reflector> {
        let reflector = |(ifindex, id)| {
            let counts = maps.reflections.get(&self.members.get(&ifindex)?.slot).ok()??;
            Some((ifindex, Reflector::new(id, reflected_addresses(endpoints, ifindex), &counts)))
        };
        reflecting(topology).flat_map(micro_ids).filter_map(reflector).collect()
    }
}
