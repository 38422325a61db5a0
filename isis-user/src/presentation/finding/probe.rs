//! Words about probes, and what they have found.

use std::net::IpAddr;

use crate::{
    decision::probe::{AddressingError, DiversionCause, HealthChange, ProbeCondition},
    model::{
        config::ProbeMethod,
        probe::{Bypass, Direction, FaultEvidence, Health, MemberProbe, ProbeState, Vlan},
    },
    presentation::text::join,
};

const CHECK_THE_LINK: &str = "check its cable, its optics and the port at the far end";

fn way(direction: Option<Direction>) -> &'static str {
    match direction {
        Some(Direction::Out) => " outward",
        Some(Direction::In) => " inward",
        Some(Direction::Both) => " in both directions",
        None => "",
    }
}

fn vlan_name(vlan: Vlan) -> String {
    vlan.tag().map_or("the untagged VLAN".to_owned(), |id| format!("VLAN {id}"))
}

fn vlan_names(vlans: &[Vlan]) -> String {
    join(vlans.iter().copied().map(vlan_name))
}

/// How a sentence about a member ends.
pub fn health(Health { state, direction, large_only, vlan }: Health) -> String {
    match (state, vlan) {
        (ProbeState::Unknown, _) => "is not verified by probes".to_owned(),
        (ProbeState::Up, _) => "passes its probes".to_owned(),
        (ProbeState::Down, _) => format!("drops all traffic{}", way(direction)),
        (ProbeState::Lossy, Some(vlan)) => format!("drops {}", vlan_name(vlan)),
        _ if large_only => format!("drops frames of full size{}", way(direction)),
        _ => format!("is lossy{}", way(direction)),
    }
}

pub fn change(change: &HealthChange) -> String {
    format!("{} of {} {}", change.member, change.bond, health(change.health))
}

/// `up`, or `down (out), diverted`.
pub fn cell(MemberProbe { health, diverted, .. }: &MemberProbe) -> String {
    let notes = match health.vlan {
        Some(vlan) => vec![vlan_name(vlan)],
        None => {
            let notes =
                [health.direction.map(<&str>::from), health.large_only.then_some("large frames")];
            notes.into_iter().flatten().map(str::to_owned).collect()
        }
    };
    let notes = if notes.is_empty() { String::new() } else { format!(" ({})", notes.join(", ")) };
    format!("{}{notes}{}", <&str>::from(health.state), if *diverted { ", diverted" } else { "" })
}

/// `: it lost 48 of 48 probes, while eth0 lost 0 of 64`.
fn proof(evidence: &Option<FaultEvidence>) -> String {
    let Some(FaultEvidence {
        lost,
        sent,
        siblings,
        siblings_lost,
        siblings_sent,
        full_size,
        probed_in,
    }) = evidence
    else {
        return String::new();
    };
    let size = if *full_size { " of full size" } else { "" };
    let vlan = probed_in.map_or(String::new(), |vlan| format!(" in {}", vlan_name(vlan)));
    let siblings = match siblings.len() {
        1..=3 => join(siblings.iter()),
        _ => "its siblings".to_owned(),
    };
    format!(
        ": it lost {lost} of {sent} probes{size}{vlan}, while {siblings} lost {siblings_lost} of {siblings_sent}"
    )
}

fn peer_name(peer: &Option<IpAddr>) -> String {
    peer.map_or("the router".to_owned(), |peer| peer.to_string())
}

fn unsafe_because(cause: &AddressingError) -> String {
    match cause {
        AddressingError::UnknownMode => "its mode cannot be read, so it is not known which member may send which MAC address; let isis-xdp read the team or Open vSwitch (`OVS_RUNDIR` names its sockets' folder)".to_owned(),
        AddressingError::SourceLoadBalancing => "Open vSwitch moves each MAC address between the members, and a probe could move it back; use `lacp=active` or `bond_mode=active-backup`".to_owned(),
        AddressingError::Nested => "it is a member of another bond, which may not be sending on it; probe the outer bond".to_owned(),
        AddressingError::Blocked => "the spanning tree blocks it, so the host's MAC address must not appear there; it is probed when its bridge forwards by it".to_owned(),
        AddressingError::NoInterface => "it is not known which MAC address the host sends by its members; name the bundle after the interface that has the members' MAC address, or give each member an address".to_owned(),
        AddressingError::ForeignAddress { address, interface } => format!("{address} belongs to {interface}, which has a MAC address of its own; configure an address that is on this bundle or on `lo`"),
    }
}

