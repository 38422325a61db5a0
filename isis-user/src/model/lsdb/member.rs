//! Members: the records of a router's LSPs, added up across descriptors, TLVs and fragments.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc};

use isis_common::{
    ids::{NodeId, SystemId},
    layout::records::MemberRecord,
    wire::sub_tlv::standing_attributes,
};
use serde::{Deserialize, Serialize};

use super::{Lsdb, LsdbEntry, LspBody, MemberOutline, Router, body::key_of};
use crate::{
    model::router_query::RouterQuery,
    protocol::bundle::{Parent, Sid, SidValue, attributes::Attributes},
};

/// One link of a bundle, as its router advertises it.
#[serde_with::apply(bool => #[serde(default, skip_serializing_if = "std::ops::Not::not")])]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// 1 or 2.
    pub level: u8,
    /// The instance of RFC 8202; 0 for the standard instance.
    pub instance: u16,
    /// The topology within that instance; 0 for the standard instance.
    pub topology: u16,
    /// The router that advertises the member.
    pub originator: SystemId,
    /// The originator's hostname, if it advertises one.
    pub hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    pub hostname_shared: bool,
    /// The additional system id (RFC 5311) whose LSP lists the member, if not the originator's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertised_by: Option<SystemId>,
    /// The router or LAN at the far end.
    pub neighbor: NodeId,
    /// The neighbour's hostname, if it advertises one.
    pub neighbor_hostname: Option<Arc<str>>,
    /// Another router has the neighbour's hostname too.
    pub neighbor_hostname_shared: bool,
    /// The layer 3 link that the bundle carries, if the router names it.
    pub parent: Option<Parent>,
    /// The originator's id for the member.
    pub link_id: u32,
    /// The member's bandwidth, delay and other attributes.
    pub attributes: Arc<Attributes>,
    /// The Adj-SIDs that send a packet out of this member.
    pub sids: Vec<Sid>,
    /// Routers ignore the LSP that lists it, for want of a fragment 0.
    pub fragment_zero_missing: bool,
    /// From saved state, and not yet confirmed by the network.
    pub restored: bool,
    /// CSNPs list a newer version of the LSP that lists it.
    pub outdated: bool,
    /// The LSP that lists it did not fit the maps whole.
    pub incomplete: bool,
    /// Another member of the router has one of its labels, without the S flag on both.
    pub label_conflict: bool,
    /// Its router is known to be cut off from this host.
    pub unreachable: bool,
}

/// Identifies a member among its router's, and sorts them.
pub type MemberKey = (NodeId, Option<Parent>, u32);

impl Member {
    pub(crate) fn key(&self) -> MemberKey {
        (self.neighbor, self.parent, self.link_id)
    }

    /// For two members of one router.
    pub(crate) fn shares_bundle_with(&self, other: &Self) -> bool {
        MemberOutline::of(self).shares_bundle_with(&MemberOutline::of(other))
    }
}

/// One descriptor's listing of a member.
pub(super) struct MemberListing<'a> {
    pub key: MemberKey,
    held: &'a LsdbEntry,
    body: &'a LspBody,
    record: &'a MemberRecord,
    place: u16,
}

impl<'a> MemberListing<'a> {
    fn new((held, body): (&'a LsdbEntry, &'a LspBody), place: u16) -> Self {
        let record = &body.members[usize::from(place)];
        Self { key: key_of(record), held, body, record, place }
    }

    /// The descriptor's sub-TLVs, and how many members it lists.
    pub fn sub_tlvs(&self) -> (&[u8], u8) {
        (self.body.sub_tlvs(self.record), self.record.shared_by)
    }

    pub fn have_same_sub_tlvs(some: &[Self], others: &[Self]) -> bool {
        some.iter().map(Self::sub_tlvs).eq(others.iter().map(Self::sub_tlvs))
    }

    pub fn sids(&self) -> impl Iterator<Item = Sid> {
        self.body.sids_of(self.place)
    }
}

