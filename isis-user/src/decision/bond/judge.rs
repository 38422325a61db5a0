//! A bundle's verdict as things stand, before any hold-down.

use super::{
    Advertised, Basis, Bond, BondMember, Compared, Comparison, Doubt, Reception, Share, Verdict,
    bandwidth::by_bandwidth,
    compare::{Outcome, compare},
    doubt::doubt,
    facing::facing,
    ties::tie,
};
use crate::{
    decision::HostState,
    model::{
        lsdb::Member,
        topology::{LocalBundle, LocalPort},
        total_bps,
    },
};

pub fn judge(host: HostState<'_>, reception: Reception<'_>, bundle: &LocalBundle) -> Bond {
    let share = |router| {
        let ports = bundle.ports.iter().filter(|port| host.heard_on(port).any(|id| id == router));
        Share { router: host.name_of(router), ports: ports.map(|port| port.name.clone()).collect() }
    };
    let mut shares: Vec<Share> = host.neighbors_of(bundle).into_iter().map(share).collect();
    // After recabling, the old router's last hello holds for a while, though every port hears another.
    let is_taken = |port: &LocalPort| shares.iter().any(|share| share.ports.contains(&port.name));
    if !bundle.ports.is_empty() && bundle.ports.iter().all(is_taken) {
        shares.retain(|share| !share.ports.is_empty());
    }
    let only = shares.first().filter(|_| shares.len() == 1).map(|share| &share.router);
    let mut bond = Bond {
        name: bundle.name().to_owned(),
        neighbor: only.map(|router| router.system_id),
        neighbor_hostname: only.and_then(|router| router.hostname.clone()),
        neighbor_hostname_shared: only.is_some_and(|router| router.hostname_shared),
        usable: bundle.usable().count(),
        advertised: None,
        usable_bps: total_bps(bundle.usable().map(|port| port.speed_bps)),
        advertised_bps: None,
        verdict: Verdict::InSync,
        settling: None,
        compared: None,
        basis: Basis::NoSuchBond,
        members_optional: !bundle.options.expect_members.unwrap_or(host.config.expect_members),
        parent_link: None,
        members: bundle.listed().map(|port| member_of(host, bundle, port)).collect(),
    };
    let compared_with = |far_ends: &[FarEnd], mut bond: Bond| {
        let mut comparison = compare_all(host, bundle, far_ends, &mut bond);
        let is_left_out = |share: &&Share| far_ends.iter().all(|(its, _)| its != *share);
        comparison.uncompared = shares.iter().filter(is_left_out).cloned().collect();
        if bond.verdict.is_disagreement() && comparison.doubt.is_none() {
            comparison.doubt = doubt(host, reception, bundle, &bond, &comparison);
        }
        Bond { basis: Basis::Compared(comparison), ..bond }
    };
    match far_ends(host, bundle, shares.clone()) {
        Ok(far_ends) => return compared_with(&far_ends, bond),
        Err(basis) => {
            // One router of an MC-LAG may be known to disagree, whatever is lacking of the other.
            if shares.len() > 1 && bond.has_every_port_placed() {
                let far_end = |share: &Share| {
                    Some((share.clone(), facing(host, bundle, &share.router).ok()?))
                };
                let in_part =
                    compared_with(&Vec::from_iter(shares.iter().filter_map(far_end)), bond.clone());
                if in_part.verdict.is_disagreement() {
                    return in_part;
                }
            }
            bond.verdict = verdict_without_comparison(&basis);
            bond.advertised = (bond.verdict == Verdict::NotAdvertised).then_some(0);
            bond.basis = basis;
            if bond.verdict == Verdict::NotAdvertised {
                by_bandwidth(host, bundle, &shares, &mut bond);
            }
        }
    }
    if bond.basis == Basis::NoHello && bond.passes_probes() {
        (bond.verdict, bond.compared) = (Verdict::InSync, Some(Compared::Probes));
    }
    bond
}

