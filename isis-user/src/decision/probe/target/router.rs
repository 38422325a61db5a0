//! The router of one VLAN, or the peer that the configuration names.

use std::net::IpAddr;

use isis_common::wire::ethernet::Mac;

use super::{Askable, HelloSender, LocalAddress, Path, Role, Target, TargetError, TargetInputs};
use crate::{
    decision::probe::overheard::FRESH,
    model::{
        config::ProbeMethod,
        interface::IfIndex,
        probe::Vlan,
        subnet::{IpInterface, Prefix},
        topology::LocalPort,
    },
};

#[derive(Default)]
pub struct RouterSearch {
    pub target: Option<Target>,
    pub error: Option<TargetError>,
    pub askable: Vec<Askable>,
}

/// Whether a method needs more of the router than that it forwards or answers IP.
pub fn is_special(method: ProbeMethod) -> bool {
    method.is_reflected() || method == ProbeMethod::Label
}

/// A hello that names no address in our subnets is taken for the router of the first VLAN only.
pub fn find(
    inputs: TargetInputs<'_>,
    vlan: Vlan,
    addresses: &[LocalAddress<'_>],
    is_first: bool,
) -> RouterSearch {
    let TargetInputs { config, bundle, .. } = inputs;
    let sends_echoes = !config.method.is_reflected() && config.method != ProbeMethod::Ping;
    let mut addresses = addresses.to_vec();
    addresses.retain(|own| {
        let is_alike = |peer: IpAddr| peer.is_ipv4() == own.prefix.address.is_ipv4();
        // No router forwards a link-local address, even back. And only the peer's MAC address matters
        // to an echo.
        (!sends_echoes || !own.prefix.is_link_local())
            && (config.peer.is_none_or(is_alike)
                || (bundle.options.address.is_some() && sends_echoes))
    });
    addresses.sort_by_key(|own| {
        let is_on_link = |address: &IpAddr| own.prefix.contains(*address);
        let mut heard = inputs.hellos.iter().flat_map(|hello| &hello.addresses);
        (!config.peer.iter().any(is_on_link), own.prefix.is_link_local(), !heard.any(is_on_link))
    });
    let mut candidates = Vec::from_iter(addresses.into_iter().map(Some));
    // ARP needs no address of ours.
    if config.method.asks_neighbors()
        && candidates.is_empty()
        && config.peer.is_some_and(|peer| peer.is_ipv4())
    {
        candidates.push(None);
    }
    let mut failed =
        RouterSearch { error: Some(TargetError::NoAddress), ..RouterSearch::default() };
    for own in candidates {
        let mut search = Search { inputs, vlan, is_first, sends_echoes }.from(own);
        if search.target.is_some() {
            return search;
        }
        failed.error = failed.error.max(search.error);
        failed.askable.append(&mut search.askable);
    }
    failed
}

#[derive(Clone, Copy)]
struct Search<'a> {
    inputs: TargetInputs<'a>,
    vlan: Vlan,
    is_first: bool,
    sends_echoes: bool,
}

impl<'a> Search<'a> {
    fn from(self, own: Option<LocalAddress<'a>>) -> RouterSearch {
        let mut search = RouterSearch::default();
        let mut target = Target::new(self.vlan, Role::Router);
        for port in self.inputs.ports() {
            match self.path(port, own, &mut search.askable, &mut target.is_forgotten) {
                Ok(path) => target.paths.extend(path.map(|path| (path.origin.port(), path))),
                Err(error) => search.error = search.error.max(Some(error)),
            }
        }
        RouterSearch { target: Some(target).filter(|target| !target.paths.is_empty()), ..search }
    }

