//! Whether a disagreement might be our own blindness. One that might is at most a warning.

use std::collections::BTreeSet;

use isis_common::ids::SystemId;

use super::{Bond, Comparison, Doubt, Verdict};
use crate::{
    decision::HostState,
    model::{
        attachment::PortReport,
        losses::Losses,
        lsdb::{Lsdb, LsdbEntry, Router, csnp::CsnpTracker},
        time::Nanos,
        topology::{LocalBundle, LocalPort},
    },
    protocol::Class,
};

/// An LSP of the usual 1,492 octets at most has no room for a whole TLV beyond this.
const FULL_FRAGMENT: u16 = 1492 - 256;

/// How well LSPs have been reaching the database.
#[derive(Clone, Copy)]
pub struct Reception<'a> {
    pub ports: &'a PortReport,
    pub csnps: &'a CsnpTracker,
    pub losses: &'a Losses,
}

impl Reception<'_> {
    fn confirmed_at(self, router: Router) -> Nanos {
        self.csnps.compared_at(router.database).unwrap_or(0)
    }

    /// Whether one of a router's LSPs has not been heard of since `loss`.
    pub fn predates(self, lsdb: &Lsdb, router: Router, loss: Option<Nanos>) -> bool {
        let is_older =
            |at: Nanos| loss.is_some_and(|loss| loss >= at.max(self.confirmed_at(router)));
        lsdb.advertised_by(router).any(|(entry, _)| is_older(entry.lsp.received_ns))
    }

    /// When an LSP under a router's name last failed, unless CSNPs have had their say since.
    pub fn auth_failed_at(self, router: Router) -> Option<Nanos> {
        let failures = self.losses.auth_failures(Class::Lsp);
        let last =
            failures.filter(|(from, _)| *from == router.system).map(|(_, its)| its.last).max();
        last.filter(|&at| at >= self.confirmed_at(router))
    }
}

pub fn doubt(
    host: HostState<'_>,
    reception: Reception<'_>,
    bundle: &LocalBundle,
    bond: &Bond,
    comparison: &Comparison,
) -> Option<Doubt> {
    let is_unattached = |port: &LocalPort| {
        let mut attachments = reception.ports.attachments.iter();
        attachments.any(|its| Some(its.ifindex) == port.ifindex() && its.hook.is_none())
    };
    let mut hellos = host.neighbors.on(bundle.name(), host.config);
    if bundle.usable().any(is_unattached) {
        return Some(Doubt::NotAttached);
    } else if comparison.has_several_routers() && hellos.any(|its| its.hello.lan.is_some()) {
        return Some(Doubt::Lan);
    } else if host.stranger_on(bundle).is_some() {
        return Some(Doubt::OtherNeighbor);
    } else if bond.usable > 0 && has_lost_flooding(host, reception, bundle) {
        return Some(Doubt::AdjacencyDown);
    }
    let ports = leading_elsewhere(host, bundle, comparison);
    if bond.verdict == Verdict::AdvertisedFewer
        && !ports.is_empty()
        && bond.advertised == Some(bond.usable - ports.len())
    {
        return Some(Doubt::PortsLeadElsewhere { ports });
    }
    if let Some(ports) = towards_silent_router(host, bundle, bond, comparison) {
        return Some(Doubt::PortsLeadElsewhere { ports });
    }
    let systems = comparison.routers.iter().map(|advertised| advertised.share.router.system_id);
    let mut routers = systems.flat_map(|system| host.in_each_database(system));
    let is_short = bond.verdict == Verdict::AdvertisedFewer;
    routers.find_map(|router| {
        let lacks_some = || is_short && may_lack_fragments(host, reception, router);
        about_lsps(host, reception, router).or_else(|| lacks_some().then_some(Doubt::Outdated))
    })
}

/// Whether every adjacency that brought LSPs is down, or its hellos have stopped.
fn has_lost_flooding(host: HostState<'_>, reception: Reception<'_>, bundle: &LocalBundle) -> bool {
    let are_all_down = host.neighbors.all().map(|its| host.adjacency_lost(its).is_some()).min();
    are_all_down.unwrap_or_else(|| {
        host.neighbors.circuit(bundle.name()).is_some()
            || host.unheard_on(bundle, reception.csnps).is_some()
    })
}

