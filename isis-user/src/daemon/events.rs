//! Handing events to the log and to whoever is watching, without ever waiting for either.

use std::{sync::Arc, time::SystemTime};

use tokio::sync::broadcast;
use tracing::{info, warn};

use crate::{
    database::events::{Change, MemberEvent},
    report::event::{Event, Happening},
};

/// How far a reader may fall behind before it misses events.
const BACKLOG: usize = 1 << 14;

pub type Stream = broadcast::Sender<Arc<Event>>;

pub struct Events {
    pub stream: Stream,
    /// By `Cause`.
    pub withdrawals: [u64; 4],
}

impl Events {
    pub fn new() -> Self {
        Self { stream: Stream::new(BACKLOG), withdrawals: [0; 4] }
    }

    pub fn publish(&mut self, happenings: impl Iterator<Item = Happening>) {
        let (time, is_watched) = (SystemTime::now(), self.stream.receiver_count() > 0);
        for what in happenings {
            // The log is limited for each of these lines apart, so a flood of one kind hides no other.
            match &what {
                Happening::Member(MemberEvent {
                    change: Change::MemberWithdrawn { cause },
                    ..
                }) => {
                    self.withdrawals[*cause as usize] += 1;
                    info!("{what}");
                }
                Happening::Member(MemberEvent { change: Change::LabelConflict, .. }) => {
                    warn!("{what}")
                }
                Happening::Member(_) => info!("{what}"),
                Happening::VerdictChanged(change) if change.verdict.is_disagreement() => {
                    warn!("{what}")
                }
                Happening::VerdictChanged(_) => info!("{what}"),
                Happening::Resynchronized | Happening::EventsMissed { .. } => warn!("{what}"),
            }
            if is_watched {
                let _ = self.stream.send(Arc::new(Event { time, what }));
            }
        }
    }
}
