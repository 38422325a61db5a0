//! The top of the page: is anything wrong, which port, and since when.

use maud::{Markup, html};

use super::{Clock, Origin, Page, map::Troubles, tone::Tone};
use crate::{
    decision::{
        bond::Bond,
        finding::{Active, Condition, Status},
    },
    presentation::{
        Snapshot,
        check::status_word,
        finding::sentence,
        text::{count, printable},
    },
};

const MOST_NAMED: usize = 4;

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
        Origin::Daemon(snapshot) => (status_word(snapshot.status()), headline(snapshot)),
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
                @if let Some(snapshot) = page.snapshot() {
                    @for active in &snapshot.findings {
                        @if !snapshot.is_repeat(&active.finding) { (finding(active, snapshot, page.clock)) }
                    }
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

/// Says where to look. What is wrong there is said once, in the list below it.
fn headline(snapshot: &Snapshot) -> Markup {
    let mut places: Vec<(&str, Option<&str>)> = Vec::new();
    for Active { finding, .. } in &snapshot.findings {
        let has_it =
            |bond: &&Bond| bond.members.iter().any(|member| member.name == finding.subject);
        let place = (&*finding.subject, snapshot.bonds.iter().find(has_it).map(|bond| &*bond.name));
        if finding.status() != Status::Ok && !places.contains(&place) {
            places.push(place);
        }
    }
    // Naming a member also names its bond.
    let bonds = Vec::from_iter(places.iter().filter_map(|&(_, bond)| bond));
    places.retain(|&(subject, bond)| bond.is_some() || !bonds.contains(&subject));
    let unnamed = places.split_off(places.len().min(MOST_NAMED)).len();
    html! {
        @if places.is_empty() { "No fault is found on this host." } @else { "Look at " }
        @for (index, (subject, bond)) in places.iter().enumerate() {
            @if index > 0 { ", " }
            b { (printable(subject)) }
            @if let Some(bond) = bond { " of " (printable(bond)) }
        }
        @if unnamed > 0 { " and " (unnamed) " more" }
    }
}

fn finding(Active { finding, since }: &Active, snapshot: &Snapshot, clock: Clock) -> Markup {
    let is_good_news = match &finding.condition {
        Condition::Verdict(bond) => !finding.is_ignored && snapshot.status_of(bond) == Status::Ok,
        _ => false,
    };
    let (tone, word) = match finding.status() {
        Status::Ok if !is_good_news => (Tone::Plain, "NOTE".to_owned()),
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
