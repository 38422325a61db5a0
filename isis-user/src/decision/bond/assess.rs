//! What the routers at the far end say of a bundle at this moment, before any hold-down.

use super::{
    Advertised, Basis, Compared, Comparison, Doubt, ParentLink, RouterPorts, Verdict,
    bandwidth::{by_bandwidth, parent_links},
    compare::{Agreement, compare},
    doubt::{Reception, doubt},
    facing::facing,
    link_ids::LinkIds,
};
use crate::{
    decision::HostState,
    model::{
        lsdb::Member,
        topology::{LocalBundle, LocalPort},
        total_bps,
    },
};

pub struct Assessment {
    pub verdict: Verdict,
    pub basis: Basis,
    pub compared: Option<Compared>,
    pub advertised: Option<usize>,
    pub advertised_bps: Option<u64>,
    pub parent_link: Option<ParentLink>,
    pub link_ids: LinkIds,
}

/// The routers at the far end, each with the ports that it is heard on.
pub fn routers_on(host: HostState<'_>, bundle: &LocalBundle) -> Vec<RouterPorts> {
    let with_ports = |router| {
        let ports = bundle.ports.iter().filter(|port| host.heard_on(port).any(|id| id == router));
        let ports = ports.map(|port| port.name.clone()).collect();
        RouterPorts { router: host.name_of(router), ports }
    };
    let mut routers = Vec::from_iter(host.neighbors_of(bundle).into_iter().map(with_ports));
    // After recabling, the old router's last hello holds for a while, though every port hears another.
    let hears_one = |port: &LocalPort| routers.iter().any(|heard| heard.has(port));
    if !bundle.ports.is_empty() && bundle.ports.iter().all(hears_one) {
        routers.retain(|heard| !heard.ports.is_empty());
    }
    routers
}

pub fn assess(
    host: HostState<'_>,
    reception: Reception<'_>,
    bundle: &LocalBundle,
    routers: &[RouterPorts],
    expects_members: bool,
) -> Assessment {
    let basis = match advertised_by_all(host, bundle, routers) {
        Ok(advertised) => return by_members(host, reception, bundle, advertised, routers),
        Err(basis) => basis,
    };
    // One router of an MC-LAG may be known to disagree, whatever is lacking of the other.
    if routers.len() > 1 && host.knows_router_of_each_port(bundle) {
        let known = routers.iter().filter_map(|heard| {
            Some(Advertised::new(heard, facing(host, bundle, &heard.router).ok()?))
        });
        let in_part = by_members(host, reception, bundle, known.collect(), routers);
        if in_part.verdict.is_disagreement() {
            return in_part;
        }
    }
    let verdict = verdict_without_comparison(&basis);
    let is_unadvertised = verdict == Verdict::NotAdvertised;
    let uncompared = Assessment {
        verdict,
        basis,
        compared: None,
        advertised: is_unadvertised.then_some(0),
        advertised_bps: None,
        parent_link: is_unadvertised.then(|| parent_links(host, bundle, routers)),
        link_ids: LinkIds::default(),
    };
    match uncompared.parent_link {
        Some(ParentLink::Bps(bps)) if !expects_members => {
            let Some((verdict, basis)) = by_bandwidth(host, bundle, routers, bps) else {
                return uncompared;
            };
            let (compared, advertised_bps) = (Some(Compared::Bandwidth), Some(bps));
            Assessment { verdict, basis, compared, advertised: None, advertised_bps, ..uncompared }
        }
        _ => uncompared,
    }
}

fn verdict_without_comparison(basis: &Basis) -> Verdict {
    match basis {
        Basis::NoSuchBond | Basis::NoHello => Verdict::NoNeighbor,
        Basis::NoLsp { .. }
        | Basis::NoMembers { .. }
        | Basis::NoBundleTowardsUs { .. }
        | Basis::OnlyOtherLinks { .. } => Verdict::NotAdvertised,
        _ => Verdict::Ambiguous,
    }
}

