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
                .map(move |member| ([("bond", &*bond.name), ("member", &*member.name)], member))
        })
    };
    let probed = || members().filter_map(|(labels, member)| Some((labels, member.probe.as_ref()?)));
    let each = |value: fn(&MemberProbe) -> u64| {
        probed().map(move |(labels, probe)| (labels, value(probe)))
    };
    let states = probed().map(|([bond, member], MemberProbe { health, .. })| {
        let direction = health.direction.map_or("none", Into::into);
        ([bond, member, ("state", health.state.into()), ("direction", direction)], 1)
    });
    out.gauges("probe_state", "Present for what the probes say of a local member.", states)?;
    out.counters("probes_sent", "Probes sent by a member.", each(|probe| probe.sent))?;
    out.counters(
        "probes_received",
        "Those of them that came back, by any member.",
        each(|probe| probe.received),
    )?;
    out.gauges(
        "probe_diverted",
        "Whether a member's traffic goes by its siblings.",
        each(|probe| probe.diverted.into()),
    )?;

    let help = "The share that a member has lately lost, without what a failing sibling lost.";
    let mut family = out.0.encode_descriptor("probe_loss_ratio", help, None, MetricType::Gauge)?;
    probed().try_for_each(|(labels, probe)| {
        family.encode_family(&labels)?.encode_gauge(&(probe.loss_percent / 100.0))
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
    let answered = reflecting().map(|(labels, reflector)| (labels, reflector.answered));
    out.counters("reflected", "STAMP and TWAMP requests that a member answered.", answered)?;
    let refused = reflecting().flat_map(|([bond, member], reflector)| {
        reflector
            .refused
            .iter()
            .map(move |(why, &count)| ([bond, member, ("reason", why.as_str())], count))
    });
    out.counters("reflections_refused", "Those that it did not.", refused)
}
