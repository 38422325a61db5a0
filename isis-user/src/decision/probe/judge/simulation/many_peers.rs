//! Several peers, VLANs and slow rates, and what the budget leaves of each.

use std::cell::RefCell;

use super::*;
use crate::decision::probe::statistics::Table;

const ANY: u32 = u32::MAX;
const ARP: u32 = 4;

/// One round a second, as for pings, ARP and a gateway that sends redirects.
fn slow(size: usize, hash: Hash, seed: u64, vlans: u16, peers: usize, most: u32) -> Simulation {
    let mut lab = Simulation::without_peers(size, hash, seed, SECOND);
    for vlan in 0..vlans {
        (0..peers).for_each(|_| _ = lab.add_peer(Vlan(10 * vlan), most));
    }
    lab.run((10 + 2 * u64::from(vlans) * peers as u64 + seed % 16) * SECOND);
    lab
}

impl Simulation {
    #[track_caller]
    fn expect_that(&mut self, limit: Nanos, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + limit;
        while !holds(self) {
            let all = Vec::from_iter((0..self.links.len()).map(|index| self.health(index)));
            assert!(self.now < deadline, "{}: {all:?}, {:?}", self.name, self.judge.diagnostics());
            self.step();
        }
    }

    fn names(&self, index: usize) -> bool {
        self.health(index).is_failing()
            || self.judge.diagnostics().suspects == [IfIndex(index as u32)]
    }
}

#[test]
fn the_rate_falls_again_once_a_fault_is_known_or_all_lose_alike() {
    each(&[2, 4, 8], &[Hash::Flows], |size, hash, seed| {
        for (loss, most) in
            [([1.0, 0.0], 1.01), ([0.0, 1.0], 1.01), ([1.0; 2], 1.01), ([0.2, 0.0], 1.6)]
        {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.break_link(1, loss);
            lab.run(20 * SECOND);
            let rate = lab.rate_over(30 * SECOND);
            assert!(lab.health(1).is_failing() && rate <= most, "{}: {rate}", lab.name);
        }
        for (common_loss, policer) in [(0.1, usize::MAX), (0.0, size * 2 / 3), (1.0, usize::MAX)] {
            let mut lab = Simulation::warm(size, hash, seed);
            (lab.common_loss, lab.policer) = (common_loss, policer);
            lab.run(20 * SECOND);
            let rate = lab.rate_over(120 * SECOND);
            assert!(rate <= 1.75, "{}, {common_loss}, {policer}: {rate}", lab.name);
        }
    });
}

#[test]
fn at_one_round_a_second_a_dead_member_is_named_within_ten_seconds() {
    each(&[2, 3, 4, 8], &[Hash::Flows], |size, hash, seed| {
        for loss in [[1.0, 0.0], [0.0, 1.0], [1.0; 2]] {
            let mut lab = slow(size, hash, seed, 1, 1, ANY);
            lab.break_link(1, loss);
            // With eight members, a round seldom has a probe that should come back by this one.
            let limit = if size == 8 && loss[0] == 0.0 { 20 * SECOND } else { 10 * SECOND };
            lab.expect_that(limit, |lab| lab.health(1).state == Down);
            lab.run(30 * SECOND);
            lab.links[1].loss = [0.0; 2];
            lab.expect_that(20 * SECOND, |lab| lab.is(1, Up, None));
        }
    });
}

#[test]
fn four_arp_probes_a_second_name_a_dead_member_within_fifteen_seconds() {
    each(&[2, 3, 4], &[Hash::Addresses, Hash::Pinned], |size, hash, seed| {
        let mut lab = slow(size, hash, seed, 1, 2, ARP);
        lab.break_link(1, [1.0, 0.0]);
        lab.expect_that(15 * SECOND, |lab| lab.health(1).state == Down);
    });
}

