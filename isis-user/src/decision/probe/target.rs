//! From which address probes go, and to whom.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{ids::SystemId, wire::ethernet::Mac};

use crate::{
    decision::{HostState, bond::Bond},
    model::{
        config::{ConfiguredAddress, ProbeConfig, ProbeMethod},
        interface::{IfIndex, Interface},
        neighbors::Neighbor,
        subnet::{IpInterface, IpNeighbor, Prefix},
        topology::{LocalBundle, LocalPort},
    },
    protocol::{
        bundle::{Sid, SidValue},
        solicitation::Solicitation,
    },
};

/// One of our addresses on a bundle.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub prefix: Prefix,
    pub vlan: Option<u16>,
    pub interface: Option<&'a IpInterface>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub mac: Mac,
    /// An echo needs none.
    pub address: Option<IpAddr>,
}

/// One of a router's links, by its own id.
pub type Link = (SystemId, u32);

/// The way out by one usable member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub ifindex: IfIndex,
    pub mac: Mac,
    /// Ours. Routed links that are declared as a bundle each have their own.
    pub address: IpAddr,
    pub mtu: u32,
    pub peer: Peer,
    pub router: Option<SystemId>,
    /// The ways back that can be asked for.
    pub labels: Vec<(u32, Link)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// Why some usable member has no path.
    pub lack: Option<Lack>,
    pub vlan: Option<u16>,
    pub paths: Vec<Path>,
}

impl Target {
    /// Whether a frame that was made for one member would be taken on another.
    pub fn is_one_link(&self) -> bool {
        let is_like = |a: &Path, b: &Path| {
            a.address == b.address && (a.mac == b.mac || a.peer.mac == b.peer.mac)
        };
        self.paths.windows(2).all(|pair| is_like(&pair[0], &pair[1]))
    }
}

/// Why there is nothing to send. A later one has got further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lack {
    Address,
    Peer,
    /// The peer does not answer ARP or neighbour discovery.
    Mac(IpAddr),
    Labels,
}

/// The configured address, or else all on the bundle's VLAN or, if none is named, on any. IPv4
/// comes first and link-local addresses last.
pub fn sources<'a>(bundle: &LocalBundle, interfaces: &'a [IpInterface]) -> Vec<Source<'a>> {
    let on = |interface: &'a IpInterface| {
        let vlan = interface.vlan.or(bundle.options.vlan);
        interface.prefixes.iter().map(move |&prefix| Source {
            prefix,
            vlan,
            interface: Some(interface),
        })
    };
    let mut sources: Vec<Source<'a>> = interfaces.iter().flat_map(on).collect();
    let Some(ConfiguredAddress { address, len }) = bundle.options.address else {
        sources.retain(|source| bundle.vlan.is_none() || source.vlan == bundle.vlan);
        sources.sort_by_key(|its| {
            (its.prefix.is_link_local(), its.vlan, its.prefix.address.is_ipv6())
        });
        return sources;
    };
    let assumed = Source {
        prefix: Prefix { address, len: if address.is_ipv4() { 24 } else { 64 } },
        vlan: bundle.vlan,
        interface: interfaces.iter().find(|interface| interface.vlan == bundle.vlan),
    };
    let found =
        sources.into_iter().find(|source| source.prefix.address == address).unwrap_or(assumed);
    vec![Source { prefix: Prefix { address, len: len.unwrap_or(found.prefix.len) }, ..found }]
}

pub struct Aim<'a> {
    pub host: HostState<'a>,
    pub bundle: &'a LocalBundle,
    pub bond: Option<&'a Bond>,
    pub config: &'a ProbeConfig,
    pub interfaces: &'a [IpInterface],
    /// A failing member may be the one that hellos and ARP go by, so a peer is kept until another
    /// is known.
    pub last: Option<&'a Target>,
    /// The addresses that the kernel should resolve, by interface.
    pub unresolved: Vec<(IfIndex, IpAddr)>,
    /// A peer that is kept though the kernel has lost its MAC address.
    pub forgotten: Option<IpAddr>,
}

