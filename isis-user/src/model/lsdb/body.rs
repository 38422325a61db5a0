//! The records of one version of an LSP.

use std::{
    ops::RangeInclusive,
    sync::{Arc, OnceLock},
};

use isis_common::{
    ids::{NodeId, SystemId},
    layout::records::{Chunk, MemberRecord, Records, SidRecord},
    wire::{pdu::tlv, tlvs},
};

use super::MemberKey;
use crate::protocol::{
    Reader,
    bundle::{Parent, Sid, SidValue},
    is_neighbor::IsNeighbor,
    locator::Locator,
};

/// A generation's records as they are gathered, each kind in the order of its indexes.
#[derive(Default)]
pub struct RecordSet {
    pub chunks: Vec<Chunk>,
    pub members: Vec<MemberRecord>,
    pub sids: Vec<SidRecord>,
}

impl RecordSet {
    pub fn clear(&mut self) {
        self.chunks.clear();
        self.members.clear();
        self.sids.clear();
    }

    /// The contents, if these are all the records that an LSP's entry names.
    pub fn assemble(&self, records: &Records) -> Option<Arc<LspBody>> {
        let counts = [self.chunks.len(), self.members.len(), self.sids.len()];
        if counts != [records.chunks(), records.members, records.sids].map(usize::from) {
            return None;
        }
        let octets: &[u8] = bytemuck::cast_slice(&self.chunks).get(..records.octets.into())?;
        let values_of = |wanted: u8| {
            tlvs(octets).filter(move |&(kind, _)| kind == wanted).map(|(_, value)| value)
        };
        let mut neighbors = IsNeighbor::all_in(octets);
        neighbors.sort_by_key(|entry| entry.neighbor);
        let mut sids = self.sids.clone();
        sids.sort_by_key(|record| record.member);
        Some(Arc::new(LspBody {
            hostname: values_of(tlv::HOSTNAME)
                .find(|name| !name.is_empty())
                .map(|name| String::from_utf8_lossy(name).into()),
            alias: values_of(tlv::ALIAS).find_map(normal_system_id),
            locators: values_of(tlv::SRV6_LOCATORS).flat_map(Locator::all_in).collect(),
            octets: octets.into(),
            members: self.members[..].into(),
            sids: sids.into(),
            neighbors: neighbors.into(),
            index: OnceLock::new(),
        }))
    }
}

/// RFC 5311 section 4.4: a system id, then sub-TLVs behind their length. RFC 3786, which it
/// replaced, had a pseudonode octet between them.
fn normal_system_id(value: &[u8]) -> Option<SystemId> {
    let mut value = Reader::new(value);
    let system = value.pod()?;
    value.counted().map(|_| system)
}

#[derive(Debug, Default)]
pub struct LspBody {
    pub hostname: Option<Arc<str>>,
    /// The router that this LSP's system id stands for.
    pub alias: Option<SystemId>,
    pub locators: Box<[Locator]>,
    /// The TLVs that the kernel program keeps.
    pub octets: Box<[u8]>,
    pub members: Box<[MemberRecord]>,
    /// Sorted by member, and otherwise as advertised.
    pub sids: Box<[SidRecord]>,
    /// Sorted by neighbour, and otherwise as advertised.
    pub neighbors: Box<[IsNeighbor]>,
    /// Made when first needed, which for most LSPs is never.
    index: OnceLock<Box<Index>>,
}

/// Places in `members`.
#[derive(Debug)]
struct Index {
    by_key: Vec<u16>,
    by_label: Vec<(u32, u16)>,
    /// The first and last of each, which rule most of a router's fragments out without a search.
    key_span: Option<(MemberKey, MemberKey)>,
    label_span: Option<(u32, u32)>,
}

impl PartialEq for LspBody {
    /// All else follows from the octets.
    fn eq(&self, other: &Self) -> bool {
        self.octets == other.octets
    }
}

fn overlaps<T: Ord>(span: &Option<(T, T)>, range: &RangeInclusive<T>) -> bool {
    span.as_ref().is_some_and(|(first, last)| first <= range.end() && last >= range.start())
}

