//! Our own LSPs: their sequence numbers, refreshes, purges and retransmissions.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, Lsp, LspKey, ZERO_AGE_NANOS},
    wire::pdu::{LSP_CHECKSUM_AT, LSP_LIFETIME_AT, LSP_OVERLOAD, tlv},
};

use super::fragments::Wanted;
use crate::{
    decision::finding::speaker::SpeakerCondition,
    model::{
        config::SpeakerConfig,
        time::{self, NEVER, Nanos, SECOND, Throttle},
    },
    protocol::{auth::Keys, lsp, snp, snp::SnpEntry},
};

const RETRANSMIT: Nanos = 3 * SECOND;
/// After this many sendings without an answer something is wrong, and each further wait is doubled.
const UNANSWERED: u32 = 3;
const LONGEST_RETRANSMIT: Nanos = 30 * SECOND;
/// However short a neighbour makes our lifetimes, that does not make us refresh more often.
const SHORTEST_REFRESH: Nanos = 10 * SECOND;
/// How long a purge at the last sequence number takes to be forgotten everywhere.
const EXHAUSTION: Nanos = ZERO_AGE_NANOS + 10 * SECOND;
const RETRANSMIT_AT_EXIT: Nanos = SECOND / 4;
/// After a restart, a fragment is overtaken once by its former self. This often within
/// `CONFLICT_WINDOW`, and somebody else is writing it.
const CONFLICT_STRIKES: usize = 3;
const CONFLICT_WINDOW: Nanos = 300 * SECOND;

/// How far a sequence number is raised, step by step, to overtake a copy that fails authentication.
/// The copy's own number is never used, since anybody could have written it. The steps end, so a
/// forger cannot use our numbers up. Together they cover years of refreshes.
const BLIND_STEPS: [u32; 6] = [1 << 4, 1 << 8, 1 << 12, 1 << 16, 1 << 16, 1 << 16];

/// What is known of an unauthenticated copy that seems to keep an LSP of ours out. It is forgotten
/// when the neighbour acknowledges the LSP.
#[derive(Clone, Copy, Default)]
struct Blockage {
    is_purge: bool,
    steps_taken: usize,
    /// What the next sequence number is raised by.
    pending_step: u32,
    /// No step is taken before this, so that the neighbour has time to acknowledge.
    next_step_at: Nanos,
}

struct OwnFragment {
    /// The newest version known, ours or not, as of `issued`.
    entry: SnpEntry,
    issued: Nanos,
    /// What we last issued; `None` for a purge.
    tlvs: Option<Vec<u8>>,
    /// Empty if `entry` is not ours to send.
    pdu: Vec<u8>,
    /// Whether `entry` must be replaced, even by the same contents.
    superseded: bool,
    refresh_at: Nanos,
    send_at: Nanos,
    /// How often it, and the versions before it, have been sent without an answer.
    unanswered: u32,
    strikes: Vec<Nanos>,
    blockage: Option<Blockage>,
}

impl OwnFragment {
    fn foreign(entry: SnpEntry, now: Nanos) -> Self {
        Self {
            entry,
            issued: now,
            tlvs: None,
            pdu: Vec::new(),
            superseded: entry.lifetime != 0,
            refresh_at: NEVER,
            send_at: NEVER,
            unanswered: 0,
            strikes: Vec::new(),
            blockage: None,
        }
    }

    fn entry_at(&self, now: Nanos) -> SnpEntry {
        let age = (now.saturating_sub(self.issued) / SECOND).min(u16::MAX.into()) as u16;
        // Only a purge may be sent with no lifetime.
        SnpEntry {
            lifetime: self.entry.lifetime.saturating_sub(age).max(self.entry.lifetime.min(1)),
            ..self.entry
        }
    }

    /// Nothing can follow the last sequence number until the domain has forgotten it.
    fn is_exhausted(&self) -> bool {
        self.entry.sequence == u32::MAX
    }
}

fn refresh_time(lifetime: u16, now: Nanos) -> Nanos {
    now + time::seconds(lifetime) / 4 * 3
}

pub struct Originator {
    system: SystemId,
    level: u8,
    lifetime: u16,
    overload: bool,
    purge_tlvs: Vec<u8>,
    fragments: BTreeMap<LspId, OwnFragment>,
    /// The back-off when changes keep coming.
    throttle: Throttle,
    throttled: bool,
    /// Until when nothing is originated, because another router has our system id.
    silence: Option<Nanos>,
    exiting: bool,
}

