//! Reading the `changes` ring: records, and the commits that make them an LSP's.

use std::{collections::BTreeMap, sync::Arc};

use isis_common::layout::{
    lsp::LspKey,
    messages::{ChangeTag, Committed, change},
    records::Generation,
};

use crate::{
    database::{Contents, Held, Lsdb, Parts},
    protocol::Reader,
};

pub enum News {
    Stored(Held),
    /// A commit whose records were in a message that the ring had no room for.
    Unread(LspKey),
}

/// Each writer's latest generation, until it is followed by the next.
#[derive(Default)]
pub struct Assembler {
    pending: BTreeMap<u16, (Generation, Parts)>,
}

/// Revisions wrap.
pub fn is_news(revision: u32, held: Option<&Held>) -> bool {
    held.is_none_or(|held| (revision.wrapping_sub(held.revision) as i32) > 0)
}

impl Assembler {
    /// Takes in one message. A commit is always the last thing in its message.
    pub fn read(&mut self, message: &[u8], lsdb: &Lsdb) -> Option<News> {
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

    fn commit(&self, Committed { revision, lsp, .. }: Committed, lsdb: &Lsdb) -> Option<News> {
        let held = lsdb.get(&lsp.key);
        if !is_news(revision, held) {
            return None;
        }
        let records = &lsp.records;
        let reused = || held.filter(|held| held.lsp.records == *records)?.contents.clone();
        let written = || {
            self.pending
                .get(&records.generation.writer)
                .filter(|(its, _)| *its == records.generation)?
                .1
                .assemble(records)
        };
        let empty = || (records.octets == 0).then(Arc::<Contents>::default);
        Some(match reused().or_else(written).or_else(empty) {
            Some(contents) => News::Stored(Held::new(lsp, revision, Some(contents))),
            None => News::Unread(lsp.key),
        })
    }
}