impl<'a> Aim<'a> {
    pub fn target(&mut self) -> Result<Target, Lack> {
        let mut sources = sources(self.bundle, self.interfaces);
        let is_reflected = self.config.method.is_reflected();
        // No router forwards a link-local address, even back.
        sources.retain(|source| is_reflected || !source.prefix.is_link_local());
        sources.retain(|source| {
            let is_alike = |peer: IpAddr| peer.is_ipv4() == source.prefix.address.is_ipv4();
            self.config.peer.is_none_or(is_alike)
                || self.bundle.options.address.is_some() && !is_reflected
        });
        let hellos = self.host.neighbors.on(self.bundle.name(), self.host.config);
        let heard = Vec::from_iter(hellos.flat_map(|its| its.hello.addresses.iter().copied()));
        sources.sort_by_key(|source| {
            let has = |address: &IpAddr| source.prefix.contains(*address);
            (
                !self.config.peer.iter().any(has),
                source.prefix.is_link_local(),
                !heard.iter().any(has),
            )
        });
        let mut lack = Lack::Address;
        for source in sources {
            match self.from(source) {
                Ok(target) => return Ok(target),
                Err(its) => lack = lack.max(its),
            }
        }
        Err(lack)
    }

    fn from(&mut self, source: Source<'a>) -> Result<Target, Lack> {
        let mut target = Target { lack: None, vlan: source.vlan, paths: Vec::new() };
        for port in self.bundle.usable() {
            let Some((link, mac)) =
                port.interface.as_ref().and_then(|link| Some((link, link.mac?)))
            else {
                continue;
            };
            let (source, address) = self.on_port(source, link.index);
            let peer = match (self.peer(source, port), self.last_peer(address, link.index)) {
                (Ok(peer), _) => peer,
                (Err(its), Some(last)) => {
                    self.forgotten = last.address.filter(|&peer| its == Lack::Mac(peer));
                    last
                }
                (Err(its), None) => {
                    target.lack = target.lack.max(Some(its));
                    continue;
                }
            };
            let labels = self.labels(source, port);
            if labels.is_empty() && self.config.method == ProbeMethod::Label {
                target.lack = Some(Lack::Labels);
                continue;
            }
            let mtu = source.interface.map_or(link.mtu, |its| its.mtu.min(link.mtu));
            let router = self.host.neighbor_on(self.bundle, port);
            target.paths.push(Path {
                ifindex: link.index,
                mac,
                address,
                mtu,
                peer,
                router,
                labels,
            });
        }
        match target.lack {
            Some(lack) if target.paths.is_empty() => Err(lack),
            _ => Ok(target),
        }
    }

    /// For each usable member, a request for its peer that says nothing of us but what the kernel's
    /// own would.
    pub fn solicitations(&self, target: &Result<Target, Lack>) -> BTreeMap<IfIndex, Solicitation> {
        let for_port = |link: &Interface| {
            let (peer, probing) = match target {
                Ok(target) => {
                    let path = target.paths.iter().find(|path| path.ifindex == link.index)?;
                    (path.peer.address?, Some((target.vlan, path.address)))
                }
                Err(Lack::Mac(peer)) => (*peer, None),
                Err(_) => return None,
            };
            let mut sources = self.interfaces.iter().filter(|its| {
                (its.mac, its.arp_off) == (link.mac, false)
                    && probing.is_none_or(|(vlan, _)| vlan == its.vlan.or(self.bundle.options.vlan))
            });
            let (interface, on_link) = sources.find_map(|its| {
                Some((its, its.prefixes.iter().find(|prefix| prefix.contains(peer))?))
            })?;
            // An IPv6 router is known by its link-local address, and must know our other one.
            let probed = probing.map(|(_, address)| address).filter(|&address| {
                peer.is_ipv6()
                    && address.is_ipv6()
                    && interface.prefixes.iter().any(|its| its.address == address)
            });
            let (mac, address) = (link.mac?, probed.unwrap_or(on_link.address));
            let vlan = interface.vlan.or(self.bundle.options.vlan);
            Some((link.index, Solicitation { mac, address, vlan, peer }))
        };
        self.bundle.usable().filter_map(|port| for_port(port.interface.as_ref()?)).collect()
    }

    /// Where the members bear the addresses, each finds its peer by its own. Also gives the address
    /// to probe from.
    fn on_port(&self, source: Source<'a>, ifindex: IfIndex) -> (Source<'a>, IpAddr) {
        let is_member = |its: &IpInterface| {
            self.bundle.ports.iter().any(|port| port.ifindex() == Some(its.index))
        };
        let is_alike = |its: &&Prefix| {
            (its.address.is_ipv4(), its.is_link_local())
                == (source.prefix.address.is_ipv4(), source.prefix.is_link_local())
        };
        let interface = self.interfaces.iter().find(|its| its.index == ifindex);
        let is_anothers = source.interface.is_none_or(is_member)
            && interface.is_some_and(|its| !its.prefixes.contains(&source.prefix));
        let own =
            interface.filter(|_| is_anothers).and_then(|its| its.prefixes.iter().find(is_alike));
        let own = own.map_or(source, |&prefix| Source { prefix, interface, ..source });
        (own, self.bundle.options.address.map_or(own.prefix.address, |its| its.address))
    }