/// Prints the times that docs/probes.md gives. A peer's answers have one return path with ARP always,
/// and with pings if the switch hashes on addresses.
#[test]
fn at_the_slow_rate_a_dead_member_is_named_soon_in_any_number_of_vlans() {
    for (probes, hash, most, usual_limit) in [
        ("pings", Hash::Flows, ANY, 12),
        ("pings", Hash::Addresses, ANY, 15),
        ("ARP", Hash::Addresses, ARP, 17),
    ] {
        for (vlans, peers) in [(1, 8), (3, 3), (16, 3)] {
            for (way, loss) in [("out", [1.0, 0.0]), ("in", [0.0, 1.0]), ("both", [1.0; 2])] {
                let times = RefCell::new(Vec::new());
                each(&[2, 4], &[hash], |size, hash, seed| {
                    let mut lab = slow(size, hash, seed, vlans, peers, most);
                    if way == "in" && lab.judge.peers_returning_by(IfIndex(1)) < 2 {
                        return;
                    }
                    let start = lab.now;
                    lab.break_link(1, loss);
                    lab.expect_that(45 * SECOND, |lab| lab.names(1));
                    times.borrow_mut().push((lab.now - start) / SECOND);
                });
                let mut times = times.into_inner();
                times.sort_unstable();
                let (median, longest) = (times[times.len() / 2], times[times.len() - 1]);
                let result =
                    format!("{probes}, {hash:?}, {vlans} VLANs, {way}: {median} s, {longest} s");
                println!("{result}");
                assert!(median <= usual_limit, "{result}");
            }
        }
    }
}

#[test]
fn neither_loss_nor_an_outage_nor_a_few_departures_among_many_peers_make_a_suspect() {
    each(&[2, 4], &[Hash::Flows, Hash::Addresses], |size, hash, seed| {
        for (most, common_loss, departures) in
            [(ANY, 0.1, 0), (ARP, 0.1, 0), (ANY, 1.0, 0), (ANY, 0.0, 2), (ARP, 0.0, 2)]
        {
            let mut lab = slow(size, hash, seed, 4, 8, most);
            lab.common_loss = common_loss;
            lab.stations.values_mut().take(departures).for_each(|station| station.is_down = true);
            for _ in 0..120 {
                lab.step();
                let suspects = lab.judge.diagnostics().suspects;
                assert_eq!(suspects, [], "{}, {most}, {common_loss}, {departures}", lab.name);
            }
        }
    });
}

#[test]
fn a_peer_that_goes_away_blames_no_member() {
    each(&[2, 4], &[Hash::Flows, Hash::Addresses], |size, hash, seed| {
        let mut lab = slow(size, hash, seed, 1, 3, ANY);
        lab.stations.values_mut().nth(seed as usize % 3).unwrap().is_down = true;
        for _ in 0..120 {
            lab.step();
            let diagnostics = lab.judge.diagnostics();
            assert!(
                !diagnostics.is_unanswered && diagnostics.common_loss.is_none(),
                "{}",
                lab.name
            );
            assert_eq!(diagnostics.suspects, [], "{}", lab.name);
        }
        assert!((0..size).all(|index| lab.is(index, Up, None)), "{}", lab.name);
    });
}

#[test]
fn a_return_path_that_all_its_peers_stop_using_is_a_suspect_and_no_more() {
    each(&[2], &[Hash::Addresses], |size, hash, seed| {
        for peers in [1, 8] {
            let mut lab = slow(size, hash, seed, 1, peers, ANY);
            let used = |&index: &usize| lab.judge.peers_returning_by(IfIndex(index as u32));
            let busiest = (0..size).max_by_key(used).unwrap();
            lab.links[busiest].loss = [0.0, 1.0];
            lab.expect_that(60 * SECOND, |lab| lab.names(busiest));
            lab.run(60 * SECOND);
            assert_eq!(lab.judge.diagnostics().suspects, [IfIndex(busiest as u32)], "{}", lab.name);
            lab.links[busiest].loss = [0.0; 2];
            lab.expect_that(30 * SECOND, |lab| !lab.names(busiest));
        }
    });
}

