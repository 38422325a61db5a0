//! Findings about forwarding by label.

use serde::Serialize;

use super::Status;

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum SteeringCondition {
    LabelsExhausted { needed: usize },
    TooManySteeredMembers { limit: usize },
    RouteNotInstalled { cause: String },
}

impl SteeringCondition {
    pub fn status(&self) -> Status {
        Status::Warning
    }
}
