//! Which peer gets the next round, and which probes that round has.
//!
//! A quiet round has one probe for each member. Extra probes go only to a suspect and the siblings
//! that it is compared with, and only within the budget.

use super::{
    Judge,
    budget::Budget,
    faults::Way,
    hypothesis::{Cause, Context, Hypothesis},
    peer::{Pace, Peer, PeerId, PeerState},
    round::{Fate, Probe, Round, Size},
    tuning::{
        BURST_ROUND, CHANCE, LARGE_BURST_ROUND, LARGE_EVERY, LEAST_ROUNDS, NEW_FLOW_EVERY,
        NEW_FLOW_EVERY_IN_TEST, OTHERS_EVERY, RETRY, SUSPECT_EVERY,
    },
};
use crate::model::{interface::IfIndex, time::Nanos};

/// The rounds of one pace.
#[derive(Default)]
pub struct Schedule {
    pub interval: Nanos,
    budget: Budget,
    rounds: u32,
    rounds_since_large: u32,
}

impl Schedule {
    pub fn new(interval: Nanos) -> Self {
        Self { interval, ..Self::default() }
    }
}

#[derive(Clone, Copy)]
struct Suspicion {
    hypothesis: Hypothesis,
    peer: PeerId,
    /// The link may be dead. That is worth a burst, and puts its peer first.
    is_urgent: bool,
}

/// The flow that a probe should use. It takes another if no such flow is known.
#[derive(Clone, Copy)]
enum Flow {
    New,
    Known,
    ReturningBy(IfIndex),
    NotReturningBy(IfIndex),
}

#[derive(Clone, Copy)]
struct Request {
    member: IfIndex,
    size: Size,
    flow: Flow,
}

impl Judge {
    /// The next round of a pace, if some peer is due. Its probes are in the order to send them. Call
    /// [`Self::close_round`] when they have been sent.
    pub fn plan_round(&mut self, pace: Pace, now: Nanos) -> Option<&Round> {
        let suspicion = self.suspicion_in_other_vlans().or_else(|| self.suspicion());
        let peer_id = self.next_peer(pace, suspicion, now).filter(|_| !self.members.is_empty())?;
        let peer @ &Peer { settings, rounds, .. } = self.peers.get(&peer_id)?;
        let takes_large = settings.takes_large && peer.is_answering();
        let schedule = &mut self.schedules[pace as usize];
        let allowance = schedule.budget.allowance(self.members.len()).min(settings.most_probes);
        schedule.rounds = schedule.rounds.wrapping_add(1);
        schedule.rounds_since_large = schedule.rounds_since_large.saturating_add(1);
        let has_large = takes_large && schedule.rounds_since_large >= LARGE_EVERY;
        if has_large {
            schedule.rounds_since_large = 0;
        }

        let suspicion =
            suspicion.filter(|suspicion| takes_large || suspicion.hypothesis.size == Size::Small);
        let mut regular = self.regular_requests(rounds, suspicion, has_large);
        let is_recovering = self.faults.all().any(|(_, fault)| fault.is_passing());
        let mut extra = match suspicion.filter(|found| found.is_urgent || !is_recovering) {
            Some(suspicion) => self.test_requests(suspicion, peer_id, settings.most_probes),
            None => self.measuring_requests(takes_large),
        };
        // Where the peer takes only a few probes, a suspect gets them all.
        if settings.most_probes < BURST_ROUND
            && suspicion.is_some_and(|found| found.is_urgent && found.peer == peer_id)
            && !extra.is_empty()
        {
            regular.clear();
        }
        regular.truncate(allowance as usize);
        extra.truncate(allowance as usize - regular.len());

        let peer = self.peers.get_mut(&peer_id)?;
        (peer.probed_at, peer.rounds) = (Some(now), rounds.wrapping_add(1));
        let requests = regular.iter().map(|request| (request, true));
        let requests = requests.chain(extra.iter().map(|request| (request, false)));
        let mut probes =
            Vec::from_iter(requests.map(|(&request, is_regular)| {
                probe_for(request, is_regular, peer, &mut self.random)
            }));
        // A policer passes the first probes of a burst, so the order must be random.
        self.random.shuffle(&mut probes);
        self.schedules[pace as usize].budget.spend(probes.len());
        if pace == Pace::Slow
            && self
                .peers
                .values()
                .any(|peer| peer.settings.pace == Pace::Fast && peer.is_answering())
        {
            self.schedules[Pace::Fast as usize].budget.spend(probes.len());
        }
        self.rounds.push_back(Round {
            number: self.next_round,
            peer: peer_id,
            vlan: settings.vlan,
            probes,
            closed_at: None,
            is_judged: false,
            is_overloaded: false,
            is_outage: false,
        });
        self.next_round += 1;
        self.rounds.back()
    }

