//! Whose outgoing traffic to move, and to which siblings: one pure function.

use std::collections::BTreeMap;

use isis_common::layout::probes::MAX_SIBLINGS;
use serde::Serialize;

use crate::model::{
    interface::IfIndex,
    probe::{Outward, Vlan},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiversionCause {
    Probes,
    /// The neighbour no longer advertises its end.
    Withdrawn,
}

/// What the neighbour says of a member's far end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FarEndState {
    #[default]
    Unknown,
    Advertised,
    Withdrawn,
}

/// A usable member.
#[derive(Clone, Debug, Default)]
pub struct Candidate {
    pub ifindex: IfIndex,
    pub mtu: u32,
    pub outward: Outward,
    /// Our probes have found a fault inward.
    pub fails_inward: bool,
    pub far_end: FarEndState,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub cause: DiversionCause,
    pub siblings: Vec<IfIndex>,
}

/// By the member, and by the VLAN if only that VLAN moves.
pub type Plan = BTreeMap<(IfIndex, Option<Vlan>), Move>;

impl Candidate {
    /// Why all its traffic should move, whatever that does to the load.
    fn certain_cause(&self) -> Option<DiversionCause> {
        // A neighbour also withdraws a link that fails only in its own direction.
        let works_outward = self.fails_inward && self.outward == Outward::Works;
        match self.outward {
            Outward::Dead => Some(DiversionCause::Probes),
            _ if self.far_end == FarEndState::Withdrawn && !works_outward => {
                Some(DiversionCause::Withdrawn)
            }
            _ => None,
        }
    }

    /// The members that are best known to work have the lowest rank. Others take no traffic.
    fn rank(&self, vlan: Option<Vlan>, cause: DiversionCause) -> Option<u8> {
        match &self.outward {
            _ if self.certain_cause().is_some() => None,
            Outward::Works => Some(0),
            Outward::DeadInVlans(dead) if vlan.is_none_or(|vlan| !dead.contains(&vlan)) => Some(1),
            // The neighbour's word counts for a sibling as it does against the withdrawn link.
            Outward::Unknown
                if cause == DiversionCause::Withdrawn
                    && self.far_end == FarEndState::Advertised =>
            {
                Some(2)
            }
            _ => None,
        }
    }
}

/// The siblings with at least the member's MTU, or else those with the largest.
fn siblings(
    members: &[Candidate],
    from: &Candidate,
    vlan: Option<Vlan>,
    cause: DiversionCause,
) -> Vec<IfIndex> {
    let others = members.iter().filter(|other| other.ifindex != from.ifindex);
    let best = others.clone().filter_map(|other| other.rank(vlan, cause)).min();
    let working = others.filter(|other| best.is_some() && other.rank(vlan, cause) == best);
    let needed = working.clone().map(|other| other.mtu).max().unwrap_or(0).min(from.mtu);
    // A lossy member still carries most of what a smaller MTU would drop.
    if from.outward == Outward::Lossy && cause == DiversionCause::Probes && needed < from.mtu {
        return Vec::new();
    }
    working
        .filter(|other| other.mtu >= needed)
        .map(|other| other.ifindex)
        .take(MAX_SIBLINGS)
        .collect()
}

