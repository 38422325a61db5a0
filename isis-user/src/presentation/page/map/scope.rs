//! Which nodes of one database are drawn: all, or in a large domain those around one.

use std::collections::BTreeSet;

use isis_common::{ids::NodeId, layout::lsp::DatabaseId};

use super::Troubles;
use crate::model::lsdb::{Lsdb, Node};

const MOST_NODES: usize = 300;
const MOST_PAIRS: usize = 1200;
const MOST_AROUND: usize = 48;

/// Who lists whom, now or within the hour, with nothing decoded.
pub struct Graph {
    pub database: DatabaseId,
    /// Sorted.
    pub nodes: Vec<NodeId>,
    /// Sorted, and each both ways round.
    pairs: Vec<[NodeId; 2]>,
}

pub struct Scope {
    /// `None` if all is drawn.
    pub center: Option<NodeId>,
    pub nodes: Vec<NodeId>,
    /// Places in `nodes`, the lower id first.
    pub pairs: Vec<[usize; 2]>,
}

impl Graph {
    pub fn of(lsdb: &Lsdb, database: DatabaseId, troubles: &Troubles) -> Self {
        let (mut nodes, mut pairs) = (Vec::new(), Vec::new());
        let mut join =
            |a: NodeId, b: NodeId| pairs.extend([[a, b], [b, a]].into_iter().filter(|_| a != b));
        for held in lsdb.lsps().filter(|held| held.lsp.key.database == database) {
            let Some(body) = &held.body else { continue };
            let node = Node::of(&held.lsp.key);
            let router = lsdb.credited(node.router()).node();
            // An extended LSP (RFC 5311) speaks for its router.
            let speaker = if node.is_lan() || body.members.is_empty() { node } else { router };
            nodes.push(speaker.id);
            for entry in &body.neighbors {
                join(if entry.is_adjacency() { node.id } else { router.id }, entry.neighbor);
            }
            for members in body.members.chunk_by(|a, b| a.neighbor == b.neighbor) {
                join(router.id, members[0].neighbor);
            }
        }
        let lost = troubles.losses.keys().filter(|(node, _)| node.database == database);
        for &(node, neighbor) in lost {
            join(node.id, neighbor);
        }
        pairs.sort_unstable();
        pairs.dedup();
        nodes.extend(pairs.iter().map(|[node, _]| node));
        nodes.sort();
        nodes.dedup();
        Self { database, nodes, pairs }
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.nodes.binary_search(&node).is_ok()
    }

    pub fn neighbors(&self, node: NodeId) -> impl ExactSizeIterator<Item = NodeId> {
        let rest = &self.pairs[self.pairs.partition_point(|&[from, _]| from < node)..];
        rest[..rest.partition_point(|&[from, _]| from == node)].iter().map(|&[_, to]| to)
    }

    /// `wanted` are drawn whatever else is left out. The first is the centre, if one is needed.
    pub fn scope(&self, wanted: &[NodeId]) -> Scope {
        let is_small = self.nodes.len() <= MOST_NODES && self.pairs.len() <= 2 * MOST_PAIRS;
        let center = wanted.first().or(self.nodes.first()).copied().filter(|_| !is_small);
        let nodes = center.map_or_else(|| self.nodes.clone(), |center| self.around(center, wanted));
        let mut pairs = Vec::new();
        for (place, &node) in nodes.iter().enumerate() {
            let places = self.neighbors(node).filter_map(|it| nodes.binary_search(&it).ok());
            pairs.extend(places.filter(|&other| place < other).map(|other| [place, other]));
        }
        Scope { center, nodes, pairs }
    }

    /// Whole rings of neighbours while they fit, and as much of the first as does.
    fn around(&self, center: NodeId, wanted: &[NodeId]) -> Vec<NodeId> {
        let mut nodes = BTreeSet::from([center]);
        nodes.extend(self.neighbors(center).take(MOST_AROUND));
        loop {
            let ring = nodes.iter().flat_map(|&node| self.neighbors(node).take(MOST_AROUND + 1));
            let grown = BTreeSet::from_iter(ring.chain([center]));
            if grown.len() > MOST_AROUND || grown.len() == nodes.len() {
                nodes.extend(wanted);
                return nodes.into_iter().collect();
            }
            nodes = grown;
        }
    }
}
