//! Recent events, the newest first.

use isis_common::{ids::NodeId, layout::lsp::DatabaseId};
use maud::{Markup, html};

use super::{Origin, Page, View, tone::Tone};
use crate::{
    decision::finding::Status,
    model::lsdb::events::{DomainEvent, LinkChange, LinkEvent, RouterChange},
    presentation::{
        event::EventKind,
        history::{PortCondition, Relevance},
        text::printable,
    },
};

fn tone(event: &EventKind) -> Tone {
    match event {
        EventKind::FindingRaised(finding) if finding.detail.status == Status::Ok => Tone::Plain,
        EventKind::VerdictChanged { finding, .. } | EventKind::FindingRaised(finding) => {
            finding.detail.status.into()
        }
        EventKind::ProbeChanged(change) => Tone::of(PortCondition::Probed(change.health)),
        EventKind::FindingCleared(_) => Tone::Good,
        EventKind::Domain(DomainEvent::Router(router))
            if router.event == RouterChange::RouterReachable =>
        {
            Tone::Good
        }
        EventKind::Domain(DomainEvent::Link(link)) if has_grown(link) => Tone::Good,
        _ if Relevance::of(event) == Relevance::Capacity => Tone::Warning,
        _ => Tone::Plain,
    }
}

fn has_grown(LinkEvent { change, link }: &LinkEvent) -> bool {
    matches!(*change, LinkChange::BandwidthChanged { previous_bandwidth_bps } if previous_bandwidth_bps < link.attributes.max_bandwidth_bps)
}

/// Where on the map it happened.
fn place(event: &EventKind, view: &View) -> Option<String> {
    let at = |level: u8, instance, topology, node: NodeId, neighbor| {
        view.at(DatabaseId::new(level, instance, topology), node, neighbor).href()
    };
    let EventKind::Domain(event) = event else { return None };
    Some(match event {
        DomainEvent::Member(event) => {
            let member = &event.member;
            at(
                member.level,
                member.instance,
                member.topology,
                member.originator.node(),
                Some(member.neighbor),
            )
        }
        DomainEvent::Link(event) => {
            let link = &event.link;
            at(link.level, link.instance, link.topology, link.node, Some(link.neighbor))
        }
        DomainEvent::Router(router) => {
            at(router.level, router.instance, router.topology, router.originator.node(), None)
        }
    })
}

pub fn render(page: &Page<'_>) -> Markup {
    let events = page.history.events();
    html! {
        section #events {
            h2 {
                "Recent events"
                @if (events.len() as u64) < page.history.events_noted {
                    small { "Only the latest of each kind are kept; " code { "isis-xdp watch" } " prints them all" }
                }
            }
            @if events.is_empty() {
                p.card.empty {
                    @if matches!(page.origin, Origin::Maps) { "Only a running daemon keeps events." } @else { "Nothing has happened." }
                }
            } @else {
                ol.card tabindex="0" aria-label="Recent events" {
                    @for (number, event) in events {
                        @let text = event.what.to_string();
                        li id={ "event-" (number) } .routine[Relevance::of(&event.what) == Relevance::Routine] {
                            (page.clock.at(event.time))
                            (tone(&event.what).icon())
                            @match place(&event.what, page.view).filter(|_| !page.view.is_saved) {
                                Some(href) => a href=(href) { (printable(&text)) },
                                None => span { (printable(&text)) },
                            }
                        }
                    }
                }
            }
        }
    }
}