#[test]
fn a_vlan_that_one_member_lacks_is_named_within_a_minute() {
    each(&[2, 4], &[Hash::Flows], |size, hash, seed| {
        for vlans in [2, 3, 16] {
            let mut lab = slow(size, hash, seed, vlans, 1, ANY);
            lab.missing_vlans.push((1, Vlan(10)));
            lab.culprits.push(1);
            lab.expect_that(60 * SECOND, |lab| lab.health(1).is_failing());
            for _ in 0..120 {
                let report = lab.judge.report(IfIndex(1));
                assert_eq!(
                    (report.health.state, report.dropped_vlans),
                    (Lossy, vec![Vlan(10)]),
                    "{}",
                    lab.name
                );
                assert_eq!(lab.judge.diagnostics().common_loss, None, "{}", lab.name);
                lab.step();
            }
            lab.missing_vlans.clear();
            lab.expect_that(60 * SECOND, |lab| lab.is(1, Up, None));
        }
    });
}

#[test]
fn a_repaired_vlan_is_trusted_again_without_waiting_for_a_second_turn() {
    each(&[2, 4], &[Hash::Flows], |size, hash, seed| {
        let mut lab = slow(size, hash, seed, 16, 1, ANY);
        lab.missing_vlans.push((1, Vlan(10)));
        lab.culprits.push(1);
        lab.expect_that(60 * SECOND, |lab| lab.health(1).is_failing());
        lab.run((20 + seed) * SECOND);
        lab.missing_vlans.clear();
        // The VLAN's turn comes within 16 s, and then it must pass its probes for 2 s.
        lab.expect_that(20 * SECOND, |lab| lab.is(1, Up, None));
    });
}

#[test]
fn a_member_that_is_dead_in_all_vlans_is_never_said_to_drop_one() {
    each(&[2, 4], &[Hash::Flows, Hash::Addresses], |size, hash, seed| {
        for vlans in [2, 16] {
            let mut lab = slow(size, hash, seed, vlans, 1, ANY);
            lab.break_link(1, [1.0, 0.0]);
            lab.expect_that(10 * SECOND, |lab| lab.health(1).is_failing());
            assert_eq!(lab.health(1).state, Down, "{}", lab.name);
            lab.stays(60 * SECOND, 1);
            lab.links[1].loss = [0.0; 2];
            lab.expect_that(5 * SECOND, |lab| lab.is(1, Up, None));
            lab.stays(60 * SECOND, 1);
        }
    });
}

#[test]
fn bit_errors_that_strike_long_frames_are_found_within_two_minutes() {
    each(&[2, 4, 8], &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(1, [0.005, 0.0]);
        lab.links[1].large_loss = [0.095, 0.0];
        lab.expect_that(120 * SECOND, |lab| lab.health(1).state == Lossy);
    });
}

#[test]
fn a_flapping_sibling_does_not_hide_a_lossy_member() {
    each(&[3, 4], &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(1, [0.1, 0.0]);
        for flap in 0..20 {
            lab.links[0].is_unused = flap % 2 == 0;
            lab.judge.set_members(&keys(usize::from(flap % 2 == 0)..size), lab.now);
            lab.run(3 * SECOND);
        }
        assert_eq!(lab.health(1).state, Lossy, "{}", lab.name);
    });
}

#[test]
fn a_blame_comes_with_the_counts_that_proved_it() {
    let mut lab = Simulation::warm(2, Hash::Flows, 1);
    lab.break_link(1, [1.0, 0.0]);
    lab.expect(SECOND, 1, Down, Some(Out));
    let proof = lab.judge.report(IfIndex(1)).proof.unwrap();
    let Table { tested, control } = proof.table;
    assert!(
        tested.lost >= 20 && tested.lost == tested.sent && control.sent > 20 && control.lost == 0
    );
    assert_eq!(Vec::from_iter(proof.siblings), [IfIndex(0)]);
}
