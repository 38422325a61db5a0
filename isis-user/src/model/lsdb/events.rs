//! What changed between two states of a router's members.

use std::{collections::BTreeSet, sync::Arc};

use serde::Serialize;

use super::Member;
use crate::protocol::bundle::{Sid, attributes::Attributes};

/// Why a member went away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    Update,
    Purge,
    Expiry,
    /// Its LSP's newest version did not fit the maps, so it may well still be advertised.
    MapFull,
    /// Its LSP is not the one that the neighbours have.
    Retracted,
}

impl Cause {
    pub const ALL: [Self; 5] =
        [Self::Update, Self::Purge, Self::Expiry, Self::MapFull, Self::Retracted];

    pub fn name(self) -> &'static str {
        ["update", "purge", "expiry", "map-full", "retracted"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Change {
    MemberAdded,
    MemberWithdrawn { cause: Cause },
    AttributesChanged { previous_attributes: Arc<Attributes> },
    SidsChanged { previous_sids: Vec<Sid> },
    LabelConflict,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct MemberEvent {
    #[serde(flatten)]
    pub change: Change,
    /// As it is now or, if withdrawn, as it was.
    #[serde(flatten)]
    pub member: Member,
}

/// Compares two lists that are sorted by key.
pub fn compare(
    before: Vec<Member>,
    after: Vec<Member>,
    cause: Cause,
    events: &mut Vec<MemberEvent>,
) {
    let withdrawn = |member| MemberEvent { change: Change::MemberWithdrawn { cause }, member };
    let mut before = before.into_iter().peekable();
    for member in after {
        events.extend(
            std::iter::from_fn(|| before.next_if(|old| old.key() < member.key())).map(withdrawn),
        );
        let old = before.next_if(|old| old.key() == member.key());
        let conflict = member.label_conflict && !old.as_ref().is_some_and(|old| old.label_conflict);
        let conflict =
            conflict.then(|| MemberEvent { change: Change::LabelConflict, member: member.clone() });
        match old {
            None => events.push(MemberEvent { change: Change::MemberAdded, member }),
            Some(old) => {
                let same_sids = old.sids == member.sids
                    || BTreeSet::from_iter(&old.sids) == BTreeSet::from_iter(&member.sids);
                if old.attributes != member.attributes {
                    events.push(MemberEvent {
                        change: Change::AttributesChanged { previous_attributes: old.attributes },
                        member: member.clone(),
                    });
                }
                if !same_sids {
                    events.push(MemberEvent {
                        change: Change::SidsChanged { previous_sids: old.sids },
                        member,
                    });
                }
            }
        }
        events.extend(conflict);
    }
    events.extend(before.map(withdrawn));
}
