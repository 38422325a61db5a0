//! Beside the map: a link's members, a router's links, or else where the trouble is.

use isis_common::ids::NodeId;
use maud::{Markup, html};

use super::{
    Map,
    span::{End, Span},
    troubles::Loss,
};
use crate::presentation::{
    page::{Clock, tone::Tone},
    tables,
    text::{bits, count},
};

/// Of any one list.
const MOST_LISTED: usize = 64;

fn and_more(all: usize) -> Markup {
    html! { @if all > MOST_LISTED { p.aside { "and " (all - MOST_LISTED) " more" } } }
}

fn loss_words(loss: &Loss) -> Option<String> {
    let parts = [
        (!loss.members.is_empty()).then(|| count(loss.members.len() as u64, "member")),
        (loss.links > 0).then(|| count(loss.links, "link")),
        (loss.links == 0 && loss.bandwidth_bps > 0).then(|| bits(loss.bandwidth_bps)),
    ];
    loss.time.map(|_| format!("{} lost", Vec::from_iter(parts.into_iter().flatten()).join(" and ")))
}

fn entry(tone: Tone, href: Option<String>, name: &str, note: Markup) -> Markup {
    html! { li { (tone.icon()) span { a href=[href] { (name) } small { (note) } } } }
}

pub fn overview(map: &Map<'_>) -> Markup {
    let (clock, database) = (map.page.clock, map.graph.database);
    let here = map.troubles.losses.iter().filter(|((node, _), _)| node.database == database);
    let mut losses = Vec::from_iter(here.map(|(&(node, other), [near, far])| {
        (if near.time >= far.time { near } else { far }, node.id, other)
    }));
    losses.sort_by_key(|(loss, ..)| std::cmp::Reverse(loss.time));
    let cut_off = map.page.lsdb.unreachable().iter();
    let cut_off = Vec::from_iter(
        cut_off.filter(|&(&node, _)| node.database == database && map.page.lsdb.is_router(node)),
    );
    html! {
        .overview {
            @if !losses.is_empty() {
                h3 { "Lost within the hour" }
                ul {
                    @for &(loss, node, other) in losses.iter().take(MOST_LISTED) {
                        (entry(Tone::Bad, map.href_to(node, Some(other)), &format!("{} – {}", map.name(node), map.name(other)), html! {
                            (loss_words(loss).unwrap_or_default()) @if let Some(time) = loss.time { " " (clock.since(time)) }
                        }))
                    }
                }
                (and_more(losses.len()))
            }
            @if !cut_off.is_empty() {
                h3 { "Unreachable" }
                ul {
                    @for &(node, &since) in cut_off.iter().take(MOST_LISTED) {
                        (entry(Tone::Warning, map.href_to(node.id, None), &map.name(node.id), clock.since(clock.wall_time_of(since))))
                    }
                }
                (and_more(cut_off.len()))
            }
            @if losses.is_empty() && cut_off.is_empty() { h3 { "No loss seen" } }
            p.aside { "Choose a link for its members, or a router for its links." }
        }
    }
}

/// For a search that names no one router.
pub fn matches(map: &Map<'_>, query: &str, matches: &[NodeId]) -> Markup {
    html! {
        .matches {
            h3 { @if matches.is_empty() { "No router matches" } @else { "Routers that match" } " “" (query) "”" }
            ul { @for &id in matches.iter().take(MOST_LISTED) { (entry(Tone::Plain, map.href_to(id, None), &map.name(id), html! { (id) })) } }
            (and_more(matches.len()))
        }
    }
}

pub fn router(map: &Map<'_>, id: NodeId) -> Markup {
    let since = map.page.lsdb.unreachable().get(&map.node(id));
    let clock = map.page.clock;
    html! {
        .detail id=(map.anchor("about", &[id])) {
            (close(map))
            h3 { (map.name(id)) }
            p.aside { (id) @if let Some(&since) = since { " · unreachable " (clock.since(clock.wall_time_of(since))) } }
            ul {
                @for span in map.spans.iter().filter(|span| span.nodes.contains(&map.node(id))) {
                    @let ids = span.nodes.map(|node| node.id);
                    (entry(span.tone(), Some(map.link_href(ids)), &map.name(ids[usize::from(ids[0] == id)]), html! {
                        (span.labels())
                    }))
                }
            }
        }
    }
}

fn close(map: &Map<'_>) -> Markup {
    html! { a.close href=(map.close_href()) aria-label="Close" { "×" } }
}

pub fn link(map: &Map<'_>, span: &Span) -> Markup {
    let (ids, clock) = (span.nodes.map(|node| node.id), map.page.clock);
    html! {
        .detail id=(map.anchor("link", &ids)) {
            (close(map))
            h3 { (map.name(ids[0])) " – " (map.name(ids[1])) }
            @for (&id, loss) in ids.iter().zip(&span.losses) {
                @if let Some((words, time)) = loss_words(loss).zip(loss.time) {
                    p.loss { (Tone::Bad.icon()) span { (map.name(id)) ": " (words) " " (clock.since(time)) } }
                }
            }
            @for ends in span.links.iter().take(MOST_LISTED) {
                .ends { @for side in ends { (end(side, &map.name(side.node), clock)) } }
            }
            (and_more(span.links.len()))
        }
    }
}

fn end(end: &End, name: &str, clock: Clock) -> Markup {
    let link = end.link.as_ref();
    let facts = [
        end.parent.map(|parent| parent.to_string()),
        link.map(|link| format!("metric {}", link.metric)),
        link.and_then(|link| link.attributes.max_bandwidth_bps).map(bits),
        link.filter(|link| link.bandwidth_differs)
            .map(|_| "its members do not add up to that".to_owned()),
        link.filter(|link| link.unreachable)
            .map(|_| "unreachable, so this may be stale".to_owned()),
        link.filter(|link| link.restored || link.outdated).map(|_| "may be out of date".to_owned()),
    ];
    html! {
        h4 { "From " (name) }
        p.aside { (Vec::from_iter(facts.into_iter().flatten()).join(" · ")) }
        @if end.members.is_empty() && end.lost.is_empty() {
            p.aside { "It advertises no members." }
        } @else {
            table {
                tr { th { "Link id" } th { "Speed" } th { "SIDs" } }
                @for lost in end.lost.iter().take(MOST_LISTED) {
                    tr.withdrawn {
                        td { s { (lost.link_id) } }
                        td { (lost.bandwidth_bps.map(bits).unwrap_or_default()) }
                        td { "lost at " (clock.at(lost.time)) ", by " (lost.cause.name()) }
                    }
                }
                @for member in end.members.iter().take(MOST_LISTED) {
                    tr title=(tables::attributes(&member.attributes)) {
                        td { (member.link_id) }
                        td { (member.attributes.max_bandwidth_bps.map(bits).unwrap_or_default()) }
                        td { (tables::sids(&member.sids)) }
                    }
                }
            }
            (and_more(end.members.len().max(end.lost.len())))
        }
    }
}