impl Lsdb {
    /// Every member, router by router, without holding them all at once.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.advertisers().into_iter().flat_map(|router| self.members_of(router))
    }

    /// How many bundles and members there are, without putting any together.
    pub fn count_members(&self) -> (usize, usize) {
        let (mut keys, mut bundles, mut members) = (Vec::new(), 0, 0);
        for router in self.advertisers() {
            keys.clear();
            keys.extend(self.advertised_by(router).flat_map(|(_, body)| &body.members).map(key_of));
            keys.sort_unstable();
            keys.dedup();
            members += keys.len();
            bundles += keys.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).count();
        }
        (bundles, members)
    }

    /// The members of the routers that a user has named, by either of their ids.
    pub fn members_named(&self, query: &RouterQuery) -> impl Iterator<Item = Member> {
        let routers = || self.lsps().map(|held| (Router::of(&held.lsp.key), held));
        let name = |(router, held): (Router, &LsdbEntry)| {
            (router.system, held.hostname().cloned().or_else(|| self.hostname(router)))
        };
        let selection = query.select(&routers().map(name).collect());
        let named = routers().filter(|(router, _)| selection.has_system(router.system));
        let credited = BTreeSet::from_iter(named.map(|(router, _)| self.credited(router)));
        credited.into_iter().flat_map(|router| self.members_of(router)).filter(move |member| {
            member
                .advertised_by
                .into_iter()
                .chain([member.originator])
                .any(|id| selection.has_system(id))
        })
    }

    /// A router's members, in the order of their keys.
    pub fn members_of(&self, router: Router) -> Vec<Member> {
        let mut members = self.assemble(router, self.member_listings(router));
        flag_label_conflicts(&mut members);
        members
    }

    /// In order of precedence.
    pub(super) fn member_listings(&self, router: Router) -> Vec<MemberListing<'_>> {
        let mut listings = Vec::new();
        for lsp @ (_, body) in self.advertised_by(router) {
            let places = 0..body.members.len() as u16;
            listings.extend(places.map(|place| MemberListing::new(lsp, place)));
        }
        listings
    }

    /// A router's members towards one neighbour, without decoding the others. Label conflicts are not flagged.
    pub fn members_towards(&self, router: Router, neighbor: NodeId) -> Vec<Member> {
        let last = Parent::LinkIds { local_id: u32::MAX, remote_id: u32::MAX };
        let keys = (neighbor, None, 0)..=(neighbor, Some(last), u32::MAX);
        self.assemble(router, self.listings_in(router, &keys).collect())
    }

    /// Like [`Self::members_of`], but it decodes only the members with these keys.
    pub(super) fn members_at(&self, router: Router, keys: &BTreeSet<MemberKey>) -> Vec<Member> {
        let at = |keys: &BTreeSet<MemberKey>| {
            let Some((&first, &last)) = keys.first().zip(keys.last()) else { return Vec::new() };
            let span = first..=last;
            let listings =
                self.listings_in(router, &span).filter(|listing| keys.contains(&listing.key));
            self.assemble(router, listings.collect())
        };
        let mut members = at(keys);
        let labels = members.iter().flat_map(|member| &member.sids).filter_map(label_of);
        let mut rivals = self.users_of(router, labels.collect());
        if !rivals.is_subset(keys) {
            rivals.extend(keys);
            members = at(&rivals);
        }
        flag_label_conflicts(&mut members);
        members.retain(|member| keys.contains(&member.key()));
        members
    }

    /// The members of a router that have any of these labels.
    pub(super) fn users_of(&self, router: Router, mut labels: Vec<u32>) -> BTreeSet<MemberKey> {
        labels.sort_unstable();
        let Some((&first, &last)) = labels.first().zip(labels.last()) else {
            return BTreeSet::new();
        };
        let mut users = BTreeSet::new();
        for (_, body) in self.advertised_by(router).filter(|(_, body)| !body.members.is_empty()) {
            let near = body.labels_in(&(first..=last)).iter();
            let shared = near.filter(|(label, _)| labels.binary_search(label).is_ok());
            users.extend(
                shared.filter_map(|&(_, place)| body.members.get(usize::from(place))).map(key_of),
            );
        }
        users
    }

    fn listings_in<'a>(
        &'a self,
        router: Router,
        keys: &RangeInclusive<MemberKey>,
    ) -> impl Iterator<Item = MemberListing<'a>> {
        self.advertised_by(router).filter(|(_, body)| !body.members.is_empty()).flat_map(|lsp| {
            lsp.1.places_in(keys).iter().map(move |&place| MemberListing::new(lsp, place))
        })
    }

    /// Each member's listings are in order of precedence.
    fn assemble(&self, router: Router, mut listings: Vec<MemberListing<'_>>) -> Vec<Member> {
        listings.sort_by_key(|listing| listing.key);
        let unreachable = self.is_unreachable(router.node());
        let hostname = listings.first().and_then(|_| self.hostname(router));
        let hostname_shared = self.is_shared(&hostname);
        let mut members: Vec<Member> = Vec::with_capacity(listings.len());
        let mut previous: &[MemberListing<'_>] = &[];
        for parts in listings.chunk_by(|a, b| a.key == b.key) {
            let MemberListing { key: (neighbor, parent, link_id), held, .. } = parts[0];
            // Neighbours in the list mostly share a descriptor, and so all that it takes to look up.
            let last = members.last();
            let attributes = match last {
                Some(last) if MemberListing::have_same_sub_tlvs(parts, previous) => {
                    last.attributes.clone()
                }
                _ => {
                    let sub_tlvs = parts
                        .iter()
                        .map(MemberListing::sub_tlvs)
                        .flat_map(|(octets, shared_by)| standing_attributes(octets, shared_by));
                    Arc::new(self.within_locators(router, Attributes::decode(sub_tlvs)))
                }
            };
            let (neighbor_hostname, neighbor_hostname_shared) = match last {
                Some(last) if last.neighbor == neighbor => {
                    (last.neighbor_hostname.clone(), last.neighbor_hostname_shared)
                }
                _ => self.naming(Router { system: neighbor.system, ..router }),
            };
            let fragment_zero_missing = match (last, previous.first()) {
                (Some(last), Some(listing)) if std::ptr::eq(listing.held, held) => {
                    last.fragment_zero_missing
                }
                _ => held.lsp.key.lsp_id.fragment != 0 && !self.has_fragment_zero(&held.lsp.key),
            };
            members.push(Member {
                level: router.database.level as u8,
                instance: router.database.instance,
                topology: router.database.topology,
                originator: router.system,
                hostname: hostname.clone(),
                hostname_shared,
                advertised_by: Some(held.lsp.key.lsp_id.node.system)
                    .filter(|&system| system != router.system),
                neighbor,
                neighbor_hostname,
                neighbor_hostname_shared,
                parent,
                link_id,
                attributes,
                sids: sids_of(parts),
                fragment_zero_missing,
                restored: parts.iter().all(|part| part.held.is_restored()),
                outdated: parts.iter().any(|part| part.held.is_outdated()),
                incomplete: parts.iter().any(|part| part.held.lsp.incomplete != 0),
                label_conflict: false,
                unreachable,
            });
            previous = parts;
        }
        members
    }

    /// RFC 9352 section 8: an End.X SID must lie in one of its router's locators. If we hold none of
    /// those, they may be in an LSP that we lack.
    pub(super) fn within_locators(&self, router: Router, mut attributes: Attributes) -> Attributes {
        attributes.srv6_end_x.retain(|end_x| {
            let mut locators =
                self.advertised_by(router).flat_map(|(_, body)| &body.locators).peekable();
            locators.peek().is_none()
                || locators.any(|locator| {
                    end_x.sid.is_some_and(|sid| locator.covers(sid, end_x.algorithm))
                })
        });
        attributes
    }
}

