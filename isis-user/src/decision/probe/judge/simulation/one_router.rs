//! Faults of members, and of everything else, on the way to one router.

use super::*;

#[test]
fn a_healthy_bundle_costs_one_probe_a_member_and_a_large_one_in_ten() {
    each(&SIZES, &[Hash::Flows, Hash::Addresses, Hash::Pinned], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        lab.run(10 * SECOND);
        assert_eq!(lab.sent, 110 * size as u64);
        assert!((0..size).all(|index| lab.is(index, Up, None)));
        let unused = if hash == Hash::Addresses { size - 1 } else { 0 };
        assert_eq!(lab.judge.diagnostics().outward_only.len(), unused);
    });
}

#[test]
fn a_member_that_is_dead_outward_is_named_within_five_intervals() {
    each(
        &SIZES,
        &[Hash::Flows, Hash::Addresses, Hash::Packets, Hash::Pinned],
        |size, hash, seed| {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.break_link(1, [1.0, 0.0]);
            lab.expect(5 * INTERVAL, 1, Down, (hash != Hash::Pinned).then_some(Out));
            lab.stays(20 * SECOND, 1);
            lab.links[1].loss = [0.0; 2];
            lab.stays(SECOND, 1);
            lab.expect(2 * SECOND, 1, Up, None);
            lab.stays(20 * SECOND, 1);
        },
    );
}

#[test]
fn a_member_that_is_dead_inward_is_named_within_two_seconds() {
    let trial = |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(1, [0.0, 1.0]);
        lab.expect(2 * SECOND, 1, Down, Some(In));
        lab.stays(10 * SECOND, 1);
        lab.salt += 1;
        lab.stays(10 * SECOND, 1);
        assert!(
            lab.loss(0) < 0.02 && lab.judge.diagnostics().common_loss.is_none(),
            "{}",
            lab.name
        );
        lab.links[1].loss = [0.0; 2];
        lab.expect(4 * SECOND, 1, Up, None);
        lab.stays(20 * SECOND, 1);
    };
    each(&SIZES, &[Hash::Flows], trial);
    each(&[4, 8], &[Hash::McLag], trial);
}

#[test]
fn a_member_that_is_dead_both_ways_is_down_as_soon_and_then_both() {
    each(&SIZES, &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(0, [1.0, 1.0]);
        lab.run(4 * INTERVAL);
        assert_eq!(lab.health(0).state, Down, "{}", lab.name);
        lab.expect(16 * INTERVAL, 0, Down, Some(Both));
        lab.stays(30 * SECOND, 0);
    });
}

#[test]
fn faults_from_before_the_start_are_found_and_never_called_up() {
    each(&SIZES, &[Hash::Flows], |size, hash, seed| {
        for (loss, direction) in [([1.0, 0.0], Out), ([0.0, 1.0], In), ([1.0, 1.0], Both)] {
            let mut lab = Simulation::cold(size, hash, seed);
            lab.break_link(1, loss);
            lab.stays(2 * SECOND, 1);
            assert!(lab.is(1, Unknown, None));
            lab.expect(SECOND, 1, Down, Some(direction));
            lab.stays(10 * SECOND, 1);
        }
    });
}

#[test]
fn a_second_fault_is_found_beside_the_first() {
    each(&[3, 4, 8], &[Hash::Flows], |size, hash, seed| {
        for (loss, limit, state, direction) in [
            ([1.0, 0.0], 5 * INTERVAL, Down, Out),
            ([0.0, 1.0], 2 * SECOND, Down, In),
            ([0.1, 0.0], 60 * SECOND, Lossy, Out),
        ] {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.break_link(0, [1.0, 1.0]);
            lab.run(10 * SECOND);
            lab.break_link(1, loss);
            lab.expect(limit, 1, state, Some(direction));
            lab.stays(10 * SECOND, 0);
        }
    });
}

