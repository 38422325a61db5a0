//! Judging a bundle by its parent link's bandwidth, where the neighbour advertises no members.

use super::{Basis, Bond, Compared, ParentLink, Share, Verdict, facing::parent_link};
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
    let (Some(ParentLink::Bps(advertised_bps)), Some(usable_bps)) =
        (bond.parent_link, bond.usable_bps)
    else {
        return;
    };
    if !bond.members_optional || bond.usable == 0 {
        return;
    }
    // A neighbour may or may not count a standby link, and is right either way.
    let live = bundle.ports.iter().filter(|port| port.state.is_live());
    let ours = [Some(usable_bps), total_bps(live.map(|port| port.speed_bps))];
    let agrees = ours.into_iter().flatten().any(|ours| same_bandwidth(ours, advertised_bps));
    bond.verdict = if agrees { Verdict::InSync } else { Verdict::BandwidthMismatch };
    (bond.advertised, bond.advertised_bps) = (None, Some(advertised_bps));
    bond.compared = Some(Compared::Bandwidth);
    let routers = shares.iter().map(|share| share.router.clone()).collect();
    bond.basis = Basis::Bandwidth { routers, advertised_bps };
}
