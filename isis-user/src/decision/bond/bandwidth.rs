//! Judging a bundle by its parent link's bandwidth, where the neighbour advertises no members.

use super::{
    Basis, Bond, BondMember, Compared, ParentLink, Share, Uneven, Verdict, facing::parent_link,
};
use crate::{
    decision::HostState,
    model::{same_bandwidth, topology::LocalBundle, total_bps},
};

/// Notes the parent link and, unless members are expected, gives the verdict by it.
pub fn by_bandwidth(host: HostState<'_>, bundle: &LocalBundle, shares: &[Share], bond: &mut Bond) {
    let link_of = |share: &Share| match parent_link(host, bundle, &share.router) {
        // On an MC-LAG, a router that has lost all its links to us rightly lists none.
        ParentLink::NotListed
            if shares.len() > 1
                && !bundle.usable().any(|port| share.ports.contains(&port.name)) =>
        {
            ParentLink::Bps(0)
        }
        link => link,
    };
    bond.parent_link = shares.iter().map(link_of).reduce(|sum, link| match (sum, link) {
        (ParentLink::Bps(sum), ParentLink::Bps(bps)) => ParentLink::Bps(sum.saturating_add(bps)),
        (ParentLink::Bps(_), unknown) | (unknown, _) => unknown,
    });
    let Some(ParentLink::Bps(advertised_bps)) = bond.parent_link else { return };
    if !bond.members_optional || bond.usable == 0 || bond.usable_bps.is_none() {
        return;
    }
    let uneven_in = |share: &Share| {
        let ParentLink::Bps(advertised_bps) = link_of(share) else { return None };
        let ports =
            bond.members.iter().filter(|port| port.neighbor == Some(share.router.system_id));
        let usable_bps = disagreeing(ports, advertised_bps)?;
        Some(Uneven { share: share.clone(), advertised_bps, usable_bps })
    };
    let is_parted = shares.len() > 1 && bond.has_every_port_placed();
    let uneven = shares.iter().filter(|_| is_parted).find_map(uneven_in);
    let agrees = uneven.is_none() && disagreeing(bond.members.iter(), advertised_bps).is_none();
    bond.verdict = if agrees { Verdict::InSync } else { Verdict::BandwidthMismatch };
    (bond.advertised, bond.advertised_bps) = (None, Some(advertised_bps));
    bond.compared = Some(Compared::Bandwidth);
    let routers = shares.iter().map(|share| share.router.clone()).collect();
    bond.basis = Basis::Bandwidth { routers, advertised_bps, uneven };
}

/// What is usable of `ports`, if that is known and not what is advertised.
fn disagreeing<'a>(
    ports: impl Iterator<Item = &'a BondMember> + Clone,
    advertised_bps: u64,
) -> Option<u64> {
    let usable_bps =
        total_bps(ports.clone().filter(|port| port.usable).map(|port| port.speed_bps))?;
    // A neighbour may or may not count a standby link, and is right either way.
    let live_bps = total_bps(ports.filter(|port| port.state.is_live()).map(|port| port.speed_bps));
    let mut ours = live_bps.into_iter().chain([usable_bps]);
    ours.all(|ours| !same_bandwidth(ours, advertised_bps)).then_some(usable_bps)
}
