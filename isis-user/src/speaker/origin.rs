//! Our own LSPs: their sequence numbers, refreshes, purges and retransmissions.

use std::{cmp::Ordering, collections::BTreeMap, ops::RangeInclusive};

use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, Lsp, LspKey, ZERO_AGE_NANOS},
    wire::pdu::{LSP_CHECKSUM_AT, LSP_LIFETIME_AT, LSP_OVERLOAD, tlv},
};

use super::fragments::Wanted;
use crate::{
    clock::{self, NEVER, Nanos, SECOND, Throttle},
    config::SpeakerConfig,
    protocol::{auth::Keys, lsp, snp::Entry},
};

const RETRANSMIT: Nanos = 3 * SECOND;
const RETRANSMIT_AT_EXIT: Nanos = SECOND / 4;
/// After a restart, a fragment is overtaken once by its former self. This often within
/// `CONFLICT_WINDOW`, and somebody else is writing it.
const CONFLICT_STRIKES: usize = 3;
const CONFLICT_WINDOW: Nanos = 300 * SECOND;

struct Fragment {
    /// The newest version known, ours or not, as of `issued`.
    entry: Entry,
    issued: Nanos,
    /// What we last issued; `None` for a purge.
    tlvs: Option<Vec<u8>>,
    /// Empty if `entry` is not ours to send.
    pdu: Vec<u8>,
    /// Whether `entry` must be replaced, even by the same contents.
    superseded: bool,
    send_at: Nanos,
    strikes: Vec<Nanos>,
}

impl Fragment {
    fn foreign(entry: Entry, now: Nanos) -> Self {
        Self {
            entry,
            issued: now,
            tlvs: None,
            pdu: Vec::new(),
            superseded: entry.lifetime != 0,
            send_at: NEVER,
            strikes: Vec::new(),
        }
    }

    fn entry_at(&self, now: Nanos) -> Entry {
        let age = (now.saturating_sub(self.issued) / SECOND).min(u16::MAX.into()) as u16;
        // Only a purge may be sent with no lifetime.
        Entry {
            lifetime: self.entry.lifetime.saturating_sub(age).max(self.entry.lifetime.min(1)),
            ..self.entry
        }
    }

    fn refresh_at(&self) -> Nanos {
        if self.tlvs.is_some() {
            self.issued + clock::seconds(self.entry.lifetime) / 4 * 3
        } else {
            NEVER
        }
    }
}

/// Why nothing is originated for a while.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Silence {
    Conflict,
    SequenceExhausted,
}

pub struct Origin {
    system: SystemId,
    level: u8,
    lifetime: u16,
    overload: bool,
    fragments: BTreeMap<LspId, Fragment>,
    /// The back-off when changes keep coming.
    throttle: Throttle,
    throttled: bool,
    silence: Option<(Silence, Nanos)>,
    silence_is_new: bool,
    exiting: bool,
}

impl Origin {
    pub fn new(config: &SpeakerConfig) -> Self {
        Self {
            system: config.net.system,
            level: config.level,
            lifetime: config.lsp_lifetime.as_secs() as u16,
            // RFC 5311 section 4.2.5 forbids it in extended LSPs, which lead nowhere anyway.
            overload: config.alias.is_none(),
            fragments: BTreeMap::new(),
            throttle: Throttle::new(30, SECOND / 4),
            throttled: false,
            silence: None,
            silence_is_new: false,
            exiting: false,
        }
    }

    pub fn is_in_conflict(&self) -> bool {
        matches!(self.silence, Some((Silence::Conflict, _)))
    }

    pub fn problem(&self) -> Option<String> {
        let system = self.system;
        self.silence.map(|(silence, _)| match silence {
            Silence::Conflict => format!("duplicate system id: another router originates LSPs as {system}, so ours are held back; give `net` an id that nobody else uses"),
            Silence::SequenceExhausted => format!("an LSP of {system} has the last sequence number; ours are held back until it has aged out"),
        })
    }

    pub fn take_new_problem(&mut self) -> Option<String> {
        std::mem::take(&mut self.silence_is_new).then(|| self.problem()).flatten()
    }

