//! A rare broadcast from one member, and which of its siblings hear it.
//!
//! A standby must hear the active member's broadcast. That tests the standby although it sends
//! nothing, so the switch never learns the bond's MAC address there. In a static bond no sibling may
//! hear it, because a switch never sends a frame back into the aggregate that it came from.

use std::collections::{BTreeMap, BTreeSet};

use super::{addressing::Origin, failover::Succession};
use crate::model::{
    interface::IfIndex,
    probe::{Direction, Vlan},
    time::{Nanos, SECOND},
};

/// Between broadcasts in one VLAN, while each has the same result as the last.
const PERIOD: Nanos = 10 * SECOND;
/// How long a broadcast is waited for.
const TIMEOUT: Nanos = SECOND / 2;
/// A broadcast that a standby missed is repeated after this time.
const RECHECK: Nanos = SECOND;
/// Between any two broadcasts of a bundle.
const LEAST_GAP: Nanos = SECOND / 8;
/// Missed broadcasts in a row that mean something. So do as many unanswered rounds of probes.
const MISSES: u32 = 3;
/// A member that was dead while it was active stays failed for this long as a standby, since a
/// standby's way out cannot be tested.
const HOLD: Nanos = 60 * SECOND;
/// The longest wait for neighbours that are asked because the router has fallen silent.
const UNTRIED_WAIT: Nanos = 8 * SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expectation {
    #[default]
    NoBroadcasts,
    HeardByStandbys,
    NotHeard,
}

#[derive(Clone, Copy, Default)]
struct Listener {
    missed: u32,
    /// When the last broadcast that it heard was sent.
    heard_sent_at: Option<Nanos>,
    /// The active member has had an answer since this listener began to miss broadcasts.
    is_outlived: bool,
}

impl Listener {
    fn is_hearing(&self) -> bool {
        self.heard_sent_at.is_some() && !self.is_deaf()
    }

    fn is_deaf(&self) -> bool {
        self.missed >= MISSES
    }
}

/// The broadcasts in one VLAN.
struct Check {
    origin: Origin,
    due: Nanos,
    /// The serial number and time of the broadcast that is being waited for.
    pending: Option<(u64, Nanos)>,
    listeners: BTreeMap<IfIndex, Listener>,
}

impl Check {
    fn members(&self) -> impl Iterator<Item = IfIndex> {
        self.listeners.keys().copied().chain([self.origin.port()])
    }
}

/// How the active member's probes fare.
#[derive(Clone, Copy)]
pub struct Answers {
    /// Unanswered rounds in a row, from peers that had been answering.
    pub silent_rounds: u32,
    /// No peer answers, and perhaps none ever has.
    pub is_unanswered: bool,
    /// Some machine is about to be asked for the first time.
    pub has_untried: bool,
}

/// A frame from another machine.
#[derive(Clone, Copy)]
pub enum Arrival {
    Unicast,
    Broadcast { vlan: Vlan, is_from_known_peer: bool },
}

/// An active member that was found dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeadMember {
    pub direction: Option<Direction>,
    since: Nanos,
}

#[derive(Default)]
pub struct Broadcasts {
    expectation: Expectation,
    checks: BTreeMap<Vlan, Check>,
    next_serial: u64,
    next_at: Nanos,
    /// The members that the switch is known to aggregate: the sender's siblings all missed
    /// [`MISSES`] broadcasts in a row. The set is emptied when a member hears one.
    aggregated: BTreeSet<IfIndex>,
    /// Since when the active member's probes have gone unanswered.
    silent_since: Option<Nanos>,
    /// The neighbours' broadcasts that each standby has heard since the active member last heard anything.
    heard_alone: BTreeMap<IfIndex, u32>,
    /// A port stays here while its link is down.
    dead: BTreeMap<IfIndex, DeadMember>,
    /// The member that sends, and the listeners.
    working_links: BTreeSet<IfIndex>,
    pub succession: Succession,
}

impl Broadcasts {
    /// `listeners` are the siblings of the member that the origins are on.
    pub fn set_up(
        &mut self,
        expectation: Expectation,
        origins: &BTreeMap<Vlan, Origin>,
        listeners: &BTreeSet<IfIndex>,
    ) {
        let count = match expectation {
            _ if listeners.is_empty() => 0,
            Expectation::NoBroadcasts => 0,
            Expectation::HeardByStandbys => origins.len(),
            Expectation::NotHeard => 1,
        };
        let mut earlier = std::mem::take(&mut self.checks);
        let is_same_test = std::mem::replace(&mut self.expectation, expectation) == expectation;
        if !is_same_test {
            self.aggregated.clear();
            (self.dead, self.succession) = Default::default();
        }
        for (&vlan, &origin) in origins.iter().take(count) {
            let kept = earlier
                .remove(&vlan)
                .filter(|check| is_same_test && check.origin.port() == origin.port());
            let mut check =
                kept.unwrap_or(Check { origin, due: 0, pending: None, listeners: [].into() });
            check.origin = origin;
            check.listeners.retain(|port, _| listeners.contains(port));
            if check.listeners.len() < listeners.len() {
                listeners.iter().for_each(|&port| _ = check.listeners.entry(port).or_default());
                check.due = 0;
            }
            self.checks.insert(vlan, check);
        }
        let active = origins.values().next().map(|origin| origin.port());
        self.working_links = listeners.iter().copied().chain(active).collect();
        self.heard_alone.retain(|port, _| listeners.contains(port));
    }

