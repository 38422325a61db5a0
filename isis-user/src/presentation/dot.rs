//! The domain's links and bundles as a Graphviz graph.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    sync::Arc,
};

use isis_common::ids::NodeId;

use super::{
    rows::{BundleRow, node_name},
    text::{bits, count},
};
use crate::{model::lsdb::Link, protocol::bundle::Parent};

/// A bundle, or a link that has none, as the node at one end advertises it.
struct End {
    database: (u8, u16, u16),
    /// This node and its neighbour, with their names.
    nodes: [(NodeId, String); 2],
    parent: Option<Parent>,
    members: Option<usize>,
    bandwidth_bps: Option<u64>,
    unreachable: bool,
}

fn named(node: NodeId, hostname: Option<Arc<str>>, is_shared: bool) -> (NodeId, String) {
    (node, node_name(node, hostname.as_deref(), is_shared))
}

impl From<BundleRow> for End {
    fn from(bundle: BundleRow) -> Self {
        Self {
            database: (bundle.level, bundle.instance, bundle.topology),
            nodes: [
                named(bundle.originator.node(), bundle.hostname, bundle.hostname_shared),
                named(bundle.neighbor, bundle.neighbor_hostname, bundle.neighbor_hostname_shared),
            ],
            parent: bundle.parent,
            members: Some(bundle.members),
            bandwidth_bps: bundle.bandwidth_bps,
            unreachable: bundle.unreachable,
        }
    }
}

impl From<Link> for End {
    fn from(link: Link) -> Self {
        let its = &link.attributes;
        let ids = its.link_local_id.zip(its.link_remote_id);
        Self {
            database: (link.level, link.instance, link.topology),
            parent: (its.ipv4_interface_address.map(|ipv4| Parent::Ipv4 { ipv4 }))
                .or(ids.map(|(local_id, remote_id)| Parent::LinkIds { local_id, remote_id })),
            members: None,
            bandwidth_bps: its.max_bandwidth_bps,
            unreachable: link.unreachable,
            nodes: [
                named(link.node, link.hostname, link.hostname_shared),
                named(link.neighbor, link.neighbor_hostname, link.neighbor_hostname_shared),
            ],
        }
    }
}

/// Inside quotes, a backslash starts one of Graphviz's escapes and an ampersand an entity.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
}

fn capacity(end: &End) -> String {
    let members = end.members.map(|members| count(members as u64, "member"));
    Vec::from_iter(members.into_iter().chain(end.bandwidth_bps.map(bits))).join(", ")
}

fn agree(a: &End, b: &End) -> bool {
    a.members == b.members && a.bandwidth_bps.zip(b.bandwidth_bps).is_none_or(|(a, b)| a == b)
}

/// Whether the parent links show two ends to be those of one link: by link ids, or by
/// addresses that make up a /31 or a /30.
fn are_linked(a: &End, b: &End) -> bool {
    match (a.parent, b.parent) {
        (Some(Parent::LinkIds { local_id, .. }), Some(Parent::LinkIds { remote_id, .. })) => {
            local_id == remote_id
        }
        (Some(Parent::Ipv4 { ipv4: a }), Some(Parent::Ipv4 { ipv4: b })) => {
            let (low, high) = (a.min(b).to_bits(), a.max(b).to_bits());
            high - low == 1 && low % 4 != 3
        }
        _ => false,
    }
}

/// Pairs up the two ends' parallel links: those known to belong together, then those that agree.
fn pair(mut near: Vec<End>, mut far: Vec<End>) -> Vec<(End, Option<End>)> {
    let mut edges = Vec::new();
    for belong_together in [are_linked, agree, |_: &End, _: &End| true] {
        for end in std::mem::take(&mut near) {
            match far.iter().position(|other| belong_together(&end, other)) {
                Some(index) => edges.push((end, Some(far.remove(index)))),
                None => near.push(end),
            }
        }
    }
    edges.extend(near.into_iter().chain(far).map(|alone| (alone, None)));
    edges
}

/// An edge's label, and its other attributes.
fn looks(end: &End, other: Option<&End>) -> (String, &'static str) {
    let by = |end: &End| match capacity(end) {
        capacity if capacity.is_empty() => None,
        capacity => Some(format!("{}: {capacity}", end.nodes[0].1)),
    };
    let each = Vec::from_iter([end].into_iter().chain(other).filter_map(by)).join("; ");
    match other {
        None => (each, ", style=dashed"),
        Some(other) if agree(end, other) => (capacity(end).max(capacity(other)), ""),
        Some(other) if end.members.is_some() && other.members.is_some() => {
            (format!("ends disagree; {each}"), ", color=red, fontcolor=red, penwidth=2")
        }
        Some(_) => (each, ""),
    }
}

pub fn write(
    out: &mut impl Write,
    bundles: impl Iterator<Item = BundleRow>,
    links: impl Iterator<Item = Link>,
) -> io::Result<()> {
    // Each node's name, and whether it is unreachable.
    let mut nodes: BTreeMap<NodeId, (String, bool)> = BTreeMap::new();
    let mut ends: BTreeMap<_, [Vec<End>; 2]> = BTreeMap::new();
    let plain = links.filter(|link| link.members.is_none());
    for end in bundles.map(End::from).chain(plain.map(End::from)) {
        let [(from, name), (to, its_name)] = end.nodes.clone();
        nodes.insert(from, (name, end.unreachable));
        nodes.entry(to).or_insert((its_name, false));
        ends.entry((end.database, from.min(to), from.max(to))).or_default()[usize::from(from > to)]
            .push(end);
    }
    writeln!(out, "graph bundles {{")?;
    for (node, (name, is_unreachable)) in &nodes {
        let shape = if node.pseudonode == 0 { "box" } else { "ellipse" };
        let (label, style) = match is_unreachable {
            true => (&format!("{name} (unreachable)"), ", color=grey, fontcolor=grey"),
            false => (name, ""),
        };
        writeln!(out, "  \"{node}\" [label={}, shape={shape}{style}];", quoted(label))?;
    }
    for (end, other) in ends.into_values().flat_map(|[near, far]| pair(near, far)) {
        let ((label, style), [(from, _), (to, _)]) = (looks(&end, other.as_ref()), &end.nodes);
        let label = format!("L{} {label}", end.database.0);
        writeln!(out, "  \"{from}\" -- \"{to}\" [label={}{style}];", quoted(label.trim_end()))?;
    }
    writeln!(out, "}}")
}
