//! Forwarding by member Adj-SID: keeping the kernel's routes true to the members and neighbours.

mod labels;
mod next_hops;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use isis_common::{
    counters::Discard,
    ids::SystemId,
    layout::{
        capacity,
        steering::{Route, RouteKey, Traffic},
    },
    wire::ethernet::Mac,
};
pub use labels::Assignment;
use serde::{Deserialize, Serialize};
use tracing::error;

use self::labels::{Labels, Purpose};
use crate::{
    bundle::Sid,
    clock::Nanos,
    config::SteeringConfig,
    kernel::maps::Maps,
    links::topology::Topology,
    reconcile::{World, neighbors::RESTART_GRACE},
};

/// A member's labels, and what was sent by them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steered {
    /// Those that are installed and forwarding.
    pub sids: Vec<Sid>,
    pub packets: u64,
    pub bytes: u64,
    pub dropped: BTreeMap<String, u64>,
}

pub struct Steering {
    labels: Labels,
    /// Each link id's place in the `traffic` map.
    slots: BTreeMap<u32, u32>,
    installed: BTreeMap<RouteKey, Route>,
    adopted: BTreeMap<Purpose, Route>,
    grace_until: Nanos,
    pub problem: Option<String>,
}

fn purpose_of(route: &Route) -> Purpose {
    Purpose {
        link_id: route.link_id,
        lan_neighbor: Some(route.lan_neighbor).filter(|&id| id != SystemId::default()),
        ipv6: route.ip_version == 6,
    }
}

/// Why native XDP could not send to every advertised member, if so. A member that is down is sent
/// nothing, and its driver may well say no until it is up.
pub fn redirect_obstacle(topology: &Topology) -> Option<String> {
    let members = topology
        .bundles
        .iter()
        .filter(|bundle| bundle.options.advertise)
        .flat_map(|bundle| bundle.usable());
    members.filter_map(|port| port.link.as_ref()).find_map(|link| match link.takes_xdp_redirects {
        Some(true) => None,
        Some(false) => {
            Some(format!("the driver of {} cannot send frames that XDP redirects to it", link.name))
        }
        None => Some(format!("this kernel cannot tell whether XDP can redirect to {}", link.name)),
    })
}

impl Steering {
    /// Takes over the routes that are pinned, whose labels count before the `saved` ones.
    pub fn new(
        config: &SteeringConfig,
        maps: &Maps,
        saved: Vec<Assignment>,
        now: Nanos,
    ) -> io::Result<Self> {
        let installed: BTreeMap<RouteKey, Route> = maps.routes.entries()?.into_iter().collect();
        let pinned = installed
            .iter()
            .map(|(key, route)| Assignment { label: key.label, purpose: purpose_of(route) });
        Ok(Self {
            labels: Labels::new(config.labels, pinned.chain(saved)),
            slots: installed.values().map(|route| (route.link_id, route.slot)).collect(),
            adopted: installed
                .values()
                .filter(|route| route.ifindex != 0)
                .map(|route| (purpose_of(route), *route))
                .collect(),
            installed,
            grace_until: now + RESTART_GRACE,
            problem: None,
        })
    }

    pub fn assignments(&self) -> Vec<Assignment> {
        self.labels.assignments().collect()
    }

    /// `ingress` is the ports in `from` that have the steering program, with their addresses.
    pub fn sync(&mut self, world: World<'_>, ingress: &[(u32, Mac)], maps: &Maps, now: Nanos) {
        // A bundle's own hellos supersede what was adopted for it.
        let is_heard = |link_id: u32| {
            world.topology.bundles.iter().any(|bundle| {
                bundle.ports.iter().any(|port| port.link_id == link_id)
                    && !world.neighbors.on(bundle, world.config).is_empty()
            })
        };
        self.adopted.retain(|purpose, _| {
            now < self.grace_until && (purpose.lan_neighbor.is_some() || !is_heard(purpose.link_id))
        });
        let problem = self.install(world, ingress, maps).unwrap_or_else(|error| {
            Some(format!("cannot install a label: {error}; shorten `from`"))
        });
        if problem != self.problem {
            self.problem = problem.inspect(|problem| error!("{problem}"));
        }
    }