#[test]
fn five_percent_is_lossy_within_a_minute() {
    each(&SIZES, &[Hash::Flows, Hash::Pinned], |size, hash, seed| {
        for (loss, direction) in [([0.05, 0.0], Out), ([0.0, 0.05], In), ([0.05, 0.05], Both)] {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.run(seed % 2 * 120 * SECOND);
            lab.break_link(1, loss);
            let deadline = lab.now + 60 * SECOND;
            while lab.health(1).state != Lossy {
                assert!(lab.now < deadline, "{}", lab.name);
                lab.step();
            }
            // The two directions are found one after the other.
            lab.expect(60 * SECOND, 1, Lossy, (hash != Hash::Pinned).then_some(direction));
            lab.stays(30 * SECOND, 1);
            let share = lab.loss(1);
            assert!((0.03..0.13).contains(&share), "{}: {share}", lab.name);
            assert!(lab.loss(0) < 0.005 && lab.judge.diagnostics().common_loss.is_none());
            lab.links[1].loss = [0.0; 2];
            lab.expect(70 * SECOND, 1, Up, None);
            lab.stays(10 * SECOND, 1);
        }
    });
}

#[test]
fn heavy_loss_on_one_member_blames_no_other() {
    let trial = |size, hash, seed| {
        for loss in
            [[0.3, 0.0], [0.7, 0.0], [0.95, 0.0], [0.0, 0.3], [0.0, 0.7], [0.0, 0.95], [0.5, 0.5]]
        {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.break_link(1, loss);
            lab.run(30 * SECOND);
            let may_be_unused = hash == Hash::Addresses && loss[1] > 0.0;
            assert!(lab.health(1).is_failing() || may_be_unused, "{}: {loss:?}", lab.name);
        }
    };
    each(&[2, 3, 8], &[Hash::Flows, Hash::Addresses, Hash::Pinned], trial);
    each(&[2, 4], &[Hash::McLag], trial);
}

#[test]
fn a_member_that_passes_a_few_probes_by_chance_is_not_trusted_again() {
    for seed in 0..48 {
        let mut lab = Simulation::warm(3, Hash::Flows, seed);
        lab.break_link(1, [0.0, 0.95]);
        let mut was_failing = false;
        for _ in 0..400 {
            lab.run(SECOND / 10);
            let is_failing = lab.health(1).is_failing();
            assert!(is_failing || !was_failing, "{}", lab.name);
            was_failing = is_failing;
        }
        assert!(was_failing, "{}", lab.name);
    }
}

#[test]
fn a_member_that_drops_only_large_frames_is_found() {
    each(&SIZES, &[Hash::Flows, Hash::Pinned], |size, hash, seed| {
        for (loss, direction) in [([1.0, 0.0], Out), ([0.0, 1.0], In), ([1.0, 1.0], Both)] {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.links[1].large_loss = loss;
            lab.culprits.push(1);
            lab.expect(20 * SECOND, 1, Lossy, (hash != Hash::Pinned).then_some(direction));
            assert!(lab.health(1).large_only);
            lab.stays(20 * SECOND, 1);
            lab.links[1].large_loss = [0.0; 2];
            lab.expect(12 * SECOND, 1, Up, None);
        }
    });
}

#[test]
fn what_strikes_all_alike_is_a_warning_and_blames_none() {
    each(&[1, 2, 3, 8], &[Hash::Flows, Hash::Addresses, Hash::Pinned], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        lab.common_loss = 1.0;
        lab.run(3 * SECOND);
        let diagnostics = lab.judge.diagnostics();
        assert!(
            diagnostics.is_unanswered && !diagnostics.has_ever_returned && lab.is(0, Unknown, None)
        );
        for common_loss in [0.0, 0.05, 0.3, 0.6, 0.9, 1.0, 0.0] {
            lab.common_loss = common_loss;
            lab.run(60 * SECOND);
            let diagnostics = lab.judge.diagnostics();
            let is_warned = diagnostics.is_unanswered || diagnostics.common_loss.is_some();
            assert_eq!(is_warned, common_loss > 0.0, "{}: {common_loss}", lab.name);
        }
        lab.links.iter_mut().for_each(|link| link.large_loss = [1.0; 2]);
        lab.run(15 * SECOND);
        assert_eq!(lab.judge.diagnostics().large_unanswered.len(), size, "{}", lab.name);
    });
}

