//! What changed between two states of a router's members, of its links, or of its reachability.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use isis_common::ids::SystemId;
use serde::Serialize;

use super::{Link, Member};
use crate::protocol::bundle::{Parent, Sid, attributes::Attributes};

/// Why a member or a link went away.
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

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "event")]
pub enum LinkChange {
    #[serde(rename = "link-added")]
    Added,
    #[serde(rename = "link-withdrawn")]
    Withdrawn { cause: Cause },
    #[serde(rename = "link-bandwidth-changed")]
    BandwidthChanged { previous_bandwidth_bps: Option<u64> },
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LinkEvent {
    #[serde(flatten)]
    pub change: LinkChange,
    /// As it is now or, if withdrawn, as it was.
    #[serde(flatten)]
    pub link: Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum RouterChange {
    RouterUnreachable,
    RouterReachable,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct RouterEvent {
    pub event: RouterChange,
    pub level: u8,
    pub instance: u16,
    pub topology: u16,
    pub originator: SystemId,
    pub hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hostname_shared: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum DomainEvent {
    Member(MemberEvent),
    Link(Box<LinkEvent>),
    Router(RouterEvent),
}

impl DomainEvent {
    pub fn is_addition(&self) -> bool {
        match self {
            Self::Member(event) => event.change == Change::MemberAdded,
            Self::Link(event) => event.change == LinkChange::Added,
            Self::Router(_) => false,
        }
    }
}

/// Compares the links from one node to one neighbour. Withdrawals come first.
pub fn compare_links(before: Vec<Link>, mut after: Vec<Link>, cause: Cause) -> Vec<LinkEvent> {
    let mut before = VecDeque::from(before);
    let is_same = |old: &Link, new: &Link| Parent::any_among(&old.identifiers, &new.identifiers);
    let bandwidth = |link: &Link| link.attributes.max_bandwidth_bps;
    // Parallel links that nothing identifies are told apart by their bandwidth, as far as that goes.
    type Matcher<'a> = &'a dyn Fn(&Link, &Link) -> bool;
    let matchers: [Matcher<'_>; 3] = [
        &|old, new| is_same(old, new) == Some(true),
        &|old, new| is_same(old, new).is_none() && bandwidth(old) == bandwidth(new),
        &|old, new| is_same(old, new).is_none(),
    ];
    let mut changed = Vec::new();
    for matches in matchers {
        for link in std::mem::take(&mut after) {
            match before.iter().position(|old| matches(old, &link)).and_then(|at| before.remove(at))
            {
                None => after.push(link),
                Some(old) if bandwidth(&old) == bandwidth(&link) => {}
                Some(old) => {
                    let change =
                        LinkChange::BandwidthChanged { previous_bandwidth_bps: bandwidth(&old) };
                    changed.push(LinkEvent { change, link });
                }
            }
        }
    }
    let withdrawn = |link| LinkEvent { change: LinkChange::Withdrawn { cause }, link };
    let added = |link| LinkEvent { change: LinkChange::Added, link };
    before.into_iter().map(withdrawn).chain(changed).chain(after.into_iter().map(added)).collect()
}

/// Compares two lists that are sorted by key.
pub fn compare_members(before: Vec<Member>, after: Vec<Member>, cause: Cause) -> Vec<MemberEvent> {
    let mut events = Vec::new();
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
    events
}
