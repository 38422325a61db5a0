//! The sentence that explains a bond's verdict.

use crate::{
    decision::bond::{
        Advertised, Basis, Bond, Compared, Comparison, Doubt, ParentLink, PortFault, Share, Uneven,
        Verdict,
    },
    model::port_state::PortState,
    presentation::text::{bits, count, in_brackets, join},
    protocol::bundle::Parent,
};

/// How a sentence about a port in this state ends.
pub fn state_words(state: PortState) -> &'static str {
    match state {
        PortState::Usable => "is usable",
        PortState::Standby => "is on standby",
        PortState::Missing => "is missing",
        PortState::AdminDown => "is administratively down",
        PortState::NoCarrier => "has no carrier",
        PortState::MiiDown => "is down by the bond's link monitor",
        PortState::OtherAggregator => "is up but not distributing (outside the active aggregator)",
        PortState::NotDistributing => "is up but not distributing",
        PortState::NotCollecting => "is up but not collecting",
    }
}

/// What the probes have found, and what IS-IS has.
pub fn explanation(bond: &Bond) -> String {
    let has_isis = bond.basis != Basis::NoHello;
    let unusable = bond.members.iter().filter(|port| !port.usable);
    let unusable = unusable.map(|port| format!("; {} {}", port.name, state_words(port.state)));
    match super::probe::summary(bond) {
        None => comparison(bond),
        Some(probes) if !has_isis => {
            format!("{probes}{}; no IS-IS hello is heard", String::from_iter(unusable))
        }
        Some(probes) if bond.verdict == Verdict::MemberFailing => {
            format!("{probes}; {}", comparison(bond))
        }
        Some(probes) => format!("{}; {probes}", comparison(bond)),
    }
}

fn comparison(bond: &Bond) -> String {
    let ports = bond.members.iter().filter(|port| !port.usable);
    let ports: Vec<String> =
        ports.map(|port| format!("{} {}", port.name, state_words(port.state))).collect();
    let ports = if ports.is_empty() { "it has no members".to_owned() } else { join(ports.iter()) };
    match &bond.basis {
        Basis::Compared(comparison) if bond.is_down() && bond.advertised != Some(0) => {
            format!("no port is usable: {ports}; {}", advertised(comparison))
        }
        _ if bond.is_down() => format!("no port is usable: {ports}"),
        _ if bond.settling.is_some() => {
            format!("waiting for this to settle: {}", account(bond, &ports))
        }
        _ => account(bond, &ports),
    }
}

/// The grounds, the `ports` that are not usable unless the grounds name them, and any remedy.
fn account(bond: &Bond, ports: &str) -> String {
    let mut words = grounds(bond);
    words.extend(parent_link(bond).map(|link| format!("; {link}")));
    let is_compared =
        matches!(bond.parent_link, Some(ParentLink::Bps(_))) && bond.usable_bps.is_some();
    match &bond.basis {
        Basis::Compared(_) | Basis::NoSuchBond => {}
        _ if bond.usable == bond.members.len() => {}
        _ if is_compared => words += &format!(": {ports}"),
        _ => words += &format!("; {}: {ports}", usable_here(bond)),
    }
    let sends_none =
        matches!(bond.basis, Basis::NoMembers { .. } | Basis::NoBundleTowardsUs { .. });
    if sends_none && !bond.members_optional {
        words += "; if it is not meant to, set `expect_members = false`";
    }
    words
}

fn towards_us(advertised_bps: u64, usable_bps: Option<u64>) -> String {
    let here = usable_bps.map_or("the ports' speed is not known".to_owned(), |bps| {
        format!("{} is usable here", bits(bps))
    });
    format!("{} towards us; {here}", bits(advertised_bps))
}

/// What the neighbour's link adds, where it is not the basis itself.
fn parent_link(bond: &Bond) -> Option<String> {
    let who = if bond.neighbor.is_some() { "it" } else { "one of the routers" };
    Some(match bond.parent_link? {
        _ if matches!(bond.basis, Basis::Bandwidth { .. } | Basis::NoLsp { .. }) => return None,
        ParentLink::Bps(bps) => {
            let who = if bond.neighbor.is_some() {
                "it advertises"
            } else {
                "the routers together advertise"
            };
            format!("{who} {}", towards_us(bps, bond.usable_bps))
        }
        _ if !bond.members_optional => return None,
        ParentLink::NotListed => {
            format!("nothing is compared, since {who} lists no link towards us")
        }
        ParentLink::NoBandwidth => {
            format!(
                "nothing is compared, since {who} gives its link no bandwidth (traffic engineering is off)"
            )
        }
        ParentLink::Parallel => {
            format!(
                "nothing is compared, since {who} has parallel links to this host; set `neighbor_parent` for this bundle"
            )
        }
    })
}

