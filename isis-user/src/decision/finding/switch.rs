//! Findings about the switch ports at the far end of a bundle, from what they say in LLDP.

use serde::Serialize;

use super::{Finding, Status, redundancy::with_link};
use crate::{
    decision::HostState,
    model::{
        interface::BondMode,
        topology::{LocalBundle, LocalPort},
    },
    protocol::lldp::{Aggregation, Lldp},
};

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
#[allow(clippy::enum_variant_names, reason = "the names are the findings' codes")]
pub enum SwitchCondition {
    /// The VLAN of untagged frames.
    SwitchVlanDiffers { bond: String, vlan: u16, sibling: String, sibling_vlan: u16 },
    /// `vlan` is the lowest of the `missing` VLANs that the sibling's port has.
    SwitchVlanMissing { bond: String, vlan: u16, missing: usize, sibling: String },
    SwitchFrameSizeDiffers {
        bond: String,
        frame_size: u16,
        sibling: String,
        sibling_frame_size: u16,
    },
    /// With a `sibling`, the port is aggregated, but in another group than that sibling's.
    SwitchPortNotAggregated { bond: String, sibling: Option<String> },
}

impl SwitchCondition {
    pub fn status(&self) -> Status {
        Status::Warning
    }
}

/// A port with a link, and what its switch says.
type Heard<'a> = (&'a LocalPort, &'a Lldp);

pub fn assess(host: HostState<'_>, bundle: &LocalBundle) -> Vec<Finding> {
    let heard =
        with_link(bundle).filter_map(|(port, _)| Some((port, host.neighbors.switch_on(port)?)));
    let mut all = Vec::from_iter(heard);
    // Where as many ports say one thing as another, those in use are taken to be right.
    all.sort_by_key(|(port, _)| !port.is_usable());
    let mut findings = Vec::new();
    for &(port, lldp) in &all {
        let conditions = [
            untagged_vlan(bundle, lldp, &all).or_else(|| missing_vlans(bundle, lldp, &all)),
            frame_size(bundle, lldp, &all),
            aggregation(bundle, lldp, &all),
        ];
        findings
            .extend(conditions.into_iter().flatten().map(|found| Finding::new(&port.name, found)));
    }
    findings
}

/// The value that most ports have, and the first port that has it.
fn most_common<T: PartialEq + Copy>(
    all: &[Heard<'_>],
    value_of: impl Fn(&Lldp) -> Option<T>,
) -> Option<(String, T)> {
    let values =
        Vec::from_iter(all.iter().filter_map(|(port, lldp)| Some((port, value_of(lldp)?))));
    let count = |value: T| values.iter().filter(|&&(_, other)| other == value).count();
    let &(port, value) = values.iter().rev().max_by_key(|&&(_, value)| count(value))?;
    Some((port.name.clone(), value))
}

fn untagged_vlan(bundle: &LocalBundle, lldp: &Lldp, all: &[Heard<'_>]) -> Option<SwitchCondition> {
    let (bond, vlan) = (bundle.name().to_owned(), lldp.port_vlan?);
    let (sibling, sibling_vlan) = most_common(all, |lldp| lldp.port_vlan)?;
    (vlan != sibling_vlan).then_some(SwitchCondition::SwitchVlanDiffers {
        bond,
        vlan,
        sibling,
        sibling_vlan,
    })
}

/// A switch need not list its VLANs at all, so an empty list says nothing.
fn missing_vlans(bundle: &LocalBundle, lldp: &Lldp, all: &[Heard<'_>]) -> Option<SwitchCondition> {
    lldp.vlans.first()?;
    // A sibling with another untagged VLAN has a finding of its own.
    let mut comparable = all.iter().filter(|(_, other)| other.port_vlan == lldp.port_vlan);
    comparable.find_map(|(sibling, other)| {
        let missing = Vec::from_iter(other.vlans.difference(&lldp.vlans));
        Some(SwitchCondition::SwitchVlanMissing {
            vlan: **missing.first()?,
            missing: missing.len(),
            bond: bundle.name().to_owned(),
            sibling: sibling.name.clone(),
        })
    })
}

fn frame_size(bundle: &LocalBundle, lldp: &Lldp, all: &[Heard<'_>]) -> Option<SwitchCondition> {
    let (bond, frame_size) = (bundle.name().to_owned(), lldp.frame_size?);
    let (sibling, largest) = all.iter().max_by_key(|(_, other)| other.frame_size)?;
    let (sibling, sibling_frame_size) = (sibling.name.clone(), largest.frame_size?);
    (frame_size < sibling_frame_size).then_some(SwitchCondition::SwitchFrameSizeDiffers {
        bond,
        frame_size,
        sibling,
        sibling_frame_size,
    })
}

fn aggregation(bundle: &LocalBundle, lldp: &Lldp, all: &[Heard<'_>]) -> Option<SwitchCondition> {
    let group_of = |lldp: &Lldp| match lldp.aggregation? {
        Aggregation::Group(id) => Some(id),
        Aggregation::Individual => None,
    };
    // LACP knows better than LLDP, which some switches fill in carelessly. And its faults have
    // findings of their own. The members of a broadcast bond often lead to separate switches.
    let is_static = matches!(bundle.mode, Some(BondMode::Xor | BondMode::RoundRobin));
    let is_odd_one_out = bundle.mode.is_none_or(|mode| mode == BondMode::Lacp)
        && all.iter().any(|(_, other)| group_of(other).is_some());
    let sibling = match lldp.aggregation? {
        Aggregation::Individual if is_static || is_odd_one_out => None,
        Aggregation::Group(id) if is_static => {
            // Each switch of an MC-LAG numbers the group as it likes.
            let on_this_switch =
                |other: &Lldp| group_of(other).filter(|_| other.chassis_id == lldp.chassis_id);
            Some(most_common(all, on_this_switch).filter(|&(_, usual)| usual != id)?.0)
        }
        _ => return None,
    };
    Some(SwitchCondition::SwitchPortNotAggregated { bond: bundle.name().to_owned(), sibling })
}
