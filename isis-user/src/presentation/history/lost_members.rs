//! The members that were withdrawn within the hour. The database tells whether a member is back, so
//! additions are not recorded here.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use isis_common::{ids::NodeId, layout::lsp::DatabaseId};

use crate::{
    model::lsdb::{
        Member, Node,
        events::{Cause, Change, MemberEvent},
    },
    protocol::bundle::Parent,
};

const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
const MOST_REMEMBERED: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct LostMember {
    pub router: Node,
    pub neighbor: NodeId,
    pub parent: Option<Parent>,
    pub link_id: u32,
    pub bandwidth_bps: Option<u64>,
    pub cause: Cause,
    pub time: SystemTime,
}

impl LostMember {
    /// A bundle may have been renamed since, as when it gains a parent link.
    pub fn is_among(&self, members: &[Member]) -> bool {
        let is_renamed = members.iter().all(|member| member.parent != self.parent);
        members
            .iter()
            .any(|it| it.link_id == self.link_id && (is_renamed || it.parent == self.parent))
    }
}

/// A log of withdrawals. Repeats and old entries are removed each time that it has doubled in length.
#[derive(Clone, Default)]
pub struct LostMembers(Vec<LostMember>);

impl LostMembers {
    pub fn note(&mut self, MemberEvent { change, member }: &MemberEvent, time: SystemTime) {
        // The other causes arise in this host, and do not mean that the network has lost a member.
        let &Change::MemberWithdrawn {
            cause: cause @ (Cause::Update | Cause::Purge | Cause::Expiry),
        } = change
        else {
            return;
        };
        let &Member { level, instance, topology, neighbor, parent, link_id, .. } = member;
        let database = DatabaseId::new(level, instance, topology);
        let router = Node { database, id: member.originator.node() };
        let bandwidth_bps = member.attributes.max_bandwidth_bps;
        self.push(LostMember { router, neighbor, parent, link_id, bandwidth_bps, cause, time });
    }

    fn push(&mut self, lost: LostMember) {
        if self.0.len() == 2 * MOST_REMEMBERED {
            self.0 = self.latest(lost.time);
            self.0.sort_by_key(|lost| lost.time);
            self.0.drain(..self.0.len().saturating_sub(MOST_REMEMBERED));
        }
        self.0.push(lost);
    }

    /// The last withdrawal of each member, in the order of routers and then neighbours.
    pub fn latest(&self, now: SystemTime) -> Vec<LostMember> {
        let recent = self.0.iter().filter(|lost| now < lost.time + REMEMBERED_FOR);
        let keyed = recent.map(|it| ((it.router, it.neighbor, it.parent, it.link_id), *it));
        BTreeMap::from_iter(keyed).into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u32) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into())
    }

    fn lost(link_id: u32, second: u32) -> LostMember {
        let router = Node { database: DatabaseId::standard(2), id: NodeId::default() };
        let (neighbor, cause, time) = (router.id, Cause::Update, at(second));
        LostMember { router, neighbor, parent: None, link_id, bandwidth_bps: None, cause, time }
    }

    #[test]
    fn a_loss_lasts_an_hour_however_often_another_flaps() {
        let mut log = LostMembers::default();
        log.push(lost(1, 0));
        for flap in 0..20_000 {
            log.push(lost(2, flap / 100));
        }
        let ids = |now| Vec::from_iter(log.latest(at(now)).iter().map(|lost| lost.link_id));
        assert_eq!([3599, 3600, 3798, 3799].map(ids), [vec![1, 2], vec![2], vec![2], vec![]]);
    }

    #[test]
    fn a_flood_keeps_the_newest() {
        let mut log = LostMembers::default();
        for id in 0..20_000 {
            log.push(lost(id, id / 100));
        }
        let kept = log.latest(at(200));
        assert!((MOST_REMEMBERED..=2 * MOST_REMEMBERED).contains(&kept.len()));
        assert_eq!(kept.last().map(|lost| lost.link_id), Some(19_999));
    }
}
