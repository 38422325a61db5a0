//! `isis-xdp check`: one status for the host, in the manner of a Nagios plugin.

use serde::{Deserialize, Serialize};

use super::{Snapshot, stats, text::count};
use crate::{database::completeness::State, reconcile::Verdict};

/// The share of a map's capacity at which it is nearly full, in percent.
const NEARLY_FULL: u64 = 90;

/// In the order of the exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Critical,
    Unknown,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["OK", "WARNING", "CRITICAL", "UNKNOWN"][self as usize]
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Health {
    pub status: Status,
    /// The gravest first.
    pub findings: Vec<String>,
}

impl Health {
    pub fn of(snapshot: &Snapshot) -> Self {
        let mut findings: Vec<(Status, String)> = Vec::new();
        for bond in &snapshot.bonds {
            let status = match bond.verdict {
                Verdict::InSync => Status::Ok,
                verdict if verdict.is_disagreement() => Status::Critical,
                _ => Status::Warning,
            };
            findings.push((
                status,
                format!("{} is {}: {}", bond.name, bond.verdict.name(), bond.explanation),
            ));
        }
        let mut warnings = snapshot.problems.clone();
        warnings.extend(
            snapshot
                .ports
                .iter()
                .filter(|port| port.hook.is_none())
                .map(|port| port.reason.clone()),
        );
        warnings.extend(snapshot.speaker.iter().filter_map(|speaker| speaker.problem.clone()));
        if snapshot.completeness.state == State::Incomplete {
            let [missing, outdated] =
                [snapshot.completeness.missing, snapshot.completeness.outdated]
                    .map(Option::unwrap_or_default);
            warnings.push(format!(
                "the database is incomplete: {} missing, {outdated} out of date",
                count(missing.into(), "LSP")
            ));
        }
        for (name, fill) in stats::fill(&snapshot.lsdb, snapshot.capacity) {
            if fill.entries * 100 >= u64::from(fill.capacity) * NEARLY_FULL {
                warnings.push(format!(
                    "the {name} map holds {} of {} entries; raise capacity.{name}",
                    fill.entries, fill.capacity
                ));
            }
        }
        findings.extend(warnings.into_iter().map(|warning| (Status::Warning, warning)));
        if findings.is_empty() {
            findings.push((
                Status::Ok,
                format!(
                    "listening on {}; there are no bonds to check",
                    count(snapshot.ports.len() as u64, "port")
                ),
            ));
        }
        findings.sort_by_key(|&(status, _)| std::cmp::Reverse(status));
        Self {
            status: findings[0].0,
            findings: findings.into_iter().map(|(_, finding)| finding).collect(),
        }
    }
}