    pub fn retain_ports(&mut self, is_port: impl Fn(IfIndex) -> bool) {
        self.dead.retain(|&port, _| is_port(port));
    }

    pub fn deadline(&self) -> Option<Nanos> {
        let next = |check: &Check| {
            check.pending.map_or(check.due.max(self.next_at), |(_, at)| at + TIMEOUT)
        };
        self.checks.values().map(next).min()
    }

    pub fn hear(&mut self, serial: u64, port: IfIndex) {
        for check in self.checks.values_mut() {
            if let (Some((pending, sent_at)), Some(listener)) =
                (check.pending, check.listeners.get_mut(&port))
                && pending == serial
            {
                *listener =
                    Listener { missed: 0, heard_sent_at: Some(sent_at), is_outlived: false };
                self.aggregated.clear();
            }
        }
    }

    /// Somebody else's frame has arrived on a port.
    pub fn note_arrival(&mut self, port: IfIndex, arrival: Arrival) {
        if self.active() == Some(port) {
            self.heard_alone.clear();
        } else if self.silent_since.is_some() && self.was_due_at_active(port, arrival) {
            *self.heard_alone.entry(port).or_default() += 1;
        }
    }

    /// Whether the active member should also have got a frame that a standby got. The standby's port
    /// may carry other VLANs, or be cabled to another network.
    fn was_due_at_active(&self, standby: IfIndex, arrival: Arrival) -> bool {
        let Arrival::Broadcast { vlan, is_from_known_peer } = arrival else { return false };
        let listener = self.checks.get(&vlan).and_then(|check| check.listeners.get(&standby));
        listener.is_some_and(|listener| is_from_known_peer || listener.is_hearing())
    }

    fn active(&self) -> Option<IfIndex> {
        let check = self
            .checks
            .values()
            .next()
            .filter(|_| self.expectation == Expectation::HeardByStandbys);
        check.map(|check| check.origin.port())
    }

    /// Returns the broadcast to send now.
    pub fn step(&mut self, answers: Answers, now: Nanos) -> Option<(Origin, u64)> {
        for check in self.checks.values_mut() {
            let Some((_, sent_at)) = check.pending.take_if(|&mut (_, at)| now >= at + TIMEOUT)
            else {
                continue;
            };
            let mut is_changing = false;
            for listener in check
                .listeners
                .values_mut()
                .filter(|listener| listener.heard_sent_at != Some(sent_at))
            {
                listener.missed = listener.missed.saturating_add(1);
                is_changing |= !listener.is_deaf();
            }
            if check.listeners.values().all(Listener::is_deaf) {
                self.aggregated.extend(check.members());
            }
            check.due = match self.expectation {
                _ if !is_changing => sent_at + PERIOD,
                // The probes wait for the result.
                Expectation::NotHeard => now,
                _ => sent_at + RECHECK,
            };
        }
        self.judge_active(answers, now);

        let due =
            self.checks.values_mut().filter(|check| check.pending.is_none() && now >= check.due);
        let check = due.min_by_key(|check| check.due).filter(|_| now >= self.next_at)?;
        self.next_serial += 1;
        (check.pending, self.next_at) = (Some((self.next_serial, now)), now + LEAST_GAP);
        Some((check.origin, self.next_serial))
    }

