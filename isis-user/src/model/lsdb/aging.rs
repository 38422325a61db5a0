//! The database over time: versions arrive, lifetimes run out, and each change yields its events.

use std::{collections::BTreeSet, sync::Arc};

use isis_common::layout::lsp::LspKey;

use super::{
    Lsdb, LsdbEntry, Router,
    entries::alias_in,
    events::{self, Cause, MemberEvent},
};
use crate::model::time::{NEVER, Nanos};

#[derive(Default)]
pub struct AgingLsdb {
    /// Copied on write, so that a slow reader's snapshot holds nobody up.
    lsdb: Arc<Lsdb>,
    /// When to look at each LSP again. A refresh leaves its deadline alone, to be put off when it comes.
    deadlines: BTreeSet<(Nanos, LspKey)>,
    /// `None` while nobody wants events, which then cost nothing.
    events: Option<Vec<MemberEvent>>,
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
    }

    pub fn drain_events(&mut self) -> impl Iterator<Item = MemberEvent> {
        self.events.iter_mut().flat_map(|events| events.drain(..))
    }

    /// Takes in a version that the engine has committed.
    pub fn apply(&mut self, mut held: LsdbEntry) {
        let key = held.lsp.key;
        let old = self.lsdb.get(&key);
        held.review_ns = old.map_or(NEVER, |old| old.review_ns);
        if deadline(&held) < held.review_ns {
            self.deadlines.remove(&(held.review_ns, key));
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
        if same_contents {
            Arc::make_mut(&mut self.lsdb).set(key, Some(held))
        } else {
            self.change(held, cause)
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
                continue;
            }
            held.review_ns = deadline(&held);
            self.deadlines.insert((held.review_ns, key));
            if expired {
                self.change(held, Cause::Expiry)
            } else {
                Arc::make_mut(&mut self.lsdb).set(key, Some(held))
            }
        }
    }

    pub fn next_deadline(&self) -> Nanos {
        self.deadlines.first().map_or(NEVER, |&(due, _)| due)
    }

    /// Events come from comparing whole routers, so a member that moves between fragments is none.
    fn change(&mut self, held: LsdbEntry, cause: Cause) {
        let (lsdb, key) = (Arc::make_mut(&mut self.lsdb), held.lsp.key);
        let Some(events) = &mut self.events else { return lsdb.set(key, Some(held)) };
        let sender = Router::of(&key);
        let mut routers = vec![lsdb.credited(sender), sender];
        routers.extend(alias_in(&held).map(|system| Router { system, ..sender }));
        routers.sort_unstable();
        routers.dedup();
        let before: Vec<_> = routers.iter().map(|&router| lsdb.members_of(router)).collect();
        lsdb.set(key, Some(held));
        for (router, before) in routers.into_iter().zip(before) {
            events::compare(before, lsdb.members_of(router), cause, events);
        }
    }
}
