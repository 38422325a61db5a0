//! From the configuration and the interfaces to the ports to attach to and the bundles to check.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use isis_common::wire::ethernet::Mac;

use super::{
    attachment::Role,
    interface::{IfIndex, Interface, Interfaces, Kind},
    mirror::OtherUse,
    port_state::PortState,
    time::{Nanos, SECOND},
};
use crate::model::config::{BundleConfig, Config};

const DEPARTED_LISTED_FOR: Nanos = 3600 * SECOND;
const MAX_DEPARTED: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct LocalPort {
    /// As in the configuration, for a declared member.
    pub name: String,
    pub interface: Option<Interface>,
    pub state: PortState,
    /// The link id that this host advertises for it.
    pub link_id: u32,
    pub speed_bps: Option<u64>,
}

impl LocalPort {
    pub fn ifindex(&self) -> Option<IfIndex> {
        self.interface.as_ref().map(|interface| interface.index)
    }

    pub fn is_usable(&self) -> bool {
        self.state == PortState::Usable
    }
}

/// A Linux bond, or a declared bundle.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalBundle {
    pub options: BundleConfig,
    pub ports: Vec<LocalPort>,
    /// Ports that have left it, each with the time until which it is still listed.
    pub departed: Vec<(LocalPort, Nanos)>,
    /// Whether it or one of its declared members has been seen.
    pub has_existed: bool,
    /// Of the bond or other master device, if there is one.
    pub mac: Option<Mac>,
    /// The VLAN that IS-IS runs on, if the configuration tells.
    pub vlan: Option<u16>,
    /// Of the interface that IS-IS runs on.
    pub addresses: Vec<IpAddr>,
    pub carries_speaker: bool,
}

impl LocalBundle {
    pub fn name(&self) -> &str {
        &self.options.name
    }

    /// By name, or under a new one.
    fn has(&self, port: &LocalPort) -> bool {
        let is_it = |its: &LocalPort| {
            its.name == port.name || (its.ifindex().is_some() && its.ifindex() == port.ifindex())
        };
        self.ports.iter().any(is_it)
    }

    /// Its ports, and then those that have lately left it.
    pub fn listed(&self) -> impl Iterator<Item = &LocalPort> {
        self.ports.iter().chain(self.departed.iter().map(|(port, _)| port))
    }

    pub fn usable(&self) -> impl Iterator<Item = &LocalPort> + Clone {
        self.ports.iter().filter(|port| port.is_usable())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    pub ports: BTreeMap<IfIndex, Interface>,
    /// The ports whose labels are obeyed, each with the address that its frames are sent to.
    pub steering_from: BTreeMap<IfIndex, Mac>,
    /// The mirror ports, each with any reason not to drop its frames.
    pub mirrors: BTreeMap<IfIndex, Option<OtherUse>>,
    pub bundles: Vec<LocalBundle>,
    pub speaker_interface: Option<Interface>,
    /// The bundle or port that the speaker's adjacency runs over.
    pub speaker_circuit: Option<String>,
    /// Configured names that no interface has.
    pub missing: BTreeSet<String>,
}

/// A link id that depends on nothing but the name, and so survives restarts and reboots: FNV-1a,
/// kept positive for consumers that read it as an ifIndex.
pub fn link_id_of(name: &str) -> u32 {
    let hash = name
        .bytes()
        .fold(0x811c_9dc5_u32, |hash, octet| (hash ^ u32::from(octet)).wrapping_mul(0x0100_0193));
    (hash & 0x7fff_ffff).max(1)
}

/// The interface under any VLANs, and the outermost VLAN's id.
fn lowest<'a>(links: &'a Interfaces, mut link: &'a Interface) -> (&'a Interface, Option<u16>) {
    let mut vlan = None;
    while let Kind::Vlan { parent, id } = link.kind {
        let Some(parent) = links.by_index.get(&parent) else { break };
        (link, vlan) = (parent, Some(id));
    }
    (link, vlan)
}

/// A bond stands for its members, since only they see which link a frame came by.
fn ports_of<'a>(links: &'a Interfaces, link: &'a Interface) -> Vec<&'a Interface> {
    match link.kind {
        Kind::Bond { .. } => links
            .by_index
            .values()
            .filter(|member| member.bond_port.is_some_and(|port| port.bond == link.index))
            .collect(),
        _ => vec![link],
    }
}

