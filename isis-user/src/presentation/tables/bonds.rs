//! `show bonds`.

use std::io::{self, Write};

use super::{optional, sids, table};
use crate::{
    model::probe::ProbeState,
    presentation::{
        finding::{probe, redundancy},
        rows::{BondMemberRow, BondRow},
        text::{bits, printable, router_name},
    },
};

const HEADS: [&str; 20] = [
    "MEMBER",
    "STATE",
    "PROBES",
    "LOSS",
    "ROUND TRIP",
    "REFLECTED",
    "SPEED",
    "FAILURES",
    "RX ERRORS",
    "SWITCH",
    "PORT",
    "LACP PARTNER",
    "LINK ID",
    "NEIGHBOR",
    "NEIGHBOR'S ID",
    "LABELS",
    "PACKETS",
    "BYTES",
    "DROPPED",
    "FINDINGS",
];

pub fn bonds(out: &mut impl Write, bonds: impl Iterator<Item = BondRow>) -> io::Result<()> {
    for (index, bond) in bonds.enumerate() {
        let gap = if index == 0 { "" } else { "\n" };
        let findings = if bond.findings.is_empty() { None } else { Some(bond.findings.join(", ")) };
        let heading = format!(
            "{}: {}{}{}",
            bond.name,
            bond.label(),
            optional(findings, |codes| format!(" ({codes})")),
            optional(bond.mode_words(), |mode| format!(", mode {mode}")),
        );
        writeln!(out, "{gap}{}\n{}", printable(&heading), printable(&bond.explanation))?;
        if !bond.members.is_empty() {
            table(out, HEADS, bond.members.iter().map(|member| cells(&bond, member)))?;
        }
    }
    Ok(())
}

fn cells(bond: &BondRow, member: &BondMemberRow) -> [String; HEADS.len()] {
    let (steered, probe, lldp) =
        (member.steered.as_ref(), member.probe.as_ref(), member.lldp.as_ref());
    let unless_zero =
        |count: Option<u64>| optional(count.filter(|&count| count > 0), |count| count.to_string());
    // A dead member's last round trip is from before its fault.
    let round_trip_us = probe
        .filter(|probe| probe.health.state != ProbeState::Down)
        .and_then(|probe| probe.round_trip_us);
    let neighbor = &member.neighbor;
    // The state and the probes have columns of their own.
    let is_shown =
        |code: &&String| !["member-down", "member-dead", "member-lossy"].contains(&code.as_str());
    [
        member.name.clone(),
        member.state.name().to_owned(),
        optional(probe, probe::cell),
        optional(probe.filter(|probe| probe.sent > 0), |probe| {
            format!("{:.1}%", probe.loss_percent)
        }),
        optional(round_trip_us, |us| format!("{us} µs")),
        optional(member.reflector.as_ref(), |reflector| reflector.answered.to_string()),
        optional(member.speed_bps, bits),
        unless_zero(member.link_failures.map(u64::from)),
        unless_zero(member.receive_errors),
        optional(lldp, |lldp| lldp.switch.clone()),
        optional(lldp, |lldp| lldp.port.clone()),
        optional(member.lacp_partner.as_ref(), redundancy::partner),
        if bond.without_isis { String::new() } else { member.link_id.to_string() },
        optional(neighbor.system.filter(|_| bond.neighbor.system.is_none()), |system| {
            router_name(system, neighbor.hostname.as_deref(), neighbor.is_shared)
        }),
        optional(member.neighbor_link_id, |id| id.to_string()),
        optional(steered, |steered| sids(&steered.sids)),
        optional(steered, |steered| steered.packets.to_string()),
        optional(steered, |steered| steered.bytes.to_string()),
        optional(steered, |steered| steered.dropped.values().sum::<u64>().to_string()),
        Vec::from_iter(member.findings.iter().filter(is_shown).cloned()).join(","),
    ]
    .map(|cell| printable(&cell).into_owned())
}
