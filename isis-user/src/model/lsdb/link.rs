//! Links: a node's adjacencies, each added up from the TLVs and fragments that describe it.

use std::{cell::LazyCell, collections::BTreeSet, sync::Arc};

use isis_common::{
    ids::NodeId,
    layout::lsp::DatabaseId,
    wire::{tlvs, validity::is_valid},
};
use serde::{Deserialize, Serialize};

use super::{Lsdb, LsdbEntry, LspBody, MemberOutline, Node, member::distinct};
use crate::{
    model::{same_bandwidth, total_bps},
    protocol::{
        Reader,
        bundle::{Parent, Sid, attributes::Attributes},
        is_neighbor::IsNeighbor,
    },
};

/// Of one node towards one neighbour. It bounds the work that a forged LSP can cause.
const MOST_ENTRIES: usize = 512;

/// One adjacency, as the node at one end advertises it.
#[serde_with::apply(bool => #[serde(default, skip_serializing_if = "std::ops::Not::not")])]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub level: u8,
    pub instance: u16,
    pub topology: u16,
    pub node: NodeId,
    pub hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    pub hostname_shared: bool,
    pub neighbor: NodeId,
    pub neighbor_hostname: Option<Arc<str>>,
    pub neighbor_hostname_shared: bool,
    pub metric: u32,
    /// The topologies of RFC 5120 that it is in.
    pub mt_ids: Vec<u16>,
    pub attributes: Attributes,
    pub sids: Vec<Sid>,
    /// The neighbour lists this node too.
    #[serde_with(skip_apply)]
    pub two_way: bool,
    /// `None` unless it is the parent of a bundle.
    pub members: Option<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub link_ids: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members_bandwidth_bps: Option<u64>,
    /// Its members' bandwidths do not add up to its own.
    pub bandwidth_differs: bool,
    /// Only TLV 23 or 223 lists it, so routing does not use it.
    pub attributes_only: bool,
    pub restored: bool,
    pub outdated: bool,
    pub unreachable: bool,
    /// Every address and link id by which a bundle may name it.
    #[serde(skip)]
    pub identifiers: Vec<Parent>,
}

impl Link {
    pub fn near_end(&self) -> Node {
        Node { database: DatabaseId::new(self.level, self.instance, self.topology), id: self.node }
    }
}

/// What a bundle's parent link says of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parentage {
    /// Its router lists no such link, in LSPs that we seem to hold whole.
    pub is_missing: bool,
    pub bandwidth_bps: Option<u64>,
    pub bandwidth_differs: bool,
}

#[derive(Clone, Copy)]
struct LinkListing<'a> {
    held: &'a LsdbEntry,
    entry: &'a IsNeighbor,
    sub_tlvs: &'a [u8],
}

impl<'a> LinkListing<'a> {
    fn new(held: &'a LsdbEntry, body: &'a LspBody, entry: &'a IsNeighbor) -> Self {
        Self { held, entry, sub_tlvs: entry.sub_tlvs(&body.octets) }
    }
}

/// The listings of one link, in order of precedence.
struct LinkParts<'a> {
    listings: Vec<LinkListing<'a>>,
    identifiers: Vec<Parent>,
}

impl LinkParts<'_> {
    fn has_place_for(&self, entry: &IsNeighbor) -> bool {
        let mut entries = self.listings.iter().map(|listing| listing.entry);
        entries.all(|other| (other.form, other.mt_id) != (entry.form, entry.mt_id))
    }
}

