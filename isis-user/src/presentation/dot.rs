//! The domain's links and bundles as a Graphviz graph.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    sync::Arc,
};

use isis_common::ids::NodeId;

use super::{
    pairing::{Outline, pair},
    rows::{BundleRow, node_name},
    text::{bits, count},
};
use crate::model::lsdb::Link;

/// A bundle, or a link that has none, as the node at one end advertises it.
struct End {
    database: (u8, u16, u16),
    /// This node and its neighbour, with their names.
    nodes: [(NodeId, String); 2],
    outline: Outline,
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
            outline: Outline {
                parent: bundle.parent,
                members: Some(bundle.members),
                bandwidth_bps: bundle.bandwidth_bps,
            },
            unreachable: bundle.unreachable,
        }
    }
}

impl From<Link> for End {
    fn from(link: Link) -> Self {
        Self {
            database: (link.level, link.instance, link.topology),
            outline: Outline::of(&link),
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
    let members = end.outline.members.map(|members| count(members as u64, "member"));
    Vec::from_iter(members.into_iter().chain(end.outline.bandwidth_bps.map(bits))).join(", ")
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
        Some(other) if end.outline.agrees_with(other.outline) => {
            (capacity(end).max(capacity(other)), "")
        }
        Some(other) if end.outline.members.is_some() && other.outline.members.is_some() => {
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
    // Each node's name and, if it advertises anything, whether it is unreachable at every level.
    let mut nodes: BTreeMap<NodeId, (String, Option<bool>)> = BTreeMap::new();
    let mut ends: BTreeMap<_, [Vec<End>; 2]> = BTreeMap::new();
    let plain = links.filter(|link| link.members.is_none());
    for end in bundles.map(End::from).chain(plain.map(End::from)) {
        let [(from, name), (to, far_name)] = end.nodes.clone();
        let is_reached = nodes.get(&from).is_some_and(|node| node.1 == Some(false));
        nodes.insert(from, (name, Some(end.unreachable && !is_reached)));
        nodes.entry(to).or_insert((far_name, None));
        ends.entry((end.database, from.min(to), from.max(to))).or_default()[usize::from(from > to)]
            .push(end);
    }
    writeln!(out, "graph bundles {{")?;
    for (node, (name, is_unreachable)) in &nodes {
        let shape = if node.pseudonode == 0 { "box" } else { "ellipse" };
        let (label, style) = match is_unreachable {
            Some(true) => (&format!("{name} (unreachable)"), ", color=grey, fontcolor=grey"),
            _ => (name, ""),
        };
        writeln!(out, "  \"{node}\" [label={}, shape={shape}{style}];", quoted(label))?;
    }
    for (end, other) in ends.into_values().flat_map(|ends| pair(ends, |end| end.outline)) {
        let ((label, style), [(from, _), (to, _)]) = (looks(&end, other.as_ref()), &end.nodes);
        let label = format!("L{} {label}", end.database.0);
        writeln!(out, "  \"{from}\" -- \"{to}\" [label={}{style}];", quoted(label.trim_end()))?;
    }
    writeln!(out, "}}")
}
