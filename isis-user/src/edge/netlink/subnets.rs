//! Asking rtnetlink about IP on a bundle: our addresses, its gateways and its neighbours.

use std::{collections::VecDeque, io, net::IpAddr};

use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    address::AddressMessage,
    neighbour::{NeighbourAttribute, NeighbourMessage},
    route::{RouteAttribute, RouteMessage},
};

use super::{
    bridge::BridgePort,
    links::{Links, ip_address},
    request::{Attributes, Netlink, Reply},
};
use crate::model::{
    interface::{IfIndex, Interface, Kind},
    subnet::{IpInterface, IpNeighbor, SubnetQuery, Subnets},
};

/// The size of `struct ndmsg`, and of `struct rtmsg`.
pub(super) const HEADER_LEN: usize = 12;
const ADDRESS_HEADER_LEN: usize = 8;
const NEXT_HOP_HEADER_LEN: usize = 8;
const RTA_VIA: u16 = 18;
/// A bundle may have thousands of VLANs, and a full table of routes.
const MOST_INTERFACES: usize = 256;
const FAMILIES: [AddressFamily; 2] = [AddressFamily::Inet, AddressFamily::Inet6];

pub struct SubnetReader {
    links: Links,
    netlink: Netlink,
}

impl SubnetReader {
    pub fn open() -> io::Result<Self> {
        Ok(Self { links: Links::open()?, netlink: Netlink::route()? })
    }

    pub fn read(&mut self, query: &SubnetQuery) -> io::Result<Subnets> {
        let mut subnets = Subnets::default();
        let mut links = self.links_above(query, &mut subnets.is_blocked)?;
        links.retain(|(link, vlan)| {
            let is_wanted =
                query.vlans.is_empty() || vlan.is_none_or(|id| query.vlans.contains(&id));
            link.admin_up && is_wanted
        });
        for (link, vlan) in links.into_iter().take(MOST_INTERFACES) {
            let Interface { index, mtu, mac, arp_off, .. } = link;
            let prefixes = self.links.prefixes(index)?;
            let mut interface =
                IpInterface { index, vlan, mtu, mac, arp_off, prefixes, ..IpInterface::default() };
            if query.needs_peers {
                interface.neighbors = self.neighbors(index)?;
                // A link-local address alone is no sign of any route.
                if interface.prefixes.iter().any(|prefix| !prefix.is_link_local()) {
                    interface.gateways = gateways(index)?;
                }
            }
            subnets.interfaces.push(interface);
        }
        for &address in &query.configured {
            let mut prefixes = subnets.interfaces.iter().flat_map(|interface| &interface.prefixes);
            if prefixes.all(|prefix| prefix.address != address) {
                subnets.foreign.extend(self.ethernet_owner(address)?.map(|name| (address, name)));
            }
        }
        Ok(subnets)
    }

    /// The interfaces whose frames leave by a bundle, each with the tag that they have there.
    fn links_above(
        &mut self,
        query: &SubnetQuery,
        is_blocked: &mut bool,
    ) -> io::Result<Vec<(Interface, Option<u16>)>> {
        let mut pending = VecDeque::new();
        if let Some(link) = self.links.by_name(&query.name)?.filter(|_| query.is_name_root) {
            let tag = tag_of(&link);
            pending.push_back((link, tag));
        }
        let members = query.members.iter().map(|&member| (member, None));
        for (index, vlan) in query.roots.iter().copied().chain(members) {
            pending.extend(self.links.by_index(index)?.map(|link| (link, vlan)));
        }
        let roots = Vec::from_iter(pending.iter().map(|(link, _)| link.index));
        let untagged = pending.iter().filter(|(_, vlan)| vlan.is_none());
        let untagged = Vec::from_iter(untagged.map(|(link, _)| link.index));
        for link in self.links.vlans_over(&untagged)? {
            let tag = tag_of(&link);
            pending.push_back((link, tag));
        }

        let mut found = Vec::new();
        for (link, vlan) in pending {
            let master =
                link.master.map(|master| self.links.by_index(master)).transpose()?.flatten();
            let Some(bridge) = master.filter(|master| master.kind == Kind::Bridge) else {
                found.push((link, vlan));
                continue;
            };
            // A bridge's port has no IP of its own.
            let port = BridgePort::read(&mut self.netlink, bridge.index, link.index)?;
            if !port.is_forwarding {
                *is_blocked |= roots.contains(&link.index);
                continue;
            }
            let mut uppers = vec![(None, bridge.clone())];
            let vlans = self.links.vlans_over(&[bridge.index])?;
            uppers.extend(vlans.into_iter().map(|upper| (tag_of(&upper), upper)));
            for (tag, upper) in uppers {
                match (vlan, port.tag_on_wire(tag)) {
                    (outer, Some(None)) => found.push((upper, outer)),
                    (None, Some(inner)) => found.push((upper, inner)),
                    // It does not leave by this port, or leaves with two tags.
                    _ => {}
                }
            }
        }
        found.dedup_by_key(|(link, _)| link.index);
        Ok(found)
    }

