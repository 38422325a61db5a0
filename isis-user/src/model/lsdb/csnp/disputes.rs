//! When CSNPs have the last word on an LSP that we hold. One may simply have crossed the LSP, and
//! two neighbours may disagree for a while, so it takes several, and no neighbour that dissents.

use std::collections::BTreeMap;

use isis_common::{
    ids::SystemId,
    layout::lsp::{DatabaseId, Lsp, LspKey},
};

use crate::model::{
    lsdb::Lsdb,
    time::{MILLISECOND, Nanos, SECOND},
};

const CSNPS_TO_RETRACT: u8 = 3;
/// Copies of one CSNP, by several ports or VLANs, come closer together than this.
const SAME_CSNP: Nanos = 50 * MILLISECOND;
/// A router has a say for this long after its last CSNP.
const SENDER_LIFETIME: Nanos = 60 * SECOND;
/// Bounds what forged CSNPs can make us remember. Further routers have no say.
const MAX_SENDERS: usize = 64;

struct Dispute {
    sequence: u32,
    checksum: u16,
    since: Nanos,
    /// Each router that contradicts that version, how often it has, and when last.
    objections: Vec<(SystemId, u8, Nanos)>,
}

impl Dispute {
    fn is_about(&self, lsp: &Lsp) -> bool {
        (self.sequence, self.checksum) == (lsp.sequence, lsp.checksum)
    }
}

#[derive(Default)]
pub struct Disputes {
    senders: BTreeMap<(DatabaseId, SystemId), Nanos>,
    open: BTreeMap<LspKey, Dispute>,
}

impl Disputes {
    pub fn note_sender(&mut self, database: DatabaseId, sender: SystemId, heard: Nanos) {
        self.senders.retain(|_, last| heard < *last + SENDER_LIFETIME);
        if self.senders.len() < MAX_SENDERS || self.senders.contains_key(&(database, sender)) {
            self.senders.insert((database, sender), heard);
        }
    }

    pub fn confirm(&mut self, key: &LspKey, sender: SystemId) {
        let Some(dispute) = self.open.get_mut(key) else { return };
        dispute.objections.retain(|&(objector, ..)| objector != sender);
        if dispute.objections.is_empty() {
            self.open.remove(key);
        }
    }

    /// Notes that `sender` contradicts `lsp`, and returns whether that settles it. An objection
    /// that does not `count` only keeps the sender from dissenting.
    pub fn object(&mut self, lsp: &Lsp, sender: SystemId, counts: bool, heard: Nanos) -> bool {
        let database = lsp.key.database;
        if heard < lsp.received_ns || !self.senders.contains_key(&(database, sender)) {
            return false;
        }
        let fresh = || Dispute {
            sequence: lsp.sequence,
            checksum: lsp.checksum,
            since: heard,
            objections: Vec::new(),
        };
        let dispute = self.open.entry(lsp.key).or_insert_with(fresh);
        if !dispute.is_about(lsp) {
            *dispute = fresh();
        }
        let objections = &mut dispute.objections;
        objections.retain(|&(objector, ..)| self.senders.contains_key(&(database, objector)));
        match objections.iter_mut().find(|(objector, ..)| *objector == sender) {
            Some((_, count, last)) if heard >= *last + SAME_CSNP => {
                (*count, *last) = (count.saturating_add(counts.into()), heard)
            }
            Some(_) => {}
            None => objections.push((sender, counts.into(), heard)),
        }
        objections.iter().any(|&(_, count, _)| count >= CSNPS_TO_RETRACT)
            && objections.len()
                == self.senders.keys().filter(|(other, _)| *other == database).count()
    }

    /// Since when a neighbour has contradicted a version that is held.
    pub fn open_since(&self, lsp: &Lsp) -> Option<Nanos> {
        self.open.get(&lsp.key).filter(|dispute| dispute.is_about(lsp)).map(|dispute| dispute.since)
    }

    /// Drops the disputes about versions that are no longer held.
    pub fn prune(&mut self, lsdb: &Lsdb) {
        self.open.retain(|key, dispute| {
            lsdb.get(key)
                .is_some_and(|entry| dispute.is_about(&entry.lsp) && !entry.lsp.is_retraction())
        });
    }
}
