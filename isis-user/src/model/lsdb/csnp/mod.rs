//! Following CSNPs. Routers correct each other by flooding back, which a listener cannot do, so its
//! neighbours' CSNPs tell it both what it lacks and what it wrongly holds.

mod completeness;
mod disputes;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

pub use completeness::{Completeness, State};
use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, LIFETIME_SLACK_NANOS, Lsp, LspKey, mark, trust},
};

use self::{completeness::Coverage, disputes::Disputes};
use super::{Lsdb, LsdbEntry, LspBody, Node, Router};
use crate::{
    model::time::{self, Nanos, SECOND},
    protocol::{
        auth::Keys,
        lsp,
        snp::{Snp, SnpEntry},
    },
};

/// Bounds on what CSNPs, which may be forged, can make us remember. Past the first the counts are
/// lower bounds, and past the other a database stays "unknown".
const MAX_WANTED: usize = 1 << 18;
const MAX_DATABASES: usize = 256;
/// Routers age an LSP a little differently, so one that has just expired here may still be listed.
const AGING_SPREAD_SECONDS: u16 = 5;
/// How long a newer version may be on its way before ours is marked as outdated.
const IN_FLIGHT: Nanos = SECOND;

/// A version for the database to store in place of the one that it holds.
#[derive(Debug, PartialEq)]
pub struct Correction {
    pub lsp: Lsp,
    body: Option<Arc<LspBody>>,
}

impl Correction {
    /// Takes a version out of the database, and lets any other in.
    pub fn retracting(lsp: &Lsp, now: Nanos) -> Self {
        let (key, sequence, checksum) = (lsp.key, lsp.sequence, lsp.checksum);
        let trust = trust::UNCONFIRMED;
        Self {
            lsp: Lsp { key, sequence, checksum, received_ns: now, trust, ..Lsp::default() },
            body: None,
        }
    }

    /// Keeps a version until any other comes, so that only the difference between the two is news.
    pub fn demoting(held: &LsdbEntry, now: Nanos) -> Self {
        match &held.body {
            Some(_) => {
                Self { lsp: Lsp { trust: trust::UNCONFIRMED, ..held.lsp }, body: held.body.clone() }
            }
            None => Self::retracting(&held.lsp, now),
        }
    }

    pub fn pdu(&self) -> Vec<u8> {
        lsp::reassemble(&self.lsp, self.body.as_ref().map_or(&[], |body| &body.octets))
    }
}

/// What a CSNP has no say about.
#[derive(Default)]
pub struct Exempt {
    /// The speaker's id, whose LSPs it looks after itself.
    pub own: Option<SystemId>,
    /// Routers heard only on other circuits, which may be in another domain: leaving out their
    /// LSPs is no contradiction.
    pub elsewhere: BTreeSet<SystemId>,
}

/// A version that CSNPs tell us to have in place of what we hold.
struct Wanted {
    /// With no lifetime if we are to hold nothing.
    entry: SnpEntry,
    listed_by: SystemId,
    since: Nanos,
    expires: Nanos,
    missing: bool,
}

#[derive(Default)]
pub struct CsnpTracker {
    wanted: BTreeMap<LspKey, Wanted>,
    coverage: BTreeMap<DatabaseId, Coverage>,
    disputes: Disputes,
    /// What was retracted, until it would have expired: a neighbour that has restarted may yet list it.
    retracted: BTreeMap<LspKey, LsdbEntry>,
}

/// Whether `held` is at least what `entry` lists.
pub fn satisfies(held: Option<&LsdbEntry>, entry: &SnpEntry, now: Nanos) -> bool {
    match held.filter(|held| !held.lsp.is_retraction()).map(|held| (held, held.snp_entry(now))) {
        // Sequence number 0 is a router's own request for an LSP.
        _ if entry.sequence == 0 => true,
        None => entry.lifetime == 0,
        Some((held, ours)) if held.is_restored() => {
            (ours.recency(), ours.checksum) == (entry.recency(), entry.checksum)
        }
        Some((_, ours)) if ours.lifetime == 0 && entry.lifetime == 0 => true,
        // Only a purge is the domain's word that an LSP is dead; our copy's lifetime may have been wrong.
        Some((held, ours)) if ours.lifetime == 0 && !held.lsp.is_purge() => {
            entry.sequence <= ours.sequence && entry.lifetime <= AGING_SPREAD_SECONDS
        }
        Some((_, ours)) => ours.recency() >= entry.recency(),
    }
}

