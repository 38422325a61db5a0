//! Which hostnames more than one router has.

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::OnceLock,
};

use isis_common::layout::lsp::LspKey;

use super::LsdbEntry;

/// Each live LSP that names its router, under a hash of the name, which is cheaper to compare and
/// to clone. A collision would only print two routers' ids where none was needed. It is made at the
/// first question, since sorting once costs far less than keeping it sorted while a database loads.
#[derive(Clone, Debug, Default)]
pub(super) struct Hostnames(OnceLock<BTreeSet<(u64, LspKey)>>);

fn hash(name: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
}

fn entry_of(held: &LsdbEntry) -> Option<(u64, LspKey)> {
    Some((hash(held.hostname()?), held.lsp.key))
}

impl Hostnames {
    /// The entry to pass to [`Self::replace`] for `held`. `None` while there is no index.
    pub fn entry_for(&self, held: Option<&LsdbEntry>) -> Option<(u64, LspKey)> {
        self.0.get().and(held).and_then(entry_of)
    }

    pub fn replace(&mut self, old: Option<&LsdbEntry>, new: Option<(u64, LspKey)>) {
        let old = self.entry_for(old);
        if let Some(index) = self.0.get_mut().filter(|_| old != new) {
            if let Some(old) = &old {
                index.remove(old);
            }
            index.extend(new);
        }
    }

    pub fn lsps_with<'a>(
        &'a self,
        name: &str,
        all: impl Iterator<Item = &'a LsdbEntry>,
    ) -> impl Iterator<Item = &'a LspKey> {
        let (index, wanted) =
            (self.0.get_or_init(|| all.filter_map(entry_of).collect()), hash(name));
        let from = index.range((wanted, bytemuck::Zeroable::zeroed())..);
        from.take_while(move |(hash, _)| *hash == wanted).map(|(_, key)| key)
    }
}
