//! Words about the host's interfaces.

use super::verdict::state_words;
use crate::{decision::finding::host::HostCondition, presentation::text::count};

pub fn sentence(subject: &str, condition: &HostCondition) -> String {
    use HostCondition::*;
    match condition {
        Listening { ports } => {
            format!("listening on {}; there are no bonds to check", count(*ports as u64, "port"))
        }
        InterfaceMissing {} => format!("interface {subject} does not exist; waiting for it"),
        PortDown { state } => {
            format!("{subject} {}, so nothing is heard on it", state_words(*state))
        }
    }
}