    /// A link that is proved dead in one VLAN, with the next peer to test it with in another VLAN.
    fn suspicion_in_other_vlans(&self) -> Option<Suspicion> {
        let mut cases = Vec::from_iter(self.evidence.cases());
        cases.sort_by(|(_, one), (_, other)| other.score().total_cmp(&one.score()));
        cases.into_iter().find_map(|(hypothesis, case)| {
            let peers = self.peers.iter().filter(|(_, peer)| {
                let vlan = peer.settings.vlan;
                case.needs_probes_in(vlan, hypothesis, self.members.len())
                    && self.faults.of(hypothesis.member).all(|(link, _)| link.vlan != Some(vlan))
                    && hypothesis.can_be_tested_with(peer)
            });
            let (&peer, _) = peers.min_by_key(|(_, peer)| peer.probed_at)?;
            Some(Suspicion { hypothesis, peer, is_urgent: true })
        })
    }

    /// The open case that most deserves extra probes.
    fn suspicion(&self) -> Option<Suspicion> {
        let chance = CHANCE + (self.members.len() as f64).ln();
        let has_common_loss = self.common_loss.is_established();
        // What is left to find out about these is whether they pass probes in other VLANs.
        let dead = self.evidence.cases().filter(|(hypothesis, case)| {
            hypothesis.cause != Cause::Unreached && case.proves_dead()
        });
        let dead = Vec::from_iter(dead.map(|(hypothesis, _)| hypothesis.member));
        let mut best = None;
        for (hypothesis, case) in self.evidence.cases() {
            let is_known = self.faults.of(hypothesis.member).any(|(link, fault)| {
                !fault.is_dead
                    && link.size == hypothesis.size
                    && hypothesis.cause.ways() == [link.way]
            });
            let is_urgent = match hypothesis.cause {
                Cause::Unreached => case.may_be_unreached(self.members.len()),
                _ => case.may_be_dead() && (!is_known || case.has_lasting_run()),
            };
            let is_worth_it = case.needs_probes(hypothesis, self.members.len())
                && self
                    .peers
                    .get(&case.peer)
                    .is_some_and(|peer| hypothesis.can_be_tested_with(peer))
                && (is_urgent || !is_known)
                && !dead.contains(&hypothesis.member)
                && (!has_common_loss || case.score() >= chance);
            let rank = (is_urgent, is_urgent && hypothesis.size == Size::Small, case.score());
            if is_worth_it && best.is_none_or(|(_, best_rank)| rank > best_rank) {
                best = Some((Suspicion { hypothesis, peer: case.peer, is_urgent }, rank));
            }
        }
        best.map(|(suspicion, _)| suspicion)
    }

    /// A peer has missed a round, or another peer of the same return path has.
    fn may_be_stopping(&self, peer: &Peer) -> bool {
        peer.silence.rounds > 0
            || self.members.iter().any(|(&ifindex, member)| {
                member.missed.rounds > 0 && peer.may_depend_on(ifindex, self.members.len())
            })
    }