/// Each router's bundle towards this one, or why they cannot all be compared.
fn advertised_by_all(
    host: HostState<'_>,
    bundle: &LocalBundle,
    routers: &[RouterPorts],
) -> Result<Vec<Advertised>, Basis> {
    let hears_several =
        |port: &LocalPort| routers.iter().filter(|heard| heard.has(port)).count() > 1;
    if !bundle.has_existed {
        return Err(Basis::NoSuchBond);
    } else if routers.is_empty() {
        return Err(Basis::NoHello);
    } else if bundle.ports.iter().any(hears_several) {
        return Err(Basis::SeveralRouters { routers: routers.to_vec() });
    }
    let advertised = |heard: &RouterPorts| match facing(host, bundle, &heard.router) {
        Ok(links) => Ok(Advertised::new(heard, links)),
        // A router of an MC-LAG that has lost all its links to us rightly advertises none.
        Err(basis)
            if routers.len() > 1
                && verdict_without_comparison(&basis) == Verdict::NotAdvertised
                && heard.usable_in(bundle) == 0 =>
        {
            Ok(Advertised::new(heard, Vec::new()))
        }
        Err(basis) => Err(basis),
    };
    routers.iter().map(advertised).collect()
}

fn by_members(
    host: HostState<'_>,
    reception: Reception<'_>,
    bundle: &LocalBundle,
    advertised: Vec<Advertised>,
    routers: &[RouterPorts],
) -> Assessment {
    let (link_ids, agreements) = if host.knows_router_of_each_port(bundle) {
        let link_ids = LinkIds::new(host, bundle, &advertised);
        let agreements = compare_each_router(host, bundle, &advertised, &link_ids);
        (link_ids, agreements)
    } else {
        (LinkIds::default(), vec![compare_totals(bundle, &advertised)])
    };
    let disagreements = || agreements.iter().filter(|found| found.verdict.is_disagreement());
    let gravest = disagreements().find(|found| !found.rests_on_guess).or(disagreements().next());
    let verdict = gravest.map_or(Verdict::InSync, |found| found.verdict);
    let is_guess = gravest.is_some_and(|found| found.rests_on_guess);
    let is_all_matched = agreements.iter().all(|found| found.is_all_matched);

    let is_left_out = |heard: &&RouterPorts| advertised.iter().all(|known| known.heard != **heard);
    let comparison = Comparison {
        uncompared: routers.iter().filter(is_left_out).cloned().collect(),
        routers: advertised,
        faults: agreements.into_iter().flat_map(|found| found.faults).collect(),
        doubt: None,
    };
    let doubt = match verdict {
        Verdict::InSync => None,
        _ if is_guess => Some(Doubt::GuessedLinkIds),
        _ => doubt(host, reception, bundle, verdict, &comparison),
    };
    Assessment {
        verdict,
        compared: Some(if is_all_matched { Compared::LinkIds } else { Compared::Counts }),
        advertised: Some(comparison.advertised()),
        advertised_bps: total_bps(comparison.routers.iter().map(|router| router.bandwidth_bps)),
        basis: Basis::Compared(Comparison { doubt, ..comparison }),
        parent_link: None,
        link_ids,
    }
}

fn compare_each_router(
    host: HostState<'_>,
    bundle: &LocalBundle,
    advertised: &[Advertised],
    link_ids: &LinkIds,
) -> Vec<Agreement> {
    let ports_towards = |router| {
        Vec::from_iter(bundle.listed().filter(|port| host.neighbor_on(bundle, port) == router))
    };
    let with_router = |router: &Advertised| {
        let ports = ports_towards(Some(router.heard.router.system_id));
        compare(&ports, link_ids, &Vec::from_iter(router.links.iter()))
    };
    // Only a dead port can be without a router here.
    let dead = Agreement { is_all_matched: true, ..compare(&ports_towards(None), link_ids, &[]) };
    advertised.iter().map(with_router).chain([dead]).collect()
}

/// Each router of an MC-LAG may send its hellos by only one of its links. The totals must still
/// agree, and no router may advertise fewer links than it is heard on.
fn compare_totals(bundle: &LocalBundle, advertised: &[Advertised]) -> Agreement {
    let links: Vec<&Member> = advertised.iter().flat_map(|router| router.links.iter()).collect();
    let totals = compare(&Vec::from_iter(bundle.listed()), &LinkIds::default(), &links);
    if advertised.iter().any(|router| router.members < router.heard.usable_in(bundle)) {
        return Agreement { verdict: Verdict::AdvertisedFewer, ..totals };
    }
    totals
}