/// One CSNP, as it is compared.
struct Round<'a> {
    sender: SystemId,
    heard: Nanos,
    keys: &'a Keys,
    /// Whether it is as trustworthy as the LSPs, and so may overrule them.
    is_authentic: bool,
    /// Since when each LSP in its range has been wanted on its sender's word.
    wanted_before: BTreeMap<LspKey, Nanos>,
    corrections: Vec<Correction>,
}

impl CsnpTracker {
    /// Compares a CSNP that has passed `keys` with the database.
    pub fn compare(
        &mut self,
        csnp: &Snp,
        lsdb: &Lsdb,
        keys: &Keys,
        exempt: &Exempt,
        heard: Nanos,
    ) -> Vec<Correction> {
        let &Snp { source, database, range: Some(ref range), .. } = csnp else {
            return Vec::new();
        };
        let key = |&lsp_id: &LspId| LspKey { database, lsp_id };
        let range_of_keys = key(range.start())..=key(range.end());
        // Only its own earlier word is taken back: another router may know more.
        let earlier =
            self.wanted.extract_if(range_of_keys.clone(), |_, wanted| wanted.listed_by == source);
        let round = &mut Round {
            sender: source,
            heard,
            keys,
            is_authentic: keys.guards_snps_like_lsps(database.level as u8),
            wanted_before: earlier.map(|(key, wanted)| (key, wanted.since)).collect(),
            corrections: Vec::new(),
        };
        self.disputes.note_sender(database, source, heard);
        let is_others = |id: &LspId| Some(id.node.system) != exempt.own;
        for entry in csnp.entries.iter().filter(|entry| entry.sequence != 0 && is_others(&entry.id))
        {
            self.compare_listed(round, key(&entry.id), lsdb.get(&key(&entry.id)), entry);
        }
        let listed: BTreeSet<LspId> = csnp.entries.iter().map(|entry| entry.id).collect();
        for held in lsdb.range(range_of_keys).filter(|held| held.body.is_some()) {
            let id = held.lsp.key.lsp_id;
            let counts = !exempt.elsewhere.contains(&id.node.system);
            if !listed.contains(&id) && is_others(&id) {
                let nothing = SnpEntry { lifetime: 0, ..held.snp_entry(heard) };
                self.contradict(round, held, &nothing, counts);
            }
        }
        if self.coverage.len() < MAX_DATABASES || self.coverage.contains_key(&database) {
            self.coverage.entry(database).or_default().add(range, heard);
        }
        std::mem::take(&mut round.corrections)
    }

    fn compare_listed(
        &mut self,
        round: &mut Round<'_>,
        key: LspKey,
        held: Option<&LsdbEntry>,
        entry: &SnpEntry,
    ) {
        let is_listed = |ours: &&LsdbEntry| {
            ours.body.is_some()
                && entry.lifetime != 0
                && (ours.lsp.sequence, ours.lsp.checksum) == (entry.sequence, entry.checksum)
        };
        let held = held.filter(|held| !held.lsp.is_retraction());
        if let Some(ours) = held.or(self.retracted.get(&key)).filter(is_listed) {
            self.disputes.confirm(&key, round.sender);
            let is_marked_wrongly = ours.is_outdated() && !self.wanted.contains_key(&key);
            let is_short_lived = round.heard + time::seconds(entry.lifetime)
                > ours.lsp.expires_ns() + LIFETIME_SLACK_NANOS;
            let is_wrong = held.is_none() || is_marked_wrongly || is_short_lived;
            if ours.is_restored() || (is_wrong && round.is_authentic) {
                let lsp = Lsp {
                    lifetime: entry.lifetime,
                    received_ns: round.heard,
                    trust: round.keys.trust_at(key.database.level as u8),
                    marks: ours.lsp.marks & !mark::OUTDATED,
                    ..ours.lsp
                };
                round.corrections.push(Correction { lsp, body: ours.body.clone() });
            }
            return;
        }
        if !satisfies(held, entry, round.heard) {
            self.want(round, key, held, entry);
        }
        match held {
            Some(held) if entry.lifetime != 0 && entry.sequence > held.lsp.sequence => {
                let since = round.wanted_before.get(&key);
                let is_overdue = since.is_some_and(|since| round.heard >= since + IN_FLIGHT);
                let lsp = Lsp { marks: held.lsp.marks | mark::OUTDATED, ..held.lsp };
                if is_overdue && round.is_authentic && held.body.is_some() && lsp != held.lsp {
                    round.corrections.push(Correction { lsp, body: held.body.clone() });
                }
            }
            Some(held) if entry.lifetime != 0 || held.body.is_some() => {
                self.contradict(round, held, entry, true)
            }
            _ => {}
        }
    }

