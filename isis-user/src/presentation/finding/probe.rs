//! Words about probes, and what they have found.

use crate::{
    decision::{
        finding::probe::ProbeCondition,
        probe::{HealthChange, protect::DiversionCause},
    },
    model::{
        config::ProbeMethod,
        probe::{Direction, Health, MemberProbe, ProbeState},
    },
    presentation::text::join,
};

fn way(direction: Option<Direction>) -> &'static str {
    match direction {
        Some(Direction::Out) => " outward",
        Some(Direction::In) => " inward",
        Some(Direction::Both) => " in both directions",
        None => "",
    }
}

/// How a sentence about a member ends.
pub fn health(Health { state, direction, large_only }: Health) -> String {
    match state {
        ProbeState::Unknown => "is not verified by probes".to_owned(),
        ProbeState::Up => "passes its probes".to_owned(),
        ProbeState::Down => format!("drops all traffic{}", way(direction)),
        ProbeState::Lossy if large_only => format!("drops frames of full size{}", way(direction)),
        ProbeState::Lossy => format!("is lossy{}", way(direction)),
    }
}

pub fn change(change: &HealthChange) -> String {
    format!("{} of {} {}", change.member, change.bond, health(change.health))
}

/// `up`, or `down (out), diverted`.
pub fn cell(MemberProbe { health, diverted, .. }: &MemberProbe) -> String {
    let notes = [health.direction.map(<&str>::from), health.large_only.then_some("large frames")];
    let notes = Vec::from_iter(notes.into_iter().flatten()).join(", ");
    let notes = if notes.is_empty() { notes } else { format!(" ({notes})") };
    format!("{}{notes}{}", <&str>::from(health.state), if *diverted { ", diverted" } else { "" })
}

pub fn sentence(subject: &str, condition: &ProbeCondition) -> String {
    use ProbeCondition::*;
    let remedy = "check its cable, its optics and the port at the far end";
    let on = |ports: &[String]| match ports {
        [] => String::new(),
        _ => format!(" on {}", join(ports.iter())),
    };
    match condition {
        MemberDead { bond, refused_here: true, .. } => format!(
            "{subject} of {bond} is up but takes no packet from this host; look for a firewall rule or a TC filter at its egress, a stuck queue or endless flow control"
        ),
        MemberDead { bond, direction, .. } => {
            format!("{subject} of {bond} is up but drops all traffic{}; {remedy}", way(*direction))
        }
        MemberLossy { bond, direction, loss_percent } => format!(
            "{subject} of {bond} is lossy{}: it loses {loss_percent:.1}% of its probes; {remedy}, or look for congestion",
            way(*direction)
        ),
        MemberDropsLarge { bond, direction } => format!(
            "{subject} of {bond} passes small frames but drops those of full size{}; compare the MTU at both ends and on what lies between",
            way(*direction)
        ),
        MemberDiverted { bond, cause, siblings } => format!(
            "the outgoing traffic of {subject} of {bond} is diverted to {}, since {}",
            join(siblings.iter()),
            match cause {
                DiversionCause::Probes => "it has failed its probes",
                DiversionCause::Withdrawn => "the neighbour has withdrawn its end",
            }
        ),
        ProbesNoBundle {} => {
            "there is no bond to probe; name one with -i, or list its ports in a [[bundle]]"
                .to_owned()
        }
        ProbesNoAddress {} => format!(
            "{subject} is not probed, since it has no suitable address; give it one, or set `address` for this bundle"
        ),
        ProbesNoPeer { peer: None, ports } => format!(
            "{subject} is not probed{}, since no hello, route or neighbour tells its peer; set `probe.peer` for this bundle",
            on(ports)
        ),
        ProbesNoPeer { peer: Some(peer), ports } => format!(
            "{subject} is not probed{}, since {peer} does not answer ARP or neighbour discovery; check that address, and the members that those go by",
            on(ports)
        ),
        ProbesNoLabels { ports } => format!(
            "probes by label are not sent on {} of {subject}, since the neighbour advertises no member Adj-SID for the address's family; have it do so, or use `method = \"echo\"`",
            join(ports.iter())
        ),
        ProbesUnanswered { method, ever_answered } => format!(
            "{}, so no member is verified or blamed; check that {}",
            match ever_answered {
                true => format!("probes on {subject} have stopped returning on all members alike"),
                false => format!("no probe on {subject} has ever returned"),
            },
            match method {
                ProbeMethod::Echo => "the peer forwards IP, and lets UDP to port 3785 come back",
                ProbeMethod::Label => "the peer forwards by its member Adj-SIDs",
                ProbeMethod::Stamp | ProbeMethod::TwampLight => "the peer runs a reflector",
            }
        ),
        ProbesInconclusive { ports } => format!(
            "probes sent by {} of {subject} do not return, and no sibling shows whether they are lost on the way out, in the router or on the way back; check those links, and that their router returns probes and hashes on UDP ports",
            join(ports.iter())
        ),
        ProbesRefused { ports } => format!(
            "this host refuses to send probes, or those of full size, by {} of {subject}, so their loss is not held against the link; look for a firewall rule, a TC filter or a full queue at egress",
            join(ports.iter())
        ),
        PeerUnresolved { peer } => format!(
            "{peer} no longer answers ARP or neighbour discovery on {subject}, so this host's own traffic to it stops; its replies may take a failing member, so mend that or take it out at the far end"
        ),
        ProbesLossy { loss_percent, ports } => format!(
            "{loss_percent}% of the probes on {subject} are lost{}, and no one member accounts for it; look for a policer, congestion or a dead link that the peer still sends on",
            if ports.is_empty() {
                String::new()
            } else {
                format!(", mostly those sent by {}", join(ports.iter()))
            }
        ),
        LargeProbesUnanswered { mtu, ports } => format!(
            "probes of {mtu} octets sent by {} of {subject} do not return, though small ones do; compare the MTU at both ends",
            join(ports.iter())
        ),
        ProbesMisrouted { ports } => format!(
            "replies to the probes of {} come back by other members of {subject}, and are discarded; have the reflector answer on each member (RFC 9534), or use `method = \"echo\"`",
            join(ports.iter())
        ),
        ProbesOverloaded {} => format!(
            "this host drops frames that arrive on {subject}, so lost probes are not held against its members; look for an overload"
        ),
        ProbesOutwardOnly { ports } => format!(
            "the peer of {subject} sends no probe back by {}, so only the way out is verified there; have it hash on UDP ports",
            join(ports.iter())
        ),
        ProbesFailed { cause } => format!("probes are not working: {cause}"),
        ProtectionFailed { cause } => format!("{subject} cannot be diverted if it fails: {cause}"),
        ProtectionImpossible {} => format!(
            "the members of {subject} are separate routed links, and none would take another's frames, so nothing is diverted; leave out `protect`"
        ),
        ReflectorNoAddress {} => format!(
            "{subject} reflects nothing, since it has no address; give it one, or set `address` for this bundle"
        ),
        ReflectorTooManyAddresses { limit } => format!(
            "{subject} reflects on only its first {limit} addresses; set `address` or `vlan` for this bundle"
        ),
    }
}
