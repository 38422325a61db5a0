//! The daemon's copy of the kernel's database: read once, then kept up from the `changes` ring.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
    time::Duration,
};

use aya::maps::ring_buf::RingBufItem;
use isis_common::{
    counters::Reason,
    ids::SystemId,
    layout::{capacity, lsp::Lsp, messages::Committed, stats::Counters},
};

use super::Load;
use crate::{
    edge::{
        bpf::{
            changes::{Assembler, LspUpdate, is_later_revision, reused},
            maps::{Maps, Ring},
            programs::CommandProgram,
        },
        clock,
    },
    model::{
        losses::Losses,
        lsdb::{
            AgingLsdb, LsdbEntry, Node, Router,
            csnp::{Correction, CsnpTracker, Exempt},
        },
        time::{self, MILLISECOND, Nanos, SECOND},
    },
    presentation::event::EventKind,
    protocol::{Class, Reader, auth::Keys, control, snp::Snp},
};

/// An LSP that is replaced faster than this is left for the ring, or for the next reading.
const PATIENCE: Duration = Duration::from_micros(200);
/// The least time between two readings of the maps, which the ring needs to catch up.
const REREAD_INTERVAL: Nanos = 100 * MILLISECOND;

/// As many as their ring holds.
const MOST_REFRESHES: usize = capacity::REFRESHES_BYTES / size_of::<Committed>();

const GRACE_WHILE_LAGGING: Nanos = 2 * SECOND;
/// ISO 10589's MaxAge, for as long as no LSP has shown the domain to use a longer one.
const USUAL_LIFETIME: u16 = 1200;

pub struct KernelLsdb {
    pub maps: Maps,
    pub commands: CommandProgram,
    pub aging: AgingLsdb,
    pub csnps: CsnpTracker,
    pub losses: Losses,
    pub rereads: u64,
    /// Routers whose LSPs the host's own state goes by, and whether one of those has changed.
    pub neighbors: BTreeSet<SystemId>,
    pub has_neighbor_changed: bool,
    ring: Ring,
    refreshes: Ring,
    /// Refreshes that have overtaken the change before them, which is on the other ring.
    early: Vec<Committed>,
    assembler: Assembler,
    /// As last read.
    counters: Counters,
    /// Whether something is in the maps that the ring will not bring.
    behind: bool,
    is_lagging: bool,
    reread_at: Nanos,
    unreported_reread: bool,
    /// What the `unreachable` map holds.
    published: Option<Arc<BTreeMap<Node, Nanos>>>,
}

impl KernelLsdb {
    /// Reads the maps. What is in them already is no event.
    pub fn new(
        maps: Maps,
        commands: CommandProgram,
        mut ring: Ring,
        mut refreshes: Ring,
    ) -> io::Result<Self> {
        // Bounded, since a flood may refill the ring as fast as it is emptied.
        for ring in [&mut ring, &mut refreshes] {
            (0..1 << 16).map_while(|_| ring.next().map(drop)).for_each(drop);
        }
        let (aging, csnps, losses, counters, assembler) = Default::default();
        let mut kernel = Self {
            maps,
            commands,
            aging,
            csnps,
            rereads: 0,
            neighbors: BTreeSet::new(),
            has_neighbor_changed: false,
            ring,
            refreshes,
            early: Vec::new(),
            assembler,
            losses,
            counters,
            behind: false,
            is_lagging: false,
            reread_at: 0,
            unreported_reread: false,
            published: None,
        };
        kernel.reload()?;
        kernel.age(clock::now());
        kernel.aging.record_events();
        Ok(kernel)
    }

