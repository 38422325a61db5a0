//! What the kernel knows of IP on a bundle: our addresses, its gateways and its neighbours.

use std::{collections::BTreeSet, net::IpAddr};

use isis_common::wire::ethernet::Mac;
use serde::Deserialize;

use crate::{model::interface::IfIndex, protocol::probe::mapped};

/// An address, and the length of its subnet's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub address: IpAddr,
    pub len: u8,
}

impl Prefix {
    /// Over an IPv6 address, or an IPv4 address that is mapped into one.
    pub fn mask(self) -> u128 {
        let host_bits = (if self.address.is_ipv4() { 32u8 } else { 128 }).saturating_sub(self.len);
        u128::MAX.checked_shl(host_bits.into()).unwrap_or(0)
    }

    pub fn contains(self, other: IpAddr) -> bool {
        let differences = mapped(self.address).to_bits() ^ mapped(other).to_bits();
        self.address.is_ipv4() == other.is_ipv4() && differences & self.mask() == 0
    }

    /// The other address of a subnet that has room for two.
    pub fn other_end(self) -> Option<IpAddr> {
        let flipped = match !self.mask() {
            1 => 1,
            3 => 3,
            _ => return None,
        };
        let other = std::net::Ipv6Addr::from_bits(mapped(self.address).to_bits() ^ flipped);
        Some(other.to_canonical())
    }

    pub fn is_link_local(self) -> bool {
        is_link_local(self.address)
    }
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// `192.0.2.2`, or `192.0.2.2/31`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct ConfiguredAddress {
    pub address: IpAddr,
    pub len: Option<u8>,
}

impl TryFrom<String> for ConfiguredAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = || {
            let (address, len) =
                text.split_once('/').map_or((&*text, None), |(address, len)| (address, Some(len)));
            let (address, len): (IpAddr, _) =
                (address.parse().ok()?, len.map(str::parse).transpose().ok()?);
            let fits =
                len.is_none_or(|len| (1..=if address.is_ipv4() { 32 } else { 128 }).contains(&len));
            (fits && !address.is_unspecified() && !address.is_multicast())
                .then_some(Self { address, len })
        };
        parse().ok_or("expected an address of this host, such as 192.0.2.2 or 2001:db8::2/64")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpNeighbor {
    pub address: IpAddr,
    pub mac: Mac,
    /// IPv6 tells.
    pub is_router: bool,
    /// The kernel has heard from it lately, or is asking, or was told.
    pub is_fresh: bool,
}

/// An interface whose packets cross a bundle: the bond, a VLAN or bridge over it, or a declared member.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IpInterface {
    pub index: IfIndex,
    /// The tag that its frames have on the wire.
    pub vlan: Option<u16>,
    pub mtu: u32,
    pub mac: Option<Mac>,
    pub arp_off: bool,
    pub prefixes: Vec<Prefix>,
    /// The gateway of the shortest prefix comes first.
    pub gateways: Vec<IpAddr>,
    pub neighbors: Vec<IpNeighbor>,
}

/// Where to look for a bundle's interfaces.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SubnetQuery {
    pub name: String,
    /// The bundle is no bond, so an interface of its name stands for it, if there is one.
    pub is_name_root: bool,
    /// The interfaces that send straight onto the bundle, each with the tag that it adds.
    pub roots: Vec<(IfIndex, Option<u16>)>,
    /// The members of a declared bundle, which may have addresses themselves.
    pub members: Vec<IfIndex>,
    /// If there are any, other VLANs are left out.
    pub vlans: BTreeSet<u16>,
    /// Whether gateways and neighbours are wanted.
    pub needs_peers: bool,
    /// The addresses that the configuration gives to the probes.
    pub configured: Vec<IpAddr>,
}

/// What the kernel knows of IP on one bundle.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subnets {
    pub interfaces: Vec<IpInterface>,
    /// The bundle is a port of a bridge that does not forward by it.
    pub is_blocked: bool,
    /// Those configured addresses that belong to an unrelated Ethernet interface, with its name.
    pub foreign: Vec<(IpAddr, String)>,
}
