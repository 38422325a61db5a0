//! An event as it is logged and streamed.

use std::{fmt, time::SystemTime};

use serde::{Serialize, Serializer};

use super::{
    check::status_word,
    finding::{Detail, probe, sentence, verdict::explanation},
    text::{count, printable, timestamp},
};
use crate::{
    decision::{
        bond::{Verdict, VerdictChange},
        finding::{Finding, FindingChange, Status},
        probe::HealthChange,
    },
    model::lsdb::events::DomainEvent,
};

/// A finding, and its sentence.
#[derive(Clone, Debug, Serialize)]
pub struct Worded {
    #[serde(flatten)]
    pub detail: Detail,
    #[serde(skip)]
    pub sentence: String,
}

impl Worded {
    fn of(finding: &Finding) -> Self {
        Self { detail: Detail::of(finding), sentence: sentence(finding) }
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum EventKind {
    VerdictChanged {
        bond: String,
        previous: Option<Verdict>,
        verdict: Verdict,
        explanation: String,
        #[serde(flatten)]
        finding: Worded,
    },
    ProbeChanged(HealthChange),
    FindingRaised(Worded),
    FindingCleared(Worded),
    /// This reader was too slow for `count` events.
    EventsMissed {
        count: u64,
    },
    /// The ring buffer overflowed. What follows is the net change; anything briefer was missed.
    Resynchronized,
    #[serde(untagged)]
    Domain(DomainEvent),
}

impl From<VerdictChange> for EventKind {
    fn from(VerdictChange { previous, bond }: VerdictChange) -> Self {
        Self::VerdictChanged {
            finding: Worded::of(&Finding::of_verdict(&bond)),
            explanation: explanation(&bond),
            verdict: bond.verdict,
            bond: bond.name,
            previous,
        }
    }
}

impl From<FindingChange> for EventKind {
    fn from(change: FindingChange) -> Self {
        match change {
            FindingChange::Raised(finding) => Self::FindingRaised(Worded::of(&finding)),
            FindingChange::Cleared(finding) => Self::FindingCleared(Worded::of(&finding)),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    pub time: SystemTime,
    pub what: EventKind,
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Json<'a> {
            time: String,
            #[serde(flatten)]
            what: &'a EventKind,
            message: String,
        }
        Json { time: timestamp(self.time), what: &self.what, message: self.what.to_string() }
            .serialize(serializer)
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Domain(event) => event.fmt(f),
            Self::FindingRaised(finding) if finding.detail.status != Status::Ok => {
                write!(f, "{}: {}", status_word(finding.detail.status), finding.sentence)
            }
            Self::VerdictChanged { finding, .. } | Self::FindingRaised(finding) => {
                f.write_str(&finding.sentence)
            }
            Self::ProbeChanged(change) => f.write_str(&printable(&probe::change(change))),
            Self::FindingCleared(finding) => write!(f, "no longer so: {}", finding.sentence),
            Self::EventsMissed { count: missed } => {
                write!(f, "{} missed: this reader was too slow", count(*missed, "event"))
            }
            Self::Resynchronized => f.write_str(
                "changes came faster than they were read; the maps were read again, and brief changes were missed",
            ),
        }
    }
}
