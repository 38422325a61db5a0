//! Metrics of the database, and of the domain's bundles.

use std::fmt;

use isis_common::layout::lsp::DatabaseId;

use super::Families;
use crate::{
    model::{
        lsdb::{Member, Parentage, Router, csnp::State, events::Cause},
        statistics,
    },
    presentation::{
        Snapshot,
        rows::{self, BundleRow},
        text::printable,
    },
};

pub type Labels = Vec<(&'static str, String)>;

/// Prometheus keeps `instance` for the target. An empty label is no label, and is left out.
pub fn router_labels(router: Router, hostname: Option<&str>) -> Labels {
    let DatabaseId { level, instance, topology } = router.database;
    let mut labels = vec![("level", level.to_string()), ("originator", router.system.to_string())];
    labels.extend(hostname.map(|hostname| ("hostname", printable(hostname).into_owned())));
    if instance != 0 {
        labels
            .extend([("isis_instance", instance.to_string()), ("topology", topology.to_string())]);
    }
    labels
}

fn bundle_labels(bundle: &BundleRow) -> Labels {
    let database = DatabaseId::new(bundle.level, bundle.instance, bundle.topology);
    let router = Router { database, system: bundle.originator };
    let mut labels = router_labels(router, bundle.hostname.as_deref());
    labels.insert(2, ("neighbor", bundle.neighbor.to_string()));
    labels.extend(bundle.parent.map(|parent| ("parent", parent.to_string())));
    labels
}

pub fn by_cause(
    counts: [u64; Cause::ALL.len()],
) -> impl Iterator<Item = ([(&'static str, &'static str); 1], u64)> {
    Cause::ALL.into_iter().zip(counts).map(|(cause, count)| ([("cause", cause.name())], count))
}

pub fn database(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
    let totals = snapshot.lsdb.totals();
    out.gauge("lsps", "Live LSPs.", totals.lsps)?;
    out.gauge(
        "lsps_restored",
        "Live LSPs from saved state that the network has not confirmed.",
        totals.restored,
    )?;
    out.gauge(
        "lsps_incomplete",
        "Live LSPs whose records did not all fit the maps.",
        totals.truncated,
    )?;
    let completeness = snapshot.completeness;
    out.gauge(
        "completeness_known",
        "Whether CSNPs have told how complete the database is.",
        u64::from(completeness.state != State::Unknown),
    )?;
    out.gauge(
        "lsps_missing",
        "LSPs that CSNPs list and the database lacks.",
        completeness.missing.map(u64::from),
    )?;
    out.gauge(
        "lsps_outdated",
        "LSPs of which CSNPs list another version.",
        completeness.outdated.map(u64::from),
    )?;
    let fill = statistics::fill(&snapshot.lsdb, snapshot.capacity);
    out.gauges(
        "map_entries",
        "Entries in a BPF map.",
        fill.map(|(name, fill)| ([("map", name)], fill.entries)),
    )?;
    out.gauges(
        "map_capacity",
        "The most entries that a BPF map can hold.",
        fill.map(|(name, fill)| ([("map", name)], fill.capacity.into())),
    )
}

pub fn bundles(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
    let bundles: Vec<(Labels, BundleRow)> =
        rows::bundles(&snapshot.lsdb).map(|bundle| (bundle_labels(&bundle), bundle)).collect();
    let each = |value: fn(&BundleRow) -> Option<u64>| {
        bundles.iter().filter_map(move |(labels, bundle)| Some((&labels[..], value(bundle)?)))
    };
    out.gauge(
        "members",
        "Bundle members advertised in the domain.",
        bundles.iter().map(|(_, bundle)| bundle.members as u64).sum::<u64>(),
    )?;
    out.gauge("bundles", "Bundles advertised in the domain.", bundles.len() as u64)?;
    out.gauges(
        "bundle_members",
        "A bundle's advertised members.",
        each(|bundle| Some(bundle.members as u64)),
    )?;
    out.gauges(
        "bundle_bandwidth_bps",
        "The sum of a bundle's members' bandwidths.",
        each(|bundle| bundle.bandwidth_bps),
    )?;
    out.gauges(
        "bundle_label_conflict",
        "Present while a member shares a label without the S flag.",
        each(|bundle| bundle.label_conflict.then_some(1)),
    )?;
    out.gauges(
        "bundle_parent_missing",
        "Present while a bundle's router lists no link that could be its parent.",
        each(|bundle| bundle.parent_missing.then_some(1)),
    )?;
    out.gauges(
        "bundle_bandwidth_differs",
        "Present while a bundle's members do not add up to its parent's bandwidth.",
        each(|bundle| bundle.bandwidth_differs.then_some(1)),
    )?;
    let withdrawals = by_cause(snapshot.tally.members_withdrawn);
    out.counters("member_withdrawals", "Members that were withdrawn.", withdrawals)?;
    if snapshot.member_metrics {
        let series = |member: Member| {
            let mut labels =
                bundle_labels(&BundleRow::of(std::slice::from_ref(&member), Parentage::default()));
            labels.push(("link_id", member.link_id.to_string()));
            (labels, member.attributes.max_bandwidth_bps.unwrap_or(0))
        };
        out.gauges(
            "member_bandwidth_bps",
            "An advertised member's bandwidth, or 0 if it has none.",
            snapshot.lsdb.members().map(series),
        )?;
    }
    Ok(())
}