    /// Takes the maps as they are. What was counted so far is no news, but LSPs that were lost may
    /// still be missing.
    pub fn reload(&mut self) -> io::Result<()> {
        let counted = self.maps.receive_counters()?;
        self.losses.over_budget = counted.last_seen(Reason::OverBudget);
        self.losses.lsps_dropped =
            counted.last_seen(Reason::VerifyQueueFull).max(self.losses.over_budget);
        self.counters = counted.counters;
        self.read_maps()?;
        for reason in [Reason::AuthFailed, Reason::AuthMissing] {
            // Only an LSP has a sequence number.
            for offender in counted.offenders_of(reason).filter(|offender| offender.sequence != 0) {
                let held = self.aging.lsdb().get(&offender.key);
                if held.is_some_and(|held| held.lsp.received_ns < offender.seen_ns) {
                    self.losses.note_auth_failure(
                        Class::Lsp,
                        offender.key,
                        reason,
                        offender.seen_ns,
                    );
                }
            }
        }
        Ok(())
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }

    pub fn deadline(&self) -> Nanos {
        match (self.behind, self.early.is_empty()) {
            (true, _) => self.reread_at,
            (false, true) => self.aging.next_deadline(),
            (false, false) => 0,
        }
    }

    /// For a version that is later than the one held.
    fn apply(&mut self, held: LsdbEntry) {
        let (lsdb, sender) = (self.aging.lsdb(), Router::of(&held.lsp.key));
        let alias = held.body.as_ref().and_then(|body| body.alias);
        let mut speaks_for = [sender.system, lsdb.credited(sender).system].into_iter().chain(alias);
        self.has_neighbor_changed |= speaks_for.any(|system| self.neighbors.contains(&system));
        self.csnps.stored(&held);
        self.aging.apply(held);
    }

    fn apply_if_later(&mut self, held: LsdbEntry) {
        if is_later_revision(held.revision, self.aging.lsdb().get(&held.lsp.key)) {
            self.apply(held);
        }
    }

    fn take(&mut self, update: Option<LspUpdate>) {
        match update {
            Some(LspUpdate::Stored(held)) => self.apply(held),
            Some(LspUpdate::Unread(key)) => match self.maps.read_lsp(&key, PATIENCE) {
                Ok(Some(held)) => self.apply_if_later(held),
                Ok(None) => {}
                Err(_) => self.behind = true,
            },
            None => {}
        }
    }

    fn read_changes(&mut self) -> Load {
        for taken in 0..Load::BATCH {
            let read = |message: RingBufItem<'_>| self.assembler.read(&message, self.aging.lsdb());
            let Some(update) = self.ring.next().map(read) else {
                // Whatever came before the early refreshes has now been read, or was lost.
                for refresh in std::mem::take(&mut self.early) {
                    self.take(self.assembler.commit(refresh, self.aging.lsdb()));
                }
                return Load::of(taken);
            };
            self.take(update);
        }
        Load::Backlog
    }

    fn read_refreshes(&mut self) {
        for _ in 0..MOST_REFRESHES {
            let read = |message: RingBufItem<'_>| Reader::new(&message).pod::<Committed>();
            let Some(refresh) = self.refreshes.next().and_then(read) else { return };
            let held = self.aging.lsdb().get(&refresh.lsp.key);
            match reused(&refresh.lsp.records, held) {
                _ if !is_later_revision(refresh.revision, held) => {}
                body @ Some(_) => self.apply(LsdbEntry::new(refresh.lsp, refresh.revision, body)),
                None if self.early.len() < MOST_REFRESHES => self.early.push(refresh),
                None => self.behind = true,
            }
        }
    }

    pub fn follow(&mut self, now: Nanos) -> io::Result<Load> {
        let load = self.read_changes();
        self.read_refreshes();
        self.note_overflows(now)?;
        if load != Load::Backlog {
            self.catch_up(now)?;
        }
        // While we lag, a refresh may be waiting unread, so lifetimes get a little grace.
        self.is_lagging = load == Load::Backlog || self.behind;
        self.age(if self.is_lagging { now.saturating_sub(GRACE_WHILE_LAGGING) } else { now });
        Ok(load)
    }

