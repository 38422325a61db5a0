//! Finding, among a neighbour's bundles or links, the one that faces this host.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use isis_common::ids::{NodeId, SystemId};

use super::{Basis, ParentLink};
use crate::{
    decision::{HostState, RouterName},
    model::{
        lsdb::{Link, Member, Router},
        neighbors::Neighbor,
        topology::LocalBundle,
    },
    protocol::bundle::Parent,
};

/// The members of the neighbour's bundle that faces `bundle`, or why there are none to compare.
pub fn facing(
    host: HostState<'_>,
    bundle: &LocalBundle,
    neighbor: &RouterName,
) -> Result<Vec<Member>, Basis> {
    let hellos = hellos_of(host, bundle, neighbor);
    let (router, routers) = (neighbor.clone(), at_its_levels(host, neighbor, &hellos));
    let lsps = || routers.iter().flat_map(|&router| host.lsdb.advertised_by(router));
    if lsps().next().is_none() {
        return Err(Basis::NoLsp { router, has_speaker: host.config.speaker.is_some() });
    } else if lsps().any(|(entry, _)| entry.lsp.incomplete != 0) {
        return Err(Basis::LspTruncated { router });
    }

    let us = names_for_us(host, &hellos);
    let mut bundles: BTreeMap<(NodeId, Option<Parent>), Vec<Member>> = BTreeMap::new();
    for (&router, &us) in routers.iter().flat_map(|router| us.iter().map(move |us| (router, us))) {
        let mut members = host.lsdb.members_towards(router, us);
        while let Some(parent) = members.last().map(|member| member.parent) {
            let group = match members.partition_point(|member| member.parent < parent) {
                0 => std::mem::take(&mut members),
                first => members.split_off(first),
            };
            bundles.entry((us, parent)).or_insert(group);
        }
    }
    if lsps().all(|(_, body)| body.members.is_empty()) {
        Err(Basis::NoMembers { router })
    } else if us.is_empty() {
        Err(Basis::OwnIdUnknown { router })
    } else if bundles.is_empty() {
        Err(Basis::NoBundleTowardsUs { router, us: us.into_iter().collect() })
    } else {
        let candidates = bundles.into_iter().map(|((_, parent), members)| (parent, members));
        among_parallel(host, bundle, router, candidates.collect(), &hellos)
    }
}

/// Whether a router has TLV 25 in any of its LSPs.
pub fn sends_members(host: HostState<'_>, system: SystemId) -> bool {
    let routers = host.in_each_database(system).into_iter();
    routers
        .flat_map(|router| host.lsdb.advertised_by(router))
        .any(|(_, body)| !body.members.is_empty())
}

/// A router of an MC-LAG that is no longer heard, perhaps because its port is dead, and how many
/// members it still advertises. A router that is cut off from the domain cannot withdraw its
/// members, so it is left out.
pub fn departed_advertiser(
    host: HostState<'_>,
    bundle: &LocalBundle,
) -> Option<(RouterName, usize)> {
    let circuit = host.neighbors.circuit(bundle.name()).filter(|circuit| !circuit.is_silent())?;
    let has_dead_port = bundle.ports.iter().any(|port| !port.state.is_live());
    if bundle.options.neighbor.is_some() || (!has_dead_port && bundle.departed.is_empty()) {
        return None;
    }
    circuit.departed().filter(|&system| !host.is_cut_off(system)).find_map(|system| {
        let router = host.name_of(system);
        let members = facing(host, bundle, &router).ok()?.len();
        Some((router, members))
    })
}

/// The bandwidth of the neighbour's link that faces `bundle`.
pub fn parent_link(host: HostState<'_>, bundle: &LocalBundle, neighbor: &RouterName) -> ParentLink {
    let hellos = hellos_of(host, bundle, neighbor);
    let us = names_for_us(host, &hellos);
    let towards_us = |router: Router| {
        Vec::from_iter(us.iter().flat_map(|&us| host.lsdb.bare_links(router.node(), us)))
    };
    let mut in_each = at_its_levels(host, neighbor, &hellos).into_iter().map(towards_us);
    let mut links = in_each.find(|links| !links.is_empty()).unwrap_or_default();

    let identified = narrow_down(&mut links, |link| &link.identifiers, bundle, &hellos);
    let bandwidth = |link: &Link| link.attributes.max_bandwidth_bps;
    match &links[..] {
        [] => ParentLink::NotListed,
        _ if links.iter().all(|link| bandwidth(link).is_none()) => ParentLink::NoBandwidth,
        [_, _, ..] if !identified => ParentLink::Parallel,
        _ if !identified && shares_router(host, bundle, neighbor) => ParentLink::Parallel,
        // Several adjacencies, as on VLANs, may run over the same members.
        [first, rest @ ..] => match bandwidth(first) {
            Some(bps) if rest.iter().all(|link| bandwidth(link) == Some(bps)) => {
                ParentLink::Bps(bps)
            }
            _ => ParentLink::Parallel,
        },
    }
}

