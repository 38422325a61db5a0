//! The map of the domain: `scope` chooses its nodes, `layout` places them, `span` reads what runs
//! between them, and `drawing` and `panel` show it.

mod drawing;
mod layout;
mod panel;
mod scope;
mod search;
mod span;
mod troubles;

use std::{cmp::Reverse, collections::BTreeSet};

use isis_common::{
    ids::{NodeId, SystemId},
    layout::lsp::DatabaseId,
};
use maud::{Markup, html};

pub use self::{layout::Layouts, troubles::Troubles};
use self::{
    scope::{Graph, Scope},
    span::Span,
};
use super::{Page, View, bonds::Port, tone::Tone, view::database_key};
use crate::{
    model::lsdb::{Node, csnp::State},
    presentation::{
        rows::node_name,
        text::{count, printable},
    },
};

const MOST_DATABASES: usize = 8;
/// Past this many links, a healthy one shows its label only when it is pointed at.
const MOST_LABELLED: usize = 30;

struct Map<'a> {
    page: &'a Page<'a>,
    troubles: &'a Troubles,
    graph: Graph,
    scope: Scope,
    /// One for each of the scope's pairs.
    spans: Vec<Span>,
    /// What is chosen, if it is there.
    router: Option<NodeId>,
    link: Option<[NodeId; 2]>,
    matches: Vec<NodeId>,
}

pub fn render(page: &Page<'_>, troubles: &Troubles, layouts: &Layouts) -> Markup {
    let (view, lsdb) = (page.view, page.lsdb);
    let found = view.router.as_ref().map(|text| search::find(lsdb, text)).unwrap_or_default();
    let of_losses = troubles.losses.keys().map(|(node, _)| node.database);
    let mut databases = Vec::from_iter(BTreeSet::from_iter(lsdb.databases().chain(of_losses)));
    databases.sort_by_key(|database| (database.instance, Reverse(database.level)));
    let has_found = |&database: &DatabaseId| {
        found.iter().any(|&id| lsdb.fragments_of(Node { database, id }).next().is_some())
    };
    let asked = view.database.filter(|database| databases.contains(database));
    let shown = match asked {
        Some(database) => vec![database],
        None if view.is_saved => databases.iter().copied().take(MOST_DATABASES).collect(),
        None => {
            Vec::from_iter(databases.iter().copied().find(has_found).or(databases.first().copied()))
        }
    };
    let maps = shown.into_iter().map(|database| Map::new(page, troubles, database, &found));
    let maps = Vec::from_iter(maps.filter(|map| !map.scope.nodes.is_empty()));
    html! {
        section #domain {
            .bar {
                h2 { "Domain" }
                @if databases.len() > 1 && !view.is_saved {
                    nav aria-label="Levels" {
                        @for &database in databases.iter().take(MOST_DATABASES) {
                            a href=(View { database: Some(database), link: None, ..view.clone() }.href())
                                aria-current=[maps.iter().any(|map| map.graph.database == database).then_some("true")] { (title(database)) }
                        }
                    }
                }
                form role="search" {
                    input #search type="search" name="router" placeholder="Find a router" aria-label="Find a router"
                        autocomplete="off" autocapitalize="none" spellcheck="false";
                    button { "Find" }
                }
            }
            @if maps.is_empty() { p.card.empty { "No live LSP is held. A listener learns each when it is next flooded." } }
            @for map in &maps { (map.render(layouts)) }
        }
    }
}

fn title(DatabaseId { level, instance, topology }: DatabaseId) -> String {
    match instance {
        0 => format!("Level {level}"),
        _ => format!("Level {level}, instance {instance}, topology {topology}"),
    }
}

impl<'a> Map<'a> {
    fn new(
        page: &'a Page<'a>,
        troubles: &'a Troubles,
        database: DatabaseId,
        found: &BTreeSet<NodeId>,
    ) -> Self {
        let graph = Graph::of(page.lsdb, database, troubles);
        let matches = Vec::from_iter(found.iter().copied().filter(|&id| graph.has(id)));
        let router = matches.first().copied().filter(|_| matches.len() == 1);
        let link = page.view.link.filter(|&[a, b]| graph.neighbors(a).any(|it| it == b));

        let own = page.snapshot().into_iter().flat_map(|snapshot| &snapshot.own_ids).copied();
        let bonds = page.snapshot().into_iter().flat_map(|snapshot| &snapshot.bonds);
        let near = own.chain(bonds.filter_map(|bond| bond.neighbor)).map(|system| system.node());
        // A file does not move, and may as well start where the trouble is.
        let troubled =
            troubles.losses.keys().filter(|_| page.view.is_saved).map(|(node, _)| node.id);
        let center = router.into_iter().chain(near).chain(troubled).find(|&id| graph.has(id));
        let center = center.or(graph.nodes.first().copied());
        let scope =
            graph.scope(&Vec::from_iter(center.into_iter().chain(link.into_iter().flatten())));

        let nodes = |pair: &[usize; 2]| pair.map(|place| Node { database, id: scope.nodes[place] });
        let spans = scope
            .pairs
            .iter()
            .map(|pair| Span::between(page.lsdb, troubles, nodes(pair)))
            .collect();
        let mut map = Self { page, troubles, graph, scope, spans, router, link, matches };
        map.mark_dead_ports();
        map
    }

