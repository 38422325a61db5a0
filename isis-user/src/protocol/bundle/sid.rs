//! The Adj-SID of a member, or of a link.

use std::fmt;

use isis_common::{
    ids::SystemId,
    layout::records,
    wire::sub_tlv::{LAN_ADJ_SID, LINK_ADJ_SID, LINK_LAN_ADJ_SID, sid_flag},
};
use serde::{Deserialize, Serialize};

use crate::protocol::Reader;

/// An Adj-SID from sub-TLV 41, or with `lan_neighbor` from sub-TLV 42. A link's are 31 and 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "SidJson", from = "SidJson")]
#[non_exhaustive]
pub struct Sid {
    /// The label or the index.
    pub value: SidValue,
    /// The SID's share in load balancing.
    pub weight: u8,
    /// The F flag: the member sends the packet on as IPv6.
    pub ipv6: bool,
    /// The S flag: other members may have the same SID.
    pub set: bool,
    /// The P flag: the SID outlasts restarts and flaps.
    pub persistent: bool,
    /// On a LAN, the router that the SID leads to.
    pub lan_neighbor: Option<SystemId>,
    /// The B flag, which only a link's SID can have: it is eligible for protection.
    pub backup: bool,
}

/// A label has the V and L flags; an index has neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SidValue {
    /// An MPLS label, of 20 bits.
    Label(u32),
    /// An index into the router's label ranges.
    Index(u32),
}

impl Sid {
    /// A label for IPv4, of weight 1.
    pub fn label(label: u32) -> Self {
        Self::with_flags(SidValue::Label(label), 0, 1, None)
    }

    /// An index for IPv4, of weight 1.
    pub fn index(index: u32) -> Self {
        Self::with_flags(SidValue::Index(index), 0, 1, None)
    }

    fn with_flags(value: SidValue, flags: u8, weight: u8, lan_neighbor: Option<SystemId>) -> Self {
        let [ipv6, set, persistent, backup] =
            [sid_flag::FAMILY, sid_flag::SET, sid_flag::PERSISTENT, sid_flag::BACKUP]
                .map(|flag| flags & flag != 0);
        Self { value, weight, ipv6, set, persistent, lan_neighbor, backup }
    }

    /// From a link's sub-TLV 31 or 32. `None` for another type, and if flags and length disagree.
    pub(crate) fn of_link(kind: u8, value: &[u8]) -> Option<Self> {
        const LABEL: u8 = sid_flag::VALUE | sid_flag::LOCAL;
        let mut value = Reader::new(value);
        let [flags, weight] = value.array()?;
        let lan_neighbor = match kind {
            LINK_ADJ_SID => None,
            LINK_LAN_ADJ_SID => Some(value.pod()?),
            _ => return None,
        };
        let sid = match flags & LABEL {
            LABEL => SidValue::Label(value.u24()? & 0xf_ffff),
            0 => SidValue::Index(value.u32()?),
            _ => return None,
        };
        value.is_empty().then(|| Self::with_flags(sid, flags, weight, lan_neighbor))
    }

    /// `None` for an unused slot.
    pub(crate) fn of(record: &records::SidValue, lan_neighbor: SystemId) -> Option<Self> {
        let value =
            if record.flags & sid_flag::VALUE == 0 { SidValue::Index } else { SidValue::Label };
        let lan_neighbor = (record.sub_tlv == u16::from(LAN_ADJ_SID)).then_some(lan_neighbor);
        (record.sub_tlv != 0).then(|| {
            Self::with_flags(
                value(record.label_or_index),
                record.flags & sid_flag::DEFINED,
                record.weight,
                lan_neighbor,
            )
        })
    }

    /// The flags octet.
    pub(crate) fn flags(&self) -> u8 {
        let is_label = matches!(self.value, SidValue::Label(_));
        (u8::from(self.ipv6) * sid_flag::FAMILY)
            | (u8::from(is_label) * (sid_flag::VALUE | sid_flag::LOCAL))
            | (u8::from(self.backup) * sid_flag::BACKUP)
            | (u8::from(self.set) * sid_flag::SET)
            | (u8::from(self.persistent) * sid_flag::PERSISTENT)
    }
}

/// `15001(v6)`, or `index 7(set,via 0000.0000.0003)`.
impl fmt::Display for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.value {
            SidValue::Label(label) => write!(f, "{label}")?,
            SidValue::Index(index) => write!(f, "index {index}")?,
        }
        let notes = [
            self.ipv6.then(|| "v6".to_owned()),
            self.backup.then(|| "backup".to_owned()),
            self.set.then(|| "set".to_owned()),
            self.lan_neighbor.map(|neighbor| format!("via {neighbor}")),
        ];
        let notes: Vec<String> = notes.into_iter().flatten().collect();
        if notes.is_empty() { Ok(()) } else { write!(f, "({})", notes.join(",")) }
    }
}

const FLAG_LETTERS: [(char, u8); 6] = [
    ('F', sid_flag::FAMILY),
    ('B', sid_flag::BACKUP),
    ('V', sid_flag::VALUE),
    ('L', sid_flag::LOCAL),
    ('S', sid_flag::SET),
    ('P', sid_flag::PERSISTENT),
];

#[derive(Serialize, Deserialize)]
struct SidJson {
    #[serde(flatten)]
    value: SidValue,
    weight: u8,
    flags: Vec<char>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lan_neighbor: Option<SystemId>,
}

impl From<Sid> for SidJson {
    fn from(sid: Sid) -> Self {
        let flags = FLAG_LETTERS
            .iter()
            .filter(|(_, bit)| sid.flags() & bit != 0)
            .map(|&(letter, _)| letter)
            .collect();
        Self { value: sid.value, weight: sid.weight, flags, lan_neighbor: sid.lan_neighbor }
    }
}

impl From<SidJson> for Sid {
    fn from(json: SidJson) -> Self {
        let flags = FLAG_LETTERS
            .iter()
            .filter(|(letter, _)| json.flags.contains(letter))
            .map(|(_, bit)| bit)
            .sum();
        Self::with_flags(json.value, flags, json.weight, json.lan_neighbor)
    }
}