fn unanswered_because(method: ProbeMethod) -> &'static str {
    match method {
        ProbeMethod::Auto | ProbeMethod::Ping => {
            "check that the gateway and the other machines are up, and that the switch has these ports in the right VLAN"
        }
        ProbeMethod::Echo => {
            "the peer may be down, may not be a router, or may drop a packet whose source is its destination, as firewalls and some routers do; use `method = \"auto\"`, or set `probe.source`"
        }
        ProbeMethod::Label => "check that the peer forwards by its member Adj-SIDs",
        ProbeMethod::Stamp | ProbeMethod::TwampLight => "check that the peer runs a reflector",
    }
}

pub fn sentence(subject: &str, condition: &ProbeCondition) -> String {
    use ProbeCondition::*;
    let list = |ports: &[String]| join(ports.iter());
    let on = |ports: &[String]| {
        if ports.is_empty() { String::new() } else { format!(" on {}", list(ports)) }
    };
    match condition {
        MemberDead { bond, refused_here: true, .. } => format!(
            "{subject} of {bond} is up but takes no packet from this host; look for a firewall rule or a TC filter at its egress, a stuck queue or endless flow control"
        ),
        MemberDead { bond, direction: Some(Direction::In), evidence: None, .. } => format!(
            "{subject} of {bond} is up but drops all traffic inward: no probe was answered, and only the standby heard other machines; {CHECK_THE_LINK}"
        ),
        MemberDead { bond, evidence: None, .. } => format!(
            "{subject} of {bond} is up but drops all traffic: its probes and its broadcasts to the standby stopped at the same time; {CHECK_THE_LINK}"
        ),
        MemberDead { bond, direction, evidence, .. } => format!(
            "{subject} of {bond} is up but drops all traffic{}{}; {CHECK_THE_LINK}",
            way(*direction),
            proof(evidence)
        ),
        MemberLossy { bond, direction, loss_percent, evidence } => format!(
            "{subject} of {bond} is lossy{} ({loss_percent:.1}% lately){}; {CHECK_THE_LINK}, or look for congestion",
            way(*direction),
            proof(evidence)
        ),
        MemberDropsLarge { bond, direction, evidence } => format!(
            "{subject} of {bond} passes small frames but drops those of full size{}{}; compare the MTU at both ends and on what lies between",
            way(*direction),
            proof(evidence)
        ),
        MemberDropsVlan { bond, vlans, evidence, .. } => format!(
            "{subject} drops {} but passes another VLAN of {bond}{}; compare the VLANs that the switch allows on each port",
            vlan_names(vlans),
            proof(evidence)
        ),
        MemberSuspect { ports } => format!(
            "{} of {subject} is suspect: all answers that came back by it have stopped; either it is dead inward, or those peers are down or now filter the probes, so check the member and the peers",
            list(ports)
        ),
        StandbyUnverified { bond, vlans, .. } => format!(
            "{subject}, the standby of {bond}, does not hear the active member's broadcasts{}, so a failover may cut the host off; check that its switch port has the same VLANs, and is not isolated from the active member's port",
            if vlans.is_empty() { String::new() } else { format!(" in {}", vlan_names(vlans)) }
        ),
        SwitchNotAggregating { ports } => format!(
            "the switch does not aggregate {} of {subject}: they hear each other's broadcasts, so the host's MAC address moves between them, and no probes are sent; put the ports into one port channel, or use active-backup",
            list(ports)
        ),
        MemberDiverted { bond, cause, siblings, vlans, .. } => format!(
            "the outgoing traffic of {subject} of {bond}{} is diverted to {}, since {}",
            if vlans.is_empty() { String::new() } else { format!(" in {}", vlan_names(vlans)) },
            list(siblings),
            match cause {
                DiversionCause::Probes => "it has failed its probes",
                DiversionCause::Withdrawn => "the neighbour has withdrawn its end",
            }
        ),
        MemberReplaced { bond, standby } => {
            format!(
                "{standby} was made the active member of {bond}, since {subject} failed its probes"
            )
        }
        DiversionBypassed { bond, packets_per_second } => format!(
            "{subject} of {bond} is diverted, but still sends {packets_per_second} packets a second that bypass the diversion, as those of XDP programs and AF_XDP sockets do; take the member out of the bond"
        ),
        ProbesNoBundle {} => {
            "there is no bond to probe; name one with -i, or list its ports in a [[bundle]]"
                .to_owned()
        }
        ProbesNoAddress {} => format!(
            "{subject} is not probed, since it has no suitable address and no machine is known that answers ARP on it; give it an address, or set `address` or `probe.peer` for this bundle"
        ),
        ProbesNoPeer { peer: None, ports } => format!(
            "{subject} is not probed{}, since it has no gateway and no other machine has been heard on it; set `probe.peer` for this bundle",
            on(ports)
        ),
        ProbesNoPeer { peer: Some(peer), ports } => format!(
            "{subject} is not probed{}, since {peer} does not answer ARP or neighbour discovery; check that address, and the members that those go by",
            on(ports)
        ),
        ProbesNoLabels { ports } => format!(
            "probes by label are not sent on {} of {subject}, since the neighbour advertises no member Adj-SID for the address's family; have it do so, or use `method = \"auto\"`",
            list(ports)
        ),
        ProbesUnsafe { cause } => {
            format!("{subject} is not probed, since {}", unsafe_because(cause))
        }
        ProbesUnanswered { method, ever_answered, ports } => format!(
            "{}, so no member is verified or blamed; {}",
            match ever_answered {
                true => format!(
                    "probes on {subject} have stopped returning on all members in use ({})",
                    list(ports)
                ),
                false =>
                    format!("no probe on {subject} has ever returned (sent by {})", list(ports)),
            },
            unanswered_because(*method)
        ),
        VlanUnanswered { vlans, .. } => format!(
            "probes on {subject} have stopped returning in {}, on all members alike; check the gateway there, and that the switch still has the VLAN",
            vlan_names(vlans)
        ),
        VlansUnprobed { vlans, limit } => format!(
            "{subject} is not probed in {}, since no other machine is known there, or more than {limit} VLANs are in use",
            vlan_names(vlans)
        ),
        ProbesSlowed { peer } => format!(
            "{subject} is probed only once a second, since {} answers with ICMP redirects and so handles each probe in its CPU; for the full rate set `no ip redirects` (on Linux `send_redirects=0`) there, and restart isis-xdp",
            peer_name(peer)
        ),
        EchoesUnanswered { peer } => format!(
            "{} does not send echoes back, so {subject} is probed with ping or ARP, which take longer to find a fault",
            peer_name(peer)
        ),
        ProbesInconclusive { ports } => format!(
            "probes sent by {} of {subject} do not return, and no sibling shows whether they are lost on the way out, in the router or on the way back; check those links, and that their router returns probes and hashes on UDP ports",
            list(ports)
        ),
        ProbesRefused { ports } => format!(
            "this host refuses to send probes, or those of full size, by {} of {subject}, so their loss is not held against the link; look for a firewall rule, a TC filter or a full queue at egress",
            list(ports)
        ),
        PeerUnresolved { peer } => format!(
            "{peer} no longer answers ARP or neighbour discovery on {subject}, so this host's own traffic to it stops; its replies may take a failing member, so repair that member or take it out at the far end"
        ),
        ProbesLossy { loss_percent, ports } => format!(
            "{loss_percent}% of the probes on {subject} are lost{}, and no one member accounts for it; look for a policer, congestion or a dead link that the peer still sends on",
            if ports.is_empty() {
                String::new()
            } else {
                format!(", mostly those sent by {}", list(ports))
            }
        ),
        LargeProbesUnanswered { mtu, ports } => format!(
            "probes of {mtu} octets sent by {} of {subject} do not return, though small ones do; compare the MTU at both ends",
            list(ports)
        ),
        ProbesMisrouted { ports } => format!(
            "the reflector has micro sessions, but its replies to the probes of {} come back by other members of {subject}, and are discarded; have it answer on the member that was probed (RFC 9534), or use `method = \"auto\"`",
            list(ports)
        ),
        ProbesOverloaded {} => format!(
            "this host drops frames that arrive on {subject}, so lost probes are not held against its members; look for an overload"
        ),
        ProbesOutwardOnly { ports } => format!(
            "no answer comes back by {} of {subject}, so only the way out is verified there; have the switch hash on ports as well as addresses, or, if the probes are ARP, let more machines answer them",
            list(ports)
        ),
        ProbesFailed { cause } => format!("probes are not working: {cause}"),
        ProtectionFailed { cause } => format!("protection does not work on {subject}: {cause}"),
        ProtectionImpossible { driver: None } => format!(
            "the members of {subject} are separate routed links, and none would take another's frames, so nothing is diverted; leave out `protect`"
        ),
        ProtectionImpossible { driver: Some(driver) } => format!(
            "isis-xdp only reads the state of {driver}, so it cannot make {subject} fail over; leave out `protect`"
        ),
        ProtectionPartial { bypasses } => format!(
            "the traffic of {} on {subject} does not pass this host's network stack, so `protect` cannot divert it",
            join(bypasses.iter().map(|bypass| match bypass {
                Bypass::Rdma => "RDMA (RoCE)",
                Bypass::VirtualFunctions => "virtual functions",
            }))
        ),
        ReflectorNoAddress {} => format!(
            "{subject} reflects nothing, since it has no address; give it one, or set `address` for this bundle"
        ),
        ReflectorTooManyAddresses { limit } => format!(
            "{subject} reflects on only its first {limit} addresses; set `address` or `vlan` for this bundle"
        ),
    }
}