    /// Unanswered probes alone may be the peers' fault, and a missed broadcast alone may be the
    /// standby's. If both begin at the same time, only the active member explains them.
    fn judge_active(&mut self, answers: Answers, now: Nanos) {
        let Some(active) = self.active() else { return };
        let verified = Vec::from_iter(self.verified_standbys());
        self.dead.retain(|port, dead| !(verified.contains(port) && now >= dead.since + HOLD));
        if let Some(cleared) = self.succession.review(now) {
            self.dead.remove(&cleared);
        }
        let Answers { silent_rounds, is_unanswered, has_untried } = answers;
        if silent_rounds == 0 && !is_unanswered {
            self.silent_since = None;
            self.heard_alone.clear();
            return;
        }
        let Some(first) = self.checks.values_mut().next() else { return };
        let since = *self.silent_since.get_or_insert_with(|| {
            first.due = first.due.min(now);
            now
        });
        let has_stopped_too = |listener: &Listener| {
            let is_recent = |at: Nanos| at < since && since <= at + PERIOD + 2 * RECHECK;
            listener.is_deaf()
                && !listener.is_outlived
                && listener.heard_sent_at.is_some_and(is_recent)
        };
        let is_heard =
            first.listeners.values().any(|listener| listener.heard_sent_at >= Some(since));
        let unheard =
            first.listeners.iter().find(|(_, listener)| !is_heard && has_stopped_too(listener));
        let deaf = self.heard_alone.iter().find(|&(_, &count)| count >= MISSES);
        let has_stopped = silent_rounds >= MISSES && (!has_untried || now >= since + UNTRIED_WAIT);
        let unheard = unheard.filter(|_| has_stopped).map(|(&standby, _)| (standby, None));
        let deaf = deaf.filter(|_| has_stopped || is_unanswered);
        let found = unheard.or(deaf.map(|(&standby, _)| (standby, Some(Direction::In))));
        let Some((standby, direction)) = found.filter(|_| !self.dead.contains_key(&active)) else {
            return;
        };
        self.dead.insert(active, DeadMember { direction, since: now });
        let others = first.listeners.iter().filter(|&(&port, listener)| {
            port != standby && (listener.is_hearing() || has_stopped_too(listener))
        });
        let standbys = [standby].into_iter().chain(others.map(|(&port, _)| port));
        self.succession.give_up(standbys.filter(|port| !self.dead.contains_key(port)));
    }

    /// Tells which member is active, also while it has no standby.
    pub fn set_active(&mut self, port: IfIndex, now: Nanos) {
        self.succession.set_active(port, self.dead.contains_key(&port), now);
    }

    /// After a failover, the answer to an earlier probe comes back by the new active member. That
    /// answer does not show that the old member works.
    pub fn note_answer(&mut self, sent_by: IfIndex, came_by: IfIndex) {
        if sent_by != came_by || self.expectation != Expectation::HeardByStandbys {
            return;
        }
        self.dead.remove(&sent_by);
        self.succession.note_answer(sent_by);
        for listener in self.checks.values_mut().flat_map(|check| check.listeners.values_mut()) {
            listener.is_outlived = listener.missed > 0;
        }
    }

    pub fn dead(&self, member: IfIndex) -> Option<DeadMember> {
        self.dead.get(&member).copied().filter(|_| self.working_links.contains(&member))
    }

    pub fn standbys(&self) -> impl Iterator<Item = IfIndex> {
        let first = self.checks.values().next().filter(|_| self.active().is_some());
        first.into_iter().flat_map(|check| check.listeners.keys().copied())
    }

    /// The standbys that hear the broadcasts of every VLAN.
    pub fn verified_standbys(&self) -> impl Iterator<Item = IfIndex> {
        self.standbys().filter(|port| {
            let mut listeners = self.checks.values().filter_map(|check| check.listeners.get(port));
            listeners.all(Listener::is_hearing)
        })
    }

    /// The standbys that miss the broadcasts, each with the VLANs in which they do.
    pub fn deaf_standbys(&self) -> BTreeMap<IfIndex, Vec<Vlan>> {
        let mut deaf: BTreeMap<IfIndex, Vec<Vlan>> = BTreeMap::new();
        if self.active().is_none_or(|active| self.dead.contains_key(&active)) {
            return deaf;
        }
        for (&vlan, check) in &self.checks {
            for (&port, listener) in &check.listeners {
                if listener.is_deaf() && !self.dead.contains_key(&port) {
                    deaf.entry(port).or_default().push(vlan);
                }
            }
        }
        deaf
    }

    pub fn vlans(&self) -> usize {
        self.checks.len()
    }

    /// The member that sends, and its siblings that hear it although they should not.
    pub fn unaggregated(&self) -> Vec<IfIndex> {
        let Some(check) =
            self.checks.values().next().filter(|_| self.expectation == Expectation::NotHeard)
        else {
            return Vec::new();
        };
        let hearing = check.listeners.iter().filter(|(_, listener)| listener.is_hearing());
        let mut ports = Vec::from_iter(hearing.map(|(&port, _)| port));
        if !ports.is_empty() {
            ports.insert(0, check.origin.port());
        }
        ports
    }

    /// Each probe would move our MAC address on a switch that does not aggregate the members.
    pub fn allows_probes(&self) -> bool {
        let mut members = self.checks.values().flat_map(Check::members);
        self.expectation != Expectation::NotHeard
            || members.all(|member| self.aggregated.contains(&member))
    }
}
