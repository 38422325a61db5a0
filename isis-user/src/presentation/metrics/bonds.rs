//! Metrics of this host's bonds.

use std::fmt;

use strum::VariantArray;

use super::Families;
use crate::{
    decision::bond::Verdict,
    presentation::{
        rows::{BondMemberRow, BondRow},
        text::printable,
    },
};

pub fn bonds(out: &mut Families<'_>, bonds: &[BondRow]) -> fmt::Result {
    let verdicts = bonds.iter().flat_map(|bond| {
        Verdict::VARIANTS.iter().map(|&verdict| {
            (
                [("bond", bond.name.as_str()), ("verdict", verdict.name())],
                u64::from(bond.verdict == verdict),
            )
        })
    });
    out.gauges("bond_verdict", "1 for a bond's verdict, and 0 for the others.", verdicts)?;
    let compared = bonds.iter().filter_map(|bond| {
        Some(([("bond", bond.name.as_str()), ("compared", bond.compared?.into())], 1))
    });
    out.gauges("bond_compared", "Present for what a bond's verdict goes by.", compared)?;
    let info = bonds.iter().map(|bond| {
        let mode = bond.mode.map_or("unknown", Into::into);
        ([("bond", bond.name.as_str()), ("driver", bond.driver.into()), ("mode", mode)], 1)
    });
    out.gauges("bond_info", "A bond's driver and mode.", info)?;
    let each = |value: fn(&BondRow) -> Option<usize>| {
        bonds
            .iter()
            .filter_map(move |bond| Some(([("bond", bond.name.as_str())], value(bond)? as u64)))
    };
    out.gauges(
        "bond_usable_members",
        "A bond's members that carry traffic.",
        each(|bond| Some(bond.usable)),
    )?;
    out.gauges(
        "bond_advertised_members",
        "The members that a bond's neighbour advertises.",
        each(|bond| bond.advertised),
    )?;

    let members = || {
        bonds.iter().flat_map(|bond| {
            bond.members.iter().map(move |member| {
                ([("bond", bond.name.as_str()), ("member", member.name.as_str())], member)
            })
        })
    };
    let each = |value: fn(&BondMemberRow) -> Option<u64>| {
        members().filter_map(move |(labels, member)| Some((labels, value(member)?)))
    };
    out.gauges(
        "bond_member_usable",
        "Whether a local member carries traffic.",
        each(|member| Some(member.usable.into())),
    )?;
    out.gauges(
        "bond_member_state",
        "Present for the state that a local member is in.",
        members().map(|([bond, name], member)| ([bond, name, ("state", member.state.name())], 1)),
    )?;
    out.gauges(
        "bond_member_speed_bps",
        "A local member's speed.",
        each(|member| member.speed_bps),
    )?;
    out.counters(
        "bond_member_link_failures",
        "Times a local member's link has failed.",
        each(|member| member.link_failures.map(u64::from)),
    )?;
    out.counters(
        "bond_member_receive_errors",
        "Damaged frames that a local member has received.",
        each(|member| member.receive_errors),
    )?;
    let far_ends = members().filter_map(|(labels, member)| {
        let lldp = member.lldp.as_ref()?;
        let [bond, name] = labels.map(|(key, value)| (key, value.into()));
        Some((
            [bond, name, ("switch", printable(&lldp.switch)), ("port", printable(&lldp.port))],
            1,
        ))
    });
    out.gauges(
        "bond_member_lldp_info",
        "The switch and port at a local member's far end.",
        far_ends,
    )?;
    let lacp = members().flat_map(|([bond, name], member)| {
        let ends = member
            .lacp
            .into_iter()
            .flat_map(|lacp| [("actor", lacp.actor), ("partner", lacp.partner)]);
        ends.flat_map(move |(end, state)| {
            state.flags().map(move |(flag, is_set)| {
                ([bond, name, ("end", end), ("flag", flag)], is_set.into())
            })
        })
    });
    out.gauges(
        "bond_member_lacp_state",
        "Each flag of a local member's LACP state, at either end.",
        lacp,
    )?;
    out.counters(
        "steered_packets",
        "Packets sent out of a member by its labels.",
        each(|member| Some(member.steered.as_ref()?.packets)),
    )?;
    out.counters(
        "steered_bytes",
        "Bytes sent out of a member by its labels.",
        each(|member| Some(member.steered.as_ref()?.bytes)),
    )?;
    let drops = members().flat_map(|([bond, name], member)| {
        member
            .steered
            .iter()
            .flat_map(|steered| &steered.dropped)
            .map(move |(why, &count)| ([bond, name, ("reason", why.as_str())], count))
    });
    out.counters("steered_drops", "Packets with a member's label that were dropped.", drops)
}
