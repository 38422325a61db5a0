//! Whom a bundle's probes can go to, in each VLAN and by each member: one pure function.

mod neighbors;
mod router;
mod sources;
#[cfg(test)]
pub(super) mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use isis_common::{ids::SystemId, layout::probes::MAX_VLANS, wire::ethernet::Mac};
pub use sources::{LocalAddress, local_addresses};

use super::{
    addressing::{AddressingError, Origin},
    overheard::HeardMachines,
};
use crate::model::{
    config::ProbeConfig, interface::IfIndex, probe::Vlan, subnet::Subnets, time::Nanos,
    topology::LocalBundle,
};

/// One of a router's links, by the router's own id for it.
pub type RouterLink = (SystemId, u32);

/// The way to a peer by one usable member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub origin: Origin,
    pub mtu: u32,
    pub peer_mac: Mac,
    /// An echo needs none.
    pub peer_address: Option<IpAddr>,
    /// The return paths that can be asked for.
    pub labels: Vec<(u32, RouterLink)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// On an MC-LAG or on routed links, each member may lead to a router of its own.
    Router,
    Neighbor(IpAddr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub vlan: Vlan,
    pub role: Role,
    pub paths: BTreeMap<IfIndex, Path>,
    /// Neither the kernel nor anything that was heard lately knows of the peer any more.
    pub is_forgotten: bool,
    /// One of the host's routes leads to the peer.
    pub is_gateway: bool,
}

impl Target {
    fn new(vlan: Vlan, role: Role) -> Self {
        Self { vlan, role, paths: BTreeMap::new(), is_forgotten: false, is_gateway: false }
    }
}

/// Why there is nothing to send. A later variant has got further.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TargetError {
    NoAddress,
    NoPeer,
    /// The peer does not answer ARP or neighbour discovery.
    Unresolved(IpAddr),
    NoLabels,
    Addressing(AddressingError),
}

/// A router that a member could ask for its MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Askable {
    pub origin: Origin,
    pub peer: IpAddr,
    pub is_resolved: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Targets {
    /// In each VLAN the router comes first, and then the neighbours that are most likely to answer.
    pub targets: Vec<Target>,
    /// Why some usable member, or every one, has no path.
    pub error: Option<TargetError>,
    pub askable: Vec<Askable>,
    /// For each VLAN that is in use, where a broadcast may come from.
    pub broadcasters: BTreeMap<Vlan, Origin>,
    /// The VLANs that are in use and have no target, or are beyond the limit.
    pub unprobed_vlans: Vec<Vlan>,
}

/// What IS-IS says of the router at the far end of a member.
#[derive(Clone, Debug, Default)]
pub struct FarEnd {
    pub router: Option<SystemId>,
    /// Its member Adj-SIDs towards us, each with whether it is for IPv6.
    pub labels: Vec<(u32, RouterLink, bool)>,
}

#[derive(Clone, Debug)]
pub struct HelloSender {
    pub system: SystemId,
    pub mac: Mac,
    /// 0 if the hello was untagged, or the driver hid its tag.
    pub vlan: u16,
    pub addresses: Vec<IpAddr>,
}

#[derive(Clone, Copy)]
pub struct TargetInputs<'a> {
    pub bundle: &'a LocalBundle,
    pub config: &'a ProbeConfig,
    pub subnets: &'a Subnets,
    /// The members that can be probed: the usable ports that have our program.
    pub far_ends: &'a BTreeMap<IfIndex, FarEnd>,
    pub hellos: &'a [HelloSender],
    pub overheard: &'a HeardMachines,
    /// The targets that are in use. A failing member may be the one that hellos and ARP go by, so a
    /// peer is kept although nothing tells of it any more.
    pub in_use: &'a [Target],
    pub now: Nanos,
}

impl Targets {
    pub fn members(&self) -> BTreeSet<IfIndex> {
        self.targets.iter().flat_map(|target| target.paths.keys().copied()).collect()
    }

    /// Both addresses must match, since another network may use the same private subnet.
    pub fn has_peer(&self, vlan: Vlan, address: IpAddr, mac: Mac) -> bool {
        let targets = self.targets.iter().filter(|target| target.vlan == vlan);
        let mut paths = targets.flat_map(|target| target.paths.values());
        paths.any(|path| (path.peer_address, path.peer_mac) == (Some(address), mac))
    }
}

