//! Words about forwarding by label.

use crate::decision::finding::steering::SteeringCondition;

pub fn sentence(condition: &SteeringCondition) -> String {
    use SteeringCondition::*;
    match condition {
        LabelsExhausted { needed } => {
            format!("the label range is exhausted: {needed} more are needed; widen `labels`")
        }
        TooManySteeredMembers { limit } => {
            format!("at most {limit} members can be steered to; advertise fewer")
        }
        RouteNotInstalled { cause } => format!("cannot install a label: {cause}; shorten `from`"),
    }
}
