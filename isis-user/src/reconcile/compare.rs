//! A bundle's verdict, and the sentence that explains it.

use std::collections::BTreeSet;

use super::{
    Bond, BondMember, Compared, Tie, Verdict,
    facing::{Unsettled, World},
};
use crate::{
    database::Member,
    links::{
        PortState,
        topology::{LocalBundle, LocalPort, link_id_of},
    },
    protocol::lldp::Lldp,
    report::text::{bits, count, join, total_bps},
};

/// The verdict as things stand, before any settling.
pub fn judge(world: World<'_>, bundle: &LocalBundle) -> Bond {
    let neighbor = world.neighbor_of(bundle);
    let mut bond = Bond {
        name: bundle.name().to_owned(),
        neighbor: neighbor.as_ref().ok().copied(),
        neighbor_hostname: neighbor.as_ref().ok().and_then(|&neighbor| world.hostname(neighbor)),
        usable: bundle.usable().count(),
        advertised: None,
        usable_bps: total_bps(bundle.usable().map(|port| port.speed_bps)),
        advertised_bps: None,
        verdict: Verdict::InSync,
        settling: None,
        compared: None,
        explanation: String::new(),
        members: bundle.ports.iter().map(member_of).collect(),
    };
    match neighbor
        .and_then(|neighbor| Ok((world.name_of(neighbor), world.facing(bundle, neighbor)?)))
    {
        Ok((name, advertised)) => {
            tie(world, bundle, &advertised, &mut bond.members);
            compare(&mut bond, &name, &advertised);
        }
        Err(Unsettled { verdict, explanation }) => {
            bond.advertised = (verdict == Verdict::NotAdvertised).then_some(0);
            (bond.verdict, bond.explanation) = (verdict, explanation);
        }
    }
    bond
}

fn member_of(port: &LocalPort) -> BondMember {
    let LocalPort { state, speed_bps, link_id, .. } = *port;
    BondMember {
        name: port.name.clone(),
        usable: port.is_usable(),
        state,
        speed_bps,
        link_id,
        neighbor_link_id: None,
        tied_by: None,
        steered: None,
    }
}

/// The ways in which LLDP may give away a link id. The last is how isis-xdp itself makes them.
const LLDP_HINTS: [fn(&Lldp) -> Option<u32>; 3] = [
    |lldp| lldp.port_number,
    |lldp| lldp.ifindex,
    |lldp| lldp.port_name.as_deref().map(link_id_of),
];

/// Ties ports to the neighbour's link ids, by the surest means first.
fn tie(world: World<'_>, bundle: &LocalBundle, advertised: &[Member], members: &mut [BondMember]) {
    let mut apply =
        |means: Tie, ids: Vec<Option<u32>>| {
            // An id that several ports would get identifies none of them.
            for (index, &id) in ids.iter().enumerate().filter(|&(_, id)| {
                id.is_some() && ids.iter().filter(|&other| other == id).count() == 1
            }) {
                if members[index].tied_by.is_none()
                    && members.iter().all(|member| member.neighbor_link_id != id)
                {
                    (members[index].neighbor_link_id, members[index].tied_by) = (id, Some(means));
                }
            }
        };
    let for_each_port = |id_of: &dyn Fn(&LocalPort) -> Option<u32>| {
        bundle.ports.iter().map(id_of).collect::<Vec<_>>()
    };

    apply(
        Tie::Config,
        for_each_port(&|port| bundle.options.neighbor_link_ids.get(&port.name).copied()),
    );
    let naming = |port: &LocalPort| {
        let ours = [Some(port.link_id), port.link.as_ref().map(|link| link.index)];
        let mut naming = advertised.iter().filter(|member| {
            member.attributes.link_remote_id.is_some_and(|id| ours.contains(&Some(id)))
        });
        naming.next().filter(|_| naming.next().is_none()).map(|member| member.link_id)
    };
    apply(Tie::RemoteId, for_each_port(&naming));
    for hint in LLDP_HINTS {
        let ids = for_each_port(&|port| hint(world.neighbors.lldp(port.link.as_ref()?.index)?));
        // A hint is believed only if the neighbour is seen to number its links that way.
        let confirmed = ids
            .iter()
            .flatten()
            .filter(|&&id| advertised.iter().any(|member| member.link_id == id))
            .count();
        if 2 * confirmed >= ids.iter().flatten().count() {
            apply(Tie::Lldp, ids);
        }
    }
}

