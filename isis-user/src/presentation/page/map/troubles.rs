//! Where the domain has lost capacity within the hour, and has not got it back.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use isis_common::ids::NodeId;

use crate::{
    model::lsdb::{Node, events::DomainEvent},
    presentation::{
        event::{Event, EventKind},
        history::LostMember,
        page::Page,
    },
};

/// What one node no longer advertises towards one neighbour.
#[derive(Clone, Default)]
pub struct Loss {
    pub members: Vec<LostMember>,
    /// These two are of links without members.
    pub links: u64,
    pub bandwidth_bps: u64,
    pub time: Option<SystemTime>,
}

pub struct Troubles {
    /// By the node with the lower id and the other, and for each end in that order.
    pub losses: BTreeMap<(Node, NodeId), [Loss; 2]>,
    /// From the recent events, since a router's name goes with its LSP; and whether it was shared.
    pub former_names: BTreeMap<NodeId, (Arc<str>, bool)>,
}

impl Troubles {
    pub fn of(page: &Page<'_>) -> Self {
        let name_in = |(_, event): (_, &Event)| match &event.what {
            EventKind::Domain(DomainEvent::Member(it)) => Some((
                it.member.originator.node(),
                (it.member.hostname.clone()?, it.member.hostname_shared),
            )),
            EventKind::Domain(DomainEvent::Link(it)) => {
                Some((it.link.node, (it.link.hostname.clone()?, it.link.hostname_shared)))
            }
            _ => None,
        };
        let former_names = page.history.events().into_iter().rev().filter_map(name_in).collect();
        let mut troubles = Self { losses: BTreeMap::new(), former_names };
        let withdrawn = page.history.lost_members.latest(page.clock.wall_time);
        for group in withdrawn.chunk_by(|a, b| (a.router, a.neighbor) == (b.router, b.neighbor)) {
            let (router, neighbor) = (group[0].router, group[0].neighbor);
            // A new DIS renames a LAN.
            let members = match neighbor.pseudonode {
                0 => page.lsdb.members_towards(router.router(), neighbor),
                _ => Vec::from_iter(
                    page.lsdb
                        .members_of(router.router())
                        .into_iter()
                        .filter(|member| member.neighbor.pseudonode != 0),
                ),
            };
            for lost in group.iter().filter(|lost| !lost.is_among(&members)) {
                troubles.loss(router, neighbor, lost.time).members.push(*lost);
            }
        }
        for ((node, neighbor), deficit) in page.lost_capacity.losses(page.clock.now) {
            // Which LAN a router has left is not kept, since a new DIS renames it.
            let Some(neighbor) = neighbor else { continue };
            let loss = troubles.loss(node, neighbor, page.clock.wall_time_of(deficit.changed));
            loss.links = deficit.links.max(0) as u64;
            loss.bandwidth_bps = deficit.bandwidth_bps.clamp(0, u64::MAX.into()) as u64;
        }
        troubles
    }

    fn loss(&mut self, node: Node, neighbor: NodeId, time: SystemTime) -> &mut Loss {
        let key = (node.other(node.id.min(neighbor)), node.id.max(neighbor));
        let loss = &mut self.losses.entry(key).or_default()[usize::from(node.id > neighbor)];
        loss.time = loss.time.max(Some(time));
        loss
    }
}
