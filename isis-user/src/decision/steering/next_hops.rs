//! Where each label should lead, going by the members' states and the neighbours' hellos.

use std::collections::BTreeMap;

use isis_common::{ids::SystemId, layout::steering::Route, wire::ethernet::Mac};

use crate::{
    decision::HostState,
    model::{
        label::Fec,
        topology::{LocalBundle, LocalPort},
    },
};

/// A neighbour's address and VLAN.
type NextHop = (Mac, u16);

/// The forwarding half of a route for each label that is needed. Its `ifindex` is 0 where the
/// member is not working or the neighbour's address is not known.
pub fn routes(host: HostState<'_>, adopted: &BTreeMap<Fec, Route>) -> BTreeMap<Fec, Route> {
    let mut routes = BTreeMap::new();
    for bundle in host.topology.bundles.iter().filter(|bundle| bundle.options.advertise) {
        for port in &bundle.ports {
            for (&lan_neighbor, next_hop) in &next_hops(host, bundle, port, adopted) {
                let route =
                    match (next_hop, port.interface.as_ref().filter(|_| host.is_working(port))) {
                        (&Some((destination, vlan)), Some(link)) => {
                            let source = bundle.mac.or(link.mac).unwrap_or_default();
                            Route {
                                destination,
                                source,
                                vlan,
                                ifindex: link.index.0,
                                mtu: link.mtu,
                                ..Route::default()
                            }
                        }
                        _ => Route::default(),
                    };
                routes.extend(
                    [false, true]
                        .map(|ipv6| (Fec { link_id: port.link_id, lan_neighbor, ipv6 }, route)),
                );
            }
        }
    }
    routes
}

/// One for each router on a LAN, or the one under `None` for a point-to-point link.
fn next_hops(
    host: HostState<'_>,
    bundle: &LocalBundle,
    port: &LocalPort,
    adopted: &BTreeMap<Fec, Route>,
) -> BTreeMap<Option<SystemId>, Option<NextHop>> {
    let hellos = Vec::from_iter(host.neighbors.on(bundle.name(), host.config));
    let is_lan = host.lan_of(bundle).is_some();
    let neighbor = host.neighbor_on(bundle, port);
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
    // The port's own routes come first, since on an MC-LAG its siblings may lead elsewhere.
    let mut inherited: Vec<_> = adopted
        .iter()
        .filter(|(fec, _)| bundle.ports.iter().any(|sibling| sibling.link_id == fec.link_id))
        .collect();
    inherited.sort_by_key(|(fec, _)| fec.link_id != port.link_id);
    for (fec, route) in inherited {
        if hellos.is_empty() || is_lan {
            next_hops.entry(fec.lan_neighbor).or_insert(Some((route.destination, route.vlan)));
        }
    }
    if next_hops.is_empty() {
        next_hops.insert(None, None);
    }
    next_hops
}
