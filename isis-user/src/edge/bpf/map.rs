//! A map whose key and value sizes have been checked against its Rust types.

use std::{
    collections::BTreeMap,
    io,
    marker::PhantomData,
    os::fd::{AsFd, BorrowedFd},
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use aya::maps::{MapData, MapType};
use aya_obj::generated::BPF_F_LOCK;
use bytemuck::Pod;

use super::sys;

const BATCH_LEN: usize = 2048;

pub struct Map<K, V> {
    data: MapData,
    pub capacity: u32,
    /// How many values a key has: one for each possible CPU in a per-CPU map.
    copies: usize,
    read_flags: u64,
    types: PhantomData<(K, V)>,
}

impl<K: Pod, V: Pod> Map<K, V> {
    pub fn open(folder: &Path, name: &str) -> Result<Self> {
        let path = folder.join(name);
        let data =
            MapData::from_pin(&path).with_context(|| format!("cannot open {}", path.display()))?;
        Self::of(data, &path.display().to_string())
    }

    pub fn of(data: MapData, name: &str) -> Result<Self> {
        let info = data.info()?;
        let per_cpu = info.map_type()? == MapType::PerCpuArray;
        let known_type = per_cpu || matches!(info.map_type()?, MapType::Hash | MapType::Array);
        let sizes = [info.key_size(), info.value_size()].map(|size| size as usize);
        // The kernel pads per-CPU values to eight octets.
        let unpadded = !per_cpu || sizes[1].is_multiple_of(8);
        ensure!(
            known_type && unpadded && sizes == [size_of::<K>(), size_of::<V>()],
            "{name} does not have this version's layout"
        );
        let copies = if per_cpu {
            aya::util::nr_cpus().map_err(|(file, error)| anyhow!("cannot read {file}: {error}"))?
        } else {
            1
        };
        Ok(Self { data, capacity: info.max_entries(), copies, read_flags: 0, types: PhantomData })
    }

    /// Reads each value under its spin lock.
    pub fn locked(self) -> Self {
        Self { read_flags: BPF_F_LOCK.into(), ..self }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.data.fd().as_fd()
    }

    /// A key's value on each CPU, or its only value if the map is not per CPU. Empty if the key is
    /// absent.
    pub fn copies(&self, key: &K) -> io::Result<Vec<V>> {
        let mut values = vec![V::zeroed(); self.copies];
        // SAFETY: `of` checked the sizes and counted the copies.
        let found = unsafe { sys::lookup(self.fd(), key, &mut values, self.read_flags) }?;
        Ok(if found { values } else { Vec::new() })
    }

    pub fn get(&self, key: &K) -> io::Result<Option<V>> {
        Ok(self.copies(key)?.pop())
    }

    pub fn insert(&self, key: &K, value: V) -> io::Result<()> {
        self.insert_copies(key, vec![value; self.copies])
    }

    /// A value for each CPU; zeros for those beyond `values`.
    pub fn insert_copies(&self, key: &K, mut values: Vec<V>) -> io::Result<()> {
        values.resize(self.copies, V::zeroed());
        // SAFETY: `of` checked the sizes and counted the copies.
        unsafe { sys::update(self.fd(), key, &values) }
    }

    pub fn remove(&self, key: &K) -> io::Result<()> {
        // SAFETY: `of` checked the size.
        unsafe { sys::delete(self.fd(), key) }
    }

    /// Makes the map hold `wanted`, writing only the differences. `current` is the caller's copy of
    /// the map, and is updated with each write.
    pub fn make_equal(
        &self,
        current: &mut BTreeMap<K, V>,
        wanted: &BTreeMap<K, V>,
    ) -> io::Result<()>
    where
        K: Ord,
        V: PartialEq,
    {
        for key in Vec::from_iter(current.keys().copied().filter(|key| !wanted.contains_key(key))) {
            self.remove(&key)?;
            current.remove(&key);
        }
        for (key, value) in wanted {
            if current.get(key) != Some(value) {
                self.insert(key, *value)?;
                current.insert(*key, *value);
            }
        }
        Ok(())
    }

    /// All entries of a hash map. Each entry is whole, and an entry that exists throughout the call
    /// is returned exactly once.
    pub fn entries(&self) -> io::Result<Vec<(K, V)>> {
        if self.copies != 1 {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let (mut keys, mut values) = (vec![K::zeroed(); BATCH_LEN], vec![V::zeroed(); BATCH_LEN]);
        let (mut entries, mut cursor) = (Vec::new(), 0);
        loop {
            // SAFETY: `of` checked the sizes, and there is one value for a key.
            let (count, more) = unsafe {
                sys::lookup_batch(self.fd(), &mut cursor, &mut keys, &mut values, self.read_flags)
            }?;
            entries.extend(keys.iter().copied().zip(values.iter().copied()).take(count));
            if !more {
                return Ok(entries);
            }
        }
    }
}
