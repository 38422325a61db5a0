//! The LSPs that are held, and which router each speaks for.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use isis_common::{
    ids::{LspId, NodeId, SystemId},
    layout::lsp::{DatabaseId, Lsp, LspKey, trust},
};

use super::Contents;
use crate::{
    clock::{NEVER, Nanos},
    protocol::snp::{self, Entry},
};

/// A system id within one database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Router {
    pub database: DatabaseId,
    pub system: SystemId,
}

impl Router {
    pub fn of(key: &LspKey) -> Self {
        Self { database: key.database, system: key.lsp_id.node.system }
    }

    fn key(self, pseudonode: u8, fragment: u8) -> LspKey {
        LspKey {
            database: self.database,
            lsp_id: LspId { node: NodeId { system: self.system, pseudonode }, fragment },
        }
    }
}

#[derive(Clone, Debug)]
pub struct Held {
    pub lsp: Lsp,
    /// See `LspEntry::revision`.
    pub revision: u32,
    /// `None` once the LSP is purged or expired.
    pub contents: Option<Arc<Contents>>,
    /// Its place among the view's deadlines.
    pub(super) review_ns: Nanos,
}

impl Held {
    pub fn new(lsp: Lsp, revision: u32, contents: Option<Arc<Contents>>) -> Self {
        Self { lsp, revision, contents: contents.filter(|_| !lsp.is_purge()), review_ns: NEVER }
    }

    pub fn is_restored(&self) -> bool {
        self.lsp.trust == trust::RESTORED
    }

    /// How an SNP would list it.
    pub fn entry(&self, now: Nanos) -> Entry {
        let Lsp { key, sequence, checksum, .. } = self.lsp;
        Entry { lifetime: self.lsp.remaining_lifetime(now), id: key.lsp_id, sequence, checksum }
    }
}

/// Cheap to clone, since the records are shared.
#[derive(Clone, Debug, Default)]
pub struct Lsdb {
    lsps: BTreeMap<LspKey, Held>,
    /// Each router, with every additional system id that stands for it (RFC 5311).
    extensions: BTreeSet<(Router, SystemId)>,
}

impl Lsdb {
    pub fn get(&self, key: &LspKey) -> Option<&Held> {
        self.lsps.get(key)
    }

    pub fn lsps(&self) -> impl ExactSizeIterator<Item = &Held> + Clone {
        self.lsps.values()
    }

    /// Replaces or, with `None`, removes an LSP.
    pub(super) fn set(&mut self, key: LspKey, held: Option<Held>) {
        let extension = |held: Option<&Held>| {
            Some((Router { system: alias_in(held?)?, ..Router::of(&key) }, key.lsp_id.node.system))
        };
        let added = extension(held.as_ref());
        let old = match held {
            Some(held) => self.lsps.insert(key, held),
            None => self.lsps.remove(&key),
        };
        if let Some(removed) = extension(old.as_ref()) {
            self.extensions.remove(&removed);
        }
        self.extensions.extend(added);
    }

    /// The databases that hold anything.
    pub fn databases(&self) -> impl Iterator<Item = DatabaseId> {
        let after = |&database: &DatabaseId| {
            let last = LspKey { database, lsp_id: *snp::whole_range().end() };
            self.lsps
                .range((Bound::Excluded(last), Bound::Unbounded))
                .next()
                .map(|(key, _)| key.database)
        };
        std::iter::successors(self.lsps.keys().next().map(|key| key.database), after)
    }

    /// The LSPs under one system id, live or not, lowest fragment first.
    pub fn lsps_of(&self, router: Router) -> impl Iterator<Item = &Held> {
        self.lsps
            .range(router.key(0, 0)..)
            .take_while(move |(key, _)| {
                key.lsp_id.node.system == router.system && key.database == router.database
            })
            .map(|(_, held)| held)
    }

    /// The router to which a system id's bundles are credited.
    pub fn credited(&self, router: Router) -> Router {
        let alias = if self.extensions.is_empty() {
            None
        } else {
            self.get(&router.key(0, 0)).and_then(alias_in)
        };
        Router { system: alias.unwrap_or(router.system), ..router }
    }

    /// The live LSPs that speak for a router, in order of precedence (RFC 5311 section 6.4): its
    /// own, then its extensions' from the lowest system id.
    pub fn speaking_for(&self, router: Router) -> impl Iterator<Item = (&Held, &Contents)> {
        let own = (self.credited(router) == router).then_some(router.system);
        let extensions = self
            .extensions
            .range((router, SystemId::default())..)
            .take_while(move |(of, _)| *of == router);
        own.into_iter()
            .chain(extensions.map(|&(_, system)| system))
            .flat_map(move |system| self.lsps_of(Router { system, ..router }))
            .filter_map(|held| Some((held, held.contents.as_deref()?)))
    }

    /// The routers that advertise any member.
    pub fn advertisers(&self) -> BTreeSet<Router> {
        let with_members = self.lsps().filter(|held| {
            held.contents.as_ref().is_some_and(|contents| !contents.members.is_empty())
        });
        with_members.map(|held| self.credited(Router::of(&held.lsp.key))).collect()
    }

    pub fn hostname(&self, router: Router) -> Option<Arc<str>> {
        // A pseudonode's TLV 137 names the LAN (RFC 5301).
        let name = |held: &Held| {
            held.contents
                .as_ref()
                .filter(|_| held.lsp.key.lsp_id.node.pseudonode == 0)?
                .hostname
                .clone()
        };
        self.lsps_of(router)
            .find_map(name)
            .or_else(|| self.speaking_for(router).find_map(|(held, _)| name(held)))
    }

    /// Whether the node that `key` belongs to has a live fragment 0.
    pub fn has_fragment_zero(&self, key: &LspKey) -> bool {
        self.get(&Router::of(key).key(key.lsp_id.node.pseudonode, 0))
            .is_some_and(|held| held.contents.is_some())
    }
}

/// TLV 24 counts only in a live fragment 0 (RFC 5311 section 4.1).
pub(super) fn alias_in(held: &Held) -> Option<SystemId> {
    let id = held.lsp.key.lsp_id;
    held.contents
        .as_ref()?
        .alias
        .filter(|&alias| id.fragment == 0 && id.node.pseudonode == 0 && alias != id.node.system)
}
