//! What the kernel program must know to recognise our probes and to answer those of others.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{
    layout::probes::{Endpoint, EndpointKey, MAX_ADDRESSES},
    wire::{ethernet::as_number, udp::Address},
};

use super::target::{Target, local_addresses};
use crate::{
    decision::hook,
    model::{interface::IfIndex, subnet::IpInterface, topology::LocalBundle},
    protocol::probe::mapped,
};

pub type Endpoints = BTreeMap<EndpointKey, Endpoint>;

fn words(address: IpAddr) -> Address {
    bytemuck::cast(mapped(address).octets())
}

/// By interface index. A micro session id has 16 bits, so it is the low half of the link id, or
/// the next that is free and not zero.
pub fn micro_ids(bundle: &LocalBundle) -> BTreeMap<IfIndex, u16> {
    let mut ids = BTreeMap::new();
    for (ifindex, link_id) in
        bundle.ports.iter().filter_map(|port| Some((port.ifindex()?, port.link_id)))
    {
        let mut candidates = (0..=u16::MAX).map(|step| (link_id as u16).wrapping_add(step));
        let free = candidates.find(|&id| id != 0 && ids.values().all(|&taken| taken != id));
        ids.extend(free.map(|id| (ifindex, id)));
    }
    ids
}

/// Probes come back by any port, whether or not it is usable.
pub fn add_prober(
    endpoints: &mut Endpoints,
    bundle: &LocalBundle,
    target: &Target,
    is_reflected: bool,
) {
    for ifindex in bundle.ports.iter().filter_map(|port| port.ifindex()) {
        let path = target.paths.get(&ifindex).or(target.paths.values().next());
        if let Some((path, address)) = path.and_then(|path| Some((path, path.origin.address()?))) {
            let endpoint = endpoints
                .entry(EndpointKey { ifindex: ifindex.0, address: words(address) })
                .or_default();
            endpoint.peer =
                path.peer_address.filter(|_| is_reflected).map(words).unwrap_or_default();
        }
    }
}

/// The addresses that a member answers on.
pub fn reflected_addresses(endpoints: &Endpoints, ifindex: IfIndex) -> Vec<IpAddr> {
    let keys = endpoints
        .iter()
        .filter(|(key, endpoint)| key.ifindex == ifindex.0 && endpoint.reflector_id != 0);
    let address = |key: &EndpointKey| IpAddr::from(bytemuck::cast::<_, [u8; 16]>(key.address));
    keys.map(|(key, _)| address(key).to_canonical()).collect()
}

/// What is kept for a member that reflects.
pub struct ReflectingMember {
    /// The member's index in the `reflections` map.
    pub slot: u32,
    pub driver: String,
}

/// Returns how many addresses the bundle has, which may be more than are answered on.
pub fn add_reflector(
    endpoints: &mut Endpoints,
    bundle: &LocalBundle,
    interfaces: &[IpInterface],
    members: &BTreeMap<IfIndex, ReflectingMember>,
    clock_offset: u64,
) -> usize {
    let sources = local_addresses(bundle, interfaces);
    for (ifindex, reflector_id) in micro_ids(bundle) {
        let mut ports = bundle.ports.iter().flat_map(|port| &port.interface);
        let port = ports.find(|port| port.index == ifindex);
        let (Some(port), Some(member)) = (port, members.get(&ifindex)) else { continue };
        let (port_mac, slot) = (port.mac.unwrap_or_default(), member.slot);
        let redirects_replies = hook::redirects_replies(port, &member.driver).into();
        // Every VLAN has the same link-local address, and the first keeps it.
        for source in sources.iter().take(MAX_ADDRESSES).rev() {
            let endpoint = endpoints
                .entry(EndpointKey { ifindex: ifindex.0, address: words(source.prefix.address) })
                .or_default();
            let (mask, vlan) = (bytemuck::cast(source.prefix.mask().to_be_bytes()), source.vlan.0);
            let macs = [
                source.interface.and_then(|interface| interface.mac).unwrap_or(port_mac),
                port_mac,
            ]
            .map(as_number);
            *endpoint = Endpoint {
                clock_offset,
                macs,
                mask,
                slot,
                reflector_id,
                vlan,
                redirects_replies,
                ..*endpoint
            };
        }
    }
    sources.len()
}
