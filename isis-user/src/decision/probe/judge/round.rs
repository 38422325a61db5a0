//! The probes that are sent together, once an interval.

use crate::model::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeId {
    pub round: u64,
    pub index: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Counts towards the loss. Members send as many each, so that their losses compare.
    Sample,
    /// Only tells whether the member passes anything.
    Extra,
    /// Of full size, now and then.
    LargeCheck,
    /// Of full size, since a check was lost.
    LargeTest,
    /// Follows a lost probe, by its member and in its flow, to see where that comes back.
    Trace { origin: ProbeId, attempt: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It has not come back, so far.
    Lost,
    /// By this member, if by one that is probed.
    Returned { port: Option<usize>, round_trip: Option<Nanos> },
    /// The member's own queue or driver would not take it.
    Refused,
    /// It says nothing about any member.
    Void,
}

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub member: usize,
    /// Decides the source port, and the label if there is one.
    pub flow: u32,
    pub purpose: Purpose,
    pub fate: Fate,
    /// The member by which its flow comes back, going by itself or by a trace.
    pub way_back: Option<usize>,
}

impl Probe {
    pub fn new(member: usize, flow: u32, purpose: Purpose) -> Self {
        Self { member, flow, purpose, fate: Fate::Lost, way_back: None }
    }

    pub fn is_large(&self) -> bool {
        matches!(self.purpose, Purpose::LargeCheck | Purpose::LargeTest)
    }

    pub fn has_returned(&self) -> bool {
        matches!(self.fate, Fate::Returned { .. })
    }
}

pub struct Round {
    pub number: u64,
    /// When the last of it had been sent.
    pub closed_at: Nanos,
    pub probes: Vec<Probe>,
    /// Its losses may be the host's own, or are those of an outage of all members.
    pub is_void: bool,
}

/// The small probes, in flows of their own, that one member sent in one round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    pub sent: u32,
    pub returned: u32,
    pub refused: u32,
}

impl Score {
    pub fn plus(self, other: Self) -> Self {
        Self {
            sent: self.sent + other.sent,
            returned: self.returned + other.returned,
            refused: self.refused + other.refused,
        }
    }
}

impl Round {
    pub fn scores(&self, members: usize) -> Vec<Score> {
        let mut scores = vec![Score::default(); members];
        let is_fresh = |probe: &&Probe| matches!(probe.purpose, Purpose::Sample | Purpose::Extra);
        for probe in self.probes.iter().filter(is_fresh) {
            let score = &mut scores[probe.member];
            score.sent += u32::from(probe.fate == Fate::Lost || probe.has_returned());
            score.returned += u32::from(probe.has_returned());
            score.refused += u32::from(probe.fate == Fate::Refused);
        }
        scores
    }
}
