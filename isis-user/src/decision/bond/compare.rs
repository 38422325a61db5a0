//! Some ports, against the members that are advertised towards them.

use super::{PortFault, Verdict, link_ids::LinkIds};
use crate::model::{
    lsdb::Member, port_state::PortState, same_bandwidth, topology::LocalPort, total_bps,
};

pub struct Agreement {
    pub verdict: Verdict,
    /// Whether the verdict would be `InSync` without the link ids that are guessed from LLDP.
    pub rests_on_guess: bool,
    /// Whether every live port has a link id.
    pub is_all_matched: bool,
    pub faults: Vec<PortFault>,
}

fn fault_of(port: &LocalPort, link_id: Option<u32>, advertised: &[&Member]) -> Option<PortFault> {
    let link = advertised.iter().find(|member| Some(member.link_id) == link_id);
    let name = || port.name.clone();
    match (port.state, link) {
        (PortState::Usable, None) => {
            Some(PortFault::NotAdvertised { link_id: link_id?, port: name() })
        }
        (PortState::Usable, Some(link)) => {
            let (speed_bps, advertised_bps) =
                port.speed_bps.zip(link.attributes.max_bandwidth_bps)?;
            (!same_bandwidth(speed_bps, advertised_bps)).then(|| PortFault::Speed {
                port: name(),
                speed_bps,
                advertised_bps,
            })
        }
        // A neighbour may or may not count a standby link as up, and is right either way.
        (state, link) => Some(PortFault::NotUsable {
            port: name(),
            state,
            advertised_as: link.filter(|_| !state.is_live()).map(|link| link.link_id),
        }),
    }
}

fn disagreement_in(fault: &PortFault) -> Option<Verdict> {
    match fault {
        PortFault::NotUsable { advertised_as: None, .. } => None,
        PortFault::Speed { .. } => Some(Verdict::BandwidthMismatch),
        _ => Some(Verdict::MemberMismatch),
    }
}

pub fn compare(ports: &[&LocalPort], link_ids: &LinkIds, advertised: &[&Member]) -> Agreement {
    let live = || ports.iter().filter(|port| port.state.is_live());
    let usable = || ports.iter().filter(|port| port.is_usable());
    let id_of = |port: &LocalPort| link_ids.of(port).map(|link| link.link_id);
    let is_guessed = |port: &LocalPort| link_ids.of(port).is_some_and(|link| link.is_guess());
    let is_all_matched =
        ports.iter().any(|port| id_of(port).is_some()) && live().all(|port| id_of(port).is_some());

    // Each with whether it rests on a guess.
    let mut faults: Vec<(PortFault, bool)> = ports
        .iter()
        .filter_map(|port| Some((fault_of(port, id_of(port), advertised)?, is_guessed(port))))
        .collect();
    let unmatched: Vec<u32> = advertised
        .iter()
        .map(|member| member.link_id)
        .filter(|&id| is_all_matched && ports.iter().all(|port| id_of(port) != Some(id)))
        .collect();
    if !unmatched.is_empty() {
        let is_guess = live().any(|port| is_guessed(port));
        faults.push((PortFault::Unmatched { link_ids: unmatched }, is_guess));
    }
    let shown_by_faults = |guessed: bool| {
        [Verdict::MemberMismatch, Verdict::BandwidthMismatch].into_iter().find(|&verdict| {
            let mut faults = faults.iter().filter(|&&(_, is_guess)| is_guess == guessed);
            faults.any(|(fault, _)| disagreement_in(fault) == Some(verdict))
        })
    };

    let comparable_bps = if advertised.len() == usable().count() {
        total_bps(usable().map(|port| port.speed_bps))
    } else {
        total_bps(live().map(|port| port.speed_bps)).filter(|_| advertised.len() == live().count())
    };
    let totals_differ = comparable_bps
        .zip(total_bps(advertised.iter().map(|member| member.attributes.max_bandwidth_bps)))
        .is_some_and(|(here, there)| !same_bandwidth(here, there));
    let known = if advertised.len() > live().count() {
        Some(Verdict::AdvertisedMore)
    } else if advertised.len() < usable().count() {
        Some(Verdict::AdvertisedFewer)
    } else {
        shown_by_faults(false).or(totals_differ.then_some(Verdict::BandwidthMismatch))
    };
    let guessed = shown_by_faults(true).filter(|_| known.is_none());
    Agreement {
        verdict: known.or(guessed).unwrap_or(Verdict::InSync),
        rests_on_guess: guessed.is_some(),
        is_all_matched,
        faults: faults.into_iter().map(|(fault, _)| fault).collect(),
    }
}
