//! Members: the records of a router's LSPs, added up across descriptors, TLVs and fragments.

use std::sync::Arc;

use isis_common::{
    ids::{NodeId, SystemId},
    layout::records::MemberRecord,
    wire::sub_tlv::standing_attributes,
};
use serde::{Deserialize, Serialize};

use super::{Lsdb, LsdbEntry, LspBody, Router};
use crate::protocol::bundle::{Parent, Sid, SidValue, attributes::Attributes};

/// One link of a bundle, as its router advertises it.
#[serde_with::apply(bool => #[serde(default, skip_serializing_if = "std::ops::Not::not")])]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    pub level: u8,
    pub instance: u16,
    pub topology: u16,
    pub originator: SystemId,
    pub hostname: Option<Arc<str>>,
    /// The additional system id (RFC 5311) whose LSP lists the member, if not the originator's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertised_by: Option<SystemId>,
    pub neighbor: NodeId,
    pub neighbor_hostname: Option<Arc<str>>,
    pub parent: Option<Parent>,
    pub link_id: u32,
    pub attributes: Arc<Attributes>,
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
}

/// Identifies a member among its router's, and sorts them.
pub type MemberKey = (NodeId, Option<Parent>, u32);

impl Member {
    pub(crate) fn key(&self) -> MemberKey {
        (self.neighbor, self.parent, self.link_id)
    }

    /// For two members of one router.
    pub(crate) fn shares_bundle_with(&self, other: &Self) -> bool {
        (self.neighbor, self.parent) == (other.neighbor, other.parent)
    }
}

/// One descriptor's listing of a member.
struct Listing<'a> {
    key: MemberKey,
    held: &'a LsdbEntry,
    body: &'a LspBody,
    record: &'a MemberRecord,
    extra_sids: Vec<Sid>,
}

impl Listing<'_> {
    fn sub_tlvs(&self) -> (&[u8], u8) {
        (self.body.sub_tlvs(self.record), self.record.shared_by)
    }
}

impl Lsdb {
    /// Every member, router by router, without holding them all at once.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.advertisers().into_iter().flat_map(|router| self.members_of(router))
    }

    /// A router's members, in the order of their keys.
    pub fn members_of(&self, router: Router) -> Vec<Member> {
        let listings = self.listings(router);
        let hostname = listings.first().and_then(|_| self.hostname(router));
        let mut members: Vec<Member> = Vec::with_capacity(listings.len());
        let mut previous: &[Listing<'_>] = &[];
        for parts in listings.chunk_by(|a, b| a.key == b.key) {
            let Listing { key: (neighbor, parent, link_id), held, .. } = parts[0];
            // Neighbours in the list mostly share a descriptor, and so all that it takes to look up.
            let last = members.last();
            let attributes = match last {
                Some(last)
                    if parts
                        .iter()
                        .map(Listing::sub_tlvs)
                        .eq(previous.iter().map(Listing::sub_tlvs)) =>
                {
                    last.attributes.clone()
                }
                _ => {
                    let sub_tlvs = parts
                        .iter()
                        .map(Listing::sub_tlvs)
                        .flat_map(|(octets, shared_by)| standing_attributes(octets, shared_by));
                    Arc::new(self.within_locators(router, Attributes::decode(sub_tlvs)))
                }
            };
            let neighbor_hostname = match last {
                Some(last) if last.neighbor == neighbor => last.neighbor_hostname.clone(),
                _ => self.hostname(Router { system: neighbor.system, ..router }),
            };
            let fragment_zero_missing = match (last, previous.first()) {
                (Some(last), Some(its)) if std::ptr::eq(its.held, held) => {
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
                advertised_by: Some(held.lsp.key.lsp_id.node.system)
                    .filter(|&system| system != router.system),
                neighbor,
                neighbor_hostname,
                parent,
                link_id,
                attributes,
                sids: sids_of(parts),
                fragment_zero_missing,
                restored: parts.iter().all(|part| part.held.is_restored()),
                outdated: parts.iter().any(|part| part.held.is_outdated()),
                incomplete: parts.iter().any(|part| part.held.lsp.incomplete != 0),
                label_conflict: false,
            });
            previous = parts;
        }
        flag_label_conflicts(&mut members);
        members
    }

    /// RFC 9352 section 8: an End.X SID must lie in one of its router's locators. If we hold none of
    /// those, they may be in an LSP that we lack.
    pub(super) fn within_locators(&self, router: Router, mut attributes: Attributes) -> Attributes {
        attributes.srv6_end_x.retain(|end_x| {
            let locators = self.advertised_by(router).flat_map(|(_, body)| &body.locators);
            let covers =
                locators.map(|its| end_x.sid.is_some_and(|sid| its.covers(sid, end_x.algorithm)));
            covers.max().unwrap_or(true)
        });
        attributes
    }

    /// Sorted by member; the listings of one stay in order of precedence.
    fn listings(&self, router: Router) -> Vec<Listing<'_>> {
        let mut listings = Vec::new();
        for (held, body) in self.advertised_by(router) {
            let first = listings.len();
            listings.extend(body.members.iter().map(|record| {
                let key = (record.neighbor, Parent::of(record), record.link_id);
                Listing { key, held, body, record, extra_sids: Vec::new() }
            }));
            for record in &body.sids {
                if let Some(listing) = listings.get_mut(first + record.member as usize) {
                    listing.extra_sids.extend(Sid::of(&record.sid, record.lan_neighbor));
                }
            }
        }
        listings.sort_by_key(|listing| listing.key);
        listings
    }
}

/// A set, in the order advertised.
fn sids_of(parts: &[Listing<'_>]) -> Vec<Sid> {
    let mut sids = Vec::new();
    for part in parts {
        sids.extend(part.record.sids.iter().filter_map(|sid| Sid::of(sid, SystemId::default())));
        sids.extend(&part.extra_sids);
    }
    if sids.len() > 2 {
        let mut seen = std::collections::BTreeSet::new();
        sids.retain(|&sid| seen.insert(sid));
    }
    sids.dedup();
    sids
}

/// RFC 8668 section 4.1: only a SID with the S flag may be given to several members.
fn flag_label_conflicts(members: &mut [Member]) {
    let mut uses: Vec<(u32, usize, bool)> = Vec::with_capacity(members.len());
    for (index, member) in members.iter().enumerate() {
        uses.extend(member.sids.iter().filter_map(|sid| match sid.value {
            SidValue::Label(label) => Some((label, index, sid.set)),
            SidValue::Index(_) => None,
        }));
    }
    uses.sort_unstable();
    for users in uses.chunk_by(|a, b| a.0 == b.0) {
        if users.iter().any(|&(_, index, _)| index != users[0].1)
            && users.iter().any(|&(.., set)| !set)
        {
            users.iter().for_each(|&(_, index, _)| members[index].label_conflict = true);
        }
    }
}
