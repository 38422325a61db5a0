//! Which routers are cut off from this host. A dead router's LSPs stay for up to 18 hours, and only
//! its neighbours' tell that it has gone.
//!
//! A node is unreachable if no two-way links lead to it from the routers that are heard in hellos,
//! and if no LSP that we lack could make up for that. An LSP may be lacking without any sign of it,
//! so it also takes evidence: the loss of a link or of hellos was seen, or CSNPs have listed all.

mod graph;

use std::collections::{BTreeMap, BTreeSet};

use isis_common::{
    ids::{NodeId, SystemId},
    layout::lsp::DatabaseId,
};

use self::graph::Graph;
use super::{Lsdb, LsdbEntry, LspBody, Node, csnp::CsnpTracker};
use crate::{
    model::time::{MILLISECOND, NEVER, Nanos},
    protocol::hello::Hello,
};

/// Changes are gathered for this long, which also lets the two ends of a link agree.
const BATCH: Nanos = 200 * MILLISECOND;
/// In a large database they are gathered for longer, to keep the searches to a few percent of a CPU.
const BATCH_FOR_EACH_LSP: Nanos = MILLISECOND / 10;

/// A router whose hellos are heard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Heard {
    pub system: SystemId,
    instance: u16,
    levels: u8,
}

impl Heard {
    pub fn of(hello: &Hello) -> Self {
        Self { system: hello.source, instance: hello.instance, levels: hello.levels }
    }

    fn is_in(&self, database: DatabaseId) -> bool {
        self.instance == database.instance && u32::from(self.levels) & database.level != 0
    }
}

/// Where the domain is seen from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vantage {
    pub heard: BTreeSet<Heard>,
    pub own: BTreeSet<SystemId>,
    /// LSPs have been dropped, so any that we hold may be stale.
    pub is_lossy: bool,
}

pub struct Reachability {
    vantage: Vantage,
    /// Routers that were heard, and no longer are.
    silenced: BTreeSet<SystemId>,
    /// Nodes that were seen to lose a link, and have not been reached since.
    severed: BTreeSet<Node>,
    /// Whether some node was not reached, so that CSNPs may change what is said of it.
    has_unreached: bool,
    due: Nanos,
}

impl Default for Reachability {
    fn default() -> Self {
        let (vantage, silenced, severed) = Default::default();
        Self { vantage, silenced, severed, has_unreached: false, due: NEVER }
    }
}

/// The outcome of a search.
#[derive(Default)]
pub struct SearchResult {
    pub unreachable: BTreeMap<Node, Nanos>,
    /// The nodes that were unreachable and are now reached. Nodes that are gone or in doubt are not listed.
    pub recovered: Vec<Node>,
}

impl Reachability {
    pub fn due(&self) -> Nanos {
        self.due
    }

    fn schedule(&mut self, lsdb: &Lsdb, now: Nanos) {
        if !self.vantage.heard.is_empty() {
            let batch = BATCH.max(lsdb.lsps().len() as Nanos * BATCH_FOR_EACH_LSP);
            self.due = self.due.min(now.saturating_add(batch));
        }
    }

    /// While no router is heard, the last vantage stays, since nothing new is known of the domain.
    pub fn look_from(&mut self, vantage: Vantage, lsdb: &Lsdb, now: Nanos) {
        if vantage.heard.is_empty() || vantage == self.vantage {
            return;
        }
        self.silenced.extend(self.vantage.heard.iter().map(|heard| heard.system));
        for heard in &vantage.heard {
            self.silenced.remove(&heard.system);
        }
        self.vantage = vantage;
        self.schedule(lsdb, now);
    }

    /// A CSNP has come or a dead LSP was forgotten, which matters only to what is not reached.
    pub fn note_evidence(&mut self, lsdb: &Lsdb, now: Nanos) {
        if self.has_unreached {
            self.schedule(lsdb, now);
        }
    }

