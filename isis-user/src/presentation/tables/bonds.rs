//! `show bonds`.

use std::io::{self, Write};

use super::{optional, sids, table};
use crate::presentation::{
    finding::probe,
    rows::BondRow,
    text::{bits, printable, router_name},
};

pub fn bonds(out: &mut impl Write, bonds: impl Iterator<Item = BondRow>) -> io::Result<()> {
    for (index, BondRow { bond, explanation }) in bonds.enumerate() {
        let gap = if index == 0 { "" } else { "\n" };
        writeln!(
            out,
            "{gap}{}: {}\n{}",
            printable(&bond.name),
            bond.verdict.name(),
            printable(&explanation)
        )?;
        let rows = bond.members.iter().map(|member| {
            let (steered, probe) = (member.steered.as_ref(), member.probe.as_ref());
            [
                printable(&member.name).into_owned(),
                member.state.name().to_owned(),
                optional(probe, probe::cell),
                optional(probe.filter(|probe| probe.sent > 0), |its| {
                    format!("{:.1}%", its.loss_percent)
                }),
                optional(probe.and_then(|probe| probe.round_trip_us), |us| format!("{us} µs")),
                optional(member.reflector.as_ref(), |reflector| reflector.answered.to_string()),
                optional(member.speed_bps, bits),
                optional(member.link_failures.filter(|&count| count > 0), |count| {
                    count.to_string()
                }),
                member.link_id.to_string(),
                optional(member.neighbor.filter(|_| bond.neighbor.is_none()), |system| {
                    router_name(
                        system,
                        member.neighbor_hostname.as_deref(),
                        member.neighbor_hostname_shared,
                    )
                }),
                optional(member.neighbor_link_id, |id| id.to_string()),
                optional(steered, |steered| sids(&steered.sids)),
                optional(steered, |steered| steered.packets.to_string()),
                optional(steered, |steered| steered.bytes.to_string()),
                optional(steered, |steered| steered.dropped.values().sum::<u64>().to_string()),
            ]
        });
        if !bond.members.is_empty() {
            table(
                out,
                [
                    "MEMBER",
                    "STATE",
                    "PROBES",
                    "LOSS",
                    "ROUND TRIP",
                    "REFLECTED",
                    "SPEED",
                    "FAILURES",
                    "LINK ID",
                    "NEIGHBOR",
                    "NEIGHBOR'S ID",
                    "LABELS",
                    "PACKETS",
                    "BYTES",
                    "DROPPED",
                ],
                rows,
            )?;
        }
    }
    Ok(())
}
