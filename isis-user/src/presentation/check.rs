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
    /// Another finding says the same, so the text leaves this one out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repeats: bool,
}

impl Check {
    pub fn of(snapshot: &Snapshot) -> Self {
        let findings = || snapshot.findings.iter().map(|active| &active.finding);
        let detail = |Active { finding, since }: &Active| DetailSince {
            detail: Detail::of(finding),
            since: Some(timestamp(snapshot.wall_time_of(*since))),
            repeats: snapshot.is_repeat(finding),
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
        let detail =
            Detail { status, code, subject, values: json!({"cause": cause}), ignored: false };
        Self {
            status,
            findings: vec![cause],
            details: vec![DetailSince { detail, since: None, repeats: false }],
        }
    }

    /// To Nagios, a `|` on any line starts the performance data.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let is_repeat = |index: usize| self.details.get(index).is_some_and(|detail| detail.repeats);
        let lines = self.findings.iter().enumerate().filter(|&(index, _)| !is_repeat(index));
        let lines = lines.map(|(_, line)| printable(line).replace('|', r"\u{7c}"));
        writeln!(out, "{}: {}", status_word(self.status), Vec::from_iter(lines).join("\n"))
    }
}

pub fn status_word(status: Status) -> String {
    <&str>::from(status).to_uppercase()
}
