//! Which of the possible targets are asked, in which way and how often. This is `method = "auto"`.
//!
//! The router is tried with a few echoes. Where they do not return, or do not come back by every
//! member, the router and a few neighbours are pinged. One that does not answer pings is sent ARP or
//! neighbour solicitations.

use std::collections::{BTreeMap, BTreeSet};

use isis_common::wire::ethernet::Mac;

use super::{
    addressing::Sharing,
    judge::{Judge, Pace, PeerId, PeerSettings, PeerState},
    target::{Role, Target},
};
use crate::model::{
    config::{ProbeConfig, ProbeMethod},
    interface::IfIndex,
    probe::Vlan,
    subnet::is_link_local,
    time::{Nanos, SECOND},
};

/// A firewall logs each echo as an attack, so a router that returns none gets no more than this.
const TRIAL_ECHOES: u32 = 12;
/// The router may first have to ask for our MAC address.
const TRIAL_GAP: Nanos = SECOND;
/// A round of ARP takes a second at the most that a switch is sure to allow.
const SOLICITATIONS_PER_ROUND: u32 = 4;
/// So many machines are asked in each VLAN, so that one can go away.
const FEW_PEERS: usize = 3;
/// Up to this many are asked until each member is the return path of two of them.
const MOST_PEERS: usize = 8;
/// Machines that have not answered yet take turns from those that have.
const MOST_UNTRIED: usize = 2;
/// How long a machine that has stopped answering is remembered, and one that never did is left alone.
const PATIENCE: Nanos = 600 * SECOND;
/// A machine that starts up takes ARP from 0.0.0.0 for its address as a conflict (RFC 5227), so it
/// gets none while it checks that address, and few while it is silent.
const CLAIM_TIME: Nanos = 10 * SECOND;
const SILENT_SOLICITATION_GAP: Nanos = 20 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    /// With or without a label.
    Echo,
    Reflect,
    Ping,
    /// Unicast ARP or a neighbour solicitation.
    Solicit,
}

/// A machine that is asked.
pub struct Contact {
    pub target: Target,
    pub peers: BTreeMap<Question, PeerId>,
    /// The echoes since the last that came back, not counting those sent before that was known.
    trial_echoes: u32,
    /// It has answered an echo with an ICMP redirect, and so forwards echoes in its CPU.
    pub is_redirecting: bool,
    pub claimed_at: Option<Nanos>,
    /// Since when it has answered nothing that it was asked.
    silent_since: Option<Nanos>,
}

/// What the choice depends on, besides the answers.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    pub config: &'a ProbeConfig,
    pub sharing: Sharing,
    pub members: &'a BTreeSet<IfIndex>,
    /// The reflector answers on the member that was probed.
    pub has_micro_sessions: bool,
    pub now: Nanos,
}

impl Contact {
    fn state(&self, question: Question, judge: &Judge) -> Option<PeerState> {
        self.peers.get(&question).map(|&peer| judge.peer_state(peer))
    }

    fn has_state(&self, judge: &Judge, wanted: PeerState) -> bool {
        self.peers.values().any(|&peer| judge.peer_state(peer) == wanted)
    }

    fn has_answered(&self, question: Question, judge: &Judge) -> bool {
        matches!(self.state(question, judge), Some(PeerState::Answering | PeerState::Stopped))
    }

    /// For a machine that answers nothing at present. Unanswered echoes alone do not show that it is down.
    fn is_down(&self, judge: &Judge) -> bool {
        let mut asked = self.peers.iter().filter(|(question, _)| **question != Question::Echo);
        // A machine that has never answered may only be filtering the first kind of probe.
        let has_tried_all =
            self.has_state(judge, PeerState::Stopped) || !self.has_state(judge, PeerState::New);
        has_tried_all && asked.any(|(_, &peer)| judge.unanswered_rounds(peer) > 0)
    }

    /// It is being pinged or solicited for the first time, and no result is known yet.
    pub fn is_untried(&self, judge: &Judge) -> bool {
        let mut asked =
            self.peers.iter().filter(|(question, _)| **question != Question::Echo).peekable();
        asked.peek().is_some()
            && asked.all(|(_, &peer)| {
                judge.peer_state(peer) == PeerState::New && judge.unanswered_rounds(peer) == 0
            })
    }

    fn macs(&self) -> BTreeSet<Mac> {
        self.target.paths.values().map(|path| path.peer_mac).collect()
    }

    fn restart_trial(&mut self, echoes_by_router: &mut BTreeMap<Mac, u32>) {
        self.trial_echoes = 0;
        for mac in self.macs() {
            echoes_by_router.remove(&mac);
        }
    }

