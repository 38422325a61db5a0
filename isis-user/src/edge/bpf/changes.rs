//! Reading the `changes` ring, which carries each LSP's records and then its commit.

use std::{collections::BTreeMap, sync::Arc};

use isis_common::layout::{
    lsp::LspKey,
    messages::{ChangeTag, Committed, change},
    records::{Generation, Records},
};

use crate::{
    model::lsdb::{Lsdb, LsdbEntry, LspBody, RecordSet},
    protocol::Reader,
};

pub enum LspUpdate {
    Stored(LsdbEntry),
    /// A commit whose records were in a message that the ring had no room for.
    Unread(LspKey),
}

/// Collects the records of each writer's latest generation, until their commit arrives.
#[derive(Default)]
pub struct Assembler {
    pending: BTreeMap<u16, (Generation, RecordSet)>,
}

/// Revision numbers wrap around, so this compares their difference.
pub fn is_later_revision(revision: u32, held: Option<&LsdbEntry>) -> bool {
    held.is_none_or(|held| (revision.wrapping_sub(held.revision) as i32) > 0)
}

/// The body of the stored version, if a commit names the same records.
pub fn reused(records: &Records, held: Option<&LsdbEntry>) -> Option<Arc<LspBody>> {
    held.filter(|held| held.lsp.records == *records)?.body.clone()
}

impl Assembler {
    /// Takes in one message. A commit is always the last thing in its message.
    pub fn read(&mut self, message: &[u8], lsdb: &Lsdb) -> Option<LspUpdate> {
        let mut message = Reader::new(message);
        let mut tag: ChangeTag = message.pod()?;
        if tag.kind == change::COMMIT {
            return self.commit(message.pod()?, lsdb);
        }
        let (generation, parts) = self.pending.entry(tag.generation.writer).or_default();
        if *generation != tag.generation {
            *generation = tag.generation;
            parts.clear();
        }
        loop {
            match tag.kind {
                change::CHUNK => parts.chunks.push(message.pod()?),
                change::MEMBER => parts.members.push(message.pod()?),
                change::SID => parts.sids.push(message.pod()?),
                _ => return self.commit(message.pod()?, lsdb),
            }
            tag = message.pod()?;
        }
    }

    pub fn commit(
        &self,
        Committed { revision, lsp, .. }: Committed,
        lsdb: &Lsdb,
    ) -> Option<LspUpdate> {
        let held = lsdb.get(&lsp.key);
        if !is_later_revision(revision, held) {
            return None;
        }
        let records = &lsp.records;
        let written = || {
            self.pending
                .get(&records.generation.writer)
                .filter(|(generation, _)| *generation == records.generation)?
                .1
                .assemble(records)
        };
        let empty = || (records.octets == 0).then(Arc::<LspBody>::default);
        Some(match reused(records, held).or_else(written).or_else(empty) {
            Some(body) => LspUpdate::Stored(LsdbEntry::new(lsp, revision, Some(body))),
            None => LspUpdate::Unread(lsp.key),
        })
    }
}
