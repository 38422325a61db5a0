//! The host's own addresses on a bundle.

use std::net::IpAddr;

use super::TargetInputs;
use crate::{
    decision::probe::addressing::{AddressingError, Origin},
    model::{
        config::ConfiguredAddress,
        probe::Vlan,
        subnet::{IpInterface, Prefix},
        topology::{LocalBundle, LocalPort},
    },
};

#[derive(Clone, Copy)]
pub struct LocalAddress<'a> {
    pub prefix: Prefix,
    pub vlan: Vlan,
    /// For a configured address that no interface has, the interface that routes to its VLAN.
    pub interface: Option<&'a IpInterface>,
}

/// The configured address, or else all on the bundle's VLAN or, if none is named, on any. IPv4
/// comes first and link-local addresses last.
pub fn local_addresses<'a>(
    bundle: &LocalBundle,
    interfaces: &'a [IpInterface],
) -> Vec<LocalAddress<'a>> {
    let mut addresses = Vec::new();
    for interface in interfaces {
        let vlan = Vlan::of_tag(interface.vlan.or(bundle.options.vlan));
        let local = |&prefix: &Prefix| LocalAddress { prefix, vlan, interface: Some(interface) };
        addresses.extend(interface.prefixes.iter().map(local));
    }
    let Some(ConfiguredAddress { address, len }) = bundle.options.address else {
        addresses.retain(|own| bundle.vlan.is_none() || own.vlan.tag() == bundle.vlan);
        addresses.sort_by_key(|own| {
            (own.prefix.is_link_local(), own.vlan, own.prefix.address.is_ipv6())
        });
        return addresses;
    };
    let assumed = LocalAddress {
        prefix: Prefix { address, len: if address.is_ipv4() { 24 } else { 64 } },
        vlan: Vlan::of_tag(bundle.vlan),
        interface: interfaces.iter().find(|interface| interface.vlan == bundle.vlan),
    };
    let found = addresses.into_iter().find(|own| own.prefix.address == address).unwrap_or(assumed);
    vec![LocalAddress { prefix: Prefix { address, len: len.unwrap_or(found.prefix.len) }, ..found }]
}

impl<'a> TargetInputs<'a> {
    /// The members that can be probed.
    pub(super) fn ports(self) -> impl Iterator<Item = &'a LocalPort> {
        let is_probed = move |port: &&LocalPort| {
            port.ifindex().is_some_and(|ifindex| self.far_ends.contains_key(&ifindex))
        };
        self.bundle.ports.iter().filter(is_probed)
    }

    pub(super) fn interfaces_in(self, vlan: Vlan) -> impl Iterator<Item = &'a IpInterface> + Clone {
        let interfaces = self.subnets.interfaces.iter();
        interfaces
            .filter(move |interface| interface.vlan.or(self.bundle.options.vlan) == vlan.tag())
    }

    /// A port's origin, with the largest packet that it can send.
    pub(super) fn origin(
        self,
        port: &LocalPort,
        interface: Option<&IpInterface>,
        vlan: Vlan,
        address: Option<IpAddr>,
    ) -> Result<Option<(Origin, u32)>, AddressingError> {
        let origin = Origin::new(self.bundle, self.subnets, port, interface, vlan, address)?;
        let port_mtu = port.interface.as_ref().map_or(0, |link| link.mtu);
        let mtu = interface.map_or(port_mtu, |interface| interface.mtu.min(port_mtu));
        Ok(origin.map(|origin| (origin, mtu)))
    }

    /// Whether the members are routed links, each with an address of its own.
    pub(super) fn has_routed_members(self) -> bool {
        self.subnets.interfaces.iter().any(|interface| {
            self.bundle.ports.iter().any(|port| port.ifindex() == Some(interface.index))
                && interface.prefixes.iter().any(|prefix| !prefix.is_link_local())
        })
    }
}

/// The first member, with the MAC address that the host uses most in a VLAN.
pub fn broadcaster(
    inputs: TargetInputs<'_>,
    vlan: Vlan,
) -> Result<Option<Origin>, AddressingError> {
    let Some(port) = inputs.ports().next().filter(|_| !inputs.has_routed_members()) else {
        return Ok(None);
    };
    let interface = inputs.interfaces_in(vlan).next();
    Ok(inputs.origin(port, interface, vlan, None)?.map(|(origin, _)| origin))
}