    /// Call it before `new` takes the place of `old`.
    pub fn note_version(
        &mut self,
        lsdb: &Lsdb,
        old: Option<&LsdbEntry>,
        new: &LsdbEntry,
        now: Nanos,
    ) {
        let node = Node::of(&new.lsp.key);
        let shape =
            |held: &LsdbEntry| (held.body.as_ref().map(|body| body.alias), held.may_lack_links());
        let [before, after] =
            [old, Some(new)].map(|held| held.and_then(|held| held.body.as_deref()));
        if old.map(shape) == Some(shape(new)) && before.zip(after).is_none_or(are_adjacent_alike) {
            return;
        }
        self.schedule(lsdb, now);
        if self.severed.len() > 2 * lsdb.lsps().len() {
            self.severed.retain(|&node| lsdb.fragments_of(node).next().is_some());
        }
        let is_lost = |&id: &NodeId| after.is_none_or(|after| !after.is_adjacent_to(id));
        for lost in before.into_iter().flat_map(LspBody::adjacent).filter(is_lost) {
            let far_end = node.other(lost);
            if lsdb.fragments_of(far_end).next().is_some() {
                self.severed.insert(far_end);
            }
            self.severed.insert(node);
        }
    }

    pub fn survey(&mut self, lsdb: &Lsdb, csnps: &CsnpTracker, now: Nanos) -> SearchResult {
        (self.due, self.has_unreached) = (NEVER, false);
        let mut survey = SearchResult::default();
        for database in lsdb.databases() {
            self.search(lsdb, database, csnps, now, &mut survey);
        }
        self.silenced.retain(|&system| {
            lsdb.databases().any(|database| {
                lsdb.has_fragment_zero(&Node { database, id: system.node() }.key(0))
            })
        });
        survey
    }

    fn search(
        &mut self,
        lsdb: &Lsdb,
        database: DatabaseId,
        csnps: &CsnpTracker,
        now: Nanos,
        survey: &mut SearchResult,
    ) {
        let heard = self.vantage.heard.iter().filter(|heard| heard.is_in(database));
        let heard = Vec::from_iter(heard.map(|heard| heard.system.node()));
        let node = |id| Node { database, id };
        if !heard.iter().any(|&id| lsdb.has_fragment_zero(&node(id).key(0))) {
            return;
        }
        let own = Vec::from_iter(self.vantage.own.iter().map(|system| system.node()));
        let graph = Graph::new(lsdb, database, csnps, &own);
        let roots = Vec::from_iter(heard.iter().chain(&own).filter_map(|&id| graph.place_of(id)));
        let reached = graph.reached_from(&roots);
        let perhaps = graph.perhaps_reached_from(&roots, |from, to| {
            own.contains(&to) && self.silenced.contains(&from.system)
        });

        let has_evidence = |&place: &usize| {
            let vertex = &graph.vertices[place];
            let is_news = vertex.is_confirmed
                || self.severed.contains(&node(vertex.id))
                || self.silenced.contains(&vertex.id.system);
            !perhaps[place] && (lsdb.is_unreachable(node(vertex.id)) || is_news)
        };
        let mut cut_off = vec![false; reached.len()];
        graph.spread(&mut cut_off, (0..reached.len()).filter(has_evidence), |_, to| !perhaps[to]);

        for (place, vertex) in
            graph.vertices.iter().enumerate().filter(|(_, vertex)| vertex.is_live)
        {
            let (node, since) =
                (node(vertex.id), lsdb.unreachable().get(&node(vertex.id)).copied());
            self.has_unreached |= !reached[place];
            if reached[place] {
                self.severed.remove(&node);
                survey.recovered.extend(since.map(|_| node));
            } else if cut_off[place] && (since.is_some() || !self.vantage.is_lossy) {
                survey.unreachable.insert(node, since.unwrap_or(now));
            }
        }
    }
}

fn are_adjacent_alike((old, new): (&LspBody, &LspBody)) -> bool {
    std::ptr::eq(old, new) || old.adjacent().eq(new.adjacent())
}
