//! The words for every finding. `check`, its JSON, the log and events all take them from here.

pub mod attachment;
mod circuit;
mod database;
pub mod host;
pub mod probe;
pub mod redundancy;
mod speaker;
mod steering;
pub mod verdict;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::text::printable;
use crate::decision::finding::{Condition, Finding, Status};

/// What is the matter and, where there is one, the remedy. It is safe to print.
pub fn sentence(finding: &Finding) -> String {
    let subject = &finding.subject;
    let words = match &finding.condition {
        Condition::Verdict(bond) => verdict::sentence(bond),
        Condition::Attachment(condition) => attachment::sentence(subject, condition),
        Condition::Circuit(condition) => circuit::sentence(subject, condition),
        Condition::Database(condition) => database::sentence(subject, condition),
        Condition::Host(condition) => host::sentence(subject, condition),
        Condition::Probe(condition) => probe::sentence(subject, condition),
        Condition::Redundancy(condition) => redundancy::sentence(subject, condition),
        Condition::Switch(condition) => redundancy::about_switch(subject, condition),
        Condition::Speaker(condition) => speaker::sentence(subject, condition),
        Condition::Steering(condition) => steering::sentence(condition),
    };
    let note = if finding.is_ignored { "ignored: " } else { "" };
    format!("{note}{}", printable(&words))
}

/// A finding as data, in JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detail {
    pub status: Status,
    pub code: String,
    pub subject: String,
    pub values: Value,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ignored: bool,
}

impl Detail {
    pub fn of(finding: &Finding) -> Self {
        Self {
            status: finding.status(),
            code: finding.condition.code().to_owned(),
            subject: finding.subject.clone(),
            values: serde_json::to_value(&finding.condition).unwrap_or_default(),
            ignored: finding.is_ignored,
        }
    }
}

#[cfg(test)]
#[test]
fn the_manual_lists_every_code_once() {
    let manual = include_str!("../../../../docs/findings.md");
    let rows = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let (mut listed, mut codes) = (Vec::from_iter(rows), Condition::CODES.concat());
    codes.push(super::check::UNREACHABLE);
    listed.sort_unstable();
    codes.sort_unstable();
    assert_eq!(listed, codes);
}
