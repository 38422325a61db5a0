//! The judge against a model of a bundle and its router, with seeded hashes and losses.

use super::{Judge, Probe, ProbeId};
use crate::model::{
    probe::{
        Direction::{self, Both, In, Out},
        Health,
        ProbeState::{self, Down, Lossy, Unknown, Up},
    },
    time::{MILLISECOND, Nanos, SECOND},
};

const INTERVAL: Nanos = 100 * MILLISECOND;
const SIZES: [usize; 5] = [2, 3, 4, 8, 32];

/// How the router chooses the way back.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Hash {
    Flows,
    /// Every probe has the same addresses.
    Addresses,
    Packets,
    /// Two routers, each of which answers on its own half of the members.
    McLag,
    Pinned,
}

#[derive(Clone, Copy, Default)]
struct Link {
    /// The shares lost outward and inward, of all frames and of large ones.
    loss: [f64; 2],
    large_loss: [f64; 2],
    delay: Nanos,
    is_unused: bool,
}

struct Simulation {
    judge: Judge,
    random: fastrand::Rng,
    hash: Hash,
    salt: u64,
    links: Vec<Link>,
    common_loss: f64,
    /// The router forwards this many of each round.
    policer: usize,
    is_shedding: bool,
    now: Nanos,
    in_flight: Vec<(Nanos, ProbeId, u32, Nanos)>,
    sent: u64,
    /// The members that may be blamed.
    culprits: Vec<usize>,
    name: String,
}

impl Simulation {
    fn cold(size: usize, hash: Hash, seed: u64) -> Self {
        let mut judge = Judge::new(INTERVAL, hash == Hash::Pinned, seed);
        judge.set_members(&Vec::from_iter(0..size as u32));
        Self {
            judge,
            random: fastrand::Rng::with_seed(!seed),
            hash,
            salt: seed,
            links: vec![Link::default(); size],
            common_loss: 0.0,
            policer: usize::MAX,
            is_shedding: false,
            now: 0,
            in_flight: Vec::new(),
            sent: 0,
            culprits: Vec::new(),
            name: format!("{size} members, {hash:?}, seed {seed}"),
        }
    }

    fn warm(size: usize, hash: Hash, seed: u64) -> Self {
        let mut simulation = Self::cold(size, hash, seed);
        simulation.run(5 * SECOND + seed % 10 * INTERVAL);
        simulation
    }

    fn break_link(&mut self, index: usize, loss: [f64; 2]) {
        self.links[index].loss = loss;
        self.culprits.push(index);
        self.name += &format!(", {index} loses {loss:?}");
    }

    fn way_back(&mut self, out: usize, flow: u32) -> usize {
        let is_beside = |index: usize| self.hash != Hash::McLag || index % 2 == out % 2;
        let used =
            (0..self.links.len()).filter(|&index| !self.links[index].is_unused && is_beside(index));
        let used: Vec<usize> = used.collect();
        let key = match self.hash {
            Hash::Pinned => return out,
            Hash::Addresses => 0,
            Hash::Packets => self.random.u64(..),
            Hash::Flows | Hash::McLag => u64::from(flow % crate::protocol::probe::FLOWS),
        };
        used[fastrand::Rng::with_seed(key ^ self.salt << 32).usize(..used.len())]
    }

    fn send(&mut self, id: ProbeId, probe: Probe) {
        let back = self.way_back(probe.member, probe.flow);
        let [out, inlet] = [self.links[probe.member], self.links[back]];
        let large =
            if probe.is_large() { [out.large_loss[0], inlet.large_loss[1]] } else { [0.0; 2] };
        let hazards = [out.loss[0], inlet.loss[1], large[0], large[1], self.common_loss];
        if id.index < self.policer && hazards.iter().all(|&share| self.random.f64() >= share) {
            let round_trip = 50_000 + out.delay + inlet.delay;
            self.in_flight.push((self.now + round_trip, id, back as u32, round_trip));
        }
    }