impl Topology {
    pub fn new(config: &Config, links: &Interfaces) -> Self {
        let speaker = config.speaker.as_ref().map(|speaker| &speaker.interface);
        let mut topology = Self {
            speaker_interface: speaker.and_then(|name| links.get(name)).cloned(),
            ..Self::default()
        };
        let absent = config
            .required_interfaces()
            .chain(config.bundle_interfaces())
            .filter(|&name| links.get(name).is_none() && !config.declares(name));
        topology.missing = absent.map(str::to_owned).collect();

        let listening: Vec<&Interface> =
            config.interfaces.iter().chain(speaker).filter_map(|name| links.get(name)).collect();
        for options in &config.bundles {
            topology.add_bundle(options.clone(), links.get(&options.name), links, &listening);
        }
        for &link in &listening {
            let (base, _) = lowest(links, link);
            let is_configured = config.bundles.iter().any(|bundle| {
                links.get(&bundle.name).is_some_and(|its| lowest(links, its).0.index == base.index)
            });
            match base.kind {
                _ if is_configured
                    || topology.bundles.iter().any(|bundle| bundle.name() == base.name) => {}
                Kind::Bond { .. } => topology.add_bundle(
                    BundleConfig::named(&base.name),
                    Some(base),
                    links,
                    &listening,
                ),
                _ => topology.add_ports(&[base]),
            }
        }
        for link in config
            .steering
            .iter()
            .flat_map(|steering| &steering.from)
            .filter_map(|name| links.get(name))
        {
            let ports = ports_of(links, link);
            topology
                .steering_from
                .extend(ports.iter().map(|port| (port.index, link.mac.unwrap_or_default())));
            topology.add_ports(&ports);
        }
        for bundle in topology.bundles.iter_mut().filter(|bundle| bundle.options.probe.is_none()) {
            bundle.options.probe.clone_from(&config.probe);
        }
        let carrier = topology.bundles.iter().find(|bundle| bundle.carries_speaker);
        let port = topology.speaker_interface.as_ref().map(|link| &*lowest(links, link).0.name);
        topology.speaker_circuit = carrier.map(LocalBundle::name).or(port).map(str::to_owned);
        for port in config.mirrors.iter().filter_map(|name| links.get(name)) {
            let is_needed = topology.bundle_of(port.index).is_some()
                || topology.steering_from.contains_key(&port.index)
                || listening.iter().any(|link| lowest(links, link).0.index == port.index);
            let user = links.users.get(&port.index).cloned();
            let other_use =
                OtherUse::of(port).or(user).or(is_needed.then_some(OtherUse::Configured));
            topology.mirrors.insert(port.index, other_use);
            topology.add_ports(&ports_of(links, lowest(links, port).0));
        }
        topology
    }

    pub fn role_of(&self, ifindex: IfIndex) -> Role {
        match self.mirrors.get(&ifindex) {
            Some(None) => Role::Mirror,
            _ if self.steering_from.contains_key(&ifindex) => Role::Steer,
            _ => Role::Listen,
        }
    }

    fn add_ports(&mut self, ports: &[&Interface]) {
        self.ports.extend(ports.iter().map(|&port| (port.index, port.clone())));
    }

