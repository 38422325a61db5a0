//! A switch that hashes on addresses, so that each peer has one return path.

use super::*;
use crate::decision::probe::condition::ProbeCondition;

pub(super) const ALL: &[Kind] = &[Kind::Echo, Kind::Ping, Kind::Arp];
pub(super) const IP: &[Kind] = &[Kind::Echo, Kind::Ping];

pub(super) fn by_parity(_: Kind, peer: u8) -> u32 {
    1 + u32::from(peer % 2)
}

/// An echo has our own address as its source, so it hashes unlike the gateway's pings.
pub(super) fn echoes_apart(kind: Kind, peer: u8) -> u32 {
    by_parity(kind, peer + u8::from(kind == Kind::Echo))
}

/// ARP has no IP header, so it hashes unlike the same machine's pings.
pub(super) fn arp_apart(kind: Kind, peer: u8) -> u32 {
    by_parity(kind, peer + u8::from(kind == Kind::Arp))
}

pub(super) fn setting(has_gateway: bool, neighbors: &[u8]) -> Setting {
    let mut setting = Setting::new(BondMode::Lacp);
    let interface = &mut setting.subnets.interfaces[0];
    if !has_gateway {
        (interface.gateways, interface.neighbors) = Default::default();
    }
    let known = neighbors.iter().map(|&number| neighbor(&format!("10.0.0.{number}"), number));
    interface.neighbors.extend(known);
    setting
}

impl Lab {
    fn hashing(setting: Setting, filtered: &[Kind], hash: fn(Kind, u8) -> u32) -> Self {
        let mut lab = Self { address_hash: Some(hash), ..Self::new(setting, filtered) };
        lab.run(40);
        assert_eq!((lab.states(), lab.suspects()), (UP.to_vec(), vec![]));
        lab
    }

    pub(super) fn suspects(&self) -> Vec<String> {
        let conditions = self.prober.conditions(&self.setting.bundle, self.network.now);
        let ports = conditions.into_iter().filter_map(|(_, condition)| match condition {
            ProbeCondition::MemberSuspect { ports } => Some(ports),
            _ => None,
        });
        ports.flatten().collect()
    }

    #[track_caller]
    fn keeps_suspects(&mut self, seconds: u64, expected: &[&str]) {
        for second in 0..seconds {
            assert_eq!(self.suspects(), expected, "after {second} s");
            assert!(!self.states().contains(&ProbeState::Down));
            self.run(1);
        }
    }

    /// The second port is out of the bond for a while.
    fn bounce(&mut self, seconds: u64) {
        let port = self.setting.bundle.ports.pop().unwrap();
        let hash = self.address_hash.replace(|_, _| 1);
        self.run(seconds);
        self.setting.bundle.ports.push(port);
        self.address_hash = hash;
    }

    /// The port dies inward for 15 minutes, and is then repaired.
    #[track_caller]
    fn suspects_until_repaired(&mut self, port: u32, kinds: &'static [Kind], within: u64) {
        let before = self.codes();
        self.dead_inward = Some((IfIndex(port), kinds));
        self.run(within);
        self.keeps_suspects(900, &[&format!("eth{port}")]);
        assert_eq!(self.states()[port as usize - 1], ProbeState::Unknown);
        self.dead_inward = None;
        self.run(25);
        self.keeps_suspects(30, &[]);
        assert_eq!((self.states(), self.codes()), (UP.to_vec(), before));
    }
}

#[test]
fn a_lone_gateway_exposes_the_return_paths_of_its_echoes_and_of_its_pings() {
    for (port, kinds) in [(1, ALL), (1, IP), (2, ALL), (2, IP)] {
        Lab::hashing(setting(true, &[]), &[], echoes_apart)
            .suspects_until_repaired(port, kinds, 15);
    }
}

#[test]
fn a_gateway_that_stops_answering_is_enough_although_neighbours_answer() {
    let mut lab = Lab::hashing(setting(true, &[11, 13]), &[Kind::Echo], by_parity);
    lab.suspects_until_repaired(1, ALL, 15);
    // The gateway seemed to go down and come back, which earns it one more trial.
    assert!(lab.count(Kind::Echo) <= 2 * 12);
}

#[test]
fn one_neighbour_is_enough_if_it_still_answers_arp() {
    for (hash, kinds) in [(arp_apart as fn(Kind, u8) -> u32, ALL), (by_parity, IP)] {
        Lab::hashing(setting(false, &[11, 12, 13]), &[], hash)
            .suspects_until_repaired(1, kinds, 25);
    }
}

