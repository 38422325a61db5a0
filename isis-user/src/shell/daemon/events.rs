//! Handing events to the log and to whoever is watching, without ever waiting for either.

use std::{sync::Arc, time::SystemTime};

use tokio::sync::broadcast;
use tracing::{error, info, warn};

use super::log;
use crate::{
    decision::finding::Status,
    edge::clock,
    model::{
        lsdb::events::{Change, DomainEvent, LinkChange, RouterChange},
        time::{Nanos, Throttle},
    },
    presentation::{
        event::{Event, EventKind},
        history::History,
    },
};

/// How far a reader may fall behind before it misses events.
const BACKLOG: usize = 1 << 14;

pub type Stream = broadcast::Sender<Arc<Event>>;

pub struct Events {
    pub stream: Stream,
    /// Copied on write, as the database is.
    pub history: Arc<History>,
    /// Keeps pace with the log's limit for additions.
    additions: Throttle,
}

impl Events {
    pub fn new() -> Self {
        Self {
            stream: Stream::new(BACKLOG),
            history: Arc::default(),
            additions: Throttle::new(log::BURST, log::INTERVAL),
        }
    }

    /// How many events about new LSPs anybody would read now.
    pub fn additions_wanted(&self, now: Nanos) -> usize {
        if self.stream.receiver_count() > 0 { usize::MAX } else { self.additions.available(now) }
    }

    pub fn publish(&mut self, kinds: impl Iterator<Item = EventKind>) {
        let (time, is_watched) = (SystemTime::now(), self.stream.receiver_count() > 0);
        for what in kinds {
            match &what {
                EventKind::Domain(event) => {
                    if event.is_addition() {
                        self.additions.take(clock::coarse_now());
                    }
                    write_to_log(event)
                }
                EventKind::VerdictChanged { finding, .. } | EventKind::FindingRaised(finding) => {
                    match finding.detail.status {
                        Status::Ok => info!("{what}"),
                        Status::Warning => warn!("{}", finding.sentence),
                        Status::Critical | Status::Unknown => error!("{}", finding.sentence),
                    }
                }
                // Apart, since the log is limited for each line of the source.
                EventKind::ProbeChanged(_) => info!("{what}"),
                EventKind::FindingCleared(_) => info!("{what}"),
                EventKind::Resynchronized | EventKind::EventsMissed { .. } => warn!("{what}"),
            }
            let event = Arc::new(Event { time, what });
            if is_watched {
                let _ = self.stream.send(event.clone());
            }
            Arc::make_mut(&mut self.history).note(event);
        }
    }
}

/// The log is limited for each of these lines apart, so a flood of one kind hides no other.
fn write_to_log(event: &DomainEvent) {
    match event {
        DomainEvent::Member(member) => match member.change {
            Change::MemberWithdrawn { .. } => info!("{event}"),
            Change::LabelConflict => warn!("{event}"),
            _ => info!("{event}"),
        },
        DomainEvent::Link(link) if link.change == LinkChange::Added => info!("{event}"),
        DomainEvent::Link(_) => info!("{event}"),
        DomainEvent::Router(router) if router.event == RouterChange::RouterReachable => {
            info!("{event}")
        }
        DomainEvent::Router(_) => warn!("{event}"),
    }
}
