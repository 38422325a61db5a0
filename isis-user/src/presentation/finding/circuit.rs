//! Words about a bundle or port and its neighbours.

use crate::{
    decision::finding::circuit::{CircuitCondition, Unconfirmed},
    presentation::text::{count, minutes},
};

pub fn sentence(subject: &str, condition: &CircuitCondition) -> String {
    use CircuitCondition::*;
    match condition {
        NeighborUnconfirmed { router, cause } => format!(
            "{subject} was compared with an LSP of {router} {}",
            match cause {
                Unconfirmed::Restored =>
                    "from saved state; the next CSNP or refresh will confirm it",
                Unconfirmed::Detached =>
                    "from before the program was detached; the next CSNP or refresh will confirm it",
                Unconfirmed::AuthFailed =>
                    "whose successor failed authentication; compare the keys with that router's",
            }
        ),
        NeighborDeparted { router, members } => format!(
            "{router} is no longer heard on {subject}, yet still advertises {} towards it; check that router, which may go on sending there",
            count(*members as u64, "member")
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
