//! The kernel program's engine, run on the host over ordinary memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::Duration,
};

use isis_common::{
    counters::{Outcome, Reason},
    engine::{self, Commit, Next, Policy, Scratch, Store},
    ids::SystemId,
    layout::{
        lsp::{Lsp, LspKey, trust},
        records::{CHUNK_LEN, Chunk, Generation, MemberRecord, RecordKey, Records, SidRecord},
        stats::{Counters, Offender, offender_slot},
    },
    wire::ethernet::{self, Payload},
};

use super::{
    AgingLsdb, Heard, LsdbEntry, Member, RecordSet, Vantage,
    csnp::{Completeness, CsnpTracker, Exempt},
};
use crate::{
    model::{
        neighbors::MAX_PER_CIRCUIT,
        statistics::ReceiveCounters,
        time::{self, Nanos},
    },
    protocol::{
        Pdu,
        auth::Keys,
        control::{self, Control},
        hello::Hello,
    },
};

/// A link state database that is fed frames, and needs neither privilege nor a kernel.
pub struct Database {
    memory: Memory,
    scratch: Box<Scratch>,
    keys: Keys,
    now: Nanos,
}

#[derive(Default)]
struct Memory {
    aging: AgingLsdb,
    csnps: CsnpTracker,
    pending: RecordSet,
    /// Members are then only counted.
    skips_members: bool,
    counters: Counters,
    offenders: BTreeMap<usize, Offender>,
    /// Until when each router's last hello holds, and whom it takes to be at the far end.
    heard: BTreeMap<Heard, (Nanos, Option<SystemId>)>,
}

impl Default for Database {
    fn default() -> Self {
        Self::with_keys(Keys::default())
    }
}

impl Database {
    /// Takes in an Ethernet frame that arrived at `time`, counted from any fixed moment. Frames
    /// other than IS-IS only move the clock.
    pub fn receive(&mut self, frame: &[u8], time: Duration) {
        self.advance(time::nanos(time));
        if let Payload::Isis(at) = ethernet::classify(frame) {
            self.receive_pdu(&frame[at..]);
        }
    }

    /// The members that are advertised at the time of the last frame.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.memory.aging.lsdb().members()
    }

    pub(crate) fn with_keys(keys: Keys) -> Self {
        Self {
            memory: Memory::default(),
            scratch: Box::new(bytemuck::Zeroable::zeroed()),
            keys,
            now: 0,
        }
    }

    /// For a listing of LSPs, whose members would take most of the memory and time.
    pub(crate) fn skip_members(&mut self) {
        self.memory.skips_members = true;
    }

    pub(crate) fn aging(&mut self) -> &mut AgingLsdb {
        &mut self.memory.aging
    }

    #[cfg(test)]
    pub(crate) fn csnps(&self) -> &CsnpTracker {
        &self.memory.csnps
    }

    /// The routers whose hellos were heard last.
    pub(crate) fn heard(&self) -> Vec<SystemId> {
        let systems = BTreeSet::from_iter(self.memory.heard.keys().map(|heard| heard.system));
        systems.into_iter().collect()
    }

    pub(crate) fn now(&self) -> Nanos {
        self.now
    }

    /// The clock never goes back, though a capture's timestamps may.
    pub(crate) fn advance(&mut self, now: Nanos) {
        self.now = self.now.max(now);
        let Memory { aging, csnps, .. } = &mut self.memory;
        aging.advance(self.now, |_| ());
        aging.survey(csnps, self.now, self.now);
    }

    /// There are no more frames, so no change need wait for others.
    pub(crate) fn finish(&mut self) {
        let Memory { aging, csnps, .. } = &mut self.memory;
        aging.survey(csnps, time::NEVER - 1, self.now);
    }

    pub(crate) fn receive_pdu(&mut self, octets: &[u8]) {
        let Self { memory, scratch, keys, now } = self;
        let policy = Policy {
            now_ns: *now,
            keyed_levels: keys.keyed_levels(),
            to_standard_group: false,
            vouched: None,
        };
        let verdict = match engine::receive(octets, 0, policy, memory, scratch) {
            Next::Nothing => return,
            Next::Observe => Control::read(octets, keys).map(|control| match control {
                Control::Hello(hello) => memory.hear(&hello, *now),
                Control::Snp(snp) => {
                    memory.aging.note_csnp(*now);
                    let (lsdb, exempt) = (memory.aging.lsdb(), &Exempt::default());
                    for correction in memory.csnps.compare(&snp, lsdb, keys, exempt, *now) {
                        let policy = Policy::vouching(&correction.lsp);
                        engine::receive(&correction.pdu()[..], 0, policy, memory, scratch);
                    }
                }
            }),
            Next::Authenticate => {
                memory.count(Outcome::Queued);
                let verdict = Pdu::parse(octets).and_then(|pdu| keys.verify(&pdu));
                match verdict {
                    Ok(()) => drop(engine::receive(
                        octets,
                        0,
                        Policy::vouching(&Lsp::arriving(trust::VERIFIED, *now)),
                        memory,
                        scratch,
                    )),
                    Err(_) => memory.count(Outcome::Rejected),
                }
                verdict
            }
        };
        if let Err(reason) = verdict {
            memory.reject(reason, &control::offender(octets, *now));
        }
    }

    pub(crate) fn receive_counters(&self) -> ReceiveCounters {
        ReceiveCounters {
            counters: self.memory.counters,
            offenders: self
                .memory
                .offenders
                .iter()
                .map(|(&slot, &offender)| (slot, offender))
                .collect(),
        }
    }

    pub(crate) fn completeness(&mut self) -> Completeness {
        self.memory.csnps.summary(self.memory.aging.lsdb(), &BTreeSet::new(), None, self.now)
    }
}

