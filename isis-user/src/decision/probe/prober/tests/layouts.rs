//! Every mix of bond, switch and far end, with each member dead in each direction.

use super::{
    address_hash::{ALL, IP, arp_apart, by_parity, echoes_apart, setting},
    *,
};
use crate::decision::probe::condition::ProbeCondition;

type Hash = Option<fn(Kind, u8) -> u32>;

const BONDS: [(&str, BondMode, Hash); 6] = [
    ("flows", BondMode::Lacp, None),
    ("MAC addresses", BondMode::Lacp, Some(by_parity)),
    ("echoes apart", BondMode::Lacp, Some(echoes_apart)),
    ("ARP apart", BondMode::Lacp, Some(arp_apart)),
    ("tlb", BondMode::Tlb, None),
    ("alb", BondMode::Alb, None),
];
/// Whether there is a gateway, and the other machines. No member is the return path of just one
/// ordinary neighbour among several, since that neighbour might simply have gone.
const FAR_ENDS: [(bool, &[u8]); 4] =
    [(true, &[]), (true, &[11, 12, 13, 14]), (false, &[11]), (false, &[11, 12, 13, 14])];

impl Lab {
    fn is_verified_inward(&self, name: &str) -> bool {
        let conditions = self.prober.conditions(&self.setting.bundle, self.network.now);
        !conditions.iter().any(|(_, condition)| {
            matches!(condition, ProbeCondition::ProbesOutwardOnly { ports } if ports == &[name])
        })
    }

    /// The members that are failing or suspect.
    fn named(&self) -> Vec<String> {
        let failing = (1..)
            .zip(self.states())
            .filter(|(_, state)| matches!(state, ProbeState::Down | ProbeState::Lossy));
        failing.map(|(number, _)| format!("eth{number}")).chain(self.suspects()).collect()
    }
}

fn assert_named_until_repaired(mut lab: Lab, dead: u32, way: &str, layout: &str) {
    let (port, name) = (IfIndex(dead), format!("eth{dead}"));
    lab.run(40);
    assert_eq!((lab.states(), lab.named()), (UP.to_vec(), vec![]), "{layout}");
    match way {
        "in" if !lab.is_verified_inward(&name) => return,
        "in" => lab.dead_inward = Some((port, ALL)),
        "out" => lab.dead_outward = Some(port),
        _ => lab.dead_port = Some(port),
    }
    let mut was_named = false;
    for second in 1..90 {
        lab.run(1);
        let named = lab.named();
        was_named |= second == 20 || !named.is_empty();
        assert!(!was_named || named == [name.as_str()], "{layout}: {named:?} after {second} s");
    }
    (lab.dead_inward, lab.dead_outward, lab.dead_port) = Default::default();
    lab.run(45);
    assert_eq!((lab.states(), lab.named()), (UP.to_vec(), vec![]), "{layout}, repaired");
}

#[test]
fn a_direction_that_was_verified_never_dies_unnoticed_and_the_sibling_is_never_named() {
    for ((bond, mode, address_hash), (has_gateway, neighbors)) in
        BONDS.into_iter().flat_map(|bond| FAR_ENDS.map(|far_end| (bond, far_end)))
    {
        for (filtered, sends_redirects) in
            [(&[][..], false), (&[], true), (&[Kind::Echo], false), (IP, false)]
        {
            for (dead, way) in
                ["out", "in", "both"].into_iter().flat_map(|way| [(1, way), (2, way)])
            {
                let subnets = setting(has_gateway, neighbors).subnets;
                let mut setting = Setting::new(mode);
                setting.subnets = subnets;
                let lab = Lab { address_hash, sends_redirects, ..Lab::new(setting, filtered) };
                let layout = format!(
                    "{bond}, gateway {has_gateway}, {neighbors:?}, without {filtered:?}, redirects {sends_redirects}, eth{dead} {way}"
                );
                assert_named_until_repaired(lab, dead, way, &layout);
            }
        }
    }
}
