//! A pinned map whose values may still have their form of layout 1.

use std::{io, path::Path};

use anyhow::Result;
use bytemuck::Pod;

use super::map::Map;

pub enum VersionedMap<K, V, V1> {
    Current(Map<K, V>),
    First(Map<K, V1>),
}

impl<K: Pod, V: Pod + From<V1>, V1: Pod> VersionedMap<K, V, V1> {
    pub fn open(folder: &Path, name: &str) -> Result<Self> {
        let first = |_| Map::open(folder, name).map(Self::First);
        Map::open(folder, name).map(Self::Current).or_else(first)
    }

    pub fn locked(self) -> Self {
        match self {
            Self::Current(map) => Self::Current(map.locked()),
            Self::First(map) => Self::First(map.locked()),
        }
    }

    pub fn capacity(&self) -> u32 {
        match self {
            Self::Current(map) => map.capacity,
            Self::First(map) => map.capacity,
        }
    }

    pub fn copies(&self, key: &K) -> io::Result<Vec<V>> {
        match self {
            Self::Current(map) => map.copies(key),
            Self::First(map) => Ok(map.copies(key)?.into_iter().map(V::from).collect()),
        }
    }

    pub fn get(&self, key: &K) -> io::Result<Option<V>> {
        Ok(self.copies(key)?.pop())
    }

    pub fn entries(&self) -> io::Result<Vec<(K, V)>> {
        match self {
            Self::Current(map) => map.entries(),
            Self::First(map) => {
                Ok(map.entries()?.into_iter().map(|(k, v)| (k, v.into())).collect())
            }
        }
    }
}
