//! Which probes to send, and what their fates say about each member. docs/judge.md has the model.
//!
//! A probe crosses two links of the bundle: it leaves by one member, and its answer comes back by
//! the member that the far end's hash picks. A link is blamed only if the probes that cross it do
//! worse than comparable probes in the same rounds. Whatever strikes all probes alike blames none.
//!
//! | File | Job |
//! |---|---|
//! | `plan`, `budget` | The probes of the next round, and their limit |
//! | `peer` | Return paths, and which members compare |
//! | `hypothesis` | The causes of a loss, and one round's table for each cause |
//! | `evidence` | Adding up the tables, and choosing a cause |
//! | `faults`, `common_loss` | What is proved and when it ends; the loss that is left |
//! | `suspects` | The members that may be dead inward, where that cannot be proved |
//! | `report` | The results |
//! | `tuning` | Every threshold |

mod budget;
mod common_loss;
mod evidence;
mod faults;
mod hypothesis;
mod member;
mod peer;
mod plan;
mod report;
mod round;
#[cfg(test)]
mod simulation;
mod suspects;
mod tuning;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use isis_common::ids::SystemId;
pub use peer::{Pace, PeerId, PeerSettings, PeerState};
pub use report::{MemberReport, ProbeDiagnostics};
pub use round::{Fate, Probe, ProbeId, Size};

use self::{
    common_loss::CommonLoss,
    evidence::Evidence,
    faults::{FaultSite, Faults, Way},
    hypothesis::{Cause, Context},
    member::{Member, Members},
    peer::Peer,
    plan::Schedule,
    round::{Round, Silence},
    tuning::{DEAD_VLANS, LONGEST_TIMEOUT, PROOF, SILENT_PROBES},
};
use crate::{
    decision::probe::statistics::Count,
    model::{interface::IfIndex, time::Nanos},
};

/// A probe that counts towards its member's own delay and loss.
pub struct Sample {
    pub member: IfIndex,
    pub is_lost: bool,
    pub round_trip: Option<Nanos>,
}

pub struct Judge {
    random: fastrand::Rng,
    now: Nanos,
    members: Members,
    peers: BTreeMap<PeerId, Peer>,
    next_peer: u64,
    /// By [`Pace`].
    schedules: [Schedule; 2],
    /// Those that a late answer can still change, the oldest first.
    rounds: VecDeque<Round>,
    next_round: u64,
    /// From all rounds that are judged.
    evidence: Evidence,
    /// From the rounds that have left `rounds`. When a judged round changes, `evidence` is worked
    /// out again from here.
    settled_evidence: Evidence,
    is_evidence_stale: bool,
    faults: Faults,
    common_loss: CommonLoss,
    /// Rounds in a row that had no answer, from peers that had been answering.
    silent_rounds: u32,
    has_ever_returned: bool,
}

