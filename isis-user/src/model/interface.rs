//! The host's interfaces, as the kernel describes them.

use std::{collections::BTreeMap, fmt, net::IpAddr};

use bytemuck::{Pod, Zeroable};
use isis_common::wire::ethernet::Mac;
use serde::{Deserialize, Serialize};

use super::{
    host_bond::{HostBond, ReadFailure},
    mirror::OtherUse,
};

/// The kernel's `MAX_NEST_DEV`: no more interfaces than this are stacked on each other.
const DEEPEST_STACK: usize = 8;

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
    pub is_half_duplex: bool,
    /// Frames that arrived damaged, such as those with a bad CRC.
    pub receive_errors: u64,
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
    /// Of the bonding driver.
    Bond(BondSettings),
    Team,
    Bridge,
    Vrf,
    Vlan {
        parent: IfIndex,
        id: u16,
    },
}

impl Kind {
    pub fn is_bond_or_team(self) -> bool {
        matches!(self, Self::Bond(_) | Self::Team)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BondSettings {
    /// `None` for a mode that is newer than this program.
    pub mode: Option<BondMode>,
    pub active_aggregator: Option<u16>,
    /// Neither `miimon` nor the ARP monitor is on.
    pub lacks_link_monitor: bool,
    pub hash_policy: Option<HashPolicy>,
}

/// How a bond chooses the member for a frame. The names are those of the bonding driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
pub enum BondMode {
    #[serde(rename = "802.3ad")]
    #[strum(serialize = "802.3ad")]
    Lacp,
    /// Also team's `random`.
    #[serde(rename = "balance-rr")]
    #[strum(serialize = "balance-rr")]
    RoundRobin,
    /// Any hash without LACP.
    #[serde(rename = "balance-xor")]
    #[strum(serialize = "balance-xor")]
    Xor,
    #[serde(rename = "broadcast")]
    #[strum(serialize = "broadcast")]
    Broadcast,
    #[serde(rename = "active-backup")]
    #[strum(serialize = "active-backup")]
    ActiveBackup,
    #[serde(rename = "balance-tlb")]
    #[strum(serialize = "balance-tlb")]
    Tlb,
    #[serde(rename = "balance-alb")]
    #[strum(serialize = "balance-alb")]
    Alb,
    /// Open vSwitch without LACP: each source address leaves by one member at a time.
    #[serde(rename = "balance-slb")]
    #[strum(serialize = "balance-slb")]
    Slb,
}

impl BondMode {
    /// Whether the switch must treat the members' ports as one link aggregation group.
    pub fn needs_lag(self) -> bool {
        matches!(self, Self::Lacp | Self::RoundRobin | Self::Xor | Self::Broadcast)
    }
}

/// The bonding driver's `xmit_hash_policy`, as far as it matters to one host's traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::IntoStaticStr)]
pub enum HashPolicy {
    #[serde(rename = "layer2")]
    #[strum(serialize = "layer2")]
    Layer2,
    #[serde(rename = "vlan+srcmac")]
    #[strum(serialize = "vlan+srcmac")]
    VlanAndSourceMac,
    /// It includes IP addresses.
    #[serde(skip)]
    Layer3,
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
    pub const SYNCHRONIZATION: u8 = 1 << 3;
    pub const COLLECTING: u8 = 1 << 4;
    pub const DISTRIBUTING: u8 = 1 << 5;
    /// This end hears no LACP, and has given up waiting for it.
    pub const DEFAULTED: u8 = 1 << 6;
    /// This end has heard no LACP for one timeout.
    pub const EXPIRED: u8 = 1 << 7;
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

    /// Whether any of these flags is set.
    pub fn has(self, flags: u8) -> bool {
        self.0 & flags != 0
    }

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

/// The interfaces that the configuration names, and those under them; or else every bond.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces {
    pub by_index: BTreeMap<IfIndex, Interface>,
    /// By the name in the configuration, which a renamed interface keeps.
    pub named: BTreeMap<String, IfIndex>,
    /// Read only for mirror ports: what else gets frames by each.
    pub users: BTreeMap<IfIndex, OtherUse>,
    pub bonds: Vec<HostBond>,
    pub read_failures: Vec<ReadFailure>,
}

impl Interfaces {
    pub fn get(&self, name: &str) -> Option<&Interface> {
        self.by_index.get(self.named.get(name)?)
    }

    /// Whether a name in the configuration stands for anything. A bond of Open vSwitch has a name,
    /// but is no interface.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some() || !self.bonds_named(name).is_empty()
    }

    pub fn device_of(&self, bond: &HostBond) -> Option<&Interface> {
        self.by_index.get(&bond.device?)
    }

    /// The interface under any VLANs, and the id of the VLAN that is nearest to it.
    pub fn under_vlans<'a>(&'a self, mut link: &'a Interface) -> (&'a Interface, Option<u16>) {
        let mut vlan = None;
        while let Kind::Vlan { parent, id } = link.kind {
            let Some(parent) = self.by_index.get(&parent) else { break };
            (link, vlan) = (parent, Some(id));
        }
        (link, vlan)
    }

    /// The bonds that a name in the configuration stands for, each with the VLAN that leads to it.
    /// A bond is listed once for each such VLAN.
    pub fn bonds_named(&self, name: &str) -> Vec<(&HostBond, Option<u16>)> {
        match self.get(name) {
            Some(link) => self.bonds_beneath(link, DEEPEST_STACK),
            None => {
                let named =
                    self.bonds.iter().filter(|bond| bond.device.is_none() && bond.name == name);
                named.map(|bond| (bond, None)).collect()
            }
        }
    }

    fn bonds_beneath(&self, link: &Interface, depth: usize) -> Vec<(&HostBond, Option<u16>)> {
        let (link, outer_vlan) = self.under_vlans(link);
        let mut found = Vec::new();
        for bond in &self.bonds {
            if bond.device == Some(link.index) {
                found.push((bond, None));
            }
            let internal = bond.internal_ports.iter().filter(|port| port.index == link.index);
            found.extend(internal.map(|port| (bond, port.vlan)));
        }
        if matches!(link.kind, Kind::Bridge | Kind::Vrf) && depth > 0 {
            for port in self.by_index.values().filter(|port| port.master == Some(link.index)) {
                found.extend(self.bonds_beneath(port, depth - 1));
            }
        }
        found.into_iter().map(|(bond, vlan)| (bond, vlan.or(outer_vlan))).collect()
    }
}
