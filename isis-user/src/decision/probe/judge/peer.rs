//! A peer that answers probes, the members that its answers come back by, and which members can
//! therefore be compared.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{
    member::Members,
    round::{Probe, Silence},
    tuning::{DEAD_PROBES, KNOWN_FLOWS, LEAST_ROUNDS, LONGEST_TIMEOUT, PROOF, SILENT_PROBES},
};
use crate::{
    decision::probe::statistics::Count,
    model::{interface::IfIndex, probe::Vlan, time::Nanos},
};

/// One machine, asked in one way. A gateway that is sent both echoes and pings is two peers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerId(pub(super) u64);

/// The two clocks that rounds are sent by. Each has its own budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// For peers that can bear the configured interval.
    Fast,
    /// For peers that answer in their CPU.
    Slow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerSettings {
    pub vlan: Vlan,
    pub pace: Pace,
    /// The protocol makes each probe come back by the member that it left by.
    pub is_pinned: bool,
    /// False for ARP and neighbour solicitations, which a link may pass while it drops other traffic.
    pub takes_large: bool,
    /// Its machine is not likely to have gone away: it is a gateway, or it answers in another way.
    pub is_expected: bool,
    /// The most probes that one round may have. With 0, the peer is remembered and gets no round.
    pub most_probes: u32,
    /// The least time from one round to the next.
    pub least_gap: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerState {
    /// It is being tried, and has not answered yet.
    New,
    Answering,
    /// It answered before, and has stopped.
    Stopped,
    NeverAnswered,
}

struct KnownFlow {
    flow: u32,
    return_path: IfIndex,
    /// False from when the flow is used until it comes back. So a flow that is dropped somewhere
    /// counts only once.
    is_available: bool,
}

/// What is known of the probes that one member sends to the peer.
#[derive(Default)]
struct MemberFlows {
    /// The latest first.
    flows: VecDeque<KnownFlow>,
    /// The siblings that have shared a return path with it since its last answer. The far end may
    /// change its hash while this member is dead, and its flows then show nothing.
    former_siblings: BTreeSet<IfIndex>,
    /// Its recent small probes.
    recent: Count,
}

pub struct Peer {
    pub settings: PeerSettings,
    pub silence: Silence,
    pub probed_at: Option<Nanos>,
    pub answered_at: Option<Nanos>,
    /// When the first round of its latest silence was judged.
    pub missed_at: Option<Nanos>,
    pub rounds: u32,
    /// Some flows never come back while others do, so its hash looks at more than the addresses.
    pub loses_by_flow: bool,
    senders: BTreeMap<IfIndex, MemberFlows>,
    answers: u64,
    /// For each return path, the value of `answers` after its last answer.
    last_answer_by: BTreeMap<IfIndex, u64>,
    /// The members that have joined since its last answer. The far end may have moved its answers
    /// to one of them.
    newcomers: BTreeSet<IfIndex>,
    /// So many of `answers` came before the far end began to use the latest newcomer.
    outdated_answers: u64,
    /// The longest recent round trip.
    slowest: Nanos,
}

impl Peer {
    pub fn new(settings: PeerSettings) -> Self {
        Self {
            settings,
            silence: Silence::default(),
            probed_at: None,
            answered_at: None,
            missed_at: None,
            rounds: 0,
            loses_by_flow: false,
            senders: BTreeMap::new(),
            answers: 0,
            last_answer_by: BTreeMap::new(),
            newcomers: BTreeSet::new(),
            outdated_answers: 0,
            slowest: 0,
        }
    }

    pub fn state(&self) -> PeerState {
        // At the full rate there are ten times as many chances for a run of losses.
        let needed = if self.settings.pace == Pace::Fast { DEAD_PROBES } else { SILENT_PROBES };
        match self.answers {
            0 if self.silence.rounds < LEAST_ROUNDS => PeerState::New,
            0 => PeerState::NeverAnswered,
            _ if self.silence.probes >= needed && self.silence.is_long() => PeerState::Stopped,
            _ => PeerState::Answering,
        }
    }

    pub fn is_answering(&self) -> bool {
        self.state() == PeerState::Answering
    }

    /// How long a round waits for its answers.
    pub fn timeout(&self, interval: Nanos) -> Nanos {
        (2 * self.slowest).max(interval / 2).min(LONGEST_TIMEOUT)
    }

    /// Lets the timeout shrink again after a slow answer.
    pub fn age_timeout(&mut self) {
        self.slowest -= self.slowest / KNOWN_FLOWS as u64;
    }

    pub fn retain_members(&mut self, members: &Members) {
        self.senders.retain(|ifindex, _| members.contains_key(ifindex));
        self.last_answer_by.retain(|ifindex, _| members.contains_key(ifindex));
        self.newcomers.retain(|ifindex| members.contains_key(ifindex));
        for sender in self.senders.values_mut() {
            sender.flows.retain(|known| members.contains_key(&known.return_path));
            sender.former_siblings.retain(|sibling| members.contains_key(sibling));
        }
    }

    /// A peer that had already stopped keeps its return path, unless that member has left.
    pub fn note_newcomer(&mut self, member: IfIndex) {
        if self.is_answering() || (self.answers > 0 && self.last_answer_by.is_empty()) {
            self.newcomers.insert(member);
        }
    }

    /// `is_new` says whether the far end may not be using a member yet.
    pub fn note_answer(
        &mut self,
        probe: &Probe,
        by: IfIndex,
        elapsed: Nanos,
        is_new: impl Fn(IfIndex) -> bool,
    ) {
        if !self.newcomers.is_empty() {
            self.outdated_answers = self.answers;
            self.newcomers.retain(|&member| is_new(member));
        }
        self.silence = Silence::default();
        self.slowest = self.slowest.max(elapsed);
        self.answers += 1;
        self.last_answer_by.insert(by, self.answers);
        if probe.return_path.is_some_and(|expected| expected != by) {
            // The hash has changed, so the other flows may have moved too.
            for known in self.senders.values_mut().flat_map(|sender| &mut sender.flows) {
                known.is_available = false;
            }
        }
        let sender = self.senders.entry(probe.member).or_default();
        sender.former_siblings.clear();
        sender.flows.retain(|known| known.flow != probe.flow);
        sender.flows.truncate(KNOWN_FLOWS - 1);
        sender.flows.push_front(KnownFlow {
            flow: probe.flow,
            return_path: by,
            is_available: true,
        });
    }

    /// Takes a member's small probes of a round that is being judged.
    pub fn note_round(&mut self, member: IfIndex, count: Count) {
        let sharing = (count.returned() == 0).then(|| self.sharing_return_path(member));
        let sender = self.senders.entry(member).or_default();
        if let Some(sharing) = sharing {
            sender.former_siblings = sharing;
        }
        sender.recent += count;
        if sender.recent.sent as usize > 2 * KNOWN_FLOWS {
            sender.recent = sender.recent.halved();
        }
    }

    /// Stops using the flows that a member learnt before the flow of this probe.
    pub fn distrust_older_flows(&mut self, probe: &Probe) {
        let flows =
            self.senders.get_mut(&probe.member).into_iter().flat_map(|sender| &mut sender.flows);
        for known in flows.skip_while(|known| known.flow != probe.flow) {
            known.is_available = false;
        }
    }

    /// Picks one of a member's known flows whose return path is `wanted`.
    pub fn take_flow(
        &mut self,
        member: IfIndex,
        wanted: impl Fn(IfIndex) -> bool,
        random: &mut fastrand::Rng,
    ) -> Option<(u32, IfIndex)> {
        let flows = &mut self.senders.get_mut(&member)?.flows;
        let is_fit = |known: &KnownFlow| known.is_available && wanted(known.return_path);
        let count = flows.iter().filter(|known| is_fit(known)).count();
        let known =
            flows.iter_mut().filter(|known| is_fit(known)).nth(random.usize(..count.max(1)))?;
        known.is_available = false;
        Some((known.flow, known.return_path))
    }

    fn flows_of(&self, member: IfIndex) -> impl Iterator<Item = &KnownFlow> {
        self.senders.get(&member).into_iter().flat_map(|sender| &sender.flows)
    }

    pub fn has_answered(&self, member: IfIndex) -> bool {
        self.flows_of(member).next().is_some()
    }

    /// False for a member that loses nearly all its probes.
    pub fn has_known_flows(&self, member: IfIndex) -> bool {
        self.flows_of(member).any(|known| known.is_available)
    }

    pub fn has_flow_returning_by(&self, link: IfIndex) -> bool {
        let mut flows = self.senders.values().flat_map(|sender| &sender.flows);
        flows.any(|known| known.is_available && known.return_path == link)
    }

    /// Whether recent probes of `sender` have come back by `link`.
    pub fn returns_by(&self, sender: IfIndex, link: IfIndex) -> bool {
        self.flows_of(sender).any(|known| known.return_path == link)
    }

    /// Whether they have come back by `link` and by some other member too.
    pub fn returns_also_by(&self, sender: IfIndex, link: IfIndex) -> bool {
        self.returns_by(sender, link)
            && self.flows_of(sender).any(|known| known.return_path != link)
    }

    /// The members that the peer's answers come back by. A member with a fair share of the hash
    /// cannot miss so many answers by chance that it drops out.
    pub fn return_paths(&self, members: usize) -> impl Iterator<Item = IfIndex> {
        let most_missed = 2 * PROOF as u64 * members as u64;
        let recent = self.last_answer_by.iter();
        recent.filter(move |(_, last)| self.answers - **last < most_missed).map(|(&link, _)| link)
    }

    /// Whether all of the peer's answers come back by `link`, or may have been moved to it.
    pub fn may_depend_on(&self, link: IfIndex, members: usize) -> bool {
        if !self.newcomers.is_empty() {
            return self.newcomers.contains(&link);
        }
        let is_current =
            |path: &IfIndex| self.last_answer_by.get(path) > Some(&self.outdated_answers);
        self.return_paths(members).filter(is_current).eq([link])
    }

    fn sharing_return_path(&self, member: IfIndex) -> BTreeSet<IfIndex> {
        let own = BTreeSet::from_iter(self.flows_of(member).map(|known| known.return_path));
        let shares = |other: &IfIndex| {
            *other != member && self.flows_of(*other).any(|known| own.contains(&known.return_path))
        };
        let former = self.senders.get(&member).into_iter().flat_map(|own| &own.former_siblings);
        self.senders.keys().copied().filter(shares).chain(former.copied()).collect()
    }

    /// Whether a member's probes come back by that member, and no sibling's do. Its two directions
    /// then cannot be told apart.
    pub fn is_loop(&self, member: IfIndex) -> bool {
        self.settings.is_pinned
            || (self.has_answered(member)
                && self.flows_of(member).all(|known| known.return_path == member)
                && self.sharing_return_path(member).is_empty())
    }

    /// The siblings whose probes take the same way as a member's, apart from the link that they
    /// leave by. Only they can show that this link is at fault: the routers of an MC-LAG fail apart,
    /// and a fault on a return path strikes only the probes that take it.
    pub fn comparable(&self, member: IfIndex, members: &Members) -> BTreeSet<IfIndex> {
        let sharing = self.sharing_return_path(member);
        if !sharing.is_empty() {
            return sharing;
        }
        let siblings = || members.keys().copied().filter(|&other| other != member);
        let same_router = at_same_router(member, members);
        if self.has_answered(member) {
            return match self.is_loop(member) {
                true if same_router.is_empty() => siblings().collect(),
                true => same_router,
                false => BTreeSet::new(),
            };
        }
        // Its own return path is not known. Siblings that come back by it are at its router.
        let returning =
            BTreeSet::from_iter(siblings().filter(|&other| self.returns_by(other, member)));
        if !returning.is_empty() {
            return returning;
        }
        // Siblings that fail like it may share one bad return path with it, unless the hash spreads
        // each member's probes.
        let mut failing = same_router.clone();
        failing.retain(|other| {
            self.senders
                .get(other)
                .is_none_or(|sender| sender.recent.lost >= sender.recent.returned())
        });
        let may_share_one_path = !self.settings.is_pinned && !self.loses_by_flow;
        if may_share_one_path && !failing.is_empty() { failing } else { same_router }
    }
}

pub fn at_same_router(member: IfIndex, members: &Members) -> BTreeSet<IfIndex> {
    let Some(own) = members.get(&member) else { return BTreeSet::new() };
    let siblings = members.iter().filter(|&(&ifindex, _)| ifindex != member);
    siblings
        .filter(|(_, other)| own.may_share_router_with(other))
        .map(|(&ifindex, _)| ifindex)
        .collect()
}
