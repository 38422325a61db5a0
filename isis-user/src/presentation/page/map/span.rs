//! All that runs between two nodes: parallel links, the two ends of each, and their members.

use isis_common::ids::NodeId;

use super::{Troubles, troubles::Loss};
use crate::{
    model::{
        lsdb::{Link, Lsdb, Member, Node},
        total_bps,
    },
    presentation::{
        history::LostMember,
        page::tone::Tone,
        pairing::{Outline, pair},
        text::{bits, count, join, printable},
    },
    protocol::bundle::Parent,
};

/// Pairing parallel links takes time by the square of their number.
const MOST_PARALLEL: usize = 256;

/// A link or a bundle, as one node advertises it or lately did.
pub struct End {
    pub node: NodeId,
    pub link: Option<Link>,
    pub parent: Option<Parent>,
    pub members: Vec<Member>,
    pub lost: Vec<LostMember>,
}

impl End {
    fn is_bundle(&self) -> bool {
        !self.members.is_empty() || !self.lost.is_empty()
    }

    fn outline(&self) -> Outline {
        match &self.link {
            Some(link) if !self.is_bundle() => Outline::of(link),
            _ => Outline {
                parent: self.parent,
                members: Some(self.members.len()),
                bandwidth_bps: total_bps(
                    self.members.iter().map(|it| it.attributes.max_bandwidth_bps),
                ),
            },
        }
    }

    fn all_of(lsdb: &Lsdb, node: Node, neighbor: NodeId, lost: &[LostMember]) -> Vec<Self> {
        let bare = |parent, link| Self {
            node: node.id,
            link,
            parent,
            members: Vec::new(),
            lost: Vec::new(),
        };
        let members =
            if node.is_lan() { Vec::new() } else { lsdb.members_towards(node.router(), neighbor) };
        let bundles = members.chunk_by(Member::shares_bundle_with).take(MOST_PARALLEL);
        let mut ends = Vec::from_iter(
            bundles.map(|bundle| Self { members: bundle.to_vec(), ..bare(bundle[0].parent, None) }),
        );
        for link in lsdb.links_between(node, neighbor).into_iter().take(MOST_PARALLEL) {
            let is_its = |end: &&mut Self| {
                end.link.is_none()
                    && end.members.first().is_some_and(|it| link.link_ids.contains(&it.link_id))
            };
            match ends.iter_mut().find(is_its) {
                Some(end) => end.link = Some(link),
                None => ends.push(bare(link.identifiers.first().copied(), Some(link))),
            }
        }
        for &lost in lost {
            let is_only = ends.len() == 1 && (lost.parent.is_none() || ends[0].parent.is_none());
            match ends.iter_mut().find(|end| is_only || end.parent == lost.parent) {
                Some(end) => end.lost.push(lost),
                None => ends.push(Self { lost: vec![lost], ..bare(lost.parent, None) }),
            }
        }
        ends
    }
}

/// One link, as it is drawn.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cable {
    pub is_bundle: bool,
    pub live: usize,
    /// Those that only one end lists.
    pub disputed: usize,
    pub lost: usize,
    pub label: String,
}

impl Cable {
    fn of(ends: &[End], is_one_way: bool) -> Self {
        let bundles = || ends.iter().filter(|end| end.is_bundle());
        let Some(least) = bundles().min_by_key(|end| end.members.len()) else {
            let bps = ends.iter().filter_map(|end| end.outline().bandwidth_bps).min();
            let label =
                if is_one_way { "one-way".to_owned() } else { bps.map(bits).unwrap_or_default() };
            return Self {
                live: (!is_one_way).into(),
                disputed: is_one_way.into(),
                label,
                ..Self::default()
            };
        };
        let most = |number: fn(&End) -> usize| bundles().map(number).max().unwrap_or_default();
        let (live, all) = (least.members.len(), most(|end| end.members.len() + end.lost.len()));
        let lost = most(|end| end.lost.len()).min(all - live);
        if is_one_way && lost == 0 && least.link.is_some() {
            return Self {
                is_bundle: true,
                disputed: live,
                label: "one-way".to_owned(),
                ..Self::default()
            };
        }
        let speeds = || least.members.iter().map(|it| it.attributes.max_bandwidth_bps);
        let label = match (speeds().min().flatten(), speeds().max().flatten()) {
            _ if lost > 0 => format!("{lost} of {all} lost"),
            _ if live < all => format!("{live} or {all}?"),
            (Some(slowest), Some(fastest)) if slowest == fastest => {
                format!("{live}×{}", bits(slowest))
            }
            _ => count(live as u64, "member"),
        };
        Self { is_bundle: true, live, disputed: all - live - lost, lost, label }
    }