impl Originator {
    pub fn new(config: &SpeakerConfig) -> Self {
        Self {
            system: config.net.system,
            level: config.level,
            lifetime: config.lsp_lifetime.as_secs() as u16,
            // RFC 5311 section 4.2.5 forbids it in extended LSPs, which lead nowhere anyway.
            overload: config.alias.is_none(),
            purge_tlvs: if config.purge_originator {
                [&[tlv::PURGE_ORIGINATOR, 7, 1][..], &config.net.system.octets].concat()
            } else {
                Vec::new()
            },
            fragments: BTreeMap::new(),
            throttle: Throttle::new(30, SECOND / 4),
            throttled: false,
            silence: None,
            exiting: false,
        }
    }

    pub fn is_in_conflict(&self) -> bool {
        self.silence.is_some()
    }

    /// The fragments that members must not be put into for now.
    pub fn exhausted(&self) -> BTreeSet<u8> {
        let exhausted = self.fragments.iter().filter(|(_, fragment)| fragment.is_exhausted());
        exhausted.filter(|(id, _)| id.node.pseudonode == 0).map(|(id, _)| id.fragment).collect()
    }

    pub fn conditions(&self, neighbor: Option<SystemId>) -> impl Iterator<Item = SpeakerCondition> {
        let conflict =
            self.silence.map(|_| SpeakerCondition::SpeakerIdConflict { system_id: self.system });
        let exhausted = self.fragments.values().find(|fragment| fragment.is_exhausted());
        let exhausted = exhausted.map(|fragment| SpeakerCondition::SpeakerSequenceExhausted {
            lsp_id: fragment.entry.id,
        });
        let is_overdue =
            |fragment: &&OwnFragment| fragment.unanswered > UNANSWERED && fragment.send_at != NEVER;
        let overdue: Vec<usize> =
            self.fragments.values().filter(is_overdue).map(|fragment| fragment.pdu.len()).collect();
        let unacknowledged =
            neighbor.zip(overdue.iter().max()).map(|(neighbor, &longest_octets)| {
                SpeakerCondition::SpeakerUnacknowledged {
                    lsps: overdue.len(),
                    neighbor,
                    longest_octets,
                }
            });
        let blocked = self.fragments.values().find_map(|fragment| {
            let blockage = fragment.blockage.filter(|blockage| blockage.steps_taken > 0)?;
            Some(SpeakerCondition::SpeakerUnsignedCopy {
                neighbor: neighbor?,
                lsp_id: fragment.entry.id,
                is_purge: blockage.is_purge,
            })
        });
        [conflict, exhausted, blocked.or(unacknowledged)].into_iter().flatten()
    }

    /// ISO 10589 section 7.3.17: a new neighbour is sent all our LSPs.
    pub fn start_adjacency(&mut self, now: Nanos) {
        self.fragments.values_mut().for_each(|fragment| fragment.unanswered = 0);
        self.send_unlisted(&snp::whole_range(), &[], now);
    }

    pub fn shut_down(&mut self) {
        self.exiting = true;
    }

    pub fn is_acknowledged(&self) -> bool {
        self.fragments.values().all(|fragment| fragment.send_at == NEVER)
    }

    /// Whether the neighbour is about to get a version of this LSP, which stands for an acknowledgement.
    pub fn will_answer(&self, id: &LspId) -> bool {
        self.silence.is_none()
            && self
                .fragments
                .get(id)
                .is_some_and(|fragment| fragment.superseded || fragment.send_at != NEVER)
    }

