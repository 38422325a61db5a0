//! The host's interfaces, as the kernel describes them.

use std::{collections::BTreeMap, fmt, net::IpAddr};

use bytemuck::{Pod, Zeroable};
use isis_common::wire::ethernet::Mac;
use serde::{Deserialize, Serialize};

use super::mirror::OtherUse;

/// The kernel's number for an interface.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    Pod,
    Zeroable,
)]
#[repr(transparent)]
#[serde(transparent)]
pub struct IfIndex(pub u32);

impl fmt::Display for IfIndex {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub index: IfIndex,
    pub name: String,
    /// `None` if it is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub admin_up: bool,
    pub carrier: bool,
    pub arp_off: bool,
    pub speed_bps: Option<u64>,
    /// As its bond counts them, or else how often it lost carrier.
    pub link_failures: Option<u32>,
    pub kind: Kind,
    /// The bond, bridge or team that it is in.
    pub master: Option<IfIndex>,
    pub bond_port: Option<BondPort>,
    /// Read only for a speaker or a mirror port.
    pub addresses: Vec<IpAddr>,
}

#[derive(Clone, Copy)]
pub struct PacketCounts {
    /// The frames that the interface or the kernel had no room for.
    pub receive_drops: u64,
    pub transmitted: u64,
    /// Those that its driver would not send.
    pub transmit_drops: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Plain,
    Bond {
        mode: BondMode,
        active_aggregator: Option<u16>,
    },
    Vlan {
        parent: IfIndex,
        id: u16,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BondMode {
    Lacp,
    ActiveBackup,
    /// Every mode in which all members that are up carry traffic.
    Balance,
}

/// A bond member's state, as the bonding driver sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BondPort {
    pub bond: IfIndex,
    pub mii_up: bool,
    pub active: bool,
    pub aggregator: Option<u16>,
    /// `None` outside 802.3ad.
    pub lacp: Option<Lacp>,
}

/// The state of LACP at this end of a link, and as last heard from the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lacp {
    pub actor: LacpState,
    pub partner: LacpState,
}

/// The state octet of IEEE 802.1AX. In JSON it is the names of the flags that are set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<String>", from = "Vec<String>")]
pub struct LacpState(pub u8);

impl LacpState {
    pub const COLLECTING: u8 = 1 << 4;
    pub const DISTRIBUTING: u8 = 1 << 5;
    const FLAGS: [&str; 8] = [
        "activity",
        "short-timeout",
        "aggregation",
        "synchronization",
        "collecting",
        "distributing",
        "defaulted",
        "expired",
    ];

    pub fn flags(self) -> impl Iterator<Item = (&'static str, bool)> {
        Self::FLAGS.into_iter().zip(0..).map(move |(name, bit)| (name, self.0 >> bit & 1 != 0))
    }
}

impl From<LacpState> for Vec<String> {
    fn from(state: LacpState) -> Self {
        state.flags().filter(|&(_, is_set)| is_set).map(|(name, _)| name.to_owned()).collect()
    }
}

impl From<Vec<String>> for LacpState {
    fn from(names: Vec<String>) -> Self {
        let set =
            Self::FLAGS.iter().zip(0..).filter(|(flag, _)| names.iter().any(|name| name == *flag));
        Self(set.map(|(_, bit)| 1 << bit).sum())
    }
}

/// The interfaces that the configuration names, and those under them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces {
    pub by_index: BTreeMap<IfIndex, Interface>,
    /// By the name in the configuration, which a renamed interface keeps.
    pub named: BTreeMap<String, IfIndex>,
    /// Read only for mirror ports: what else gets frames by each.
    pub users: BTreeMap<IfIndex, OtherUse>,
}

impl Interfaces {
    pub fn get(&self, name: &str) -> Option<&Interface> {
        self.by_index.get(self.named.get(name)?)
    }
}
