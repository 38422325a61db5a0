//! What the judge knows of a member, apart from its faults.

use std::collections::BTreeMap;

use isis_common::ids::SystemId;

use super::{
    round::Silence,
    tuning::{GRACE, STUCK},
};
use crate::model::{interface::IfIndex, time::Nanos};

/// The members that are probed.
pub type Members = BTreeMap<IfIndex, Member>;

#[derive(Default)]
pub struct Member {
    /// At its far end, if hellos tell.
    pub router: Option<SystemId>,
    /// When it became usable.
    pub joined_at: Nanos,
    /// Counts only the rounds in which a sibling's probe came back, or its port refused probes.
    pub silence: Silence,
    /// The lost probes of the peers that answer only by this member. Any answer by this member resets
    /// the count. Only slow rounds count, because a fast peer soon counts as stopped by itself.
    pub missed: Silence,
    /// Some answer has come back by it.
    pub has_received: bool,
    /// How many probes of full size it has lost in a row.
    pub large_lost: u32,
    pub refusals: Refusals,
}

impl Member {
    pub fn is_new(&self, now: Nanos) -> bool {
        now <= self.joined_at + GRACE
    }

    /// The two halves of an MC-LAG look like one router unless hellos tell them apart.
    pub fn may_share_router_with(&self, other: &Self) -> bool {
        self.router.zip(other.router).is_none_or(|(own, others)| own == others)
    }
}

/// A firewall rule, a full queue and a stuck driver all refuse a probe in the same way. Only a stuck
/// port is at fault, and it takes no other traffic either.
#[derive(Default)]
pub struct Refusals {
    /// Since when the port has refused every probe.
    since: Option<Nanos>,
    /// When it was last seen to take other traffic.
    carried_at: Option<Nanos>,
}

impl Refusals {
    pub fn note_round(&mut self, has_refused_all: bool, now: Nanos) {
        self.since = has_refused_all.then(|| self.since.unwrap_or(now));
    }

    pub fn note_other_traffic(&mut self, now: Nanos) {
        self.carried_at = Some(now);
    }

    pub fn are_lasting(&self, now: Nanos) -> bool {
        self.since.is_some_and(|since| now >= since + STUCK)
    }

    pub fn is_stuck(&self, now: Nanos) -> bool {
        self.are_lasting(now) && self.carried_at.is_none_or(|at| now >= at + STUCK)
    }
}
