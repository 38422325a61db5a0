//! The other machines of one VLAN that the kernel knows or that have been overheard.

use std::{cmp::Reverse, net::IpAddr};

use isis_common::wire::ethernet::Mac;

use super::{LocalAddress, Path, Role, Target, TargetInputs};
use crate::model::{probe::Vlan, subnet::is_link_local};

/// More are never needed at once.
const MOST_CANDIDATES: usize = 24;

pub fn find(
    inputs: TargetInputs<'_>,
    vlan: Vlan,
    addresses: &[LocalAddress<'_>],
    router: Option<&Target>,
) -> Vec<Target> {
    if inputs.has_routed_members() {
        return Vec::new();
    }
    let interfaces = inputs.interfaces_in(vlan);
    let mut known = Vec::from_iter(interfaces.clone().flat_map(|interface| {
        interface
            .neighbors
            .iter()
            .map(|neighbor| (interface.gateways.contains(&neighbor.address), neighbor))
    }));
    known.sort_by_key(|&(is_gateway, neighbor)| Reverse((is_gateway, neighbor.is_fresh)));
    let mut heard = Vec::from_iter(inputs.overheard.machines(vlan));
    heard.sort_by_key(|&(address, machine)| (address.is_ipv6(), Reverse(machine.heard_at)));
    let mut current: Vec<(IpAddr, Mac)> =
        known.iter().map(|(_, neighbor)| (neighbor.address, neighbor.mac)).collect();
    current.extend(heard.iter().map(|&(address, machine)| (address, machine.mac)));

    // Those in use come first, so that a busy network does not push them out.
    let mut candidates = Vec::new();
    for target in inputs.in_use.iter().filter(|target| target.vlan == vlan) {
        if let (Role::Neighbor(address), Some(path)) = (target.role, target.paths.values().next()) {
            let mac = current.iter().find(|known| known.0 == address).map(|known| known.1);
            candidates.push((address, mac.unwrap_or(path.peer_mac), mac.is_none()));
        }
    }
    candidates.extend(current.iter().map(|&(address, mac)| (address, mac, false)));

    let mut targets: Vec<Target> = Vec::new();
    for (address, mac, is_forgotten) in candidates {
        let mut routers = router.iter().flat_map(|router| router.paths.values());
        let is_own = interfaces.clone().any(|own| {
            own.mac == Some(mac) || own.prefixes.iter().any(|prefix| prefix.address == address)
        }) || inputs
            .bundle
            .ports
            .iter()
            .any(|port| port.interface.as_ref().is_some_and(|link| link.mac == Some(mac)));
        if targets.len() >= MOST_CANDIDATES {
            break;
        } else if !is_own
            && routers.all(|path| path.peer_address != Some(address))
            && targets.iter().all(|target| target.role != Role::Neighbor(address))
        {
            targets.extend(
                target(inputs, vlan, addresses, address, mac)
                    .map(|target| Target { is_forgotten, ..target }),
            );
        }
    }
    targets
}

fn target(
    inputs: TargetInputs<'_>,
    vlan: Vlan,
    addresses: &[LocalAddress<'_>],
    address: IpAddr,
    mac: Mac,
) -> Option<Target> {
    let (interface, own) = match addresses.iter().find(|own| own.prefix.contains(address)) {
        Some(own) => (own.interface, Some(own.prefix.address)),
        // It is in some other subnet, which may be nobody's business here.
        None if addresses.iter().any(|own| !own.prefix.is_link_local()) => return None,
        None if address.is_ipv4() => (inputs.interfaces_in(vlan).next(), None),
        // Neighbour discovery needs some address. The host's link-local address is the same in each VLAN.
        None => inputs.subnets.interfaces.iter().find_map(|interface| {
            let mut own = interface.prefixes.iter().map(|prefix| prefix.address);
            Some((Some(interface), Some(own.find(|&own| is_link_local(own))?)))
        })?,
    };
    let mut target = Target::new(vlan, Role::Neighbor(address));
    for port in inputs.ports() {
        let (origin, mtu) = inputs.origin(port, interface, vlan, own).ok()??;
        let path =
            Path { origin, mtu, peer_mac: mac, peer_address: Some(address), labels: Vec::new() };
        target.paths.insert(origin.port(), path);
    }
    Some(target).filter(|target| !target.paths.is_empty())
}
