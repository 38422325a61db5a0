//! One address family's view of one database, and the shortest path through it.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
};

use isis_common::{
    ids::{NodeId, SystemId},
    layout::lsp::DatabaseId,
    wire::{pdu::LSP_OVERLOAD, tlvs},
};

use super::IpFamily;
use crate::{
    decision::RouterName,
    model::lsdb::{Lsdb, Node},
    protocol::{
        bundle::{Sid, SidValue},
        is_neighbor::IsNeighbor,
        node_info::NodeInfo,
    },
};

/// RFC 5305 section 3: a link with this metric takes no part in shortest paths.
const UNUSABLE_METRIC: u32 = 0xff_ffff;
/// Labels below this have special meanings (RFC 3032), and name no link.
const FIRST_ORDINARY_LABEL: u32 = 16;

#[derive(Clone, Copy)]
pub struct Plane<'a> {
    pub lsdb: &'a Lsdb,
    pub database: DatabaseId,
    pub family: IpFamily,
    /// RFC 5120's topology.
    pub mt_id: u16,
}

/// A link from one router to the next. On a LAN it goes through the pseudonode.
#[derive(Clone, Copy)]
pub struct Edge<'a> {
    pub from: SystemId,
    /// The node that `from` lists: the next router, or the LAN's pseudonode.
    pub listed: NodeId,
    pub to: SystemId,
    metric: u32,
    pub sub_tlvs: &'a [u8],
}

/// Which links a search may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allowed {
    WithSids,
    /// As routing does.
    WithoutSids,
    ThroughOverloaded,
}

pub struct ShortestPath<'a> {
    pub start: SystemId,
    pub edges: Vec<Edge<'a>>,
    pub metric: u64,
}

impl<'a> Plane<'a> {
    pub fn node(self, id: NodeId) -> Node {
        Node { database: self.database, id }
    }

    pub fn name(self, system_id: SystemId) -> RouterName {
        let (hostname, hostname_shared) = self.lsdb.naming(self.node(system_id.node()).router());
        RouterName { system_id, hostname, hostname_shared }
    }

    pub fn info(self, router: SystemId) -> NodeInfo {
        let lsps = self.lsdb.advertised_by(self.node(router.node()).router());
        NodeInfo::read(lsps.map(|(_, body)| &*body.octets))
    }

    pub fn has_lsp(self, id: NodeId) -> bool {
        self.lsdb.has_fragment_zero(&self.node(id).key(0))
    }

    pub fn is_overloaded(self, router: SystemId) -> bool {
        let first = self.lsdb.get(&self.node(router.node()).key(0));
        first.is_some_and(|held| held.lsp.flags & LSP_OVERLOAD != 0)
            || (self.mt_id != 0 && self.info(router).overloaded_topologies.contains(&self.mt_id))
    }

    /// A pseudonode's entries count in every topology (RFC 5120 section 3).
    fn entries(self, id: NodeId) -> impl Iterator<Item = (&'a IsNeighbor, &'a [u8])> {
        let counts = move |entry: &&IsNeighbor| {
            entry.is_adjacency() && (entry.mt_id == self.mt_id || id.pseudonode != 0)
        };
        self.lsdb.fragments_of(self.node(id)).flat_map(move |(_, body)| {
            body.neighbors.iter().filter(counts).map(|entry| (entry, entry.sub_tlvs(&body.octets)))
        })
    }

    fn lists(self, id: NodeId, neighbor: NodeId) -> bool {
        self.has_lsp(id) && self.entries(id).any(|(entry, _)| entry.neighbor == neighbor)
    }

