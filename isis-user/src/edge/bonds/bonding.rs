//! A bond of the kernel's bonding driver. Netlink tells everything but each member's LACP partner.

use std::{collections::BTreeMap, fs};

use crate::model::{
    host_bond::{Driver, DriverPort, HostBond, LacpPartner},
    interface::{BondMode, BondSettings, Interface},
    port_state::PortState,
};

pub fn read(device: &Interface, settings: BondSettings, members: &[Interface]) -> HostBond {
    let mut partners = BTreeMap::new();
    if settings.mode == Some(BondMode::Lacp) {
        // Unlike /sys, this always shows our own network namespace.
        let status = fs::read(format!("/proc/thread-self/net/bonding/{}", device.name));
        partners = partners_in(&String::from_utf8_lossy(&status.unwrap_or_default()));
    }
    let port = |member: &Interface| DriverPort {
        name: member.name.clone(),
        index: Some(member.index),
        state: PortState::of(member, Some(device)),
        lacp: member.bond_port.and_then(|port| port.lacp),
        partner: partners.remove(&member.name),
    };
    let hashes = matches!(settings.mode, Some(BondMode::Lacp | BondMode::Xor));
    HostBond {
        name: device.name.clone(),
        driver: Driver::Bonding,
        device: Some(device.index),
        mode: settings.mode,
        lacks_link_monitor: settings.lacks_link_monitor,
        hash_policy: settings.hash_policy.filter(|_| hashes),
        members: members.iter().map(port).collect(),
        internal_ports: Vec::new(),
    }
}

/// By the member's name.
fn partners_in(status: &str) -> BTreeMap<String, LacpPartner> {
    let partner_in = |section: &str| {
        let name = section.lines().next()?;
        let (_, details) = section.split_once("details partner lacp pdu:")?;
        let field = |key| details.lines().find_map(|line| line.trim().strip_prefix(key));
        let (key, port) =
            (field("oper key: ")?.parse().ok()?, field("port number: ")?.parse().ok()?);
        Some((name.to_owned(), LacpPartner::new(field("system mac address: ")?, key, port)?))
    };
    status.split("\nSlave Interface: ").skip(1).filter_map(partner_in).collect()
}