    /// One interval, after which no healthy member may stand blamed.
    fn step(&mut self) {
        for (id, key, probe) in self.judge.plan_round() {
            self.send(id, Probe { member: key as usize, ..probe });
            self.sent += 1;
        }
        self.judge.close_round(self.now);
        self.now += INTERVAL;
        for (_, id, port, round_trip) in self.in_flight.extract_if(.., |(at, ..)| *at <= self.now) {
            self.judge.note_return(id, port, Some(round_trip), round_trip);
        }
        self.judge.advance(self.now, self.is_shedding, drop);
        for index in (0..self.links.len()).filter(|index| !self.culprits.contains(index)) {
            let health = self.health(index);
            assert!(!health.is_failing(), "{}: {index} is {health:?} at {}", self.name, self.now);
        }
    }

    fn run(&mut self, time: Nanos) {
        (0..time / INTERVAL).for_each(|_| self.step());
    }

    fn health(&self, index: usize) -> Health {
        self.judge.health(index as u32).0
    }

    fn is(&self, index: usize, state: ProbeState, direction: Option<Direction>) -> bool {
        (self.health(index).state, self.health(index).direction) == (state, direction)
    }

    /// The fault may have begun just after a round, so that counts as one interval.
    #[track_caller]
    fn expect(
        &mut self,
        limit: Nanos,
        index: usize,
        state: ProbeState,
        direction: Option<Direction>,
    ) {
        let deadline = self.now + limit - INTERVAL;
        while !self.is(index, state, direction) {
            assert!(
                self.now < deadline,
                "{}: {index} is still {:?}",
                self.name,
                self.health(index)
            );
            self.step();
        }
    }

    #[track_caller]
    fn stays(&mut self, time: Nanos, index: usize) {
        let health = self.health(index);
        for _ in 0..time / INTERVAL {
            self.step();
            assert_eq!(self.health(index), health, "{} at {}", self.name, self.now);
        }
    }
}

/// `ISIS_XDP_SEEDS` asks for more.
fn each(sizes: &[usize], hashes: &[Hash], trial: impl Fn(usize, Hash, u64)) {
    let seeds: u64 = std::env::var("ISIS_XDP_SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    for (&size, &hash) in sizes.iter().flat_map(|size| hashes.iter().map(move |hash| (size, hash)))
    {
        (0..if size > 8 { seeds / 8 } else { seeds }).for_each(|seed| trial(size, hash, seed));
    }
}

#[test]
fn a_healthy_bundle_costs_one_probe_a_member_and_a_large_one_in_ten() {
    each(&SIZES, &[Hash::Flows, Hash::Addresses, Hash::Pinned], |size, hash, seed| {
        let mut lab = Simulation::cold(size, hash, seed);
        lab.run(10 * SECOND);
        assert_eq!(lab.sent, 110 * size as u64);
        assert!((0..size).all(|index| lab.is(index, Up, None)));
        let unused = if hash == Hash::Addresses { size - 1 } else { 0 };
        assert_eq!(lab.judge.blindness().unused_inlets.len(), unused);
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
            lab.judge.health(0).1 < 0.02 && lab.judge.blindness().common_loss.is_none(),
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
            let share = lab.judge.health(1).1;
            assert!((0.03..0.13).contains(&share), "{}: {share}", lab.name);
            assert!(lab.judge.health(0).1 < 0.005 && lab.judge.blindness().common_loss.is_none());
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
        let blindness = lab.judge.blindness();
        assert!(
            blindness.is_unanswered && !blindness.has_ever_returned && lab.is(0, Unknown, None)
        );
        for common_loss in [0.0, 0.05, 0.3, 0.6, 0.9, 1.0, 0.0] {
            lab.common_loss = common_loss;
            lab.run(60 * SECOND);
            let blindness = lab.judge.blindness();
            let is_warned = blindness.is_unanswered || blindness.common_loss.is_some();
            assert_eq!(is_warned, common_loss > 0.0, "{}: {common_loss}", lab.name);
        }
        lab.links.iter_mut().for_each(|link| link.large_loss = [1.0; 2]);
        lab.run(15 * SECOND);
        assert!(lab.judge.blindness().large_unanswered, "{}", lab.name);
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
        lab.judge.set_members(&Vec::from_iter(1..size as u32));
        // The router is slow to notice, and then to use it again.
        lab.run(seed % 4 * SECOND);
        lab.links[0].is_unused = true;
        lab.run(10 * SECOND);
        lab.culprits.clear();
        lab.judge.set_members(&Vec::from_iter(0..size as u32));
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
