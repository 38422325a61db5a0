//! The top of the page: is anything wrong, which port, and since when.

use maud::{Markup, html};

use super::{Clock, Origin, Page, bonds::Port, map::Troubles, tone::Tone};
use crate::{
    decision::finding::{Active, Condition, Status},
    presentation::{
        Snapshot,
        check::status_word,
        finding::sentence,
        text::{count, printable},
    },
};

const MOST_PORTS_NAMED: usize = 4;

/// The script shows this in place of the summary while the daemon does not answer.
pub fn gone() -> Markup {
    html! {
        section #gone.summary.warning role="alert" hidden {
            .headline {
                (Tone::Warning.icon())
                h2 { "UNKNOWN" }
                p { b { "The daemon does not answer." } " What follows is the last that it said, and may no longer be so." }
            }
        }
    }
}

pub fn render(page: &Page<'_>, troubles: &Troubles) -> Markup {
    let tone = page.snapshot().map_or(Tone::Plain, |snapshot| snapshot.status().into());
    let (word, headline) = match page.origin {
        Origin::Daemon(snapshot) => {
            (status_word(snapshot.status()), headline(snapshot, page.clock))
        }
        Origin::Capture(_) => {
            ("Capture".to_owned(), html! { "The domain as it was at the last frame." })
        }
        Origin::Maps => (
            "No daemon".to_owned(),
            html! { "The domain as the pinned maps have it. Nothing is checked, and nothing past is known." },
        ),
    };
    let elsewhere = [
        (troubles.losses.len(), "link", "lost capacity within the hour"),
        (page.lsdb.unreachable_count(), "router", "unreachable"),
    ];
    let elsewhere = elsewhere.iter().filter(|(number, ..)| *number > 0);
    let elsewhere = Vec::from_iter(
        elsewhere.map(|(number, noun, what)| format!("{} {what}", count(*number as u64, noun))),
    );
    html! {
        section #summary class={ "summary " (tone.class()) } {
            .headline { (tone.icon()) h2 aria-live="polite" { (word) } p { (headline) } }
            ul #findings {
                @for active in page.snapshot().iter().flat_map(|snapshot| &snapshot.findings) {
                    (finding(active, page.clock))
                }
                @if !elsewhere.is_empty() {
                    li {
                        span.status { (Tone::Plain.icon()) "DOMAIN" }
                        span { a href="#domain" { (elsewhere.join("; ")) } }
                    }
                }
            }
        }
    }
}

fn headline(snapshot: &Snapshot, clock: Clock) -> Markup {
    let ports = snapshot.bonds.iter().flat_map(|bond| Port::all_of(bond, snapshot));
    let mut at_fault = Vec::from_iter(ports.filter(|port| port.tone >= Tone::Warning));
    at_fault.sort_by_key(|port| std::cmp::Reverse(port.tone));
    let unnamed = at_fault.split_off(at_fault.len().min(MOST_PORTS_NAMED)).len();
    let is_about_a_port = |subject: &str| {
        at_fault.iter().any(|port| port.member.name == subject || port.bond.name == subject)
    };
    let gravest = snapshot.findings.first().filter(|_| snapshot.status() != Status::Ok);
    let gravest = gravest.filter(|active| !is_about_a_port(&active.finding.subject));
    html! {
        @if let Some(Active { finding, since }) = gravest {
            span.fault {
                b { (printable(&finding.subject)) } ": " (finding.condition.code()) " " (clock.since(clock.wall_time_of(*since)))
            }
        }
        @for port in &at_fault {
            span.fault {
                b { (printable(&port.member.name)) } " of " (printable(&port.bond.name)) ": " (port.words())
                @if let Some(spell) = port.spells.last() { " " (clock.since(clock.wall_time_of(spell.since))) }
            }
        }
        @if unnamed > 0 { span.fault { "and " (count(unnamed as u64, "more port")) } }
        @if at_fault.is_empty() && gravest.is_none() { "No fault is found on this host." }
    }
}

fn finding(Active { finding, since }: &Active, clock: Clock) -> Markup {
    let (tone, word) = match finding.condition.status() {
        // It changes no status, but it may tell of a port that is down.
        Status::Ok if !matches!(finding.condition, Condition::Verdict(_)) => {
            (Tone::Plain, "NOTE".to_owned())
        }
        status => (status.into(), status_word(status)),
    };
    html! {
        li data-code=(finding.condition.code()) {
            span.status { (tone.icon()) (word) }
            span { (with_code(&sentence(finding))) }
            (clock.since(clock.wall_time_of(*since)))
        }
    }
}

/// Sentences put keys and commands between backticks.
fn with_code(sentence: &str) -> Markup {
    if sentence.matches('`').count() % 2 == 1 {
        return html! { (sentence) };
    }
    html! {
        @for (index, part) in sentence.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}
