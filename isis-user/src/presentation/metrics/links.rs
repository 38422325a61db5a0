//! Metrics of the domain's links and routers. Only what is amiss has a series of its own, unless
//! `link_metrics` asks for all.

use std::{collections::BTreeMap, fmt};

use super::{
    Families,
    domain::{Labels, by_cause, router_labels},
};
use crate::{
    model::lsdb::{Lsdb, Node, lost_capacity::Deficit},
    presentation::Snapshot,
};

/// If more routers than this are unreachable, a part of the domain is gone, and their total is enough.
const MOST_ROUTERS_NAMED: usize = 1024;

fn labels(lsdb: &Lsdb, node: Node, neighbor: String) -> Labels {
    let mut labels = router_labels(node.router(), lsdb.hostname(node.router()).as_deref());
    labels.push(("neighbor", neighbor));
    labels
}

pub fn links(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
    let Snapshot { lsdb, tally, .. } = snapshot;
    out.gauge("links", "Adjacencies advertised in the domain.", lsdb.count_links() as u64)?;
    out.counter("link_additions", "Links that appeared.", tally.links_added)?;
    out.counters("link_withdrawals", "Links that vanished.", by_cause(tally.links_withdrawn))?;
    out.counter(
        "link_bandwidth_changes",
        "Changes of a link's bandwidth.",
        tally.bandwidth_changes,
    )?;

    let losses = tally.lost_capacity.losses(snapshot.now).map(|((node, neighbor), deficit)| {
        (labels(lsdb, node, neighbor.map_or("lan".to_owned(), |id| id.to_string())), deficit)
    });
    let losses = Vec::from_iter(losses);
    let each = |value: fn(&Deficit) -> i128| {
        let series = losses.iter().map(move |(labels, deficit)| (&labels[..], value(deficit)));
        series.map(|(labels, lost)| (labels, lost.clamp(0, u64::MAX.into()) as u64))
    };
    out.gauges(
        "links_lost",
        "Links without members that a router has lost towards a neighbour within the hour.",
        each(|deficit| deficit.links.into()),
    )?;
    out.gauges(
        "link_bandwidth_lost_bps",
        "The bandwidth that such links have lost within the hour.",
        each(|deficit| deficit.bandwidth_bps),
    )?;

    let unreachable = lsdb.unreachable_count() as u64;
    out.gauge("routers_unreachable", "Routers that are known to be cut off.", unreachable)?;
    let named = lsdb.unreachable_routers().take(MOST_ROUTERS_NAMED);
    out.gauges(
        "router_unreachable",
        "Present while a router is known to be cut off.",
        named.map(|router| (router_labels(router, lsdb.hostname(router).as_deref()), 1)),
    )?;
    if snapshot.link_metrics { each_link(out, lsdb) } else { Ok(()) }
}

fn each_link(out: &mut Families<'_>, lsdb: &Lsdb) -> fmt::Result {
    // Parallel links that nothing tells apart share a series.
    let mut series: BTreeMap<Labels, u64> = BTreeMap::new();
    for link in lsdb.links().filter(|link| link.node.pseudonode == 0) {
        let mut labels = labels(lsdb, link.near_end(), link.neighbor.to_string());
        labels.extend(link.identifiers.first().map(|parent| ("parent", parent.to_string())));
        let sum = series.entry(labels).or_default();
        *sum = sum.saturating_add(link.attributes.max_bandwidth_bps.unwrap_or(0));
    }
    out.gauges("link_bandwidth_bps", "A link's bandwidth, or 0 if it has none.", series)
}
