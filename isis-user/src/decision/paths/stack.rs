//! Putting a path together: the way to the bundle's router, which all members share, and then
//! each member's own label.

use std::net::IpAddr;

use isis_common::{
    ids::{NodeId, SystemId},
    wire::{sub_tlv, tlvs},
};

use super::{
    Caution, Entrance, Gateway, Hop, MemberPath, Obstruction,
    graph::{Allowed, Edge, Plane, ShortestPath},
    targets::{LastLink, LastLinks},
};
use crate::protocol::{
    Reader,
    bundle::attributes::{Attributes, TypedValue},
    node_info::BASE_MPLS_IMPOSITION,
};

const MOST_ADDRESSES: usize = 3;

/// The way to a router.
pub struct Approach<'a> {
    plane: Plane<'a>,
    router: SystemId,
    way: Result<SharedPath<'a>, Obstruction>,
}

struct SharedPath<'a> {
    edges: Vec<Edge<'a>>,
    labels: Vec<u32>,
    hops: Vec<Hop>,
    gateway: Option<Gateway>,
    cautions: Vec<Caution>,
}

impl<'a> Approach<'a> {
    pub fn new(
        plane: Plane<'a>,
        starts: &[SystemId],
        router: SystemId,
        entrance: &Entrance<'_>,
    ) -> Self {
        let search = |allowed| plane.shortest_path(starts, router, allowed);
        let way = match search(Allowed::WithoutSids) {
            None => Err(disconnection(plane, starts, search(Allowed::ThroughOverloaded))),
            Some(shortest) => {
                match shortest.edges.iter().find(|edge| plane.transit_label(edge).is_none()) {
                    None => Ok(SharedPath::new(plane, shortest, entrance)),
                    Some(gap) => {
                        let (router, neighbor) = (plane.name(gap.from), plane.name(gap.to));
                        match search(Allowed::WithSids) {
                            None => Err(Obstruction::NoTransitSid { router, neighbor }),
                            Some(labelled) => {
                                let is_longer = labelled.metric > shortest.metric;
                                let mut way = SharedPath::new(plane, labelled, entrance);
                                way.cautions.extend(
                                    is_longer.then_some(Caution::Detour { router, neighbor }),
                                );
                                Ok(way)
                            }
                        }
                    }
                }
            }
        };
        Self { plane, router, way }
    }

    /// The paths over `group`, which are those of `targets` that lead to `neighbor`.
    pub fn paths(
        &self,
        targets: &LastLinks,
        group: &[&LastLink],
        neighbor: SystemId,
    ) -> Vec<MemberPath> {
        let Self { plane, router, .. } = *self;
        let last_hop = hop(plane, router, neighbor);
        let path_over = |target: &&LastLink| {
            let mut path = MemberPath {
                level: plane.database.level as u8,
                instance: plane.database.instance,
                topology: plane.database.topology,
                router: plane.name(router),
                neighbor: plane.name(neighbor),
                parent: target.parent,
                link_id: target.link_id,
                is_member: target.is_member,
                family: plane.family,
                labels: None,
                hops: Vec::new(),
                gateway: None,
                obstruction: None,
                cautions: Vec::new(),
            };
            match (targets.label(plane, target, neighbor), &self.way) {
                (Err(obstruction), _) => path.obstruction = Some(obstruction),
                (_, Err(obstruction)) => path.obstruction = Some(obstruction.clone()),
                (Ok(label), Ok(way)) => {
                    let last = Hop { labels_to: vec![label], is_hashed: false, ..last_hop.clone() };
                    path.labels = Some([&way.labels[..], &[label]].concat());
                    path.hops = [&way.hops[..], &[last]].concat();
                    path.gateway.clone_from(&way.gateway);
                    path.cautions = [way.cautions.clone(), self.too_deep(way, target)].concat();
                    path.cautions.extend(target.is_one_way.then_some(Caution::OneWay));
                }
            }
            path
        };
        group.iter().map(path_over).collect()
    }

    /// Each router that gets more labels than its maximum SID depth. The limit of the outgoing
    /// link comes before the router's (RFC 8491 section 4).
    fn too_deep(&self, way: &SharedPath<'_>, target: &LastLink) -> Vec<Caution> {
        let link_msd = |edge: &Edge<'_>| {
            let sub_tlvs = tlvs(edge.sub_tlvs).filter(|&(kind, _)| kind == sub_tlv::LINK_MSD);
            (edge.from, Attributes::decode(sub_tlvs).link_msd)
        };
        let links = way.edges.iter().map(link_msd).chain([(self.router, target.link_msd.clone())]);
        let depths = (1..=way.edges.len() + 1).rev();
        let exceeded = |((router, msd), depth): ((SystemId, Vec<TypedValue>), usize)| {
            let of_link =
                msd.iter().find(|msd| msd.kind == BASE_MPLS_IMPOSITION).map(|msd| msd.value);
            let limit = of_link.or(self.plane.info(router).max_sid_depth.map(u32::from))?;
            (depth > limit as usize).then(|| Caution::TooDeep {
                router: self.plane.name(router),
                depth,
                limit,
            })
        };
        links.zip(depths).filter_map(exceeded).collect()
    }
}

