//! One database as a graph, and the searches through it.

use std::collections::BTreeSet;

use isis_common::{
    ids::NodeId,
    layout::lsp::{DatabaseId, LspKey},
};

use crate::{
    model::{
        lsdb::{Lsdb, LsdbEntry, Node, csnp::CsnpTracker, entries::alias_in},
        time::Nanos,
    },
    protocol::snp,
};

pub struct Vertex {
    pub id: NodeId,
    /// The places of the nodes that it lists, sorted.
    listed: Vec<u32>,
    pub is_live: bool,
    /// Routers ignore a node's other fragments until they have fragment 0.
    pub has_fragment_zero: bool,
    /// Whether it may list more than we know of.
    is_partial: bool,
    /// Whether CSNPs have shown, since its LSPs came, what else there is.
    pub is_confirmed: bool,
}

/// Every node that has an LSP or that is listed, sorted by id.
pub struct Graph {
    pub vertices: Vec<Vertex>,
}

impl Graph {
    pub fn new(lsdb: &Lsdb, database: DatabaseId, csnps: &CsnpTracker, own: &[NodeId]) -> Self {
        let key = |&lsp_id| LspKey { database, lsp_id };
        let (first, last) = snp::whole_range().into_inner();
        let lsps = Vec::from_iter(lsdb.range(key(&first)..=key(&last)));
        let nodes = || lsps.chunk_by(|a, b| a.lsp.key.lsp_id.node == b.lsp.key.lsp_id.node);
        let compared_at = csnps.compared_at(database);

        let mut ids = Vec::from_iter(nodes().map(|lsps| lsps[0].lsp.key.lsp_id.node));
        let mentioned = lsps.iter().flat_map(|held| neighbors_in(held));
        let absent = BTreeSet::from_iter(mentioned.filter(|id| ids.binary_search(id).is_err()));
        ids.extend(absent);
        ids.sort();
        let place = |id: NodeId| ids.partition_point(|&other| other < id);

        let without_lsps = |&id: &NodeId| Vertex {
            id,
            listed: Vec::new(),
            is_live: false,
            has_fragment_zero: false,
            // Our own router's LSPs leave here, and so never arrive.
            is_partial: compared_at.is_none() || own.contains(&id),
            is_confirmed: false,
        };
        let mut vertices = Vec::from_iter(ids.iter().map(without_lsps));
        for lsps in nodes() {
            let at = place(lsps[0].lsp.key.lsp_id.node);
            vertices[at].describe(lsps, compared_at);
            let listed = lsps.iter().flat_map(|held| neighbors_in(held));
            vertices[at].listed.extend(listed.map(|id| place(id) as u32));
            // An additional system id and its router are one (RFC 5311).
            if let Some(alias) = alias_in(lsps[0]) {
                vertices[place(alias.node())].listed.push(at as u32);
            }
        }
        for vertex in &mut vertices {
            vertex.listed.sort_unstable();
            vertex.is_partial |= csnps.wants_any_of(Node { database, id: vertex.id });
        }
        Self { vertices }
    }

    pub fn place_of(&self, id: NodeId) -> Option<usize> {
        self.vertices.binary_search_by_key(&id, |vertex| vertex.id).ok()
    }

    fn lists(&self, from: usize, to: usize) -> bool {
        self.vertices[from].listed.binary_search(&(to as u32)).is_ok()
    }

    /// Marks `seeds`, and whatever they lead to by the listings that `follows` allows.
    pub fn spread(
        &self,
        marked: &mut [bool],
        seeds: impl Iterator<Item = usize>,
        follows: impl Fn(usize, usize) -> bool,
    ) {
        let mut pending = Vec::from_iter(seeds);
        for &seed in &pending {
            marked[seed] = true;
        }
        while let Some(from) = pending.pop() {
            for to in self.vertices[from].listed.iter().map(|&to| to as usize) {
                if !marked[to] && follows(from, to) {
                    marked[to] = true;
                    pending.push(to);
                }
            }
        }
    }

    /// What two-way links lead to from `roots`.
    pub fn reached_from(&self, roots: &[usize]) -> Vec<bool> {
        let mut reached = vec![false; self.vertices.len()];
        let counts = |place: usize| self.vertices[place].has_fragment_zero;
        let is_two_way = |from, to| counts(from) && counts(to) && self.lists(to, from);
        self.spread(&mut reached, roots.iter().copied(), is_two_way);
        reached
    }

    /// The nodes that might be reached, if the LSPs that we lack listed any link at all, except the
    /// links for which `is_known_down` holds.
    pub fn perhaps_reached_from(
        &self,
        roots: &[usize],
        is_known_down: impl Fn(NodeId, NodeId) -> bool,
    ) -> Vec<bool> {
        let (mut reached, all) = (vec![false; self.vertices.len()], 0..self.vertices.len());
        let is_partial = |place: usize| self.vertices[place].is_partial;
        let may_be_two_way = |from, to| is_partial(to) || self.lists(to, from);
        self.spread(&mut reached, roots.iter().copied(), may_be_two_way);
        if all.clone().any(|place| reached[place] && is_partial(place)) {
            let lists_a_partial = |Vertex { id, listed, .. }: &Vertex| {
                let mut far_ends = listed.iter().map(|&to| &self.vertices[to as usize]);
                far_ends.any(|far_end| far_end.is_partial && !is_known_down(*id, far_end.id))
            };
            let seeds = all.filter(|&at| is_partial(at) || lists_a_partial(&self.vertices[at]));
            self.spread(&mut reached, seeds, may_be_two_way);
        }
        reached
    }
}

impl Vertex {
    fn describe(&mut self, lsps: &[&LsdbEntry], compared_at: Option<Nanos>) {
        let has_first = lsps[0].lsp.key.lsp_id.fragment == 0;
        // Without CSNPs, a gap or an expiry may be a version that we missed.
        let has_gap = usize::from(lsps[lsps.len() - 1].lsp.key.lsp_id.fragment) >= lsps.len();
        let has_expired = lsps.iter().any(|held| held.body.is_none() && !held.lsp.is_purge());
        self.is_live = lsps.iter().any(|held| held.body.is_some());
        self.has_fragment_zero = has_first && lsps[0].body.is_some();
        self.is_partial = lsps.iter().any(|held| held.may_lack_links())
            || (compared_at.is_none() && (has_gap || has_expired));
        // A dead router still lists its neighbours. One that lists none has only just started.
        self.is_confirmed = lsps.iter().all(|held| compared_at >= Some(held.lsp.received_ns))
            && lsps.iter().any(|held| neighbors_in(held).next().is_some());
    }
}

fn neighbors_in(held: &LsdbEntry) -> impl Iterator<Item = NodeId> {
    let adjacent = held.body.iter().flat_map(|body| body.adjacent());
    adjacent.chain(alias_in(held).map(|system| system.node()))
}
