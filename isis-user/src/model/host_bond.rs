//! A bond of this host, in the same terms whichever driver runs it.

use isis_common::wire::ethernet::Mac;
use serde::{Deserialize, Serialize};

use super::{
    interface::{BondMode, HashPolicy, IfIndex, Lacp},
    port_state::PortState,
};

/// What spreads a bundle's traffic over its members.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Driver {
    Bonding,
    Team,
    OpenVSwitch,
    /// The configuration lists the members, and they are in no bond that can be read.
    #[default]
    Declared,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostBond {
    pub name: String,
    pub driver: Driver,
    /// A bond of Open vSwitch has no device.
    pub device: Option<IfIndex>,
    /// How the driver sends now, which may not be what was configured. `None` if it cannot be read.
    pub mode: Option<BondMode>,
    /// The driver never looks at its members' links, and so never fails over.
    pub lacks_link_monitor: bool,
    /// Only for the modes of the bonding driver that hash.
    pub hash_policy: Option<HashPolicy>,
    pub members: Vec<DriverPort>,
    /// If the bond is a port of an Open vSwitch bridge, the host's own interfaces on that bridge.
    pub internal_ports: Vec<InternalPort>,
}

impl HostBond {
    /// By its name in the kernel, which is unique.
    pub fn member(&self, name: &str) -> Option<&DriverPort> {
        self.members.iter().find(|member| member.name == name)
    }
}

/// A member, as its bond's driver sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriverPort {
    pub name: String,
    /// `None` if Open vSwitch lists an interface that does not exist.
    pub index: Option<IfIndex>,
    pub state: PortState,
    pub lacp: Option<Lacp>,
    pub partner: Option<LacpPartner>,
}

/// An interface of the host on an Open vSwitch bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InternalPort {
    pub index: IfIndex,
    /// The tag that its frames have when they leave by the bond.
    pub vlan: Option<u16>,
}

/// The sender of the LACP that a member hears.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LacpPartner {
    /// A MAC address, in lower case.
    pub system: String,
    pub key: u16,
    pub port: u16,
}

impl LacpPartner {
    /// `None` for the address of all zeros, which every driver shows when it hears no partner.
    pub fn new(system: &str, key: u16, port: u16) -> Option<Self> {
        let mut octets = Mac::default();
        hex::decode_to_slice(system.replace(':', ""), &mut octets).ok()?;
        (octets != Mac::default()).then(|| Self { system: system.to_lowercase(), key, port })
    }
}

/// Why a team or Open vSwitch could not be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReadFailure {
    pub driver: Driver,
    /// The team's name, or that of Open vSwitch.
    pub subject: String,
    pub cause: String,
    /// False if the sockets of Open vSwitch are not where we look, and never were. It may run in a
    /// container, and have no bond at all.
    pub hides_bonds: bool,
}