pub fn plan(members: &[Candidate], previous: &Plan) -> Plan {
    let mut plan = Plan::new();
    let mut divert = |member: &Candidate, vlan: Option<Vlan>, cause: DiversionCause| {
        let siblings = siblings(members, member, vlan, cause);
        !siblings.is_empty()
            && plan.insert((member.ifindex, vlan), Move { cause, siblings }).is_none()
    };
    let mut lossy = Vec::new();
    for member in members {
        match (member.certain_cause(), &member.outward) {
            (Some(cause), _) => _ = divert(member, None, cause),
            (None, Outward::DeadInVlans(vlans)) => {
                vlans
                    .iter()
                    .for_each(|&vlan| _ = divert(member, Some(vlan), DiversionCause::Probes));
            }
            (None, Outward::Lossy) => lossy.push(member),
            _ => {}
        }
    }
    // Loss may be congestion, which moving traffic would spread. So it never idles over half.
    let idle = members.iter().filter(|member| member.certain_cause().is_some()).count();
    let mut room = (members.len() / 2).saturating_sub(idle);
    lossy.sort_by_key(|member| !previous.contains_key(&(member.ifindex, None)));
    for member in lossy {
        if room > 0 && divert(member, None, DiversionCause::Probes) {
            room -= 1;
        }
    }
    plan
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A member is written as its outward state, and then any of `in`, `advertised`, `withdrawn`, `small`.
    fn candidate((index, words): (u32, &&str)) -> Candidate {
        let has = |word: &str| words.split(' ').any(|own| own == word);
        let outward = match words.split(' ').next().unwrap() {
            "works" => Outward::Works,
            "lossy" => Outward::Lossy,
            "dead" => Outward::Dead,
            "unknown" => Outward::Unknown,
            vlan => Outward::DeadInVlans(vec![Vlan(vlan.parse().unwrap())]),
        };
        let far_end = match (has("advertised"), has("withdrawn")) {
            (true, _) => FarEndState::Advertised,
            (_, true) => FarEndState::Withdrawn,
            _ => FarEndState::Unknown,
        };
        let mtu = if has("small") { 1400 } else { 1500 };
        Candidate { ifindex: IfIndex(index), mtu, outward, fails_inward: has("in"), far_end }
    }

    fn planned(members: &[&str], previous: &Plan) -> (Plan, String) {
        let plan = plan(&Vec::from_iter((0..).zip(members).map(candidate)), previous);
        let describe = |((from, vlan), to): (&(IfIndex, Option<Vlan>), &Move)| {
            let vlan = vlan.map_or(String::new(), |vlan| format!(".{}", vlan.0));
            format!(
                "{from}{vlan}>{}",
                String::from_iter(to.siblings.iter().map(IfIndex::to_string))
            )
        };
        let text = Vec::from_iter(plan.iter().map(describe)).join(" ");
        (plan, text)
    }

    #[test]
    fn traffic_moves_only_off_a_failing_way_out_and_only_to_one_that_works() {
        for (members, expected) in [
            (&["works", "works"][..], ""),
            (&["works", "dead", "works"], "1>02"),
            (&["works", "dead", "unknown"], "1>0"),
            (&["unknown", "dead"], ""),
            (&["dead", "dead"], ""),
            (&["lossy", "dead"], ""),
            (&["works", "works in"], ""),
            (&["works in", "dead"], "1>0"),
            (&["works", "lossy"], "1>0"),
            (&["works", "lossy", "lossy"], "1>0"),
            (&["works", "lossy", "dead"], "2>0"),
            (&["works", "20"], "1.20>0"),
            (&["10", "20"], "0.10>1 1.20>0"),
            (&["20", "20"], ""),
            (&["20", "dead"], "1>0"),
            (&["works", "20", "dead"], "1.20>0 2>0"),
            (&["works small", "works", "dead"], "2>1"),
            (&["works small", "dead"], "1>0"),
            (&["works small", "lossy"], ""),
            (&["works", "works withdrawn"], "1>0"),
            (&["works", "works in withdrawn"], ""),
            (&["unknown advertised", "unknown withdrawn"], "1>0"),
            (&["unknown", "unknown withdrawn"], ""),
            (&["unknown advertised", "dead"], ""),
        ] {
            assert_eq!(planned(members, &Plan::new()).1, expected, "{members:?}");
        }
    }

    #[test]
    fn a_second_lossy_member_does_not_take_the_place_of_the_first() {
        let (first, _) = planned(&["works", "works", "lossy"], &Plan::new());
        assert_eq!(planned(&["works", "lossy", "lossy"], &first).1, "2>0");
    }
}
