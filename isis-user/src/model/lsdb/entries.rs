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

use super::LspBody;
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

    fn key(self, pseudonode: u8, fragment: u8) -> LspKey {
        LspKey {
            database: self.database,
            lsp_id: LspId { node: NodeId { system: self.system, pseudonode }, fragment },
        }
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

    pub fn is_restored(&self) -> bool {
        self.lsp.trust == trust::UNCONFIRMED && !self.lsp.is_retraction()
    }

    pub fn is_outdated(&self) -> bool {
        self.lsp.marks & mark::OUTDATED != 0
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
    totals: Totals,
}

impl Lsdb {
    pub fn get(&self, key: &LspKey) -> Option<&LsdbEntry> {
        self.lsps.get(key)
    }

    pub fn lsps(&self) -> impl ExactSizeIterator<Item = &LsdbEntry> + Clone {
        self.lsps.values()
    }

    pub fn range(&self, keys: RangeInclusive<LspKey>) -> impl Iterator<Item = &LsdbEntry> {
        self.lsps.range(keys).map(|(_, entry)| entry)
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Replaces or, with `None`, removes an LSP.
    pub(super) fn set(&mut self, key: LspKey, held: Option<LsdbEntry>) {
        let extension = |held: Option<&LsdbEntry>| {
            Some((Router { system: alias_in(held?)?, ..Router::of(&key) }, key.lsp_id.node.system))
        };
        let added = extension(held.as_ref());
        self.totals.count(held.as_ref(), 1);
        let old = match held {
            Some(held) => self.lsps.insert(key, held),
            None => self.lsps.remove(&key),
        };
        self.totals.count(old.as_ref(), -1);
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
    pub fn advertised_by(&self, router: Router) -> impl Iterator<Item = (&LsdbEntry, &LspBody)> {
        let own = (self.credited(router) == router).then_some(router.system);
        let extensions = self
            .extensions
            .range((router, SystemId::default())..)
            .take_while(move |(of, _)| *of == router);
        own.into_iter()
            .chain(extensions.map(|&(_, system)| system))
            .flat_map(move |system| self.lsps_of(Router { system, ..router }))
            .filter_map(|held| Some((held, held.body.as_deref()?)))
    }

    /// The routers that advertise any member.
    pub fn advertisers(&self) -> BTreeSet<Router> {
        let with_members = self
            .lsps()
            .filter(|held| held.body.as_ref().is_some_and(|body| !body.members.is_empty()));
        with_members.map(|held| self.credited(Router::of(&held.lsp.key))).collect()
    }

    pub fn hostname(&self, router: Router) -> Option<Arc<str>> {
        // A pseudonode's TLV 137 names the LAN (RFC 5301).
        let name = |held: &LsdbEntry| {
            held.body
                .as_ref()
                .filter(|_| held.lsp.key.lsp_id.node.pseudonode == 0)?
                .hostname
                .clone()
        };
        self.lsps_of(router)
            .find_map(name)
            .or_else(|| self.advertised_by(router).find_map(|(held, _)| name(held)))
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