    /// The links that a router lists, whether or not they are two-way.
    pub fn edges_from(self, from: SystemId) -> Vec<Edge<'a>> {
        let mut edges = Vec::new();
        for (entry, sub_tlvs) in self.entries(from.node()) {
            let (listed, metric) = (entry.neighbor, entry.metric);
            let edge = Edge { from, listed, to: listed.system, metric, sub_tlvs };
            if listed.pseudonode == 0 {
                edges.push(edge);
            } else {
                let on_lan = self.entries(listed).map(|(entry, _)| entry.neighbor.system);
                edges.extend(on_lan.filter(|&to| to != from).map(|to| Edge { to, ..edge }));
            }
        }
        edges
    }

    pub fn is_two_way(self, edge: &Edge<'_>) -> bool {
        self.lists(edge.listed, edge.from.node())
            && (edge.listed.pseudonode == 0 || self.lists(edge.to.node(), edge.listed))
    }

    /// Whether a SID of a link towards `listed` sends this family to the router `to`.
    pub fn leads_to(self, sid: &Sid, listed: NodeId, to: SystemId) -> bool {
        sid.ipv6 == (self.family == IpFamily::Ipv6)
            && sid.lan_neighbor.map_or(listed.pseudonode == 0, |neighbor| neighbor == to)
    }

    pub fn label_for(self, router: SystemId, sid: &Sid) -> Option<u32> {
        let label = match sid.value {
            SidValue::Label(label) => Some(label),
            SidValue::Index(_) => self.info(router).label_for(sid.value),
        };
        label.filter(|&label| label >= FIRST_ORDINARY_LABEL)
    }

    /// The label of the link itself. An unprotected SID is preferred, since fast reroute may send
    /// a protected one another way.
    pub fn link_label(self, edge: &Edge<'_>) -> Option<u32> {
        let also_leads_elsewhere = |sid: &Sid| {
            let others = self.edges_from(edge.from).into_iter().filter(|other| other.to != edge.to);
            others.into_iter().any(|other| {
                link_sids(&other).any(|theirs| {
                    theirs.value == sid.value && self.leads_to(&theirs, other.listed, other.to)
                })
            })
        };
        link_sids(edge)
            .filter(|sid| self.leads_to(sid, edge.listed, edge.to))
            .filter(|sid| !(sid.set && also_leads_elsewhere(sid)))
            .filter_map(|sid| Some((sid.set, sid.backup, self.label_for(edge.from, &sid)?)))
            .min()
            .map(|(.., label)| label)
    }

    /// For each member of the bundles along a link, its own label if it has one.
    pub fn member_labels(self, edge: &Edge<'_>) -> Vec<Option<u32>> {
        let members = self.lsdb.members_towards(self.node(edge.from.node()).router(), edge.listed);
        let label = |sids: &[Sid]| {
            let own =
                sids.iter().filter(|sid| !sid.set && self.leads_to(sid, edge.listed, edge.to));
            own.filter_map(|sid| self.label_for(edge.from, sid)).next()
        };
        members.iter().map(|member| label(&member.sids)).collect()
    }

    /// A bundle without a SID of its own is crossed by one of its members.
    pub fn transit_label(self, edge: &Edge<'_>) -> Option<u32> {
        self.link_label(edge).or_else(|| self.member_labels(edge).into_iter().flatten().next())
    }

    /// Dijkstra's algorithm, from the nearest of `starts`. Of paths with equal metrics, the one
    /// with the fewest hops wins, since it needs the fewest labels.
    pub fn shortest_path(
        self,
        starts: &[SystemId],
        goal: SystemId,
        allowed: Allowed,
    ) -> Option<ShortestPath<'a>> {
        type Cost = (u64, usize);
        let mut best: HashMap<SystemId, (Cost, Option<Edge<'a>>)> = HashMap::new();
        let mut pending = BinaryHeap::new();
        for &start in starts.iter().filter(|&&start| start == goal || self.has_lsp(start.node())) {
            best.insert(start, ((0, 0), None));
            pending.push(Reverse(((0, 0), start)));
        }
        while let Some(Reverse((cost @ (metric, hops), router))) = pending.pop() {
            if router == goal {
                let mut edges =
                    Vec::from_iter(std::iter::successors(best[&goal].1, |edge| best[&edge.from].1));
                edges.reverse();
                let start = edges.first().map_or(goal, |edge| edge.from);
                return Some(ShortestPath { start, edges, metric });
            }
            // As in any router's own computation, the overload bit of the start does not count.
            let is_barred =
                || hops > 0 && allowed != Allowed::ThroughOverloaded && self.is_overloaded(router);
            if cost > best[&router].0 || is_barred() {
                continue;
            }
            for edge in self.edges_from(router) {
                let cost = (metric + u64::from(edge.metric), hops + 1);
                if edge.metric != UNUSABLE_METRIC
                    && best.get(&edge.to).is_none_or(|&(known, _)| cost < known)
                    && self.is_two_way(&edge)
                    && (allowed != Allowed::WithSids || self.transit_label(&edge).is_some())
                {
                    best.insert(edge.to, (cost, Some(edge)));
                    pending.push(Reverse((cost, edge.to)));
                }
            }
        }
        None
    }
}

fn link_sids<'a>(edge: &Edge<'a>) -> impl Iterator<Item = Sid> + use<'a> {
    tlvs(edge.sub_tlvs).filter_map(|(kind, value)| Sid::of_link(kind, value))
}
