//! The sentence that explains a bond's verdict.

use super::probe::health;
use crate::{
    decision::bond::{
        Advertised, Basis, Bond, BondMember, Compared, Comparison, Doubt, ParentLink, PortFault,
        RouterPorts, Uneven, Verdict,
    },
    model::{interface::BondMode, port_state::PortState, probe::ProbeState},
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

/// Whether a sentence names the members that are down or fail their probes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Faults {
    Named,
    /// Each has a finding of its own.
    LeftOut,
}

impl Faults {
    fn includes(self, state: PortState) -> bool {
        self == Self::Named || state.is_live()
    }
}

/// Whether the verdict's line in `check` names the members that are down, because they are its cause.
pub fn names_ports(bond: &Bond) -> bool {
    bond.verdict.is_disagreement() || matches!(bond.verdict, Verdict::Down | Verdict::Ambiguous)
}

/// The verdict as a finding, among the findings about the bond's members.
pub fn sentence(bond: &Bond) -> String {
    let words = describe(
        bond,
        if names_ports(bond) { Faults::Named } else { Faults::LeftOut },
        Faults::LeftOut,
    );
    if bond.has_isis() || bond.verdict == Verdict::Down || bond.basis == Basis::NoSuchBond {
        format!("{} is {}: {words}", bond.name, bond.verdict.name())
    } else {
        format!("{}: {words}", bond.name)
    }
}

/// The verdict's grounds, for a reader who sees no other finding.
pub fn explanation(bond: &Bond) -> String {
    describe(bond, Faults::Named, Faults::Named)
}

fn describe(bond: &Bond, down: Faults, failing: Faults) -> String {
    let probes = probes(bond, failing);
    if bond.basis == Basis::NoHello && !bond.has_isis() && !bond.is_down() {
        return without_isis(bond, down, probes);
    }
    match probes {
        None => comparison(bond, down),
        Some(probes) if bond.basis == Basis::NoHello && !bond.is_down() => {
            let ports = unusable(bond, down).map(|ports| format!("; {ports}")).unwrap_or_default();
            format!("{probes}{ports}; no IS-IS hello is heard")
        }
        Some(probes) if bond.verdict == Verdict::MemberFailing => {
            format!("{probes}; {}", comparison(bond, down))
        }
        Some(probes) => format!("{}; {probes}", comparison(bond, down)),
    }
}

/// `eth1 has no carrier, eth2 is on standby`.
fn unusable(bond: &Bond, down: Faults) -> Option<String> {
    let ports = bond.members.iter().filter(|port| !port.usable && down.includes(port.state));
    let ports =
        Vec::from_iter(ports.map(|port| format!("{} {}", port.name, state_words(port.state))));
    (!ports.is_empty()).then(|| join(ports.iter()))
}

/// An ordinary bond: what was checked, and what was not.
fn without_isis(bond: &Bond, down: Faults, probes: Option<String>) -> String {
    let live = bond.members.iter().filter(|member| member.state.is_live()).count();
    let mut words = match (live, bond.members.len()) {
        (1, 1) => "its one member is up".to_owned(),
        (2, 2) => "both members are up".to_owned(),
        (_, all) if live == all => format!("all {all} members are up"),
        (1, all) => format!("1 of {all} members is working"),
        (_, all) => format!("{live} of {all} members are working"),
    };
    if bond.usable == bond.members.len() && bond.passes_probes() && !bond.has_probe_warning {
        return words + if live == 1 { " and passes its probes" } else { " and pass their probes" };
    }
    words.extend(unusable(bond, down).map(|ports| format!(" ({ports})")));
    let has = |is_so: fn(&BondMember) -> bool| bond.members.iter().any(is_so);
    let checks = [
        (true, "carrier"),
        (has(|member| member.speed_bps.is_some()), "speed"),
        (bond.mode == Some(BondMode::Lacp) && has(|member| member.lacp.is_some()), "LACP"),
        (has(|member| member.switch_port.is_some()), "LLDP"),
    ];
    let checks =
        Vec::from_iter(checks.iter().filter(|(is_made, _)| *is_made).map(|(_, name)| name));
    match probes {
        Some(probes) => format!("{words}; {probes}"),
        None => format!(
            "{words}; {} and error counters are checked, but silent loss is not{}",
            join(checks.iter()),
            if bond.is_probed {
                ""
            } else {
                " (that needs --probe, or `probe = {}` in the configuration)"
            }
        ),
    }
}

/// What the probes have found. `None` if no usable member is probed.
fn probes(bond: &Bond, failing: Faults) -> Option<String> {
    let named = |members: Vec<&BondMember>| {
        let state = |member: &BondMember| {
            member.probe.as_ref().map(|probe| probe.health).unwrap_or_default()
        };
        join(members.iter().map(|member| format!("{} {}", member.name, health(state(member)))))
    };
    let probed = Vec::from_iter(
        bond.members.iter().filter(|member| member.usable && member.probe.is_some()),
    );
    let failed = Vec::from_iter(bond.failing().map(|(member, _)| member));
    let is_unverified = |member: &BondMember| member.probe_state() == ProbeState::Unknown;
    let has_unverified_standby = bond
        .members
        .iter()
        .any(|member| member.state == PortState::Standby && is_unverified(member));
    Some(match failed.len() {
        1.. if failing == Faults::Named => named(failed),
        1 => "1 member fails its probes".to_owned(),
        number @ 2.. => format!("{number} members fail their probes"),
        _ if probed.is_empty() => return None,
        _ if probed.iter().all(|member| is_unverified(member)) => {
            "no member is verified by probes".to_owned()
        }
        _ if !bond.passes_probes() => {
            named(probed.into_iter().filter(|member| is_unverified(member)).collect())
        }
        _ if bond.has_probe_warning => "the probes single out no member".to_owned(),
        _ if has_unverified_standby => {
            "every member in use passes its probes, but a standby is not verified".to_owned()
        }
        _ => "every usable member passes its probes".to_owned(),
    })
}

