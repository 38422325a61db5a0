//! What the links without members have lost within the hour. Only those that lost something are
//! kept, so the metrics for them stay few however large the domain is.

use std::collections::BTreeMap;

use isis_common::ids::NodeId;

use super::{
    Node,
    events::{Cause, LinkChange, LinkEvent},
};
use crate::model::time::{Nanos, SECOND};

const REMEMBERED_FOR: Nanos = 3600 * SECOND;
/// A link that moves to another fragment or pseudonode may be added before it is withdrawn.
const MOVE_TIME: Nanos = 30 * SECOND;
const MOST_ENTRIES: usize = 4096;

/// A router and its neighbour. Its LANs count as one, `None`, since a new DIS renames a LAN.
pub type Ends = (Node, Option<NodeId>);

/// Negative for a gain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deficit {
    pub links: i64,
    pub bandwidth_bps: i128,
    pub changed: Nanos,
}

impl Deficit {
    fn is_loss(&self) -> bool {
        // Fewer links with more bandwidth are an upgrade.
        self.bandwidth_bps > 0 || (self.links > 0 && self.bandwidth_bps == 0)
    }

    fn holds_at(&self, now: Nanos) -> bool {
        now < self.changed + if self.is_loss() { REMEMBERED_FOR } else { MOVE_TIME }
    }
}

#[derive(Clone, Default)]
pub struct LostCapacity {
    deficits: BTreeMap<Ends, Deficit>,
    pruned: Nanos,
}

impl LostCapacity {
    /// `had_any` is whether the link's router had a link to that neighbour before.
    pub fn note(&mut self, LinkEvent { change, link }: &LinkEvent, had_any: bool, now: Nanos) {
        let node = link.near_end();
        let ends = (node, Some(link.neighbor).filter(|id| id.pseudonode == 0));
        let bps = |bps: Option<u64>| i128::from(bps.unwrap_or(0));
        let current = link.attributes.max_bandwidth_bps;
        let (links, bandwidth_bps) = match *change {
            LinkChange::Added => (-1, -bps(current)),
            // What a router that is cut off loses later is no news.
            LinkChange::Withdrawn { cause: Cause::Update | Cause::Purge | Cause::Expiry }
                if !link.unreachable =>
            {
                (1, bps(current))
            }
            LinkChange::BandwidthChanged { previous_bandwidth_bps: old @ Some(_) }
                if current.is_some() =>
            {
                (0, bps(old) - bps(current))
            }
            _ => return,
        };
        let earlier = self.deficits.remove(&ends).filter(|deficit| deficit.holds_at(now));
        let is_loss = links > 0 || bandwidth_bps > 0;
        let may_be_move = links < 0 && (had_any || ends.1.is_none());
        let has_own_alert = link.members.is_some() || node.is_lan();
        let deficit = match earlier {
            Some(earlier) if is_loss && has_own_alert => earlier,
            None if has_own_alert || !(is_loss || may_be_move) => return,
            _ => {
                let earlier = earlier.unwrap_or_default();
                let bandwidth_bps = earlier.bandwidth_bps + bandwidth_bps;
                Deficit { links: earlier.links + links, bandwidth_bps, changed: now }
            }
        };
        if now >= self.pruned + MOVE_TIME {
            self.pruned = now;
            self.deficits.retain(|_, deficit| deficit.holds_at(now));
        }
        // Gains, which a flood of new LSPs is full of, must leave room for losses.
        if self.deficits.len() < MOST_ENTRIES / if deficit.is_loss() { 1 } else { 2 } {
            self.deficits.insert(ends, deficit);
        }
    }

    /// Whether a link that `node` adds might make up for a loss.
    pub fn concerns(&self, node: Node) -> bool {
        self.deficits
            .range((node, None)..)
            .next()
            .is_some_and(|((near_end, _), _)| *near_end == node)
    }

    pub fn losses(&self, now: Nanos) -> impl Iterator<Item = (Ends, Deficit)> {
        let all = self.deficits.iter().map(|(&ends, &deficit)| (ends, deficit));
        all.filter(move |(_, deficit)| deficit.is_loss() && deficit.holds_at(now))
    }
}