#[test]
fn rehashes_blips_policers_delays_and_pauses_blame_none() {
    each(&SIZES, &[Hash::Flows, Hash::Addresses, Hash::Packets], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        for _ in 0..100 {
            let index = lab.random.usize(..size);
            match lab.random.u8(..7) {
                0 => lab.salt += 1,
                1 => lab.common_loss = 1.0,
                2 => lab.policer = lab.random.usize(1..4 * size),
                3 => lab.now += lab.random.u64(..60 * SECOND),
                4 => lab.links[index].is_unused = true,
                5 => lab.links[index].delay = 90 * MILLISECOND,
                _ => lab.links.iter_mut().for_each(|link| link.delay = 700 * MILLISECOND),
            }
            let time = lab.random.u64(INTERVAL..3 * SECOND);
            lab.run(time);
            (lab.common_loss, lab.policer) = (0.0, usize::MAX);
            lab.links.fill(Link::default());
            lab.run(time / 2);
        }
    });
}

#[test]
fn a_sibling_that_loses_its_carrier_gets_no_other_blamed() {
    each(&[3, 4, 8], &[Hash::Flows, Hash::Addresses], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(0, [1.0, 1.0]);
        lab.judge.set_members(&keys(1..size), lab.now);
        // The router is slow to notice, and then to use it again.
        lab.run(seed % 4 * SECOND);
        lab.links[0].is_unused = true;
        lab.run(10 * SECOND);
        lab.culprits.clear();
        lab.judge.set_members(&keys(0..size), lab.now);
        lab.run(SECOND);
        lab.links[0] = Link::default();
        lab.expect(3 * SECOND, 0, Up, None);
        lab.stays(30 * SECOND, 0);
    });
}

#[test]
fn what_an_overloaded_host_drops_is_not_the_members() {
    each(&[2, 3], &[Hash::Flows, Hash::Pinned], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        for loss in [0.3, 1.0] {
            (lab.links[0].loss[1], lab.is_shedding) = (loss, true);
            lab.run(30 * SECOND);
            (lab.links[0].loss[1], lab.is_shedding) = (0.0, false);
            lab.run(5 * SECOND);
        }
    });
}

#[test]
fn a_member_that_keeps_failing_is_held_down_ever_longer() {
    let mut lab = Simulation::warm(3, Hash::Flows, 1);
    let holds = [(); 7].map(|()| {
        lab.break_link(2, [1.0, 0.0]);
        lab.expect(5 * INTERVAL, 2, Down, Some(Out));
        lab.links[2].loss = [0.0; 2];
        let mended = lab.now;
        lab.expect(70 * SECOND, 2, Up, None);
        (lab.now - mended) / SECOND
    });
    assert_eq!(holds, [2, 4, 8, 16, 32, 64, 64]);
}

#[test]
fn a_port_that_refuses_probes_is_blamed_only_if_it_takes_nothing_else() {
    each(&[2, 3, 8], &[Hash::Flows, Hash::Addresses, Hash::Pinned], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.links[1].is_refusing = true;
        for _ in 0..20 {
            lab.judge.note_other_traffic(IfIndex(1), lab.now);
            lab.run(SECOND / 2);
        }
        assert!(lab.is(1, Unknown, None) && lab.judge.diagnostics().refused == [IfIndex(1)]);
        lab.culprits.push(1);
        lab.expect(3 * SECOND, 1, Down, (hash != Hash::Pinned).then_some(Out));
        assert_eq!(lab.judge.diagnostics().refused, []);
    });
}

#[test]
fn a_way_back_that_only_one_member_takes_is_not_held_against_that_member() {
    each(&[2, 3, 8], &[Hash::Ingress], |size, hash, seed| {
        for loss in [0.1, 0.95, 1.0] {
            let mut lab = Simulation::warm(size, hash, seed);
            lab.break_link(1, [0.0, loss]);
            lab.run(60 * SECOND);
            let diagnostics = lab.judge.diagnostics();
            assert!(
                diagnostics.inconclusive == [IfIndex(0)] || diagnostics.common_loss.is_some(),
                "{}",
                lab.name
            );
        }
    });
}

#[test]
fn a_member_that_is_dead_inward_is_not_mended_by_an_outage() {
    each(&SIZES, &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(1, [0.0, 1.0]);
        lab.expect(2 * SECOND, 1, Down, Some(In));
        for common_loss in [1.0, 0.0] {
            lab.common_loss = common_loss;
            for _ in 0..60 {
                lab.step();
                assert_ne!(lab.health(1).state, Up, "{}", lab.name);
            }
        }
        assert!(lab.is(1, Down, Some(In)), "{}", lab.name);
        lab.links[1].is_unused = true;
        lab.expect(15 * SECOND, 1, Up, None);
    });
}