pub fn key_of(record: &MemberRecord) -> MemberKey {
    (record.neighbor, Parent::of(record), record.link_id)
}

impl LspBody {
    /// The sub-TLVs of the descriptor that lists `member`.
    pub fn sub_tlvs(&self, member: &MemberRecord) -> &[u8] {
        let at = usize::from(member.sub_tlvs_at);
        self.octets.get(at..at + usize::from(member.sub_tlvs_len)).unwrap_or_default()
    }

    /// The SIDs of the member at `place`, in the order advertised.
    pub fn sids_of(&self, place: u16) -> impl Iterator<Item = Sid> {
        let own = self.members.get(usize::from(place)).into_iter().flat_map(|member| &member.sids);
        let from = self.sids.partition_point(|record| (record.member as u16) < place);
        let extra =
            self.sids[from..].iter().take_while(move |record| record.member as u16 == place);
        own.filter_map(|sid| Sid::of(sid, SystemId::default()))
            .chain(extra.filter_map(|record| Sid::of(&record.sid, record.lan_neighbor)))
    }

    /// Each label, with the place of a member that has it.
    pub fn labels(&self) -> &[(u32, u16)] {
        &self.index().by_label
    }

    /// Those of them that lie in `span`.
    pub fn labels_in(&self, span: &RangeInclusive<u32>) -> &[(u32, u16)] {
        let Index { by_label, label_span, .. } = self.index();
        if !overlaps(label_span, span) {
            return &[];
        }
        let from = &by_label[by_label.partition_point(|(label, _)| label < span.start())..];
        &from[..from.partition_point(|(label, _)| label <= span.end())]
    }

    /// The places of the members whose keys lie in `keys`.
    pub fn places_in(&self, keys: &RangeInclusive<MemberKey>) -> &[u16] {
        let Index { by_key, key_span, .. } = self.index();
        if !overlaps(key_span, keys) {
            return &[];
        }
        let key = |&place: &u16| key_of(&self.members[usize::from(place)]);
        let from = &by_key[by_key.partition_point(|place| key(place) < *keys.start())..];
        &from[..from.partition_point(|place| key(place) <= *keys.end())]
    }

    pub fn entries_towards(&self, neighbor: NodeId) -> &[IsNeighbor] {
        let from =
            &self.neighbors[self.neighbors.partition_point(|entry| entry.neighbor < neighbor)..];
        &from[..from.partition_point(|entry| entry.neighbor == neighbor)]
    }

    /// The nodes that it claims an adjacency with, in order and perhaps repeated.
    pub fn adjacent(&self) -> impl Iterator<Item = NodeId> {
        self.neighbors.iter().filter(|entry| entry.is_adjacency()).map(|entry| entry.neighbor)
    }

    pub fn is_adjacent_to(&self, neighbor: NodeId) -> bool {
        self.entries_towards(neighbor).iter().any(IsNeighbor::is_adjacency)
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            let places = 0..self.members.len() as u16;
            let mut by_key = Vec::from_iter(places.clone());
            by_key.sort_by_cached_key(|&place| key_of(&self.members[usize::from(place)]));
            let own = places
                .zip(&self.members)
                .flat_map(|(place, member)| member.sids.iter().map(move |sid| (sid, place)));
            let extra = self.sids.iter().map(|record| (&record.sid, record.member as u16));
            let label = |(sid, place)| match Sid::of(sid, SystemId::default())?.value {
                SidValue::Label(label) => Some((label, place)),
                SidValue::Index(_) => None,
            };
            let mut by_label = Vec::from_iter(own.chain(extra).filter_map(label));
            by_label.sort_unstable();
            let keys = || self.members.iter().map(key_of);
            let key_span = keys().min().zip(keys().max());
            let label_span = by_label.first().zip(by_label.last()).map(|(a, b)| (a.0, b.0));
            Box::new(Index { by_key, by_label, key_span, label_span })
        })
    }
}