/// A set, in the order advertised.
fn sids_of(parts: &[MemberListing<'_>]) -> Vec<Sid> {
    distinct(parts.iter().flat_map(MemberListing::sids).collect())
}

pub(super) fn distinct(mut sids: Vec<Sid>) -> Vec<Sid> {
    if sids.len() > 2 {
        let mut seen = BTreeSet::new();
        sids.retain(|&sid| seen.insert(sid));
    }
    sids.dedup();
    sids
}

fn label_of(sid: &Sid) -> Option<u32> {
    match sid.value {
        SidValue::Label(label) => Some(label),
        SidValue::Index(_) => None,
    }
}

/// A label, the index of a member that has it, and its S flag there.
type LabelUse = (u32, usize, bool);

pub(super) fn label_use(sid: &Sid, member: usize) -> Option<LabelUse> {
    Some((label_of(sid)?, member, sid.set))
}

/// The indexes of the members that break RFC 8668 section 4.1: only a SID with the S flag may be
/// given to several members.
pub(super) fn label_conflicts(mut uses: Vec<LabelUse>) -> Vec<usize> {
    uses.sort_unstable();
    let is_conflict = |users: &&[LabelUse]| {
        users.iter().any(|&(_, member, _)| member != users[0].1)
            && users.iter().any(|&(.., set)| !set)
    };
    let conflicts = uses.chunk_by(|a, b| a.0 == b.0).filter(is_conflict);
    conflicts.flatten().map(|&(_, member, _)| member).collect()
}

fn flag_label_conflicts(members: &mut [Member]) {
    let mut uses = Vec::with_capacity(members.len());
    for (index, member) in members.iter().enumerate() {
        uses.extend(member.sids.iter().filter_map(|sid| label_use(sid, index)));
    }
    for index in label_conflicts(uses) {
        members[index].label_conflict = true;
    }
}
