//! Whether a disagreement might come from something that this host has missed. If so, it is at
//! most a warning.

use std::collections::BTreeSet;

use isis_common::ids::SystemId;

use super::{Comparison, Doubt, Verdict};
use crate::{
    decision::HostState,
    model::{
        attachment::PortReport,
        losses::Losses,
        lsdb::{Lsdb, LsdbEntry, Router, csnp::CsnpTracker},
        time::Nanos,
        topology::{LocalBundle, LocalPort},
    },
    protocol::Class,
};

/// An LSP of the usual 1,492 octets at most has no room for a whole TLV beyond this.
const FULL_FRAGMENT: u16 = 1492 - 256;

/// How well LSPs have been reaching the database.
#[derive(Clone, Copy)]
pub struct Reception<'a> {
    pub ports: &'a PortReport,
    pub csnps: &'a CsnpTracker,
    pub losses: &'a Losses,
}

impl Reception<'_> {
    fn confirmed_at(self, router: Router) -> Nanos {
        self.csnps.compared_at(router.database).unwrap_or(0)
    }

    /// Whether one of a router's LSPs has not been heard of since `loss`.
    pub fn predates(self, lsdb: &Lsdb, router: Router, loss: Option<Nanos>) -> bool {
        let is_older =
            |at: Nanos| loss.is_some_and(|loss| loss >= at.max(self.confirmed_at(router)));
        lsdb.advertised_by(router).any(|(entry, _)| is_older(entry.lsp.received_ns))
    }

    /// When an LSP under a router's name last failed, unless CSNPs have confirmed its LSPs since.
    pub fn auth_failed_at(self, router: Router) -> Option<Nanos> {
        let failures = self.losses.auth_failures(Class::Lsp);
        let last = failures
            .filter(|(from, _)| *from == router.system)
            .map(|(_, failure)| failure.last)
            .max();
        last.filter(|&at| at >= self.confirmed_at(router))
    }
}

pub fn doubt(
    host: HostState<'_>,
    reception: Reception<'_>,
    bundle: &LocalBundle,
    verdict: Verdict,
    comparison: &Comparison,
) -> Option<Doubt> {
    let usable = bundle.usable().count();
    let is_unattached = |port: &LocalPort| {
        let mut attachments = reception.ports.attachments.iter();
        attachments.any(|attachment| {
            Some(attachment.ifindex) == port.ifindex() && attachment.hook.is_none()
        })
    };
    let mut hellos = host.neighbors.on(bundle.name(), host.config);
    if bundle.usable().any(is_unattached) {
        return Some(Doubt::NotAttached);
    } else if comparison.has_several_routers() && hellos.any(|heard| heard.hello.lan.is_some()) {
        return Some(Doubt::Lan);
    } else if host.stranger_on(bundle).is_some() {
        return Some(Doubt::OtherNeighbor);
    } else if usable > 0 && has_lost_flooding(host, reception, bundle) {
        return Some(Doubt::AdjacencyDown);
    }
    let ports = leading_elsewhere(host, bundle, comparison);
    if verdict == Verdict::AdvertisedFewer
        && !ports.is_empty()
        && comparison.advertised() == usable - ports.len()
    {
        return Some(Doubt::PortsLeadElsewhere { ports });
    }
    if let Some(ports) = towards_silent_router(host, bundle, comparison) {
        return Some(Doubt::PortsLeadElsewhere { ports });
    }
    let systems = comparison.routers.iter().map(|advertised| advertised.heard.router.system_id);
    let mut routers = systems.flat_map(|system| host.in_each_database(system));
    let is_short = verdict == Verdict::AdvertisedFewer;
    routers.find_map(|router| {
        let lacks_some = || is_short && may_lack_fragments(host, reception, router);
        about_lsps(host, reception, router).or_else(|| lacks_some().then_some(Doubt::Outdated))
    })
}

/// Whether every adjacency that brought LSPs is down, or its hellos have stopped.
fn has_lost_flooding(host: HostState<'_>, reception: Reception<'_>, bundle: &LocalBundle) -> bool {
    if host.neighbors.all().next().is_some() {
        return host.neighbors.all().all(|heard| host.adjacency_lost(heard).is_some());
    }
    host.neighbors.circuit(bundle.name()).is_some()
        || host.unheard_on(bundle, reception.csnps).is_some()
}

