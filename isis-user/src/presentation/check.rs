//! `isis-xdp check`: one status for the host, in the manner of a Nagios plugin.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    Snapshot,
    finding::{Detail, sentence},
    text::{printable, timestamp},
};
use crate::decision::finding::{Active, Status};

/// The one code that is not the daemon's own.
pub const UNREACHABLE: &str = "daemon-unreachable";

#[derive(Debug, Serialize, Deserialize)]
pub struct Check {
    pub status: Status,
    /// The gravest first.
    pub findings: Vec<String>,
    /// One for each of `findings`. The first release's daemon sends none.
    #[serde(default)]
    pub details: Vec<DetailSince>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DetailSince {
    #[serde(flatten)]
    pub detail: Detail,
    pub since: Option<String>,
}

impl Check {
    pub fn of(snapshot: &Snapshot) -> Self {
        let findings = || snapshot.findings.iter().map(|active| &active.finding);
        let detail = |Active { finding, since }: &Active| DetailSince {
            detail: Detail::of(finding),
            since: Some(timestamp(snapshot.wall_time_of(*since))),
        };
        Self {
            status: snapshot.status(),
            findings: findings().map(sentence).collect(),
            details: snapshot.findings.iter().map(detail).collect(),
        }
    }

    pub fn unreachable(cause: String) -> Self {
        let (status, code, subject) =
            (Status::Unknown, UNREACHABLE.to_owned(), "daemon".to_owned());
        let detail = Detail { status, code, subject, values: json!({"cause": cause}) };
        Self { status, findings: vec![cause], details: vec![DetailSince { detail, since: None }] }
    }

    /// To Nagios, a `|` on any line starts the performance data.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let lines = self.findings.iter().map(|line| printable(line).replace('|', r"\u{7c}"));
        writeln!(out, "{}: {}", status_word(self.status), Vec::from_iter(lines).join("\n"))
    }
}

pub fn status_word(status: Status) -> String {
    <&str>::from(status).to_uppercase()
}
