//! The domain's bundles as a Graphviz graph.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use isis_common::ids::NodeId;

use super::{
    rows::{BundleRow, node_name},
    text::{bits, count},
};
use crate::protocol::bundle::Parent;

/// Inside quotes, a backslash starts one of Graphviz's escapes and an ampersand an entity.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
}

fn capacity(bundle: &BundleRow) -> String {
    count(bundle.members as u64, "member")
        + &bundle.bandwidth_bps.map(|bps| format!(", {}", bits(bps))).unwrap_or_default()
}

fn agree(a: &BundleRow, b: &BundleRow) -> bool {
    a.members == b.members && a.bandwidth_bps.zip(b.bandwidth_bps).is_none_or(|(a, b)| a == b)
}

/// Whether the parent links show two bundles to be the ends of one: by link ids, or by
/// addresses that make up a /31 or a /30.
fn are_linked(a: &BundleRow, b: &BundleRow) -> bool {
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

/// Pairs up the two ends' parallel bundles: those known to belong together, then those that agree.
fn pair(mut near: Vec<BundleRow>, mut far: Vec<BundleRow>) -> Vec<(BundleRow, Option<BundleRow>)> {
    let mut edges = Vec::new();
    for belong_together in [are_linked, agree, |_: &BundleRow, _: &BundleRow| true] {
        for bundle in std::mem::take(&mut near) {
            match far.iter().position(|other| belong_together(&bundle, other)) {
                Some(index) => edges.push((bundle, Some(far.remove(index)))),
                None => near.push(bundle),
            }
        }
    }
    edges.extend(near.into_iter().chain(far).map(|alone| (alone, None)));
    edges
}

pub fn write(out: &mut impl Write, bundles: impl Iterator<Item = BundleRow>) -> io::Result<()> {
    let mut nodes: BTreeMap<NodeId, String> = BTreeMap::new();
    let mut ends: BTreeMap<_, [Vec<BundleRow>; 2]> = BTreeMap::new();
    for bundle in bundles {
        let (from, to) = (bundle.originator.node(), bundle.neighbor);
        nodes.insert(from, node_name(from, bundle.hostname.as_deref()));
        nodes.entry(to).or_insert_with(|| node_name(to, bundle.neighbor_hostname.as_deref()));
        ends.entry((bundle.level, bundle.instance, bundle.topology, from.min(to), from.max(to)))
            .or_default()[usize::from(from > to)]
        .push(bundle);
    }
    writeln!(out, "graph bundles {{")?;
    for (node, name) in &nodes {
        writeln!(
            out,
            "  \"{node}\" [label={}, shape={}];",
            quoted(name),
            if node.pseudonode == 0 { "box" } else { "ellipse" }
        )?;
    }
    for (bundle, other) in ends.into_values().flat_map(|[near, far]| pair(near, far)) {
        let by = |bundle: &BundleRow| {
            format!("{}: {}", nodes[&bundle.originator.node()], capacity(bundle))
        };
        let (label, style) = match &other {
            Some(other) if agree(&bundle, other) => (capacity(&bundle), ""),
            Some(other) => (
                format!("ends disagree; {}; {}", by(&bundle), by(other)),
                ", color=red, fontcolor=red, penwidth=2",
            ),
            None => (by(&bundle), ", style=dashed"),
        };
        writeln!(
            out,
            "  \"{}\" -- \"{}\" [label={}{style}];",
            bundle.originator.node(),
            bundle.neighbor,
            quoted(&format!("L{} {label}", bundle.level))
        )?;
    }
    writeln!(out, "}}")
}
