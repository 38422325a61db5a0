//! Whether a disagreement might be our own blindness. One that might is at most a warning.

use std::collections::BTreeSet;

use isis_common::ids::SystemId;

use super::{Bond, Comparison, Doubt, Verdict};
use crate::{
    decision::HostState,
    model::{
        attachment::Attachment,
        losses::Losses,
        lsdb::{Router, csnp::CsnpTracker},
        topology::{LocalBundle, LocalPort},
    },
    protocol::Class,
};

/// How well LSPs have been reaching the database.
#[derive(Clone, Copy)]
pub struct Reception<'a> {
    pub attachments: &'a [Attachment],
    pub csnps: &'a CsnpTracker,
    pub losses: &'a Losses,
}

pub fn doubt(
    host: HostState<'_>,
    reception: Reception<'_>,
    bundle: &LocalBundle,
    bond: &Bond,
    comparison: &Comparison,
) -> Option<Doubt> {
    let is_unattached = |port: &LocalPort| {
        let mut attachments = reception.attachments.iter();
        attachments.any(|its| Some(its.ifindex) == port.ifindex() && its.hook.is_none())
    };
    let mut hellos = host.neighbors.on(bundle.name(), host.config);
    if bundle.usable().any(is_unattached) {
        return Some(Doubt::NotAttached);
    } else if comparison.routers.len() > 1 && hellos.any(|its| its.hello.lan.is_some()) {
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
    routers.find_map(|router| about_lsps(host, reception, router))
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

fn about_lsps(host: HostState<'_>, reception: Reception<'_>, router: Router) -> Option<Doubt> {
    let Reception { csnps, losses, .. } = reception;
    let lsps = || host.lsdb.advertised_by(router).map(|(entry, _)| entry);
    let confirmed_at = csnps.compared_at(router.database).unwrap_or(0);
    let known_from = lsps().map(|entry| entry.lsp.received_ns).min()?.max(confirmed_at);
    let last_word = lsps().map(|entry| entry.lsp.received_ns).max()?.max(confirmed_at);
    let mut hellos = host.neighbors.all().filter(|its| its.hello.source == router.system);
    let mut auth_failures = losses.auth_failures(Class::Lsp);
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
    } else if auth_failures.any(|(from, its)| from == router.system && its.last >= confirmed_at) {
        Some(Doubt::AuthFailed)
    } else {
        losses.lsps_dropped.filter(|&at| at >= known_from).map(|_| Doubt::LspsDropped)
    }
}