    fn mark_dead_ports(&mut self) {
        let Some(snapshot) = self.page.snapshot() else { return };
        let ports = snapshot.bonds.iter().flat_map(|bond| Port::all_of(bond, snapshot));
        let dead = Vec::from_iter(ports.filter(|port| port.tone == Tone::Bad));
        for span in &mut self.spans {
            let ids = span.nodes.map(|node| node.id);
            let is_an_end = |system: &SystemId| ids.contains(&system.node());
            if snapshot.own_ids.iter().any(is_an_end) {
                let on_span = dead.iter().filter(|port| {
                    port.member.neighbor.or(port.bond.neighbor).iter().any(is_an_end)
                });
                span.mark_dead(&Vec::from_iter(on_span.map(|port| &*port.member.name)));
            }
        }
    }

    fn render(&self, layouts: &Layouts) -> Markup {
        let (view, database) = (self.page.view, self.graph.database);
        let points = layouts.place(database, view.arrangement, &self.scope);
        let chosen =
            self.spans.iter().find(|span| Some(span.nodes.map(|node| node.id)) == self.link);
        let rearranged = View { arrangement: view.arrangement.wrapping_add(1), ..view.clone() };
        html! {
            figure.card id=(self.anchor("map", &[])) {
                .viewport { (drawing::render(self, &points)) }
                aside tabindex="-1" {
                    @if view.is_saved {
                        @for span in &self.spans { (panel::link(self, span)) }
                        @for &id in &self.scope.nodes { (panel::router(self, id)) }
                        (panel::overview(self))
                    } @else if let Some(span) = chosen {
                        (panel::link(self, span))
                    } @else if let Some(id) = self.router {
                        (panel::router(self, id))
                    } @else {
                        @if let Some(query) = &view.router { (panel::matches(self, &printable(query), &self.matches)) }
                        (panel::overview(self))
                    }
                }
                figcaption {
                    .tools {
                        @if !view.is_saved { a href=(rearranged.href()) { "Rearrange" } }
                        button data-zoom="0" { "Fit" }
                        button data-zoom="0.7" aria-label="Zoom out" { "−" }
                        button data-zoom="1.4" aria-label="Zoom in" { "+" }
                    }
                    p { (self.caption()) }
                    (drawing::legend())
                }
            }
        }
    }

    fn caption(&self) -> String {
        let routers =
            |nodes: &[NodeId]| nodes.iter().filter(|id| id.pseudonode == 0).count() as u64;
        let all = count(routers(&self.graph.nodes), "router");
        let extent = match self.scope.center {
            Some(center) => {
                format!("{} of {all}, around {}", routers(&self.scope.nodes), self.name(center))
            }
            None => all,
        };
        let doubt = match self.page.snapshot().map(|snapshot| snapshot.completeness.state) {
            Some(State::Unknown) => "; not yet known to be all",
            Some(State::Incomplete) => "; some LSPs are missing or out of date",
            Some(State::Complete) | None => "",
        };
        format!("{}: {extent}{doubt}", title(self.graph.database))
    }

    fn node(&self, id: NodeId) -> Node {
        Node { database: self.graph.database, id }
    }

    fn is_own(&self, id: NodeId) -> bool {
        id.pseudonode == 0 && self.page.snapshot().is_some_and(|it| it.own_ids.contains(&id.system))
    }

    fn is_crowded(&self) -> bool {
        self.spans.len() > MOST_LABELLED
    }

    fn name(&self, id: NodeId) -> String {
        let (hostname, is_shared) = self.page.lsdb.naming(self.node(id).router());
        let former = || self.troubles.former_names.get(&id).cloned();
        match hostname.map(|hostname| (hostname, is_shared)).or_else(former) {
            Some((hostname, is_shared)) => node_name(id, Some(&hostname), is_shared),
            None if self.is_own(id) => printable(self.page.name).into_owned(),
            None if id.pseudonode == 0 => id.system.to_string(),
            None => node_name(id, None, false),
        }
    }

    /// An element's id, made of nothing that a router is free to choose.
    fn anchor(&self, kind: &str, ids: &[NodeId]) -> String {
        let start = format!("{kind}-{}", database_key(self.graph.database));
        ids.iter().fold(start, |anchor, id| format!("{anchor}-{id}"))
    }

    fn router_href(&self, id: NodeId) -> String {
        match self.page.view {
            View { is_saved: true, .. } => format!("#{}", self.anchor("about", &[id])),
            view => view.at(self.graph.database, id, None).href(),
        }
    }

    /// It leaves the map where it is.
    fn link_href(&self, ids: [NodeId; 2]) -> String {
        match self.page.view {
            View { is_saved: true, .. } => format!("#{}", self.anchor("link", &ids)),
            view => {
                View { link: Some(ids), database: Some(self.graph.database), ..view.clone() }.href()
            }
        }
    }

    /// For a router, or its link to one with a higher id, wherever it is. A file has only what is drawn.
    fn href_to(&self, id: NodeId, neighbor: Option<NodeId>) -> Option<String> {
        let is_drawn = neighbor.iter().chain([&id]).all(|id| self.scope.nodes.contains(id));
        match neighbor {
            Some(neighbor) if is_drawn => Some(self.link_href([id, neighbor])),
            None if is_drawn => Some(self.router_href(id)),
            _ if self.page.view.is_saved => None,
            _ => Some(self.page.view.at(self.graph.database, id, neighbor).href()),
        }
    }

    fn close_href(&self) -> String {
        match self.page.view {
            View { is_saved: true, .. } => format!("#{}", self.anchor("map", &[])),
            view if self.link.is_some() => View { link: None, ..view.clone() }.href(),
            view => View { router: None, link: None, ..view.clone() }.href(),
        }
    }
}
