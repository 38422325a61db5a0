//! Findings about the database, and about each way by which it is fed and kept.

use std::collections::BTreeSet;

use isis_common::{counters::Reason, ids::SystemId};
use serde::Serialize;

use super::{Finding, Status};
use crate::{
    model::{
        config::Capacity,
        losses::Losses,
        lsdb::{
            Lsdb,
            csnp::{Completeness, State},
        },
        statistics,
        time::{Nanos, SECOND},
    },
    protocol::Class,
};

/// The share of a map's capacity at which it is nearly full, in percent.
const NEARLY_FULL: u64 = 90;
/// One failure may be a stray frame.
const REPEATED_FAILURES: u64 = 2;
const LONG_BACKLOG: Nanos = 5 * SECOND;
const MOST_SENDERS_NAMED: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum DatabaseCondition {
    DatabaseIncomplete { missing: u32, outdated: u32 },
    MapNearlyFull { entries: u64, capacity: u32 },
    LspsTruncated { lsps: u64 },
    LspsDropped {},
    OverBudget {},
    HellosDropped {},
    RingBacklog { seconds: u64 },
    CommandFailed { cause: String },
    AuthenticationFailing { class: Class, pdus: u64, unsigned: bool, senders: Vec<SystemId> },
    StateNotSaved { cause: String },
    StateSaveStuck { seconds: u64 },
    StateDamaged { cause: String, set_aside_as: String },
}

impl DatabaseCondition {
    pub fn status(&self) -> Status {
        Status::Warning
    }
}

pub fn assess(
    lsdb: &Lsdb,
    capacity: Capacity<u32>,
    completeness: Completeness,
    losses: &Losses,
    now: Nanos,
) -> Vec<Finding> {
    use DatabaseCondition::*;
    let mut findings = Vec::new();
    let mut add = |subject: &str, condition: Option<DatabaseCondition>| {
        findings.extend(condition.map(|condition| Finding::new(subject, condition)))
    };
    for (subject, class) in [("lsp", Class::Lsp), ("hello", Class::Hello), ("snp", Class::Snp)] {
        add(subject, authentication(losses, class));
    }
    match losses.lsps_dropped {
        at @ Some(_) if at == losses.over_budget => add("database", Some(OverBudget {})),
        at => add("unverified", at.map(|_| LspsDropped {})),
    }
    add("control", losses.control_dropped.map(|_| HellosDropped {}));
    let backlog = losses.backlog_since.map(|since| now.saturating_sub(since));
    let backlog = backlog.filter(|&backlog| backlog >= LONG_BACKLOG);
    add("rings", backlog.map(|backlog| RingBacklog { seconds: backlog / SECOND }));
    add("database", losses.command_failed.clone().map(|(_, cause)| CommandFailed { cause }));

    let [missing, outdated] =
        [completeness.missing, completeness.outdated].map(Option::unwrap_or_default);
    let is_incomplete = completeness.state == State::Incomplete;
    add("database", is_incomplete.then_some(DatabaseIncomplete { missing, outdated }));
    let lsps = lsdb.totals().truncated;
    add("database", (lsps > 0).then_some(LspsTruncated { lsps }));
    for (map, statistics::Fill { entries, capacity }) in statistics::fill(lsdb, capacity) {
        let is_nearly_full = entries * 100 >= u64::from(capacity) * NEARLY_FULL;
        add(map, is_nearly_full.then_some(MapNearlyFull { entries, capacity }));
    }
    findings
}

fn authentication(losses: &Losses, class: Class) -> Option<DatabaseCondition> {
    let failures = || losses.auth_failures(class);
    let pdus = failures().map(|(_, failure)| failure.count).sum();
    (pdus >= REPEATED_FAILURES).then(|| {
        let senders: BTreeSet<SystemId> = failures().map(|(sender, _)| sender).collect();
        DatabaseCondition::AuthenticationFailing {
            class,
            pdus,
            unsigned: failures().all(|(_, failure)| failure.reason == Reason::AuthMissing),
            senders: senders.into_iter().take(MOST_SENDERS_NAMED).collect(),
        }
    })
}
