//! The events of one new version, worked out from no more than it touches.

use std::collections::BTreeSet;

use isis_common::ids::NodeId;

use super::{
    Link, Lsdb, LsdbEntry, LspBody, Member, MemberKey, Node, Router,
    body::key_of,
    entries::alias_in,
    events::{Cause, LinkEvent, MemberEvent, compare_links, compare_members},
    link::count_links_in,
};

/// The routers whose LSPs, before or after, include `new`.
fn routers_touched(lsdb: &Lsdb, new: &LsdbEntry) -> BTreeSet<Router> {
    let sender = Router::of(&new.lsp.key);
    let alias = alias_in(new).map(|system| Router { system, ..sender });
    [lsdb.credited(sender), sender].into_iter().chain(alias).collect()
}

/// How many members and links a version lists, if it can take nothing away and alters no link.
pub fn mere_additions(lsdb: &Lsdb, new: &LsdbEntry) -> Option<(usize, usize)> {
    let (key, body) = (&new.lsp.key, new.body.as_deref().filter(|body| body.alias.is_none())?);
    let overlaps = |(held, other): (&LsdbEntry, &LspBody)| {
        held.lsp.key == *key
            || other.alias.is_some()
            || body.neighbors.iter().any(|entry| !other.entries_towards(entry.neighbor).is_empty())
    };
    let is_new = !lsdb.fragments_of(Node::of(key)).any(overlaps)
        && lsdb.extensions_of(Router::of(key)).next().is_none();
    is_new.then(|| (body.members.len(), count_links_in(new, body)))
}

/// Some members as they are before a version is stored. A member that moves between fragments
/// makes no event, since each is put together from all of them.
pub struct MembersBefore {
    /// `None` for all.
    keys: Option<BTreeSet<MemberKey>>,
    members: Vec<(Router, Vec<Member>)>,
}

impl MembersBefore {
    pub fn of(lsdb: &Lsdb, new: &LsdbEntry) -> Self {
        let (key, nothing) = (&new.lsp.key, LspBody::default());
        let old = lsdb.get(key).and_then(|old| old.body.as_deref()).unwrap_or(&nothing);
        let body = new.body.as_deref().unwrap_or(&nothing);
        let router = lsdb.credited(Router::of(key));
        // An alias or a locator bears on every member, and a router's only LSP has them all anyway.
        let keys = (old.alias == body.alias
            && old.locators == body.locators
            && lsdb.advertised_by(router).any(|(held, _)| held.lsp.key != *key))
        .then(|| {
            let labels = body.labels().iter().map(|&(label, _)| label);
            let mut keys = lsdb.users_of(router, labels.collect());
            keys.extend(old.members.iter().chain(&body.members).map(key_of));
            keys
        });
        Self::at(lsdb, new, keys)
    }

    /// The same for whole routers, which is what the shortcuts above must agree with.
    #[cfg(test)]
    pub fn of_all(lsdb: &Lsdb, new: &LsdbEntry) -> Self {
        Self::at(lsdb, new, None)
    }

    fn at(lsdb: &Lsdb, new: &LsdbEntry, keys: Option<BTreeSet<MemberKey>>) -> Self {
        let routers = routers_touched(lsdb, new).into_iter();
        Self {
            members: routers.map(|router| (router, read(lsdb, router, keys.as_ref()))).collect(),
            keys,
        }
    }

    pub fn events(self, after: &Lsdb, cause: Cause) -> impl Iterator<Item = MemberEvent> {
        self.members.into_iter().flat_map(move |(router, before)| {
            compare_members(before, read(after, router, self.keys.as_ref()), cause)
        })
    }
}

fn read(lsdb: &Lsdb, router: Router, keys: Option<&BTreeSet<MemberKey>>) -> Vec<Member> {
    keys.map_or_else(|| lsdb.members_of(router), |keys| lsdb.members_at(router, keys))
}

/// The links to each neighbour whose entries a version is about to change.
pub struct LinksBefore(Vec<(Node, NodeId, Vec<Link>)>);

impl LinksBefore {
    pub fn of(lsdb: &Lsdb, new: &LsdbEntry) -> Self {
        let (key, nothing) = (&new.lsp.key, LspBody::default());
        let old = lsdb.get(key).and_then(|old| old.body.as_deref()).unwrap_or(&nothing);
        let body = new.body.as_deref().unwrap_or(&nothing);
        let listed = old.neighbors.iter().chain(&body.neighbors).map(|entry| entry.neighbor);
        let mut neighbors = BTreeSet::from_iter(listed.filter(|&id| !lists_alike(old, body, id)));
        if old.alias != body.alias {
            let others = lsdb.fragments_of(Node::of(key)).flat_map(|(_, body)| &body.neighbors);
            neighbors.extend(others.map(|entry| entry.neighbor));
        }
        Self::at(lsdb, new, &neighbors)
    }

    #[cfg(test)]
    pub fn of_all(lsdb: &Lsdb, new: &LsdbEntry) -> Self {
        let bodies = lsdb.lsps().chain([new]).filter_map(|held| held.body.as_deref());
        Self::at(
            lsdb,
            new,
            &bodies.flat_map(|body| &body.neighbors).map(|entry| entry.neighbor).collect(),
        )
    }

    fn at(lsdb: &Lsdb, new: &LsdbEntry, neighbors: &BTreeSet<NodeId>) -> Self {
        if neighbors.is_empty() {
            return Self(Vec::new());
        }
        let sender = Node::of(&new.lsp.key);
        let nodes = match sender.is_lan() {
            true => vec![sender],
            false => routers_touched(lsdb, new).into_iter().map(Router::node).collect(),
        };
        let pairs = nodes.into_iter().flat_map(|node| neighbors.iter().map(move |&to| (node, to)));
        Self(pairs.map(|(node, to)| (node, to, lsdb.links_between(node, to))).collect())
    }