    /// The VLANs take turns, and so do the peers within each VLAN.
    fn next_peer(&self, pace: Pace, suspicion: Option<Suspicion>, now: Nanos) -> Option<PeerId> {
        let has_waited =
            |peer: &Peer, time: Nanos| peer.probed_at.is_none_or(|at| now >= at + time);
        let due = self.peers.iter().filter(|(_, peer)| {
            let is_silent = matches!(peer.state(), PeerState::Stopped | PeerState::NeverAnswered);
            peer.settings.pace == pace
                && peer.settings.most_probes > 0
                && has_waited(peer, peer.settings.least_gap)
                && (!is_silent
                    || has_waited(peer, RETRY)
                    || !self.is_answered_in(peer.settings.vlan))
        });
        // Many rounds in a row to the peers of one dead return path would look like an outage.
        let unaffected = due.clone().filter(|(_, peer)| {
            let may_answer = peer.is_answering() || peer.probed_at.is_none();
            self.silent_rounds >= LEAST_ROUNDS && may_answer && !self.may_be_stopping(peer)
        });
        let unaffected = unaffected.min_by_key(|(_, peer)| peer.probed_at);
        let turn = self.schedules[pace as usize].rounds;
        let suspects_peer = due.clone().find(|&(&id, _)| {
            !turn.is_multiple_of(OTHERS_EVERY)
                && suspicion.is_some_and(|found| found.is_urgent && found.peer == id)
        });
        // With every other round it is soon known whether a peer has stopped, or a VLAN works again.
        let failing = due.clone().filter(|(_, peer)| {
            let is_recovering = self
                .faults
                .all()
                .any(|(link, fault)| fault.is_passing() && link.vlan == Some(peer.settings.vlan));
            turn % 2 == 1 && peer.is_answering() && (self.may_be_stopping(peer) || is_recovering)
        });
        let failing = failing.min_by_key(|(_, peer)| peer.probed_at);
        let vlan_probed_at = |peer: &Peer| {
            let same_vlan = self.peers.values().filter(|other| {
                (other.settings.vlan, other.settings.pace) == (peer.settings.vlan, pace)
            });
            same_vlan.map(|other| other.probed_at).max()
        };
        // Pinned probes cannot tell a suspect's two directions apart, so other peers that answer
        // go first then.
        let is_urgent = suspicion.is_some_and(|found| found.is_urgent);
        let place_in_line = |peer: &Peer| {
            let tells_little = peer.settings.is_pinned || !peer.is_answering();
            (is_urgent && tells_little, vlan_probed_at(peer), peer.probed_at)
        };
        let chosen = unaffected
            .or(suspects_peer)
            .or(failing)
            .or_else(|| due.min_by_key(|(_, peer)| place_in_line(peer)));
        chosen.map(|(&id, _)| id)
    }

    /// All members use the same kind of flow in a round, so that their probes compare.
    fn regular_requests(
        &mut self,
        round: u32,
        suspicion: Option<Suspicion>,
        has_large: bool,
    ) -> Vec<Request> {
        let mut members = Vec::from_iter(self.members.keys().copied());
        self.random.shuffle(&mut members);
        let is_testing_loss = suspicion
            .is_some_and(|found| !found.is_urgent && found.hypothesis.cause != Cause::Unreached);
        // Only a new flow can show that a dead return path works again.
        let new_every = if is_testing_loss && !self.faults.has_dead_return_path() {
            NEW_FLOW_EVERY_IN_TEST
        } else {
            NEW_FLOW_EVERY
        };
        let flow = if round.is_multiple_of(new_every) { Flow::New } else { Flow::Known };
        let mut requests = Vec::from_iter(members.iter().map(|&member| Request {
            member,
            size: Size::Small,
            flow,
        }));
        let large = |&member: &IfIndex| Request { member, size: Size::Large, flow: Flow::Known };
        requests.extend(members.iter().filter(|_| has_large).map(large));
        requests
    }

    fn new_or(&mut self, flow: Flow, new_every: u32) -> Flow {
        if self.random.u32(..new_every) == 0 { Flow::New } else { flow }
    }

