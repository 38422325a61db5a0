//! What is held for and against one member.

use std::collections::{BTreeSet, VecDeque};

use isis_common::ids::SystemId;

use super::{OUTAGE_ROUNDS, round::Score, tally::Way};
use crate::model::{
    interface::IfIndex,
    probe::{Direction, Health, ProbeState},
};

/// Rounds without a return that make a member dead. The last two must each have a witness.
const DEAD_ROUNDS: u32 = 3;
const WITNESSED_ROUNDS: u32 = 2;
const DEAD_PROBES: u32 = 32;
/// Chance alone gives such a streak once in e²⁰, or 500 million.
const PROOF: f64 = 20.0;
/// A hold doubles this many times at most, and is forgiven after as long as the longest.
const MOST_DOUBLINGS: u32 = 5;
/// Enough for two members of the largest bundle to have one in common.
const WAYS_BACK_KEPT: usize = 32;

/// The rounds since a member's last return.
#[derive(Clone, Copy, Default)]
pub struct Streak {
    pub rounds: u32,
    probes: u32,
    /// Those of the rounds in which a witness's probe came back, and the rounds since the last such.
    witnessed: u32,
    pub unwitnessed: u32,
    /// The negative logarithm of the chance that a healthy member would have this streak.
    surprise: f64,
}

impl Streak {
    /// Flows and the order of sending are random. So unless the member itself is at fault, the
    /// returns are a random draw from `all` its own and its witnesses' probes, whatever else is
    /// losing them.
    pub fn extend(&mut self, own: Score, all: Score) {
        let missed =
            |drawn: u32| f64::from(all.sent - drawn) / f64::from(all.sent - all.returned - drawn);
        self.rounds = self.rounds.saturating_add(1);
        self.probes = self.probes.saturating_add(own.sent);
        self.witnessed = self.witnessed.saturating_add((all.returned > 0).into());
        self.unwitnessed = if all.returned > 0 { 0 } else { self.unwitnessed.saturating_add(1) };
        self.surprise += (0..own.sent).map(|drawn| missed(drawn).ln()).sum::<f64>();
        // As in an outage of all, what was known lapses.
        if self.unwitnessed >= OUTAGE_ROUNDS {
            *self = Self { rounds: self.rounds, unwitnessed: self.unwitnessed, ..Self::default() };
        }
    }

    pub fn is_proof(&self) -> bool {
        self.rounds >= DEAD_ROUNDS
            && self.witnessed >= WITNESSED_ROUNDS
            && self.probes >= DEAD_PROBES
            && self.surprise >= PROOF
    }

    /// Its witnesses' probes are lost too, or it has none.
    pub fn is_inconclusive(&self) -> bool {
        self.unwitnessed >= OUTAGE_ROUNDS
    }

    /// More of its losses would tell nothing new.
    pub fn has_ended_inquiry(&self) -> bool {
        self.is_proof() || self.is_inconclusive()
    }
}

/// A fault that stands for some rounds after its last evidence, and longer each time it comes back.
#[derive(Clone, Copy, Default)]
pub struct Hold {
    left: u32,
    doublings: u32,
    /// Until this runs out, another fault is a relapse.
    probation: u32,
}

impl Hold {
    pub fn stands(&self) -> bool {
        self.left > 0
    }

    pub fn confirm(&mut self, rounds: u32) {
        if !self.stands() {
            let is_relapse = self.probation > 0;
            self.doublings = if is_relapse { MOST_DOUBLINGS.min(self.doublings + 1) } else { 0 };
        }
        self.left = rounds << self.doublings;
        self.probation = self.left + (rounds << MOST_DOUBLINGS);
    }

    pub fn pass_round(&mut self) {
        self.left = self.left.saturating_sub(1);
        self.probation = self.probation.saturating_sub(1);
    }
}

/// A member as a way back.
#[derive(Clone, Copy, Default)]
pub struct Inlet {
    /// Whether the router is known to send by it.
    pub is_used: bool,
    /// The round of the arrival that ended its last silence.
    pub used_since: u64,
    /// How many probes had come back by any member at its last arrival.
    pub last_arrival: u64,
    /// The same at the last return of one of its own probes, which shows that its router works.
    pub last_own_return: u64,
    /// Rounds in a row in which its own probes returned, and no flow was lost for good.
    pub calm_rounds: u32,
    pub quiet_rounds: u32,
}

