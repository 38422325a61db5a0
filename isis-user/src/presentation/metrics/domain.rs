//! Metrics of the database, and of the domain's bundles.

use std::{fmt, rc::Rc};

use isis_common::layout::lsp::DatabaseId;
use prometheus_client::encoding::{EncodeLabelSet, LabelSetEncoder};

use super::Families;
use crate::{
    model::{
        lsdb::{Lsdb, MemberOutline, Parentage, Router, csnp::State, events::Cause},
        statistics, total_bps,
    },
    presentation::{Snapshot, text::printable},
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

/// One bundle's labels and values. A large domain has very many, so they share their router's labels.
struct BundleSeries {
    router: Rc<Labels>,
    neighbor: String,
    parent: Option<String>,
    members: u64,
    bandwidth_bps: Option<u64>,
    has_label_conflict: bool,
    parentage: Parentage,
    /// Empty unless each member gets a series of its own.
    outlines: Vec<MemberOutline>,
}

impl EncodeLabelSet for &BundleSeries {
    fn encode(&self, encoder: &mut LabelSetEncoder<'_>) -> fmt::Result {
        let (level_and_originator, others) = self.router.split_at(2);
        level_and_originator.encode(encoder)?;
        [("neighbor", self.neighbor.as_str())].encode(encoder)?;
        others.encode(encoder)?;
        self.parent.as_deref().map(|parent| ("parent", parent)).as_slice().encode(encoder)
    }
}

/// Reads each router in one pass, because a large database does not fit the CPU's cache.
fn bundle_series(lsdb: &Lsdb, keeps_outlines: bool) -> Vec<BundleSeries> {
    let mut series = Vec::new();
    for router in lsdb.advertisers() {
        let outlines = lsdb.outlines_of(router);
        let labels = Rc::new(router_labels(router, lsdb.hostname(router).as_deref()));
        let bundles = outlines.chunk_by(MemberOutline::shares_bundle_with);
        for (members, parentage) in bundles.zip(lsdb.parentages(router.node(), &outlines)) {
            series.push(BundleSeries {
                router: Rc::clone(&labels),
                neighbor: members[0].neighbor.to_string(),
                parent: members[0].parent.map(|parent| parent.to_string()),
                members: members.len() as u64,
                bandwidth_bps: total_bps(members.iter().map(|member| member.bandwidth_bps)),
                has_label_conflict: members.iter().any(|member| member.label_conflict),
                parentage,
                outlines: if keeps_outlines { members.to_vec() } else { Vec::new() },
            });
        }
    }
    series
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
    let bundles = bundle_series(&snapshot.lsdb, snapshot.member_metrics);
    let each = |value: fn(&BundleSeries) -> Option<u64>| {
        bundles.iter().filter_map(move |bundle| Some((bundle, value(bundle)?)))
    };
    out.gauge(
        "members",
        "Bundle members advertised in the domain.",
        bundles.iter().map(|bundle| bundle.members).sum::<u64>(),
    )?;
    out.gauge("bundles", "Bundles advertised in the domain.", bundles.len() as u64)?;
    out.gauges(
        "bundle_members",
        "A bundle's advertised members.",
        each(|bundle| Some(bundle.members)),
    )?;
    out.gauges(
        "bundle_bandwidth_bps",
        "The sum of a bundle's members' bandwidths.",
        each(|bundle| bundle.bandwidth_bps),
    )?;
    out.gauges(
        "bundle_label_conflict",
        "Present while a member shares a label without the S flag.",
        each(|bundle| bundle.has_label_conflict.then_some(1)),
    )?;
    out.gauges(
        "bundle_parent_missing",
        "Present while a bundle's router lists no link that could be its parent.",
        each(|bundle| bundle.parentage.is_missing.then_some(1)),
    )?;
    out.gauges(
        "bundle_bandwidth_differs",
        "Present while a bundle's members do not add up to its parent's bandwidth.",
        each(|bundle| bundle.parentage.bandwidth_differs.then_some(1)),
    )?;
    let withdrawals = by_cause(snapshot.tally.members_withdrawn);
    out.counters("member_withdrawals", "Members that were withdrawn.", withdrawals)?;
    if snapshot.member_metrics {
        let series = bundles.iter().flat_map(|bundle| {
            bundle.outlines.iter().map(move |member| {
                ((bundle, [("link_id", member.link_id)]), member.bandwidth_bps.unwrap_or(0))
            })
        });
        out.gauges(
            "member_bandwidth_bps",
            "An advertised member's bandwidth, or 0 if it has none.",
            series,
        )?;
    }
    Ok(())
}