    fn note_overflows(&mut self, now: Nanos) -> io::Result<()> {
        let (last, counters) = (self.counters, self.maps.counters()?);
        let since =
            |reason| (counters.rejects.get(reason) != last.rejects.get(reason)).then_some(now);
        self.behind |= counters.changes_lost != last.changes_lost;
        self.losses.over_budget = since(Reason::OverBudget).or(self.losses.over_budget);
        let dropped = since(Reason::VerifyQueueFull).or(since(Reason::OverBudget));
        self.losses.lsps_dropped = dropped.or(self.losses.lsps_dropped);
        self.losses.control_dropped =
            since(Reason::ControlQueueFull).or(self.losses.control_dropped);
        self.counters = counters;
        Ok(())
    }

    /// Brings `losses` up to date, given the load on all rings in this step.
    pub fn review_losses(&mut self, load: Load, now: Nanos) {
        let lsdb = self.aging.lsdb();
        let lifetime = time::seconds(lsdb.totals().longest_lifetime.max(USUAL_LIFETIME));
        let compared_at = self.csnps.all_compared_at(lsdb).unwrap_or(0);
        self.losses.expire(compared_at.max(now.saturating_sub(lifetime)), now);
        self.losses.backlog_since = (load == Load::Backlog || self.behind)
            .then(|| self.losses.backlog_since.unwrap_or(now));
    }

    fn catch_up(&mut self, now: Nanos) -> io::Result<()> {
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
        let (lsdb, mut read) = (self.aging.lsdb(), Vec::new());
        self.maps.read_lsps(
            PATIENCE,
            |entry| is_later_revision(entry.revision, lsdb.get(&entry.lsp.key)),
            |held| read.push(held),
        )?;
        self.behind = read.iter().any(Result::is_err);
        // In the order of their arrival, so that a member that moved between fragments is never absent.
        let mut read: Vec<LsdbEntry> = read.into_iter().flatten().collect();
        read.sort_by_key(|held| held.lsp.received_ns);
        for held in read {
            self.apply_if_later(held);
        }
        Ok(())
    }

    fn age(&mut self, now: Nanos) {
        self.aging.advance(now, |key| {
            self.has_neighbor_changed |= self.neighbors.contains(&key.lsp_id.node.system);
            self.losses.note_command(self.commands.age(key, now), now)
        });
    }

    /// Keeps up which routers are cut off, here and for the CLI.
    pub fn follow_reachability(&mut self, now: Nanos) {
        // What is still unread may be the very LSP that connects them.
        if !self.is_lagging {
            self.aging.survey(&self.csnps, now, now);
        }
        let unreachable = self.aging.lsdb().unreachable();
        if self.published.as_ref().is_none_or(|published| !Arc::ptr_eq(published, unreachable)) {
            self.losses.note_command(self.maps.write_unreachable(unreachable), now);
            self.published = Some(unreachable.clone());
        }
    }

    pub fn drain_events(&mut self) -> impl Iterator<Item = EventKind> {
        let reread =
            std::mem::take(&mut self.unreported_reread).then_some(EventKind::Resynchronized);
        reread.into_iter().chain(self.aging.drain_events().map(EventKind::Domain))
    }

    pub fn store(&mut self, pdu: &[u8], trust: u8, received: Nanos) {
        self.losses
            .note_command(self.commands.store(pdu, &Lsp::arriving(trust, received)), received);
    }

    pub fn correct(&mut self, correction: &Correction) {
        self.losses
            .note_command(self.commands.store(&correction.pdu(), &correction.lsp), clock::now());
    }

    pub fn reject(&mut self, reason: Reason, pdu: &[u8], received: Nanos, was_queued: bool) {
        let offender = control::offender(pdu, received);
        self.losses.note_command(self.commands.reject(reason, &offender, was_queued), received);
    }

    pub fn compare(&mut self, csnp: &Snp, keys: &Keys, exempt: &Exempt, heard: Nanos) {
        self.aging.note_csnp(heard);
        for correction in self.csnps.compare(csnp, self.aging.lsdb(), keys, exempt, heard) {
            self.correct(&correction);
        }
    }
}
