//! From the configuration and the interfaces to the ports to attach to and the bundles to check.

mod assemble;
mod bundle;

use std::collections::{BTreeMap, BTreeSet};

pub use bundle::{LocalBundle, LocalPort, link_id_of};
use isis_common::wire::ethernet::Mac;

use super::{
    attachment::Role,
    config::Config,
    host_bond::{Driver, ReadFailure},
    interface::{IfIndex, Interface, Interfaces, Kind},
    mirror::OtherUse,
    time::{Nanos, SECOND},
};

const DEPARTED_LISTED_FOR: Nanos = 3600 * SECOND;
const MAX_DEPARTED: usize = 64;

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
    /// The configuration names no interface, so bonds come and go as the host makes and deletes them.
    pub watches_every_bond: bool,
    /// Those that may concern a bundle.
    pub read_failures: Vec<ReadFailure>,
}

/// A bond stands for its members, since only they see which link a frame came by.
fn ports_of<'a>(links: &'a Interfaces, link: &'a Interface) -> Vec<&'a Interface> {
    match link.kind {
        Kind::Bond(_) => links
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
        let names = config.required_interfaces().chain(config.bundle_interfaces());
        let absent = names.filter(|&name| !links.has(name) && !config.declares(name));
        let mut topology = Self {
            bundles: assemble::bundles(config, links),
            speaker_interface: speaker.and_then(|name| links.get(name)).cloned(),
            missing: absent.map(str::to_owned).collect(),
            watches_every_bond: config.watches_every_bond(),
            ..Self::default()
        };
        let members = topology.bundles.iter().flat_map(|bundle| &bundle.ports);
        for link in members.filter_map(|port| port.interface.as_ref()) {
            // An InfiniBand bond that nobody named is checked without the program.
            if link.mac.is_some() || !topology.watches_every_bond {
                topology.ports.insert(link.index, link.clone());
            }
        }
        let without_bond =
            config.interfaces.iter().filter(|name| links.bonds_named(name).is_empty());
        let listening: Vec<&Interface> = (without_bond.chain(speaker))
            .filter_map(|name| Some(links.under_vlans(links.get(name)?).0))
            .collect();
        for &base in &listening {
            let is_bundle = |bundle: &LocalBundle| {
                let named = links.get(bundle.name()).map(|link| links.under_vlans(link).0.index);
                bundle.name() == base.name || named == Some(base.index)
            };
            if !base.kind.is_bond_or_team() && !topology.bundles.iter().any(is_bundle) {
                topology.add_ports(&[base]);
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
        let carrier = topology.bundles.iter().find(|bundle| bundle.carries_speaker);
        let port = topology.speaker_interface.as_ref().map(|link| &*links.under_vlans(link).0.name);
        topology.speaker_circuit = carrier.map(LocalBundle::name).or(port).map(str::to_owned);
        for port in config.mirrors.iter().filter_map(|name| links.get(name)) {
            let is_needed = topology.bundle_of(port.index).is_some()
                || topology.steering_from.contains_key(&port.index)
                || listening.iter().any(|link| link.index == port.index);
            let user = links.users.get(&port.index).cloned();
            let other_use =
                OtherUse::of(port).or(user).or(is_needed.then_some(OtherUse::Configured));
            topology.mirrors.insert(port.index, other_use);
            topology.add_ports(&ports_of(links, links.under_vlans(port).0));
        }
        let is_relevant = |failure: &&ReadFailure| {
            failure.driver != Driver::OpenVSwitch
                || topology.watches_every_bond
                || !topology.missing.is_empty()
                || topology.bundles.iter().any(|bundle| bundle.driver == Driver::OpenVSwitch)
        };
        topology.read_failures = links.read_failures.iter().filter(is_relevant).cloned().collect();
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

    /// Takes the place of `self`. What has vanished stays listed for a while, so that an alert can
    /// name it.
    pub fn update(&mut self, mut next: Self, now: Nanos) {
        for old in std::mem::take(&mut self.bundles) {
            let is_renamed = |new: &LocalBundle| old.ports.iter().any(|port| new.has(port));
            let index = match next.bundles.iter().position(|new| new.name() == old.name()) {
                Some(index) => index,
                None if next.watches_every_bond || next.bundles.iter().any(is_renamed) => continue,
                None => {
                    next.bundles.push(LocalBundle { options: old.options, ..Default::default() });
                    next.bundles.len() - 1
                }
            };
            let new = &mut next.bundles[index];
            let gone = |port| {
                let LocalPort { name, link_id, .. } = port;
                let port = LocalPort { name, link_id, ..LocalPort::default() };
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
        let bundles =
            self.bundles.iter().map(|bundle| (bundle.name(), bundle.usable().next().is_some()));
        bundles.chain(self.lone_ports().map(|port| (port.name.as_str(), port.carrier)))
    }

    /// The ports that are in no bundle.
    pub fn lone_ports(&self) -> impl Iterator<Item = &Interface> {
        self.ports.values().filter(|port| self.bundle_of(port.index).is_none())
    }
}
