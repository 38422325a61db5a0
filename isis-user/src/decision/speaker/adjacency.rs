//! The three-way handshake of RFC 5303, and the checks that come before it.

use isis_common::ids::SystemId;

use crate::{
    decision::finding::speaker::SpeakerCondition::{self, *},
    model::{
        config::SpeakerConfig,
        flaps::Flaps,
        time::{self, Nanos},
    },
    protocol::hello::{
        AdjacencyState::{self, Down, Initializing, Up},
        Hello, ThreeWay,
    },
};

/// The speaker has only one circuit.
const CIRCUIT_ID: u32 = 1;

struct AdjacentRouter {
    hello: Hello,
    state: AdjacencyState,
    expires: Nanos,
}

impl AdjacentRouter {
    fn circuit(&self) -> Option<u32> {
        self.hello.three_way?.circuit
    }
}

#[derive(Default)]
pub struct Adjacency {
    /// `None` is the down state.
    peer: Option<AdjacentRouter>,
    refused: Option<(SpeakerCondition, Nanos)>,
    drops: Flaps,
}

fn admit(hello: &Hello, config: &SpeakerConfig) -> Result<(), SpeakerCondition> {
    let from = hello.source;
    // RFC 5311 section 4.2.4 ties an extended LSP set to its router's areas at either level.
    let needs_area = config.level == 1 || config.alias.is_some();
    if from == config.net.system {
        Err(SpeakerHearsItself {})
    } else if hello.lan.is_some() {
        Err(SpeakerOnLan { from })
    } else if hello.levels & config.level == 0 {
        Err(SpeakerLevelMismatch { from })
    } else if needs_area && !hello.areas.contains(&config.net.area) {
        Err(SpeakerAreaMismatch { from })
    } else if config.alias.is_some_and(|alias| alias != from) {
        Err(SpeakerAliasMismatch { from })
    } else {
        Ok(())
    }
}

impl Adjacency {
    pub fn neighbor_if_up(&self) -> Option<SystemId> {
        self.peer.as_ref().filter(|peer| peer.state == Up).map(|peer| peer.hello.source)
    }

    pub fn peer_hello(&self) -> Option<&Hello> {
        self.peer.as_ref().map(|peer| &peer.hello)
    }

    /// Whether a hello that came by another member of the speaker's bundle belongs to this
    /// adjacency. That member may instead have an adjacency of its own, with another circuit id.
    pub fn may_continue_with(&self, hello: &Hello) -> bool {
        let circuit = hello.three_way.and_then(|theirs| theirs.circuit);
        self.peer
            .as_ref()
            .is_none_or(|peer| (peer.hello.source, peer.circuit()) == (hello.source, circuit))
    }

    /// Why there is no adjacency, if a hello was refused.
    pub fn refusal(&self, now: Nanos) -> Option<SpeakerCondition> {
        let (refusal, until) = self.refused.clone()?;
        (now < until && self.neighbor_if_up().is_none()).then_some(refusal)
    }

    pub fn conditions(&self, config: &SpeakerConfig, now: Nanos) -> Vec<SpeakerCondition> {
        let state = match (self.peer.as_ref().filter(|peer| peer.state == Up), self.refusal(now)) {
            // ISO 10589 section 7.2.9.2: a router that reaches another area says so at level 1.
            (Some(AdjacentRouter { hello, .. }), _) => (!hello.areas.contains(&config.net.area))
                .then_some(SpeakerOtherArea {
                    neighbor: hello.source,
                    runs_level_1: hello.levels & 1 != 0,
                }),
            (None, refusal) => refusal.or(Some(SpeakerNoAdjacency {})),
        };
        let flapping = self.drops.flapping(now);
        let flapping = flapping
            .map(|(drops, within_seconds)| SpeakerAdjacencyFlapping { drops, within_seconds });
        flapping.into_iter().chain(state).collect()
    }

    pub fn three_way(&self) -> ThreeWay {
        let peer = self.peer.as_ref();
        ThreeWay {
            state: peer.map_or(Down, |peer| peer.state),
            circuit: Some(CIRCUIT_ID),
            neighbor: peer.map(|peer| peer.hello.source),
            neighbor_circuit: peer.and_then(AdjacentRouter::circuit),
        }
    }

    pub fn reset(&mut self) {
        self.peer = None;
    }

    fn replace_peer(&mut self, peer: Option<AdjacentRouter>, now: Nanos) {
        let before = self.neighbor_if_up();
        let old = std::mem::replace(&mut self.peer, peer);
        if let Some(old) = old.filter(|_| before.is_some() && self.neighbor_if_up() != before) {
            self.drops.note(time::seconds(old.hello.hold_seconds), now);
        }
    }

    pub fn expire(&mut self, now: Nanos) {
        if self.peer.as_ref().is_some_and(|peer| now >= peer.expires) {
            self.replace_peer(None, now);
        }
    }

    pub fn hear(&mut self, hello: Hello, config: &SpeakerConfig, now: Nanos) {
        let expires = now + time::seconds(hello.hold_seconds);
        if let Err(refusal) = admit(&hello, config) {
            self.refused = Some((refusal, expires));
            if self.peer_hello().is_some_and(|last| last.source == hello.source) {
                self.replace_peer(None, now);
            }
            return;
        }
        let names_another = |theirs: ThreeWay| {
            theirs.neighbor.is_some_and(|id| id != config.net.system)
                || theirs.neighbor_circuit.is_some_and(|id| id != CIRCUIT_ID)
        };
        if hello.three_way.is_some_and(names_another) {
            return;
        }
        let circuit = hello.three_way.and_then(|theirs| theirs.circuit);
        let ours = self
            .peer
            .as_ref()
            .filter(|peer| (peer.hello.source, peer.circuit()) == (hello.source, circuit))
            .map_or(Down, |peer| peer.state);
        // Section 3.2's table. A neighbour without the TLV does ISO 10589's two-way handshake.
        let state = match (ours, hello.three_way.map(|theirs| theirs.state)) {
            (_, Some(Down)) => Initializing,
            (Down, Some(Up)) => Down,
            _ => Up,
        };
        self.replace_peer((state != Down).then_some(AdjacentRouter { hello, state, expires }), now);
    }
}
