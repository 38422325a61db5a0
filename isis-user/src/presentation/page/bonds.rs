//! Each bond, as its members between this host and its neighbour.

use maud::{Markup, html};

use super::{Clock, clock::span, tone::Tone};
use crate::{
    decision::bond::{Bond, BondMember},
    model::{
        probe::{Direction, Health, ProbeState},
        time::{Nanos, SECOND},
    },
    presentation::{
        Snapshot,
        finding::probe,
        history::{PortCondition, Spell},
        text::{bits, printable, router_name},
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

    pub fn words(&self) -> String {
        words(self.condition)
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
    let mut bonds = Vec::from_iter(&snapshot.bonds);
    bonds.sort_by_key(|bond| std::cmp::Reverse(bond.status()));
    html! {
        section #bonds {
            h2 { "Bonds" }
            @if bonds.is_empty() {
                p.card.empty { "This host watches no bond. Name one with " code { "-i" } ", or declare a " code { "[[bundle]]" } "." }
            }
            @for bond in bonds { (card(bond, snapshot, clock, window)) }
        }
    }
}

fn card(bond: &Bond, snapshot: &Snapshot, clock: Clock, window: u64) -> Markup {
    let is_probed = bond.members.iter().any(|member| member.probe.is_some());
    let neighbor = bond.neighbor.map(|id| {
        router_name(id, bond.neighbor_hostname.as_deref(), bond.neighbor_hostname_shared)
    });
    let tone = Tone::from(bond.status());
    html! {
        article.card.bond.probed[is_probed] data-bond=(printable(&bond.name)) {
            .title {
                h3 { (printable(&bond.name)) }
                span class={ "badge " (tone.class()) } { (tone.icon()) (bond.verdict.name()) }
                span.facts {
                    (bond.usable) " of " (bond.members.len()) " usable"
                    @if let Some(bps) = bond.usable_bps { " (" (bits(bps)) ")" }
                    @if let Some(advertised) = bond.advertised { " · " (advertised) " advertised" }
                    @if let Some(verdict) = bond.settling { " · turning " (verdict.name()) }
                    @if !is_probed { " · not probed, so silent loss is not seen" }
                }
            }
            @if !bond.members.is_empty() {
                div role="table" aria-label={ "Members of " (printable(&bond.name)) } {
                    .member.heads role="row" {
                        .near role="columnheader" { "This host" }
                        .wire role="columnheader" aria-label="Link" {}
                        .far role="columnheader" title=[&neighbor] { (neighbor.as_deref().unwrap_or("Neighbour")) }
                        .state role="columnheader" { "State" }
                        @if is_probed {
                            .loss role="columnheader" { "Loss" }
                            .round-trip role="columnheader" { "Round trip" }
                        }
                        .past role="columnheader" { "Last " (span(window)) }
                    }
                    @for port in Port::all_of(bond, snapshot) { (row(&port, is_probed, clock, window)) }
                }
            }
        }
    }
}

fn row(port: &Port<'_>, is_probed: bool, clock: Clock, window: u64) -> Markup {
    let Port { bond, member, .. } = port;
    let probe = member.probe.as_ref().filter(|probe| member.usable && probe.sent > 0);
    // That of a dead member is from before it died.
    let micros =
        probe.filter(|its| its.health.state != ProbeState::Down).and_then(|its| its.round_trip_us);
    // On an MC-LAG, each port has a neighbour of its own.
    let router = member.neighbor.filter(|_| bond.neighbor.is_none());
    let router = router.map(|id| {
        router_name(id, member.neighbor_hostname.as_deref(), member.neighbor_hostname_shared)
    });
    let far_end = Vec::from_iter(
        router.into_iter().chain(member.neighbor_link_id.map(|id| format!("link {id}"))),
    )
    .join(" ");
    html! {
        div class={ "member " (port.tone.class()) } role="row" data-port=(printable(&member.name)) {
            .near role="rowheader" {
                b { (printable(&member.name)) }
                @if let Some(bps) = member.speed_bps { " " small { (bits(bps)) } }
            }
            .wire role="cell" { (wire(port.condition)) }
            .far role="cell" title=(far_end) { (far_end) }
            .state role="cell" {
                (port.tone.icon())
                span {
                    b { (port.words()) @if probe.is_some_and(|probe| probe.diverted) { "; diverted" } }
                    @if let Some(spell) = port.spells.last() { (clock.since(clock.wall_time_of(spell.since))) }
                }
            }
            @if is_probed {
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
