//! What the host knows at one moment, and whom each of its bundles leads to.

use std::{cmp::Reverse, collections::BTreeSet, sync::Arc};

use isis_common::ids::{NodeId, SystemId};
use serde::{Deserialize, Serialize};

use crate::model::{
    config::Config,
    losses::Losses,
    lsdb::{Heard, Lsdb, Router, Vantage, csnp::CsnpTracker},
    neighbors::{Neighbor, Neighbors},
    probe::{Measured, Measurements, ProbeState},
    time::{Nanos, SECOND},
    topology::{LocalBundle, LocalPort, Topology},
};

#[derive(Clone, Copy)]
pub struct HostState<'a> {
    pub config: &'a Config,
    pub topology: &'a Topology,
    pub neighbors: &'a Neighbors,
    pub lsdb: &'a Lsdb,
    pub measurements: &'a Measurements,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouterName {
    pub system_id: SystemId,
    pub hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hostname_shared: bool,
}

impl HostState<'_> {
    pub fn measured(&self, port: &LocalPort) -> Option<&Measured> {
        self.measurements.get(&port.ifindex()?)
    }

    /// Whether a member is fit to advertise and to steer to.
    pub fn is_working(&self, port: &LocalPort) -> bool {
        port.is_usable()
            && self
                .measured(port)
                .is_none_or(|measured| measured.probe.health.state != ProbeState::Down)
    }

    /// The configured neighbour, or else every router that is heard on the bundle.
    pub fn neighbors_of(&self, bundle: &LocalBundle) -> BTreeSet<SystemId> {
        match bundle.options.neighbor {
            Some(configured) => [configured].into(),
            None => self
                .neighbors
                .on(bundle.name(), self.config)
                .map(|neighbor| neighbor.hello.source)
                .collect(),
        }
    }

    /// The routers whose hellos come by one port or, if none come now, the router that was heard last.
    pub fn heard_on(&self, port: &LocalPort) -> impl Iterator<Item = SystemId> {
        self.neighbors.senders_on(port).filter(|&id| !self.config.is_own(id))
    }

    /// The router at the far end of one port. On an MC-LAG, only a hello on that port tells.
    pub fn neighbor_on(&self, bundle: &LocalBundle, port: &LocalPort) -> Option<SystemId> {
        let mut routers = self.neighbors_of(bundle);
        if routers.len() > 1 {
            routers.retain(|&router| self.heard_on(port).any(|heard| heard == router));
        }
        routers.pop_first().filter(|_| routers.is_empty())
    }

    /// Whether it is known which router each live port leads to.
    pub fn knows_router_of_each_port(&self, bundle: &LocalBundle) -> bool {
        let mut live = bundle.ports.iter().filter(|port| port.state.is_live());
        live.all(|port| self.neighbor_on(bundle, port).is_some())
    }

    /// The pseudonode of the LAN that a bundle leads to, at the speaker's level.
    pub fn lan_of(&self, bundle: &LocalBundle) -> Option<NodeId> {
        let level = self.config.speaker.as_ref()?.level;
        self.neighbors
            .on(bundle.name(), self.config)
            .filter(|neighbor| neighbor.hello.levels & level != 0)
            .filter_map(|neighbor| neighbor.hello.lan)
            .filter(|lan| lan.pseudonode != 0)
            .max()
    }

    /// A system in each database, the preferred one first: the standard instance, then level 2.
    pub fn in_each_database(&self, system: SystemId) -> Vec<Router> {
        let mut routers: Vec<Router> =
            self.lsdb.databases().map(|database| Router { database, system }).collect();
        routers.sort_by_key(|router| (router.database.instance, Reverse(router.database.level)));
        routers
    }

    /// Whether a system is known to be unreachable in some database.
    pub fn is_cut_off(&self, system: SystemId) -> bool {
        self.in_each_database(system).iter().any(|router| self.lsdb.is_unreachable(router.node()))
    }

    fn last_lsp_of(&self, system: SystemId) -> Option<Nanos> {
        let routers = self.in_each_database(system).into_iter();
        let lsps = routers.flat_map(|router| self.lsdb.advertised_by(router));
        lsps.map(|(held, _)| held.lsp.received_ns).max()
    }

    /// The configured neighbour, if all that is known of it is from before this daemon listened.
    pub fn unheard_on(&self, bundle: &LocalBundle, csnps: &CsnpTracker) -> Option<RouterName> {
        let system = bundle.options.neighbor.filter(|_| self.neighbors.all().next().is_none())?;
        let routers = self.in_each_database(system).into_iter();
        let compared = routers.filter_map(|router| csnps.compared_at(router.database)).max();
        let last_word = self.last_lsp_of(system)?.max(compared.unwrap_or(0));
        (last_word < self.neighbors.since).then(|| self.name_of(system))
    }

    /// Since when a neighbour's adjacency is known to be lost, and not just never formed: it was
    /// seen up, or it brought LSPs before this daemon listened.
    pub fn adjacency_lost(&self, neighbor: &Neighbor) -> Option<Nanos> {
        let last_lsp = self.last_lsp_of(neighbor.hello.source);
        neighbor
            .down_since
            .filter(|&since| neighbor.was_up || last_lsp.is_some_and(|at| at + SECOND < since))
    }

    /// A point-to-point router that is heard on a bundle in place of its configured neighbour.
    pub fn stranger_on(&self, bundle: &LocalBundle) -> Option<RouterName> {
        let (configured, mut hellos) =
            (bundle.options.neighbor?, self.neighbors.on(bundle.name(), self.config));
        let is_absent = hellos.clone().all(|heard| heard.hello.source != configured);
        let other = hellos.find(|heard| is_absent && heard.hello.lan.is_none())?;
        Some(self.name_of(other.hello.source))
    }

    pub fn vantage(&self, losses: &Losses) -> Vantage {
        let hellos = self.neighbors.all().map(|neighbor| &neighbor.hello);
        let others = hellos.filter(|hello| !self.config.is_own(hello.source));
        Vantage {
            heard: others.map(Heard::of).collect(),
            own: self.neighbors.own_ids(self.config),
            is_lossy: losses.lsps_dropped.is_some(),
        }
    }

    pub fn name_of(&self, system_id: SystemId) -> RouterName {
        let mut routers = self.in_each_database(system_id).into_iter();
        let hostname = routers.find_map(|router| self.lsdb.hostname(router));
        RouterName { system_id, hostname_shared: self.lsdb.is_shared(&hostname), hostname }
    }
}