impl<'a> SharedPath<'a> {
    /// Every link of the path must have a label.
    fn new(
        plane: Plane<'a>,
        ShortestPath { start, edges, .. }: ShortestPath<'a>,
        entrance: &Entrance<'_>,
    ) -> Self {
        let hellos = entrance.hellos.iter().filter(|(_, heard)| heard.hello.source == start);
        let gateway = hellos.into_iter().find_map(|(circuit, heard)| {
            Gateway::towards(circuit, heard, entrance.addresses, plane.family)
        });
        let on_our_link = gateway.iter().map(|gateway| gateway.address);
        let first = Hop {
            router: plane.name(start),
            addresses: pingable(plane, on_our_link.chain(plane.info(start).addresses)),
            labels_to: Vec::new(),
            labels_back: Vec::new(),
            is_hashed: false,
        };
        let mut nodes = vec![start.node()];
        nodes.extend(edges.iter().flat_map(|edge| [edge.listed, edge.to.node()]));
        nodes.dedup();
        let mut cautions = Vec::from_iter(nodes.into_iter().filter_map(|id| staleness(plane, id)));
        cautions.dedup();
        Self {
            labels: edges.iter().filter_map(|edge| plane.transit_label(edge)).collect(),
            hops: [first]
                .into_iter()
                .chain(edges.iter().map(|edge| hop(plane, edge.from, edge.to)))
                .collect(),
            edges,
            gateway,
            cautions,
        }
    }
}

/// Why routing has no path. `through_overloaded` is the path that ignores overload bits.
fn disconnection(
    plane: Plane<'_>,
    starts: &[SystemId],
    through_overloaded: Option<ShortestPath<'_>>,
) -> Obstruction {
    let mut transit = through_overloaded.iter().flat_map(|path| path.edges.iter().skip(1));
    if let Some(edge) = transit.find(|edge| plane.is_overloaded(edge.from)) {
        return Obstruction::Overloaded { router: plane.name(edge.from) };
    }
    match starts {
        &[first, ..] if !starts.iter().any(|start| plane.has_lsp(start.node())) => {
            Obstruction::NoLsp { router: plane.name(first) }
        }
        _ => Obstruction::NotConnected { from: starts.iter().map(|&id| plane.name(id)).collect() },
    }
}

fn staleness(plane: Plane<'_>, id: NodeId) -> Option<Caution> {
    let node = plane.node(id);
    let lsps = || {
        let lent = plane.lsdb.advertised_by(node.router()).filter(|_| !node.is_lan());
        plane.lsdb.fragments_of(node).chain(lent).map(|(held, _)| held)
    };
    let router = plane.name(id.system);
    if lsps().any(|held| held.is_outdated()) {
        Some(Caution::Outdated { router })
    } else {
        lsps().any(|held| held.is_restored()).then_some(Caution::Unconfirmed { router })
    }
}

fn hop(plane: Plane<'_>, from: SystemId, to: SystemId) -> Hop {
    let between = |from, to| {
        let edges = plane.edges_from(from).into_iter();
        Vec::from_iter(edges.filter(|edge| edge.to == to && plane.is_two_way(edge)))
    };
    let (there, back) = (between(from, to), between(to, from));
    // On a LAN, the neighbour's address in a link's entry would be ambiguous.
    let point_to_point = there.iter().filter(|edge| edge.listed.pseudonode == 0);
    let on_link = (back
        .iter()
        .flat_map(|edge| addresses_in(edge, [sub_tlv::IPV4_INTERFACE, sub_tlv::IPV6_INTERFACE])))
    .chain(
        point_to_point
            .flat_map(|edge| addresses_in(edge, [sub_tlv::IPV4_NEIGHBOR, sub_tlv::IPV6_NEIGHBOR])),
    );
    let (labels_to, is_hashed) = choices(plane, &there);
    Hop {
        router: plane.name(to),
        addresses: pingable(
            plane,
            plane
                .info(to)
                .addresses
                .into_iter()
                .take(1)
                .chain(on_link)
                .chain(plane.info(to).addresses),
        ),
        labels_to,
        labels_back: choices(plane, &back).0,
        is_hashed,
    }
}

/// The labels that cross any of some parallel links, and whether a hash then chooses a member.
fn choices(plane: Plane<'_>, edges: &[Edge<'_>]) -> (Vec<u32>, bool) {
    let members = edges.first().map(|edge| plane.member_labels(edge)).unwrap_or_default();
    let mut labels = Vec::from_iter(members.iter().copied().flatten());
    let is_hashed = labels.is_empty() && members.len() > 1;
    if labels.is_empty() {
        labels.extend(edges.iter().filter_map(|edge| plane.link_label(edge)));
    }
    if labels.is_empty() {
        labels.extend(edges.iter().filter_map(|edge| plane.transit_label(edge)));
    }
    (labels, is_hashed)
}

fn addresses_in<'a>(
    edge: &Edge<'a>,
    [ipv4, ipv6]: [u8; 2],
) -> impl Iterator<Item = IpAddr> + use<'a> {
    tlvs(edge.sub_tlvs).filter_map(move |(kind, value)| match kind {
        _ if kind == ipv4 => Reader::new(value).array::<4>().map(IpAddr::from),
        _ if kind == ipv6 => Reader::new(value).array::<16>().map(IpAddr::from),
        _ => None,
    })
}

/// The first few different addresses that are of the family, and that name one router anywhere.
fn pingable(plane: Plane<'_>, addresses: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    let mut found = Vec::new();
    for address in addresses.filter(|&address| plane.family.has(address)) {
        let is_special = address.is_unspecified()
            || address.is_loopback()
            || address.is_multicast()
            || match address {
                IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
                IpAddr::V6(address) => address.is_unicast_link_local(),
            };
        if !is_special && !found.contains(&address) && found.len() < MOST_ADDRESSES {
            found.push(address);
        }
    }
    found
}
