//! Each bond, as its members between this host and its neighbour.

use maud::{Markup, html};

use super::{Clock, clock::span, tone::Tone};
use crate::{
    decision::{
        bond::{Bond, BondMember},
        finding::Status,
    },
    model::{
        probe::{Direction, Health, ProbeState},
        time::{Nanos, SECOND},
    },
    presentation::{
        Snapshot,
        finding::{probe, redundancy},
        history::{PortCondition, Spell},
        rows::{BondMemberRow, BondRow},
        text::{bits, printable},
    },
};

const BARS: u64 = 60;
/// In seconds. A history spans the first of these that the daemon has not outlived.
const WINDOWS: [u64; 4] = [60, 300, 900, 3600];

pub struct Port<'a> {
    pub bond: &'a Bond,
    pub member: &'a BondMember,
    pub spells: Vec<Spell>,
    pub tone: Tone,
    condition: PortCondition,
}

impl<'a> Port<'a> {
    pub fn all_of(bond: &'a Bond, snapshot: &'a Snapshot) -> impl Iterator<Item = Self> {
        bond.members.iter().map(move |member| {
            let condition = PortCondition::of(bond, member);
            let spells = snapshot.history.ports.of(&bond.name, &member.name);
            Self { bond, member, spells, tone: Tone::of(condition), condition }
        })
    }
}

fn words(condition: PortCondition) -> String {
    match condition {
        PortCondition::State(state) => state.name().replace('-', " "),
        PortCondition::NotAdvertised => "not advertised".to_owned(),
        PortCondition::WrongSpeed => "advertised at another speed".to_owned(),
        PortCondition::Probed(health) => probe::health(health),
    }
}

pub fn render(snapshot: &Snapshot, clock: Clock) -> Markup {
    let uptime = snapshot.wall_time.duration_since(snapshot.started).unwrap_or_default().as_secs();
    let window = WINDOWS.into_iter().find(|&window| uptime < window).unwrap_or(3600);
    let mut bonds = Vec::from_iter(snapshot.bonds.iter().zip(BondRow::all(snapshot)));
    bonds.sort_by_key(|(_, summary)| std::cmp::Reverse(summary.status));
    html! {
        section #bonds {
            h2 { "Bonds" }
            @if bonds.is_empty() {
                p.card.empty { "This daemon watches no bond. With no interface named, it watches every bond of the host." }
            }
            @for (bond, summary) in &bonds { (card(bond, summary, snapshot, clock, window)) }
        }
    }
}

/// The columns that a bond has something to show in.
#[derive(Clone, Copy)]
struct Columns {
    far_end: bool,
    probes: bool,
}

fn card(bond: &Bond, summary: &BondRow, snapshot: &Snapshot, clock: Clock, window: u64) -> Markup {
    let neighbor = bond.neighbor.and_then(|id| bond.router(id)).map(ToString::to_string);
    let columns = Columns {
        far_end: bond.has_isis()
            || bond.members.iter().any(|member| !far_end(bond, member).is_empty()),
        probes: bond.members.iter().any(|member| member.probe.is_some()),
    };
    let tone = Tone::from(summary.status.unwrap_or(Status::Ok));
    let far_name =
        neighbor.as_deref().unwrap_or(if bond.has_isis() { "Neighbour" } else { "Switch" });
    html! {
        article.card.bond.probed[columns.probes].has-far-end[columns.far_end] data-bond=(printable(&bond.name)) {
            .title {
                h3 { (printable(&bond.name)) }
                span class={ "badge " (tone.class()) } { (tone.icon()) (summary.label()) }
                span.facts {
                    @if let Some(mode) = summary.mode_words() { (mode) " · " }
                    (bond.usable) " of " (bond.members.len()) " usable"
                    @if let Some(bps) = bond.usable_bps { " (" (bits(bps)) ")" }
                    @if let Some(advertised) = bond.advertised { " · " (advertised) " advertised" }
                    @if let Some(verdict) = bond.settling { " · turning " (verdict.name()) }
                    @if !columns.probes { " · not probed, so silent loss is not seen" }
                }
            }
            @if !bond.members.is_empty() {
                div role="table" aria-label={ "Members of " (printable(&bond.name)) } {
                    .member.heads role="row" {
                        .near role="columnheader" { "This host" }
                        .wire role="columnheader" aria-label="Link" {}
                        @if columns.far_end { .far role="columnheader" title=[&neighbor] { (far_name) } }
                        .state role="columnheader" { "State" }
                        @if columns.probes {
                            .loss role="columnheader" { "Loss" }
                            .round-trip role="columnheader" { "Round trip" }
                        }
                        .past role="columnheader" { "Last " (span(window)) }
                    }
                    @for (port, member) in Port::all_of(bond, snapshot).zip(&summary.members) {
                        (row(&port, member, columns, clock, window))
                    }
                }
            }
        }
    }
}

/// The lines that tell where a member's cable ends.
fn far_end(bond: &Bond, member: &BondMember) -> Vec<String> {
    // On an MC-LAG, each port has a neighbour of its own.
    let router = member.neighbor.filter(|_| bond.neighbor.is_none()).and_then(|id| bond.router(id));
    let link = member.link.map(|link| format!("link {}", link.link_id));
    let isis = Vec::from_iter(router.map(ToString::to_string).into_iter().chain(link)).join(" ");
    let lldp = member.switch_port.as_ref().map(|lldp| format!("{} {}", lldp.switch, lldp.port));
    let lacp = member.partner.as_ref().map(redundancy::partner);
    let lines = [Some(isis), lldp, lacp].into_iter().flatten().filter(|line| !line.is_empty());
    lines.map(|line| printable(&line).into_owned()).collect()
}

