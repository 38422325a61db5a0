//! /metrics. Every series is made from the snapshot, so that of a thing that is gone is gone too.

mod bonds;
mod domain;
mod links;
mod probes;

use std::fmt;

use isis_common::{
    counters::{Outcome, Reason},
    layout,
};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeLabelSet, prometheus_text},
    metrics::MetricType,
    registry::Registry,
};

use super::{
    Snapshot,
    rows::BondRow,
    text::{printable, timestamp},
};
use crate::model::attachment::Damage;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn write(out: &mut impl fmt::Write, snapshot: Snapshot) -> fmt::Result {
    let mut registry = Registry::with_prefix("isis_xdp");
    registry.register_collector(Box::new(Metrics(snapshot)));
    prometheus_text::encode(out, &registry)
}

struct Metrics(Snapshot);

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn gauges<L: EncodeLabelSet>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (L, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        series.into_iter().try_for_each(|(labels, value)| {
            family.encode_family(&labels)?.encode_gauge(&i64::try_from(value).unwrap_or(i64::MAX))
        })
    }

    fn counters<L: EncodeLabelSet>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (L, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        series.into_iter().try_for_each(|(labels, value)| {
            family.encode_family(&labels)?.encode_counter::<L, _, u64>(&value, None)
        })
    }

    /// A gauge without labels, absent while it is not known.
    fn gauge(&mut self, name: &str, help: &str, value: impl Into<Option<u64>>) -> fmt::Result {
        value.into().iter().try_for_each(|&value| {
            self.0
                .encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))
        })
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.0
            .encode_descriptor(name, help, None, MetricType::Counter)?
            .encode_counter::<[(&str, &str); 0], _, u64>(&value, None)
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (snapshot, families) = (&self.0, &mut Families(encoder));
        daemon(families, snapshot)?;
        domain::database(families, snapshot)?;
        domain::bundles(families, snapshot)?;
        links::links(families, snapshot)?;
        let bonds = BondRow::all(snapshot);
        probes::probes(families, &bonds)?;
        bonds::bonds(families, &bonds)
    }
}

fn daemon(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
    let layout = layout::VERSION.to_string();
    out.gauges(
        "build_info",
        "The version, and that of the map layout.",
        [([("version", env!("CARGO_PKG_VERSION")), ("layout", layout.as_str())], 1)],
    )?;
    out.gauges(
        "run_info",
        "When the daemon started, which tells one run from the next.",
        [([("started", timestamp(snapshot.started))], 1)],
    )?;
    let findings = snapshot.findings.iter().map(|active| {
        let (condition, subject) = (&active.finding.condition, printable(&active.finding.subject));
        let status = <&str>::from(active.finding.status());
        ([("status", status.into()), ("code", condition.code().into()), ("subject", subject)], 1)
    });
    out.gauges("finding", "Present for each finding of `isis-xdp check`.", findings)?;
    let ports = snapshot.ports.attachments.iter().map(|port| {
        let labels = [
            ("interface", port.name.clone()),
            ("mode", port.hook.map_or("none", |hook| hook.name()).to_owned()),
            ("reason", super::finding::attachment::reason(&port.reason)),
        ];
        (labels, port.hook.is_some().into())
    });
    out.gauges("attached", "Whether the program is on a port, in which mode, and why.", ports)?;
    let restored = Damage::ALL.into_iter().zip(snapshot.ports.restorations.counts);
    out.counters(
        "attachments_restored",
        "Times that the program, its groups or its pins had to be put back.",
        restored.map(|(damage, count)| ([("damage", <&str>::from(damage))], count)),
    )?;
    let counters = &snapshot.receive_counters.counters;
    out.counters(
        "frames",
        "IS-IS frames, by what became of them.",
        Outcome::ALL
            .iter()
            .map(|&outcome| ([("outcome", outcome.name())], counters.frames.get(outcome))),
    )?;
    out.counters(
        "rejects",
        "PDUs, TLVs and sub-TLVs that were ignored.",
        Reason::ALL
            .iter()
            .map(|&reason| ([("reason", reason.name())], counters.rejects.get(reason))),
    )?;
    out.counter(
        "changes_lost",
        "Changes that did not fit the ring buffer.",
        counters.changes_lost,
    )?;
    out.counter(
        "map_rereads",
        "Times the maps were read again to make up for lost changes.",
        snapshot.rereads,
    )?;
    let speaker = snapshot.speaker.as_ref();
    out.gauge(
        "speaker_adjacency_up",
        "Whether the speaker has its adjacency.",
        speaker.map(|speaker| speaker.adjacent_to.is_some().into()),
    )?;
    out.gauge(
        "speaker_id_conflict",
        "Whether another router uses the speaker's system id.",
        speaker.map(|speaker| speaker.id_conflict.into()),
    )
}
