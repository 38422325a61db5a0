//! An event as it is logged and streamed.

use std::{fmt, time::SystemTime};

use serde::{Serialize, Serializer};

use super::{
    rows::node_name,
    tables,
    text::{bits, count, printable, router_name},
};
use crate::{
    database::events::{Change, MemberEvent},
    reconcile::VerdictChange,
};

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Happening {
    VerdictChanged(VerdictChange),
    /// This reader was too slow for `count` events.
    EventsMissed {
        count: u64,
    },
    /// The ring buffer overflowed. What follows is the net change; anything briefer was missed.
    Resynchronized,
    #[serde(untagged)]
    Member(MemberEvent),
}

#[derive(Clone, Debug)]
pub struct Event {
    pub time: SystemTime,
    pub what: Happening,
}

impl Event {
    pub fn timestamp(&self) -> impl fmt::Display {
        humantime::format_rfc3339_micros(self.time.max(SystemTime::UNIX_EPOCH))
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Json<'a> {
            time: String,
            #[serde(flatten)]
            what: &'a Happening,
            message: String,
        }
        Json {
            time: self.timestamp().to_string(),
            what: &self.what,
            message: self.what.to_string(),
        }
        .serialize(serializer)
    }
}

impl fmt::Display for Happening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let MemberEvent { change, member } = match self {
            Self::Member(event) => event,
            Self::VerdictChanged(change) => {
                return write!(
                    f,
                    "{} is {}: {}",
                    printable(&change.bond),
                    change.verdict.name(),
                    printable(&change.explanation)
                );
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