fn grounds(bond: &Bond) -> String {
    let list = |parents: &[Option<Parent>]| {
        let words = |parent: &Option<Parent>| {
            parent.map_or("no parent link".to_owned(), |parent| parent.to_string())
        };
        join(parents.iter().map(words))
    };
    let choose = "set `neighbor_parent` for this bundle";
    match &bond.basis {
        Basis::Compared(comparison) => compared(bond, comparison),
        Basis::Bandwidth { routers, advertised_bps, uneven } => format!(
            "{} {} {}{}",
            join(routers.iter()),
            if routers.len() == 1 { "advertises" } else { "together advertise" },
            towards_us(*advertised_bps, bond.usable_bps),
            uneven.as_ref().map(of_which).unwrap_or_default()
        ),
        Basis::NoSuchBond => format!("{} has no members, or does not exist", bond.name),
        Basis::NoHello => "no IS-IS hello is heard on its members; check the neighbour's IS-IS, or if it sends none there, set `neighbor` for this bundle".to_owned(),
        Basis::SeveralRouters { routers } => format!(
            "hellos come from {}; check the cabling, or set `neighbor` for this bundle",
            join(routers.iter().map(heard_on))
        ),
        Basis::NoLsp { router, has_speaker } => format!(
            "no LSP of {router} is held; it comes with its next refresh, or {}",
            if *has_speaker { "when the speaker's neighbour has it" } else { "at once with a [speaker]" }
        ),
        Basis::LspTruncated { router } => {
            format!("an LSP of {router} did not fit the maps; raise the [capacity]")
        }
        Basis::NoMembers { router } => format!("{router} advertises no bundle members"),
        Basis::OwnIdUnknown { router } => format!(
            "{router} advertises bundles, but no hello gives this host's system id; check its IS-IS, or set `system_id`"
        ),
        Basis::NoBundleTowardsUs { router, us } => {
            format!("{router} advertises no bundle towards {}", join(us.iter()))
        }
        Basis::OnlyOtherLinks { router, parents } => format!(
            "{router} advertises bundles towards this host, but only for other links ({})",
            list(parents)
        ),
        Basis::SharedNeighbor { router, parents } => format!(
            "several bundles here lead to {router}, which advertises one ({}); have it send parent links, or {choose}",
            list(parents)
        ),
        Basis::ParallelBundles { router, parents } => format!(
            "{router} advertises parallel bundles ({}), and its hellos do not tell which this is; {choose}",
            list(parents)
        ),
    }
}

fn of_which(Uneven { share, advertised_bps, usable_bps }: &Uneven) -> String {
    format!(" ({} advertises {} for {})", heard_on(share), bits(*advertised_bps), bits(*usable_bps))
}

fn heard_on(Share { router, ports }: &Share) -> String {
    if ports.is_empty() {
        router.to_string()
    } else {
        format!("{router} on {}", ports.join(" and "))
    }
}

fn advertised(comparison: &Comparison) -> String {
    let is_mc_lag = comparison.has_several_routers();
    let words = |Advertised { share, members, bandwidth_bps, .. }: &Advertised| {
        format!(
            "{} advertises {}{}",
            if is_mc_lag { heard_on(share) } else { share.router.to_string() },
            count(*members as u64, "member"),
            in_brackets(bandwidth_bps.filter(|_| *members > 0))
        )
    };
    let others =
        comparison.uncompared.iter().map(|its| format!("{} is not compared", heard_on(its)));
    join(Vec::from_iter(comparison.routers.iter().map(words).chain(others)).iter())
}

fn usable_here(bond: &Bond) -> String {
    let (usable, all) = (bond.usable, bond.members.len());
    let of_all = if usable == all { String::new() } else { format!(" of {all}") };
    format!("{usable}{of_all} {} usable here", if usable == 1 { "is" } else { "are" })
}

fn compared(bond: &Bond, comparison: &Comparison) -> String {
    let verdict = bond.settling.unwrap_or(bond.verdict);
    let mut words = format!("{}; {}", advertised(comparison), usable_here(bond));
    words += &in_brackets(bond.usable_bps.filter(|_| verdict == Verdict::BandwidthMismatch));
    if !comparison.faults.is_empty() {
        words += &format!(": {}", join(comparison.faults.iter().map(fault)));
    }
    // Ties would add something only where a port is at fault and none can be named.
    let names_no_port = verdict.is_disagreement() && comparison.faults.is_empty();
    match &comparison.doubt {
        Some(cause) => format!("{words}; {}", doubt(cause)),
        None if names_no_port && bond.compared == Some(Compared::Counts) => {
            words + "; to have the port named, set `neighbor_link_ids` for this bundle"
        }
        None => words,
    }
}

fn fault(fault: &PortFault) -> String {
    match fault {
        PortFault::NotUsable { port, state, advertised_as } => {
            let link = advertised_as.map(|id| format!(" (link {id})")).unwrap_or_default();
            format!("{port}{link} {}", state_words(*state))
        }
        PortFault::NotAdvertised { port, link_id } => {
            format!("{port} (link {link_id}) is not advertised")
        }
        PortFault::Speed { port, speed_bps, advertised_bps } => format!(
            "{port} runs at {} but is advertised as {}",
            bits(*speed_bps),
            bits(*advertised_bps)
        ),
        PortFault::Unmatched { link_ids } => {
            format!("no usable port here is link {}", join(link_ids.iter()))
        }
    }
}

fn doubt(doubt: &Doubt) -> String {
    let stale = |cause: &str| format!("that may be out of date, since {cause}");
    match doubt {
        Doubt::GuessedTies => {
            "that is a guess from LLDP; set `neighbor_link_ids` for this bundle to be sure"
                .to_owned()
        }
        Doubt::PortsLeadElsewhere { ports } => format!(
            "another router seems to be at the far end of {}; check the cabling and that router's IS-IS, and on an MC-LAG leave `neighbor` unset",
            join(ports.iter())
        ),
        Doubt::Lan => {
            "these routers may be behind a switch; set `neighbor` for this bundle".to_owned()
        }
        Doubt::OtherNeighbor => stale("another router is heard here"),
        Doubt::AdjacencyDown => stale("the adjacency is down"),
        Doubt::AdjacencyBounced => stale("the neighbour may have restarted"),
        Doubt::Restored => stale("it is from saved state"),
        Doubt::Outdated => stale("an LSP of the neighbour has not come"),
        Doubt::AuthFailed => stale("an LSP of the neighbour failed authentication"),
        Doubt::LspsDropped => stale("LSPs were dropped"),
        Doubt::Detached => stale("the program has been off a port"),
        Doubt::NotAttached => stale("the program is not on every port"),
    }
}
