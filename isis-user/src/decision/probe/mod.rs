//! Measuring each member with probes, and keeping traffic off a member that fails.
//!
//! | Module | Job |
//! |---|---|
//! | `host`, `survey` | All bundles of the host, and the questions to the kernel |
//! | `addressing` | The rule for the addresses in every frame that we send |
//! | `target`, `overheard`, `contacts` | Whom we could ask, and whom we do ask in which way |
//! | `prober`, `session`, `endpoints` | One bundle's frames, out and in |
//! | `judge`, `statistics` | Which member is at fault |
//! | `broadcast` | Standbys, and switches that do not aggregate |
//! | `failover` | Which member of an active-backup bond to try next |
//! | `protect`, `protector` | Where traffic goes instead |
//! | `performance` | The delay and loss that the speaker advertises |

mod addressing;
mod broadcast;
mod condition;
mod contacts;
pub mod endpoints;
mod failover;
mod host;
mod judge;
mod label_links;
mod overheard;
mod overload;
mod performance;
mod prober;
mod protect;
mod protector;
mod session;
pub mod statistics;
pub mod survey;
mod target;

pub use addressing::AddressingError;
pub use condition::ProbeCondition;
pub use host::HostProbes;
pub use prober::{Ports, Secrets, Sending};
pub use protect::DiversionCause;

use crate::model::{
    probe::{Health, Measurements},
    topology::Topology,
};

#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct HealthChange {
    pub bond: String,
    pub member: String,
    pub previous: Health,
    #[serde(flatten)]
    pub health: Health,
}

/// The members whose health differs between two sets of measurements.
pub fn changes(
    topology: &Topology,
    before: &Measurements,
    after: &Measurements,
) -> Vec<HealthChange> {
    let ports = topology
        .bundles
        .iter()
        .flat_map(|bundle| bundle.ports.iter().map(move |port| (bundle, port)));
    let changes = ports.filter_map(|(bundle, port)| {
        let [previous, health] =
            [before, after].map(|all| Some(all.get(&port.ifindex()?)?.probe.health));
        let (previous, health) = (previous.unwrap_or_default(), health?);
        (previous != health).then(|| HealthChange {
            bond: bundle.name().to_owned(),
            member: port.name.clone(),
            previous,
            health,
        })
    });
    changes.collect()
}
