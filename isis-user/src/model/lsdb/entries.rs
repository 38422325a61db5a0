//! The LSPs that are held, and which router each speaks for.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, RangeInclusive},
    sync::Arc,
};

use isis_common::{
    ids::{LspId, NodeId, SystemId},
    layout::lsp::{DatabaseId, Lsp, LspKey, mark, trust},
};

use super::{LspBody, hostnames::Hostnames};
use crate::{
    model::time::{NEVER, Nanos},
    protocol::snp::{self, SnpEntry},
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

    pub fn keys(self) -> RangeInclusive<LspKey> {
        self.key(0, 0)..=self.key(u8::MAX, u8::MAX)
    }

    pub fn node(self) -> Node {
        Node { database: self.database, id: self.system.node() }
    }

    fn key(self, pseudonode: u8, fragment: u8) -> LspKey {
        self.node().other(NodeId { system: self.system, pseudonode }).key(fragment)
    }
}

/// A router or a pseudonode within one database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    pub database: DatabaseId,
    pub id: NodeId,
}

impl Node {
    pub fn of(key: &LspKey) -> Self {
        Self { database: key.database, id: key.lsp_id.node }
    }

    pub fn key(self, fragment: u8) -> LspKey {
        LspKey { database: self.database, lsp_id: LspId { node: self.id, fragment } }
    }

    pub fn keys(self) -> RangeInclusive<LspKey> {
        self.key(0)..=self.key(u8::MAX)
    }

    /// Another node of the same database.
    pub fn other(self, id: NodeId) -> Self {
        Self { id, ..self }
    }

    pub fn router(self) -> Router {
        Router { database: self.database, system: self.id.system }
    }

    pub fn is_lan(self) -> bool {
        self.id.pseudonode != 0
    }
}

#[derive(Clone, Debug)]
pub struct LsdbEntry {
    pub lsp: Lsp,
    /// See `LspEntry::revision`.
    pub revision: u32,
    /// `None` once the LSP is purged or expired.
    pub body: Option<Arc<LspBody>>,
    /// Its place among the view's deadlines.
    pub(super) review_ns: Nanos,
}

impl LsdbEntry {
    pub fn new(lsp: Lsp, revision: u32, body: Option<Arc<LspBody>>) -> Self {
        Self { lsp, revision, body: body.filter(|_| !lsp.is_purge()), review_ns: NEVER }
    }

    /// Its router's. A pseudonode's TLV 137 names the LAN (RFC 5301).
    pub fn hostname(&self) -> Option<&Arc<str>> {
        self.body.as_ref().filter(|_| self.lsp.key.lsp_id.node.pseudonode == 0)?.hostname.as_ref()
    }

    pub fn is_restored(&self) -> bool {
        self.lsp.trust == trust::UNCONFIRMED && !self.lsp.is_retraction()
    }

    pub fn is_outdated(&self) -> bool {
        self.lsp.marks & mark::OUTDATED != 0
    }

    pub fn has_links(&self) -> bool {
        self.lsp.marks & mark::LINKS != 0
    }

    /// Whether the domain's copy may list neighbours that this one does not.
    pub fn may_lack_links(&self) -> bool {
        self.lsp.trust == trust::UNCONFIRMED
            || self.is_outdated()
            || (self.body.is_some() && (!self.has_links() || self.lsp.incomplete != 0))
    }

    /// Whether it keeps out a different version, which is `other`.
    pub fn outranks(&self, other: &SnpEntry, now: Nanos) -> bool {
        let ours = self.snp_entry(now);
        let is_conflict = ours.recency() == other.recency() && ours.checksum != other.checksum;
        self.lsp.trust != trust::UNCONFIRMED
            && (ours.lifetime != 0 || other.lifetime != 0)
            && (ours.recency() > other.recency() || is_conflict)
    }

