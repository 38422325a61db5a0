//! Findings about a bundle or port and its IS-IS neighbours. [`assess`] also gathers each bundle's
//! verdict and its other findings.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Finding, Status, redundancy, switch};
use crate::{
    decision::{
        HostState, RouterName,
        bond::{self, Bond, Reception, Verdict},
    },
    model::{
        lsdb::LsdbEntry,
        neighbors::{MAX_PER_CIRCUIT, RESTART_GRACE},
        time::{self, Nanos},
    },
};

/// ISO 10589's default, and a little more.
const CSNP_INTERVAL: Nanos = 12 * time::SECOND;

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum CircuitCondition {
    /// The bond agrees with an LSP that may since have been replaced.
    NeighborUnconfirmed {
        router: RouterName,
        cause: Unconfirmed,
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
    /// One router of an MC-LAG has gone with its ports, and has not withdrawn its members.
    NeighborDeparted {
        router: RouterName,
        members: usize,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unconfirmed {
    Restored,
    /// The program has been off a port for more than a moment.
    Detached,
    /// A later version has failed authentication.
    AuthFailed,
}

impl CircuitCondition {
    pub fn status(&self) -> Status {
        Status::Warning
    }
}

pub fn assess(
    host: HostState<'_>,
    reception: Reception<'_>,
    bonds: &[Bond],
    now: Nanos,
) -> Vec<Finding> {
    let mut findings: Vec<Finding> = bonds.iter().map(Finding::of_verdict).collect();
    for bundle in &host.topology.bundles {
        let Some(bond) = bonds.iter().find(|bond| bond.name == bundle.name()) else { continue };
        findings.extend(redundancy::assess(bundle, bond));
        findings.extend(switch::assess(host, bundle));
        let stranger =
            host.stranger_on(bundle).map(|router| CircuitCondition::OtherNeighbor { router });
        let has_waited = bond.usable > 0 && now >= host.neighbors.since + RESTART_GRACE;
        let unheard = host.unheard_on(bundle, reception.csnps).filter(|_| has_waited);
        let unheard = unheard.map(|router| CircuitCondition::NeighborUnheard { router });
        let departed = bond::departed_advertiser(host, bundle)
            .map(|(router, members)| CircuitCondition::NeighborDeparted { router, members });
        let unconfirmed = unconfirmed(host, reception, bond, now).or(unheard);
        let doubts = [unconfirmed, unreachable(host, bond), stranger, departed];
        findings.extend(doubts.into_iter().flatten().map(|found| Finding::new(&bond.name, found)));
    }
    for (name, is_up) in host.topology.circuits() {
        let says_so = |bond: &Bond| {
            bond.name == name && bond.verdict == Verdict::NoNeighbor && bond.expects_isis
        };
        let expects_hellos = is_up && !bonds.iter().any(says_so);
        // The speaker knows more of its own adjacency than hellos show.
        let is_speakers = host.topology.speaker_circuit.as_deref() == Some(name);
        let mut conditions = adjacencies(host, name, expects_hellos, now);
        conditions.retain(|found| {
            !is_speakers || matches!(found, CircuitCondition::TooManyNeighbors { .. })
        });
        findings.extend(conditions.into_iter().map(|condition| Finding::new(name, condition)));
    }
    findings
}

fn unconfirmed(
    host: HostState<'_>,
    reception: Reception<'_>,
    bond: &Bond,
    now: Nanos,
) -> Option<CircuitCondition> {
    // A CSNP may have crossed an LSP, and the next CSNP then agrees again.
    let patience = time::nanos(host.config.settle).max(CSNP_INTERVAL);
    let systems = bond.members.iter().filter_map(|port| port.neighbor);
    let routers = systems.filter(|_| bond.verdict == Verdict::InSync);
    let mut routers =
        BTreeSet::from_iter(routers).into_iter().flat_map(|system| host.in_each_database(system));
    let is_overdue = |since: Nanos| now >= since + patience;
    routers.find_map(|of| {
        let lsps = || host.lsdb.advertised_by(of).map(|(held, _)| held);
        let is_outdated = |held: &LsdbEntry| {
            held.is_outdated() || reception.csnps.doubted_since(held).is_some_and(is_overdue)
        };
        let cause = if lsps().any(LsdbEntry::is_restored) {
            Unconfirmed::Restored
        } else if lsps().any(is_outdated) {
            return Some(CircuitCondition::NeighborOutdated { router: host.name_of(of.system) });
        } else if reception.predates(host.lsdb, of, reception.ports.restorations.long_gap_ended) {
            Unconfirmed::Detached
        } else {
            lsps().next().and(reception.auth_failed_at(of)).filter(|&at| is_overdue(at))?;
            Unconfirmed::AuthFailed
        };
        Some(CircuitCondition::NeighborUnconfirmed { router: host.name_of(of.system), cause })
    })
}

fn unreachable(host: HostState<'_>, bond: &Bond) -> Option<CircuitCondition> {
    let is_silent = |&system: &_| host.neighbors.all().all(|heard| heard.hello.source != system);
    let system = bond.neighbor.filter(is_silent).filter(|&system| host.is_cut_off(system))?;
    Some(CircuitCondition::NeighborUnreachable { router: host.name_of(system) })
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
