//! The domain's members, bundles, links and LSPs.

use std::{
    io::{self, Write},
    net::IpAddr,
};

use isis_common::ids::SystemId;

use super::{attributes, optional, sids, table};
use crate::{
    model::lsdb::{Link, Member},
    presentation::{
        rows::{BundleRow, LspRow, node_name},
        text::{bits, printable, router_name},
    },
    protocol::bundle::attributes::Attributes,
};

/// `2`, or `2/7/0` with an instance and topology.
pub(super) fn database(level: u8, instance: u16, topology: u16) -> String {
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
        let attributes = &link.attributes;
        let [ipv4, ipv6] = [
            [attributes.ipv4_interface_address, attributes.ipv4_neighbor_address]
                .map(|it| it.map(IpAddr::V4)),
            [attributes.ipv6_interface_address, attributes.ipv6_neighbor_address]
                .map(|it| it.map(IpAddr::V6)),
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
            optional(attributes.max_bandwidth_bps, bits),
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
