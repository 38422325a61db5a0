//! The one rule for the addresses in our frames. A switch learns from every frame, and a neighbour
//! from every ARP packet, so a wrong address in a probe can take the host off the network.
//!
//! 1. We send an IP address only with the MAC address that the host itself uses for it.
//! 2. We send a MAC address only from a member that the host itself would use for it.
//!
//! Every frame of the probes is built from an [`Origin`], and only this module can make one.

use std::net::IpAddr;

use isis_common::wire::ethernet::Mac;
use serde::Serialize;

use crate::{
    model::{
        host_bond::Driver,
        interface::{BondMode, IfIndex, Interface},
        probe::Vlan,
        subnet::{IpInterface, Subnets},
        topology::{LocalBundle, LocalPort},
    },
    protocol::{
        probe::{self, Headers},
        solicitation::Solicitation,
    },
};

/// Why it is not known which addresses the host would send by a member.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case", tag = "reason")]
pub enum AddressingError {
    /// The members belong to a team, a switch or a bond whose mode cannot be read.
    UnknownMode,
    /// Open vSwitch moves each MAC address from member to member as it likes.
    SourceLoadBalancing,
    /// The bond is a member of another bond, which may not be sending on it.
    Nested,
    /// The spanning tree blocks the bond.
    Blocked,
    /// No interface of the host is known to send by the members with their own MAC address.
    NoInterface,
    /// A configured address belongs to an interface that has nothing to do with the bundle.
    ForeignAddress { address: IpAddr, interface: String },
}

/// What a member does with the host's MAC addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// Every member that is in use sends every address.
    Shared,
    /// The bond gives a frame the MAC address of the member that it leaves by.
    PerMember,
}

pub fn sharing(bundle: &LocalBundle) -> Result<Sharing, AddressingError> {
    match bundle.mode {
        _ if bundle.is_nested => Err(AddressingError::Nested),
        Some(BondMode::Tlb | BondMode::Alb) => Ok(Sharing::PerMember),
        Some(BondMode::Slb) => Err(AddressingError::SourceLoadBalancing),
        Some(_) => Ok(Sharing::Shared),
        None if bundle.driver == Driver::Declared => Ok(Sharing::Shared),
        None => Err(AddressingError::UnknownMode),
    }
}

/// The member that a frame leaves by, and the addresses that it may have there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    port: IfIndex,
    vlan: Vlan,
    mac: Mac,
    address: Option<IpAddr>,
    /// Whether ARP or neighbour discovery may say that `address` belongs to `mac`.
    may_announce: bool,
}

impl Origin {
    /// For frames that the host would send from `interface`, or from the bond itself if it has no
    /// interface in that VLAN. `Ok(None)` for a port that the host does not send on.
    pub fn new(
        bundle: &LocalBundle,
        subnets: &Subnets,
        port: &LocalPort,
        interface: Option<&IpInterface>,
        vlan: Vlan,
        address: Option<IpAddr>,
    ) -> Result<Option<Self>, AddressingError> {
        let sharing = sharing(bundle)?;
        if subnets.is_blocked {
            return Err(AddressingError::Blocked);
        } else if let Some((address, interface)) = subnets.foreign.first().cloned() {
            return Err(AddressingError::ForeignAddress { address, interface });
        }
        let Some(link @ Interface { mac: Some(port_mac), .. }) =
            port.interface.as_ref().filter(|_| port.is_usable())
        else {
            return Ok(None);
        };
        let host_mac = interface.and_then(|interface| interface.mac).or(bundle.mac);
        let host_mac = host_mac.or_else(|| subnets.interfaces.first()?.mac);
        let host_mac = host_mac.ok_or(AddressingError::NoInterface)?;
        // Nothing says how declared members send. Their own MAC address is the only safe one, and
        // a member that belongs to something else uses it only if it has the address itself.
        let is_own_interface = interface.is_some_and(|interface| interface.index == link.index);
        let is_known = host_mac == *port_mac && (link.master.is_none() || is_own_interface);
        if bundle.driver == Driver::Declared && !is_known {
            return Err(AddressingError::NoInterface);
        }
        // The member that has the bond's own address also sends for the bridges and VLANs above.
        let sends_as_itself = sharing == Sharing::PerMember && bundle.mac != Some(*port_mac);
        let has_address = interface.is_some_and(|interface| {
            !interface.arp_off
                && interface.prefixes.iter().any(|prefix| Some(prefix.address) == address)
        });
        // balance-alb tells each neighbour a MAC address of its own choice.
        let is_balanced_by_arp =
            bundle.mode == Some(BondMode::Alb) && address.is_some_and(|own| own.is_ipv4());
        Ok(Some(Self {
            port: link.index,
            vlan,
            mac: if sends_as_itself { *port_mac } else { host_mac },
            address,
            may_announce: has_address && !sends_as_itself && !is_balanced_by_arp,
        }))
    }

    pub fn port(self) -> IfIndex {
        self.port
    }

    pub fn vlan(self) -> Vlan {
        self.vlan
    }

    pub fn mac(self) -> Mac {
        self.mac
    }

    pub fn address(self) -> Option<IpAddr> {
        self.address
    }

    /// `source` is an address that the configuration gives to echoes. [`Self::new`] has made sure
    /// that no other interface answers for it.
    pub fn headers(
        self,
        peer_mac: Mac,
        source: Option<IpAddr>,
        destination: IpAddr,
    ) -> Option<Headers> {
        let is_alike = |address: &IpAddr| address.is_ipv4() == destination.is_ipv4();
        let source = source.filter(is_alike).or(self.address.filter(is_alike))?;
        let (macs, addresses) = ([self.mac, peer_mac], [source, destination]);
        Some(Headers { macs, vlan: self.vlan.tag(), label: None, addresses })
    }

    /// `may_announce` is false where the answer must come back to this member's own MAC address.
    pub fn solicitation(
        self,
        peer: IpAddr,
        peer_mac: Option<Mac>,
        may_announce: bool,
    ) -> Solicitation {
        let Self { mac, address, .. } = self;
        let announces = may_announce
            && self.may_announce
            && address.is_some_and(|own| own.is_ipv4() == peer.is_ipv4());
        Solicitation { mac, vlan: self.vlan.tag(), address, announces, peer, peer_mac }
    }

    pub fn broadcast(self, token: u64, serial: u64) -> Vec<u8> {
        probe::broadcast(self.mac, self.vlan.tag(), token, serial)
    }
}
