//! Findings: whatever an operator should know about the state that the daemon is in. Each part of
//! the daemon reports its own as data, and `presentation` alone puts them into words.

pub mod attachment;
pub mod circuit;
pub mod database;
pub mod host;
pub mod probe;
pub mod redundancy;
pub mod speaker;
pub mod steering;
pub mod switch;
#[cfg(test)]
mod tests;
mod tracker;
pub mod verdict;

use serde::{Deserialize, Serialize};
pub use tracker::{Active, FindingChange, Findings};

use self::{
    attachment::AttachmentCondition, circuit::CircuitCondition, database::DatabaseCondition,
    host::HostCondition, probe::ProbeCondition, redundancy::RedundancyCondition,
    speaker::SpeakerCondition, steering::SteeringCondition, switch::SwitchCondition,
};
use super::bond::{Bond, Verdict};
use crate::model::config::Config;

/// In the order of `check`'s exit codes.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Critical,
    Unknown,
}

/// A code and a subject identify a finding for as long as it holds; its values may change.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// A bond, a port, a map or a part of the daemon.
    pub subject: String,
    pub condition: Condition,
    /// The configuration accepts it as intended.
    pub is_ignored: bool,
}

impl Finding {
    pub fn new(subject: impl Into<String>, condition: impl Into<Condition>) -> Self {
        Self { subject: subject.into(), condition: condition.into(), is_ignored: false }
    }

    pub fn status(&self) -> Status {
        if self.is_ignored { Status::Ok } else { self.condition.status() }
    }

    pub fn of_verdict(bond: &Bond) -> Self {
        Self::new(&bond.name, Condition::Verdict(Box::new(bond.clone())))
    }
}

/// Marks the findings that the configuration's `ignore` accepts.
pub fn apply_ignore(config: &Config, findings: &mut [Finding]) {
    for finding in findings.iter_mut() {
        finding.is_ignored = config.ignored().any(|(code, subject)| {
            code == finding.condition.code() && subject.is_none_or(|name| name == finding.subject)
        });
    }
    // The verdict `member-failing` only sums up its members' findings, so it follows them.
    let critical = findings.iter().filter(|finding| finding.status() == Status::Critical);
    let critical = Vec::from_iter(critical.map(|finding| finding.subject.clone()));
    for finding in findings.iter_mut().filter(|_| !config.ignore.is_empty()) {
        if let Condition::Verdict(bond) = &finding.condition
            && bond.verdict == Verdict::MemberFailing
        {
            finding.is_ignored |=
                bond.failing().all(|(member, _)| !critical.contains(&member.name));
        }
    }
}

/// Declares [`Condition`] over each part's own enum, whose variants' names are the stable codes
/// and whose fields are the values.
macro_rules! conditions {
    ($($part:ident($conditions:ty),)+) => {
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        pub enum Condition {
            #[serde(serialize_with = "basis_of")]
            Verdict(Box<Bond>),
            $($part($conditions),)+
        }

        impl Condition {
            pub const CODES: &[&[&str]] = &[
                <Verdict as strum::VariantNames>::VARIANTS,
                $(<$conditions as strum::VariantNames>::VARIANTS,)+
            ];

            pub fn code(&self) -> &'static str {
                match self {
                    Self::Verdict(bond) => Verdict::name(bond.verdict),
                    $(Self::$part(condition) => condition.into(),)+
                }
            }

            pub fn status(&self) -> Status {
                match self {
                    Self::Verdict(bond) => verdict::status(bond),
                    $(Self::$part(condition) => condition.status(),)+
                }
            }
        }

        $(impl From<$conditions> for Condition {
            fn from(condition: $conditions) -> Self {
                Self::$part(condition)
            }
        })+
    };
}

conditions! {
    Attachment(AttachmentCondition),
    Circuit(CircuitCondition),
    Database(DatabaseCondition),
    Host(HostCondition),
    Probe(ProbeCondition),
    Redundancy(RedundancyCondition),
    Speaker(SpeakerCondition),
    Steering(SteeringCondition),
    Switch(SwitchCondition),
}

fn basis_of<S: serde::Serializer>(bond: &Bond, serializer: S) -> Result<S::Ok, S::Error> {
    bond.basis.serialize(serializer)
}