#[derive(Clone, Default)]
pub struct Member {
    pub key: IfIndex,
    /// At its far end, if that is known.
    pub router: Option<SystemId>,
    /// The keys of the members that its latest probes came back by.
    pub ways_back: VecDeque<IfIndex>,
    /// The keys of the siblings that have shared one of those since its last return.
    pub companions: BTreeSet<IfIndex>,
    /// Rounds since it became usable.
    pub age: u32,
    /// Rounds since one of its probes came back, if any has.
    pub quiet_rounds: Option<u32>,
    /// Rounds in a row in which its port has refused every probe.
    pub refused_rounds: u32,
    /// For how many more rounds its port is known to take other traffic.
    pub carrying_rounds: u32,
    /// The share of its probes that came back in the last few rounds.
    pub passing: f64,
    pub streak: Streak,
    /// For how many more rounds an inconclusive streak is reported.
    pub doubt_rounds: u32,
    pub inlet: Inlet,
    pub dead_out: Hold,
    pub dead_in: Hold,
    /// It was dead inward, and nothing has shown otherwise. That outlasts an outage of the probes.
    pub was_dead_in: bool,
    /// By [`Way`]: while it is lossy, how many samples have passed since the last was lost.
    pub lossy: [Option<u32>; 2],
    pub drops_large: [bool; 2],
    /// Its probes come back by itself, and no other's do, so the two ways cannot be told apart.
    pub loops_alone: bool,
    pub loss: f64,
}

impl Member {
    /// What it keeps of its past when it becomes usable again.
    pub fn rejoined(self, arrivals: u64) -> Self {
        let inlet = Inlet { last_arrival: arrivals, ..Inlet::default() };
        let streak = Streak::default();
        Self {
            age: 0,
            quiet_rounds: None,
            refused_rounds: 0,
            doubt_rounds: 0,
            streak,
            inlet,
            ..self
        }
    }

    pub fn pass_round(&mut self, score: Score) {
        let is_refused = score.refused > 0 && score.sent == 0;
        self.refused_rounds = if is_refused { self.refused_rounds.saturating_add(1) } else { 0 };
        self.passing +=
            (f64::from(score.returned) / f64::from(score.sent.max(1)) - self.passing) / 4.0;
        self.carrying_rounds = self.carrying_rounds.saturating_sub(1);
        self.doubt_rounds = self.doubt_rounds.saturating_sub(1);
        self.age = self.age.saturating_add(1);
        self.quiet_rounds = self.quiet_rounds.map(|rounds| rounds.saturating_add(1));
        self.inlet.quiet_rounds = self.inlet.quiet_rounds.saturating_add(1);
        self.dead_out.pass_round();
        self.dead_in.pass_round();
    }

    /// One of its probes has come back, by the member with the key `way_back`.
    pub fn note_return(&mut self, way_back: IfIndex) {
        (self.streak, self.quiet_rounds) = (Streak::default(), Some(0));
        self.companions.clear();
        self.ways_back.truncate(WAYS_BACK_KEPT - 1);
        self.ways_back.push_front(way_back);
    }

    pub fn is_stuck(&self, rounds: u32) -> bool {
        self.refused_rounds > rounds && self.carrying_rounds == 0
    }

    pub fn is_lossy(&self, way: Way) -> bool {
        self.lossy[way as usize].is_some()
    }

    pub fn fault(&self) -> Option<Health> {
        let faults = [
            (ProbeState::Down, false, [self.dead_out.stands(), self.dead_in.stands()]),
            (ProbeState::Lossy, false, self.lossy.map(|clean| clean.is_some())),
            (ProbeState::Lossy, true, self.drops_large),
        ];
        faults.into_iter().find_map(|(state, large_only, ways)| {
            let direction = match ways {
                [true, true] => Direction::Both,
                [true, false] => Direction::Out,
                [false, true] => Direction::In,
                [false, false] => return None,
            };
            Some(Health { state, direction: (!self.loops_alone).then_some(direction), large_only })
        })
    }
}