    /// Each event, with whether its node had any link to that neighbour before.
    pub fn events(self, after: &Lsdb, cause: Cause) -> impl Iterator<Item = (LinkEvent, bool)> {
        self.0.into_iter().flat_map(move |(node, neighbor, before)| {
            let had_any = !before.is_empty();
            let events = compare_links(before, after.links_between(node, neighbor), cause);
            events.into_iter().map(move |event| (event, had_any))
        })
    }
}

fn lists_alike(old: &LspBody, new: &LspBody, neighbor: NodeId) -> bool {
    let [old, new] = [old, new].map(|body| {
        let entries = body.entries_towards(neighbor).iter();
        entries.map(|entry| (entry.form, entry.mt_id, entry.sub_tlvs(&body.octets)))
    });
    old.eq(new)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use isis_common::layout::lsp::{DatabaseId, Lsp, LspKey};

    use super::*;
    use crate::{
        model::lsdb::{
            Database, MemberOutline,
            events::{Change, LinkChange},
        },
        protocol::lsp,
    };

    fn tlv(kind: u8, value: &[u8]) -> Vec<u8> {
        [&[kind, value.len() as u8], value].concat()
    }

    /// Few values for everything, so that fragments and aliases overlap and labels conflict.
    fn random_tlv(rng: &mut Rng) -> Vec<u8> {
        let neighbor = [0, 0, 0, 0, 0, rng.u8(7..9), 0];
        let address = tlv(6, &[10, 0, 0, rng.u8(..2)]);
        let bandwidth = tlv(9, &f32::from(rng.u8(1..3)).to_be_bytes());
        let sub_tlvs = [&address[..rng.usize(..2) * 6], &bandwidth].concat();
        let entry = [&neighbor[..], &[0, 0, 10, sub_tlvs.len() as u8], &sub_tlvs].concat();
        match rng.u8(..12) {
            0 => tlv(24, &[0, 0, 0, 0, 0, rng.u8(1..3), 0]),
            1..=3 => tlv(22, &entry),
            4 => tlv(23, &entry),
            5 => tlv(222, &[&[0, 2], &entry[..]].concat()),
            _ => {
                let label =
                    |rng: &mut Rng| tlv(41, &[0x30 | rng.u8(..2) << 3, 1, 0, 0, rng.u8(16..24)]);
                let sids = Vec::from_iter((0..rng.u8(..4)).flat_map(|_| label(rng)));
                let member = [&[1, 0, 0, 0, rng.u8(..5)], &bandwidth[..], &sids].concat();
                let parent = if rng.bool() { [&[0x80], &address[..]].concat() } else { vec![0] };
                tlv(25, &[&neighbor[..], &parent, &[member.len() as u8], &member].concat())
            }
        }
    }

    fn random_version(rng: &mut Rng) -> LsdbEntry {
        let lsp_id = bytemuck::cast([0, 0, 0, 0, 0, rng.u8(1..4), 0, rng.u8(..3)]);
        let key = LspKey { database: DatabaseId::standard(2), lsp_id };
        let header = Lsp { key, sequence: 1, lifetime: rng.u16(..6) * 100, ..Lsp::default() };
        let tlvs = Vec::from_iter((0..rng.u8(..5)).flat_map(|_| random_tlv(rng)));
        let mut database = Database::default();
        database.receive_pdu(&lsp::originate(&header, &tlvs, &Default::default()));
        database.aging().lsdb().get(&key).unwrap().clone()
    }

    #[test]
    fn the_events_of_what_is_touched_are_those_of_the_whole() {
        let mut seen = [0; 2];
        for seed in 0..40 {
            let (rng, mut lsdb) = (&mut Rng::with_seed(seed), Lsdb::default());
            for step in 0..100 {
                let new = random_version(rng);
                let members = [MembersBefore::of, MembersBefore::of_all].map(|of| of(&lsdb, &new));
                let links = [LinksBefore::of, LinksBefore::of_all].map(|of| of(&lsdb, &new));
                let additions = mere_additions(&lsdb, &new);
                lsdb.set(new.lsp.key, Some(new));
                let members = members
                    .map(|difference| Vec::from_iter(difference.events(&lsdb, Cause::Update)));
                let links =
                    links.map(|difference| Vec::from_iter(difference.events(&lsdb, Cause::Update)));
                assert_eq!(members[0], members[1], "seed {seed}, step {step}");
                assert_eq!(links[0], links[1], "seed {seed}, step {step}");
                assert_eq!(lsdb.count_links(), lsdb.links().count(), "seed {seed}, step {step}");
                for router in lsdb.advertisers() {
                    let members = lsdb.members_of(router);
                    let outlines = members.iter().map(MemberOutline::of);
                    assert_eq!(lsdb.outlines_of(router), Vec::from_iter(outlines), "seed {seed}");
                }
                assert_eq!(lsdb.count_members().1, lsdb.members().count(), "seed {seed}");
                if let Some((_, added)) = additions {
                    let is_added = |(event, _): &(LinkEvent, _)| event.change == LinkChange::Added;
                    let is_withdrawn = |event: &MemberEvent| {
                        matches!(event.change, Change::MemberWithdrawn { .. })
                    };
                    assert!(
                        links[1].len() == added && links[1].iter().all(is_added),
                        "seed {seed}"
                    );
                    assert!(!members[1].iter().any(is_withdrawn), "seed {seed}");
                }
                seen = [seen[0] + members[0].len(), seen[1] + links[0].len()];
            }
        }
        assert!(seen.iter().all(|&events| events > 2000), "{seen:?}");
    }
}
