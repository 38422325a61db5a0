//! From bundles to TLVs.

use std::{collections::HashSet, fmt};

use isis_common::{
    ids::SystemId,
    wire::{
        pdu::tlv,
        sub_tlv::{self, Scope, rule},
    },
};

use super::{Bundle, BundleMember, Parent, Sid, SidValue, encode_attributes::in_bits};

/// With its type and length.
const MAX_TLV_LEN: usize = 2 + 255;
/// A descriptor's length and member count.
const DESCRIPTOR_HEADER_LEN: usize = 2;
const LINK_ID_LEN: usize = 4;

/// Why bundles cannot be encoded.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EncodeError {
    /// A value is too large for its field.
    OutOfRange {
        /// The name of the value.
        name: &'static str,
        /// The width of the field.
        bits: u32,
    },
    /// An attribute is missing that another attribute needs.
    Missing {
        /// The name of the missing attribute.
        name: &'static str,
    },
    /// An application's name is not known.
    Application {
        /// The name as it was given.
        name: String,
    },
    /// A sub-TLV is too long, is given twice, or is not allowed in TLV 25.
    SubTlv {
        /// The sub-TLV's type.
        kind: u8,
        /// Its length in octets.
        len: usize,
    },
    /// Two members of one bundle have the same link id.
    RepeatedLinkId {
        /// The id that is repeated.
        link_id: u32,
    },
    /// A sub-TLV has a value that receivers must ignore.
    Invalid {
        /// The sub-TLV's type.
        kind: u8,
    },
}

impl fmt::Display for EncodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfRange { name, bits } => {
                write!(f, "{name} does not fit its {bits} bits on the wire; give a smaller value")
            }
            Self::Missing { name } => {
                write!(f, "{name} is missing, and another attribute cannot be sent without it")
            }
            Self::Application { name } => write!(
                f,
                "unknown application {name:?}; use rsvp-te, sr-policy, lfa, flex-algo or bit-N"
            ),
            Self::SubTlv { kind, len } => write!(
                f,
                "sub-TLV {kind} of {len} octets is too long, given twice or not allowed in TLV 25"
            ),
            Self::Invalid { kind: sub_tlv::GENERIC_METRIC } => write!(
                f,
                "receivers ignore a generic metric of type 0, 1 or 2; use te_metric or min_delay_us, or another type"
            ),
            Self::Invalid { .. } => write!(
                f,
                "receivers would ignore this srv6_end_x; give it a link's behavior, and one structure of at most 128 bits"
            ),
            Self::RepeatedLinkId { link_id } => {
                write!(f, "two members of one bundle have link id {link_id}; give each its own")
            }
        }
    }
}

impl std::error::Error for EncodeError {}

/// Encodes bundles as whole TLVs, type and length included.
///
/// Members share a descriptor where their attributes and SID flags allow it. A bundle that exceeds
/// 255 octets continues in further TLVs, and a bundle without members gives none.
pub fn encode(bundles: &[Bundle]) -> Result<Vec<Vec<u8>>, EncodeError> {
    let mut tlvs = Vec::new();
    for bundle in bundles {
        let head = head(bundle);
        let room = MAX_TLV_LEN - head.len();
        let first = tlvs.len();
        for group in groups(&bundle.members, room)? {
            place(&group, &head, &mut tlvs, first);
        }
    }
    for tlv in &mut tlvs {
        tlv[1] = (tlv.len() - 2) as u8;
    }
    Ok(tlvs)
}

/// What each of a bundle's TLVs starts with.
fn head(bundle: &Bundle) -> Vec<u8> {
    let flags_and_link = match bundle.parent {
        None => vec![0],
        Some(Parent::Ipv4 { ipv4 }) => {
            [&[0x80, sub_tlv::IPV4_INTERFACE, 4][..], &ipv4.octets()].concat()
        }
        Some(Parent::Ipv6 { ipv6 }) => {
            [&[0x80, sub_tlv::IPV6_INTERFACE, 16][..], &ipv6.octets()].concat()
        }
        Some(Parent::LinkIds { local_id, remote_id }) => {
            [&[0x80, sub_tlv::LINK_IDS, 8][..], &local_id.to_be_bytes(), &remote_id.to_be_bytes()]
                .concat()
        }
    };
    [&[tlv::BUNDLE_MEMBERS, 0], bytemuck::bytes_of(&bundle.neighbor), &flags_and_link].concat()
}

/// One sub-TLV of a descriptor, less what differs from member to member.
#[derive(PartialEq)]
enum Shared {
    Attribute(Vec<u8>),
    Sids { lan_neighbor: Option<SystemId>, flags: u8, weight: u8 },
}

impl Shared {
    /// A receiver that goes by IANA's registry would ignore a shared generic metric.
    fn is_shareable(&self) -> bool {
        let Self::Attribute(octets) = self else { return true };
        rule(octets[0]).scope != Scope::OneMember && octets[0] != sub_tlv::GENERIC_METRIC
    }

