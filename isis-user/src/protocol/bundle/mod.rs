//! What TLV 25 says, as typed values, and the encoder that says it.

pub mod attributes;
mod decode_attributes;
mod encode;
mod encode_attributes;
mod sid;

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
};

pub use encode::{EncodeError, encode};
use isis_common::{ids::NodeId, layout::records::MemberRecord, wire::sub_tlv};
use serde::{Deserialize, Serialize};
pub use sid::{Sid, SidValue};

use self::attributes::Attributes;

/// A link bundle to advertise.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bundle {
    pub neighbor: NodeId,
    /// Needed when several adjacencies lead to the neighbour.
    pub parent: Option<Parent>,
    pub members: Vec<BundleMember>,
}

impl Bundle {
    pub fn new(neighbor: NodeId) -> Self {
        Self { neighbor, parent: None, members: Vec::new() }
    }
}

/// One link of a [`Bundle`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BundleMember {
    pub link_id: u32,
    pub attributes: Attributes,
    pub sids: Vec<Sid>,
}

impl BundleMember {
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
    Ipv4 { ipv4: Ipv4Addr },
    Ipv6 { ipv6: Ipv6Addr },
    LinkIds { local_id: u32, remote_id: u32 },
}

impl Parent {
    pub(crate) fn of(record: &MemberRecord) -> Option<Self> {
        let [first, second, ..] =
            bytemuck::cast::<_, [[u8; 4]; 4]>(record.parent).map(u32::from_be_bytes);
        match record.parent_sub_tlv as u8 {
            sub_tlv::IPV4_INTERFACE => Some(Self::Ipv4 { ipv4: first.into() }),
            sub_tlv::IPV6_INTERFACE => Some(Self::Ipv6 { ipv6: record.parent.into() }),
            sub_tlv::LINK_IDS => Some(Self::LinkIds { local_id: first, remote_id: second }),
            _ => None,
        }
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
