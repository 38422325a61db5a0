//! Putting frames in the order of their times, and giving them to the database.

use std::collections::BTreeMap;

use anyhow::Result;
use isis_common::layout::lsp::{Lsp, LspKey};

use super::{
    ClockFaults, TimedFrame,
    backlog::Backlog,
    outliers::{JITTER, LEAP},
};
use crate::{
    model::{
        lsdb::Database,
        time::{Nanos, SECOND},
    },
    protocol::{Class, Pdu},
};

/// How many octets of IS-IS are held back, in case an earlier frame is still to come.
pub const MAX_HELD: usize = 16 << 20;
/// The memory that is counted for each frame, in addition to its PDU.
const OVERHEAD: usize = 128;
/// Other traffic only shows that the capture was running. One such frame in this time is enough.
const HEARTBEAT: Nanos = 10 * SECOND;

pub type AfterStep<'a> = &'a mut dyn FnMut(&mut Database) -> Result<()>;

/// The last version of an LSP, remembered after the database has forgotten it.
struct Tombstone {
    sequence: u32,
    /// Older copies with a timestamp before this time would have been refused by the database.
    until: Nanos,
}

#[derive(Default)]
struct Tombstones(BTreeMap<LspKey, Tombstone>);

impl Tombstones {
    fn add(&mut self, lsp: &Lsp, until: Nanos) {
        let earlier = self.0.get(&lsp.key).filter(|earlier| earlier.sequence == lsp.sequence);
        let until = earlier.map_or(until, |earlier| earlier.until.max(until));
        self.0.insert(lsp.key, Tombstone { sequence: lsp.sequence, until });
    }

    fn refuse(&self, key: &LspKey, sequence: u32, dated: Nanos) -> bool {
        self.0.get(key).is_some_and(|last| sequence <= last.sequence && dated < last.until)
    }
}

pub struct Timeline<'a> {
    database: &'a mut Database,
    after_step: AfterStep<'a>,
    waiting: Backlog,
    held: usize,
    max_held: usize,
    last_queued: Nanos,
    end: Nanos,
    tombstones: Tombstones,
    /// The latest timestamp among the PDUs that were given to the database.
    latest_date: Nanos,
}

fn size(arrival: &TimedFrame) -> usize {
    OVERHEAD + arrival.pdu.as_ref().map_or(0, Vec::len)
}

impl<'a> Timeline<'a> {
    pub fn new(database: &'a mut Database, after_step: AfterStep<'a>) -> Self {
        Self {
            database,
            after_step,
            waiting: Backlog::default(),
            held: 0,
            max_held: MAX_HELD,
            last_queued: 0,
            end: 0,
            tombstones: Tombstones::default(),
            latest_date: 0,
        }
    }

    pub fn holding(self, max_held: usize) -> Self {
        Self { max_held, ..self }
    }

    pub fn push(&mut self, arrival: TimedFrame, faults: &mut ClockFaults) -> Result<()> {
        self.end = self.end.max(arrival.time);
        if arrival.pdu.is_none() && arrival.time.abs_diff(self.last_queued) < HEARTBEAT {
            return Ok(());
        }
        self.last_queued = arrival.time;
        self.held += size(&arrival);
        self.waiting.push(arrival);
        self.release(self.max_held, faults)
    }

    /// Brings the database up to the latest frame.
    pub fn flush(&mut self, faults: &mut ClockFaults) -> Result<()> {
        self.release(0, faults)?;
        self.advance(self.end, faults)
    }

    fn release(&mut self, keep: usize, faults: &mut ClockFaults) -> Result<()> {
        while self.held > keep
            && let Some(arrival) = self.waiting.pop()
        {
            self.held -= size(&arrival);
            self.advance(arrival.time, faults)?;
            if let Some(pdu) = &arrival.pdu {
                self.deliver(pdu, &arrival, faults)?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, time: Nanos, faults: &mut ClockFaults) -> Result<()> {
        let live = |database: &mut Database| database.aging().lsdb().totals().lsps;
        let (since, live_before) = (self.database.now(), live(self.database));
        // Stop at each expiry on the way, so that its events get the time of the expiry.
        while let deadline = self.database.aging().next_deadline()
            && deadline <= time
        {
            for held in self.database.aging().due(deadline).filter(|held| held.body.is_none()) {
                self.tombstones.add(&held.lsp, held.lsp.forgotten_ns());
            }
            self.database.advance(deadline);
            (self.after_step)(self.database)?;
        }
        self.database.advance(time);
        let expired = live_before - live(self.database);
        if expired > 0 && time > since + LEAP {
            faults.gaps.add(time - since, time);
            faults.expired_in_gaps += expired;
        }
        Ok(())
    }

    fn deliver(
        &mut self,
        octets: &[u8],
        arrival: &TimedFrame,
        faults: &mut ClockFaults,
    ) -> Result<()> {
        if arrival.dated == self.database.now() && arrival.dated >= self.latest_date {
            self.database.receive_pdu(octets);
        } else {
            self.deliver_out_of_order(octets, arrival, faults);
        }
        self.latest_date = self.latest_date.max(arrival.dated);
        (self.after_step)(self.database)
    }

    fn deliver_out_of_order(
        &mut self,
        octets: &[u8],
        arrival: &TimedFrame,
        faults: &mut ClockFaults,
    ) {
        let (now, pdu) = (self.database.now(), Pdu::parse(octets).ok());
        if arrival.time + JITTER < now {
            faults.late.add(now - arrival.time, arrival.dated);
            // A late CSNP lists the database as it was, and would contradict every LSP that came
            // since.
            if pdu.is_some_and(|pdu| pdu.is_csnp()) {
                return;
            }
        }
        let Some(lsp) = pdu.filter(|pdu| pdu.class() == Class::Lsp) else {
            return self.database.receive_pdu(octets);
        };
        let (key, sequence) = lsp.identity();
        if self.database.aging().lsdb().get(&key).is_none()
            && self.tombstones.refuse(&key, sequence, arrival.dated)
        {
            faults.stale_lsps += 1;
            return;
        }
        self.database.receive_pdu(octets);
        // This LSP's timestamp may have been right after all. Then no copy with an earlier
        // timestamp may replace it later.
        if let Some(held) = self.database.aging().lsdb().get(&key)
            && held.lsp.received_ns == now
        {
            self.tombstones
                .add(&held.lsp, held.lsp.forgotten_ns() + arrival.dated.saturating_sub(now));
        }
    }
}
