//! Matching the configuration's names to the host's bonds, and making a bundle of each.

use std::collections::BTreeSet;

use super::{LocalBundle, LocalPort, link_id_of};
use crate::model::{
    config::{BundleConfig, Config},
    host_bond::HostBond,
    interface::{Interface, Interfaces},
    port_state::PortState,
};

/// Those of the `[[bundle]]` tables first, and then the other bonds that are to be watched.
pub fn bundles(config: &Config, links: &Interfaces) -> Vec<LocalBundle> {
    let mut wanted: Vec<(BundleConfig, Option<&HostBond>)> = Vec::new();
    for options in &config.bundles {
        if !options.members.is_empty() {
            wanted.push((options.clone(), bond_of_members(options, links)));
            continue;
        }
        match &links.bonds_named(&options.name)[..] {
            [] => wanted.push((options.clone(), None)),
            [(bond, _)] => wanted.push((options.clone(), Some(bond))),
            // A bridge or VRF above several bonds gives its options to each that has no table.
            several => {
                for &(bond, _) in several {
                    let mut tables =
                        config.bundles.iter().chain(wanted.iter().map(|(table, _)| table));
                    if tables.all(|table| table.name != bond.name) {
                        let options = BundleConfig { name: bond.name.clone(), ..options.clone() };
                        wanted.push((options, Some(bond)));
                    }
                }
            }
        }
    }
    for bond in watched_bonds(config, links) {
        let covers = |(options, found): &(BundleConfig, Option<&HostBond>)| {
            let is_whole =
                options.members.is_empty() || options.members.len() >= bond.members.len();
            options.name == bond.name
                || (*found == Some(bond) && is_whole)
                || links.bonds_named(&options.name).iter().any(|&(named, _)| named == bond)
        };
        if !wanted.iter().any(covers) {
            wanted.push((BundleConfig::named(&bond.name), Some(bond)));
        }
    }

    let mut link_ids = BTreeSet::new();
    let bundle = |(options, bond)| bundle(config, links, options, bond, &mut link_ids);
    wanted.into_iter().map(bundle).collect()
}

/// The bonds beneath the interfaces to listen on or, if none is named, every bond.
fn watched_bonds<'a>(config: &Config, links: &'a Interfaces) -> Vec<&'a HostBond> {
    if config.watches_every_bond() {
        // Loading the bonding module makes a bond0 that is down and empty.
        let is_in_use = |bond: &&HostBond| {
            !bond.members.is_empty() || links.device_of(bond).is_some_and(|device| device.admin_up)
        };
        return links.bonds.iter().filter(is_in_use).collect();
    }
    let named = config.interfaces.iter().flat_map(|name| links.bonds_named(name));
    named.map(|(bond, _)| bond).chain(speaker_bond(config, links)).collect()
}

/// The speaker's neighbour may be behind any port of a bridge, so only VLANs are looked through.
fn speaker_bond<'a>(config: &Config, links: &'a Interfaces) -> Option<&'a HostBond> {
    let (base, _) = links.under_vlans(links.get(&config.speaker.as_ref()?.interface)?);
    links.bonds.iter().find(|bond| bond.device == Some(base.index))
}

/// The bond that has all the declared members that are in any bond, bridge or switch.
fn bond_of_members<'a>(options: &BundleConfig, links: &'a Interfaces) -> Option<&'a HostBond> {
    let members = || options.members.iter().filter_map(|name| links.get(name));
    links.bonds.iter().find(|bond| {
        let is_in_bond = |link: &Interface| bond.member(&link.name).is_some();
        members().any(is_in_bond) && members().all(|link| is_in_bond(link) || link.master.is_none())
    })
}

