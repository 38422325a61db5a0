//! Measuring each member with probes, and keeping traffic off one that fails.

pub mod endpoints;
mod judge;
pub mod overload;
mod performance;
mod prober;
pub mod protect;
mod session;
#[allow(dead_code, reason = "the judge is about to use it")]
pub mod statistics;
pub mod target;
mod ties;

pub use prober::{Prober, Secrets};
pub use session::Sending;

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
