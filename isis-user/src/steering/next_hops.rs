//! Where each label should lead, going by the members' states and the neighbours' hellos.

use std::collections::BTreeMap;

use isis_common::{ids::SystemId, layout::steering::Route, wire::ethernet::Mac};

use super::labels::Purpose;
use crate::{links::topology::LocalBundle, reconcile::World};

/// A neighbour's address and VLAN.
type NextHop = (Mac, u16);

/// The forwarding half of a route for each label that is needed. Its `ifindex` is 0 where the
/// member is not usable or the neighbour's address is not known.
pub fn routes(world: World<'_>, adopted: &BTreeMap<Purpose, Route>) -> BTreeMap<Purpose, Route> {
    let mut routes = BTreeMap::new();
    for bundle in world.topology.bundles.iter().filter(|bundle| bundle.options.advertise) {
        let next_hops = next_hops(world, bundle, adopted);
        for port in &bundle.ports {
            for (&lan_neighbor, next_hop) in &next_hops {
                let route = match (next_hop, port.link.as_ref().filter(|_| port.is_usable())) {
                    (&Some((destination, vlan)), Some(link)) => {
                        let source = bundle.mac.or(link.mac).unwrap_or_default();
                        Route {
                            destination,
                            source,
                            vlan,
                            ifindex: link.index,
                            mtu: link.mtu,
                            ..Route::default()
                        }
                    }
                    _ => Route::default(),
                };
                routes
                    .extend([false, true].map(|ipv6| {
                        (Purpose { link_id: port.link_id, lan_neighbor, ipv6 }, route)
                    }));
            }
        }
    }
    routes
}

/// One for each router on a LAN, or the one under `None` for a point-to-point link.
fn next_hops(
    world: World<'_>,
    bundle: &LocalBundle,
    adopted: &BTreeMap<Purpose, Route>,
) -> BTreeMap<Option<SystemId>, Option<NextHop>> {
    let hellos = world.neighbors.on(bundle, world.config);
    let is_lan = world.lan_of(bundle).is_some();
    let neighbor = world.neighbor_of(bundle).ok();
    let mut next_hops = BTreeMap::new();
    // The lowest VLAN of a neighbour that is heard on several comes last, and stays.
    for heard in hellos.iter().rev().filter(|heard| {
        if is_lan { heard.hello.lan.is_some() } else { Some(heard.hello.source) == neighbor }
    }) {
        next_hops.insert(
            is_lan.then_some(heard.hello.source),
            Some((heard.mac, bundle.vlan.unwrap_or(heard.vlan))),
        );
    }
    for (purpose, route) in adopted
        .iter()
        .filter(|(purpose, _)| bundle.ports.iter().any(|port| port.link_id == purpose.link_id))
    {
        if hellos.is_empty() || is_lan {
            next_hops.entry(purpose.lan_neighbor).or_insert(Some((route.destination, route.vlan)));
        }
    }
    if next_hops.is_empty() {
        next_hops.insert(None, None);
    }
    next_hops
}
