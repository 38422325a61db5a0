//! Words about lost redundancy, and about the switch ports at the far end.

use super::verdict::state_words;
use crate::{
    decision::finding::{redundancy::RedundancyCondition, switch::SwitchCondition},
    model::{host_bond::LacpPartner, interface::HashPolicy, port_state::PortState},
    presentation::text::{bits, count, join},
};

const CHECK_THE_LINK: &str = "check its cable, its optics and the port at the far end";

/// `02:00:00:00:00:01 key 15`.
pub fn partner(partner: &LacpPartner) -> String {
    format!("{} key {}", partner.system, partner.key)
}

pub fn sentence(subject: &str, condition: &RedundancyCondition) -> String {
    use RedundancyCondition::*;
    let idle = |left_out: bool| if left_out { ", so LACP leaves it out" } else { "" };
    match condition {
        MemberDown { bond, state } => {
            let remedy = match state {
                PortState::NoCarrier | PortState::MiiDown => &format!("; {CHECK_THE_LINK}"),
                PortState::OtherAggregator
                | PortState::NotDistributing
                | PortState::NotCollecting => "; check the LACP settings at both ends",
                _ => "",
            };
            format!("{subject} of {bond} {}{remedy}", state_words(*state))
        }
        SingleMember { port } => format!(
            "{subject} has only one member, {port}, and so no redundancy; add another, or put \"single-member\" in `ignore`"
        ),
        NoLinkMonitor {} => format!(
            "{subject} has no link monitoring, so it goes on sending on a member that has failed; set `miimon` to 100"
        ),
        MemberSlow { bond, speed_bps, sibling, sibling_bps, left_out } => format!(
            "{subject} of {bond} runs at {}, which is slower than the {} of {sibling}{}; {CHECK_THE_LINK}",
            bits(*speed_bps),
            bits(*sibling_bps),
            idle(*left_out)
        ),
        MemberHalfDuplex { bond, left_out } => format!(
            "{subject} of {bond} runs at half duplex{}; check autonegotiation at both ends",
            idle(*left_out)
        ),
        MemberReceiveErrors { bond, errors, within_seconds } => format!(
            "{subject} of {bond} keeps receiving damaged frames, such as bad CRCs: {} in {within_seconds} s; {CHECK_THE_LINK}",
            count(*errors, "receive error")
        ),
        LacpNoPartner { bond, ports, usable } if bond == subject => format!(
            "{bond} has no LACP partner: the switch sends no LACP on {}, so {}; put those switch ports in one LACP port channel",
            join(ports.iter()),
            if *usable == 0 { "no traffic flows" } else { "only one member carries traffic" }
        ),
        LacpNoPartner { bond, .. } => format!(
            "{subject} of {bond} has no LACP partner, though another member has; add its switch port to the port channel, or check the cabling"
        ),
        LacpPartnerDiffers { bond, partner: own, sibling, sibling_partner } => format!(
            "{subject} of {bond} is not used, since its LACP partner ({}) differs from that of {sibling} ({}); it leads to another {}",
            partner(own),
            partner(sibling_partner),
            if own.system == sibling_partner.system {
                "port channel of the same switch, so check that switch's configuration"
            } else {
                "switch or port channel, so check the cabling and any MC-LAG"
            }
        ),
        LacpOneWay { bond } => format!(
            "the LACP partner of {subject} of {bond} does not hear this host, so the link works in one direction only; {CHECK_THE_LINK}"
        ),
        HashLeavesMemberIdle { policy } => format!(
            "{subject} hashes by {}, so all that this host sends {} leaves by one member while the others stay idle; `xmit_hash_policy layer3+4` spreads it",
            <&str>::from(policy),
            if *policy == HashPolicy::Layer2 { "through one gateway" } else { "in one VLAN" }
        ),
    }
}

pub fn about_switch(subject: &str, condition: &SwitchCondition) -> String {
    use SwitchCondition::*;
    let (bond, words) = match condition {
        SwitchVlanDiffers { bond, vlan, sibling, sibling_vlan } => (
            bond,
            format!(
                "is in VLAN {vlan}, but that of {sibling} is in VLAN {sibling_vlan}; give both the same untagged VLAN"
            ),
        ),
        SwitchVlanMissing { bond, vlan, missing, sibling } => {
            let more =
                if *missing > 1 { format!(" and {} more", missing - 1) } else { String::new() };
            (
                bond,
                format!(
                    "lacks VLAN {vlan}{more}, which that of {sibling} has; allow the same VLANs on both"
                ),
            )
        }
        SwitchFrameSizeDiffers { bond, frame_size, sibling, sibling_frame_size } => (
            bond,
            format!(
                "has a frame size of {frame_size} octets, but that of {sibling} has {sibling_frame_size}; give both the same MTU"
            ),
        ),
        SwitchPortNotAggregated { bond, sibling: None } => {
            (bond, "is not aggregated; add it to the port channel".to_owned())
        }
        SwitchPortNotAggregated { bond, sibling: Some(sibling) } => (
            bond,
            format!("is not aggregated with that of {sibling}; put both in one port channel"),
        ),
    };
    format!("LLDP says that the switch port of {subject} of {bond} {words}")
}