impl Judge {
    /// Takes the time between two rounds of each [`Pace`].
    pub fn new(intervals: [Nanos; 2], seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            now: 0,
            members: Members::new(),
            peers: BTreeMap::new(),
            next_peer: 0,
            schedules: intervals.map(Schedule::new),
            rounds: VecDeque::new(),
            next_round: 0,
            evidence: Evidence::default(),
            settled_evidence: Evidence::default(),
            is_evidence_stale: false,
            faults: Faults::default(),
            common_loss: CommonLoss::default(),
            silent_rounds: 0,
            has_ever_returned: false,
        }
    }

    /// The members to probe, each with its router if that is known. A member that comes or goes
    /// leaves the evidence about its siblings as it is.
    pub fn set_members(&mut self, members: &[(IfIndex, Option<SystemId>)], now: Nanos) {
        let mut earlier = std::mem::take(&mut self.members);
        for &(ifindex, router) in members {
            let member = earlier.remove(&ifindex);
            if member.is_none() {
                self.peers.values_mut().for_each(|peer| peer.note_newcomer(ifindex));
            }
            let member = member.unwrap_or(Member { joined_at: now, ..Member::default() });
            self.members.insert(ifindex, Member { router, ..member });
        }
        self.faults.set_members(&self.members);
        if earlier.is_empty() {
            return;
        }
        for peer in self.peers.values_mut() {
            peer.retain_members(&self.members);
        }
        for probe in self.rounds.iter_mut().flat_map(|round| &mut round.probes) {
            let links = [Some(probe.member), probe.return_path];
            if links.iter().flatten().any(|link| earlier.contains_key(link)) {
                probe.fate = Fate::Void;
            }
        }
        self.settled_evidence.retain(|hypothesis, _| !earlier.contains_key(&hypothesis.member));
        self.is_evidence_stale = true;
    }

    /// A port keeps its faults while it is not usable, until it leaves the bundle.
    pub fn retain_ports(&mut self, is_port: impl Fn(IfIndex) -> bool) {
        self.faults.retain_ports(is_port);
    }

    pub fn add_peer(&mut self, settings: PeerSettings) -> PeerId {
        let id = PeerId(self.next_peer);
        self.next_peer += 1;
        self.peers.insert(id, Peer::new(settings));
        id
    }

    pub fn set_peer(&mut self, id: PeerId, settings: PeerSettings) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.settings = settings;
        }
    }

    pub fn remove_peer(&mut self, id: PeerId) {
        self.peers.remove(&id);
        self.faults.retain_vlans(|vlan| self.peers.values().any(|peer| peer.settings.vlan == vlan));
        self.settled_evidence.retain(|_, case| case.peer != id);
        self.is_evidence_stale = true;
    }

    pub fn peer_state(&self, id: PeerId) -> PeerState {
        self.peers.get(&id).map_or(PeerState::NeverAnswered, Peer::state)
    }

    /// How many rounds in a row a peer has left unanswered.
    pub fn unanswered_rounds(&self, id: PeerId) -> u32 {
        self.peers.get(&id).map_or(0, |peer| peer.silence.rounds)
    }

    /// How many rounds in a row have had no answer, from peers that had been answering.
    pub fn silent_rounds(&self) -> u32 {
        self.silent_rounds
    }

    pub fn has_peers(&self, pace: Pace) -> bool {
        let mut settings = self.peers.values().map(|peer| peer.settings);
        !self.members.is_empty()
            && settings.any(|settings| settings.pace == pace && settings.most_probes > 0)
    }

    pub fn takes_probes(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.settings.most_probes > 0)
    }

    /// Whether the answers of one of these peers come back by every member, or the peers together
    /// have had too few rounds to tell.
    pub fn may_return_by_all(&self, ids: impl IntoIterator<Item = PeerId>) -> bool {
        let members = self.members.len();
        let mut rounds: u32 = 0;
        for peer in ids.into_iter().filter_map(|id| self.peers.get(&id)) {
            if peer.return_paths(members).count() >= members {
                return true;
            }
            rounds = rounds.saturating_add(peer.rounds);
        }
        rounds < SILENT_PROBES
    }

    fn has_fault(&self, member: IfIndex, way: Way) -> bool {
        self.faults
            .of(member)
            .any(|(link, _)| link.way == way && link.size == Size::Small && link.vlan.is_none())
    }

    fn round_mut(&mut self, number: u64) -> Option<&mut Round> {
        let position = number.checked_sub(self.rounds.front()?.number)?;
        self.rounds.get_mut(position as usize)
    }

    pub fn remembers(&self, id: ProbeId) -> bool {
        self.rounds.front().is_some_and(|oldest| id.round >= oldest.number)
    }

    pub fn close_round(&mut self, number: u64, now: Nanos) {
        if let Some(round) = self.round_mut(number) {
            round.closed_at = Some(now);
        }
    }

    /// Returns the probe and its peer.
    pub fn set_fate(&mut self, id: ProbeId, fate: Fate) -> Option<(Probe, PeerId)> {
        let round = self.round_mut(id.round)?;
        let probe = round.probes.get_mut(id.position)?;
        probe.fate = fate;
        let (changed, is_judged) = ((*probe, round.peer), round.is_judged);
        self.is_evidence_stale |= is_judged;
        Some(changed)
    }

    /// A probe has come back, however late. `elapsed` includes any time that a reflector kept it.
    pub fn note_return(
        &mut self,
        id: ProbeId,
        by: IfIndex,
        round_trip: Option<Nanos>,
        elapsed: Nanos,
    ) {
        let Some((probe, peer)) = self.set_fate(id, Fate::Returned { by, round_trip }) else {
            return;
        };
        (self.has_ever_returned, self.silent_rounds) = (true, 0);
        if let Some(member) = self.members.get_mut(&probe.member) {
            member.silence = Silence::default();
            if probe.size == Size::Large {
                member.large_lost = 0;
            }
        }
        if let Some(member) = self.members.get_mut(&by) {
            (member.has_received, member.missed) = (true, Silence::default());
        }
        if let Some(peer) = self.peers.get_mut(&peer) {
            let is_new = |member| self.members.get(&member).is_some_and(|own| own.is_new(self.now));
            peer.note_answer(&probe, by, elapsed, is_new);
            peer.answered_at = Some(self.now);
        }
    }

    /// For a member that works, although its answers may not be counted.
    pub fn forget_faults(&mut self, member: IfIndex) {
        self.faults.forget(member);
    }

    /// A port that refuses probes has taken other traffic, so its refusals say nothing of the link.
    pub fn note_other_traffic(&mut self, member: IfIndex, now: Nanos) {
        if let Some(member) = self.members.get_mut(&member) {
            member.refusals.note_other_traffic(now);
        }
    }

    /// Answers were lost inside this host, so the recent losses are not the network's.
    pub fn void_losses(&mut self) {
        for probe in self.rounds.iter_mut().flat_map(|round| &mut round.probes) {
            if probe.is_lost() {
                probe.fate = Fate::Void;
            }
        }
        self.is_evidence_stale = true;
    }

    /// Whether a loss is being looked into, or is about to be.
    pub fn has_open_case(&self) -> bool {
        let is_unexplained = |round: &Round| {
            let mut lost = round.probes.iter().filter(|probe| probe.is_lost());
            lost.any(|probe| self.faults.explaining(probe, round.vlan).next().is_none())
        };
        // A round that is not closed still has probes that wait for their turn to be sent.
        let mut awaited =
            self.rounds.iter().filter(|round| round.closed_at.is_some() && !round.is_judged);
        self.evidence.cases().next().is_some()
            || awaited.any(|round| round.has_return() && is_unexplained(round))
    }

    /// Judges the rounds whose time is up. All answers from before `now` must have been noted.
    /// `is_overloaded` says that the host itself is dropping what it receives.
    pub fn advance(&mut self, now: Nanos, is_overloaded: bool, mut sampled: impl FnMut(Sample)) {
        self.now = now;
        let mut rounds = std::mem::take(&mut self.rounds);
        // The host's counters show an overload only after it has begun.
        for round in rounds.iter_mut().filter(|round| is_overloaded && !round.is_overloaded) {
            round.is_overloaded = true;
            self.is_evidence_stale |= round.is_judged;
        }
        let mut ended = Vec::new();
        for round in rounds.iter_mut().filter(|round| !round.is_judged) {
            let timeout = self.peers.get(&round.peer).map_or(0, |peer| {
                peer.timeout(self.schedules[peer.settings.pace as usize].interval)
            });
            if round.closed_at.is_some_and(|at| now >= at + timeout) {
                ended.append(&mut self.judge_round(round));
            }
        }
        for round in &mut rounds {
            let has_stopped = self.peers.get(&round.peer).is_none_or(|peer| !peer.is_answering());
            round.is_outage |= round.is_judged && has_stopped && !round.has_return();
        }
        // The losses of a fault that has ended must not prove it again.
        for link in ended {
            for round in &mut rounds {
                let explained =
                    round.probes.iter_mut().filter(|probe| link.explains(probe, round.vlan));
                explained
                    .filter(|probe| probe.is_lost() && round.is_judged)
                    .for_each(|probe| probe.fate = Fate::Void);
            }
            self.settled_evidence.retain(|hypothesis, _| hypothesis.member != link.member);
            self.is_evidence_stale = true;
        }
        while let Some(round) = rounds.pop_front_if(|round| self.is_final(round)) {
            self.settle(&round, &mut sampled);
        }
        self.rounds = rounds;
        self.conclude();
    }

    /// Returns the links whose faults have ended.
    fn judge_round(&mut self, round: &mut Round) -> Vec<FaultSite> {
        let mut ended = Vec::new();
        round.is_judged = true;
        self.count_round(round);
        if !round.is_overloaded {
            ended = self.faults.review(round, &self.members, self.now);
        }
        if let Some(peer) = self.peers.get(&round.peer) {
            let context = Context { members: &self.members, peer, faults: &self.faults };
            self.evidence.add_round(round, context);
        }
        ended
    }

    /// Counts what a round shows of its peer and of each member, apart from any comparison.
    fn count_round(&mut self, round: &mut Round) {
        let has_return = round.has_return();
        let Some(peer) = self.peers.get_mut(&round.peer) else { return };
        peer.age_timeout();
        if !has_return {
            let probes = round.probes.iter().filter(|probe| probe.size == Size::Small).count();
            if peer.is_answering() {
                self.silent_rounds = self.silent_rounds.saturating_add(1);
                let members = self.members.len();
                for (&ifindex, member) in &mut self.members {
                    if peer.settings.pace == Pace::Slow && peer.may_depend_on(ifindex, members) {
                        member.missed.extend(probes);
                    }
                }
            }
            if peer.silence.rounds == 0 {
                peer.missed_at = Some(self.now);
            }
            peer.silence.extend(probes);
        }
        if self.faults.has_dead_return_path() {
            // A known flow is lost though its return path works. So the hash may have changed, and
            // have moved the older flows to the dead member too.
            let is_working =
                |path| round.probes.iter().any(|probe| probe.returned_by() == Some(path));
            for probe in round
                .probes
                .iter()
                .filter(|probe| probe.is_lost() && probe.return_path.is_some_and(is_working))
            {
                peer.distrust_older_flows(probe);
            }
        }
        for (&ifindex, member) in &mut self.members {
            let (mut small, mut refused) = (Count::default(), 0);
            for probe in round.probes.iter().filter(|probe| probe.member == ifindex) {
                match (probe.size, probe.fate) {
                    (_, Fate::Void) => {}
                    (_, Fate::Refused) => refused += 1,
                    (Size::Small, _) => small += Count::of_probe(probe.is_lost()),
                    (Size::Large, Fate::Returned { .. }) => member.large_lost = 0,
                    (Size::Large, Fate::Lost) => {
                        let is_unexplained = has_return
                            && self.faults.explaining(probe, round.vlan).next().is_none();
                        member.large_lost = member.large_lost.saturating_add(is_unexplained.into());
                    }
                }
            }
            if small.sent == 0 && refused == 0 {
                continue;
            }
            peer.note_round(ifindex, small);
            member.refusals.note_round(small.sent == 0, self.now);
            if small.returned() == 0 && (has_return || small.sent == 0) {
                member.silence.extend(small.sent as usize + refused);
            }
            if member.refusals.is_stuck(self.now) {
                let own = round.probes.iter_mut().filter(|probe| probe.member == ifindex);
                own.filter(|probe| probe.fate == Fate::Refused)
                    .for_each(|probe| probe.fate = Fate::Lost);
            }
        }
    }

    /// A round without any answer also waits until it is known whether its peer has stopped.
    fn is_final(&self, round: &Round) -> bool {
        let may_be_stopping = |peer: &Peer| peer.is_answering() && peer.silence.rounds > 0;
        round.is_judged
            && round.closed_at.is_some_and(|at| self.now >= at + LONGEST_TIMEOUT)
            && (round.has_return() || !self.peers.get(&round.peer).is_some_and(may_be_stopping))
    }

    fn settle(&mut self, round: &Round, sampled: &mut impl FnMut(Sample)) {
        let Some(peer) = self.peers.get(&round.peer) else { return };
        let context = Context { members: &self.members, peer, faults: &self.faults };
        self.settled_evidence.add_round(round, context);
        if round.is_overloaded || round.is_outage {
            return;
        }
        // When the far end changes its hash, any known flow may move to a dead return path.
        let has_dead_return_path = self.faults.has_dead_return_path();
        let mut unexplained = Vec::new();
        for probe in round.sent().filter(|probe| probe.size == Size::Small) {
            let is_silent = self.members.get(&probe.member).is_none_or(|own| own.silence.is_long());
            let mut faults = self.faults.explaining(probe, round.vlan).peekable();
            if faults.peek().is_none() && !has_dead_return_path {
                unexplained.push((probe.member, probe.is_lost()));
            }
            let is_own_rate = faults.all(|(link, fault)| link.way == Way::Out && !fault.is_dead);
            match probe.fate {
                _ if !probe.is_regular => {}
                Fate::Returned { round_trip, .. } => {
                    sampled(Sample { member: probe.member, is_lost: false, round_trip });
                }
                _ if is_own_rate && !is_silent => {
                    sampled(Sample { member: probe.member, is_lost: true, round_trip: None });
                }
                _ => {}
            }
        }
        self.common_loss.add_round(&unexplained);
    }

    fn refresh_evidence(&mut self) {
        if !std::mem::take(&mut self.is_evidence_stale) {
            return;
        }
        self.evidence = self.settled_evidence.clone();
        for round in self.rounds.iter().filter(|round| round.is_judged) {
            if let Some(peer) = self.peers.get(&round.peer) {
                let context = Context { members: &self.members, peer, faults: &self.faults };
                self.evidence.add_round(round, context);
            }
        }
    }

    /// Blames the link that the evidence proves to be at fault, if there is one.
    fn conclude(&mut self) {
        self.refresh_evidence();
        for (hypothesis, case) in self.evidence.cases() {
            if let Some(peer) = self.peers.get_mut(&case.peer) {
                peer.loses_by_flow |= hypothesis.cause == Cause::Unreached && case.score() >= PROOF;
            }
        }
        let hidden = self.faults.all().filter(|&(link, fault)| !self.is_visible(link, fault));
        let hidden = BTreeSet::from_iter(hidden.map(|(link, _)| link));
        for (_, fault) in self.faults.all_mut().filter(|(link, _)| hidden.contains(link)) {
            fault.retest(self.next_round);
        }

        let dead_vlans = |member: IfIndex| {
            let answering = self.peers.values().filter(|peer| peer.is_answering());
            let mut vlans = BTreeSet::from_iter(answering.map(|peer| peer.settings.vlan));
            vlans.retain(|&vlan| self.faults.of(member).all(|(link, _)| link.vlan != Some(vlan)));
            vlans.len().min(DEAD_VLANS)
        };
        let is_dead_outward = |member| {
            self.has_fault(member, Way::Out)
                || self.members.get(&member).is_some_and(|own| own.silence.is_long())
        };
        let Some((proved, conclusion)) =
            self.evidence.conclusion(self.members.len(), &self.faults, dead_vlans, is_dead_outward)
        else {
            return;
        };
        let blamed = conclusion.member;
        let is_loop = conclusion.ways != [Way::In]
            && self.peers.get(&conclusion.peer).is_some_and(|peer| peer.is_loop(blamed));
        let is_new = self.members.get(&blamed).is_some_and(|member| member.is_new(self.now));
        let is_news = self.faults.add(conclusion, is_loop, is_new, self.next_round, self.now);
        // The other cases rested on the same losses, and so did the common loss.
        self.settled_evidence.retain(|hypothesis, _| !is_news && hypothesis != proved);
        if is_news {
            self.common_loss = CommonLoss::default();
        }
        self.is_evidence_stale = true;
        self.refresh_evidence();
    }
}
