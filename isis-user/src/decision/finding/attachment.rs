//! Findings about our program's place on the ports, and about how well that is known.

use serde::Serialize;

use super::{Finding, Status};
use crate::model::{
    attachment::{Damage, Obstacle, PortReport, RECURRENCE, Reason, Restoration},
    config::{Config, Mode},
    time::{self, Nanos, SECOND},
};

/// How long the interfaces may go unread, and the attachments unverified.
pub const STALE_AFTER: Nanos = 5 * SECOND;
/// So that even with no `settle`, the `check` that led to a restoration tells of it.
const SHORTEST_NOTICE: Nanos = 2 * SECOND;

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum AttachmentCondition {
    NotAttached {
        cause: String,
    },
    AwaitingReset {},
    /// XDP was asked for, and could no longer steer rightly.
    MovedToTc {
        #[serde(flatten)]
        obstacle: Obstacle,
    },
    AttachmentRestored {
        damage: Damage,
        repeated: bool,
    },
    NotPinned {
        cause: String,
    },
    InterfacesUnreadable {
        cause: String,
    },
    InterfacesStale {
        seconds: u64,
    },
}

impl AttachmentCondition {
    pub fn status(&self) -> Status {
        Status::Warning
    }
}

/// `age` is how long ago the report was last confirmed.
pub fn assess(config: &Config, report: &PortReport, age: Nanos, now: Nanos) -> Vec<Finding> {
    use AttachmentCondition::*;
    let mut findings = Vec::new();
    let mut add = |subject: &str, condition| findings.push(Finding::new(subject, condition));
    if age >= STALE_AFTER {
        add("interfaces", InterfacesStale { seconds: age / SECOND });
    }
    if let Some(cause) = report.read_failure.clone() {
        add("interfaces", InterfacesUnreadable { cause });
    }
    for port in &report.attachments {
        match port.reason.clone() {
            Reason::Failed { cause } => add(&port.name, NotAttached { cause }),
            Reason::Waiting => add(&port.name, AwaitingReset {}),
            Reason::Avoided(obstacle) if config.mode != Mode::Auto => {
                add(&port.name, MovedToTc { obstacle })
            }
            _ => {}
        }
    }
    if let Some((folder, cause)) = report.pin_failure.clone() {
        add(&folder, NotPinned { cause });
    }
    let notice = time::nanos(config.settle).max(SHORTEST_NOTICE);
    for (subject, &Restoration { damage, at, is_repeated }) in &report.restorations.latest {
        if now < at + if is_repeated { notice.max(RECURRENCE) } else { notice } {
            add(subject, AttachmentRestored { damage, repeated: is_repeated });
        }
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_reported(events: &[(Damage, u64)], at_second: u64) -> bool {
        let mut report = PortReport::default();
        for &(damage, second) in events {
            report.restorations.record("eth0", damage, second * SECOND);
        }
        !assess(&Config::default(), &report, 0, at_second * SECOND).is_empty()
    }

    #[test]
    fn a_restoration_is_reported_for_settle_and_a_second_one_for_five_minutes() {
        use Damage::*;
        for (events, until) in [
            (&[(Detached, 0)][..], 10),
            (&[(Detached, 0), (Detached, 1)], 301),
            (&[(Detached, 0), (GroupsLeft, 100)], 400),
            (&[(Detached, 0), (Detached, 300)], 310),
            (&[(GroupsLeft, 0), (GroupsLeft, 1)], 11),
        ] {
            assert!(is_reported(events, until - 1) && !is_reported(events, until), "{events:?}");
        }
    }
}