    /// Whether its echoes have been given up.
    pub fn refuses_echoes(&self, judge: &Judge) -> bool {
        matches!(
            self.state(Question::Echo, judge),
            Some(PeerState::Stopped | PeerState::NeverAnswered)
        )
    }

    fn can(&self, question: Question) -> bool {
        self.target.paths.values().all(|path| {
            match (question, path.origin.address(), path.peer_address) {
                (Question::Echo, Some(own), _) => {
                    self.target.role == Role::Router && !is_link_local(own)
                }
                (Question::Ping | Question::Reflect, Some(own), Some(peer)) => {
                    own.is_ipv4() == peer.is_ipv4()
                }
                (Question::Solicit, own, Some(peer)) => {
                    peer.is_ipv4() || own.is_some_and(|own| own.is_ipv6())
                }
                _ => false,
            }
        })
    }

    /// Starts, changes or ends one way of asking.
    fn set(&mut self, question: Question, settings: Option<PeerSettings>, judge: &mut Judge) {
        match (settings.filter(|_| self.can(question)), self.peers.get(&question)) {
            (Some(settings), Some(&peer)) => judge.set_peer(peer, settings),
            (Some(settings), None) => _ = self.peers.insert(question, judge.add_peer(settings)),
            (None, Some(&peer)) => {
                judge.remove_peer(peer);
                self.peers.remove(&question);
            }
            (None, None) => {}
        }
    }

    fn may_be_cut_off(&self, question: Question, judge: &Judge) -> bool {
        self.peers.get(&question).is_some_and(|&peer| judge.may_be_cut_off(peer))
    }

    fn settings(&self, pace: Pace, judge: &Judge) -> PeerSettings {
        let is_outlived =
            |&silent: &PeerId| self.peers.values().any(|&other| judge.outlives(other, silent));
        PeerSettings {
            vlan: self.target.vlan,
            pace,
            is_pinned: false,
            takes_large: true,
            is_expected: self.target.is_gateway || self.peers.values().any(is_outlived),
            most_probes: u32::MAX,
            least_gap: 0,
        }
    }

    /// Pings it. Also solicits it where pings are not answered, or cannot tell enough.
    fn ask(&mut self, pace: Pace, circumstances: Circumstances<'_>, judge: &mut Judge) {
        let Circumstances { sharing, now, .. } = circumstances;
        let has_answered_ip = [Question::Ping, Question::Echo]
            .iter()
            .any(|&question| self.has_answered(question, judge));
        let ping = self.peers.get(&Question::Ping);
        let is_ping_failing = !self.can(Question::Ping)
            || ping.is_some_and(|&ping| judge.unanswered_rounds(ping) > 0);
        let is_filtered = self.state(Question::Ping, judge) == Some(PeerState::NeverAnswered)
            && self.has_answered(Question::Solicit, judge)
            && !has_answered_ip;
        let most_probes = if is_filtered { 0 } else { u32::MAX };
        let settings = PeerSettings { most_probes, ..self.settings(pace, judge) };
        self.set(Question::Ping, Some(settings), judge);

        // Where each member has its own MAC address, only ARP comes back by every member.
        let is_ipv4 = self
            .target
            .paths
            .values()
            .all(|path| path.peer_address.is_some_and(|peer| peer.is_ipv4()));
        let is_pinned = sharing == Sharing::PerMember && is_ipv4;
        let is_silent = matches!(
            self.state(Question::Solicit, judge),
            Some(PeerState::Stopped | PeerState::NeverAnswered)
        );
        let is_anonymous = self.target.paths.values().any(|path| {
            let request =
                path.peer_address.map(|peer| path.origin.solicitation(peer, None, !is_pinned));
            is_ipv4 && request.is_some_and(|request| !request.announces)
        });
        let is_claiming = is_anonymous && self.claimed_at.is_some_and(|at| now < at + CLAIM_TIME);
        let settings = PeerSettings {
            is_pinned,
            takes_large: false,
            most_probes: if is_claiming { 0 } else { SOLICITATIONS_PER_ROUND },
            least_gap: if is_anonymous && is_silent { SILENT_SOLICITATION_GAP } else { 0 },
            ..self.settings(Pace::Slow, judge)
        };
        // ARP often comes back by another member than pings do, and so can show that the machine is
        // still there. A gateway is expected to be there anyway.
        let may_have_gone = !self.target.is_gateway && self.may_be_cut_off(Question::Ping, judge);
        let is_wanted = is_pinned || may_have_gone || (is_ping_failing && !has_answered_ip);
        self.set(Question::Solicit, is_wanted.then_some(settings), judge);
    }

    fn stop_asking(&mut self, judge: &mut Judge) {
        self.set(Question::Ping, None, judge);
        self.set(Question::Solicit, None, judge);
    }
}