#[test]
fn two_members_that_are_dead_from_the_start_are_found() {
    each(&[3, 4, 8], &[Hash::Flows, Hash::Pinned], |size, hash, seed| {
        for loss in [[1.0, 0.0], [1.0, 1.0]] {
            let mut lab = Simulation::cold(size, hash, seed);
            [1, 2].into_iter().for_each(|index| lab.break_link(index, loss));
            lab.run(4 * SECOND);
            assert_eq!([1, 2].map(|index| lab.health(index).state), [Down; 2], "{}", lab.name);
        }
    });
}

/// Only a fault outward is diverted, so it is not enough to find these members dead inward.
#[test]
fn two_members_that_are_dead_both_ways_from_the_start_are_found_in_both_directions() {
    each(&[4, 8], &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        [1, 2].into_iter().for_each(|index| lab.break_link(index, [1.0, 1.0]));
        lab.run(4 * SECOND);
        assert!([1, 2].iter().all(|&index| lab.is(index, Down, Some(Both))), "{}", lab.name);
    });
}

#[test]
fn a_change_of_hash_beside_a_dead_return_path_blames_no_other() {
    let trial = |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(1, [0.0, 1.0]);
        lab.expect(2 * SECOND, 1, Down, Some(In));
        for _ in 0..10 {
            lab.run(10 * SECOND);
            lab.salt += 1;
        }
        assert!(lab.is(1, Down, Some(In)), "{}", lab.name);
    };
    each(&[2, 3, 4, 8], &[Hash::Flows], trial);
    // With two members no answer can show that the hash has changed. Few seeds make that matter.
    (8..40).for_each(|seed| trial(2, Hash::Flows, seed));
}

#[test]
fn flows_that_move_to_a_dead_return_path_are_not_held_against_the_member_they_left() {
    each(&[4, 8], &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.break_link(1, [0.0, 1.0]);
        lab.expect(2 * SECOND, 1, Down, Some(In));
        lab.run(6 * SECOND);
        lab.rebalanced = Some((0, 1));
        lab.stays(10 * SECOND, 0);
    });
}

#[test]
fn a_member_that_dies_inward_just_after_a_change_of_hash_is_named_as_soon() {
    each(&[2, 4, 8], &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::warm(size, hash, seed);
        lab.salt += 1;
        lab.run(SECOND);
        lab.break_link(1, [0.0, 1.0]);
        lab.expect(2 * SECOND, 1, Down, Some(In));
    });
}

#[test]
fn a_port_that_is_stuck_is_named_although_the_hash_changes_meanwhile() {
    each(&[2, 4], &[Hash::Addresses], |size, hash, seed| {
        // At this rate the siblings replace all their known flows before the port counts as stuck.
        let mut lab = Simulation::without_peers(size, hash, seed, 10 * MILLISECOND);
        lab.add_peer(Vlan::UNTAGGED, u32::MAX);
        lab.run(3 * SECOND);
        lab.links[1].is_refusing = true;
        lab.culprits.push(1);
        lab.salt += 1;
        lab.expect(3 * SECOND, 1, Down, Some(Out));
    });
}

#[test]
fn a_dead_member_is_named_again_when_the_sibling_that_proved_it_is_replaced() {
    each(&[3], &[Hash::Flows, Hash::Addresses], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        lab.break_link(1, [1.0, 0.0]);
        for (usable, unused) in [(0..2, 2), (1..3, 0)] {
            lab.links.iter_mut().for_each(|link| link.is_unused = false);
            lab.links[unused].is_unused = true;
            lab.judge.set_members(&keys(usable), lab.now);
            lab.run(3 * SECOND);
            assert!(lab.is(1, Down, Some(Out)), "{}", lab.name);
        }
    });
}

#[test]
fn a_member_that_the_far_end_never_uses_is_not_blamed_for_a_dead_return_path() {
    each(&[3, 4, 8], &[Hash::Flows], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        lab.links[0].is_unused = true;
        lab.break_link(1, [0.0, 1.0]);
        lab.run(30 * SECOND);
        assert!(!lab.health(0).is_failing(), "{}", lab.name);
    });
}
