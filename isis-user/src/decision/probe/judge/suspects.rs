//! The members that may be dead inward, where no probe can prove it.
//!
//! If the far end hashes on addresses, all answers of one peer come back by one member. When they
//! stop, either that member is dead inward or the peer has gone. No round compares two return paths
//! then, so the member is never blamed. It is only a suspect.

use super::{
    Judge,
    peer::{Peer, PeerId, PeerState},
    tuning::SILENT_PROBES,
};
use crate::model::interface::IfIndex;

/// Leaves out the peers that have probably gone, since they fell silent while another of these
/// peers still answered.
fn silent_together<'a>(peers: impl Iterator<Item = &'a Peer> + Clone) -> Vec<&'a Peer> {
    let last_answer = peers.clone().filter_map(|peer| peer.answered_at).max();
    let is_together = |peer: &&Peer| {
        let fell_silent_first = peer.silence.rounds > 0 && peer.missed_at < last_answer;
        peer.answered_at.is_some() && (peer.settings.is_expected || !fell_silent_first)
    };
    peers.filter(is_together).collect()
}

impl Judge {
    /// Whether a peer has stopped, its answers came back by this member alone, and no other peer's
    /// answers show that the member works.
    fn may_cut_off(&self, member: IfIndex, peer: &Peer) -> bool {
        let members = self.members.len();
        // The peers of one return path add up their silence, if other peers have answered meanwhile.
        // As in an outage, the judge need not wait for each of many peers.
        let missed = self.members.get(&member).map(|own| own.missed);
        let missed = missed.filter(|missed| self.silent_rounds < missed.rounds).unwrap_or_default();
        let has_stopped = |peer: &Peer| {
            peer.state() == PeerState::Stopped
                || (peer.silence.rounds > 0 && missed.is_long())
                || missed.rounds >= SILENT_PROBES
        };
        let clears_member = |other: &Peer| {
            !has_stopped(other)
                && (other.settings.takes_large || !peer.settings.takes_large)
                && other.return_paths(members).any(|path| path == member)
        };
        members > 1
            && has_stopped(peer)
            && peer.may_depend_on(member, members)
            && !self.answering_peers().any(clears_member)
    }

    /// Whether a peer has stopped, and a member that is dead inward could be the cause.
    pub fn may_be_cut_off(&self, id: PeerId) -> bool {
        let Some(peer) = self.peers.get(&id) else { return false };
        self.members.keys().any(|&member| self.may_cut_off(member, peer))
    }

    /// Whether a peer still answers, and has done so since another peer fell silent.
    pub fn outlives(&self, id: PeerId, silent: PeerId) -> bool {
        self.peers.get(&id).zip(self.peers.get(&silent)).is_some_and(|(peer, silent)| {
            peer.is_answering() && silent.silence.rounds > 0 && peer.answered_at > silent.missed_at
        })
    }

    /// If every member would be a suspect, the peers are the more likely cause, so no member is.
    pub(super) fn is_suspect(&self, member: IfIndex) -> bool {
        self.explains_silence(member)
            && !self.members.keys().all(|&other| self.explains_silence(other))
    }

    /// If all answers have stopped, the member must have carried them all. Otherwise one expected peer
    /// must have stopped, or two ordinary peers together. One ordinary peer has probably just gone.
    fn explains_silence(&self, member: IfIndex) -> bool {
        let members = self.members.len();
        if self.is_outage() {
            let last = silent_together(self.peers.values());
            return !last.is_empty() && last.iter().all(|peer| peer.may_depend_on(member, members));
        }
        let cut_off =
            Vec::from_iter(self.peers.values().filter(|peer| self.may_cut_off(member, peer)));
        cut_off.iter().any(|peer| peer.settings.is_expected)
            || silent_together(cut_off.into_iter()).len() > 1
    }
}
