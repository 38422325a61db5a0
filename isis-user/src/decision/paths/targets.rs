//! The far end of a path: each bundle member of a router, and each link that is in no bundle.

use std::collections::BTreeSet;

use isis_common::ids::{NodeId, SystemId};

use super::{Obstruction, graph::Plane};
use crate::{
    model::lsdb::{Link, Lsdb, Member, Router},
    protocol::bundle::{Parent, Sid, attributes::TypedValue},
};

pub struct LastLink {
    /// The node that the router lists: the neighbour, or a LAN's pseudonode.
    pub listed: NodeId,
    pub parent: Option<Parent>,
    pub link_id: Option<u32>,
    pub is_member: bool,
    pub link_msd: Vec<TypedValue>,
    pub is_one_way: bool,
    sids: Vec<Sid>,
    /// Its link's place among the router's links.
    link: Option<usize>,
}

pub struct LastLinks {
    router: SystemId,
    pub all: Vec<LastLink>,
    /// The SIDs of the links that are not targets, such as the parents of the bundles.
    other_sids: Vec<Sid>,
}

fn is_parent(link: &Link, member: &Member) -> bool {
    link.neighbor == member.neighbor
        && link.link_ids.contains(&member.link_id)
        && member.parent.and_then(|parent| parent.is_among(&link.identifiers)) != Some(false)
}

impl LastLinks {
    pub fn of(lsdb: &Lsdb, router: Router) -> Self {
        let links = Vec::from_iter(lsdb.links_of(router.node()));
        let (mut all, mut other_sids) = (Vec::<LastLink>::new(), Vec::new());
        for member in lsdb.members_of(router) {
            let link = links.iter().position(|link| is_parent(link, &member));
            // One bundle may be advertised under each of its parent's addresses.
            let is_same = |known: &&mut LastLink| {
                (known.listed, known.link_id) == (member.neighbor, Some(member.link_id))
                    && ((link.is_some() && known.link == link) || known.sids == member.sids)
            };
            if let Some(known) = all.iter_mut().find(is_same) {
                known.sids.extend(member.sids);
                continue;
            }
            let parent_msd = link.iter().flat_map(|&link| &links[link].attributes.link_msd);
            all.push(LastLink {
                listed: member.neighbor,
                parent: member.parent,
                link_id: Some(member.link_id),
                is_member: true,
                link_msd: member.attributes.link_msd.iter().chain(parent_msd).cloned().collect(),
                is_one_way: link.is_some_and(|link| !links[link].two_way),
                sids: member.sids,
                link,
            });
        }
        // Where a bundle's parent cannot be told, any link to that neighbour may be the parent.
        let unmatched = all.iter().filter(|member| member.link.is_none());
        let unmatched = BTreeSet::from_iter(unmatched.map(|member| member.listed));
        for (place, link) in links.into_iter().enumerate() {
            let is_own_extension = lsdb.credited(Router { system: link.neighbor.system, ..router })
                == router
                && link.neighbor.pseudonode == 0;
            if link.members.is_some() || unmatched.contains(&link.neighbor) || is_own_extension {
                other_sids.extend(link.sids);
                continue;
            }
            all.push(LastLink {
                listed: link.neighbor,
                parent: link.identifiers.first().copied(),
                link_id: link.attributes.link_local_id,
                is_member: false,
                link_msd: link.attributes.link_msd,
                is_one_way: !link.two_way,
                sids: link.sids,
                link: Some(place),
            });
        }
        Self { router: router.system, all, other_sids }
    }

    /// The routers that a target leads to. Only a LAN has several.
    pub fn far_ends(&self, target: &LastLink, lsdb: &Lsdb, router: Router) -> BTreeSet<SystemId> {
        if target.listed.pseudonode == 0 {
            return [target.listed.system].into();
        }
        let on_lan = lsdb.neighbors_of(router.node().other(target.listed));
        let named = target.sids.iter().filter_map(|sid| sid.lan_neighbor);
        on_lan.iter().map(|id| id.system).chain(named).filter(|&id| id != self.router).collect()
    }

    /// The label that selects `target` and nothing else.
    pub fn label(
        &self,
        plane: Plane<'_>,
        target: &LastLink,
        neighbor: SystemId,
    ) -> Result<u32, Obstruction> {
        let is_shared = |sid: &Sid| {
            let others = self.all.iter().filter(|other| !std::ptr::eq(*other, target));
            let mut sids = others.flat_map(|other| &other.sids).chain(&self.other_sids);
            sids.any(|other| other.value == sid.value)
        };
        let mut sids = target.sids.clone();
        sids.retain(|sid| plane.leads_to(sid, target.listed, neighbor));
        sids.sort_by_key(|sid| (sid.set, sid.backup));
        let Some(first) = sids.first() else { return Err(Obstruction::NoSid) };
        let Some(own) = sids.iter().find(|sid| !is_shared(sid)) else {
            return Err(Obstruction::SharedSid { sid: first.value });
        };
        plane.label_for(self.router, own).ok_or(Obstruction::UnusableSid { sid: own.value })
    }
}
