//! Metrics of the probes, and of the reflector.

use std::fmt;

use prometheus_client::metrics::MetricType;

use super::Families;
use crate::{
    model::probe::{Histogram, MemberProbe},
    presentation::rows::BondRow,
};

pub fn probes(out: &mut Families<'_>, bonds: &[BondRow]) -> fmt::Result {
    let members = || {
        bonds.iter().flat_map(|bond| {
            bond.members
                .iter()
                .map(move |its| ([("bond", &*bond.name), ("member", &*its.name)], its))
        })
    };
    let probed = || members().filter_map(|(labels, member)| Some((labels, member.probe.as_ref()?)));
    let each =
        |value: fn(&MemberProbe) -> u64| probed().map(move |(labels, its)| (labels, value(its)));
    let states = probed().map(|([bond, member], MemberProbe { health, .. })| {
        let direction = health.direction.map_or("none", Into::into);
        ([bond, member, ("state", health.state.into()), ("direction", direction)], 1)
    });
    out.gauges("probe_state", "Present for what the probes say of a local member.", states)?;
    out.counters("probes_sent", "Probes sent by a member.", each(|its| its.sent))?;
    out.counters(
        "probes_received",
        "Those of them that came back, by any member.",
        each(|its| its.received),
    )?;
    out.gauges(
        "probe_diverted",
        "Whether a member's traffic goes by its siblings.",
        each(|its| its.diverted.into()),
    )?;

    let help = "The share that a member has lately lost, without what a failing sibling lost.";
    let mut family = out.0.encode_descriptor("probe_loss_ratio", help, None, MetricType::Gauge)?;
    probed().try_for_each(|(labels, its)| {
        family.encode_family(&labels)?.encode_gauge(&(its.loss_percent / 100.0))
    })?;

    let help = "The round trips of a member's small probes.";
    let mut family =
        out.0.encode_descriptor("probe_round_trip_seconds", help, None, MetricType::Histogram)?;
    for (labels, MemberProbe { round_trips: Histogram { counts, total }, .. }) in probed() {
        let bounds = Histogram::BOUNDS_US.iter().map(|&bound| bound as f64 / 1e6);
        let buckets = Vec::from_iter(bounds.zip(*counts));
        let (sum, count) = (*total as f64 / 1e9, counts.iter().sum());
        family
            .encode_family(&labels)?
            .encode_histogram::<[(&str, &str); 0]>(sum, count, &buckets, None)?;
    }

    let reflecting =
        || members().filter_map(|(labels, member)| Some((labels, member.reflector.as_ref()?)));
    let answered = reflecting().map(|(labels, its)| (labels, its.answered));
    out.counters("reflected", "STAMP and TWAMP requests that a member answered.", answered)?;
    let refused = reflecting().flat_map(|([bond, member], its)| {
        its.refused
            .iter()
            .map(move |(why, &count)| ([bond, member, ("reason", why.as_str())], count))
    });
    out.counters("reflections_refused", "Those that it did not.", refused)
}
