//! The daemon's copy of the kernel's database: read once, then kept up from the `changes` ring.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use isis_common::layout::lsp::{Lsp, LspKey};

use super::{Load, warn_on_failure};
use crate::{
    clock::{self, MILLISECOND, Nanos, SECOND},
    database::{Held, View, completeness::CsnpTracker},
    kernel::{
        changes::{Assembler, News, is_news},
        maps::{Maps, Ring},
        programs::Commander,
    },
    protocol::{lsp, snp::Snp},
    report::event::Happening,
};

/// An LSP that is replaced faster than this is left for the ring, or for the next reading.
const PATIENCE: Duration = Duration::from_micros(200);
/// The least time between two readings of the maps, which the ring needs to catch up.
const REREAD_INTERVAL: Nanos = 100 * MILLISECOND;

const GRACE_WHILE_LAGGING: Nanos = 2 * SECOND;

pub struct Mirror {
    pub maps: Maps,
    pub commander: Commander,
    pub view: View,
    pub csnps: CsnpTracker,
    pub rereads: u64,
    ring: Ring,
    assembler: Assembler,
    changes_lost: u64,
    /// Whether something is in the maps that the ring will not bring.
    behind: bool,
    reread_at: Nanos,
    unreported_reread: bool,
}

impl Mirror {
    /// Reads the maps. What is in them already is no event.
    pub fn new(maps: Maps, commander: Commander, mut ring: Ring) -> io::Result<Self> {
        // Bounded, since a flood may refill the ring as fast as it is emptied.
        (0..1 << 16).map_while(|_| ring.next().map(drop)).for_each(drop);
        let changes_lost = maps.counters()?.changes_lost;
        let (view, csnps, assembler) = Default::default();
        let mut mirror = Self {
            maps,
            commander,
            view,
            csnps,
            rereads: 0,
            ring,
            assembler,
            changes_lost,
            behind: false,
            reread_at: 0,
            unreported_reread: false,
        };
        mirror.read_maps()?;
        mirror.age(clock::now());
        mirror.view.record_events();
        Ok(mirror)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }

    pub fn deadline(&self) -> Nanos {
        if self.behind { self.reread_at } else { self.view.next_deadline() }
    }

    fn apply(&mut self, held: Held) {
        if is_news(held.revision, self.view.lsdb().get(&held.lsp.key)) {
            self.csnps.stored(&held);
            self.view.apply(held);
        }
    }

    pub fn follow(&mut self, now: Nanos) -> io::Result<Load> {
        let mut taken = 0;
        while taken < Load::BATCH {
            let Some(news) =
                self.ring.next().map(|message| self.assembler.read(&message, self.view.lsdb()))
            else {
                break;
            };
            taken += 1;
            match news {
                Some(News::Stored(held)) => self.apply(held),
                Some(News::Unread(key)) => match self.maps.read_lsp(&key, PATIENCE) {
                    Ok(held) => held.into_iter().for_each(|held| self.apply(held)),
                    Err(_) => self.behind = true,
                },
                None => {}
            }
        }
        let load = Load::of(taken);
        if load != Load::Backlog {
            self.catch_up(now)?;
        }
        // While we lag, a refresh may be waiting unread, so lifetimes get a little grace.
        let is_lagging = load == Load::Backlog || self.behind;
        self.age(if is_lagging { now.saturating_sub(GRACE_WHILE_LAGGING) } else { now });
        Ok(load)
    }

    fn catch_up(&mut self, now: Nanos) -> io::Result<()> {
        let changes_lost = self.maps.counters()?.changes_lost;
        self.behind |= std::mem::replace(&mut self.changes_lost, changes_lost) != changes_lost;
        if self.behind && now >= self.reread_at {
            self.read_maps()?;
            let done = clock::now();
            self.reread_at = done + REREAD_INTERVAL.max(done - now);
            self.rereads += 1;
            self.unreported_reread = true;
        }
        Ok(())
    }

    fn read_maps(&mut self) -> io::Result<()> {
        let (lsdb, mut read) = (self.view.lsdb(), Vec::new());
        self.maps.read_lsps(
            PATIENCE,
            |entry| is_news(entry.revision, lsdb.get(&entry.lsp.key)),
            |held| read.push(held),
        )?;
        self.behind = read.iter().any(Result::is_err);
        // In the order of their arrival, so that a member that moved between fragments is never absent.
        let mut read: Vec<Held> = read.into_iter().flatten().collect();
        read.sort_by_key(|held| held.lsp.received_ns);
        read.into_iter().for_each(|held| self.apply(held));
        Ok(())
    }

    fn age(&mut self, now: Nanos) {
        self.view.advance(now, |key| warn_on_failure(self.commander.age(key, now)));
    }

    pub fn drain_happenings(&mut self) -> impl Iterator<Item = Happening> {
        let reread =
            std::mem::take(&mut self.unreported_reread).then_some(Happening::Resynchronized);
        reread.into_iter().chain(self.view.drain_events().map(Happening::Member))
    }

    /// Compares a CSNP with the database. A restored LSP that it lists as it is counts as confirmed,
    /// and is stored again with the given trust and the CSNP's lifetime.
    pub fn compare(&mut self, csnp: &Snp, trust: u8, heard: Nanos) {
        self.csnps.compare(csnp, self.view.lsdb(), heard);
        for entry in csnp.entries.iter().filter(|entry| entry.lifetime != 0) {
            let held = self.view.lsdb().get(&LspKey { database: csnp.database, lsp_id: entry.id });
            let held = held.filter(|held| {
                held.is_restored()
                    && (held.lsp.sequence, held.lsp.checksum) == (entry.sequence, entry.checksum)
            });
            if let Some(Held {
                lsp: restored @ Lsp { incomplete: 0, .. },
                contents: Some(contents),
                ..
            }) = held
            {
                let pdu = lsp::reassemble(
                    &Lsp { lifetime: entry.lifetime, ..*restored },
                    &contents.octets,
                );
                warn_on_failure(self.commander.store(&pdu, trust, heard));
            }
        }
    }
}
