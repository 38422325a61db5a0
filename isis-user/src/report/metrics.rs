//! /metrics. Every series is made from the snapshot, so that of a thing that is gone is gone too.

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
    rows::{self, BundleRow},
    stats,
    text::printable,
};
use crate::{
    database::{Held, Member, completeness::State, events::Cause},
    reconcile::{Bond, BondMember, Verdict},
};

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

type Labels = Vec<(&'static str, String)>;

/// Prometheus keeps `instance` for the target. An empty label is no label, and is left out.
fn bundle_labels(bundle: &BundleRow) -> Labels {
    let mut labels = vec![
        ("level", bundle.level.to_string()),
        ("originator", bundle.originator.to_string()),
        ("neighbor", bundle.neighbor.to_string()),
    ];
    labels.extend(
        bundle.hostname.as_ref().map(|hostname| ("hostname", printable(hostname).into_owned())),
    );
    labels.extend(bundle.parent.map(|parent| ("parent", parent.to_string())));
    if bundle.instance != 0 {
        labels.extend([
            ("isis_instance", bundle.instance.to_string()),
            ("topology", bundle.topology.to_string()),
        ]);
    }
    labels
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (snapshot, families) = (&self.0, &mut Families(encoder));
        daemon(families, snapshot)?;
        database(families, snapshot)?;
        bundles(families, snapshot)?;
        bonds(families, &snapshot.bonds)
    }
}

fn daemon(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
    let layout = layout::VERSION.to_string();
    out.gauges(
        "build_info",
        "The version, and that of the map layout.",
        [([("version", env!("CARGO_PKG_VERSION")), ("layout", layout.as_str())], 1)],
    )?;
    let ports = snapshot.ports.iter().map(|port| {
        let labels = [
            ("interface", port.name.as_str()),
            ("mode", port.hook.map_or("none", |hook| hook.name())),
            ("reason", &port.reason),
        ];
        (labels, port.hook.is_some().into())
    });
    out.gauges("attached", "Whether the program is on a port, in which mode, and why.", ports)?;
    let counters = &snapshot.tally.counters;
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

fn database(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
    let live = |holds: fn(&Held) -> bool| {
        snapshot.lsdb.lsps().filter(|held| held.contents.is_some() && holds(held)).count() as u64
    };
    out.gauge("lsps", "Live LSPs.", live(|_| true))?;
    out.gauge(
        "lsps_restored",
        "Live LSPs from saved state that the network has not confirmed.",
        live(Held::is_restored),
    )?;
    out.gauge(
        "lsps_incomplete",
        "Live LSPs whose records did not all fit the maps.",
        live(|held| held.lsp.incomplete != 0),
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
        "LSPs of which CSNPs list a newer version.",
        completeness.outdated.map(u64::from),
    )?;
    let fill = stats::fill(&snapshot.lsdb, snapshot.capacity);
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

fn bundles(out: &mut Families<'_>, snapshot: &Snapshot) -> fmt::Result {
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
    let withdrawals =
        Cause::ALL.map(|cause| ([("cause", cause.name())], snapshot.withdrawals[cause as usize]));
    out.counters("member_withdrawals", "Members that were withdrawn.", withdrawals)?;
    if snapshot.member_metrics {
        let series = |member: Member| {
            let mut labels = bundle_labels(&BundleRow::of(std::slice::from_ref(&member)));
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

fn bonds(out: &mut Families<'_>, bonds: &[Bond]) -> fmt::Result {
    let verdicts = bonds.iter().flat_map(|bond| {
        Verdict::NAMED.map(|(verdict, name)| {
            ([("bond", bond.name.as_str()), ("verdict", name)], u64::from(bond.verdict == verdict))
        })
    });
    out.gauges("bond_verdict", "1 for a bond's verdict, and 0 for the others.", verdicts)?;
    let each = |value: fn(&Bond) -> Option<usize>| {
        bonds
            .iter()
            .filter_map(move |bond| Some(([("bond", bond.name.as_str())], value(bond)? as u64)))
    };
    out.gauges(
        "bond_usable_members",
        "A bond's members that carry traffic.",
        each(|bond| Some(bond.usable)),
    )?;
    out.gauges(
        "bond_advertised_members",
        "The members that a bond's neighbour advertises.",
        each(|bond| bond.advertised),
    )?;

    let members = || {
        bonds.iter().flat_map(|bond| {
            bond.members.iter().map(move |member| {
                ([("bond", bond.name.as_str()), ("member", member.name.as_str())], member)
            })
        })
    };
    let each = |value: fn(&BondMember) -> Option<u64>| {
        members().filter_map(move |(labels, member)| Some((labels, value(member)?)))
    };
    out.gauges(
        "bond_member_usable",
        "Whether a local member carries traffic.",
        each(|member| Some(member.usable.into())),
    )?;
    out.gauges(
        "bond_member_state",
        "Present for the state that a local member is in.",
        members()
            .map(|([bond, name], member)| ([bond, name, ("state", member.state.words().0)], 1)),
    )?;
    out.gauges(
        "bond_member_speed_bps",
        "A local member's speed.",
        each(|member| member.speed_bps),
    )?;
    out.counters(
        "steered_packets",
        "Packets sent out of a member by its labels.",
        each(|member| Some(member.steered.as_ref()?.packets)),
    )?;
    out.counters(
        "steered_bytes",
        "Bytes sent out of a member by its labels.",
        each(|member| Some(member.steered.as_ref()?.bytes)),
    )?;
    let drops = members().flat_map(|([bond, name], member)| {
        member
            .steered
            .iter()
            .flat_map(|steered| &steered.dropped)
            .map(move |(why, &count)| ([bond, name, ("reason", why.as_str())], count))
    });
    out.counters("steered_drops", "Packets with a member's label that were dropped.", drops)
}
