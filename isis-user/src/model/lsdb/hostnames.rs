//! Which hostnames more than one router has.

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use isis_common::layout::lsp::LspKey;

use super::LsdbEntry;

/// Each live LSP that names its router, under a hash of the name, which is cheaper to compare and
/// to clone. A collision would only print two routers' ids where none was needed.
#[derive(Clone, Debug, Default)]
pub(super) struct Hostnames(BTreeSet<(u64, LspKey)>);

fn hash(name: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
}

impl Hostnames {
    pub fn hash_in(held: Option<&LsdbEntry>) -> Option<u64> {
        held?.hostname().map(|name| hash(name))
    }

    pub fn replace(&mut self, key: LspKey, old: Option<u64>, new: Option<u64>) {
        if old != new {
            if let Some(old) = old {
                self.0.remove(&(old, key));
            }
            self.0.extend(new.map(|new| (new, key)));
        }
    }

    pub fn lsps_with(&self, name: &str) -> impl Iterator<Item = &LspKey> {
        let wanted = hash(name);
        let from = self.0.range((wanted, bytemuck::Zeroable::zeroed())..);
        from.take_while(move |(hash, _)| *hash == wanted).map(|(_, key)| key)
    }
}