    fn octets(&self) -> Vec<u8> {
        match self {
            Self::Attribute(octets) => octets.clone(),
            Self::Sids { lan_neighbor: None, flags, weight } => {
                vec![sub_tlv::ADJ_SID, 0, *flags, *weight]
            }
            Self::Sids { lan_neighbor: Some(id), flags, weight } => {
                [&[sub_tlv::LAN_ADJ_SID, 0][..], &id.octets, &[*flags, *weight]].concat()
            }
        }
    }
}

/// Members that can stand in one descriptor.
struct Group {
    shared: Vec<Shared>,
    /// Each member's link id, and its own octets for each of `shared`.
    members: Vec<(u32, Vec<Vec<u8>>)>,
}

fn groups(members: &[BundleMember], room: usize) -> Result<Vec<Group>, EncodeError> {
    let mut groups: Vec<Group> = Vec::new();
    let mut link_ids = HashSet::new();
    for member in members {
        if !link_ids.insert(member.link_id) {
            return Err(EncodeError::RepeatedLinkId { link_id: member.link_id });
        }
        for Part { shared, own } in parts(member, room)? {
            let shareable = shared.iter().all(Shared::is_shareable);
            match groups.iter_mut().find(|group| shareable && group.shared == shared) {
                Some(group) => group.members.push((member.link_id, own)),
                None => groups.push(Group { shared, members: vec![(member.link_id, own)] }),
            }
        }
    }
    Ok(groups)
}

/// As much of a member as fits one descriptor.
#[derive(Default)]
struct Part {
    shared: Vec<Shared>,
    own: Vec<Vec<u8>>,
}

/// Nearly always one part. A receiver adds up the parts of a member that is too large for one.
fn parts(member: &BundleMember, room: usize) -> Result<Vec<Part>, EncodeError> {
    let attributes = member
        .attributes
        .encode()?
        .into_iter()
        .map(|octets| Ok((Shared::Attribute(octets), Vec::new())));
    let room = room - DESCRIPTOR_HEADER_LEN - LINK_ID_LEN;
    let (mut parts, mut part, mut used) = (Vec::new(), Part::default(), 0);
    for sub_tlv in attributes.chain(member.sids.iter().map(split_sid)) {
        let (shared, own) = sub_tlv?;
        let octets = shared.octets();
        let len = octets.len() + own.len();
        if len > room {
            return Err(EncodeError::SubTlv { kind: octets[0], len: len - 2 });
        }
        if used + len > room {
            parts.push(std::mem::take(&mut part));
            used = 0;
        }
        used += len;
        part.shared.push(shared);
        part.own.push(own);
    }
    parts.push(part);
    Ok(parts)
}

fn split_sid(sid: &Sid) -> Result<(Shared, Vec<u8>), EncodeError> {
    let own = match sid.value {
        SidValue::Label(label) => in_bits("a label", label.into(), 20)?.into(),
        SidValue::Index(index) => index.to_be_bytes().into(),
    };
    Ok((
        Shared::Sids {
            lan_neighbor: sid.lan_neighbor,
            flags: sid.flags() & isis_common::wire::sub_tlv::sid_flag::DEFINED,
            weight: sid.weight,
        },
        own,
    ))
}

/// Adds a group's descriptors to the bundle's TLVs, which start at `first`.
fn place(group: &Group, head: &[u8], tlvs: &mut Vec<Vec<u8>>, first: usize) {
    let shared: Vec<Vec<u8>> = group.shared.iter().map(Shared::octets).collect();
    let fixed = DESCRIPTOR_HEADER_LEN + shared.iter().map(Vec::len).sum::<usize>();
    let each = LINK_ID_LEN + group.members[0].1.iter().map(Vec::len).sum::<usize>();
    let capacity = |tlv: &[u8]| (MAX_TLV_LEN - tlv.len()).saturating_sub(fixed) / each;

    let mut members = &group.members[..];
    while !members.is_empty() {
        // Topping up a TLV repeats the shared sub-TLVs, so do it only if it takes the whole group,
        // or the odd members that would otherwise need a TLV of their own.
        let odd = (members.len() - 1) % capacity(head) + 1;
        let index =
            (first..tlvs.len()).find(|&index| capacity(&tlvs[index]) >= odd).unwrap_or_else(|| {
                tlvs.push(head.to_vec());
                tlvs.len() - 1
            });
        let tlv = &mut tlvs[index];
        let taken;
        (taken, members) = members.split_at(capacity(tlv).min(members.len()));

        tlv.extend([(fixed - 1 + each * taken.len()) as u8, taken.len() as u8]);
        tlv.extend(taken.iter().flat_map(|(link_id, _)| link_id.to_be_bytes()));
        for (position, shared) in shared.iter().enumerate() {
            let start = tlv.len();
            tlv.extend(shared);
            tlv.extend(taken.iter().flat_map(|(_, own)| &own[position]));
            tlv[start + 1] = (tlv.len() - start - 2) as u8;
        }
    }
}
