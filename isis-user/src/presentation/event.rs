//! An event as it is logged and streamed.

use std::{fmt, time::SystemTime};

use serde::{Serialize, Serializer};

use super::{
    check::status_word,
    finding::{Detail, sentence, verdict::explanation},
    rows::node_name,
    tables,
    text::{bits, count, router_name, timestamp},
};
use crate::{
    decision::{
        bond::{Verdict, VerdictChange},
        finding::{Finding, FindingChange, Status},
    },
    model::lsdb::events::{Cause, Change, MemberEvent},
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
    FindingRaised(Worded),
    FindingCleared(Worded),
    /// This reader was too slow for `count` events.
    EventsMissed {
        count: u64,
    },
    /// The ring buffer overflowed. What follows is the net change; anything briefer was missed.
    Resynchronized,
    #[serde(untagged)]
    Member(MemberEvent),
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
        let MemberEvent { change, member } = match self {
            Self::Member(event) => event,
            Self::FindingRaised(finding) if finding.detail.status != Status::Ok => {
                return write!(f, "{}: {}", status_word(finding.detail.status), finding.sentence);
            }
            Self::VerdictChanged { finding, .. } | Self::FindingRaised(finding) => {
                return f.write_str(&finding.sentence);
            }
            Self::FindingCleared(finding) => {
                return write!(f, "no longer so: {}", finding.sentence);
            }
            Self::EventsMissed { count: missed } => {
                return write!(f, "{} missed: this reader was too slow", count(*missed, "event"));
            }
            Self::Resynchronized => {
                return write!(
                    f,
                    "changes came faster than they were read; the maps were read again, and brief changes were missed"
                );
            }
        };
        let (router, neighbor) = (
            router_name(member.originator, member.hostname.as_deref()),
            node_name(member.neighbor, member.neighbor_hostname.as_deref()),
        );
        write!(f, "L{} {router} -> {neighbor}", member.level)?;
        member.parent.iter().try_for_each(|parent| write!(f, " ({parent})"))?;
        write!(f, ": member {}", member.link_id)?;
        let bandwidth = || {
            member
                .attributes
                .max_bandwidth_bps
                .map(|bps| format!(" ({})", bits(bps)))
                .unwrap_or_default()
        };
        match change {
            Change::MemberAdded => write!(f, "{} added", bandwidth()),
            Change::MemberWithdrawn { cause: Cause::Retracted } => {
                write!(f, "{} withdrawn: the neighbours do not have its LSP", bandwidth())
            }
            Change::MemberWithdrawn { cause } => {
                write!(f, "{} withdrawn by {}", bandwidth(), cause.name())
            }
            Change::AttributesChanged { previous_attributes: old } => write!(
                f,
                " attributes changed from [{}] to [{}]",
                tables::attributes(old),
                tables::attributes(&member.attributes)
            ),
            Change::SidsChanged { previous_sids: old } => write!(
                f,
                " SIDs changed from [{}] to [{}]",
                tables::sids(old),
                tables::sids(&member.sids)
            ),
            Change::LabelConflict => write!(
                f,
                " shares a label of [{}] with another member, without the S flag",
                tables::sids(&member.sids)
            ),
        }
    }
}
