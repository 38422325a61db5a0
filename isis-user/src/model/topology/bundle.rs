//! One of the host's bundles, and its ports.

use std::{collections::BTreeSet, net::IpAddr};

use isis_common::wire::ethernet::Mac;

use crate::model::{
    config::BundleConfig,
    host_bond::{Driver, InternalPort, LacpPartner},
    interface::{BondMode, HashPolicy, IfIndex, Interface, Lacp},
    port_state::PortState,
    time::Nanos,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalPort {
    /// As in the configuration, for a declared member.
    pub name: String,
    pub interface: Option<Interface>,
    pub state: PortState,
    /// The link id that this host advertises for it.
    pub link_id: u32,
    pub speed_bps: Option<u64>,
    pub lacp: Option<Lacp>,
    pub partner: Option<LacpPartner>,
}

impl LocalPort {
    pub fn ifindex(&self) -> Option<IfIndex> {
        self.interface.as_ref().map(|interface| interface.index)
    }

    /// Whether the host sends on it. If the bundle's `mode` is not known, this means only that it
    /// has carrier.
    pub fn is_usable(&self) -> bool {
        self.state == PortState::Usable
    }
}

/// A bond of any driver, or a bundle whose members the configuration lists.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalBundle {
    pub options: BundleConfig,
    pub driver: Driver,
    /// How it sends now. `None` for a `Declared` bundle, and if its driver cannot be read.
    pub mode: Option<BondMode>,
    /// The bond or team device.
    pub device: Option<IfIndex>,
    /// The device is itself a member of another bond, which may not be sending on it.
    pub is_nested: bool,
    /// If it is a port of an Open vSwitch bridge, the host's own interfaces on that bridge.
    pub internal_ports: Vec<InternalPort>,
    pub lacks_link_monitor: bool,
    pub hash_policy: Option<HashPolicy>,
    pub ports: Vec<LocalPort>,
    /// Ports that have left it, each with the time until which it is still listed.
    pub departed: Vec<(LocalPort, Nanos)>,
    /// Whether the bond or one of the declared members has been seen.
    pub has_existed: bool,
    /// Of the bond or other master device, if there is one.
    pub mac: Option<Mac>,
    /// The VLANs of the interfaces above it that the configuration names.
    pub named_vlans: BTreeSet<u16>,
    /// The VLAN that IS-IS runs on, if the configuration tells.
    pub vlan: Option<u16>,
    /// Of the interface that IS-IS runs on.
    pub addresses: Vec<IpAddr>,
    pub carries_speaker: bool,
}

impl LocalBundle {
    pub fn name(&self) -> &str {
        &self.options.name
    }

    /// Whether it has this port, by the same name or under a new one.
    pub(super) fn has(&self, port: &LocalPort) -> bool {
        self.ports.iter().any(|own| {
            own.name == port.name || (own.ifindex().is_some() && own.ifindex() == port.ifindex())
        })
    }

    /// Its ports, and then those that have lately left it.
    pub fn listed(&self) -> impl Iterator<Item = &LocalPort> {
        self.ports.iter().chain(self.departed.iter().map(|(port, _)| port))
    }

    pub fn usable(&self) -> impl Iterator<Item = &LocalPort> + Clone {
        self.ports.iter().filter(|port| port.is_usable())
    }
}

/// A link id that depends on nothing but the name, and so survives restarts and reboots: FNV-1a,
/// kept positive for consumers that read it as an ifIndex.
pub fn link_id_of(name: &str) -> u32 {
    let hash = name
        .bytes()
        .fold(0x811c_9dc5_u32, |hash, octet| (hash ^ u32::from(octet)).wrapping_mul(0x0100_0193));
    (hash & 0x7fff_ffff).max(1)
}
