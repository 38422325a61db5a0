//! Some ports, against the members that are advertised towards them.

use super::{BondMember, PortFault, Tie, Verdict};
use crate::model::{lsdb::Member, port_state::PortState, same_bandwidth, total_bps};

pub struct Outcome {
    pub verdict: Verdict,
    /// Whether the verdict would be `InSync` but for a guessed tie.
    pub rests_on_guess: bool,
    pub all_tied: bool,
    pub faults: Vec<PortFault>,
}

fn fault_of(port: &BondMember, advertised: &[&Member]) -> Option<PortFault> {
    let its = advertised.iter().find(|member| Some(member.link_id) == port.neighbor_link_id);
    let name = || port.name.clone();
    match (port.state, its) {
        (PortState::Usable, None) => {
            Some(PortFault::NotAdvertised { link_id: port.neighbor_link_id?, port: name() })
        }
        (PortState::Usable, Some(its)) => {
            let (speed_bps, advertised_bps) =
                port.speed_bps.zip(its.attributes.max_bandwidth_bps)?;
            (!same_bandwidth(speed_bps, advertised_bps)).then(|| PortFault::Speed {
                port: name(),
                speed_bps,
                advertised_bps,
            })
        }
        // A neighbour may or may not count a standby link as up, and is right either way.
        (state, its) => Some(PortFault::NotUsable {
            port: name(),
            state,
            advertised_as: its.filter(|_| !state.is_live()).map(|its| its.link_id),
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

pub fn compare(ports: &[&BondMember], advertised: &[&Member]) -> Outcome {
    let live = || ports.iter().filter(|port| port.state.is_live());
    let usable = || ports.iter().filter(|port| port.usable);
    let is_guessed = |port: &BondMember| port.tied_by.is_some_and(Tie::is_guess);
    let all_tied = ports.iter().any(|port| port.tied_by.is_some())
        && live().all(|port| port.tied_by.is_some());

    // Each with whether it rests on a guess.
    let mut faults: Vec<(PortFault, bool)> = ports
        .iter()
        .filter_map(|port| Some((fault_of(port, advertised)?, is_guessed(port))))
        .collect();
    let link_ids: Vec<u32> = advertised
        .iter()
        .map(|member| member.link_id)
        .filter(|&id| all_tied && ports.iter().all(|port| port.neighbor_link_id != Some(id)))
        .collect();
    if !link_ids.is_empty() {
        faults.push((PortFault::Unmatched { link_ids }, live().any(|port| is_guessed(port))));
    }
    let shown_by_faults = |guessed: bool| {
        [Verdict::MemberMismatch, Verdict::BandwidthMismatch].into_iter().find(|&verdict| {
            faults
                .iter()
                .any(|(fault, its)| *its == guessed && disagreement_in(fault) == Some(verdict))
        })
    };

    let comparable_bps = if advertised.len() == usable().count() {
        total_bps(usable().map(|port| port.speed_bps))
    } else {
        total_bps(live().map(|port| port.speed_bps)).filter(|_| advertised.len() == live().count())
    };
    let totals_differ = comparable_bps
        .zip(total_bps(advertised.iter().map(|member| member.attributes.max_bandwidth_bps)))
        .is_some_and(|(ours, its)| !same_bandwidth(ours, its));
    let known = if advertised.len() > live().count() {
        Some(Verdict::AdvertisedMore)
    } else if advertised.len() < usable().count() {
        Some(Verdict::AdvertisedFewer)
    } else {
        shown_by_faults(false).or(totals_differ.then_some(Verdict::BandwidthMismatch))
    };
    let guessed = shown_by_faults(true).filter(|_| known.is_none());
    Outcome {
        verdict: known.or(guessed).unwrap_or(Verdict::InSync),
        rests_on_guess: guessed.is_some(),
        all_tied,
        faults: faults.into_iter().map(|(fault, _)| fault).collect(),
    }
}
