//! The database over time: versions arrive, lifetimes run out, and each change yields its events.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use isis_common::layout::lsp::LspKey;

use super::{
    Lsdb, LsdbEntry, Node, Vantage,
    csnp::CsnpTracker,
    difference::{LinksBefore, MembersBefore, mere_additions},
    events::{Cause, Change, DomainEvent, LinkChange, RouterChange, RouterEvent},
    lost_capacity::LostCapacity,
    reachability::Reachability,
};
use crate::model::time::{NEVER, Nanos};

#[derive(Default)]
pub struct AgingLsdb {
    /// Copied on write, so that a slow reader's snapshot holds nobody up.
    lsdb: Arc<Lsdb>,
    /// When to look at each LSP again. A refresh leaves its deadline alone, to be put off when it comes.
    deadlines: BTreeSet<(Nanos, LspKey)>,
    reachability: Reachability,
    /// `None` while nobody wants events, which then cost nothing.
    events: Option<Vec<DomainEvent>>,
    /// How many more events anybody will read. Past that, mere additions are only counted.
    wanted: usize,
    unbuilt: u64,
    tally: Tally,
}

/// What the events so far add up to.
#[derive(Clone, Default)]
pub struct Tally {
    /// These two are by `Cause`.
    pub members_withdrawn: [u64; Cause::ALL.len()],
    pub links_withdrawn: [u64; Cause::ALL.len()],
    pub links_added: u64,
    pub bandwidth_changes: u64,
    pub lost_capacity: LostCapacity,
}

/// When an LSP next changes by itself.
fn deadline(held: &LsdbEntry) -> Nanos {
    if held.body.is_some() { held.lsp.expires_ns() } else { held.lsp.forgotten_ns() }
}

impl AgingLsdb {
    pub fn lsdb(&self) -> &Arc<Lsdb> {
        &self.lsdb
    }

    pub fn record_events(&mut self) {
        self.events.get_or_insert_default();
        self.wanted = usize::MAX;
    }

    /// Limits the events that are built for new LSPs, and returns how many were left out so far.
    pub fn want_additions(&mut self, wanted: usize) -> u64 {
        self.wanted = wanted;
        std::mem::take(&mut self.unbuilt)
    }

