//! An MC-LAG: the even members lead to one router, and the odd ones to another.

use super::*;

const HASHES: [Hash; 2] = [Hash::McLag, Hash::McLagAddresses];

impl Simulation {
    fn evens(&self) -> Vec<IfIndex> {
        (0..self.links.len() as u32).step_by(2).map(IfIndex).collect()
    }

    /// As hellos would.
    fn name_routers(&mut self) {
        let named = |(key, _): (IfIndex, _)| (key, Some(SystemId { octets: [key.0 as u8 % 2; 6] }));
        self.judge.set_members(
            &Vec::from_iter(keys(0..self.links.len()).into_iter().map(named)),
            self.now,
        );
    }

    fn is_warned(&self) -> bool {
        let diagnostics = self.judge.diagnostics();
        !diagnostics.inconclusive.is_empty() || diagnostics.common_loss.is_some()
    }
}

#[test]
fn a_member_that_is_dead_outward_is_named_as_soon() {
    each(&[2, 4, 8, 32], &HASHES, |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.name_routers();
        lab.break_link(0, [1.0, 0.0]);
        lab.run(4 * INTERVAL);
        assert_eq!(lab.health(0).state, Down, "{}", lab.name);
        lab.salt += 1;
        lab.stays(10 * SECOND, 0);
    });
}

#[test]
fn a_lossy_member_is_found_among_those_of_its_router() {
    each(&[2, 4, 8], &HASHES, |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(0, [0.05, 0.0]);
        lab.run(60 * SECOND);
        assert!(lab.health(0).state == Lossy && !lab.is_warned(), "{}", lab.name);
    });
}

#[test]
fn a_fault_on_a_routers_only_way_back_blames_none_of_its_other_members() {
    each(&[4, 8], &[Hash::McLagAddresses], |size, hash, seed| {
        for start in [Simulation::cold, Simulation::warm] {
            for loss in [0.1, 0.7, 0.95, 1.0] {
                let mut lab = start(size, hash, seed);
                let way_back = lab.way_back(0, 0, 0);
                lab.break_link(way_back, [0.0, loss]);
                lab.run(40 * SECOND);
                assert!(lab.is_warned(), "{}", lab.name);
                if loss == 1.0 {
                    assert_eq!(lab.judge.diagnostics().inconclusive, lab.evens());
                    let before = lab.sent;
                    lab.run(10 * SECOND);
                    assert!(lab.sent - before <= 110 * size as u64, "{}", lab.name);
                }
                lab.links[way_back].loss = [0.0; 2];
                lab.run(35 * SECOND);
                assert!(!lab.is_warned() && lab.is(0, Up, None), "{}", lab.name);
            }
        }
    });
}

#[test]
fn what_one_router_does_to_all_its_members_is_a_warning() {
    each(&[4, 8], &[Hash::McLag, Hash::McLagAddresses, Hash::Pinned], |size, hash, seed| {
        for loss in [[0.1; 2], [0.6; 2], [1.0; 2], [0.0, 1.0]] {
            let mut lab = Simulation::warm(size, hash, seed);
            if hash == Hash::Pinned {
                lab.name_routers();
            }
            lab.even_loss = loss;
            lab.run(40 * SECOND);
            if loss[0] == 0.1 {
                assert_eq!(lab.judge.diagnostics().lossiest, lab.evens(), "{}", lab.name);
            }
            let is_named = lab.judge.diagnostics().large_unanswered == lab.evens();
            assert!(
                if loss[0] > 0.0 { lab.is_warned() } else { is_named },
                "{}: {loss:?}",
                lab.name
            );
        }
    });
}

#[test]
fn a_router_that_has_never_answered_gets_no_member_blamed() {
    each(&[2, 4], &[Hash::McLag, Hash::McLagAddresses, Hash::Pinned], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        lab.name_routers();
        lab.even_loss = [1.0; 2];
        lab.run(10 * SECOND);
        assert_eq!(lab.judge.diagnostics().inconclusive, lab.evens(), "{}", lab.name);
    });
}

#[test]
fn flows_that_one_router_loses_are_not_held_against_members_that_the_other_never_uses() {
    each(&[4, 8], &[Hash::McLagMixed], |size, hash, seed| {
        for start in [Simulation::cold, Simulation::warm] {
            let mut lab = start(size, hash, seed);
            lab.break_link(2, [0.0, 1.0]);
            lab.expect(3 * SECOND, 2, Down, Some(In));
            lab.stays(10 * SECOND, 2);
        }
    });
}

#[test]
fn a_router_that_stops_beside_a_dead_member_gets_no_other_blamed() {
    each(&[4, 6], &[Hash::McLag], |size, hash, seed| {
        for loss in [[0.0, 1.0], [1.0, 1.0], [1.0, 0.0]] {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.break_link(2, loss);
            for outage in [SECOND, 2 * SECOND, 30 * SECOND] {
                lab.even_loss = [0.0; 2];
                lab.run(5 * SECOND);
                assert_eq!(lab.health(2).state, Down, "{}", lab.name);
                lab.even_loss = [1.0; 2];
                lab.run(outage);
            }
            assert_eq!(lab.judge.diagnostics().inconclusive, lab.evens(), "{}", lab.name);
        }
    });
}