    /// Takes in what the neighbour holds under our system id (ISO 10589 section 7.3.16.1).
    pub fn compare(&mut self, theirs: &SnpEntry, now: Nanos) {
        let Some(fragment) = self.fragments.get_mut(&theirs.id) else {
            self.fragments.extend(
                (theirs.sequence != 0).then(|| (theirs.id, OwnFragment::foreign(*theirs, now))),
            );
            return;
        };
        let ours = fragment.entry_at(now);
        match theirs.recency().cmp(&ours.recency()) {
            Ordering::Less if fragment.pdu.is_empty() || self.silence.is_some() => {}
            Ordering::Less => fragment.send_at = now,
            Ordering::Equal if ours.lifetime == 0 || ours.checksum == theirs.checksum => {
                (fragment.send_at, fragment.unanswered, fragment.blockage) = (NEVER, 0, None);
                // Its copy expires sooner if it caps lifetimes, or has the very same LSP from an
                // earlier run of ours.
                let in_time =
                    refresh_time(theirs.lifetime, now).max(fragment.issued + SHORTEST_REFRESH);
                if fragment.tlvs.is_some() {
                    fragment.refresh_at = fragment.refresh_at.min(in_time);
                }
            }
            Ordering::Equal | Ordering::Greater => {
                let mut strikes = std::mem::take(&mut fragment.strikes);
                strikes.retain(|&strike| now < strike + CONFLICT_WINDOW);
                strikes.extend(
                    (!fragment.pdu.is_empty() && theirs.sequence != u32::MAX).then_some(now),
                );
                let is_war = strikes.len() >= CONFLICT_STRIKES;
                *fragment = OwnFragment { strikes, ..OwnFragment::foreign(*theirs, now) };
                if is_war {
                    self.silence.get_or_insert(now + CONFLICT_WINDOW);
                    self.fragments.values_mut().for_each(|fragment| fragment.send_at = NEVER);
                }
            }
        }
    }

    /// Takes in a copy of our LSP that failed authentication. A neighbour that got it before it had
    /// keys sends it in answer to ours, and without CSNPs nothing authentic tells its number.
    ///
    /// It is only a hint, and counts only while the neighbour leaves our LSP unacknowledged.
    pub fn note_unauthenticated(&mut self, theirs: &SnpEntry, now: Nanos) {
        let Some(fragment) = self.fragments.get_mut(&theirs.id) else { return };
        let is_waiting = fragment.tlvs.is_some() && fragment.send_at != NEVER;
        if !is_waiting || theirs.sequence < fragment.entry.sequence {
            return;
        }
        let first = Blockage { next_step_at: now + RETRANSMIT / 2, ..Blockage::default() };
        let blockage = fragment.blockage.get_or_insert(first);
        blockage.is_purge = theirs.lifetime == 0;
        let step = BLIND_STEPS
            .get(blockage.steps_taken)
            .filter(|&&step| fragment.entry.sequence < u32::MAX - 2 * step);
        if let Some(&step) = step
            && now >= blockage.next_step_at
        {
            blockage.steps_taken += 1;
            (blockage.pending_step, blockage.next_step_at) = (step, now + RETRANSMIT / 2);
            (fragment.superseded, fragment.unanswered) = (true, 0);
        }
    }

    /// Sends our live LSPs in `range` that a CSNP does not list.
    pub fn send_unlisted(
        &mut self,
        range: &RangeInclusive<LspId>,
        listed: &[SnpEntry],
        now: Nanos,
    ) {
        for (id, fragment) in self.fragments.range_mut(range.clone()) {
            if self.silence.is_none()
                && fragment.tlvs.is_some()
                && listed.iter().all(|entry| entry.id != *id)
            {
                fragment.send_at = now;
            }
        }
    }

    /// Issues each LSP that differs from what is wanted or is due for a refresh, and returns them.
    pub fn issue(&mut self, wanted: &Wanted, keys: &Keys, now: Nanos) -> Vec<Vec<u8>> {
        self.silence.take_if(|until| now >= *until);
        self.fragments.retain(|_, fragment| {
            !fragment.is_exhausted()
                || fragment.entry.lifetime != 0
                || now < fragment.issued + EXHAUSTION
        });
        if self.silence.is_some() {
            return Vec::new();
        }
        let exiting = self.exiting;
        let wanted_for =
            |id: &LspId| wanted.get(&id.fragment).filter(|_| id.node.pseudonode == 0 && !exiting);
        let mut ids: Vec<LspId> = wanted
            .keys()
            .map(|&fragment| LspId { node: self.system.node(), fragment })
            .chain(self.fragments.keys().copied())
            .collect();
        ids.retain(|id| match self.fragments.get(id) {
            Some(fragment) if fragment.is_exhausted() => fragment.entry.lifetime != 0,
            Some(fragment) => {
                fragment.superseded
                    || fragment.tlvs.as_ref() != wanted_for(id)
                    || now >= fragment.refresh_at
            }
            None => !exiting,
        });
        ids.sort_by_key(|id| flooding_order(id, exiting));
        ids.dedup();
        self.throttled = !ids.is_empty() && !exiting && !self.throttle.take(now);
        if self.throttled {
            return Vec::new();
        }
        ids.iter().map(|id| self.issue_one(*id, wanted_for(id), keys, now)).collect()
    }

