//! Findings about lost redundancy. They need no IS-IS, and no frame is sent for them.

use serde::Serialize;

use super::{Finding, Status};
use crate::{
    decision::bond::Bond,
    model::{
        host_bond::{Driver, LacpPartner},
        interface::{HashPolicy, Interface, LacpState},
        port_state::PortState,
        receive_errors,
        time::SECOND,
        topology::{LocalBundle, LocalPort},
    },
};

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum RedundancyCondition {
    /// It carries no traffic, and none of the findings below tells why.
    MemberDown {
        bond: String,
        state: PortState,
    },
    SingleMember {
        port: String,
    },
    NoLinkMonitor {},
    MemberSlow {
        bond: String,
        speed_bps: u64,
        sibling: String,
        sibling_bps: u64,
        /// LACP aggregates only ports of one speed and duplex.
        left_out: bool,
    },
    MemberHalfDuplex {
        bond: String,
        left_out: bool,
    },
    MemberReceiveErrors {
        bond: String,
        errors: u64,
        within_seconds: u64,
    },
    /// The subject is the bond if no member has a partner, and otherwise the member.
    LacpNoPartner {
        bond: String,
        ports: Vec<String>,
        usable: usize,
    },
    LacpPartnerDiffers {
        bond: String,
        partner: LacpPartner,
        sibling: String,
        sibling_partner: LacpPartner,
    },
    /// We hear the partner, and it says that it does not hear us.
    LacpOneWay {
        bond: String,
    },
    HashLeavesMemberIdle {
        policy: HashPolicy,
    },
}

impl RedundancyCondition {
    pub fn status(&self) -> Status {
        match self {
            Self::HashLeavesMemberIdle { .. } => Status::Ok,
            _ => Status::Warning,
        }
    }
}

pub fn assess(bundle: &LocalBundle, bond: &Bond) -> Vec<Finding> {
    use RedundancyCondition::*;
    // A bundle that has never existed has a finding that says just that.
    if !bundle.has_existed {
        return Vec::new();
    }
    let mut findings = Vec::new();
    let mut add = |subject: &str, condition| findings.push(Finding::new(subject, condition));
    let name = || bundle.name().to_owned();
    let has_no_partner =
        with_link(bundle).count() > 0 && with_link(bundle).all(|(port, _)| hears_no_lacp(port));
    if has_no_partner {
        let ports = with_link(bundle).map(|(port, _)| port.name.clone()).collect();
        add(bundle.name(), LacpNoPartner { bond: name(), ports, usable: bond.usable });
    }
    for port in bundle.listed() {
        let link = link_of(port);
        let speed_fault = link.and_then(|link| speed_fault(bundle, port, link));
        let lacp_fault = link.filter(|_| !has_no_partner).and_then(|_| lacp_fault(bundle, port));
        // One fault gets one finding: another speed also gives a port another LACP key.
        let is_left_out = link.is_some() && port.lacp.is_some() && !port.state.is_live();
        let is_explained = is_left_out && (has_no_partner || speed_fault.is_some());
        if let Some(fault) = speed_fault {
            add(&port.name, fault);
        }
        match lacp_fault {
            Some(LacpPartnerDiffers { .. }) | None if is_explained => {}
            Some(fault) => add(&port.name, fault),
            None if port.state.is_live() => {}
            None => add(&port.name, MemberDown { bond: name(), state: port.state }),
        }
    }
    for member in &bond.members {
        if let Some(errors) = member.receive_errors.as_ref().and_then(|errors| errors.rising()) {
            let within_seconds = receive_errors::WINDOW / SECOND;
            add(&member.name, MemberReceiveErrors { bond: name(), errors, within_seconds });
        }
    }
    // Whoever lists a single port in the configuration knows that there is no other.
    let is_listed = bundle.driver == Driver::Declared || !bundle.options.members.is_empty();
    if let ([only], false) = (&bond.members[..], is_listed) {
        add(bundle.name(), SingleMember { port: only.name.clone() });
    } else if bundle.lacks_link_monitor && !bundle.ports.is_empty() {
        add(bundle.name(), NoLinkMonitor {});
    }
    let ignores_ip = bundle.hash_policy.filter(|&policy| policy != HashPolicy::Layer3);
    if let Some(policy) = ignores_ip.filter(|_| bond.usable > 1) {
        add(bundle.name(), HashLeavesMemberIdle { policy });
    }
    findings
}

/// The port's interface, if its link is up. Speed, LACP and LLDP mean nothing otherwise.
fn link_of(port: &LocalPort) -> Option<&Interface> {
    use PortState::*;
    port.interface.as_ref().filter(|_| !matches!(port.state, Missing | AdminDown | NoCarrier))
}

pub(super) fn with_link(bundle: &LocalBundle) -> impl Iterator<Item = (&LocalPort, &Interface)> {
    bundle.ports.iter().filter_map(|port| Some((port, link_of(port)?)))
}

fn hears_no_lacp(port: &LocalPort) -> bool {
    port.lacp.is_some_and(|lacp| lacp.actor.has(LacpState::DEFAULTED))
}

fn speed_fault(
    bundle: &LocalBundle,
    port: &LocalPort,
    link: &Interface,
) -> Option<RedundancyCondition> {
    let (bond, left_out) = (bundle.name().to_owned(), port.state == PortState::OtherAggregator);
    if link.is_half_duplex {
        return Some(RedundancyCondition::MemberHalfDuplex { bond, left_out });
    }
    let speed_bps = link.speed_bps?;
    let speeds = with_link(bundle).filter_map(|(sibling, link)| Some((link.speed_bps?, sibling)));
    let (sibling_bps, fastest) = speeds.max_by_key(|&(bps, _)| bps)?;
    let sibling = fastest.name.clone();
    (speed_bps < sibling_bps).then_some(RedundancyCondition::MemberSlow {
        bond,
        speed_bps,
        sibling,
        sibling_bps,
        left_out,
    })
}

fn lacp_fault(bundle: &LocalBundle, port: &LocalPort) -> Option<RedundancyCondition> {
    let (bond, far_end) = (bundle.name().to_owned(), port.lacp?.partner);
    if hears_no_lacp(port) {
        let (ports, usable) = (vec![port.name.clone()], bundle.usable().count());
        return Some(RedundancyCondition::LacpNoPartner { bond, ports, usable });
    }
    if far_end.has(LacpState::DEFAULTED) || (far_end.has(LacpState::EXPIRED) && !port.is_usable()) {
        return Some(RedundancyCondition::LacpOneWay { bond });
    }
    // The members that are in use show which partner is the right one.
    let partner = port.partner.clone()?;
    let (sibling, sibling_partner) = bundle
        .usable()
        .find_map(|sibling| Some((sibling.name.clone(), sibling.partner.clone()?)))?;
    let is_same_lag =
        (&partner.system, partner.key) == (&sibling_partner.system, sibling_partner.key);
    (!is_same_lag).then_some(RedundancyCondition::LacpPartnerDiffers {
        bond,
        partner,
        sibling,
        sibling_partner,
    })
}
