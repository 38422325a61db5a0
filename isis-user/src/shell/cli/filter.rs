//! Which rows `show` is asked for.

use std::sync::Arc;

use isis_common::ids::{NodeId, SystemId};

use super::args::{ShowArgs, Subject};
use crate::{
    model::{
        lsdb::{Link, Member},
        router_query::{Directory, RouterQuery, Selection},
    },
    presentation::rows::BondRow,
    presentation::rows::{BundleRow, LspRow},
};

pub struct RowFilter {
    level: Option<u8>,
    router: Option<Selection>,
    neighbor: Option<Selection>,
}

impl RowFilter {
    pub fn new(args: &ShowArgs, directory: &Directory) -> Self {
        let select = |query: &Option<RouterQuery>| query.as_ref().map(|it| it.select(directory));
        Self { level: args.level, router: select(&args.router), neighbor: select(&args.neighbor) }
    }

    fn wants_level(&self, level: u8) -> bool {
        self.level.is_none_or(|wanted| wanted == level)
    }

    /// A router with an additional system id answers to either.
    fn wants_router(&self, level: u8, id: SystemId, other_id: Option<SystemId>) -> bool {
        let is_it =
            |wanted: &Selection| other_id.into_iter().chain([id]).any(|id| wanted.has_system(id));
        self.wants_level(level) && self.router.as_ref().is_none_or(is_it)
    }

    fn wants_neighbor(&self, neighbor: NodeId) -> bool {
        self.neighbor.as_ref().is_none_or(|wanted| wanted.has_node(neighbor))
    }

    pub fn wants_member(&self, row: &Member) -> bool {
        self.wants_router(row.level, row.originator, row.advertised_by)
            && self.wants_neighbor(row.neighbor)
    }

    pub fn wants_bundle(&self, row: &BundleRow) -> bool {
        self.wants_router(row.level, row.originator, row.advertised_by)
            && self.wants_neighbor(row.neighbor)
    }

    pub fn wants_link(&self, row: &Link) -> bool {
        self.wants_level(row.level)
            && self.router.as_ref().is_none_or(|wanted| wanted.has_node(row.node))
            && self.wants_neighbor(row.neighbor)
    }

    pub fn wants_lsp(&self, row: &LspRow) -> bool {
        self.wants_router(row.level, row.lsp_id.node.system, row.alias)
    }

    pub fn wants_bond(&self, bond: &BondRow) -> bool {
        self.neighbor
            .as_ref()
            .is_none_or(|wanted| neighbors_of(bond).any(|(id, _)| wanted.has_system(id)))
    }
}

pub fn neighbors_of(bond: &BondRow) -> impl Iterator<Item = (SystemId, Option<Arc<str>>)> {
    let all = bond.members.iter().map(|member| &member.neighbor).chain([&bond.neighbor]);
    all.filter_map(|neighbor| Some((neighbor.system?, neighbor.hostname.clone())))
}

/// What to add when nothing matches, if that is for a name that no router has.
pub fn advice(args: &ShowArgs, directory: &Directory) -> String {
    let (what, listing) = match args.subject {
        Subject::Bonds => ("no bond's neighbour", "bonds"),
        _ => ("no router with an LSP here", "lsps"),
    };
    let unknown =
        [&args.router, &args.neighbor].into_iter().flatten().find(|it| !it.is_in(directory));
    unknown.map_or_else(String::new, |query| match query.nearest(directory) {
        Some(name) => format!(": {what} is `{}`; did you mean `{name}`?", query.text),
        None => format!(": {what} is `{}`; `show {listing}` lists them", query.text),
    })
}
