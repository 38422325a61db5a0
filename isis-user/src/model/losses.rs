//! PDUs that reached this host and were not taken in. Each may leave the database behind the domain's.

use std::collections::BTreeMap;

use isis_common::{counters::Reason, ids::SystemId, layout::lsp::LspKey};

use super::time::{Nanos, SECOND};
use crate::protocol::Class;

/// Bounds what forged PDUs can make us remember.
const MAX_AUTH_FAILURES: usize = 4096;
/// How long a loss is worth reporting even if it has been repaired, or cannot matter any more.
pub const RECENT: Nanos = 60 * SECOND;

#[derive(Clone, Copy, Debug)]
pub struct AuthFailure {
    pub reason: Reason,
    pub count: u64,
    pub last: Nanos,
}

#[derive(Default)]
pub struct Losses {
    /// When an LSP last found the queue for authentication full, or the budget spent.
    pub lsps_dropped: Option<Nanos>,
    /// When an LSP last found the budget spent.
    pub over_budget: Option<Nanos>,
    /// When a hello or CSNP last found its queue full, while this daemon ran.
    pub control_dropped: Option<Nanos>,
    /// Since when a ring buffer has had more waiting at every step.
    pub backlog_since: Option<Nanos>,
    /// When and why the kernel program last could not be run.
    pub command_failed: Option<(Nanos, String)>,
    /// By class and LSP, or by sender, until an authentic PDU takes its place.
    auth_failures: BTreeMap<(Class, LspKey), AuthFailure>,
}

impl Losses {
    pub fn note_auth_failure(&mut self, class: Class, key: LspKey, reason: Reason, at: Nanos) {
        let count = self.auth_failures.remove(&(class, key)).map_or(0, |failure| failure.count);
        if self.auth_failures.len() == MAX_AUTH_FAILURES {
            self.auth_failures.pop_last();
        }
        self.auth_failures.insert((class, key), AuthFailure { reason, count: count + 1, last: at });
    }

    /// A command to the kernel program can fail only for want of memory, and the daemon goes on.
    pub fn note_command(&mut self, result: Result<(), impl ToString>, at: Nanos) {
        if let Err(error) = result {
            self.command_failed = Some((at, error.to_string()));
        }
    }

    pub fn note_authentic(&mut self, class: Class, key: LspKey) {
        self.auth_failures.remove(&(class, key));
    }

    /// Forgets each loss once it no longer matters. `lsps_known_from` is the time from which every
    /// LSP has since been compared with CSNPs, or would have been refreshed.
    pub fn expire(&mut self, lsps_known_from: Nanos, now: Nanos) {
        self.lsps_dropped.take_if(|&mut at| at < lsps_known_from);
        self.control_dropped.take_if(|&mut at| now >= at + RECENT);
        self.command_failed.take_if(|(at, _)| now >= *at + RECENT);
        self.auth_failures.retain(|&(class, _), failure| {
            now < failure.last + RECENT || (class == Class::Lsp && failure.last >= lsps_known_from)
        });
    }

    pub fn auth_failures(&self, class: Class) -> impl Iterator<Item = (SystemId, AuthFailure)> {
        let of_class = self.auth_failures.iter().filter(move |((failed, _), _)| *failed == class);
        of_class.map(|((_, key), &failure)| (key.lsp_id.node.system, failure))
    }
}