    fn path(
        self,
        port: &LocalPort,
        own: Option<LocalAddress<'a>>,
        askable: &mut Vec<Askable>,
        is_forgotten: &mut bool,
    ) -> Result<Option<Path>, TargetError> {
        let (inputs, Some(ifindex)) = (self.inputs, port.ifindex()) else { return Ok(None) };
        let own = own.map(|own| self.on_port(own, ifindex));
        let configured = inputs.bundle.options.address.map(|configured| configured.address);
        let address = configured.or(own.map(|own| own.prefix.address));
        let interface = own.map_or(inputs.interfaces_in(self.vlan).next(), |own| own.interface);
        let origin =
            inputs.origin(port, interface, self.vlan, address).map_err(TargetError::Addressing)?;
        let Some((origin, mtu)) = origin else { return Ok(None) };

        let found = self.peer(own, ifindex);
        let (peer_mac, peer_address) = match (found.clone(), self.last_peer(address, ifindex)) {
            (Ok(peer), _) => peer,
            (Err(error), Some(last)) => {
                *is_forgotten |= last.1.is_some_and(|last| error == TargetError::Unresolved(last));
                last
            }
            (Err(error), None) => {
                askable.extend(self.askable(port, interface, address, &found));
                return Err(error);
            }
        };
        let kept = found.or_else(|error| match error {
            TargetError::Unresolved(_) => Err(error),
            _ => Ok((peer_mac, peer_address)),
        });
        askable.extend(self.askable(port, interface, address, &kept));

        let is_ipv6 = address.is_some_and(|address| address.is_ipv6());
        let labels = inputs.far_ends.get(&ifindex).into_iter().flat_map(|far_end| &far_end.labels);
        let labels =
            labels.filter(|label| inputs.config.method == ProbeMethod::Label && label.2 == is_ipv6);
        let labels = Vec::from_iter(labels.map(|&(label, link, _)| (label, link)));
        if labels.is_empty() && inputs.config.method == ProbeMethod::Label {
            return Err(TargetError::NoLabels);
        }
        Ok(Some(Path { origin, mtu, peer_mac, peer_address, labels }))
    }

    /// The request comes from an address of the interface in the peer's subnet. An IPv6 router is
    /// known by its link-local address, and must learn the address that we probe from.
    fn askable(
        self,
        port: &LocalPort,
        interface: Option<&IpInterface>,
        probing_from: Option<IpAddr>,
        found: &Result<(Mac, Option<IpAddr>), TargetError>,
    ) -> Option<Askable> {
        let (&Ok((_, Some(peer))) | &Err(TargetError::Unresolved(peer))) = found else {
            return None;
        };
        if interface.is_some_and(|interface| interface.arp_off) {
            return None;
        }
        let mut prefixes = interface.into_iter().flat_map(|interface| &interface.prefixes);
        let probing = prefixes.clone().find(|prefix| {
            peer.is_ipv6() && prefix.address.is_ipv6() && Some(prefix.address) == probing_from
        });
        let address =
            probing.or(prefixes.find(|prefix| prefix.contains(peer))).map(|prefix| prefix.address);
        let (origin, _) = self.inputs.origin(port, interface, self.vlan, address).ok()??;
        Some(Askable { origin, peer, is_resolved: found.is_ok() })
    }