/// Entries with an identifier in common are parts of one link (RFC 9885). So are entries in
/// different TLVs or topologies, unless their identifiers differ. Any other repeat is a parallel link.
fn adjacencies(mut listings: Vec<LinkListing<'_>>) -> Vec<LinkParts<'_>> {
    listings.sort_by_key(|listing| (listing.entry.form, listing.entry.mt_id));
    let mut found: Vec<LinkParts<'_>> = Vec::new();
    for listing in listings.into_iter().take(MOST_ENTRIES) {
        let identifiers: Vec<Parent> = tlvs(listing.sub_tlvs)
            .filter_map(|(kind, value)| Parent::read(kind, &mut Reader::new(value)))
            .collect();
        let is_same = |known: &LinkParts<'_>| Parent::any_among(&identifiers, &known.identifiers);
        let tried = || found.iter();
        let place = tried().position(|known| is_same(known) == Some(true)).or_else(|| {
            tried().position(|known| is_same(known).is_none() && known.has_place_for(listing.entry))
        });
        match place {
            Some(place) => {
                found[place].listings.push(listing);
                found[place].identifiers.extend(identifiers);
            }
            None => found.push(LinkParts { listings: vec![listing], identifiers }),
        }
    }
    found
}

fn count(mut listings: Vec<LinkListing<'_>>) -> usize {
    listings.sort_by_key(|listing| listing.entry.neighbor);
    let groups = listings.chunk_by(|a, b| a.entry.neighbor == b.entry.neighbor);
    groups.map(|group| if group.len() == 1 { 1 } else { adjacencies(group.to_vec()).len() }).sum()
}

/// The links of one LSP, taken by itself.
pub fn count_links_in(held: &LsdbEntry, body: &LspBody) -> usize {
    count(body.neighbors.iter().map(|entry| LinkListing::new(held, body, entry)).collect())
}

/// RFC 8668 section 3.1: a bundle names its parent if there are several links to choose from.
fn parent_among(links: &[Link], parent: Option<Parent>, is_only_bundle: bool) -> Option<usize> {
    let is_it = |link: &Link| parent.and_then(|parent| parent.is_among(&link.identifiers));
    match links {
        [only] if is_it(only).is_none() && (is_only_bundle || parent.is_none()) => Some(0),
        _ => links.iter().position(|link| is_it(link) == Some(true)),
    }
}

impl Lsdb {
    /// Every link, node by node, without holding them all at once.
    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.nodes_with_links().into_iter().flat_map(|node| self.links_of(node))
    }

    pub fn nodes_with_links(&self) -> BTreeSet<Node> {
        let with_links = self
            .lsps()
            .filter(|held| held.body.as_ref().is_some_and(|body| !body.neighbors.is_empty()));
        with_links.flat_map(|held| self.speaking_through(Node::of(&held.lsp.key))).collect()
    }

    pub fn links_of(&self, node: Node) -> impl Iterator<Item = Link> {
        self.neighbors_of(node).into_iter().flat_map(move |to| self.links_between(node, to))
    }

    /// How many links there are, without decoding any.
    pub fn count_links(&self) -> usize {
        let count = |node: Node| count(self.listings(node, |body| &body.neighbors).collect());
        self.nodes_with_links().into_iter().map(count).sum()
    }

    pub fn neighbors_of(&self, node: Node) -> BTreeSet<NodeId> {
        self.listings(node, |body| &body.neighbors).map(|listing| listing.entry.neighbor).collect()
    }

    pub fn links_between(&self, node: Node, neighbor: NodeId) -> Vec<Link> {
        let mut links = self.bare_links(node, neighbor);
        if !links.is_empty() && !node.is_lan() {
            let members = self.members_towards(node.router(), neighbor);
            self.join(node, &mut links, &Vec::from_iter(members.iter().map(MemberOutline::of)));
        }
        links
    }

    /// For each bundle among a router's members, which are in the order of their keys.
    pub fn parentages(&self, node: Node, members: &[MemberOutline]) -> Vec<Parentage> {
        let seems_whole = LazyCell::new(|| self.seems_whole(node));
        let mut parentages = Vec::new();
        for members in members.chunk_by(|a, b| a.neighbor == b.neighbor) {
            let mut links = self.bare_links(node, members[0].neighbor);
            let places = self.join(node, &mut links, members);
            for (bundle, place) in members.chunk_by(MemberOutline::shares_bundle_with).zip(places) {
                let is_another = |link: &Link| {
                    bundle[0].parent.and_then(|parent| parent.is_among(&link.identifiers)).is_some()
                };
                parentages.push(match place {
                    Some(place) => Parentage {
                        is_missing: false,
                        bandwidth_bps: links[place].attributes.max_bandwidth_bps,
                        bandwidth_differs: links[place].bandwidth_differs,
                    },
                    None => Parentage {
                        is_missing: links.iter().all(is_another) && *seems_whole,
                        ..Parentage::default()
                    },
                });
            }
        }
        parentages
    }

    /// Gives links their members, and returns the place of each bundle's parent.
    fn join(
        &self,
        node: Node,
        links: &mut [Link],
        members: &[MemberOutline],
    ) -> Vec<Option<usize>> {
        let bundles = Vec::from_iter(members.chunk_by(MemberOutline::shares_bundle_with));
        let place =
            |bundle: &&[MemberOutline]| parent_among(links, bundle[0].parent, bundles.len() == 1);
        let places = Vec::from_iter(bundles.iter().map(place));
        for place in BTreeSet::from_iter(places.iter().flatten().copied()) {
            let own_bundles =
                bundles.iter().zip(&places).filter(|(_, parent)| **parent == Some(place));
            let mut members = Vec::from_iter(own_bundles.flat_map(|(bundle, _)| *bundle));
            // One bundle may be advertised under each of its parent's addresses.
            members.sort_by_key(|member| member.link_id);
            members.dedup_by_key(|member| member.link_id);
            let link = &mut links[place];
            link.members = Some(members.len());
            link.link_ids = members.iter().map(|member| member.link_id).collect();
            link.members_bandwidth_bps =
                total_bps(members.iter().map(|member| member.bandwidth_bps));
            link.bandwidth_differs = (link.attributes.max_bandwidth_bps)
                .zip(link.members_bandwidth_bps)
                .is_some_and(|(own, sum)| !same_bandwidth(own, sum) && self.seems_whole(node));
        }
        places
    }

    /// Whether nothing hints at an LSP of a router that we lack, or hold only in part.
    fn seems_whole(&self, node: Node) -> bool {
        let is_in_place = |(held, fragment): (&LsdbEntry, u8)| {
            held.lsp.key.lsp_id.fragment == fragment && !held.may_lack_links()
        };
        self.has_fragment_zero(&node.key(0))
            && self.range(node.keys()).zip(0..=u8::MAX).all(is_in_place)
            && self.advertised_by(node.router()).all(|(held, _)| !held.may_lack_links())
    }

    /// The links to one neighbour, without their members.
    pub fn bare_links(&self, node: Node, neighbor: NodeId) -> Vec<Link> {
        let listings = self.listings(node, |body| body.entries_towards(neighbor));
        let link = |LinkParts { listings, identifiers }: LinkParts<'_>| {
            let sub_tlvs = || listings.iter().flat_map(|listing| tlvs(listing.sub_tlvs));
            let attributes = Attributes::decode(sub_tlvs().filter(|&(kind, value)| {
                Sid::of_link(kind, value).is_none() && is_valid(kind, value)
            }));
            let sids = sub_tlvs().filter_map(|(kind, value)| Sid::of_link(kind, value));
            let mt_ids = BTreeSet::from_iter(listings.iter().map(|listing| listing.entry.mt_id));
            let far_end = node.other(neighbor);
            let (hostname, hostname_shared) = self.naming(node.router());
            let (neighbor_hostname, neighbor_hostname_shared) = self.naming(far_end.router());
            Link {
                level: node.database.level as u8,
                instance: node.database.instance,
                topology: node.database.topology,
                node: node.id,
                hostname,
                hostname_shared,
                neighbor,
                neighbor_hostname,
                neighbor_hostname_shared,
                metric: listings[0].entry.metric,
                mt_ids: mt_ids.into_iter().collect(),
                attributes: self.within_locators(self.credited(node.router()), attributes),
                sids: distinct(sids.collect()),
                two_way: self.lists(far_end, node.id),
                members: None,
                link_ids: Vec::new(),
                members_bandwidth_bps: None,
                bandwidth_differs: false,
                attributes_only: !listings[0].entry.is_adjacency(),
                restored: listings.iter().all(|listing| listing.held.is_restored()),
                outdated: listings.iter().any(|listing| listing.held.is_outdated()),
                unreachable: self.is_unreachable(node),
                identifiers,
            }
        };
        adjacencies(listings.collect()).into_iter().map(link).collect()
    }

    /// Routers ignore a node's fragments until they have its first.
    fn lists(&self, node: Node, neighbor: NodeId) -> bool {
        self.has_fragment_zero(&node.key(0))
            && self.fragments_of(node).any(|(_, body)| body.is_adjacent_to(neighbor))
    }

    /// The nodes whose links a node's LSPs may describe: itself, and the router that it stands for.
    fn speaking_through(&self, node: Node) -> [Node; 2] {
        [node, if node.is_lan() { node } else { self.credited(node.router()).node() }]
    }

    /// An extended LSP's TLVs 23 and 223 describe the links of the router that it stands for.
    fn listings<'a>(
        &'a self,
        node: Node,
        select: impl Fn(&'a LspBody) -> &'a [IsNeighbor] + Copy,
    ) -> impl Iterator<Item = LinkListing<'a>> {
        let is_extension = self.speaking_through(node)[1] != node;
        let own = self.fragments_of(node).map(move |lsp| (lsp, [true, !is_extension]));
        let extensions = self.extensions_of(node.router()).filter(move |_| !node.is_lan());
        let lent = extensions.flat_map(|extension| self.fragments_of(extension.node()));
        own.chain(lent.map(|lsp| (lsp, [false, true]))).flat_map(
            move |((held, body), [adjacencies, attributes])| {
                let counts = move |entry: &&IsNeighbor| {
                    if entry.is_adjacency() { adjacencies } else { attributes }
                };
                select(body)
                    .iter()
                    .filter(counts)
                    .map(move |entry| LinkListing::new(held, body, entry))
            },
        )
    }
}
