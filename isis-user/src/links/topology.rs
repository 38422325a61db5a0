//! From the configuration and the interfaces to the ports to attach to and the bundles to check.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use isis_common::wire::ethernet::Mac;

use super::{Kind, Link, Links, PortState};
use crate::config::{BundleConfig, Config};

#[derive(Clone, Debug, PartialEq)]
pub struct LocalPort {
    /// As in the configuration, for a declared member.
    pub name: String,
    pub link: Option<Link>,
    pub state: PortState,
    /// The link id that this host advertises for it.
    pub link_id: u32,
    pub speed_bps: Option<u64>,
}

impl LocalPort {
    pub fn is_usable(&self) -> bool {
        self.state == PortState::Usable
    }
}

/// A Linux bond, or a declared bundle.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalBundle {
    pub options: BundleConfig,
    pub ports: Vec<LocalPort>,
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

    pub fn usable(&self) -> impl Iterator<Item = &LocalPort> + Clone {
        self.ports.iter().filter(|port| port.is_usable())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    pub ports: BTreeMap<u32, Link>,
    /// The ports whose labels are obeyed, each with the address that its frames are sent to.
    pub steering_from: BTreeMap<u32, Mac>,
    pub bundles: Vec<LocalBundle>,
    pub speaker_link: Option<Link>,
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
fn lowest<'a>(links: &'a Links, mut link: &'a Link) -> (&'a Link, Option<u16>) {
    let mut vlan = None;
    while let Kind::Vlan { parent, id } = link.kind {
        let Some(parent) = links.by_index.get(&parent) else { break };
        (link, vlan) = (parent, Some(id));
    }
    (link, vlan)
}

/// A bond stands for its members, since only they see which link a frame came by.
fn ports_of<'a>(links: &'a Links, link: &'a Link) -> Vec<&'a Link> {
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
    pub fn new(config: &Config, links: &Links) -> Self {
        let speaker = config.speaker.as_ref().map(|speaker| &speaker.interface);
        let mut topology = Self {
            speaker_link: speaker.and_then(|name| links.get(name)).cloned(),
            ..Self::default()
        };
        let absent = config
            .required_interfaces()
            .chain(config.bundle_interfaces())
            .filter(|&name| links.get(name).is_none() && !config.declares(name));
        topology.missing = absent.map(str::to_owned).collect();

        let listening: Vec<&Link> =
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
        topology
    }

    fn add_ports(&mut self, ports: &[&Link]) {
        self.ports.extend(ports.iter().map(|&port| (port.index, port.clone())));
    }

    fn add_bundle(
        &mut self,
        options: BundleConfig,
        named: Option<&Link>,
        links: &Links,
        listening: &[&Link],
    ) {
        let base = named.map(|link| lowest(links, link).0);
        let mut members: Vec<(&str, Option<&Link>)> = match base {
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
            link: link.cloned(),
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
            |link: &&Link| base.is_some_and(|base| lowest(links, link).0.index == base.index);
        let over: Vec<&Link> =
            listening.iter().copied().chain(named).filter(is_over_base).collect();
        let vlans: BTreeSet<u16> = over.iter().filter_map(|link| lowest(links, link).1).collect();
        let vlan = options.vlan.or(vlans.first().copied().filter(|_| vlans.len() == 1));
        let routed = over.iter().find(|link| lowest(links, link).1 == vlan);
        let is_member = |link: &Link| {
            ports.iter().any(|port| port.link.as_ref().is_some_and(|its| its.index == link.index))
        };
        self.bundles.push(LocalBundle {
            mac: base.and_then(|base| base.mac),
            vlan,
            addresses: routed.map(|link| link.addresses.clone()).unwrap_or_default(),
            carries_speaker: self
                .speaker_link
                .as_ref()
                .is_some_and(|link| is_over_base(&link) || is_member(link)),
            ports,
            options,
        });
    }

    /// The bundle that a port belongs to.
    pub fn bundle_of(&self, ifindex: u32) -> Option<(&LocalBundle, &LocalPort)> {
        let mut ports = self
            .bundles
            .iter()
            .flat_map(|bundle| bundle.ports.iter().map(move |port| (bundle, port)));
        ports.find(|(_, port)| port.link.as_ref().is_some_and(|link| link.index == ifindex))
    }
}