    fn install(
        &mut self,
        world: World<'_>,
        ingress: &[(u32, Mac)],
        maps: &Maps,
    ) -> io::Result<Option<String>> {
        let routes = next_hops::routes(world, &self.adopted);
        let unlabelled = self.labels.assign(&routes.keys().copied().collect());
        let mut problem = (!unlabelled.is_empty()).then(|| {
            format!(
                "the label range is exhausted: {} more are needed; widen `labels`",
                unlabelled.len()
            )
        });
        let labelled: BTreeSet<u32> =
            self.labels.assignments().map(|assignment| assignment.purpose.link_id).collect();
        self.slots.retain(|link_id, _| labelled.contains(link_id));

        let mut wanted = BTreeMap::new();
        for Assignment { label, purpose } in self.assignments() {
            let Some(slot) = self.slot(purpose.link_id, maps)? else {
                problem = Some(format!(
                    "at most {} members can be steered to",
                    capacity::STEERED_MEMBERS
                ));
                continue;
            };
            // A label that is only reserved gets a route too, so that its packets are dropped and counted.
            let route = Route {
                slot,
                link_id: purpose.link_id,
                lan_neighbor: purpose.lan_neighbor.unwrap_or_default(),
                ip_version: if purpose.ipv6 { 6 } else { 4 },
                ..routes.get(&purpose).copied().unwrap_or_default()
            };
            wanted.extend(ingress.iter().map(|&(from_ifindex, addressed_to)| {
                (RouteKey { from_ifindex, label }, Route { addressed_to, ..route })
            }));
        }
        for key in self
            .installed
            .keys()
            .filter(|key| !wanted.contains_key(key))
            .copied()
            .collect::<Vec<_>>()
        {
            maps.routes.remove(&key)?;
            self.installed.remove(&key);
        }
        for (key, route) in wanted {
            if self.installed.get(&key) != Some(&route) {
                maps.routes.insert(&key, route)?;
                self.installed.insert(key, route);
            }
        }
        Ok(problem)
    }

    fn slot(&mut self, link_id: u32, maps: &Maps) -> io::Result<Option<u32>> {
        if !self.slots.contains_key(&link_id)
            && let Some(free) = (0..maps.traffic.capacity)
                .find(|slot| self.slots.values().all(|taken| taken != slot))
        {
            maps.traffic.insert(&free, Traffic::default())?;
            self.slots.insert(link_id, free);
        }
        Ok(self.slots.get(&link_id).copied())
    }

    /// The SIDs that the kernel forwards out of a member right now: the only ones to advertise.
    pub fn sids_of(&self, link_id: u32) -> Vec<Sid> {
        let forwarding = self
            .installed
            .iter()
            .filter(|(_, route)| route.link_id == link_id && route.ifindex != 0);
        let labels: BTreeMap<Purpose, u32> =
            forwarding.map(|(key, route)| (purpose_of(route), key.label)).collect();
        labels
            .into_iter()
            .map(|(Purpose { lan_neighbor, ipv6, .. }, label)| Sid {
                ipv6,
                lan_neighbor,
                persistent: true,
                ..Sid::label(label)
            })
            .collect()
    }

    pub fn steered(&self, link_id: u32, maps: &Maps) -> Option<Steered> {
        let per_cpu = maps.traffic.copies(self.slots.get(&link_id)?).ok()?;
        let total = |count: &dyn Fn(&Traffic) -> u64| per_cpu.iter().map(count).sum();
        Some(Steered {
            sids: self.sids_of(link_id),
            packets: total(&|traffic| traffic.packets),
            bytes: total(&|traffic| traffic.bytes),
            dropped: Discard::ALL
                .iter()
                .map(|&why| (why.name().to_owned(), total(&|traffic| traffic.dropped.get(why))))
                .collect(),
        })
    }
}