fn member_of(host: HostState<'_>, bundle: &LocalBundle, port: &LocalPort) -> BondMember {
    let neighbor = host.neighbor_on(bundle, port);
    let name = neighbor.map(|neighbor| host.name_of(neighbor));
    BondMember {
        name: port.name.clone(),
        usable: port.is_usable(),
        state: port.state,
        speed_bps: port.speed_bps,
        link_id: port.link_id,
        neighbor,
        neighbor_hostname_shared: name.as_ref().is_some_and(|name| name.hostname_shared),
        neighbor_hostname: name.and_then(|name| name.hostname),
        neighbor_link_id: None,
        tied_by: None,
        link_failures: port.interface.as_ref().and_then(|interface| interface.link_failures),
        lacp: port.lacp,
        probe: host.measured(port).map(|measured| measured.probe.clone()),
        reflector: None,
        steered: None,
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

/// A router at the far end, and the members of its bundle towards this one.
type FarEnd = (Share, Vec<Member>);

fn far_ends(
    host: HostState<'_>,
    bundle: &LocalBundle,
    shares: Vec<Share>,
) -> Result<Vec<FarEnd>, Basis> {
    let hearing =
        |port: &LocalPort| shares.iter().filter(|share| share.ports.contains(&port.name)).count();
    if !bundle.has_existed {
        return Err(Basis::NoSuchBond);
    } else if shares.is_empty() {
        return Err(Basis::NoHello);
    } else if bundle.ports.iter().any(|port| hearing(port) > 1) {
        return Err(Basis::SeveralRouters { routers: shares });
    }
    let is_mc_lag = shares.len() > 1;
    let far_end = |share: Share| match facing(host, bundle, &share.router) {
        Ok(members) => Ok((share, members)),
        // A router that has lost all its links to us rightly advertises none.
        Err(basis)
            if is_mc_lag
                && verdict_without_comparison(&basis) == Verdict::NotAdvertised
                && !bundle.usable().any(|port| share.ports.contains(&port.name)) =>
        {
            Ok((share, Vec::new()))
        }
        Err(basis) => Err(basis),
    };
    shares.into_iter().map(far_end).collect()
}

fn compare_all(
    host: HostState<'_>,
    bundle: &LocalBundle,
    far_ends: &[FarEnd],
    bond: &mut Bond,
) -> Comparison {
    let all: Vec<&Member> = far_ends.iter().flat_map(|(_, members)| members).collect();
    let bandwidth_of = |member: &Member| member.attributes.max_bandwidth_bps;
    bond.advertised = Some(all.len());
    bond.advertised_bps = total_bps(all.iter().map(|member| bandwidth_of(member)));

    let mut outcomes: Vec<Outcome> = Vec::new();
    let is_placed = |port: &BondMember| port.neighbor.is_some();
    if bond.has_every_port_placed() {
        for (share, members) in far_ends {
            let is_its = |port: &BondMember| port.neighbor == Some(share.router.system_id);
            let mut ports: Vec<(&LocalPort, &mut BondMember)> =
                bundle.ports.iter().zip(&mut bond.members).collect();
            ports.retain(|(_, port)| is_its(port));
            tie(host, bundle, members, &mut ports);
            let ports: Vec<&BondMember> = bond.members.iter().filter(|port| is_its(port)).collect();
            outcomes.push(compare(&ports, &Vec::from_iter(members)));
        }
        let dead: Vec<&BondMember> = bond.members.iter().filter(|port| !is_placed(port)).collect();
        outcomes.push(Outcome { all_tied: true, ..compare(&dead, &[]) });
    } else {
        // Each router of an MC-LAG may send its hellos by one of its links only. The totals must
        // still agree, and none may advertise fewer links than it is heard on.
        let mut pooled = compare(&Vec::from_iter(&bond.members), &all);
        let is_short = |(share, members): &FarEnd| {
            members.len() < bundle.usable().filter(|port| share.ports.contains(&port.name)).count()
        };
        if far_ends.iter().any(is_short) {
            pooled.verdict = Verdict::AdvertisedFewer;
        }
        outcomes.push(pooled);
    }

    let disagreements = outcomes.iter().filter(|outcome| outcome.verdict.is_disagreement());
    let gravest = disagreements.min_by_key(|outcome| outcome.rests_on_guess);
    bond.verdict = gravest.map_or(Verdict::InSync, |outcome| outcome.verdict);
    let all_tied = outcomes.iter().all(|outcome| outcome.all_tied);
    bond.compared = Some(if all_tied { Compared::LinkIds } else { Compared::Counts });
    let advertised = |(share, members): &FarEnd| Advertised {
        share: share.clone(),
        members: members.len(),
        links: members.clone(),
        bandwidth_bps: total_bps(members.iter().map(bandwidth_of)),
    };
    Comparison {
        routers: far_ends.iter().map(advertised).collect(),
        uncompared: Vec::new(),
        doubt: gravest.filter(|outcome| outcome.rests_on_guess).map(|_| Doubt::GuessedTies),
        faults: outcomes.into_iter().flat_map(|outcome| outcome.faults).collect(),
    }
}
