//! Findings about a bundle or port and its neighbours, beside the verdict.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Finding, Status};
use crate::{
    decision::{
        HostState, RouterName,
        bond::{Bond, Verdict},
    },
    model::{
        lsdb::csnp::CsnpTracker,
        neighbors::{MAX_PER_CIRCUIT, RESTART_GRACE},
        port_state::PortState,
        time::{self, Nanos},
    },
};

/// ISO 10589's default, and a little more.
const CSNP_INTERVAL: Nanos = 12 * time::SECOND;

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum CircuitCondition {
    MemberDown {
        bond: String,
        state: PortState,
    },
    /// The bond agrees with an LSP that only saved state vouches for.
    NeighborUnconfirmed {
        router: RouterName,
    },
    /// The bond agrees with an LSP that is not the one that CSNPs list.
    NeighborOutdated {
        router: RouterName,
    },
    OtherNeighbor {
        router: RouterName,
    },
    /// The configured neighbour sends no hellos here, and its LSPs are all that is left of it.
    NeighborUnreachable {
        router: RouterName,
    },
    /// The configured neighbour has sent nothing since the daemon started.
    NeighborUnheard {
        router: RouterName,
    },
    HellosStopped {},
    AdjacencyDown {
        router: RouterName,
    },
    AdjacencyFlapping {
        router: RouterName,
        drops: usize,
        within_seconds: u64,
    },
    TooManyNeighbors {
        limit: usize,
    },
}

impl CircuitCondition {
    pub fn status(&self) -> Status {
        match self {
            // Whether that is a fault is for the bond's verdict to say.
            Self::MemberDown { .. } => Status::Ok,
            _ => Status::Warning,
        }
    }
}

pub fn assess(
    host: HostState<'_>,
    csnps: &CsnpTracker,
    bonds: &[Bond],
    now: Nanos,
) -> Vec<Finding> {
    let mut findings: Vec<Finding> = bonds.iter().map(Finding::of_verdict).collect();
    for bond in bonds {
        findings.extend(bond.members.iter().filter(|port| !port.state.is_live()).map(|port| {
            let down = CircuitCondition::MemberDown { bond: bond.name.clone(), state: port.state };
            Finding::new(&port.name, down)
        }));
        let bundle = host.topology.bundles.iter().find(|bundle| bundle.name() == bond.name);
        let stranger = bundle.and_then(|bundle| host.stranger_on(bundle));
        let stranger = stranger.map(|router| CircuitCondition::OtherNeighbor { router });
        let unheard =
            bundle.filter(|_| bond.usable > 0 && now >= host.neighbors.since + RESTART_GRACE);
        let unheard = unheard.and_then(|bundle| host.unheard_on(bundle, csnps));
        let unheard = unheard.map(|router| CircuitCondition::NeighborUnheard { router });
        let doubts =
            [unconfirmed(host, csnps, bond, now).or(unheard), unreachable(host, bond), stranger];
        let doubts = doubts.into_iter().flatten();
        findings.extend(doubts.map(|found| Finding::new(&bond.name, found)));
    }
    for (name, is_up) in host.topology.circuits() {
        let says_so = |bond: &Bond| {
            bond.name == name && bond.verdict == Verdict::NoNeighbor && bond.status() != Status::Ok
        };
        let expects_hellos = is_up && !bonds.iter().any(says_so);
        // The speaker knows more of its own adjacency than hellos show.
        let is_speakers = host.topology.speaker_circuit.as_deref() == Some(name);
        let mut conditions = adjacencies(host, name, expects_hellos, now);
        conditions
            .retain(|its| !is_speakers || matches!(its, CircuitCondition::TooManyNeighbors { .. }));
        findings.extend(conditions.into_iter().map(|condition| Finding::new(name, condition)));
    }
    findings
}

fn unconfirmed(
    host: HostState<'_>,
    csnps: &CsnpTracker,
    bond: &Bond,
    now: Nanos,
) -> Option<CircuitCondition> {
    // A CSNP may have crossed an LSP, and the next one then takes its word back.
    let patience = time::nanos(host.config.settle).max(CSNP_INTERVAL);
    let systems = bond.members.iter().filter_map(|port| port.neighbor);
    let routers = systems.filter(|_| bond.verdict == Verdict::InSync);
    let mut routers =
        BTreeSet::from_iter(routers).into_iter().flat_map(|its| host.in_each_database(its));
    routers.find_map(|of| {
        let mut lsps = host.lsdb.advertised_by(of).map(|(held, _)| held);
        let is_overdue = |since| now >= since + patience;
        lsps.find_map(|held| {
            let router = || host.name_of(of.system);
            let is_outdated =
                held.is_outdated() || csnps.doubted_since(held).is_some_and(is_overdue);
            match held.is_restored() {
                true => Some(CircuitCondition::NeighborUnconfirmed { router: router() }),
                false => {
                    is_outdated.then(|| CircuitCondition::NeighborOutdated { router: router() })
                }
            }
        })
    })
}

fn unreachable(host: HostState<'_>, bond: &Bond) -> Option<CircuitCondition> {
    let is_silent = |&system: &_| host.neighbors.all().all(|its| its.hello.source != system);
    let mut routers = host.in_each_database(bond.neighbor.filter(is_silent)?).into_iter();
    let router = routers.find(|router| host.lsdb.is_unreachable(router.node()))?;
    Some(CircuitCondition::NeighborUnreachable { router: host.name_of(router.system) })
}

/// A neighbour floods LSPs only over an adjacency that is up.
fn adjacencies(
    host: HostState<'_>,
    name: &str,
    expects_hellos: bool,
    now: Nanos,
) -> Vec<CircuitCondition> {
    let Some(circuit) = host.neighbors.circuit(name) else { return Vec::new() };
    let flapping = circuit.drops.iter().find_map(|(&router, drops)| {
        let (drops, within_seconds) = drops.flapping(now)?;
        let router = host.name_of(router);
        Some(CircuitCondition::AdjacencyFlapping { router, drops, within_seconds })
    });
    let settle = time::nanos(host.config.settle);
    let down = host
        .neighbors
        .on(name, host.config)
        .find(|neighbor| {
            expects_hellos && host.adjacency_lost(neighbor).is_some_and(|at| now >= at + settle)
        })
        .map(|neighbor| CircuitCondition::AdjacencyDown {
            router: host.name_of(neighbor.hello.source),
        });
    let stopped =
        (expects_hellos && circuit.is_silent()).then_some(CircuitCondition::HellosStopped {});
    let crowded = (now < circuit.crowded_until)
        .then_some(CircuitCondition::TooManyNeighbors { limit: MAX_PER_CIRCUIT });
    [flapping, down, stopped, crowded].into_iter().flatten().collect()
}