    fn add_bundle(
        &mut self,
        options: BundleConfig,
        named: Option<&Interface>,
        links: &Interfaces,
        listening: &[&Interface],
    ) {
        let base = named.map(|link| lowest(links, link).0);
        let mut members: Vec<(&str, Option<&Interface>)> = match base {
            _ if !options.members.is_empty() => {
                options.members.iter().map(|name| (name.as_str(), links.get(name))).collect()
            }
            Some(base) => ports_of(links, base)
                .into_iter()
                .map(|link| (link.name.as_str(), Some(link)))
                .collect(),
            None => Vec::new(),
        };
        members.sort_by_key(|&(name, _)| (name.len(), name));
        self.add_ports(&members.iter().filter_map(|&(_, link)| link).collect::<Vec<_>>());

        let mut taken: BTreeSet<u32> =
            self.bundles.iter().flat_map(|bundle| &bundle.ports).map(|port| port.link_id).collect();
        taken.extend(options.link_ids.values());
        let ports = members.into_iter().map(|(name, link)| LocalPort {
            name: name.to_owned(),
            interface: link.cloned(),
            state: link.map_or(PortState::Missing, |link| {
                PortState::of(link, link.bond_port.and_then(|port| links.by_index.get(&port.bond)))
            }),
            link_id: options
                .link_ids
                .get(name)
                .copied()
                .or_else(|| (link_id_of(name)..).find(|&id| taken.insert(id)))
                .unwrap_or(0),
            speed_bps: options
                .attributes
                .max_bandwidth_bps
                .or(link.and_then(|link| link.speed_bps)),
        });
        let ports: Vec<LocalPort> = ports.collect();

        let is_over_base =
            |link: &&Interface| base.is_some_and(|base| lowest(links, link).0.index == base.index);
        let over: Vec<&Interface> =
            listening.iter().copied().chain(named).filter(is_over_base).collect();
        let vlans: BTreeSet<u16> = over.iter().filter_map(|link| lowest(links, link).1).collect();
        let vlan = options.vlan.or(vlans.first().copied().filter(|_| vlans.len() == 1));
        let routed = over.iter().find(|link| lowest(links, link).1 == vlan);
        let is_member =
            |link: &Interface| ports.iter().any(|port| port.ifindex() == Some(link.index));
        self.bundles.push(LocalBundle {
            mac: base.and_then(|base| base.mac),
            vlan,
            addresses: routed.map(|link| link.addresses.clone()).unwrap_or_default(),
            carries_speaker: self
                .speaker_interface
                .as_ref()
                .is_some_and(|link| is_over_base(&link) || is_member(link)),
            departed: Vec::new(),
            has_existed: named.is_some() || ports.iter().any(|port| port.interface.is_some()),
            ports,
            options,
        });
    }

    /// Takes the place of `self`. What has vanished stays listed for a while, so that an alert can
    /// name it.
    pub fn update(&mut self, mut next: Self, now: Nanos) {
        for old in std::mem::take(&mut self.bundles) {
            let is_renamed = |new: &LocalBundle| old.ports.iter().any(|port| new.has(port));
            let index = match next.bundles.iter().position(|new| new.name() == old.name()) {
                Some(index) => index,
                None if next.bundles.iter().any(is_renamed) => continue,
                None => {
                    next.bundles.push(LocalBundle { options: old.options, ..Default::default() });
                    next.bundles.len() - 1
                }
            };
            let new = &mut next.bundles[index];
            let gone = |port| {
                let port = LocalPort {
                    interface: None,
                    state: PortState::Missing,
                    speed_bps: None,
                    ..port
                };
                (port, now + DEPARTED_LISTED_FOR)
            };
            let departed = old.ports.into_iter().filter(|port| !new.has(port)).map(gone);
            let earlier = old.departed.into_iter().filter(|(port, _)| !new.has(port));
            new.departed = departed.chain(earlier).take(MAX_DEPARTED).collect();
            new.has_existed |= old.has_existed;
        }
        *self = next;
    }

    pub fn expire(&mut self, now: Nanos) {
        for bundle in &mut self.bundles {
            bundle.departed.retain(|&(_, until)| now < until);
        }
    }

    /// The bundle that a port belongs to.
    pub fn bundle_of(&self, ifindex: IfIndex) -> Option<&LocalBundle> {
        let has_it = |port: &LocalPort| port.ifindex() == Some(ifindex);
        self.bundles.iter().find(|bundle| bundle.ports.iter().any(has_it))
    }

    /// The name of each bundle and of each port outside one, and whether frames can come by it.
    pub fn circuits(&self) -> impl Iterator<Item = (&str, bool)> {
        let bundles = self.bundles.iter().map(|its| (its.name(), its.usable().next().is_some()));
        bundles.chain(self.lone_ports().map(|port| (port.name.as_str(), port.carrier)))
    }

    /// The ports that are in no bundle.
    pub fn lone_ports(&self) -> impl Iterator<Item = &Interface> {
        self.ports.values().filter(|port| self.bundle_of(port.index).is_none())
    }
}