fn comparison(bond: &Bond, down: Faults) -> String {
    let ports = || unusable(bond, Faults::Named).unwrap_or_else(|| "it has no members".to_owned());
    match &bond.basis {
        Basis::Compared(comparison) if bond.is_down() && bond.advertised != Some(0) => {
            format!("no port is usable: {}; {}", ports(), advertised(comparison))
        }
        _ if bond.is_down() => format!("no port is usable: {}", ports()),
        _ if bond.settling.is_some() => {
            format!(
                "this verdict is kept until a recent change has settled: {}",
                account(bond, down)
            )
        }
        _ => account(bond, down),
    }
}

/// The grounds, the ports that are not usable unless the grounds name them, and any remedy.
fn account(bond: &Bond, down: Faults) -> String {
    let ports = unusable(bond, down).map(|ports| format!(": {ports}")).unwrap_or_default();
    let mut words = grounds(bond, down);
    words.extend(parent_link(bond).map(|link| format!("; {link}")));
    let is_compared =
        matches!(bond.parent_link, Some(ParentLink::Bps(_))) && bond.usable_bps.is_some();
    match &bond.basis {
        Basis::Compared(_) | Basis::NoSuchBond => {}
        _ if bond.usable == bond.members.len() => {}
        _ if is_compared => words += &ports,
        _ => words += &format!("; {}{ports}", usable_here(bond)),
    }
    let sends_none =
        matches!(bond.basis, Basis::NoMembers { .. } | Basis::NoBundleTowardsUs { .. });
    if sends_none && bond.expects_isis {
        words +=
            "; if the neighbour is not meant to advertise members, set `expect_members = false`";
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
        _ if bond.expects_isis => return None,
        ParentLink::NotListed => {
            format!("nothing is compared, since {who} lists no link towards us")
        }
        ParentLink::NoBandwidth => {
            format!(
                "nothing is compared, since {who} gives its link no bandwidth (that needs traffic engineering, on the router and on that interface)"
            )
        }
        ParentLink::Parallel => {
            format!(
                "nothing is compared, since {who} has parallel links to this host; set `neighbor_parent` for this bundle"
            )
        }
    })
}

fn grounds(bond: &Bond, down: Faults) -> String {
    let list = |parents: &[Option<Parent>]| {
        let words = |parent: &Option<Parent>| {
            parent.map_or("no parent link".to_owned(), |parent| parent.to_string())
        };
        join(parents.iter().map(words))
    };
    let choose = "set `neighbor_parent` for this bundle";
    match &bond.basis {
        Basis::Compared(comparison) => compared(bond, comparison, down),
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

fn of_which(Uneven { heard, advertised_bps, usable_bps }: &Uneven) -> String {
    format!(" ({} advertises {} for {})", heard_on(heard), bits(*advertised_bps), bits(*usable_bps))
}

fn heard_on(RouterPorts { router, ports }: &RouterPorts) -> String {
    if ports.is_empty() {
        router.to_string()
    } else {
        format!("{router} on {}", ports.join(" and "))
    }
}

fn advertised(comparison: &Comparison) -> String {
    let is_mc_lag = comparison.has_several_routers();
    let words = |Advertised { heard, members, bandwidth_bps, .. }: &Advertised| {
        format!(
            "{} advertises {}{}",
            if is_mc_lag { heard_on(heard) } else { heard.router.to_string() },
            count(*members as u64, "member"),
            in_brackets(bandwidth_bps.filter(|_| *members > 0))
        )
    };
    let others =
        comparison.uncompared.iter().map(|heard| format!("{} is not compared", heard_on(heard)));
    join(Vec::from_iter(comparison.routers.iter().map(words).chain(others)).iter())
}

fn usable_here(bond: &Bond) -> String {
    let (usable, all) = (bond.usable, bond.members.len());
    let of_all = if usable == all { String::new() } else { format!(" of {all}") };
    format!("{usable}{of_all} {} usable here", if usable == 1 { "is" } else { "are" })
}

fn compared(bond: &Bond, comparison: &Comparison, down: Faults) -> String {
    let verdict = bond.settling.unwrap_or(bond.verdict);
    let mut words = format!("{}; {}", advertised(comparison), usable_here(bond));
    words += &in_brackets(bond.usable_bps.filter(|_| verdict == Verdict::BandwidthMismatch));
    let faults = Vec::from_iter(comparison.faults.iter().filter(|fault| match fault {
        PortFault::NotUsable { state, .. } => down.includes(*state),
        _ => true,
    }));
    if !faults.is_empty() {
        words += &format!(": {}", join(faults.into_iter().map(fault)));
    }
    // Link ids would add something only where a port is at fault and none can be named.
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
        Doubt::GuessedLinkIds => {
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