#[test]
fn echoes_are_tried_rarely_while_their_return_path_is_suspect_and_resume_after_the_repair() {
    let mut lab = Lab::hashing(setting(true, &[11, 12, 13, 14]), &[], echoes_apart);
    lab.dead_inward = Some((IfIndex(2), ALL));
    lab.run(40);
    let before = lab.count(Kind::Echo);
    lab.keeps_suspects(200, &["eth2"]);
    assert!(lab.count(Kind::Echo) - before <= 2 * 11, "{}", lab.count(Kind::Echo) - before);
    lab.dead_inward = None;
    lab.run(45);
    assert_eq!((lab.states(), lab.codes()), (UP.to_vec(), vec![]));
}

#[test]
fn echoes_are_given_up_if_other_peers_show_that_their_return_path_works() {
    let mut lab = Lab::hashing(setting(true, &[11, 12, 13, 14]), &[], echoes_apart);
    lab.filtered.push(Kind::Echo);
    lab.keeps_suspects(300, &[]);
    let given_up = lab.count(Kind::Echo);
    lab.run(300);
    assert_eq!((lab.count(Kind::Echo), lab.codes()), (given_up, vec!["echoes-unanswered"]));
}

#[test]
fn a_neighbour_that_goes_away_makes_no_suspect_even_if_it_was_first_taken_for_the_router() {
    for known_at_start in [&[12][..], &[11, 12, 13]] {
        let mut lab = Lab::hashing(setting(false, known_at_start), &[Kind::Echo], arp_apart);
        lab.setting.subnets = setting(false, &[11, 12, 13]).subnets;
        lab.run(30);
        lab.machines_down.push(12);
        lab.keeps_suspects(200, &[]);
        assert!(lab.codes().contains(&"probes-outward-only"), "{:?}", lab.codes());
    }
}

#[test]
fn where_all_peers_answer_only_arp_one_that_answers_clears_its_return_path() {
    let mut lab = Lab::hashing(setting(false, &[11, 12, 13, 14, 16]), IP, by_parity);
    lab.machines_down.extend([12, 14]);
    lab.keeps_suspects(200, &[]);
    lab.dead_inward = Some((IfIndex(2), ALL));
    lab.run(15);
    lab.keeps_suspects(60, &["eth2"]);
}

#[test]
fn peers_are_soon_added_until_answers_come_back_by_every_member() {
    // Only the last neighbour's answers come back by the second member.
    for filtered in [&[][..], &[Kind::Echo]] {
        let setting = setting(true, &[12, 14, 16, 18, 20, 21]);
        let mut lab = Lab { address_hash: Some(by_parity), ..Lab::new(setting, filtered) };
        lab.run(20);
        assert!(!lab.codes().contains(&"probes-outward-only"), "{filtered:?}");
    }
}

#[test]
fn a_member_that_rejoins_and_is_still_dead_inward_is_the_suspect_again() {
    for hash in [echoes_apart, |_, _| 2] {
        for seconds in [1, 60] {
            let mut lab = Lab::hashing(setting(true, &[]), &[], hash);
            lab.dead_inward = Some((IfIndex(2), ALL));
            lab.run(15);
            lab.bounce(seconds);
            lab.run(15);
            lab.keeps_suspects(300, &["eth2"]);
            lab.dead_inward = None;
            lab.run(25);
            lab.keeps_suspects(30, &[]);
        }
    }
}

#[test]
fn answers_from_before_a_member_rejoined_do_not_hide_its_fault() {
    let mut lab = Lab::hashing(setting(true, &[12, 13, 14]), &[Kind::Echo], |_, peer| {
        1 + u32::from(peer == 100)
    });
    lab.bounce(30);
    lab.keeps_suspects(10, &[]);
    lab.suspects_until_repaired(2, ALL, 15);
}

#[test]
fn neighbours_that_go_away_one_after_the_other_make_no_suspect() {
    let mut lab = Lab::hashing(setting(false, &[11, 12, 13, 14]), &[], by_parity);
    for neighbor in [12, 14] {
        lab.machines_down.push(neighbor);
        lab.keeps_suspects(60, &[]);
    }
}

#[test]
fn a_neighbour_that_went_away_earlier_does_not_hide_the_member_that_all_other_answers_took() {
    let mut lab = Lab::hashing(setting(true, &[11]), &[], by_parity);
    lab.machines_down.push(11);
    lab.keeps_suspects(60, &[]);
    lab.dead_inward = Some((IfIndex(1), ALL));
    lab.run(15);
    lab.keeps_suspects(60, &["eth1"]);
}

/// The gateway may have lost our MAC address, because its ARP takes the dead member too.
#[test]
fn the_sibling_is_no_suspect_when_the_gateway_later_stops_answering_by_it() {
    let mut lab = Lab::hashing(setting(true, &[]), &[], echoes_apart);
    lab.dead_inward = Some((IfIndex(2), ALL));
    lab.run(30);
    lab.machines_down.push(100);
    lab.run(15);
    assert_eq!(lab.codes(), ["probes-unanswered"]);
}
