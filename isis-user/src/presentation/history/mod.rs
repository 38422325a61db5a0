//! What the page shows of the past. Each part is bounded, and noting an event formats nothing.

mod lost_members;
mod ports;

use std::{collections::VecDeque, sync::Arc};

pub use lost_members::{LostMember, LostMembers};
pub use ports::{PortCondition, PortHistories, Spell};

use super::event::{Event, EventKind};
use crate::model::lsdb::events::{Change, DomainEvent, LinkChange};

/// Each kind has room of its own, so that a flood of one kind does not push out the other kinds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Relevance {
    ThisHost,
    Capacity,
    Routine,
}

impl Relevance {
    const ROOM: [usize; 3] = [60, 100, 40];

    pub fn of(event: &EventKind) -> Self {
        match event {
            EventKind::Domain(DomainEvent::Member(event)) => match event.change {
                Change::MemberWithdrawn { .. } | Change::LabelConflict => Self::Capacity,
                _ => Self::Routine,
            },
            EventKind::Domain(DomainEvent::Link(event)) if event.change == LinkChange::Added => {
                Self::Routine
            }
            EventKind::Domain(_) | EventKind::Resynchronized => Self::Capacity,
            _ => Self::ThisHost,
        }
    }
}

#[derive(Clone, Default)]
pub struct History {
    /// By `Relevance`, each with its number among all.
    events: [VecDeque<(u64, Arc<Event>)>; Relevance::ROOM.len()],
    pub events_noted: u64,
    pub lost_members: LostMembers,
    pub ports: PortHistories,
}

impl History {
    pub fn note(&mut self, event: Arc<Event>) {
        if let EventKind::Domain(DomainEvent::Member(member)) = &event.what {
            self.lost_members.note(member, event.time);
        }
        let kind = Relevance::of(&event.what) as usize;
        if self.events[kind].len() == Relevance::ROOM[kind] {
            self.events[kind].pop_front();
        }
        self.events[kind].push_back((self.events_noted, event));
        self.events_noted += 1;
    }

    /// The newest first, each with its number.
    pub fn events(&self) -> Vec<(u64, &Event)> {
        let all = self.events.iter().flatten();
        let mut events = Vec::from_iter(all.map(|(number, event)| (*number, &**event)));
        events.sort_by_key(|&(number, _)| std::cmp::Reverse(number));
        events
    }
}
