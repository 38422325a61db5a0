//! Members in outline: what sums and joins need, for a fraction of the cost of whole members.

use isis_common::{
    ids::NodeId,
    wire::sub_tlv::{MAX_BANDWIDTH, standing_attributes},
};

use super::{
    Lsdb, Member, Router,
    member::{MemberListing, label_conflicts, label_use},
};
use crate::protocol::bundle::{Parent, attributes::Attributes};

/// The fields are those of [`Member`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberOutline {
    pub neighbor: NodeId,
    pub parent: Option<Parent>,
    pub link_id: u32,
    pub bandwidth_bps: Option<u64>,
    pub label_conflict: bool,
}

impl MemberOutline {
    pub fn of(member: &Member) -> Self {
        let Member { neighbor, parent, link_id, label_conflict, .. } = *member;
        let bandwidth_bps = member.attributes.max_bandwidth_bps;
        Self { neighbor, parent, link_id, bandwidth_bps, label_conflict }
    }

    /// For two members of one router.
    pub fn shares_bundle_with(&self, other: &Self) -> bool {
        (self.neighbor, self.parent) == (other.neighbor, other.parent)
    }
}

fn bandwidth_in(parts: &[MemberListing<'_>]) -> Option<u64> {
    let descriptors = parts.iter().map(MemberListing::sub_tlvs);
    let sub_tlvs = descriptors.flat_map(|(octets, members)| standing_attributes(octets, members));
    Attributes::decode(sub_tlvs.filter(|&(kind, _)| kind == MAX_BANDWIDTH)).max_bandwidth_bps
}

impl Lsdb {
    /// The outline of each of [`Self::members_of`].
    pub fn outlines_of(&self, router: Router) -> Vec<MemberOutline> {
        let mut listings = self.member_listings(router);
        listings.sort_by_key(|listing| listing.key);
        let mut outlines: Vec<MemberOutline> = Vec::with_capacity(listings.len());
        let (mut uses, mut previous) = (Vec::with_capacity(listings.len()), &[][..]);
        for parts in listings.chunk_by(|a, b| a.key == b.key) {
            let (neighbor, parent, link_id) = parts[0].key;
            let bandwidth_bps = match outlines.last() {
                Some(last) if MemberListing::have_same_sub_tlvs(parts, previous) => {
                    last.bandwidth_bps
                }
                _ => bandwidth_in(parts),
            };
            for part in parts {
                part.sids().for_each(|sid| uses.extend(label_use(&sid, outlines.len())));
            }
            let label_conflict = false;
            outlines.push(MemberOutline {
                neighbor,
                parent,
                link_id,
                bandwidth_bps,
                label_conflict,
            });
            previous = parts;
        }
        for index in label_conflicts(uses) {
            outlines[index].label_conflict = true;
        }
        outlines
    }
}
