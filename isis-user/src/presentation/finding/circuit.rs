//! Words about a bundle or port and its neighbours.

use super::verdict::state_words;
use crate::{decision::finding::circuit::CircuitCondition, presentation::text::minutes};

pub fn sentence(subject: &str, condition: &CircuitCondition) -> String {
    use CircuitCondition::*;
    match condition {
        MemberDown { bond, state } => format!("{subject} of {bond} {}", state_words(*state)),
        NeighborUnconfirmed { router } => format!(
            "{subject} was compared with an LSP of {router} from saved state; the next CSNP or refresh will confirm it"
        ),
        NeighborOutdated { router } => format!(
            "{subject} was compared with an LSP of {router} that CSNPs contradict; its next refresh will tell, or a [speaker] would fetch it"
        ),
        OtherNeighbor { router } => format!(
            "hellos on {subject} come from {router}, and none from its configured `neighbor`; check the cabling, or that key"
        ),
        NeighborUnreachable { router } => format!(
            "{router}, the neighbour of {subject}, is cut off from the domain, and what it advertised is stale; check that router"
        ),
        NeighborUnheard { router } => format!(
            "no hello or LSP of {router}, the neighbour of {subject}, has come since the daemon started; check its IS-IS"
        ),
        HellosStopped {} => format!(
            "hellos on {subject} have stopped, so LSPs may have too; check the neighbour's IS-IS"
        ),
        AdjacencyDown { router } => format!(
            "{router} says that its adjacency on {subject} is down, so it floods no LSPs there; check IS-IS at both ends"
        ),
        AdjacencyFlapping { router, drops, within_seconds } => format!(
            "the adjacency of {router} on {subject} has dropped {drops} times in {}; look for lost hellos, or a hold time shorter than the hello interval",
            minutes(*within_seconds)
        ),
        TooManyNeighbors { limit } => format!(
            "hellos come from more than {limit} routers on {subject}, and the newest are ignored; look for forged ones"
        ),
    }
}