    /// How an SNP would list it.
    pub fn snp_entry(&self, now: Nanos) -> SnpEntry {
        let Lsp { key, sequence, checksum, .. } = self.lsp;
        SnpEntry { lifetime: self.lsp.remaining_lifetime(now), id: key.lsp_id, sequence, checksum }
    }
}

/// Sums over the live LSPs, kept up as they change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub lsps: u64,
    pub restored: u64,
    pub truncated: u64,
    pub without_links: u64,
    pub member_records: u64,
    pub sid_records: u64,
    pub chunks: u64,
    /// Of any LSP so far, and so the longest that one may go without a refresh.
    pub longest_lifetime: u16,
}

impl Totals {
    /// Adds an LSP with `sign` 1, and takes it out with -1.
    fn count(&mut self, entry: Option<&LsdbEntry>, sign: i64) {
        let Some(entry @ LsdbEntry { lsp, body: Some(_), .. }) = entry else { return };
        for (total, amount) in [
            (&mut self.lsps, 1),
            (&mut self.restored, entry.is_restored().into()),
            (&mut self.truncated, lsp.incomplete.into()),
            (&mut self.without_links, (!entry.has_links()).into()),
            (&mut self.member_records, lsp.records.members),
            (&mut self.sid_records, lsp.records.sids),
            (&mut self.chunks, lsp.records.chunks()),
        ] {
            *total = total.saturating_add_signed(sign * i64::from(amount));
        }
        self.longest_lifetime = self.longest_lifetime.max(lsp.lifetime);
    }
}

/// Cheap to clone, since the records are shared.
#[derive(Clone, Debug, Default)]
pub struct Lsdb {
    lsps: BTreeMap<LspKey, LsdbEntry>,
    /// Each router, with every additional system id that stands for it (RFC 5311).
    extensions: BTreeSet<(Router, SystemId)>,
    hostnames: Hostnames,
    totals: Totals,
    /// The nodes that are known to be cut off, and since when.
    pub(super) unreachable: Arc<BTreeMap<Node, Nanos>>,
}

impl Lsdb {
    pub fn get(&self, key: &LspKey) -> Option<&LsdbEntry> {
        self.lsps.get(key)
    }

    pub fn lsps(&self) -> impl ExactSizeIterator<Item = &LsdbEntry> + Clone {
        self.lsps.values()
    }