    /// A factorial experiment on the suspect: the way out and the way in are chosen independently,
    /// so the same probes show which direction fails.
    fn test_requests(&mut self, suspicion: Suspicion, peer: PeerId, most: u32) -> Vec<Request> {
        let Suspicion {
            hypothesis: hypothesis @ Hypothesis { member: suspect, cause, size }, ..
        } = suspicion;
        let is_burst = suspicion.is_urgent && suspicion.peer == peer;
        let count = match size {
            // Only one new flow in as many as there are members would come back by the suspect.
            Size::Small if is_burst && cause == Cause::Unreached => {
                BURST_ROUND.max(BURST_ROUND / SUSPECT_EVERY * self.members.len() as u32)
            }
            Size::Small if is_burst => BURST_ROUND,
            Size::Large if is_burst => LARGE_BURST_ROUND,
            Size::Small => self.members.len() as u32,
            Size::Large => LARGE_BURST_ROUND.min(self.members.len() as u32),
        };
        let Some(peer) = self.peers.get(&peer) else { return Vec::new() };
        let context = Context { members: &self.members, peer, faults: &self.faults };
        let mut senders = Vec::from_iter(hypothesis.senders(context));
        senders.retain(|&sender| {
            !self.has_fault(sender, Way::Out) || (sender == suspect && cause == Cause::Out)
        });
        let siblings = Vec::from_iter(senders.iter().copied().filter(|&sender| sender != suspect));
        let needs_new_flows =
            cause == Cause::Unreached || (cause == Cause::Out && !peer.has_known_flows(suspect));

        let mut requests = Vec::new();
        let first = if is_burst { 0 } else { self.random.u32(..SUSPECT_EVERY) };
        for position in (first..).take(count.min(most) as usize) {
            let member = match cause {
                Cause::Unreached => self.random.choice(&senders),
                _ if position % SUSPECT_EVERY == 0 && senders.contains(&suspect) => Some(&suspect),
                _ => self.random.choice(&siblings),
            };
            let Some(&member) = member else { return Vec::new() };
            let flow = match cause {
                Cause::Unreached => self.new_or(Flow::Known, NEW_FLOW_EVERY),
                _ if needs_new_flows => Flow::New,
                _ if self.random.u32(..SUSPECT_EVERY) == 0 => Flow::ReturningBy(suspect),
                _ => self.new_or(Flow::NotReturningBy(suspect), NEW_FLOW_EVERY_IN_TEST),
            };
            requests.push(Request { member, size, flow });
        }
        requests
    }

    /// A faulty link that passes some probes gets a few more. They measure its loss, and show sooner
    /// that the fault has ended.
    fn measuring_requests(&mut self, takes_large: bool) -> Vec<Request> {
        let lossy = self.faults.all().filter(|(link, fault)| {
            (!fault.is_dead || fault.is_passing()) && (takes_large || link.size == Size::Small)
        });
        let Some((link, _)) = self.random.choice(Vec::from_iter(lossy)) else { return Vec::new() };
        let mut senders = Vec::from_iter(self.members.keys().copied());
        let flow = match link.way {
            Way::Out => {
                senders = vec![link.member];
                Flow::NotReturningBy(link.member)
            }
            Way::In => {
                senders.retain(|&sender| !self.has_fault(sender, Way::Out));
                Flow::ReturningBy(link.member)
            }
        };
        let count = (self.members.len() / 2).min(LARGE_BURST_ROUND as usize);
        let chosen = (0..count).filter_map(|_| self.random.choice(&senders));
        chosen.map(|&member| Request { member, size: link.size, flow }).collect()
    }
}

fn probe_for(
    request: Request,
    is_regular: bool,
    peer: &mut Peer,
    random: &mut fastrand::Rng,
) -> Probe {
    let Request { member, size, flow } = request;
    let known = match flow {
        Flow::New => None,
        Flow::Known => peer.take_flow(member, |_| true, random),
        Flow::ReturningBy(link) | Flow::NotReturningBy(link) => {
            let is_wanted = matches!(flow, Flow::ReturningBy(_));
            peer.take_flow(member, |path| (path == link) == is_wanted, random)
                .or_else(|| peer.take_flow(member, |_| true, random))
        }
    };
    Probe {
        member,
        flow: known.map_or_else(|| random.u32(..), |(flow, _)| flow),
        size,
        return_path: peer.settings.is_pinned.then_some(member).or(known.map(|(_, path)| path)),
        is_regular,
        fate: Fate::Lost,
    }
}