    /// Where the members have the addresses, each member uses its own.
    fn on_port(self, own: LocalAddress<'a>, ifindex: IfIndex) -> LocalAddress<'a> {
        let TargetInputs { bundle, subnets, .. } = self.inputs;
        let is_member = |interface: &IpInterface| {
            bundle.ports.iter().any(|port| port.ifindex() == Some(interface.index))
        };
        let kind = |prefix: Prefix| (prefix.address.is_ipv4(), prefix.is_link_local());
        let interface = subnets.interfaces.iter().find(|interface| interface.index == ifindex);
        let Some(port_interface) = interface.filter(|_| own.interface.is_none_or(is_member)) else {
            return own;
        };
        let mut prefixes = port_interface.prefixes.iter().copied();
        let same = prefixes.clone().find(|&prefix| prefix == own.prefix);
        let prefix = same.or(prefixes.find(|&prefix| kind(prefix) == kind(own.prefix)));
        LocalAddress {
            prefix: prefix.unwrap_or(own.prefix),
            interface: prefix.map_or(own.interface, |_| interface),
            ..own
        }
    }

    fn last_peer(self, address: Option<IpAddr>, ifindex: IfIndex) -> Option<(Mac, Option<IpAddr>)> {
        let mut in_use = self.inputs.in_use.iter();
        let last = in_use.find(|target| (target.vlan, target.role) == (self.vlan, Role::Router))?;
        let paths = last.paths.values().filter(|path| path.origin.address() == address);
        paths
            .min_by_key(|path| path.origin.port() != ifindex)
            .map(|path| (path.peer_mac, path.peer_address))
    }

    fn peer(
        self,
        own: Option<LocalAddress<'a>>,
        ifindex: IfIndex,
    ) -> Result<(Mac, Option<IpAddr>), TargetError> {
        let TargetInputs { config, far_ends, hellos, .. } = self.inputs;
        let is_in_vlan = |hello: &&HelloSender| hello.vlan == 0 || hello.vlan == self.vlan.0;
        let mut hellos = hellos.iter().filter(is_in_vlan);
        if let Some(address) = config.peer {
            let heard =
                hellos.find(|hello| hello.addresses.contains(&address)).map(|hello| hello.mac);
            let mac = self.resolve(address, ifindex).or(heard);
            return mac.map(|mac| (mac, Some(address))).ok_or(TargetError::Unresolved(address));
        }
        let own = own.ok_or(TargetError::NoAddress)?;
        let router = far_ends.get(&ifindex).and_then(|far_end| far_end.router);
        for hello in hellos.filter(|hello| router.is_none_or(|router| hello.system == router)) {
            let address =
                hello.addresses.iter().copied().find(|&address| own.prefix.contains(address));
            if address.is_some() || (self.sends_echoes && self.is_first) {
                return Ok((hello.mac, address));
            }
        }
        let address = self.next_hop(own).ok_or(TargetError::NoPeer)?;
        let mac = self.resolve(address, ifindex).ok_or(TargetError::Unresolved(address))?;
        Ok((mac, Some(address)))
    }

    /// A gateway, the other end of a subnet for two, a known router, or the only neighbour.
    fn next_hop(self, LocalAddress { prefix, interface, .. }: LocalAddress<'_>) -> Option<IpAddr> {
        let gateways =
            || interface.into_iter().flat_map(|interface| interface.gateways.iter().copied());
        let neighbors = interface.into_iter().flat_map(|interface| &interface.neighbors);
        let mut on_link = neighbors.filter(|neighbor| prefix.contains(neighbor.address));
        gateways()
            .find(|&gateway| prefix.contains(gateway))
            .or(prefix.other_end())
            .or(gateways().find(|gateway| gateway.is_ipv6() && self.sends_echoes))
            // An `onlink` route's gateway is outside the subnet.
            .or(gateways().find(|gateway| gateway.is_ipv4() && prefix.address.is_ipv4()))
            .or(on_link.clone().find(|neighbor| neighbor.is_router).map(|router| router.address))
            .or(on_link.next().filter(|_| on_link.next().is_none()).map(|only| only.address))
    }

    /// The kernel's entry, unless that is stale and the peer has been heard since.
    fn resolve(self, address: IpAddr, ifindex: IfIndex) -> Option<Mac> {
        let TargetInputs { overheard, now, .. } = self.inputs;
        let mut interfaces = Vec::from_iter(self.inputs.interfaces_in(self.vlan));
        interfaces.sort_by_key(|interface| interface.index != ifindex);
        let mut neighbors = interfaces.into_iter().flat_map(|interface| &interface.neighbors);
        let entry = neighbors.find(|neighbor| neighbor.address == address);
        let heard =
            overheard.machine(self.vlan, address).filter(|machine| now < machine.heard_at + FRESH);
        let fresh = entry.filter(|entry| entry.is_fresh).map(|entry| entry.mac);
        fresh.or(heard.map(|machine| machine.mac)).or(entry.map(|entry| entry.mac))
    }
}