/// `link_ids` are those that earlier bundles have taken.
fn bundle(
    config: &Config,
    links: &Interfaces,
    mut options: BundleConfig,
    bond: Option<&HostBond>,
    link_ids: &mut BTreeSet<u32>,
) -> LocalBundle {
    let named = links.get(&options.name);
    let device = bond.and_then(|bond| links.device_of(bond));
    // What the VLANs are on: the bond, or a plain interface that stands for a bundle of one.
    let base = device.or(named.map(|link| links.under_vlans(link).0));
    let ports = ports(links, &options, bond, base, link_ids);

    // Each named interface above the bundle, with the VLAN by which it reaches the wire.
    let speaker = config.speaker.as_ref().map(|speaker| &speaker.interface);
    let mut above: Vec<(&Interface, Option<u16>)> = Vec::new();
    for name in config.interfaces.iter().chain(speaker).chain([&options.name]) {
        let Some(link) = links.get(name) else { continue };
        let (lowest, vlan) = links.under_vlans(link);
        if base.is_some_and(|base| base.index == lowest.index) {
            above.push((link, vlan));
        } else {
            let paths =
                links.bonds_named(name).into_iter().filter(|&(found, _)| Some(found) == bond);
            above.extend(paths.map(|(_, vlan)| (link, vlan)));
        }
    }
    let named_vlans: BTreeSet<u16> = above.iter().filter_map(|&(_, vlan)| vlan).collect();
    let vlan = options.vlan.or(named_vlans.first().copied().filter(|_| named_vlans.len() == 1));
    let routed = above.iter().find(|&&(_, tag)| tag == vlan);
    let carries_speaker = speaker.and_then(|name| links.get(name)).is_some_and(|speaker| {
        base.is_some_and(|base| base.index == links.under_vlans(speaker).0.index)
            || ports.iter().any(|port| port.ifindex() == Some(speaker.index))
    });
    let has_as_member =
        |outer: &HostBond| device.is_some_and(|link| outer.member(&link.name).is_some());

    options.probe = options.probe.or_else(|| config.probe.clone());
    let facts = bond.cloned().unwrap_or_default();
    LocalBundle {
        options,
        driver: facts.driver,
        mode: facts.mode,
        device: facts.device,
        is_nested: device.is_some_and(|link| link.bond_port.is_some())
            || links.bonds.iter().any(has_as_member),
        internal_ports: facts.internal_ports,
        lacks_link_monitor: facts.lacks_link_monitor,
        hash_policy: facts.hash_policy,
        departed: Vec::new(),
        has_existed: named.is_some()
            || bond.is_some()
            || ports.iter().any(|port| port.interface.is_some()),
        ports,
        mac: base.and_then(|base| base.mac),
        named_vlans,
        vlan,
        addresses: routed.map(|(link, _)| link.addresses.clone()).unwrap_or_default(),
        carries_speaker,
    }
}

fn ports(
    links: &Interfaces,
    options: &BundleConfig,
    bond: Option<&HostBond>,
    base: Option<&Interface>,
    link_ids: &mut BTreeSet<u32>,
) -> Vec<LocalPort> {
    let mut members: Vec<(&String, Option<&Interface>)> = match bond {
        _ if !options.members.is_empty() => {
            options.members.iter().map(|name| (name, links.get(name))).collect()
        }
        Some(bond) => (bond.members.iter())
            .map(|member| (&member.name, member.index.and_then(|index| links.by_index.get(&index))))
            .collect(),
        None => base.iter().map(|&link| (&link.name, Some(link))).collect(),
    };
    members.sort_by_key(|&(name, _)| (name.len(), name));
    link_ids.extend(options.link_ids.values());
    let port = |(name, link): (&String, Option<&Interface>)| {
        let in_bond = bond.zip(link).and_then(|(bond, link)| bond.member(&link.name));
        let configured_id = options.link_ids.get(name).copied();
        LocalPort {
            name: name.clone(),
            interface: link.cloned(),
            state: match (in_bond, link) {
                (Some(member), _) => member.state,
                (None, Some(link)) if bond.is_none() => PortState::of(link, None),
                // It does not exist, or has left the bond that its siblings are in.
                (None, _) => PortState::Missing,
            },
            link_id: configured_id
                .or_else(|| (link_id_of(name)..).find(|&id| link_ids.insert(id)))
                .unwrap_or(0),
            speed_bps: options
                .attributes
                .max_bandwidth_bps
                .or(link.and_then(|link| link.speed_bps)),
            lacp: in_bond.and_then(|member| member.lacp),
            partner: in_bond.and_then(|member| member.partner.clone()),
        }
    };
    members.into_iter().map(port).collect()
}
