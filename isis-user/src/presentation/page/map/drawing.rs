//! The map as SVG. Each router and link on it is an anchor, so that a keyboard reaches it.

use isis_common::ids::NodeId;
use maud::{Markup, html};

use super::{
    Map,
    layout::Point,
    span::{Cable, Span},
};
use crate::presentation::{page::tone::Tone, rows::node_name};

const MOST_STRANDS: usize = 8;
const MOST_CABLES: usize = 6;
const STRAND_GAP: f64 = 4.0;
const CABLE_GAP: f64 = 30.0;
const MOST_LETTERS: usize = 16;
/// Of the monospaced font, in names and in labels.
const LETTER_WIDTHS: [f64; 2] = [7.3, 6.4];
const MARGIN: Point = [84.0, 44.0];

pub fn render(map: &Map<'_>, points: &[Point]) -> Markup {
    let [(left, width), (top, height)] = [0, 1].map(|axis| {
        let along = || points.iter().map(|point| point[axis]);
        let (least, most) = (along().fold(f64::MAX, f64::min), along().fold(f64::MIN, f64::max));
        (least - MARGIN[axis], most - least + 2.0 * MARGIN[axis])
    });
    let mut courses = Vec::from_iter(
        map.spans
            .iter()
            .zip(&map.scope.pairs)
            .map(|(span, pair)| Course::of(span, pair.map(|place| points[place]))),
    );
    // What is at fault is drawn last, and so on top.
    courses.sort_by_key(|course| course.span.tone());
    html! {
        svg.map.crowded[map.is_crowded()] viewBox={ (left) " " (top) " " (width) " " (height) } role="group" aria-label="Map of the domain" {
            @for course in &courses { (link(map, course)) }
            @for ((&node, &point), label) in map.scope.nodes.iter().zip(points).zip(labels(map)) { (router(map, node, &label, point)) }
            @for course in courses.iter().filter(|course| course.span.tone() > Tone::Plain) {
                @let ids = course.span.nodes.map(|node| node.id);
                a id=(map.anchor("fault", &ids)) href=(map.link_href(ids)) tabindex="-1" aria-hidden="true" { (course.labels()) }
            }
        }
    }
}

/// The class of each strand. A large bundle is drawn to scale, but shows its least loss.
fn strands(cable: &Cable) -> Vec<&'static str> {
    let kinds = [("live", cable.live), ("disputed", cable.disputed), ("lost", cable.lost)];
    let all = (cable.live + cable.disputed + cable.lost).max(MOST_STRANDS);
    let drawn =
        kinds.into_iter().map(|(class, count)| (class, (count * MOST_STRANDS).div_ceil(all)));
    drawn.flat_map(|(class, count)| std::iter::repeat_n(class, count)).collect()
}

/// The offset of one among `count` that lie side by side.
fn aside(index: usize, count: usize, gap: f64) -> f64 {
    (index as f64 - (count as f64 - 1.0) / 2.0) * gap
}

/// The way that a span's cables take. Parallel ones bow apart.
struct Course<'a> {
    span: &'a Span,
    start: Point,
    /// To the other end.
    run: Point,
    /// A unit across it, and upward.
    across: Point,
    cables: Vec<(&'a Cable, f64)>,
}

impl<'a> Course<'a> {
    fn of(span: &'a Span, [start, end]: [Point; 2]) -> Self {
        let run @ [dx, dy] = [end[0] - start[0], end[1] - start[1]];
        let length = dx.hypot(dy).max(1.0).copysign(dx);
        let mut cables = Vec::from_iter(&span.cables);
        cables.sort_by_key(|cable| std::cmp::Reverse(cable.tone()));
        let count = cables.len().min(MOST_CABLES);
        let cables = cables
            .into_iter()
            .zip((0..count).map(|index| -aside(index, count, CABLE_GAP)))
            .collect();
        Self { span, start, run, across: [dy / length, -dx / length], cables }
    }

    fn at(&self, share: f64, aside: f64) -> String {
        let [x, y] = [0, 1]
            .map(|axis| self.start[axis] + self.run[axis] * share + self.across[axis] * aside);
        format!("{x:.1} {y:.1}")
    }

    fn path(&self, bow: f64, aside: f64) -> String {
        format!(
            "M{}Q{} {}",
            self.at(0.0, aside),
            self.at(0.5, 2.0 * bow + aside),
            self.at(1.0, aside)
        )
    }

    /// Beside the outermost cables, so as to hide no strand; on any between them, and staggered.
    fn labels(&self) -> Markup {
        let (count, [slope, level]) = (self.cables.len(), self.across.map(f64::abs));
        html! {
            @for (index, &(cable, bow)) in self.cables.iter().enumerate().filter(|(_, (cable, _))| !cable.label.is_empty()) {
                @let half = (cable.label.chars().count() as f64 * LETTER_WIDTHS[1] / 2.0 + 6.0).round();
                @let clear = STRAND_GAP * strands(cable).len() as f64 / 2.0 + (half - 9.0) * slope + 10.0 + level;
                @let place = match index {
                    0 => self.at(0.5, bow + clear),
                    _ if index == count - 1 => self.at(0.5, bow - clear),
                    _ => self.at(0.5 + aside(index, count, 0.8 / count as f64) * slope, bow),
                };
                g class={ "label " (cable.tone().class()) } transform={ "translate(" (place) ")" } {
                    rect x=(-half) y="-9" width=(2.0 * half) height="18" rx="9" {}
                    text { (cable.label) }
                }
            }
        }
    }
}