/// Within what a float's rounding, and a router's own, can explain.
fn same_bandwidth(a: u64, b: u64) -> bool {
    a.abs_diff(b) <= a.max(b) / 200
}

/// What is amiss with one port: the disagreement that it amounts to, if any, and the words for it.
fn port_fault(port: &BondMember, advertised: &[Member]) -> Option<(Option<Verdict>, String)> {
    let (name, (_, state)) = (&port.name, port.state.words());
    let its = advertised.iter().find(|member| Some(member.link_id) == port.neighbor_link_id);
    match (port.state, port.neighbor_link_id, its) {
        (PortState::Usable, Some(link), None) => {
            Some((Some(Verdict::MemberMismatch), format!("{name} (link {link}) is not advertised")))
        }
        (PortState::Usable, ..) => {
            let (ours, its) = port
                .speed_bps
                .zip(its?.attributes.max_bandwidth_bps)
                .filter(|&(ours, its)| !same_bandwidth(ours, its))?;
            Some((
                Some(Verdict::BandwidthMismatch),
                format!("{name} runs at {} but is advertised as {}", bits(ours), bits(its)),
            ))
        }
        (PortState::Standby, ..) | (.., None) => Some((None, format!("{name} {state}"))),
        (.., Some(its)) => {
            Some((Some(Verdict::MemberMismatch), format!("{name} (link {}) {state}", its.link_id)))
        }
    }
}

fn compare(bond: &mut Bond, neighbor: &str, advertised: &[Member]) {
    // A neighbour may or may not count a standby link as up, and is right either way.
    let live = || {
        bond.members
            .iter()
            .filter(|port| matches!(port.state, PortState::Usable | PortState::Standby))
    };
    let tied: BTreeSet<u32> =
        bond.members.iter().filter_map(|port| port.neighbor_link_id).collect();
    let all_tied = !tied.is_empty() && live().all(|port| port.tied_by.is_some());
    let mut faults: Vec<_> =
        bond.members.iter().filter_map(|port| port_fault(port, advertised)).collect();
    let strangers: Vec<u32> = advertised
        .iter()
        .map(|member| member.link_id)
        .filter(|id| all_tied && !tied.contains(id))
        .collect();
    if !strangers.is_empty() {
        faults.push((
            Some(Verdict::MemberMismatch),
            format!("no usable port here is link {}", join(strangers.iter())),
        ));
    }
    let found = |verdict| faults.iter().any(|(its, _)| *its == Some(verdict));

    bond.advertised = Some(advertised.len());
    bond.advertised_bps =
        total_bps(advertised.iter().map(|member| member.attributes.max_bandwidth_bps));
    let comparable_bps = if advertised.len() == bond.usable {
        bond.usable_bps
    } else {
        total_bps(live().map(|port| port.speed_bps)).filter(|_| advertised.len() == live().count())
    };
    bond.verdict = if advertised.len() > live().count() {
        Verdict::AdvertisedMore
    } else if advertised.len() < bond.usable {
        Verdict::AdvertisedFewer
    } else if found(Verdict::MemberMismatch) {
        Verdict::MemberMismatch
    } else if found(Verdict::BandwidthMismatch)
        || comparable_bps
            .zip(bond.advertised_bps)
            .is_some_and(|(ours, its)| !same_bandwidth(ours, its))
    {
        Verdict::BandwidthMismatch
    } else {
        Verdict::InSync
    };
    bond.compared = Some(if all_tied { Compared::LinkIds } else { Compared::Counts });

    let in_brackets =
        |bps: Option<u64>| bps.map(|bps| format!(" ({})", bits(bps))).unwrap_or_default();
    let ours = in_brackets(bond.usable_bps.filter(|_| bond.verdict == Verdict::BandwidthMismatch));
    let faults = if faults.is_empty() {
        String::new()
    } else {
        format!(": {}", join(faults.iter().map(|(_, words)| words)))
    };
    let method = match (all_tied, bond.usable_bps.and(bond.advertised_bps)) {
        (true, _) => "",
        (false, Some(_)) => " (counts and bandwidth were compared, not link ids)",
        (false, None) => " (counts were compared, not link ids)",
    };
    let (members, verb) =
        (count(advertised.len() as u64, "member"), if bond.usable == 1 { "is" } else { "are" });
    bond.explanation = format!(
        "{neighbor} advertises {members}{}; {} {verb} usable here{ours}{faults}{method}",
        in_brackets(bond.advertised_bps),
        bond.usable
    );
}
