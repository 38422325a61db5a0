//! The three-way handshake of RFC 5303, and the checks that come before it.

use std::fmt;

use isis_common::ids::SystemId;
use tracing::warn;

use crate::{
    clock::{self, Nanos},
    config::SpeakerConfig,
    protocol::hello::{
        AdjacencyState::{self, Down, Initializing, Up},
        Hello, ThreeWay,
    },
};

/// There is only one.
const CIRCUIT_ID: u32 = 1;

/// Why a hello forms no adjacency.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    OwnId,
    Lan(SystemId),
    Level(SystemId),
    Area(SystemId),
    NotAlias(SystemId),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OwnId => write!(
                f,
                "duplicate system id: a hello came from the speaker's own; give `net` one that nobody else uses, or find the loop"
            ),
            Self::Lan(from) => {
                write!(f, "{from} sends LAN hellos; make its interface point-to-point")
            }
            Self::Level(from) => {
                write!(f, "{from} does not run the speaker's level on this link; change `level`")
            }
            Self::Area(from) => write!(f, "{from} is in another area; change `net`"),
            Self::NotAlias(from) => write!(
                f,
                "{from} is not the router that `alias` names; an extended LSP set may link to no other"
            ),
        }
    }
}

struct Peer {
    system: SystemId,
    circuit: Option<u32>,
    state: AdjacencyState,
    expires: Nanos,
}

#[derive(Default)]
pub struct Adjacency {
    /// `None` is the down state.
    peer: Option<Peer>,
    refused: Option<(Refusal, Nanos)>,
}

fn admit(hello: &Hello, config: &SpeakerConfig) -> Result<(), Refusal> {
    let from = hello.source;
    // RFC 5311 section 4.2.4 ties an extended LSP set to its router's areas at either level.
    let needs_area = config.level == 1 || config.alias.is_some();
    if from == config.net.system {
        Err(Refusal::OwnId)
    } else if hello.lan.is_some() {
        Err(Refusal::Lan(from))
    } else if hello.levels & config.level == 0 {
        Err(Refusal::Level(from))
    } else if needs_area && !hello.areas.contains(&config.net.area) {
        Err(Refusal::Area(from))
    } else if config.alias.is_some_and(|alias| alias != from) {
        Err(Refusal::NotAlias(from))
    } else {
        Ok(())
    }
}

impl Adjacency {
    pub fn neighbor_if_up(&self) -> Option<SystemId> {
        self.peer.as_ref().filter(|peer| peer.state == Up).map(|peer| peer.system)
    }

    pub fn refusal(&self, now: Nanos) -> Option<&Refusal> {
        self.refused.as_ref().filter(|(_, until)| now < *until).map(|(refusal, _)| refusal)
    }

    pub fn three_way(&self) -> ThreeWay {
        let peer = self.peer.as_ref();
        ThreeWay {
            state: peer.map_or(Down, |peer| peer.state),
            circuit: Some(CIRCUIT_ID),
            neighbor: peer.map(|peer| peer.system),
            neighbor_circuit: peer.and_then(|peer| peer.circuit),
        }
    }

    pub fn reset(&mut self) {
        self.peer = None;
    }

    pub fn expire(&mut self, now: Nanos) {
        self.peer.take_if(|peer| now >= peer.expires);
    }

    pub fn hear(&mut self, hello: &Hello, config: &SpeakerConfig, now: Nanos) {
        let expires = now + clock::seconds(hello.hold_seconds);
        if let Err(refusal) = admit(hello, config) {
            if self.refusal(now) != Some(&refusal) {
                warn!("no adjacency on {}: {refusal}", config.interface);
            }
            self.refused = Some((refusal, expires));
            self.peer.take_if(|peer| peer.system == hello.source);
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
            .filter(|peer| (peer.system, peer.circuit) == (hello.source, circuit))
            .map_or(Down, |peer| peer.state);
        // Section 3.2's table. A neighbour without the TLV does ISO 10589's two-way handshake.
        let state = match (ours, hello.three_way.map(|theirs| theirs.state)) {
            (_, Some(Down)) => Initializing,
            (Down, Some(Up)) => Down,
            _ => Up,
        };
        self.peer =
            (state != Down).then_some(Peer { system: hello.source, circuit, state, expires });
    }
}
