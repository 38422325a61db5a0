//! The judge against a model of a bundle and its router, with seeded hashes and losses.

mod one_router;
mod two_routers;

use std::ops::Range;

use isis_common::ids::SystemId;

use super::{Fate, Judge, Probe, ProbeId};
use crate::model::{
    interface::IfIndex,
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
    /// The same, by addresses alone.
    McLagAddresses,
    /// The even members' router by flows, and the other by addresses.
    McLagMixed,
    /// By addresses and the member that it came in by, which here gives the next.
    Ingress,
    Pinned,
}

#[derive(Clone, Copy, Default)]
struct Link {
    /// The shares lost outward and inward, of all frames and of large ones.
    loss: [f64; 2],
    large_loss: [f64; 2],
    delay: Nanos,
    is_unused: bool,
    is_refusing: bool,
}

struct Simulation {
    judge: Judge,
    random: fastrand::Rng,
    hash: Hash,
    salt: u64,
    links: Vec<Link>,
    common_loss: f64,
    /// What the router of the even members loses besides, of all frames and of large ones.
    even_loss: [f64; 2],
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

fn keys(indexes: Range<usize>) -> Vec<(IfIndex, Option<SystemId>)> {
    indexes.map(|index| (IfIndex(index as u32), None)).collect()
}

impl Simulation {
    fn cold(size: usize, hash: Hash, seed: u64) -> Self {
        let mut judge = Judge::new(INTERVAL, hash == Hash::Pinned, seed);
        judge.set_members(&keys(0..size));
        Self {
            judge,
            random: fastrand::Rng::with_seed(!seed),
            hash,
            salt: seed,
            links: vec![Link::default(); size],
            common_loss: 0.0,
            even_loss: [0.0; 2],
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
        let is_split = matches!(self.hash, Hash::McLag | Hash::McLagAddresses | Hash::McLagMixed);
        let is_beside = |index: usize| !is_split || index % 2 == out % 2;
        let used =
            (0..self.links.len()).filter(|&index| !self.links[index].is_unused && is_beside(index));
        let used: Vec<usize> = used.collect();
        let key = match self.hash {
            Hash::Pinned => return out,
            Hash::Ingress => return (out + 1) % self.links.len(),
            Hash::Addresses | Hash::McLagAddresses => 0,
            Hash::McLagMixed if out % 2 == 1 => 0,
            Hash::Packets => self.random.u64(..),
            Hash::Flows | Hash::McLag | Hash::McLagMixed => {
                u64::from(flow % crate::protocol::probe::FLOWS)
            }
        };
        used[fastrand::Rng::with_seed(key ^ self.salt << 32).usize(..used.len())]
    }

    fn send(&mut self, id: ProbeId, probe: Probe) {
        let back = self.way_back(probe.member, probe.flow);
        let [out, inlet] = [self.links[probe.member], self.links[back]];
        if out.is_refusing {
            return self.judge.set_fate(id, Fate::Refused);
        }
        let router = if probe.member.is_multiple_of(2) {
            self.even_loss[probe.is_large() as usize]
        } else {
            0.0
        };
        let large =
            if probe.is_large() { [out.large_loss[0], inlet.large_loss[1]] } else { [0.0; 2] };
        let hazards = [out.loss[0], inlet.loss[1], large[0], large[1], self.common_loss, router];
        if id.index < self.policer && hazards.iter().all(|&share| self.random.f64() >= share) {
            let round_trip = 50_000 + out.delay + inlet.delay;
            self.in_flight.push((self.now + round_trip, id, back as u32, round_trip));
        }
    }

    /// One interval, after which no healthy member may stand blamed.
    fn step(&mut self) {
        for (id, key, probe) in self.judge.plan_round() {
            self.send(id, Probe { member: key.0 as usize, ..probe });
            self.sent += 1;
        }
        self.judge.close_round(self.now);
        self.now += INTERVAL;
        for (_, id, port, round_trip) in self.in_flight.extract_if(.., |(at, ..)| *at <= self.now) {
            self.judge.note_return(id, IfIndex(port), Some(round_trip), round_trip);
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
        self.judge.health(IfIndex(index as u32)).0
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