impl Memory {
    /// A silent router is noticed at another's next hello. With none left, nothing changes anyway.
    fn hear(&mut self, hello: &Hello, now: Nanos) {
        let (count, far_end) =
            (self.heard.len(), hello.three_way.and_then(|three_way| three_way.neighbor));
        self.heard.retain(|_, (until, _)| now < *until);
        let mut has_changed = self.heard.len() != count;
        if self.heard.len() < MAX_PER_CIRCUIT || self.heard.contains_key(&Heard::of(hello)) {
            let until = now.saturating_add(time::seconds(hello.hold_seconds));
            let last = self.heard.insert(Heard::of(hello), (until, far_end));
            has_changed |= last.is_none_or(|(_, last_far_end)| last_far_end != far_end);
        }
        if has_changed {
            let own = self.heard.values().filter_map(|&(_, far_end)| far_end).collect();
            let heard = self.heard.keys().copied().collect();
            self.aging.look_from(Vantage { heard, own, is_lossy: false }, now);
        }
    }
}

impl Store for Memory {
    fn repeat(limit: u32, mut step: impl FnMut() -> ControlFlow<()>) {
        let _ = (0..limit).try_for_each(|_| step());
    }

    fn count(&mut self, outcome: Outcome) {
        self.counters.frames.bump(outcome);
    }

    fn reject(&mut self, reason: Reason, lsp: &Lsp) {
        let slot = offender_slot(reason, self.counters.rejects.bump(reason));
        self.offenders.insert(slot, Offender::of(lsp));
    }

    fn held(&self, key: &LspKey) -> Option<&Lsp> {
        self.aging.lsdb().get(key).map(|held| &held.lsp)
    }

    fn holds_chunk(&self, held: &LspKey, key: RecordKey, chunk: &Chunk) -> bool {
        let body = self.aging.lsdb().get(held).and_then(|held| held.body.as_ref());
        body.and_then(|body| body.octets.chunks(CHUNK_LEN).nth(key.index.into()))
            .is_some_and(|held| chunk.octets.starts_with(held))
    }

    fn may_write(&mut self, _: usize, _: u64) -> bool {
        true
    }

    fn new_generation(&mut self) -> Generation {
        self.pending.clear();
        Generation::default()
    }

    fn put_chunk(&mut self, _: RecordKey, chunk: &Chunk) -> bool {
        self.pending.chunks.push(*chunk);
        true
    }

    fn put_member(&mut self, _: RecordKey, member: &MemberRecord) -> bool {
        self.pending.members.extend((!self.skips_members).then_some(member));
        true
    }

    fn put_sid(&mut self, _: RecordKey, sid: &SidRecord) -> bool {
        self.pending.sids.extend((!self.skips_members).then_some(sid));
        true
    }

    fn commit(&mut self, lsp: &Lsp, reuses_records: bool) -> Commit {
        let body = if reuses_records {
            // An expired LSP has no octets left to match, so only an LSP without any lacks a body.
            let held = self.aging.lsdb().get(&lsp.key);
            Some(held.and_then(|held| held.body.clone()).unwrap_or_default())
        } else if self.skips_members {
            self.pending.assemble(&Records { members: 0, sids: 0, ..lsp.records })
        } else {
            self.pending.assemble(&lsp.records)
        };
        let held = LsdbEntry::new(*lsp, 1, body);
        self.csnps.stored(&held);
        self.aging.apply(held);
        Commit::Done
    }
}