    /// The name of the interface that has an address, if it answers ARP for it with a MAC address.
    fn ethernet_owner(&mut self, address: IpAddr) -> io::Result<Option<String>> {
        let replies =
            self.netlink.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()))?;
        let owner = replies.iter().find_map(|reply| {
            let (&[_, _, _, _, owner @ ..], attributes) = reply.split::<ADDRESS_HEADER_LEN>()?;
            let octets =
                attributes.octets(libc::IFA_LOCAL).or(attributes.octets(libc::IFA_ADDRESS))?;
            (ip_address(octets)? == address).then_some(IfIndex(u32::from_ne_bytes(owner)))
        });
        let link = owner.map(|owner| self.links.by_index(owner)).transpose()?.flatten();
        let has_mac = |link: &Interface| link.mac.is_some_and(|mac| mac != [0; 6]) && !link.arp_off;
        Ok(link.filter(has_mac).map(|link| link.name))
    }

    pub(super) fn neighbors(&mut self, index: IfIndex) -> io::Result<Vec<IpNeighbor>> {
        let mut question = NeighbourMessage::default();
        question.attributes.push(NeighbourAttribute::IfIndex(index.0));
        Ok(self
            .netlink
            .dump(RouteNetlinkMessage::GetNeighbour(question))?
            .iter()
            .filter_map(neighbor_of)
            .collect())
    }
}

fn tag_of(link: &Interface) -> Option<u16> {
    match link.kind {
        Kind::Vlan { id, .. } => Some(id),
        _ => None,
    }
}

fn neighbor_of(reply: &Reply) -> Option<IpNeighbor> {
    let (&[.., low, high, flags, _], attributes) = reply.split::<HEADER_LEN>()?;
    let address = ip_address(attributes.octets(libc::NDA_DST)?)?;
    let mac: [u8; 6] = attributes.value(libc::NDA_LLADDR)?;
    (mac[0] & 1 == 0).then_some(IpNeighbor {
        address,
        mac,
        is_router: flags & libc::NTF_ROUTER != 0,
        is_fresh: u16::from_ne_bytes([low, high]) & libc::NUD_STALE == 0,
    })
}

/// The first of the routes that leave by an interface.
fn routes_by(index: IfIndex) -> io::Result<Vec<Reply>> {
    let mut routes = Vec::new();
    for family in FAMILIES {
        let mut question = RouteMessage::default();
        question.header.address_family = family;
        question.attributes.push(RouteAttribute::Oif(index.0));
        routes.extend(Netlink::route()?.start_of_dump(RouteNetlinkMessage::GetRoute(question))?);
    }
    Ok(routes)
}

/// Whether any route leaves by an interface, beside those that the kernel gives every one.
pub(super) fn has_routes(index: IfIndex) -> io::Result<bool> {
    let routes = routes_by(index)?;
    let mut routes = routes.iter().filter_map(Reply::split::<HEADER_LEN>);
    Ok(routes.any(|(&[_, _, _, _, _, protocol, ..], route)| {
        let leaves_by_it = route.value(libc::RTA_OIF) == Some(index);
        protocol != libc::RTPROT_KERNEL && (leaves_by_it || gateway_by(index, route).is_some())
    }))
}

/// Of the first routes by an interface, in any table.
fn gateways(index: IfIndex) -> io::Result<Vec<IpAddr>> {
    let replies = routes_by(index)?;
    let routes = replies.iter().filter_map(Reply::split::<HEADER_LEN>);
    let mut routes =
        Vec::from_iter(routes.filter_map(|(&[_, prefix_len, ..], route)| {
            Some((prefix_len, gateway_by(index, route)?))
        }));
    routes.sort_by_key(|&(prefix_len, _)| prefix_len);
    let mut seen = std::collections::BTreeSet::new();
    Ok(routes
        .into_iter()
        .map(|(_, gateway)| gateway)
        .filter(|&gateway| seen.insert(gateway))
        .collect())
}

fn gateway_by(index: IfIndex, route: Attributes<'_>) -> Option<IpAddr> {
    let gateway_of = |hop: Attributes<'_>| {
        ip_address(hop.octets(libc::RTA_GATEWAY).or_else(|| hop.octets(RTA_VIA)?.get(2..))?)
    };
    let Some(mut hops) = route.octets(libc::RTA_MULTIPATH) else {
        return gateway_of(route).filter(|_| route.value(libc::RTA_OIF) == Some(index));
    };
    loop {
        let &[low, high, _, _, ref hop_index @ ..] = hops.first_chunk::<NEXT_HOP_HEADER_LEN>()?;
        let (hop, rest) = hops.split_at_checked(u16::from_ne_bytes([low, high]).into())?;
        let attributes = Attributes::of(hop.get(NEXT_HOP_HEADER_LEN..)?);
        if u32::from_ne_bytes(*hop_index) == index.0 {
            return gateway_of(attributes);
        }
        hops = rest;
    }
}
