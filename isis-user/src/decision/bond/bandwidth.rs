//! Judging a bundle by its parent link's bandwidth, where the neighbour advertises no members.

use super::{Basis, ParentLink, RouterPorts, Uneven, Verdict, facing::parent_link};
use crate::{
    decision::HostState,
    model::{
        same_bandwidth,
        topology::{LocalBundle, LocalPort},
        total_bps,
    },
};

/// The sum of all routers' links towards the bundle, or the first reason why it is not known.
pub fn parent_links(
    host: HostState<'_>,
    bundle: &LocalBundle,
    routers: &[RouterPorts],
) -> ParentLink {
    let mut sum = 0u64;
    for heard in routers {
        match link_of(host, bundle, heard, routers.len() > 1) {
            ParentLink::Bps(bps) => sum = sum.saturating_add(bps),
            unknown => return unknown,
        }
    }
    ParentLink::Bps(sum)
}

fn link_of(
    host: HostState<'_>,
    bundle: &LocalBundle,
    heard: &RouterPorts,
    is_mc_lag: bool,
) -> ParentLink {
    match parent_link(host, bundle, &heard.router) {
        // A router that has lost all its links to us rightly lists none.
        ParentLink::NotListed if is_mc_lag && heard.usable_in(bundle) == 0 => ParentLink::Bps(0),
        link => link,
    }
}

/// `None` if no port is usable, or the speed of one is not known.
pub fn by_bandwidth(
    host: HostState<'_>,
    bundle: &LocalBundle,
    routers: &[RouterPorts],
    advertised_bps: u64,
) -> Option<(Verdict, Basis)> {
    bundle.usable().next()?;
    total_bps(bundle.usable().map(|port| port.speed_bps))?;
    let uneven_in = |heard: &RouterPorts| {
        let ParentLink::Bps(advertised_bps) = link_of(host, bundle, heard, true) else {
            return None;
        };
        let router = Some(heard.router.system_id);
        let ports = bundle.ports.iter().filter(|port| host.neighbor_on(bundle, port) == router);
        let usable_bps = disagreeing(ports, advertised_bps)?;
        Some(Uneven { heard: heard.clone(), advertised_bps, usable_bps })
    };
    let can_compare_each = routers.len() > 1 && host.knows_router_of_each_port(bundle);
    let uneven = if can_compare_each { routers.iter().find_map(uneven_in) } else { None };
    let agrees = uneven.is_none() && disagreeing(bundle.ports.iter(), advertised_bps).is_none();
    let routers = routers.iter().map(|heard| heard.router.clone()).collect();
    let verdict = if agrees { Verdict::InSync } else { Verdict::BandwidthMismatch };
    Some((verdict, Basis::Bandwidth { routers, advertised_bps, uneven }))
}

/// The usable bandwidth of `ports`, if it is known and differs from what is advertised.
fn disagreeing<'a>(
    ports: impl Iterator<Item = &'a LocalPort> + Clone,
    advertised_bps: u64,
) -> Option<u64> {
    let usable_bps =
        total_bps(ports.clone().filter(|port| port.is_usable()).map(|port| port.speed_bps))?;
    // A neighbour may or may not count a standby link, and is right either way.
    let live_bps = total_bps(ports.filter(|port| port.state.is_live()).map(|port| port.speed_bps));
    let agrees = |bps| same_bandwidth(bps, advertised_bps);
    (!agrees(usable_bps) && !live_bps.is_some_and(agrees)).then_some(usable_bps)
}