    pub fn tone(&self) -> Tone {
        match self {
            Self { lost: 1.., .. } => Tone::Bad,
            Self { disputed: 1.., .. } => Tone::Warning,
            _ => Tone::Plain,
        }
    }
}

pub struct Span {
    /// The lower id first.
    pub nodes: [Node; 2],
    /// Each link's one or two ends.
    pub links: Vec<Vec<End>>,
    pub losses: [Loss; 2],
    pub cables: Vec<Cable>,
}

impl Span {
    pub fn between(lsdb: &Lsdb, troubles: &Troubles, nodes: [Node; 2]) -> Self {
        let losses = troubles.losses.get(&(nodes[0], nodes[1].id)).cloned().unwrap_or_default();
        let ends = [0, 1]
            .map(|end| End::all_of(lsdb, nodes[end], nodes[1 - end].id, &losses[end].members));
        let paired = pair(ends, End::outline).into_iter();
        let links = Vec::from_iter(
            paired.map(|(end, other)| Vec::from_iter([end].into_iter().chain(other))),
        );

        // Without the far end's LSP, nothing says that it lists no such link.
        let are_held = nodes.iter().all(|node| lsdb.has_fragment_zero(&node.key(0)));
        let is_one_way = |ends: &[End]| are_held && ends.len() == 1;
        let mut cables = Vec::from_iter(links.iter().map(|ends| Cable::of(ends, is_one_way(ends))));
        let lost_links = losses[0].links.max(losses[1].links) as usize;
        let lost_bps = losses[0].bandwidth_bps.max(losses[1].bandwidth_bps);
        if lost_links > 0 {
            // A dead router goes on listing the link that its neighbour has withdrawn.
            cables.retain(|cable| cable.is_bundle || cable.live > 0);
            let label = if lost_links == 1 {
                "link lost".to_owned()
            } else {
                format!("{lost_links} links lost")
            };
            cables.push(Cable { lost: lost_links, label, ..Cable::default() });
        } else if let Some(cable) = cables.iter_mut().find(|cable| lost_bps > 0 && !cable.is_bundle)
        {
            (cable.lost, cable.label) = (1, format!("{} lost", bits(lost_bps)));
        }
        Self { nodes, links, losses, cables }
    }

    /// The host knows more of its own ports than its neighbour advertises.
    pub fn mark_dead(&mut self, ports: &[&str]) {
        let ([cable], [port, ..]) = (&mut self.cables[..], ports) else { return };
        let newly = ports.len().saturating_sub(cable.lost + cable.disputed).min(cable.live);
        cable.live -= if cable.is_bundle { newly } else { 0 };
        cable.lost += newly;
        if newly > 0 {
            let which = if ports.len() == 1 {
                printable(port)
            } else {
                count(ports.len() as u64, "port").into()
            };
            cable.label = format!("{which} down");
        }
    }

    pub fn labels(&self) -> String {
        join(
            Vec::from_iter(
                self.cables.iter().map(|cable| &cable.label).filter(|it| !it.is_empty()),
            )
            .iter(),
        )
    }

    pub fn tone(&self) -> Tone {
        self.cables.iter().map(Cable::tone).max().unwrap_or(Tone::Plain)
    }
}
