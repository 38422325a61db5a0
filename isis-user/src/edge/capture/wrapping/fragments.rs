//! Putting fragmented IP datagrams together, in bounded memory.

use std::collections::{BTreeMap, HashMap};

use crate::model::time::{Nanos, SECOND};

/// The memory for all unfinished datagrams. Beyond this, the oldest datagram is dropped.
const MAX_HELD: usize = 4 << 20;
/// The memory that is counted for each datagram, in addition to its octets.
const OVERHEAD: usize = 256;
/// RFC 8200's reassembly timeout. After this, the id may belong to a new datagram.
const TIMEOUT: Nanos = 60 * SECOND;
const UNIT: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DatagramId {
    addresses: [u8; 32],
    id: u32,
    pub protocol: u8,
}

impl DatagramId {
    /// The source and destination, of either family.
    pub fn new(source_and_destination: &[u8], id: u32, protocol: u8) -> Self {
        let mut addresses = [0; 32];
        addresses[..source_and_destination.len()].copy_from_slice(source_and_destination);
        Self { addresses, id, protocol }
    }
}

pub struct IpFragment<'a> {
    pub datagram: DatagramId,
    pub offset: usize,
    pub is_last: bool,
    pub octets: &'a [u8],
}

#[derive(Default)]
struct PartialDatagram {
    serial: u64,
    started: Nanos,
    octets: Vec<u8>,
    /// Whether each unit of eight octets has arrived.
    present: Vec<bool>,
    len: Option<usize>,
    may_be_isis: bool,
    /// The datagram was already reassembled once. A mirror often copies each fragment twice, and
    /// the extra copies are not a loss.
    was_whole: bool,
}

impl PartialDatagram {
    fn size(&self) -> usize {
        OVERHEAD + self.octets.capacity() + self.present.capacity()
    }

    fn is_loss(&self) -> bool {
        self.may_be_isis && !self.was_whole
    }

    /// Whether the fragment must be of another datagram with the same id.
    fn contradicts(&self, fragment: &IpFragment<'_>) -> bool {
        let held = self.octets.get(fragment.offset..).unwrap_or_default().chunks(UNIT);
        let present = self.present.iter().skip(fragment.offset / UNIT);
        held.zip(fragment.octets.chunks(UNIT))
            .zip(present)
            .any(|((held, new), &present)| present && held != new)
    }

    /// Returns the whole payload, if this fragment completes it.
    fn add(&mut self, fragment: &IpFragment<'_>) -> Option<Vec<u8>> {
        let end = fragment.offset + fragment.octets.len();
        if end > self.octets.len() {
            self.octets.resize(end, 0);
            self.present.resize(end.div_ceil(UNIT), false);
        }
        self.octets[fragment.offset..end].copy_from_slice(fragment.octets);
        let units = if fragment.is_last { end.div_ceil(UNIT) } else { end / UNIT };
        self.present[fragment.offset / UNIT..units].fill(true);
        self.len = fragment.is_last.then_some(end).or(self.len);

        let len = self.len.filter(|len| !self.present[..len.div_ceil(UNIT)].contains(&false))?;
        let Self { serial, started, .. } = *self;
        let fresh = Self { serial, started, was_whole: true, ..Self::default() };
        let mut whole = std::mem::replace(self, fresh).octets;
        whole.truncate(len);
        Some(whole)
    }
}

#[derive(Default)]
pub struct Reassembly {
    datagrams: HashMap<DatagramId, PartialDatagram>,
    by_age: BTreeMap<u64, DatagramId>,
    serial: u64,
    held: usize,
    lost: u64,
}

impl Reassembly {
    /// Returns the datagram's payload, if this fragment completes it.
    pub fn add(
        &mut self,
        fragment: &IpFragment<'_>,
        may_be_isis: bool,
        now: Nanos,
    ) -> Option<Vec<u8>> {
        let id = fragment.datagram;
        let is_another = |held: &PartialDatagram| {
            held.started.abs_diff(now) > TIMEOUT || held.contradicts(fragment)
        };
        if self.datagrams.get(&id).is_some_and(is_another) {
            self.give_up(&id);
        }
        let datagram = self.datagrams.entry(id).or_insert_with(|| {
            self.serial += 1;
            self.held += OVERHEAD;
            self.by_age.insert(self.serial, id);
            PartialDatagram { serial: self.serial, started: now, ..PartialDatagram::default() }
        });
        datagram.may_be_isis |= may_be_isis;
        self.held -= datagram.size();
        let whole = datagram.add(fragment);
        self.held += datagram.size();
        while self.held > MAX_HELD
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.give_up(&oldest);
        }
        whole
    }

    fn give_up(&mut self, id: &DatagramId) {
        if let Some(datagram) = self.datagrams.remove(id) {
            self.by_age.remove(&datagram.serial);
            self.held -= datagram.size();
            self.lost += u64::from(datagram.is_loss());
        }
    }

    pub fn finish(self) -> u64 {
        self.lost + self.datagrams.values().filter(|datagram| datagram.is_loss()).count() as u64
    }
}

#[test]
fn a_flood_of_fragments_stays_within_the_bound_and_is_all_counted() {
    let mut reassembly = Reassembly::default();
    for id in 0..1000 {
        let datagram = DatagramId::new(&[1; 8], id, 47);
        let fragment = IpFragment { datagram, offset: 64_000, is_last: true, octets: &[0; 8] };
        assert!(reassembly.add(&fragment, true, 0).is_none());
        assert!(
            reassembly.datagrams.values().map(PartialDatagram::size).sum::<usize>() <= MAX_HELD
        );
    }
    assert_eq!(reassembly.finish(), 1000);
}
