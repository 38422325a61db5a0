//! Aligned tables. Each cell that holds text from the wire has been through `printable`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    net::IpAddr,
};

use isis_common::{
    counters::{Outcome, Reason},
    ids::SystemId,
};
use serde_json::Value;
use tabwriter::TabWriter;

use super::{
    rows::{BondRow, BundleRow, LspRow, node_name},
    stats::Stats,
    text::{bits, count, printable, router_name},
};
use crate::{
    model::lsdb::{Link, Member, csnp::State},
    protocol::bundle::{Sid, attributes::Attributes},
};

/// Leaves out any column that is empty in every row.
fn table<const N: usize>(
    out: &mut impl Write,
    heads: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> = rows.collect();
    let shown: Vec<usize> = (0..N)
        .filter(|&column| rows.is_empty() || rows.iter().any(|row| !row[column].is_empty()))
        .collect();
    let mut aligned = TabWriter::new(out).padding(2);
    for row in [heads.map(str::to_owned)].iter().chain(&rows) {
        let cells: Vec<&str> = shown
            .iter()
            .map(|&column| if row[column].is_empty() { "-" } else { &row[column] })
            .collect();
        writeln!(aligned, "{}", cells.join("\t"))?;
    }
    aligned.flush()
}

fn optional<T>(value: Option<T>, text: impl FnOnce(T) -> String) -> String {
    value.map(text).unwrap_or_default()
}

/// `2`, or `2/7/0` with an instance and topology.
fn database(level: u8, instance: u16, topology: u16) -> String {
    if instance == 0 { level.to_string() } else { format!("{level}/{instance}/{topology}") }
}

/// With both ids where an extended LSP speaks for the router.
fn originator(
    system: SystemId,
    hostname: Option<&str>,
    is_shared: bool,
    advertised_by: Option<SystemId>,
) -> String {
    router_name(system, hostname, is_shared)
        + &optional(advertised_by, |second| format!(" (as {second})"))
}

fn notes<const N: usize>(notes: [(bool, &str); N]) -> String {
    notes.iter().filter(|(holds, _)| *holds).map(|&(_, note)| note).collect::<Vec<_>>().join(",")
}

pub fn sids(sids: &[Sid]) -> String {
    sids.iter().map(Sid::to_string).collect::<Vec<_>>().join(" ")
}

/// `te_metric=10 delay_us=250`, with bandwidths in the form `100G`.
pub fn attributes(attributes: &Attributes) -> String {
    fn text(name: &str, value: &Value) -> String {
        match value {
            Value::Number(number) if name.ends_with("_bps") => bits(number.as_u64().unwrap_or(0)),
            Value::String(text) => text.clone(),
            Value::Array(items) => {
                items.iter().map(|item| text(name, item)).collect::<Vec<_>>().join(",")
            }
            Value::Object(_) => format!("{{{}}}", pairs(value)),
            other => other.to_string(),
        }
    }
    fn pairs(object: &Value) -> String {
        let pairs = object.as_object().into_iter().flatten().map(|(name, value)| {
            format!("{}={}", name.trim_end_matches("_bps"), text(name, value))
        });
        pairs.collect::<Vec<_>>().join(" ")
    }
    pairs(&serde_json::to_value(attributes).unwrap_or_default())
}

pub fn members(out: &mut impl Write, members: impl Iterator<Item = Member>) -> io::Result<()> {
    let row = |member: Member| {
        let others =
            Attributes { max_bandwidth_bps: None, ..Attributes::clone(&member.attributes) };
        [
            database(member.level, member.instance, member.topology),
            originator(
                member.originator,
                member.hostname.as_deref(),
                member.hostname_shared,
                member.advertised_by,
            ),
            node_name(
                member.neighbor,
                member.neighbor_hostname.as_deref(),
                member.neighbor_hostname_shared,
            ),
            optional(member.parent, |parent| parent.to_string()),
            member.link_id.to_string(),
            optional(member.attributes.max_bandwidth_bps, bits),
            sids(&member.sids),
            notes([
                (member.unreachable, "unreachable"),
                (member.fragment_zero_missing, "no-fragment-0"),
                (member.restored, "restored"),
                (member.outdated, "outdated"),
                (member.incomplete, "incomplete"),
                (member.label_conflict, "label-conflict"),
            ]),
            attributes(&others),
        ]
    };
    table(
        out,
        [
            "LEVEL",
            "ROUTER",
            "NEIGHBOR",
            "PARENT",
            "LINK ID",
            "BANDWIDTH",
            "SIDS",
            "NOTES",
            "ATTRIBUTES",
        ],
        members.map(row),
    )
}

