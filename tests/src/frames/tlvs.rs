//! TLVs and sub-TLVs.

use super::{Octets, system};

pub fn tlv(kind: u8, value: &[u8]) -> Octets {
    [&[kind, value.len().try_into().unwrap()], value].concat()
}

pub fn hostname(name: &str) -> Octets {
    tlv(137, name.as_bytes())
}

pub fn bandwidth(gigabits: f32) -> Octets {
    tlv(9, &(gigabits * 1.25e8).to_be_bytes())
}

/// Sub-TLV 41 with the V and L flags, and any others in `flags`.
pub fn labels(flags: u8, labels: &[u32]) -> Octets {
    tlv(
        41,
        &[
            vec![0x30 | flags, 1],
            labels.iter().flat_map(|label| label.to_be_bytes()[1..].to_vec()).collect(),
        ]
        .concat(),
    )
}

/// Sub-TLV 31 of a link, with the V and L flags and any others in `flags`.
pub fn adj_sid(flags: u8, label: u32) -> Octets {
    tlv(31, &[&[0x30 | flags, 1], &label.to_be_bytes()[1..]].concat())
}

pub fn descriptor(link_ids: &[u32], sub_tlvs: &[Octets]) -> Octets {
    let body = [
        vec![link_ids.len() as u8],
        link_ids.iter().flat_map(|id| id.to_be_bytes()).collect(),
        sub_tlvs.concat(),
    ]
    .concat();
    [vec![body.len().try_into().unwrap()], body].concat()
}

/// TLV 25 towards a system and pseudonode. The parent is a sub-TLV, or empty.
pub fn bundle_to(neighbor: &[u8], pseudonode: u8, parent: &[u8], descriptors: &[Octets]) -> Octets {
    tlv(
        25,
        &[
            neighbor,
            &[pseudonode, if parent.is_empty() { 0 } else { 0x80 }],
            parent,
            &descriptors.concat(),
        ]
        .concat(),
    )
}

pub fn bundle(neighbor: u32, descriptors: &[Octets]) -> Octets {
    bundle_to(&system(neighbor), 0, &[], descriptors)
}

/// A bundle of bare members towards router 2.
pub fn members(link_ids: &[u32]) -> Octets {
    bundle(2, &[descriptor(link_ids, &[])])
}

/// An entry of TLV 22, 23, 222 or 223.
pub fn is_neighbor(router: u32, pseudonode: u8, metric: u32, sub_tlvs: &[Octets]) -> Octets {
    let sub_tlvs = sub_tlvs.concat();
    [
        &system(router)[..],
        &[pseudonode],
        &metric.to_be_bytes()[1..],
        &[sub_tlvs.len() as u8],
        &sub_tlvs,
    ]
    .concat()
}

/// TLV 22 with one link to a router, of metric 10.
pub fn link(router: u32, sub_tlvs: &[Octets]) -> Octets {
    tlv(22, &is_neighbor(router, 0, 10, sub_tlvs))
}
