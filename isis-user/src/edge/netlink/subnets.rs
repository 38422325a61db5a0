//! Asking rtnetlink about IP on a bundle, and having a neighbour resolved.

use std::{io, net::IpAddr};

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage},
    route::{RouteAttribute, RouteMessage},
};

use super::{
    links::{Links, ip_address},
    request::{Attributes, Netlink, Reply},
};
use crate::model::{
    interface::{IfIndex, Interface, Kind},
    subnet::{IpInterface, IpNeighbor},
};

/// The size of `struct ndmsg`, and of `struct rtmsg`.
pub(super) const HEADER_LEN: usize = 12;
const NEXT_HOP_HEADER_LEN: usize = 8;
const RTA_VIA: u16 = 18;
/// A bundle may have thousands of VLANs, and a full table of routes.
const MOST_INTERFACES: usize = 64;
const FAMILIES: [AddressFamily; 2] = [AddressFamily::Inet, AddressFamily::Inet6];

/// A bundle, as its configuration names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BundleQuery {
    pub name: String,
    /// Those of a declared bundle, which may bear addresses themselves.
    pub members: Vec<IfIndex>,
    pub vlan: Option<u16>,
    /// Whether its gateways and neighbours are wanted.
    pub needs_peer: bool,
}

pub struct SubnetReader {
    links: Links,
    netlink: Netlink,
}

impl SubnetReader {
    pub fn open() -> io::Result<Self> {
        Ok(Self { links: Links::open()?, netlink: Netlink::route()? })
    }

    pub fn read(&mut self, bundle: &BundleQuery) -> io::Result<Vec<IpInterface>> {
        let mut links = Vec::from_iter(self.links.by_name(&bundle.name)?);
        for &member in &bundle.members {
            links.extend(self.links.by_index(member)?);
        }
        let mut bridges = Vec::from_iter(links.iter().filter_map(|link| link.master));
        bridges.retain(|&master| links.iter().all(|link| link.index != master));
        bridges.dedup();
        for bridge in bridges {
            links.extend(self.links.by_index(bridge)?);
        }
        let vlan_of = |link: &Interface| match link.kind {
            Kind::Vlan { id, .. } => Some(id),
            _ => None,
        };
        let parents =
            Vec::from_iter(links.iter().filter(|its| vlan_of(its).is_none()).map(|its| its.index));
        let mut vlans = self.links.vlans_over(&parents)?;
        vlans.retain(|link| bundle.vlan.is_none() || vlan_of(link) == bundle.vlan);

        let mut interfaces = Vec::new();
        for link in links.iter().chain(&vlans).filter(|link| link.admin_up).take(MOST_INTERFACES) {
            let (index, mtu, prefixes) = (link.index, link.mtu, self.links.prefixes(link.index)?);
            let mut interface = IpInterface {
                index,
                vlan: vlan_of(link),
                mtu,
                mac: link.mac,
                arp_off: link.arp_off,
                prefixes,
                ..IpInterface::default()
            };
            if bundle.needs_peer {
                interface.neighbors = self.neighbors(index)?;
                // A member's own link-local address is no sign of any route.
                if !bundle.members.contains(&index)
                    || interface.prefixes.iter().any(|its| !its.is_link_local())
                {
                    interface.gateways = gateways(index)?;
                }
            }
            interfaces.push(interface);
        }
        Ok(interfaces)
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

    /// Has the kernel send ARP or a neighbour solicitation, as a packet to the address would.
    pub fn resolve(&mut self, index: IfIndex, address: IpAddr) -> io::Result<()> {
        // The request would turn a static entry into an ordinary one.
        if self.neighbors(index)?.iter().any(|its| its.address == address && its.is_fresh) {
            return Ok(());
        }
        let mut message = NeighbourMessage::default();
        let (family, destination) = match address {
            IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
            IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
        };
        (message.header.family, message.header.ifindex) = (family, index.0);
        message.header.flags = NeighbourFlags::Use;
        message.attributes.push(NeighbourAttribute::Destination(destination));
        self.netlink.request(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE).map(drop)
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
        let is_its = route.value(libc::RTA_OIF) == Some(index);
        protocol != libc::RTPROT_KERNEL && (is_its || gateway_by(index, route).is_some())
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
    Ok(routes.into_iter().map(|(_, gateway)| gateway).filter(|&its| seen.insert(its)).collect())
}

fn gateway_by(index: IfIndex, route: Attributes<'_>) -> Option<IpAddr> {
    let gateway_of = |hop: Attributes<'_>| {
        ip_address(hop.octets(libc::RTA_GATEWAY).or_else(|| hop.octets(RTA_VIA)?.get(2..))?)
    };
    let Some(mut hops) = route.octets(libc::RTA_MULTIPATH) else {
        return gateway_of(route).filter(|_| route.value(libc::RTA_OIF) == Some(index));
    };
    loop {
        let &[low, high, _, _, ref its_index @ ..] = hops.first_chunk::<NEXT_HOP_HEADER_LEN>()?;
        let (hop, rest) = hops.split_at_checked(u16::from_ne_bytes([low, high]).into())?;
        let attributes = Attributes::of(hop.get(NEXT_HOP_HEADER_LEN..)?);
        if u32::from_ne_bytes(*its_index) == index.0 {
            return gateway_of(attributes);
        }
        hops = rest;
    }
}