pub fn bundles(out: &mut impl Write, bundles: impl Iterator<Item = BundleRow>) -> io::Result<()> {
    let row = |bundle: BundleRow| {
        [
            database(bundle.level, bundle.instance, bundle.topology),
            originator(
                bundle.originator,
                bundle.hostname.as_deref(),
                bundle.hostname_shared,
                bundle.advertised_by,
            ),
            node_name(
                bundle.neighbor,
                bundle.neighbor_hostname.as_deref(),
                bundle.neighbor_hostname_shared,
            ),
            optional(bundle.parent, |parent| parent.to_string()),
            bundle.members.to_string(),
            optional(bundle.bandwidth_bps, bits),
            notes([
                (bundle.unreachable, "unreachable"),
                (bundle.fragment_zero_missing, "no-fragment-0"),
                (bundle.restored, "restored"),
                (bundle.outdated, "outdated"),
                (bundle.incomplete, "incomplete"),
                (bundle.label_conflict, "label-conflict"),
                (bundle.parent_missing, "no-parent-link"),
                (
                    bundle.bandwidth_differs,
                    &format!("parent-is-{}", optional(bundle.parent_bandwidth_bps, bits)),
                ),
            ]),
        ]
    };
    table(
        out,
        ["LEVEL", "ROUTER", "NEIGHBOR", "PARENT", "MEMBERS", "BANDWIDTH", "NOTES"],
        bundles.map(row),
    )
}

pub fn links(out: &mut impl Write, links: impl Iterator<Item = Link>) -> io::Result<()> {
    let row = |link: Link| {
        let its = &link.attributes;
        let [ipv4, ipv6] = [
            [its.ipv4_interface_address, its.ipv4_neighbor_address].map(|it| it.map(IpAddr::V4)),
            [its.ipv6_interface_address, its.ipv6_neighbor_address].map(|it| it.map(IpAddr::V6)),
        ];
        let [local, remote] = [0, 1].map(|end| {
            Vec::from_iter([ipv4[end], ipv6[end]].iter().flatten().map(IpAddr::to_string)).join(",")
        });
        let mt_ids = Vec::from_iter(link.mt_ids.iter().map(u16::to_string));
        [
            database(link.level, link.instance, link.topology),
            node_name(link.node, link.hostname.as_deref(), link.hostname_shared),
            node_name(
                link.neighbor,
                link.neighbor_hostname.as_deref(),
                link.neighbor_hostname_shared,
            ),
            link.metric.to_string(),
            if link.mt_ids == [0] { String::new() } else { mt_ids.join(",") },
            local,
            remote,
            optional(its.max_bandwidth_bps, bits),
            optional(link.members, |members| members.to_string()),
            sids(&link.sids),
            notes([
                (link.unreachable, "unreachable"),
                (!link.two_way, "one-way"),
                (link.attributes_only, "attributes-only"),
                (link.restored, "restored"),
                (link.outdated, "outdated"),
                (
                    link.bandwidth_differs,
                    &format!("members-are-{}", optional(link.members_bandwidth_bps, bits)),
                ),
            ]),
        ]
    };
    let heads = [
        "LEVEL",
        "ROUTER",
        "NEIGHBOR",
        "METRIC",
        "TOPOLOGIES",
        "ADDRESS",
        "FAR ADDRESS",
        "BANDWIDTH",
        "MEMBERS",
        "SIDS",
        "NOTES",
    ];
    table(out, heads, links.map(row))
}

