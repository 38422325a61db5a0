//! Reading the pinned maps, while any number of CPUs write them.

use std::{
    collections::BTreeMap,
    io,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use aya::maps::{MapData, RingBuf};
use bytemuck::Pod;
use isis_common::layout::{
    self,
    daemon::{CutOff, Status},
    lsp::{LspEntry, LspEntryV1, LspKey},
    records::{Chunk, Generation, MemberRecord, RecordKey, Records, SidRecord},
    stats::{Counters, CountersV1, Offender},
    steering::{Route, RouteKey, Traffic},
};

use super::{map::Map, pins, versioned::VersionedMap};
use crate::model::{
    config::Capacity,
    lsdb::{LsdbEntry, Node, RecordSet},
    statistics::ReceiveCounters,
    time::{Nanos, SECOND},
};

pub struct Maps {
    lsps: VersionedMap<LspKey, LspEntry, LspEntryV1>,
    members: Map<RecordKey, MemberRecord>,
    sids: Map<RecordKey, SidRecord>,
    octets: Map<RecordKey, Chunk>,
    counters: VersionedMap<u32, Counters, CountersV1>,
    offenders: Map<u32, Offender>,
    pub status: Map<u32, Status>,
    /// `None` in layout 1.
    unreachable: Option<Map<LspKey, CutOff>>,
    pub routes: Map<RouteKey, Route>,
    pub traffic: Map<u32, Traffic>,
}

/// The daemon writes its status every second.
const STATUS_LIFETIME: Nanos = 3 * SECOND;

/// The keys of `counters`.
const WIRE: u32 = 0;
const DAEMON: u32 = 1;

pub type Ring = RingBuf<MapData>;

pub fn open_ring(folder: &Path, name: &str) -> Result<Ring> {
    Ok(aya::maps::Map::RingBuf(MapData::from_pin(folder.join(name))?).try_into()?)
}

/// Unpins a ring that is smaller than `bytes`, so that the loader makes a new ring. Returns the old
/// ring, because the last daemon's program writes to it until that program is replaced.
pub fn retire_if_smaller(folder: &Path, name: &str, bytes: u32) -> Result<Option<Ring>> {
    let path = folder.join(name);
    if !path.try_exists()? || MapData::from_pin(&path)?.info()?.max_entries() >= bytes {
        return Ok(None);
    }
    let ring = open_ring(folder, name)?;
    std::fs::remove_file(path)?;
    Ok(Some(ring))
}

/// The layout version of the maps in `folder`; 0 if no start-up has finished there.
fn layout_version(folder: &Path) -> Result<u32> {
    let path = folder.join("status");
    if !path.try_exists()? {
        return Ok(0);
    }
    match Map::<u32, Status>::open(folder, "status") {
        Ok(status) => Ok(status.get(&0)?.unwrap_or_default().layout_version),
        // A status of another size is another version, whatever it says.
        Err(_) => Ok(MapData::from_pin(&path).map(|_| u32::MAX)?),
    }
}

impl Maps {
    /// Opens the maps that an earlier daemon left in `folder`, or else the maps that it had begun
    /// to upgrade. Maps of an unknown layout are an error.
    pub fn adopt(folder: &Path) -> Result<Option<Self>> {
        match Self::adopt_in(folder)? {
            None => Self::adopt_in(&pins::previous_folder(folder)),
            maps => Ok(maps),
        }
    }

    pub(super) fn adopt_in(folder: &Path) -> Result<Option<Self>> {
        let remedy = format!(
            "use the isis-xdp that made them, or remove them with `isis-xdp detach --pin-dir {}`",
            folder.display()
        );
        match layout_version(folder)? {
            0 => Ok(None),
            layout::FIRST_VERSION..=layout::VERSION => {
                Self::open(folder).map(Some).or_else(|error| bail!("{error:#}; {remedy}"))
            }
            _ => bail!(
                "the maps in {} are not of layout version {} or earlier, and were left untouched; {remedy}",
                folder.display(),
                layout::VERSION
            ),
        }
    }

    pub fn open(folder: &Path) -> Result<Self> {
        Ok(Self {
            lsps: VersionedMap::open(folder, "lsps")?.locked(),
            members: Map::open(folder, "members")?,
            sids: Map::open(folder, "sids")?,
            octets: Map::open(folder, "octets")?,
            counters: VersionedMap::open(folder, "counters")?,
            offenders: Map::open(folder, "offenders")?,
            status: Map::open(folder, "status")?,
            unreachable: Map::open(folder, "unreachable").ok(),
            routes: Map::open(folder, "routes")?,
            traffic: Map::open(folder, "traffic")?,
        })
    }

    pub fn capacity(&self) -> Capacity<u32> {
        Capacity {
            lsps: self.lsps.capacity(),
            members: self.members.capacity,
            sids: self.sids.capacity,
            octets: self.octets.capacity,
        }
    }

    /// `None` unless a running daemon has written the status recently.
    pub fn live_status(&self, now: Nanos) -> io::Result<Option<Status>> {
        let is_live =
            |status: &Status| status.updated_ns != 0 && now < status.updated_ns + STATUS_LIFETIME;
        Ok(self.status.get(&0)?.filter(is_live))
    }

    pub fn is_of_earlier_layout(&self) -> bool {
        self.status.get(&0).is_ok_and(|status| {
            status.is_some_and(|status| status.layout_version < layout::VERSION)
        })
    }

    /// Takes over the counts of `earlier`. They replace the counts that copying its LSPs has
    /// caused.
    pub fn inherit_counts(&self, earlier: &Self) -> io::Result<()> {
        let VersionedMap::Current(counters) = &self.counters else { return Ok(()) };
        let mut inherited = earlier.counters()?;
        let per_cpu =
            counters.copies(&DAEMON)?.into_iter().map(|Counters { generations, .. }| Counters {
                generations,
                ..std::mem::take(&mut inherited)
            });
        counters.insert_copies(&DAEMON, per_cpu.collect())?;
        (0..self.offenders.capacity).try_for_each(|slot| {
            self.offenders.insert_copies(&slot, earlier.offenders.copies(&slot)?)
        })
    }

    pub fn counters(&self) -> io::Result<Counters> {
        let mut sum = Counters::default();
        for writer in [WIRE, DAEMON] {
            for counters in self.counters.copies(&writer)? {
                sum.frames.add(&counters.frames);
                sum.rejects.add(&counters.rejects);
                sum.changes_lost += counters.changes_lost;
            }
        }
        Ok(sum)
    }

    pub fn receive_counters(&self) -> io::Result<ReceiveCounters> {
        let mut offenders = Vec::new();
        for slot in 0..self.offenders.capacity {
            let used =
                self.offenders.copies(&slot)?.into_iter().filter(|offender| offender.used != 0);
            offenders.extend(used.map(|offender| (slot as usize, offender)));
        }
        Ok(ReceiveCounters { counters: self.counters()?, offenders })
    }

    pub fn read_unreachable(&self) -> io::Result<BTreeMap<Node, Nanos>> {
        let entries = self.unreachable.as_ref().map_or(Ok(Vec::new()), Map::entries)?;
        Ok(entries.iter().map(|(key, cut_off)| (Node::of(key), cut_off.since_ns)).collect())
    }

    pub fn write_unreachable(&self, nodes: &BTreeMap<Node, Nanos>) -> io::Result<()> {
        let Some(map) = &self.unreachable else { return Ok(()) };
        let wanted = nodes.iter().map(|(node, &since_ns)| (node.key(0), CutOff { since_ns }));
        let wanted = wanted.take(map.capacity as usize).collect();
        map.make_equal(&mut map.entries()?.into_iter().collect(), &wanted)
    }

    /// Reads one whole version of an LSP, if the map has the LSP. Fails if the LSP keeps changing
    /// during the read for longer than `patience`.
    pub fn read_lsp(&self, key: &LspKey, patience: Duration) -> io::Result<Option<LsdbEntry>> {
        let (start, mut parts) = (Instant::now(), RecordSet::default());
        loop {
            let Some(entry) = self.lsps.get(key)?.filter(|entry| entry.revision != 0) else {
                return Ok(None);
            };
            let records = &entry.lsp.records;
            look_up(&self.octets, records.generation, records.chunks(), &mut parts.chunks)?;
            look_up(&self.members, records.generation, records.members, &mut parts.members)?;
            look_up(&self.sids, records.generation, records.sids, &mut parts.sids)?;
            // The kernel reuses a deleted record's memory at once, even during a lookup. But
            // records are deleted only after the entry points to others. So if the entry is
            // unchanged, the records were valid.
            let is_unchanged =
                self.lsps.get(key)?.is_some_and(|after| after.lsp.records == *records);
            if let Some(body) = parts.assemble(records).filter(|_| is_unchanged) {
                return Ok(Some(LsdbEntry::new(entry.lsp, entry.revision, Some(body))));
            }
            if start.elapsed() > patience {
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("LSP {} changes faster than it can be read; try again", key.lsp_id),
                ));
            }
        }
    }

    /// Calls `each` with every LSP whose entry is `wanted`.
    pub fn read_lsps(
        &self,
        patience: Duration,
        mut wanted: impl FnMut(&LspEntry) -> bool,
        mut each: impl FnMut(io::Result<LsdbEntry>),
    ) -> io::Result<()> {
        let mut entries = self.lsps.entries()?;
        let total = entries.len();
        entries.retain(|(_, entry)| entry.revision != 0 && wanted(entry));
        entries.sort_unstable_by_key(|&(key, _)| key);
        // Reading in batches costs far less for each record, but a batch cannot select records.
        let bulk = if entries.len() > 64 && entries.len() > total / 4 {
            Some(Bulk::read(self)?)
        } else {
            None
        };
        let mut parts = RecordSet::default();
        for (key, entry) in entries {
            let body = bulk.as_ref().and_then(|bulk| {
                bulk.gather(&entry.lsp.records, &mut parts).assemble(&entry.lsp.records)
            });
            match body {
                Some(body) => each(Ok(LsdbEntry::new(entry.lsp, entry.revision, Some(body)))),
                None => {
                    if let Some(result) = self.read_lsp(&key, patience).transpose() {
                        each(result);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Reads records 0 to `count`, stopping at the first that is gone.
fn look_up<V: Pod>(
    map: &Map<RecordKey, V>,
    generation: Generation,
    count: u16,
    into: &mut Vec<V>,
) -> io::Result<()> {
    into.clear();
    for index in 0..count {
        let Some(record) = map.get(&generation.key(index))? else { break };
        into.push(record);
    }
    Ok(())
}

/// All records, sorted by key.
struct Bulk {
    chunks: Vec<(RecordKey, Chunk)>,
    members: Vec<(RecordKey, MemberRecord)>,
    sids: Vec<(RecordKey, SidRecord)>,
}

impl Bulk {
    fn read(maps: &Maps) -> io::Result<Self> {
        fn sorted<V: Pod>(map: &Map<RecordKey, V>) -> io::Result<Vec<(RecordKey, V)>> {
            let mut entries = map.entries()?;
            entries.sort_unstable_by_key(|&(key, _)| order(key));
            Ok(entries)
        }
        Ok(Self {
            chunks: sorted(&maps.octets)?,
            members: sorted(&maps.members)?,
            sids: sorted(&maps.sids)?,
        })
    }

    fn gather<'a>(&self, records: &Records, parts: &'a mut RecordSet) -> &'a RecordSet {
        fn copy<V: Copy>(all: &[(RecordKey, V)], generation: Generation, into: &mut Vec<V>) {
            let first = all.partition_point(|&(key, _)| order(key) < order(generation.key(0)));
            into.extend(
                all[first..]
                    .iter()
                    .take_while(|(key, _)| key.generation == generation)
                    .map(|&(_, record)| record),
            );
        }
        parts.clear();
        copy(&self.chunks, records.generation, &mut parts.chunks);
        copy(&self.members, records.generation, &mut parts.members);
        copy(&self.sids, records.generation, &mut parts.sids);
        parts
    }
}

/// By generation, then by index, in one comparison.
fn order(key: RecordKey) -> u64 {
    bytemuck::cast::<_, [u16; 4]>(key).iter().fold(0, |order, &word| order << 16 | u64::from(word))
}