/// The VLANs that the configuration names, or else those in which the host has an address or a
/// guest talks. We must not show our MAC address in a VLAN that this host does not use.
fn vlans_in_use(inputs: TargetInputs<'_>, addresses: &[LocalAddress<'_>]) -> Vec<Vlan> {
    let TargetInputs { bundle, config, .. } = inputs;
    let routable = addresses.iter().filter(|own| !own.prefix.is_link_local());
    let mut vlans = BTreeSet::from_iter(routable.map(|own| own.vlan));
    let named = BTreeSet::from_iter(
        bundle.options.vlan.iter().chain(&bundle.named_vlans).map(|&id| Vlan(id)),
    );
    if bundle.options.address.is_some() {
        vlans = addresses.iter().map(|own| own.vlan).collect();
    } else if let Some(id) = bundle.options.vlan {
        vlans = [Vlan(id)].into();
    } else if !named.is_empty() {
        vlans = named;
    } else if config.method.asks_neighbors() && config.peer.is_none() {
        vlans.extend(inputs.overheard.used_vlans());
    }
    if vlans.is_empty() {
        vlans.extend(addresses.iter().map(|own| own.vlan).min().or(Some(Vlan::UNTAGGED)));
    }
    let mut vlans = Vec::from_iter(vlans);
    // The VLAN of a configured peer or of IS-IS comes first.
    let has_any = |vlan: Vlan, peers: &mut dyn Iterator<Item = &IpAddr>| {
        let peers = Vec::from_iter(peers);
        let mut own = addresses.iter().filter(|own| own.vlan == vlan);
        own.any(|own| peers.iter().any(|&&peer| own.prefix.contains(peer)))
    };
    vlans.sort_by_cached_key(|&vlan| {
        let mut heard = inputs.hellos.iter().flat_map(|hello| &hello.addresses);
        (!has_any(vlan, &mut config.peer.iter()), !has_any(vlan, &mut heard))
    });
    vlans
}

pub fn choose(inputs: TargetInputs<'_>) -> Targets {
    let TargetInputs { bundle, config, subnets, .. } = inputs;
    let addresses = local_addresses(bundle, &subnets.interfaces);
    let mut vlans = vlans_in_use(inputs, &addresses);
    let mut found = Targets {
        unprobed_vlans: vlans.split_off(vlans.len().min(MAX_VLANS)),
        ..Targets::default()
    };
    let mut errors = Vec::new();
    // A configured peer, a reflector and the labels are each in one VLAN.
    let has_one_peer = config.peer.is_some() || router::is_special(config.method);
    for vlan in vlans {
        let own = Vec::from_iter(addresses.iter().copied().filter(|own| own.vlan == vlan));
        match sources::broadcaster(inputs, vlan) {
            Ok(origin) => found.broadcasters.extend(origin.map(|origin| (vlan, origin))),
            Err(error) => errors.push(TargetError::Addressing(error)),
        }
        let has_router = found.targets.iter().any(|target| target.role == Role::Router);
        if has_one_peer && has_router {
            continue;
        }
        let mut router = router::find(inputs, vlan, &own, !has_router);
        found.askable.append(&mut router.askable);
        let mut targets = Vec::from_iter(router.target);
        if config.method.asks_neighbors() && config.peer.is_none() {
            let neighbors = neighbors::find(inputs, vlan, &own, targets.first());
            targets.extend(neighbors);
        }
        let gateways = inputs.interfaces_in(vlan).flat_map(|interface| &interface.gateways);
        for target in &mut targets {
            let mut peers = target.paths.values().filter_map(|path| path.peer_address);
            target.is_gateway = peers.any(|peer| gateways.clone().any(|&known| known == peer));
        }
        if targets.is_empty() && !has_one_peer {
            found.unprobed_vlans.push(vlan);
        }
        found.targets.append(&mut targets);
        errors.extend(router.error);
    }
    if found.targets.is_empty() {
        found.unprobed_vlans.clear();
    }
    if found.members().len() < inputs.far_ends.len() {
        found.error = errors.into_iter().max();
    }
    found
}