pub fn lsps(out: &mut impl Write, lsps: impl Iterator<Item = LspRow>) -> io::Result<()> {
    let row = |lsp: LspRow| {
        [
            database(lsp.level, lsp.instance, lsp.topology),
            lsp.lsp_id.to_string(),
            optional(lsp.hostname, |hostname| printable(&hostname).into_owned()),
            optional(lsp.alias, |alias| alias.to_string()),
            format!("{:#010x}", lsp.sequence),
            format!("{:#06x}", lsp.checksum),
            lsp.lifetime.to_string(),
            lsp.members.to_string(),
            notes([
                (lsp.purged && !lsp.expired && !lsp.retracted, "purged"),
                (lsp.retracted, "retracted"),
                (lsp.expired, "expired"),
                (lsp.overload, "overload"),
                (lsp.unreachable, "unreachable"),
                (lsp.fragment_zero_missing, "no-fragment-0"),
                (lsp.restored, "restored"),
                (lsp.outdated, "outdated"),
                (lsp.incomplete, "incomplete"),
            ]),
        ]
    };
    table(
        out,
        [
            "LEVEL",
            "LSP ID",
            "HOSTNAME",
            "STANDS FOR",
            "SEQUENCE",
            "CHECKSUM",
            "LIFETIME",
            "MEMBERS",
            "NOTES",
        ],
        lsps.map(row),
    )
}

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
                optional(probe, super::finding::probe::cell),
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

pub fn stats(out: &mut impl Write, stats: &Stats) -> io::Result<()> {
    let [lsps, links, bundles, members] = [
        (stats.lsps, "LSP"),
        (stats.links, "link"),
        (stats.bundles, "bundle"),
        (stats.members, "member"),
    ]
    .map(|(number, noun)| count(number as u64, noun));
    writeln!(out, "Database: {lsps} ({} live), {bundles}, {members}, {links}", stats.live_lsps)?;
    if stats.unreachable_routers > 0 {
        writeln!(out, "Unreachable: {}", count(stats.unreachable_routers as u64, "router"))?;
    }
    let [missing, outdated] =
        [stats.completeness.missing, stats.completeness.outdated].map(Option::unwrap_or_default);
    match stats.completeness.state {
        State::Unknown => writeln!(
            out,
            "Completeness: not known yet; it takes a running daemon and a full set of CSNPs"
        )?,
        State::Complete => writeln!(out, "Completeness: complete, going by the CSNPs")?,
        State::Incomplete => writeln!(
            out,
            "Completeness: incomplete; {missing} missing and {outdated} out of date, going by the CSNPs"
        )?,
    }
    counts(
        out,
        "FRAMES",
        &stats.frames,
        Outcome::ALL.iter().map(|outcome| (outcome.name(), outcome.help())),
    )?;
    counts(
        out,
        "IGNORED",
        &stats.rejects,
        Reason::ALL.iter().map(|reason| (reason.name(), reason.help())),
    )?;
    if !stats.offenders.is_empty() {
        writeln!(out)?;
        let rows = stats.offenders.iter().map(|row| {
            let level =
                optional(Some(row.level).filter(|&level| level != 0), |level| level.to_string());
            [
                row.reason.clone(),
                level,
                row.lsp_id.to_string(),
                format!("{:#010x}", row.sequence),
                format!("{}s ago", row.age_seconds),
            ]
        });
        table(out, ["RECENTLY IGNORED", "LEVEL", "LSP ID", "SEQUENCE", "WHEN"], rows)?;
    }
    if !stats.maps.is_empty() {
        writeln!(out)?;
        table(
            out,
            ["MAP", "ENTRIES", "CAPACITY"],
            stats.maps.iter().map(|(name, fill)| {
                [name.clone(), fill.entries.to_string(), fill.capacity.to_string()]
            }),
        )?;
    }
    Ok(())
}

/// A table of the counts that are not zero, if there are any.
fn counts<'a>(
    out: &mut impl Write,
    head: &str,
    counts: &BTreeMap<String, u64>,
    kinds: impl Iterator<Item = (&'a str, &'a str)>,
) -> io::Result<()> {
    let row = |(name, help): (&str, &str)| {
        Some([
            name.to_owned(),
            counts.get(name).filter(|&&count| count > 0)?.to_string(),
            help.to_owned(),
        ])
    };
    let mut rows = kinds.filter_map(row).peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    writeln!(out)?;
    table(out, [head, "COUNT", "MEANING"], rows)
}