    pub fn range(&self, keys: RangeInclusive<LspKey>) -> impl Iterator<Item = &LsdbEntry> {
        // This searches the tree once. A range with an end would search it twice.
        let (first, last) = keys.into_inner();
        self.lsps.range(first..).take_while(move |(key, _)| **key <= last).map(|(_, entry)| entry)
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn unreachable(&self) -> &Arc<BTreeMap<Node, Nanos>> {
        &self.unreachable
    }

    pub fn is_unreachable(&self, node: Node) -> bool {
        self.unreachable.contains_key(&node)
    }

    /// Whether it is neither a LAN nor an additional system id.
    pub fn is_router(&self, node: Node) -> bool {
        !node.is_lan() && self.credited(node.router()) == node.router()
    }

    pub fn unreachable_routers(&self) -> impl Iterator<Item = Router> {
        self.unreachable.keys().filter(|&&node| self.is_router(node)).map(|node| node.router())
    }

    /// A router counts once, at however many levels it is cut off.
    pub fn unreachable_count(&self) -> usize {
        BTreeSet::from_iter(self.unreachable_routers().map(|router| router.system)).len()
    }

    /// A node's live LSPs, lowest fragment first.
    pub fn fragments_of(&self, node: Node) -> impl Iterator<Item = (&LsdbEntry, &LspBody)> {
        self.range(node.keys()).filter_map(|held| Some((held, held.body.as_deref()?)))
    }

    /// For a version with the contents of the one held, which no index can tell from it.
    pub(super) fn refresh(&mut self, held: LsdbEntry) {
        match self.lsps.get_mut(&held.lsp.key) {
            Some(old) => {
                self.totals.count(Some(old), -1);
                self.totals.count(Some(&held), 1);
                *old = held;
            }
            None => self.set(held.lsp.key, Some(held)),
        }
    }

    /// Replaces or, with `None`, removes an LSP.
    pub(super) fn set(&mut self, key: LspKey, held: Option<LsdbEntry>) {
        let extension = |held: Option<&LsdbEntry>| {
            Some((Router { system: alias_in(held?)?, ..Router::of(&key) }, key.lsp_id.node.system))
        };
        let added = extension(held.as_ref());
        let hostname = self.hostnames.entry_for(held.as_ref());
        self.totals.count(held.as_ref(), 1);
        let old = match held {
            Some(held) => self.lsps.insert(key, held),
            None => self.lsps.remove(&key),
        };
        self.totals.count(old.as_ref(), -1);
        self.hostnames.replace(old.as_ref(), hostname);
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
    pub fn lsps_of(&self, router: Router) -> impl Iterator<Item = &LsdbEntry> {
        self.range(router.keys())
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
    pub fn advertised_by(&self, router: Router) -> impl Iterator<Item = (&LsdbEntry, &LspBody)> {
        let own = (self.credited(router) == router).then_some(router);
        own.into_iter()
            .chain(self.extensions_of(router))
            .flat_map(|router| self.lsps_of(router))
            .filter_map(|held| Some((held, held.body.as_deref()?)))
    }

    /// The additional system ids that stand for a router.
    pub(super) fn extensions_of(&self, router: Router) -> impl Iterator<Item = Router> {
        let from = self.extensions.range((router, SystemId::default())..);
        from.take_while(move |(of, _)| *of == router).map(|&(of, system)| Router { system, ..of })
    }

    /// The routers that advertise any member.
    pub fn advertisers(&self) -> BTreeSet<Router> {
        self.routers_with(|body| !body.members.is_empty())
    }

    pub fn advertisers_towards(&self, neighbor: NodeId) -> BTreeSet<Router> {
        self.routers_with(|body| body.members.iter().any(|member| member.neighbor == neighbor))
    }

    fn routers_with(&self, holds: impl Fn(&LspBody) -> bool) -> BTreeSet<Router> {
        let lsps = self.lsps().filter(|held| held.body.as_deref().is_some_and(&holds));
        lsps.map(|held| self.credited(Router::of(&held.lsp.key))).collect()
    }

    pub fn hostname(&self, router: Router) -> Option<Arc<str>> {
        let name = |held: &LsdbEntry| held.hostname().cloned();
        self.lsps_of(router)
            .find_map(name)
            .or_else(|| self.advertised_by(router).find_map(|(held, _)| name(held)))
    }

    /// A router's hostname, and whether it is shared.
    pub fn naming(&self, router: Router) -> (Option<Arc<str>>, bool) {
        let hostname = self.hostname(router);
        let is_shared = self.is_shared(&hostname);
        (hostname, is_shared)
    }

    /// Whether several routers have this hostname, at any level.
    pub fn is_shared(&self, hostname: &Option<Arc<str>>) -> bool {
        let Some(hostname) = hostname else { return false };
        let mut systems = self
            .hostnames
            .lsps_with(hostname, self.lsps())
            .map(|key| self.credited(Router::of(key)).system);
        systems.next().is_some_and(|first| systems.any(|other| other != first))
    }

    /// Whether the node that `key` belongs to has a live fragment 0.
    pub fn has_fragment_zero(&self, key: &LspKey) -> bool {
        self.get(&Router::of(key).key(key.lsp_id.node.pseudonode, 0))
            .is_some_and(|held| held.body.is_some())
    }
}

/// TLV 24 counts only in a live fragment 0 (RFC 5311 section 4.1).
pub(super) fn alias_in(held: &LsdbEntry) -> Option<SystemId> {
    let id = held.lsp.key.lsp_id;
    held.body
        .as_ref()?
        .alias
        .filter(|&alias| id.fragment == 0 && id.node.pseudonode == 0 && alias != id.node.system)
}