fn link(map: &Map<'_>, course @ Course { span, cables, .. }: &Course<'_>) -> Markup {
    let ids = span.nodes.map(|node| node.id);
    let is_cut_off = span.nodes.iter().all(|&node| map.page.lsdb.is_unreachable(node));
    html! {
        a.span.unreachable[is_cut_off] id=(map.anchor("span", &ids)) href=(map.link_href(ids))
            aria-current=[(map.link == Some(ids)).then_some("true")] {
            title { (map.name(ids[0])) " – " (map.name(ids[1])) " " (span.labels()) }
            @for &(cable, bow) in cables {
                @let strands = strands(cable);
                path.reach d=(course.path(bow, 0.0)) stroke-width=(14.0 + STRAND_GAP * strands.len() as f64) {}
                @for (index, class) in strands.iter().enumerate() {
                    path class={ (class) @if cable.is_bundle { " strand" } } d=(course.path(bow, aside(index, strands.len(), STRAND_GAP))) {}
                }
            }
            @if span.tone() == Tone::Plain { (course.labels()) }
        }
    }
}

/// Each node's name, without its domain where the rest tells it from the others.
fn labels(map: &Map<'_>) -> Vec<String> {
    let stem = |&id: &NodeId| {
        let hostname = map.page.lsdb.hostname(map.node(id).router())?;
        let stem = hostname.split('.').next().filter(|stem| stem.contains(char::is_alphabetic))?;
        Some(node_name(id, Some(stem), false))
    };
    let stems = Vec::from_iter(map.scope.nodes.iter().map(stem));
    let label = |(&id, stem): (&NodeId, &Option<String>)| {
        let is_unique = stems.iter().filter(|&other| other == stem).count() == 1;
        shortened(&stem.clone().filter(|_| is_unique).unwrap_or_else(|| map.name(id)))
    };
    let labels = Vec::from_iter(map.scope.nodes.iter().zip(&stems).map(label));
    // Shortening may have cut out just what differs.
    let told_apart = |(&id, label): (&NodeId, &String)| {
        let is_unique = labels.iter().filter(|&other| other == label).count() == 1;
        match id.pseudonode {
            _ if is_unique => label.clone(),
            0 => id.system.to_string(),
            _ => id.to_string(),
        }
    };
    map.scope.nodes.iter().zip(&labels).map(told_apart).collect()
}

/// The two ends of a long name, since routers' names often differ only at one of them.
fn shortened(name: &str) -> String {
    let letters = Vec::from_iter(name.chars());
    match letters.len() {
        length if length <= MOST_LETTERS + 1 => name.to_owned(),
        length => {
            letters[..MOST_LETTERS - 5].iter().chain(&['…']).chain(&letters[length - 5..]).collect()
        }
    }
}

fn router(map: &Map<'_>, id: NodeId, label: &str, [x, y]: Point) -> Markup {
    let (node, lsdb, name) = (map.node(id), map.page.lsdb, map.name(id));
    let (is_own, is_cut_off) = (map.is_own(id), lsdb.is_unreachable(node));
    let is_unheard = !is_own
        && lsdb.advertised_by(node.router()).next().is_none()
        && lsdb.fragments_of(node).next().is_none();
    let beyond =
        map.graph.neighbors(id).filter(|it| map.scope.nodes.binary_search(it).is_err()).count();
    let notes = [
        (is_own, "this host".to_owned()),
        (node.is_lan(), "LAN".to_owned()),
        (is_cut_off, "unreachable".to_owned()),
        (is_unheard, "no LSP".to_owned()),
        (beyond > 0, format!("+{beyond}")),
    ];
    let notes = Vec::from_iter(notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)))
        .join(", ");
    let width = (label.chars().count() as f64 * LETTER_WIDTHS[0] + 20.0).round().max(48.0);
    html! {
        a.router.own[is_own].unreachable[is_cut_off].unheard[is_unheard] id=(map.anchor("router", &[id]))
            href=(map.router_href(id)) data-name=(name) transform={ "translate(" (x) " " (y) ")" }
            aria-current=[(map.router == Some(id)).then_some("true")] {
            title { (name) " (" (id) ")" @if !notes.is_empty() { ": " (notes) } }
            rect x=(-width / 2.0) y="-16" width=(width) height="32" rx=(if node.is_lan() { 16 } else { 6 }) {}
            text { (label) }
            @if !notes.is_empty() { text.note y="26" { (notes) } }
        }
    }
}

pub fn legend() -> Markup {
    let kinds = [
        ("live", "M0 6h26", "link"),
        ("live strand", "M0 2h26M0 6h26M0 10h26", "bundle"),
        ("lost", "M0 6h26", "lost or dead"),
        ("disputed", "M0 6h26", "listed by one end only"),
    ];
    html! {
        ul.legend {
            @for (class, path, meaning) in kinds {
                li { svg.span viewBox="0 0 26 12" aria-hidden="true" { path class=(class) d=(path) {} } (meaning) }
            }
        }
    }
}

#[cfg(test)]
#[test]
fn one_lost_member_of_many_still_shows() {
    let drawn = |live, lost| strands(&Cable { live, lost, ..Cable::default() });
    assert_eq!(drawn(2, 1), ["live", "live", "lost"]);
    assert_eq!(drawn(63, 1), [["live"; 8].as_slice(), &["lost"]].concat());
}
