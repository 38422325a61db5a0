//! Findings: whatever an operator should know about the state that the daemon is in. Each part of
//! the daemon reports its own as data, and `presentation` alone puts them into words.

pub mod attachment;
pub mod circuit;
pub mod database;
pub mod host;
pub mod probe;
pub mod speaker;
pub mod steering;
mod tracker;

use serde::{Deserialize, Serialize};
pub use tracker::{Active, FindingChange, Findings};

use self::{
    attachment::AttachmentCondition, circuit::CircuitCondition, database::DatabaseCondition,
    host::HostCondition, probe::ProbeCondition, speaker::SpeakerCondition,
    steering::SteeringCondition,
};
use super::bond::{Bond, Verdict};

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
}

impl Finding {
    pub fn new(subject: impl Into<String>, condition: impl Into<Condition>) -> Self {
        Self { subject: subject.into(), condition: condition.into() }
    }

    pub fn of_verdict(bond: &Bond) -> Self {
        Self::new(&bond.name, Condition::Verdict(Box::new(bond.clone())))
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
            #[cfg(test)]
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
                    Self::Verdict(bond) => bond.status(),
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
    Speaker(SpeakerCondition),
    Steering(SteeringCondition),
}

fn basis_of<S: serde::Serializer>(bond: &Bond, serializer: S) -> Result<S::Ok, S::Error> {
    bond.basis.serialize(serializer)
}