    fn contradict(
        &mut self,
        round: &mut Round<'_>,
        held: &LsdbEntry,
        entry: &SnpEntry,
        counts: bool,
    ) {
        if !self.disputes.object(&held.lsp, round.sender, counts, round.heard) {
            return;
        }
        self.want(round, held.lsp.key, Some(held), entry);
        if round.is_authentic {
            if held.body.is_some() && self.retracted.len() < MAX_WANTED {
                self.retracted.insert(held.lsp.key, held.clone());
            }
            round.corrections.push(Correction::retracting(&held.lsp, round.heard));
        }
    }

    fn want(&mut self, round: &Round<'_>, key: LspKey, held: Option<&LsdbEntry>, entry: &SnpEntry) {
        // What is gone elsewhere is out of date here for as long as we show it.
        let expires = held
            .filter(|_| entry.lifetime == 0)
            .map_or(round.heard + time::seconds(entry.lifetime), |held| held.lsp.expires_ns());
        let missing =
            held.is_none_or(|held| held.body.is_none()) && !self.retracted.contains_key(&key);
        let since = round.wanted_before.get(&key).copied().unwrap_or(round.heard);
        if self.wanted.len() < MAX_WANTED {
            let wanted = Wanted { entry: *entry, listed_by: round.sender, since, expires, missing };
            self.wanted.insert(key, wanted);
        }
    }

    /// Notes that a version was stored.
    pub fn stored(&mut self, held: &LsdbEntry) {
        let key = &held.lsp.key;
        if !held.lsp.is_retraction() {
            self.retracted.remove(key);
        }
        let Some(wanted) = self.wanted.get_mut(key) else { return };
        wanted.missing &= held.body.is_none();
        if satisfies(Some(held), &wanted.entry, held.lsp.received_ns) {
            self.wanted.remove(key);
        }
    }

    /// Whether any CSNP casts doubt on what we hold of a router.
    pub fn doubts(&self, router: Router, lsdb: &Lsdb) -> bool {
        self.wanted.range(router.keys()).next().is_some()
            || lsdb.lsps_of(router).any(|held| self.disputes.open_since(&held.lsp).is_some())
    }

    /// Since when CSNPs have listed another version than this one, or none.
    pub fn doubted_since(&self, held: &LsdbEntry) -> Option<Nanos> {
        let wanted = self.wanted.get(&held.lsp.key).map(|wanted| wanted.since);
        wanted.into_iter().chain(self.disputes.open_since(&held.lsp)).min()
    }

    /// Whether CSNPs list any LSP of a node that we lack.
    pub fn wants_any_of(&self, node: Node) -> bool {
        self.wanted.range(node.keys()).any(|(_, wanted)| wanted.entry.lifetime != 0)
    }

    /// From when on CSNPs have covered the whole of a database.
    pub fn compared_at(&self, database: DatabaseId) -> Option<Nanos> {
        self.coverage.get(&database)?.compared_at
    }

    /// The same for all databases.
    pub fn all_compared_at(&self, lsdb: &Lsdb) -> Option<Nanos> {
        let databases = lsdb.databases().chain(self.coverage.keys().copied());
        databases.map(|database| self.compared_at(database)).min()?
    }

    /// `own` are this host's system ids, whose LSPs leave here and so never arrive. CSNPs from
    /// before `lost_at`, when an LSP was last lost, do not show that nothing is missing.
    pub fn summary(
        &mut self,
        lsdb: &Lsdb,
        own: &BTreeSet<SystemId>,
        lost_at: Option<Nanos>,
        now: Nanos,
    ) -> Completeness {
        self.disputes.prune(lsdb);
        self.retracted.retain(|_, entry| now < entry.lsp.expires_ns());
        let (mut missing, mut outdated) = (0, 0);
        self.wanted.retain(|key, wanted| {
            let counts = now < wanted.expires && !own.contains(&key.lsp_id.node.system);
            *if wanted.missing { &mut missing } else { &mut outdated } += u32::from(counts);
            counts
        });
        Completeness::new(self.all_compared_at(lsdb) > lost_at, missing, outdated)
    }
}
