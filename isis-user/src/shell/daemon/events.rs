//! Handing events to the log and to whoever is watching, without ever waiting for either.

use std::{sync::Arc, time::SystemTime};

use tokio::sync::broadcast;
use tracing::{error, info, warn};

use crate::{
    decision::finding::Status,
    model::lsdb::events::{Cause, Change, MemberEvent},
    presentation::event::{Event, EventKind},
};

/// How far a reader may fall behind before it misses events.
const BACKLOG: usize = 1 << 14;

pub type Stream = broadcast::Sender<Arc<Event>>;

pub struct Events {
    pub stream: Stream,
    /// By `Cause`.
    pub withdrawals: [u64; Cause::ALL.len()],
}

impl Events {
    pub fn new() -> Self {
        Self { stream: Stream::new(BACKLOG), withdrawals: Default::default() }
    }

    pub fn publish(&mut self, kinds: impl Iterator<Item = EventKind>) {
        let (time, is_watched) = (SystemTime::now(), self.stream.receiver_count() > 0);
        for what in kinds {
            // The log is limited for each of these lines apart, so a flood of one kind hides no other.
            match &what {
                EventKind::Member(MemberEvent {
                    change: Change::MemberWithdrawn { cause },
                    ..
                }) => {
                    self.withdrawals[*cause as usize] += 1;
                    info!("{what}");
                }
                EventKind::Member(MemberEvent { change: Change::LabelConflict, .. }) => {
                    warn!("{what}")
                }
                EventKind::Member(_) => info!("{what}"),
                EventKind::VerdictChanged { finding, .. } | EventKind::FindingRaised(finding) => {
                    match finding.detail.status {
                        Status::Ok => info!("{what}"),
                        Status::Warning => warn!("{}", finding.sentence),
                        Status::Critical | Status::Unknown => error!("{}", finding.sentence),
                    }
                }
                EventKind::FindingCleared(_) => info!("{what}"),
                EventKind::Resynchronized | EventKind::EventsMissed { .. } => warn!("{what}"),
            }
            if is_watched {
                let _ = self.stream.send(Arc::new(Event { time, what }));
            }
        }
    }
}