    fn issue_one(&mut self, id: LspId, tlvs: Option<&Vec<u8>>, keys: &Keys, now: Nanos) -> Vec<u8> {
        let last = self.fragments.remove(&id);
        let mut blockage = last.as_ref().and_then(|last| last.blockage).filter(|_| tlvs.is_some());
        let step =
            blockage.as_mut().map_or(0, |blockage| std::mem::take(&mut blockage.pending_step));
        // A purge wins at the same sequence number, so even the last one can be taken back.
        let next = last.as_ref().map_or(0, |last| last.entry.sequence).checked_add(step.max(1));
        let (sequence, tlvs) = (next.unwrap_or(u32::MAX), next.and(tlvs));
        let lifetime = if tlvs.is_some() { self.lifetime } else { 0 };
        let is_type = if self.level == 1 { 1 } else { 3 };
        let flags = is_type | if self.overload && id.fragment == 0 { LSP_OVERLOAD } else { 0 };
        let header = Lsp {
            key: LspKey { database: DatabaseId::standard(self.level), lsp_id: id },
            sequence,
            lifetime,
            flags,
            ..Lsp::default()
        };
        let pdu = lsp::originate(&header, tlvs.unwrap_or(&self.purge_tlvs), keys);
        let entry = SnpEntry {
            lifetime,
            id,
            sequence,
            checksum: u16::from_be_bytes([pdu[LSP_CHECKSUM_AT], pdu[LSP_CHECKSUM_AT + 1]]),
        };
        let (strikes, unanswered) =
            last.map(|last| (last.strikes, last.unanswered)).unwrap_or_default();
        self.fragments.insert(
            id,
            OwnFragment {
                entry,
                issued: now,
                tlvs: tlvs.cloned(),
                pdu: pdu.clone(),
                superseded: false,
                refresh_at: tlvs.map_or(NEVER, |_| refresh_time(lifetime, now)),
                send_at: now,
                unanswered,
                strikes,
                blockage,
            },
        );
        pdu
    }

    /// The LSPs to send now, each with the lifetime that it has left.
    pub fn due(&mut self, now: Nanos) -> Vec<Vec<u8>> {
        let mut due: Vec<&mut OwnFragment> =
            self.fragments.values_mut().filter(|fragment| now >= fragment.send_at).collect();
        due.sort_by_key(|fragment| flooding_order(&fragment.entry.id, self.exiting));
        let aged = |fragment: &mut OwnFragment| {
            fragment.unanswered = fragment.unanswered.saturating_add(1);
            let doublings = fragment.unanswered.saturating_sub(UNANSWERED).min(4);
            fragment.send_at = match self.exiting {
                true => now + RETRANSMIT_AT_EXIT,
                // A purge is forgotten in time, acknowledged or not.
                false if fragment.tlvs.is_none() && now >= fragment.issued + ZERO_AGE_NANOS => {
                    NEVER
                }
                false => now + (RETRANSMIT << doublings).min(LONGEST_RETRANSMIT),
            };
            let mut pdu = fragment.pdu.clone();
            pdu[LSP_LIFETIME_AT..][..2]
                .copy_from_slice(&fragment.entry_at(now).lifetime.to_be_bytes());
            pdu
        };
        due.into_iter().map(aged).collect()
    }

    /// Our live LSPs, for a CSNP.
    pub fn entries(&self, now: Nanos) -> Vec<SnpEntry> {
        self.fragments
            .values()
            .filter(|fragment| fragment.tlvs.is_some())
            .map(|fragment| fragment.entry_at(now))
            .collect()
    }

    pub fn deadline(&self, is_adjacent: bool) -> Nanos {
        match self.silence {
            Some(until) => until,
            None if self.throttled => self.throttle.ready_at(),
            None => self
                .fragments
                .values()
                .map(|fragment| {
                    fragment.refresh_at.min(if is_adjacent { fragment.send_at } else { NEVER })
                })
                .min()
                .unwrap_or(NEVER),
        }
    }
}

/// Fragment 0 first, since routers drop the others without it. Then from the highest down: members
/// only ever move up, so each is in its new fragment before it leaves the old. At exit
/// fragment 0 goes last, since it says whose the others are.
fn flooding_order(id: &LspId, exiting: bool) -> (u8, u8) {
    (id.node.pseudonode, if exiting { !id.fragment } else { id.fragment.wrapping_neg() })
}