/// The usable ports that hear no hello, if a router that is heard nowhere advertises just the
/// members that are lacking: the other half of an MC-LAG.
fn towards_silent_router(
    host: HostState<'_>,
    bundle: &LocalBundle,
    bond: &Bond,
    comparison: &Comparison,
) -> Option<Vec<String>> {
    let lacking = bond.usable.checked_sub(bond.advertised?).filter(|&lacking| lacking > 0)?;
    let is_heard_on = |port: &&LocalPort| {
        comparison.routers.iter().any(|advertised| advertised.share.ports.contains(&port.name))
    };
    let ports = Vec::from_iter(bundle.usable().filter(|port| !is_heard_on(port)));
    if ports.len() < lacking || bundle.options.neighbor.is_some() {
        return None;
    }
    let known =
        BTreeSet::from_iter(host.topology.bundles.iter().flat_map(|its| host.neighbors_of(its)));
    let makes_up = |us: SystemId| {
        let others = host.lsdb.advertisers_towards(us.node()).into_iter();
        let mut others = others.filter(|router| !known.contains(&router.system));
        others.any(|router| host.lsdb.members_towards(router, us.node()).len() == lacking)
    };
    let names = ports.iter().map(|port| port.name.clone());
    host.neighbors.own_ids(host.config).into_iter().any(makes_up).then(|| names.collect())
}

/// The usable ports on which another router was last heard, or whose LLDP is another chassis's.
fn leading_elsewhere(
    host: HostState<'_>,
    bundle: &LocalBundle,
    comparison: &Comparison,
) -> Vec<String> {
    let is_known = |port: &&LocalPort| {
        comparison.routers.iter().any(|advertised| advertised.share.ports.contains(&port.name))
    };
    let chassis_on = |port| host.neighbors.lldp_on(port).map(|lldp| &lldp.chassis_id);
    let known: Vec<_> = bundle.ports.iter().filter(is_known).flat_map(chassis_on).collect();
    let others = bundle.usable().filter(|port| !is_known(port)).filter(|&port| {
        let is_same_chassis = chassis_on(port).map(|chassis| known.contains(&chassis)).max();
        host.heard_on(port).next().is_some()
            || (!known.is_empty() && is_same_chassis == Some(false))
    });
    others.map(|port| port.name.clone()).collect()
}

/// A listener learns fragments as they are refreshed. So until CSNPs have come, or some fragment
/// twice, one that is full or a hole in their numbers may mean that more members are in another.
fn may_lack_fragments(host: HostState<'_>, reception: Reception<'_>, router: Router) -> bool {
    let lsps = || host.lsdb.fragments_of(router.node()).map(|(entry, _)| entry);
    let hints_at_more = |(place, entry): (usize, &LsdbEntry)| {
        entry.lsp.length >= FULL_FRAGMENT || usize::from(entry.lsp.key.lsp_id.fragment) != place
    };
    reception.confirmed_at(router) == 0
        && lsps().all(|entry| entry.revision == 1)
        && lsps().enumerate().any(hints_at_more)
}

fn about_lsps(host: HostState<'_>, reception: Reception<'_>, router: Router) -> Option<Doubt> {
    let Reception { ports, csnps, losses } = reception;
    let lsps = || host.lsdb.advertised_by(router).map(|(entry, _)| entry);
    let last_word = lsps().map(|entry| entry.lsp.received_ns).max()?;
    let last_word = last_word.max(reception.confirmed_at(router));
    let mut hellos = host.neighbors.all().filter(|its| its.hello.source == router.system);
    if lsps().any(|entry| entry.is_restored()) {
        Some(Doubt::Restored)
    } else if csnps.doubts(router, host.lsdb)
        || lsps().any(|entry| {
            entry.is_outdated()
                || csnps.doubts(Router::of(&entry.lsp.key), host.lsdb)
                || !host.lsdb.has_fragment_zero(&entry.lsp.key)
        })
    {
        Some(Doubt::Outdated)
    } else if hellos.any(|its| its.back_since.is_some_and(|at| at > last_word)) {
        Some(Doubt::AdjacencyBounced)
    } else if reception.auth_failed_at(router).is_some() {
        Some(Doubt::AuthFailed)
    } else if reception.predates(host.lsdb, router, losses.lsps_dropped) {
        Some(Doubt::LspsDropped)
    } else {
        reception
            .predates(host.lsdb, router, ports.restorations.gap_ended)
            .then_some(Doubt::Detached)
    }
}
