//! The possible causes of a loss, and the tables by which one round tests each of them.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    faults::{Faults, Way},
    member::Members,
    peer::{Peer, at_same_router},
    round::{Probe, Round, Size},
};
use crate::{decision::probe::statistics::Table, model::interface::IfIndex};

/// Where two causes explain the losses equally well, the earlier one is preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// The member loses probes that leave by it.
    Out,
    /// It loses probes whose flows are known to come back by it.
    In,
    Both,
    /// Flows that may come back by the member are lost, flows that are known to come back by a sibling
    /// pass, and nothing arrives on the member. This finds a member that is dead inward when few flows
    /// are known to come back by it.
    Unreached,
}

impl Cause {
    pub const ALL: [Self; 4] = [Self::Out, Self::In, Self::Both, Self::Unreached];

    pub fn ways(self) -> &'static [Way] {
        match self {
            Self::Out => &[Way::Out],
            Self::In | Self::Unreached => &[Way::In],
            Self::Both => &[Way::Out, Way::In],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hypothesis {
    pub size: Size,
    pub cause: Cause,
    pub member: IfIndex,
}

/// What a round is read against.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub members: &'a Members,
    pub peer: &'a Peer,
    pub faults: &'a Faults,
}

/// Probes are compared only within a stratum, because something other than the hypothesis could make
/// one stratum lose more than another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stratum {
    /// A dead return path takes more of these.
    NewFlows,
    KnownFlows,
    /// A sender that loses much has few known flows, and would make new flows look bad.
    Sender(IfIndex),
}

/// What one round says about one hypothesis.
#[derive(Default)]
pub struct Observation {
    pub tables: BTreeMap<Stratum, Table>,
    /// The siblings that the control probes crossed in place of the member.
    pub siblings: BTreeSet<IfIndex>,
    /// A round with other probes could test the hypothesis, even if this round does not.
    pub is_testable: bool,
}

impl Observation {
    pub fn total(&self) -> Table {
        let mut total = Table::default();
        self.tables.values().for_each(|&table| total += table);
        total
    }
}

impl Hypothesis {
    /// Whether a lost probe could start the evidence for this hypothesis.
    pub fn could_explain(self, probe: &Probe) -> bool {
        probe.size == self.size && self.tests(probe)
    }

    /// Whether extra probes to a peer could test the hypothesis.
    pub fn can_be_tested_with(self, peer: &Peer) -> bool {
        let needs_flows = self.cause == Cause::In && !peer.settings.is_pinned;
        peer.is_answering() && (!needs_flows || peer.has_flow_returning_by(self.member))
    }

    /// Whether a probe is in the tested group, and not in the control group.
    fn tests(self, probe: &Probe) -> bool {
        let (leaves, returns) =
            (probe.member == self.member, probe.return_path == Some(self.member));
        match self.cause {
            Cause::Out => leaves,
            Cause::In => returns,
            Cause::Both => leaves || returns,
            Cause::Unreached => probe.return_path.is_none() || returns,
        }
    }

    /// Whether an answer came back by the member, although the hypothesis needs it to be silent.
    /// Beside a dead return path, every inward hypothesis needs that: the far end may move some flows
    /// of a healthy member to the dead member, and no answer shows the move.
    pub fn is_refuted_by(self, round: &Round, faults: &Faults) -> bool {
        let needs_silence = self.cause == Cause::Unreached
            || faults.dead_return_paths().any(|dead| dead != self.member);
        self.cause != Cause::Out
            && needs_silence
            && round.probes.iter().any(|probe| probe.returned_by() == Some(self.member))
    }

    /// The members whose probes would fare alike if the hypothesis were false. It is empty if the
    /// hypothesis cannot be tested with this peer.
    pub fn senders(self, Context { members, peer, faults }: Context<'_>) -> BTreeSet<IfIndex> {
        let member = self.member;
        let with_comparable = || {
            let mut senders = peer.comparable(member, members);
            if !senders.is_empty() {
                senders.insert(member);
            }
            senders
        };
        let mut returning_by_it =
            members.keys().copied().filter(|&sender| peer.returns_also_by(sender, member));
        match self.cause {
            Cause::Out => with_comparable(),
            // Pinned probes fit both directions alike. Only other peers' probes can tell them apart.
            Cause::In if peer.settings.is_pinned => with_comparable(),
            _ if peer.settings.is_pinned => BTreeSet::new(),
            Cause::In => returning_by_it.collect(),
            Cause::Both if faults.of(member).next().is_some() => BTreeSet::new(),
            Cause::Both if returning_by_it.all(|sender| sender == member) => BTreeSet::new(),
            Cause::Both => with_comparable(),
            Cause::Unreached if self.size == Size::Large => BTreeSet::new(),
            Cause::Unreached => {
                let mut senders = match peer.has_answered(member) {
                    true => with_comparable(),
                    false => at_same_router(member, members),
                };
                senders.retain(|&sender| peer.has_known_flows(sender));
                senders
            }
        }
    }

    pub fn observe(self, round: &Round, context: Context<'_>) -> Observation {
        let mut observation = Observation::default();
        let Context { peer, faults, .. } = context;
        // What an overloaded host drops on arrival is random only among the members that send.
        if round.is_overloaded && (self.cause != Cause::Out || peer.is_loop(self.member)) {
            return observation;
        }
        let senders = self.senders(context);
        observation.is_testable = !senders.is_empty();
        // A member that gets no answers can be tested only with new flows.
        let needs_new_flows = matches!(self.cause, Cause::Out | Cause::Unreached)
            && !peer.has_known_flows(self.member);
        for probe in round.sent() {
            let is_new_flow = probe.return_path.is_none();
            let is_excused = faults.explaining(probe, round.vlan).any(|(link, fault)| {
                let is_own = link.member == self.member
                    && link.size == self.size
                    && self.cause.ways() == [link.way];
                let is_only_noise = needs_new_flows
                    && is_new_flow
                    && link.way == Way::In
                    && (self.cause == Cause::Out || link.member != self.member);
                !(is_only_noise || (is_own && fault.is_retested_in(round)))
            });
            if probe.size != self.size
                || !senders.contains(&probe.member)
                || (self.cause == Cause::In && is_new_flow)
                || is_excused
            {
                continue;
            }
            let stratum = match self.cause {
                Cause::Unreached => Stratum::Sender(probe.member),
                _ if is_new_flow => Stratum::NewFlows,
                _ => Stratum::KnownFlows,
            };
            observation
                .tables
                .entry(stratum)
                .or_default()
                .add_probe(self.tests(probe), probe.is_lost());
            if !self.tests(probe) {
                let is_inward = self.cause.ways() == [Way::In];
                observation.siblings.extend(if is_inward {
                    probe.return_path
                } else {
                    Some(probe.member)
                });
            }
        }
        observation
    }
}