/// The usable ports that hear no hello, if a router that is heard nowhere advertises just the
/// members that are lacking: the other half of an MC-LAG.
fn towards_silent_router(
    host: HostState<'_>,
    bundle: &LocalBundle,
    comparison: &Comparison,
) -> Option<Vec<String>> {
    let lacking = bundle.usable().count().checked_sub(comparison.advertised());
    let lacking = lacking.filter(|&lacking| lacking > 0)?;
    let ports = Vec::from_iter(bundle.usable().filter(|port| !comparison.is_heard_on(port)));
    if ports.len() < lacking || bundle.options.neighbor.is_some() {
        return None;
    }
    let known = BTreeSet::from_iter(
        host.topology.bundles.iter().flat_map(|bundle| host.neighbors_of(bundle)),
    );
    let makes_up = |us: SystemId| {
        let others = host.lsdb.advertisers_towards(us.node()).into_iter();
        let mut others = others.filter(|router| !known.contains(&router.system));
        others.any(|router| host.lsdb.members_towards(router, us.node()).len() == lacking)
    };
    let names = ports.iter().map(|port| port.name.clone());
    host.neighbors.own_ids(host.config).into_iter().any(makes_up).then(|| names.collect())
}

/// The usable ports on which another router was last heard, or whose LLDP is another chassis's.
fn leading_elsewhere(
    host: HostState<'_>,
    bundle: &LocalBundle,
    comparison: &Comparison,
) -> Vec<String> {
    let is_known = |port: &&LocalPort| comparison.is_heard_on(port);
    let chassis_on = |port| host.neighbors.lldp_on(port).map(|lldp| &lldp.chassis_id);
    let known: Vec<_> = bundle.ports.iter().filter(is_known).flat_map(chassis_on).collect();
    let others = bundle.usable().filter(|port| !is_known(port)).filter(|&port| {
        let chassis = Vec::from_iter(chassis_on(port));
        let is_other_chassis = !known.is_empty()
            && !chassis.is_empty()
            && !chassis.iter().any(|chassis| known.contains(chassis));
        host.heard_on(port).next().is_some() || is_other_chassis
    });
    others.map(|port| port.name.clone()).collect()
}

/// A listener learns each fragment only when it is refreshed. A full fragment, or a gap in the
/// fragment numbers, hints at another fragment with more members. The hint ends when CSNPs have
/// come, or some fragment has come twice.
fn may_lack_fragments(host: HostState<'_>, reception: Reception<'_>, router: Router) -> bool {
    let lsps = || host.lsdb.fragments_of(router.node()).map(|(entry, _)| entry);
    let hints_at_more = |(place, entry): (usize, &LsdbEntry)| {
        entry.lsp.length >= FULL_FRAGMENT || usize::from(entry.lsp.key.lsp_id.fragment) != place
    };
    reception.confirmed_at(router) == 0
        && lsps().all(|entry| entry.revision == 1)
        && lsps().enumerate().any(hints_at_more)
}

fn about_lsps(host: HostState<'_>, reception: Reception<'_>, router: Router) -> Option<Doubt> {
    let Reception { ports, csnps, losses } = reception;
    let lsps = || host.lsdb.advertised_by(router).map(|(entry, _)| entry);
    let last_heard = lsps().map(|entry| entry.lsp.received_ns).max()?;
    let last_heard = last_heard.max(reception.confirmed_at(router));
    let mut hellos = host.neighbors.all().filter(|heard| heard.hello.source == router.system);
    if lsps().any(|entry| entry.is_restored()) {
        Some(Doubt::Restored)
    } else if csnps.doubts(router, host.lsdb)
        || lsps().any(|entry| {
            entry.is_outdated()
                || csnps.doubts(Router::of(&entry.lsp.key), host.lsdb)
                || !host.lsdb.has_fragment_zero(&entry.lsp.key)
        })
    {
        Some(Doubt::Outdated)
    } else if hellos.any(|heard| heard.back_since.is_some_and(|at| at > last_heard)) {
        Some(Doubt::AdjacencyBounced)
    } else if reception.auth_failed_at(router).is_some() {
        Some(Doubt::AuthFailed)
    } else if reception.predates(host.lsdb, router, losses.lsps_dropped) {
        Some(Doubt::LspsDropped)
    } else {
        reception
            .predates(host.lsdb, router, ports.restorations.gap_ended)
            .then_some(Doubt::Detached)
    }
}