    fn fall_silent(&mut self, silence: Silence, until: Nanos) {
        self.silence_is_new |= self.silence.is_none();
        self.silence.get_or_insert((silence, until));
        self.fragments.values_mut().for_each(|fragment| fragment.send_at = NEVER);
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
    pub fn compare(&mut self, theirs: &Entry, now: Nanos) {
        let Some(fragment) = self.fragments.get_mut(&theirs.id) else {
            self.fragments.extend(
                (theirs.sequence != 0).then(|| (theirs.id, Fragment::foreign(*theirs, now))),
            );
            return;
        };
        let ours = fragment.entry_at(now);
        match theirs.recency().cmp(&ours.recency()) {
            Ordering::Less if fragment.pdu.is_empty() || self.silence.is_some() => {}
            Ordering::Less => fragment.send_at = now,
            Ordering::Equal if ours.lifetime == 0 || ours.checksum == theirs.checksum => {
                fragment.send_at = NEVER;
                // An earlier run wrote the very same LSP, and that copy would expire before our refresh.
                fragment.superseded |=
                    ours.lifetime.saturating_sub(theirs.lifetime) > (self.lifetime / 8).max(2);
            }
            Ordering::Equal | Ordering::Greater => {
                let mut strikes = std::mem::take(&mut fragment.strikes);
                strikes.retain(|&strike| now < strike + CONFLICT_WINDOW);
                strikes.extend((!fragment.pdu.is_empty()).then_some(now));
                let is_war = strikes.len() >= CONFLICT_STRIKES;
                *fragment = Fragment { strikes, ..Fragment::foreign(*theirs, now) };
                if is_war {
                    self.fall_silent(Silence::Conflict, now + CONFLICT_WINDOW);
                }
            }
        }
    }

    /// Sends our live LSPs in `range` that a CSNP does not list.
    pub fn send_unlisted(&mut self, range: &RangeInclusive<LspId>, listed: &[Entry], now: Nanos) {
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
        if self.silence.take_if(|(_, until)| now >= *until).is_some() {
            self.fragments.retain(|_, fragment| fragment.entry.sequence != u32::MAX);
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
            Some(fragment) => {
                fragment.superseded
                    || fragment.tlvs.as_ref() != wanted_for(id)
                    || now >= fragment.refresh_at()
            }
            None => !exiting,
        });
        ids.sort_by_key(|id| flooding_order(id, exiting));
        ids.dedup();
        self.throttled =
            !ids.is_empty() && self.silence.is_none() && !exiting && !self.throttle.take(now);
        if self.throttled {
            return Vec::new();
        }
        ids.iter().map_while(|id| self.issue_one(*id, wanted_for(id), keys, now)).collect()
    }

    fn issue_one(
        &mut self,
        id: LspId,
        tlvs: Option<&Vec<u8>>,
        keys: &Keys,
        now: Nanos,
    ) -> Option<Vec<u8>> {
        let last = self.fragments.get(&id).map(|fragment| fragment.entry_at(now));
        let Some(sequence) =
            last.map_or(0, |last| last.sequence).checked_add(1).filter(|_| self.silence.is_none())
        else {
            self.fall_silent(
                Silence::SequenceExhausted,
                now + clock::seconds(last?.lifetime) + ZERO_AGE_NANOS,
            );
            return None;
        };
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
        let purge_originator = [&[tlv::PURGE_ORIGINATOR, 7, 1][..], &self.system.octets].concat();
        let pdu = lsp::originate(&header, tlvs.unwrap_or(&purge_originator), keys);
        let entry = Entry {
            lifetime,
            id,
            sequence,
            checksum: u16::from_be_bytes([pdu[LSP_CHECKSUM_AT], pdu[LSP_CHECKSUM_AT + 1]]),
        };
        let strikes =
            self.fragments.remove(&id).map(|fragment| fragment.strikes).unwrap_or_default();
        self.fragments.insert(
            id,
            Fragment {
                entry,
                issued: now,
                tlvs: tlvs.cloned(),
                pdu: pdu.clone(),
                superseded: false,
                send_at: now,
                strikes,
            },
        );
        Some(pdu)
    }

    /// The LSPs to send now, each with the lifetime that it has left.
    pub fn due(&mut self, now: Nanos) -> Vec<Vec<u8>> {
        let mut due: Vec<&mut Fragment> =
            self.fragments.values_mut().filter(|fragment| now >= fragment.send_at).collect();
        due.sort_by_key(|fragment| flooding_order(&fragment.entry.id, self.exiting));
        let aged = |fragment: &mut Fragment| {
            fragment.send_at = now + if self.exiting { RETRANSMIT_AT_EXIT } else { RETRANSMIT };
            let mut pdu = fragment.pdu.clone();
            pdu[LSP_LIFETIME_AT..][..2]
                .copy_from_slice(&fragment.entry_at(now).lifetime.to_be_bytes());
            pdu
        };
        due.into_iter().map(aged).collect()
    }

    /// Our live LSPs, for a CSNP.
    pub fn entries(&self, now: Nanos) -> Vec<Entry> {
        self.fragments
            .values()
            .filter(|fragment| fragment.tlvs.is_some())
            .map(|fragment| fragment.entry_at(now))
            .collect()
    }

    pub fn deadline(&self, is_adjacent: bool) -> Nanos {
        match self.silence {
            Some((_, until)) => until,
            None if self.throttled => self.throttle.ready_at(),
            None => self
                .fragments
                .values()
                .map(|fragment| {
                    fragment.refresh_at().min(if is_adjacent { fragment.send_at } else { NEVER })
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