#[derive(Default)]
pub struct Contacts {
    contacts: BTreeMap<(Vlan, Role), Contact>,
    /// The trial echoes to each router that has returned none in any VLAN.
    trial_echoes: BTreeMap<Mac, u32>,
    /// Neighbours that never answered, and until when they are left alone.
    given_up: BTreeMap<(Vlan, Role), Nanos>,
}

impl Contacts {
    pub fn all(&self) -> impl Iterator<Item = &Contact> + Clone {
        self.contacts.values()
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Contact> {
        self.contacts.values_mut()
    }

    pub fn find(&self, peer: PeerId) -> Option<(&Contact, Question)> {
        self.all().find_map(|contact| {
            let (&question, _) = contact.peers.iter().find(|&(_, &id)| id == peer)?;
            Some((contact, question))
        })
    }

    /// Counts the probes of a round against the trial, if they are echoes on trial.
    pub fn note_round(&mut self, peer: PeerId, probes: usize, judge: &Judge) {
        let is_echo_peer =
            |contact: &&mut Contact| contact.peers.get(&Question::Echo) == Some(&peer);
        let Some(contact) = self.contacts.values_mut().find(is_echo_peer) else { return };
        if judge.peer_state(peer) != PeerState::Answering {
            contact.trial_echoes = contact.trial_echoes.saturating_add(probes as u32);
            for mac in contact.macs() {
                let sent = self.trial_echoes.entry(mac).or_default();
                *sent = sent.saturating_add(probes as u32);
            }
        }
    }

    /// Follows the targets: drops the contacts that have none, and adds the routers.
    pub fn set_targets(&mut self, targets: &[Target], judge: &mut Judge) {
        self.contacts.retain(|&key, contact| {
            let target = targets.iter().find(|target| (target.vlan, target.role) == key);
            // A path that comes or goes with its member changes nothing else.
            let is_same_peer = |target: &&Target| {
                target.paths.iter().all(|(port, path)| {
                    contact.target.paths.get(port).is_none_or(|old| {
                        (old.peer_mac, old.origin.address())
                            == (path.peer_mac, path.origin.address())
                    })
                })
            };
            match target.filter(is_same_peer) {
                Some(target) => contact.target = target.clone(),
                None => std::mem::take(&mut contact.peers)
                    .into_values()
                    .for_each(|peer| judge.remove_peer(peer)),
            }
            target.is_some_and(|target| *target == contact.target)
        });
        for target in targets.iter().filter(|target| target.role == Role::Router) {
            self.add(target);
        }
        let in_use = BTreeSet::from_iter(self.all().flat_map(Contact::macs));
        self.trial_echoes.retain(|mac, _| in_use.contains(mac));
    }

    fn add(&mut self, target: &Target) {
        self.contacts.entry((target.vlan, target.role)).or_insert_with(|| Contact {
            target: target.clone(),
            peers: BTreeMap::new(),
            trial_echoes: 0,
            is_redirecting: false,
            claimed_at: None,
            silent_since: None,
        });
    }

    /// Tells the judge whom to probe next, going by the answers so far.
    pub fn review(
        &mut self,
        targets: &[Target],
        circumstances: Circumstances<'_>,
        judge: &mut Judge,
    ) {
        let Circumstances { config, has_micro_sessions, now, .. } = circumstances;
        self.given_up.retain(|_, until| now < *until);
        if !config.method.asks_neighbors() {
            let question =
                if config.method.is_reflected() { Question::Reflect } else { Question::Echo };
            for contact in self.contacts.values_mut() {
                let settings = PeerSettings {
                    is_pinned: has_micro_sessions,
                    ..contact.settings(Pace::Fast, judge)
                };
                contact.set(question, Some(settings), judge);
            }
            return;
        }
        self.follow_silences(judge, now);
        if config.method == ProbeMethod::Auto {
            self.review_echoes(config, judge);
        }
        for vlan in BTreeSet::from_iter(targets.iter().map(|target| target.vlan)) {
            self.review_neighbors(vlan, targets, circumstances, judge);
        }
    }

    /// A router that was itself down and has come back gets a new trial.
    fn follow_silences(&mut self, judge: &Judge, now: Nanos) {
        for contact in self.contacts.values_mut() {
            if contact.has_state(judge, PeerState::Answering) {
                if contact.silent_since.take().is_some() {
                    contact.restart_trial(&mut self.trial_echoes);
                }
            } else if contact.is_down(judge) {
                contact.silent_since.get_or_insert(now);
            }
        }
    }

    /// The trial starts again when echoes return. It also starts again while their return path may be
    /// dead, because only an echo can then show that the member has been repaired.
    fn review_echoes(&mut self, config: &ProbeConfig, judge: &mut Judge) {
        let is_echoing = |contact: &Contact, judge: &Judge| {
            contact.state(Question::Echo, judge) == Some(PeerState::Answering)
        };
        for contact in self.contacts.values_mut() {
            if is_echoing(contact, judge) || contact.may_be_cut_off(Question::Echo, judge) {
                contact.restart_trial(&mut self.trial_echoes);
            }
        }
        for contact in self.contacts.values_mut() {
            let is_slowed = contact.is_redirecting && config.interval.is_none();
            let pace = if is_slowed { Pace::Slow } else { Pace::Fast };
            let mut settings = contact.settings(pace, judge);
            if !is_echoing(contact, judge) {
                let to_router = contact
                    .macs()
                    .into_iter()
                    .filter_map(|mac| self.trial_echoes.get(&mac).copied());
                let most_probes =
                    TRIAL_ECHOES.saturating_sub(to_router.fold(contact.trial_echoes, u32::max));
                settings = PeerSettings { most_probes, least_gap: TRIAL_GAP, ..settings };
            }
            contact.set(Question::Echo, Some(settings), judge);
        }
    }

    fn review_neighbors(
        &mut self,
        vlan: Vlan,
        targets: &[Target],
        circumstances: Circumstances<'_>,
        judge: &mut Judge,
    ) {
        let Circumstances { config, sharing, members, now, .. } = circumstances;
        let router = self.contacts.get(&(vlan, Role::Router));
        let echo = router.and_then(|router| router.peers.get(&Question::Echo)).copied();
        let is_echo_enough = echo.is_some_and(|echo| match judge.peer_state(echo) {
            PeerState::New => judge.unanswered_rounds(echo) == 0 && judge.takes_probes(echo),
            PeerState::Answering => {
                // With no sibling to compare with, only neighbours can show that the member still works.
                let is_in_doubt = members.len() == 1 && judge.unanswered_rounds(echo) > 1;
                sharing == Sharing::Shared && judge.may_return_by_all([echo]) && !is_in_doubt
            }
            PeerState::Stopped | PeerState::NeverAnswered => false,
        });
        let has_echoes = echo.is_some_and(|echo| judge.peer_state(echo) == PeerState::Answering);
        let pace = if config.interval.is_some() && !has_echoes { Pace::Fast } else { Pace::Slow };

        self.contacts.retain(|&key @ (own_vlan, role), contact| {
            if own_vlan != vlan {
                return true;
            }
            let is_gone = contact.silent_since.is_some_and(|since| {
                let has_answered = contact.has_state(judge, PeerState::Stopped);
                !has_answered || (contact.target.is_forgotten && now >= since + PATIENCE)
            });
            let has_others = judge.is_answered_in(vlan)
                || targets.iter().filter(|target| target.vlan == vlan).count() > MOST_UNTRIED;
            let is_dropped = role != Role::Router && (is_echo_enough || (is_gone && has_others));
            if is_echo_enough || is_dropped {
                contact.stop_asking(judge);
            } else {
                contact.ask(pace, circumstances, judge);
            }
            if is_dropped && !is_echo_enough {
                self.given_up.insert(key, now + PATIENCE);
            }
            !is_dropped
        });
        if is_echo_enough {
            return;
        }

        let in_vlan = || self.all().filter(|contact| contact.target.vlan == vlan);
        let count =
            |state: PeerState| in_vlan().filter(|contact| contact.has_state(judge, state)).count();
        let answering = count(PeerState::Answering);
        let untried = in_vlan()
            .filter(|contact| contact.silent_since.is_none())
            .count()
            .saturating_sub(answering);
        let peers = in_vlan().flat_map(|contact| contact.peers.values().copied());
        let is_covered = judge.may_return_by_all(
            peers.filter(|&peer| judge.peer_state(peer) == PeerState::Answering),
        ) || members.iter().all(|&member| judge.peers_returning_by(member) >= 2);
        let wanted = if is_covered { FEW_PEERS } else { MOST_PEERS };
        let room =
            wanted.saturating_sub(answering + untried).min(MOST_UNTRIED.saturating_sub(untried));
        let room = room.min((2 * MOST_PEERS).saturating_sub(in_vlan().count()));
        let unused = Vec::from_iter(targets.iter().filter(|target| {
            let key = (target.vlan, target.role);
            target.vlan == vlan
                && !self.contacts.contains_key(&key)
                && !self.given_up.contains_key(&key)
        }));
        for target in unused.into_iter().take(room) {
            self.add(target);
            if let Some(contact) = self.contacts.get_mut(&(vlan, target.role)) {
                contact.ask(pace, circumstances, judge);
            }
        }
    }
}
