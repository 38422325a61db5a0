//! The machines whose ARP and neighbour discovery pass a bundle. They are the only peers of a bond on
//! which the host has no address, since we never scan.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::wire::ethernet::Mac;

use crate::model::{
    probe::Vlan,
    time::{Nanos, SECOND},
};

const MOST_MACHINES_PER_VLAN: usize = 32;
/// A machine that was heard within this time need not be asked for its MAC address.
pub const FRESH: Nanos = 30 * SECOND;
const MACHINE_KEPT: Nanos = 600 * SECOND;
/// Guests refresh their ARP entries far more often than this.
const VLAN_KEPT: Nanos = 3600 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Machine {
    pub mac: Mac,
    pub heard_at: Nanos,
}

#[derive(Default)]
pub struct HeardMachines {
    machines: BTreeMap<Vlan, BTreeMap<IpAddr, Machine>>,
    /// When each VLAN last had a frame for this host or for a guest. A broadcast shows only that the
    /// switch has the VLAN on this trunk.
    used_at: BTreeMap<Vlan, Nanos>,
}

impl HeardMachines {
    /// A machine that has answered somebody here is kept even if the list is full.
    pub fn note(&mut self, vlan: Vlan, address: IpAddr, machine: Machine, is_answer: bool) {
        let machines = self.machines.entry(vlan).or_default();
        if machines.len() >= MOST_MACHINES_PER_VLAN && !machines.contains_key(&address) {
            let oldest = machines.iter().min_by_key(|(_, machine)| machine.heard_at);
            match oldest.filter(|_| is_answer) {
                Some((&oldest, _)) => machines.remove(&oldest),
                None => return,
            };
        }
        machines.insert(address, machine);
    }

    pub fn note_use(&mut self, vlan: Vlan, at: Nanos) {
        self.used_at.insert(vlan, at);
    }

    pub fn expire(&mut self, now: Nanos) {
        self.used_at.retain(|_, at| now < *at + VLAN_KEPT);
        self.machines.retain(|_, machines| {
            machines.retain(|_, machine| now < machine.heard_at + MACHINE_KEPT);
            !machines.is_empty()
        });
    }

    pub fn used_vlans(&self) -> impl Iterator<Item = Vlan> {
        self.used_at.keys().copied()
    }

    /// Some drivers hide a frame's tag from XDP, so a machine of any VLAN may be listed as untagged.
    pub fn machine(&self, vlan: Vlan, address: IpAddr) -> Option<Machine> {
        [vlan, Vlan::UNTAGGED]
            .iter()
            .find_map(|vlan| self.machines.get(vlan)?.get(&address))
            .copied()
    }

    pub fn machines(&self, vlan: Vlan) -> impl Iterator<Item = (IpAddr, Machine)> {
        self.machines
            .get(&vlan)
            .into_iter()
            .flatten()
            .map(|(&address, &machine)| (address, machine))
    }
}