fn row(
    port: &Port<'_>,
    summary: &BondMemberRow,
    columns: Columns,
    clock: Clock,
    window: u64,
) -> Markup {
    let Port { bond, member, .. } = port;
    let probe = member.probe.as_ref().filter(|probe| member.usable && probe.sent > 0);
    // A dead member's round trip is from before it died.
    let alive = probe.filter(|probe| probe.health.state != ProbeState::Down);
    let micros = alive.and_then(|probe| probe.round_trip_us);
    let far_end = far_end(bond, member);
    // A member may carry traffic and still have a finding, as when it is slow.
    let other_fault = summary.findings.first().filter(|_| port.tone < Tone::Warning);
    let tone = if other_fault.is_some() { Tone::Warning } else { port.tone };
    html! {
        div class={ "member " (tone.class()) } role="row" data-port=(printable(&member.name)) {
            .near role="rowheader" {
                b { (printable(&member.name)) }
                @if let Some(bps) = member.speed_bps { " " small { (bits(bps)) } }
            }
            .wire role="cell" { (wire(port.condition)) }
            @if columns.far_end {
                .far role="cell" title=(far_end.join("\n")) { @for line in &far_end { div { (line) } } }
            }
            .state role="cell" {
                (tone.icon())
                span {
                    b {
                        (words(port.condition))
                        @if let Some(code) = other_fault { "; " (code) }
                        @if probe.is_some_and(|probe| probe.diverted) { "; diverted" }
                    }
                    @if let Some(spell) = port.spells.last() { (clock.since(clock.wall_time_of(spell.since))) }
                }
            }
            @if columns.probes {
                .loss role="cell" { (probe.map_or("–".to_owned(), |probe| format!("{:.1}%", probe.loss_percent))) }
                .round-trip role="cell" { (micros.map_or("–".to_owned(), round_trip)) }
            }
            .past role="cell" { (past(&port.spells, clock.now, window)) }
        }
    }
}

fn round_trip(micros: u64) -> String {
    if micros < 1000 { format!("{micros} µs") } else { format!("{:.1} ms", micros as f64 / 1e3) }
}

/// A lane each way, of which only one is marked if the fault is known to be there.
fn wire(condition: PortCondition) -> Markup {
    let spared = match condition {
        PortCondition::Probed(Health { direction: Some(Direction::Out), .. }) => Some("in"),
        PortCondition::Probed(Health { direction: Some(Direction::In), .. }) => Some("out"),
        _ => None,
    };
    html! {
        @for way in ["out", "in"] {
            @let tone = if spared == Some(way) { Tone::Plain } else { Tone::of(condition) };
            div class={ "lane " (way) " " (tone.class()) } { @if tone >= Tone::Warning { (tone.icon()) } }
        }
    }
}

/// The gravest tone in each of `BARS` equal parts of the window, the oldest first.
fn bars(spells: &[Spell], now: Nanos, window: u64) -> impl Iterator<Item = Option<Tone>> {
    let width = window * SECOND / BARS;
    (0..BARS).rev().map(move |age| {
        let start = (now / width).checked_sub(age)? * width;
        let first = spells.partition_point(|spell| spell.since <= start).saturating_sub(1);
        let within = spells[first..].iter().take_while(|spell| spell.since < start + width);
        within.map(|spell| Tone::of(spell.condition)).max()
    })
}

/// A bar's height tells its tone as well as its colour does.
fn past(spells: &[Spell], now: Nanos, window: u64) -> Markup {
    let bars = Vec::from_iter(bars(spells, now, window));
    let faulty = bars.iter().filter(|&&bar| bar >= Some(Tone::Warning)).count() as u64;
    let label = match faulty {
        0 => "No fault seen".to_owned(),
        _ => format!("Faults in about {}", span(faulty * window / BARS)),
    };
    let heights = [
        (None, 2),
        (Some(Tone::Plain), 4),
        (Some(Tone::Good), 8),
        (Some(Tone::Warning), 15),
        (Some(Tone::Bad), 24),
    ];
    html! {
        svg viewBox={ "0 0 " (4 * BARS) " 24" } preserveAspectRatio="none" role="img" aria-label=(label) {
            @for (tone, height) in heights {
                @let places = (0..).zip(&bars).filter(|(_, bar)| **bar == tone);
                path class=(tone.map_or("unseen", Tone::class))
                    d=(String::from_iter(places.map(|(place, _)| format!("M{} 24v-{height}h3v{height}z", 4 * place)))) {}
            }
        }
    }
}

#[cfg(test)]
#[test]
fn a_brief_fault_marks_its_bar_and_the_time_before_the_daemon_is_blank() {
    use crate::model::port_state::PortState;

    let spell = |tenths: u64, state| Spell {
        since: tenths * SECOND / 10,
        condition: PortCondition::State(state),
    };
    let spells = [
        spell(975, PortState::Usable),
        spell(982, PortState::NoCarrier),
        spell(983, PortState::Usable),
    ];
    let bars = Vec::from_iter(bars(&spells, 100 * SECOND, 60));
    assert_eq!(
        bars[55..],
        [None, Some(Tone::Good), Some(Tone::Bad), Some(Tone::Good), Some(Tone::Good)]
    );
}
