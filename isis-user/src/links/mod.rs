//! The host's interfaces: reading them, following them, and finding the ports and bundles in them.

mod features;
pub mod ioctl;
pub mod netlink;
mod port_state;
mod reader;
pub mod topology;
pub mod watch;

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::wire::ethernet::Mac;
pub use port_state::PortState;
pub use reader::LinkReader;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// `None` if it is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub admin_up: bool,
    pub carrier: bool,
    pub speed_bps: Option<u64>,
    pub kind: Kind,
    pub bond_port: Option<BondPort>,
    /// Read only for a speaker.
    pub addresses: Vec<IpAddr>,
    /// Read only for steering; `None` if the kernel does not tell.
    pub takes_xdp_redirects: Option<bool>,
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
        parent: u32,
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
    pub bond: u32,
    pub mii_up: bool,
    pub active: bool,
    pub aggregator: Option<u16>,
    pub collecting: bool,
    pub distributing: bool,
}

/// The interfaces that the configuration names, and those under them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Links {
    pub by_index: BTreeMap<u32, Link>,
    /// By the name in the configuration, which a renamed interface keeps.
    pub named: BTreeMap<String, u32>,
}

impl Links {
    pub fn get(&self, name: &str) -> Option<&Link> {
        self.by_index.get(self.named.get(name)?)
    }
}