    pub fn drain_events(&mut self) -> impl Iterator<Item = DomainEvent> {
        self.events.iter_mut().flat_map(|events| events.drain(..))
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Takes in a version that the engine has committed.
    pub fn apply(&mut self, mut held: LsdbEntry) {
        let key = held.lsp.key;
        let old = self.lsdb.get(&key);
        held.review_ns = old.map_or(NEVER, |old| old.review_ns);
        if deadline(&held) < held.review_ns {
            if old.is_some() {
                self.deadlines.remove(&(held.review_ns, key));
            }
            held.review_ns = deadline(&held);
            self.deadlines.insert((held.review_ns, key));
        }
        let cause = match held.body {
            None if held.lsp.is_retraction() => Cause::Retracted,
            None if held.lsp.is_purge() => Cause::Purge,
            None => Cause::Expiry,
            Some(_) if held.lsp.incomplete != 0 => Cause::MapFull,
            Some(_) => Cause::Update,
        };
        let address = |held: &LsdbEntry| held.body.as_ref().map(Arc::as_ptr);
        let same_contents = old.and_then(address) == address(&held);
        let now = held.lsp.received_ns;
        self.reachability.note_version(&self.lsdb, old, &held, now);
        if same_contents {
            Arc::make_mut(&mut self.lsdb).refresh(held)
        } else {
            self.change(held, cause, now)
        }
    }

    /// Expires and forgets what is due, calling `aged` for each such LSP.
    pub fn advance(&mut self, now: Nanos, mut aged: impl FnMut(&LspKey)) {
        while let Some(&(due, key)) = self.deadlines.first().filter(|(due, _)| *due <= now) {
            self.deadlines.pop_first();
            let Some(mut held) = self.lsdb.get(&key).cloned() else { continue };
            let is_due = deadline(&held) <= due;
            if is_due {
                aged(&key);
            }
            let expired = is_due && held.body.take().is_some();
            if is_due && !expired {
                Arc::make_mut(&mut self.lsdb).set(key, None);
                self.reachability.note_evidence(&self.lsdb, now);
                continue;
            }
            held.review_ns = deadline(&held);
            self.deadlines.insert((held.review_ns, key));
            if expired {
                self.reachability.note_version(&self.lsdb, self.lsdb.get(&key), &held, now);
                self.change(held, Cause::Expiry, now)
            } else {
                Arc::make_mut(&mut self.lsdb).set(key, Some(held))
            }
        }
    }

    /// The LSPs that `advance` would look at.
    pub fn due(&self, now: Nanos) -> impl Iterator<Item = &LsdbEntry> {
        let due = self.deadlines.iter().take_while(move |(due, _)| *due <= now);
        due.filter_map(|(_, key)| self.lsdb.get(key))
    }

    /// When [`Self::advance`] or [`Self::survey`] next has something to do.
    pub fn next_deadline(&self) -> Nanos {
        self.deadlines.first().map_or(NEVER, |&(due, _)| due).min(self.reachability.due())
    }

    fn change(&mut self, held: LsdbEntry, cause: Cause, now: Nanos) {
        let (lsdb, key, tally) = (Arc::make_mut(&mut self.lsdb), held.lsp.key, &mut self.tally);
        let Some(events) = &mut self.events else { return lsdb.set(key, Some(held)) };
        if events.len() >= self.wanted
            && !tally.lost_capacity.concerns(Node::of(&key))
            && let Some((members, links)) = mere_additions(lsdb, &held)
        {
            tally.links_added += links as u64;
            self.unbuilt += (members + links) as u64;
            return lsdb.set(key, Some(held));
        }
        let (members, links) = (MembersBefore::of(lsdb, &held), LinksBefore::of(lsdb, &held));
        lsdb.set(key, Some(held));
        for (event, had_any) in links.events(lsdb, cause) {
            tally.lost_capacity.note(&event, had_any, now);
            *match event.change {
                LinkChange::Added => &mut tally.links_added,
                LinkChange::Withdrawn { cause } => &mut tally.links_withdrawn[cause as usize],
                LinkChange::BandwidthChanged { .. } => &mut tally.bandwidth_changes,
            } += 1;
            events.push(DomainEvent::Link(event.into()));
        }
        for event in members.events(lsdb, cause) {
            if let Change::MemberWithdrawn { cause } = event.change {
                tally.members_withdrawn[cause as usize] += 1;
            }
            events.push(DomainEvent::Member(event));
        }
    }

    pub fn look_from(&mut self, vantage: Vantage, now: Nanos) {
        self.reachability.look_from(vantage, &self.lsdb, now);
    }

    pub fn note_csnp(&mut self, now: Nanos) {
        self.reachability.note_evidence(&self.lsdb, now);
    }

    /// Works out what is unreachable, if changes have been gathering since before `due_by`.
    pub fn survey(&mut self, csnps: &CsnpTracker, due_by: Nanos, now: Nanos) {
        if self.reachability.due() > due_by {
            return;
        }
        let survey = self.reachability.survey(&self.lsdb, csnps, now);
        let lsdb = &self.lsdb;
        let lost = survey.unreachable.keys().filter(|&&node| !lsdb.is_unreachable(node));
        let changes = lost
            .map(|&node| (node, RouterChange::RouterUnreachable))
            .chain(survey.recovered.iter().map(|&node| (node, RouterChange::RouterReachable)))
            .filter(|&(node, _)| lsdb.is_router(node));
        if let Some(events) = &mut self.events {
            events.extend(changes.map(|(node, event)| {
                DomainEvent::Router(RouterEvent {
                    event,
                    level: node.database.level as u8,
                    instance: node.database.instance,
                    topology: node.database.topology,
                    originator: node.id.system,
                    hostname: lsdb.hostname(node.router()),
                    hostname_shared: lsdb.naming(node.router()).1,
                })
            }));
        }
        if survey.unreachable != **lsdb.unreachable() {
            self.set_unreachable(survey.unreachable);
        }
    }

    pub fn set_unreachable(&mut self, nodes: BTreeMap<Node, Nanos>) {
        Arc::make_mut(&mut self.lsdb).unreachable = Arc::new(nodes);
    }
}