/// A router that has left a level leaves old LSPs there. So the levels in its hellos are preferred.
fn at_its_levels(host: HostState<'_>, neighbor: &RouterName, hellos: &[&Neighbor]) -> Vec<Router> {
    let levels = hellos.iter().fold(0, |all, heard| all | heard.hello.levels);
    let (current, others): (Vec<Router>, Vec<Router>) = (host.in_each_database(neighbor.system_id))
        .into_iter()
        .partition(|router| u32::from(levels) & router.database.level != 0);
    let has_lsps = current.iter().any(|&router| host.lsdb.advertised_by(router).next().is_some());
    if has_lsps { current } else { others }
}

fn hellos_of<'a>(
    host: HostState<'a>,
    bundle: &LocalBundle,
    router: &RouterName,
) -> Vec<&'a Neighbor> {
    let hellos = host.neighbors.on(bundle.name(), host.config);
    hellos.filter(|heard| heard.hello.source == router.system_id).collect()
}

/// Whether another of this host's bundles leads to the same router.
fn shares_router(host: HostState<'_>, bundle: &LocalBundle, router: &RouterName) -> bool {
    host.topology.bundles.iter().any(|other| {
        other.name() != bundle.name() && host.neighbors_of(other).contains(&router.system_id)
    })
}

/// What the neighbour would call the far end of its bundle.
fn names_for_us(host: HostState<'_>, hellos: &[&Neighbor]) -> BTreeSet<NodeId> {
    let lans = hellos.iter().filter_map(|heard| heard.hello.lan).filter(|lan| lan.pseudonode != 0);
    let told: BTreeSet<SystemId> = hellos
        .iter()
        .filter_map(|heard| heard.names_us())
        .filter(|_| host.config.system_id.is_none())
        .collect();
    let systems = if told.is_empty() { host.neighbors.own_ids(host.config) } else { told };
    lans.chain(systems.into_iter().map(SystemId::node)).collect()
}

/// Keeps those of a neighbour's parallel links that may lead to `bundle`. Returns whether they are
/// known to lead there.
fn narrow_down<Candidate>(
    candidates: &mut Vec<Candidate>,
    identifiers: impl Fn(&Candidate) -> &[Parent],
    bundle: &LocalBundle,
    hellos: &[&Neighbor],
) -> bool {
    let is_this_link = |candidate: &Candidate| match bundle.options.neighbor_parent {
        Some(configured) => configured.is_among(identifiers(candidate)),
        None => {
            let by_hellos =
                |&parent| hellos.iter().filter_map(move |hello| describes(parent, hello));
            identifiers(candidate).iter().flat_map(by_hellos).reduce(|one, other| one || other)
        }
    };
    let identified = candidates.iter().any(|candidate| is_this_link(candidate) == Some(true));
    candidates.retain(|candidate| is_this_link(candidate).unwrap_or(!identified));
    identified
}

fn among_parallel(
    host: HostState<'_>,
    bundle: &LocalBundle,
    router: RouterName,
    mut candidates: Vec<(Option<Parent>, Vec<Member>)>,
    hellos: &[&Neighbor],
) -> Result<Vec<Member>, Basis> {
    let parents = candidates.iter().map(|&(parent, _)| parent).collect();
    let identified = narrow_down(&mut candidates, |(parent, _)| parent.as_slice(), bundle, hellos);
    if bundle.options.neighbor_parent.is_some() && !identified {
        candidates.clear();
    }

    let link_ids =
        |members: &[Member]| members.iter().map(|member| member.link_id).collect::<Vec<_>>();
    match &mut candidates[..] {
        [] => Err(Basis::OnlyOtherLinks { router, parents }),
        // Several adjacencies, as on VLANs, may run over the same members.
        [(_, first), rest @ ..]
            if identified
                && rest.iter().all(|(_, members)| link_ids(members) == link_ids(first)) =>
        {
            Ok(std::mem::take(first))
        }
        [(_, only)] if !shares_router(host, bundle, &router) => Ok(std::mem::take(only)),
        [_] => Err(Basis::SharedNeighbor { router, parents }),
        _ => Err(Basis::ParallelBundles { router, parents }),
    }
}

/// Whether a parent link is the one that a hello came by, if the hello can tell.
fn describes(parent: Parent, neighbor: &Neighbor) -> Option<bool> {
    // `None` if the hello has no address of that kind.
    let among = |address: IpAddr, is_comparable: fn(&IpAddr) -> bool| {
        let addresses = &neighbor.hello.addresses;
        addresses.iter().any(is_comparable).then(|| addresses.contains(&address))
    };
    match parent {
        Parent::Ipv4 { ipv4 } => among(ipv4.into(), IpAddr::is_ipv4),
        Parent::Ipv6 { ipv6 } if neighbor.hello.addresses.contains(&ipv6.into()) => Some(true),
        Parent::Ipv6 { ipv6 } => among(
            ipv6.into(),
            |address| matches!(address, IpAddr::V6(address) if !address.is_unicast_link_local()),
        ),
        // A circuit id need not be the link id, so one that differs rules nothing out.
        Parent::LinkIds { local_id, .. } => {
            (neighbor.hello.three_way?.circuit? == local_id).then_some(true)
        }
    }
}
