//! Telling which of two routers' parallel links are the two ends of one.

use crate::{
    model::{lsdb::Link, same_bandwidth},
    protocol::bundle::Parent,
};

/// What there is to recognise one end by.
#[derive(Clone, Copy)]
pub struct Outline {
    pub parent: Option<Parent>,
    pub members: Option<usize>,
    pub bandwidth_bps: Option<u64>,
}

impl Outline {
    /// For a link without members.
    pub fn of(link: &Link) -> Self {
        let attributes = &link.attributes;
        let ids = attributes.link_local_id.zip(attributes.link_remote_id);
        Self {
            parent: (attributes.ipv4_interface_address.map(|ipv4| Parent::Ipv4 { ipv4 }))
                .or(ids.map(|(local_id, remote_id)| Parent::LinkIds { local_id, remote_id })),
            members: None,
            bandwidth_bps: attributes.max_bandwidth_bps,
        }
    }

    pub fn agrees_with(self, other: Self) -> bool {
        self.members == other.members
            && self.bandwidth_bps.zip(other.bandwidth_bps).is_none_or(|(a, b)| same_bandwidth(a, b))
    }

    /// By link ids, or by addresses that make up a /31 or a /30.
    fn is_linked_to(self, other: Self) -> bool {
        match (self.parent, other.parent) {
            (Some(Parent::LinkIds { local_id, .. }), Some(Parent::LinkIds { remote_id, .. })) => {
                local_id == remote_id
            }
            (Some(Parent::Ipv4 { ipv4: a }), Some(Parent::Ipv4 { ipv4: b })) => {
                let (low, high) = (a.min(b).to_bits(), a.max(b).to_bits());
                high - low == 1 && low % 4 != 3
            }
            _ => false,
        }
    }
}

/// Pairs up those known to belong together, then those that agree, then any.
pub fn pair<End>(
    [mut near, mut far]: [Vec<End>; 2],
    outline: fn(&End) -> Outline,
) -> Vec<(End, Option<End>)> {
    let mut pairs = Vec::new();
    for belong_together in [Outline::is_linked_to, Outline::agrees_with, |_, _| true] {
        for end in std::mem::take(&mut near) {
            match far.iter().position(|other| belong_together(outline(&end), outline(other))) {
                Some(index) => pairs.push((end, Some(far.remove(index)))),
                None => near.push(end),
            }
        }
    }
    pairs.extend(near.into_iter().chain(far).map(|alone| (alone, None)));
    pairs
}