    fn last_peer(&self, address: IpAddr, ifindex: IfIndex) -> Option<Peer> {
        let paths = self.last?.paths.iter().filter(|path| path.address == address);
        paths.min_by_key(|path| path.ifindex != ifindex).map(|path| path.peer)
    }

    fn peer(&mut self, source: Source<'a>, port: &LocalPort) -> Result<Peer, Lack> {
        let router = self.host.neighbor_on(self.bundle, port);
        let is_on_vlan = |its: &&Neighbor| its.vlan == 0 || Some(its.vlan) == source.vlan;
        let mut hellos =
            self.host.neighbors.on(self.bundle.name(), self.host.config).filter(is_on_vlan);
        if let Some(address) = self.config.peer {
            let heard = hellos.find(|its| its.hello.addresses.contains(&address));
            return self.resolve(source, port, address).or_else(|lack| {
                heard.map(|its| Peer { mac: its.mac, address: Some(address) }).ok_or(lack)
            });
        }
        let mut routers =
            hellos.filter(|its| router.is_none_or(|router| its.hello.source == router));
        let heard = routers.find_map(|its| {
            let address =
                its.hello.addresses.iter().copied().find(|&its| source.prefix.contains(its));
            (address.is_some() || !self.config.method.is_reflected())
                .then_some(Peer { mac: its.mac, address })
        });
        heard.map_or_else(
            || self.resolve(source, port, self.next_hop(source).ok_or(Lack::Peer)?),
            Ok,
        )
    }

    /// A gateway, the other end of a subnet for two, a known router, or the only neighbour.
    fn next_hop(&self, Source { prefix, interface, .. }: Source<'_>) -> Option<IpAddr> {
        let gateways = || interface.into_iter().flat_map(|its| its.gateways.iter().copied());
        let neighbors = || interface.into_iter().flat_map(|its| &its.neighbors);
        let mut on_link = neighbors().filter(|its| prefix.contains(its.address));
        // Only its MAC address matters to an echo.
        let is_echo = !self.config.method.is_reflected();
        gateways()
            .find(|&gateway| prefix.contains(gateway))
            .or(prefix.other_end())
            .or(gateways().find(|gateway| is_echo && gateway.is_ipv6()))
            .or(on_link.clone().find(|its| its.is_router).map(|its| its.address))
            .or(on_link.next().filter(|_| on_link.next().is_none()).map(|its| its.address))
    }

    fn resolve(
        &mut self,
        source: Source<'a>,
        port: &LocalPort,
        address: IpAddr,
    ) -> Result<Peer, Lack> {
        let entry_on = |interface: &'a IpInterface| {
            let entry: Option<&IpNeighbor> =
                interface.neighbors.iter().find(|its| its.address == address);
            entry.map(|entry| (interface.index, entry))
        };
        let own = self.interfaces.iter().filter(|its| Some(its.index) == port.ifindex());
        let alike = self
            .interfaces
            .iter()
            .filter(|its| source.interface.is_none_or(|ours| ours.vlan == its.vlan));
        let entry = own.chain(source.interface).chain(alike).find_map(entry_on);
        let asked = match entry {
            Some((index, entry)) => Some(index).filter(|_| !entry.is_fresh),
            None => source.interface.map(|its| its.index),
        };
        self.unresolved.extend(
            asked.map(|index| (index, address)).filter(|its| !self.unresolved.contains(its)),
        );
        entry
            .map(|(_, its)| Peer { mac: its.mac, address: Some(address) })
            .ok_or(Lack::Mac(address))
    }

    /// One for each link that the port's router advertises towards us.
    fn labels(&self, source: Source<'_>, port: &LocalPort) -> Vec<(u32, Link)> {
        let (ProbeMethod::Label, Some(bond)) = (self.config.method, self.bond) else {
            return Vec::new();
        };
        let (router, us) = (
            self.host.neighbor_on(self.bundle, port),
            self.host.neighbors.own_ids(self.host.config),
        );
        let label_of = |sid: &Sid| match sid.value {
            SidValue::Label(label) if !sid.set && sid.ipv6 == source.prefix.address.is_ipv6() => {
                sid.lan_neighbor.is_none_or(|its| us.contains(&its)).then_some(label)
            }
            _ => None,
        };
        router
            .iter()
            .flat_map(|&router| bond.advertised_by(router))
            .filter(|link| !link.label_conflict)
            .filter_map(|link| {
                Some((link.sids.iter().find_map(label_of)?, (router?, link.link_id)))
            })
            .collect()
    }
}
