//! What TLV 25 says, as typed values, and the encoder that says it.

pub mod attributes;
mod decode_attributes;
mod encode;
mod encode_attributes;
mod sid;

use std::{
    fmt,
    mem::discriminant,
    net::{Ipv4Addr, Ipv6Addr},
};

pub use encode::{EncodeError, encode};
use isis_common::{ids::NodeId, layout::records::MemberRecord, wire::sub_tlv};
use serde::{Deserialize, Serialize};
pub use sid::{Sid, SidValue};

use self::attributes::Attributes;
use super::Reader;

/// A link bundle to advertise.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bundle {
    /// The router or LAN at the far end.
    pub neighbor: NodeId,
    /// Needed when several adjacencies lead to the neighbour.
    pub parent: Option<Parent>,
    /// The links of the bundle.
    pub members: Vec<BundleMember>,
}

impl Bundle {
    /// A bundle to `neighbor`, with no parent link and no members.
    pub fn new(neighbor: NodeId) -> Self {
        Self { neighbor, parent: None, members: Vec::new() }
    }
}

/// One link of a [`Bundle`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BundleMember {
    /// The id that the advertising router gives this link. It is unique within the bundle.
    pub link_id: u32,
    /// The link's bandwidth, delay and other attributes.
    pub attributes: Attributes,
    /// The Adj-SIDs that send a packet out of this link.
    pub sids: Vec<Sid>,
}

impl BundleMember {
    /// A member with no attributes and no SIDs.
    pub fn new(link_id: u32) -> Self {
        Self { link_id, attributes: Attributes::default(), sids: Vec::new() }
    }
}

/// The layer 3 link that a bundle carries (RFC 8668 section 3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields)]
#[serde(
    expecting = "expected { ipv4 = \"…\" }, { ipv6 = \"…\" } or { local_id = N, remote_id = N }"
)]
pub enum Parent {
    /// Named by sub-TLV 6.
    Ipv4 {
        /// The advertising router's address on the link.
        ipv4: Ipv4Addr,
    },
    /// Named by sub-TLV 12.
    Ipv6 {
        /// The advertising router's address on the link.
        ipv6: Ipv6Addr,
    },
    /// Named by sub-TLV 4.
    LinkIds {
        /// The advertising router's id for the link.
        local_id: u32,
        /// The neighbour's id for the link, or 0 if it is not known.
        remote_id: u32,
    },
}

impl Parent {
    pub(crate) fn of(record: &MemberRecord) -> Option<Self> {
        Self::read(record.parent_sub_tlv as u8, &mut Reader::new(&record.parent))
    }

    /// From a sub-TLV, if it is of a type that identifies a link.
    pub(crate) fn read(kind: u8, value: &mut Reader<'_>) -> Option<Self> {
        Some(match kind {
            sub_tlv::IPV4_INTERFACE => Self::Ipv4 { ipv4: value.u32()?.into() },
            sub_tlv::IPV6_INTERFACE => Self::Ipv6 { ipv6: value.array::<16>()?.into() },
            sub_tlv::LINK_IDS => Self::LinkIds { local_id: value.u32()?, remote_id: value.u32()? },
            _ => return None,
        })
    }

    /// Whether one router's `others` identify this link. `None` if none is of the same kind. The
    /// remote id is 0 until it is learnt, and so is no part of the identity.
    pub(crate) fn is_among(self, others: &[Self]) -> Option<bool> {
        let compare = |other: &Self| match (self, *other) {
            (Self::LinkIds { local_id, .. }, Self::LinkIds { local_id: other_id, .. }) => {
                Some(local_id == other_id)
            }
            _ => (discriminant(&self) == discriminant(other)).then(|| self == *other),
        };
        others.iter().filter_map(compare).reduce(|a, b| a || b)
    }

    /// Whether two sets of identifiers are one link's, if they can tell.
    pub(crate) fn any_among(these: &[Self], others: &[Self]) -> Option<bool> {
        these.iter().filter_map(|this| this.is_among(others)).reduce(|a, b| a || b)
    }
}

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ipv4 { ipv4 } => ipv4.fmt(f),
            Self::Ipv6 { ipv6 } => ipv6.fmt(f),
            Self::LinkIds { local_id, remote_id } => write!(f, "{local_id}/{remote_id}"),
        }
    }
}
