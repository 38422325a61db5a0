//! The judge against a model of a bundle and its router, with seeded hashes and losses.

mod false_blame;
mod many_peers;
mod one_router;
mod two_routers;

use std::{collections::BTreeMap, ops::Range};

use isis_common::ids::SystemId;

use super::{
    Fate, Judge, Pace, PeerId, PeerSettings, Probe, ProbeId, Size, tuning::BURST_PER_MEMBER,
};
use crate::model::{
    interface::IfIndex,
    probe::{
        Direction::{self, Both, In, Out},
        Health,
        ProbeState::{self, Down, Lossy, Unknown, Up},
        Vlan,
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

/// A machine that answers probes.
#[derive(Clone, Copy)]
struct Station {
    vlan: Vlan,
    /// Stands for its addresses in the hash.
    address: u64,
    is_down: bool,
}

struct Simulation {
    judge: Judge,
    interval: Nanos,
    stations: BTreeMap<PeerId, Station>,
    /// Each member that lacks a VLAN, with that VLAN.
    missing_vlans: Vec<(usize, Vlan)>,
    /// How far the probes are ahead of twice the quiet rate.
    excess: f64,
    random: fastrand::Rng,
    hash: Hash,
    salt: u64,
    /// The router has moved half of the first member's flows to the second, and no other flows.
    rebalanced: Option<(usize, usize)>,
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
        let mut simulation = Self::without_peers(size, hash, seed, INTERVAL);
        simulation.add_peer(Vlan::UNTAGGED, u32::MAX);
        simulation
    }

    /// The peer takes at most `most_probes` in a round. If that is few, it stands for ARP.
    fn add_peer(&mut self, vlan: Vlan, most_probes: u32) -> PeerId {
        let id = self.judge.add_peer(PeerSettings {
            vlan,
            pace: self.pace(),
            is_pinned: self.hash == Hash::Pinned,
            takes_large: most_probes == u32::MAX,
            is_expected: false,
            most_probes,
            least_gap: 0,
        });
        let address = self.stations.len() as u64;
        self.stations.insert(id, Station { vlan, address, is_down: false });
        id
    }

    fn pace(&self) -> Pace {
        if self.interval < SECOND { Pace::Fast } else { Pace::Slow }
    }

    fn without_peers(size: usize, hash: Hash, seed: u64, interval: Nanos) -> Self {
        let mut judge = Judge::new([interval; 2], seed);
        judge.set_members(&keys(0..size), 0);
        Self {
            judge,
            interval,
            stations: BTreeMap::new(),
            missing_vlans: Vec::new(),
            excess: 0.0,
            random: fastrand::Rng::with_seed(!seed),
            hash,
            salt: seed,
            rebalanced: None,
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

    fn way_back(&mut self, out: usize, flow: u32, address: u64) -> usize {
        let is_split = matches!(self.hash, Hash::McLag | Hash::McLagAddresses | Hash::McLagMixed);
        let is_beside = |index: usize| !is_split || index % 2 == out % 2;
        let used =
            (0..self.links.len()).filter(|&index| !self.links[index].is_unused && is_beside(index));
        let used: Vec<usize> = used.collect();
        let key = match self.hash {
            Hash::Pinned => return out,
            Hash::Ingress => return (out + 1) % self.links.len(),
            Hash::Addresses | Hash::McLagAddresses => address,
            Hash::McLagMixed if out % 2 == 1 => 0,
            Hash::Packets => self.random.u64(..),
            Hash::Flows | Hash::McLag | Hash::McLagMixed => {
                u64::from(flow % crate::protocol::probe::FLOWS)
            }
        };
        let hashed = used[fastrand::Rng::with_seed(key ^ self.salt << 32).usize(..used.len())];
        match self.rebalanced {
            Some((from, to)) if hashed == from && flow.is_multiple_of(2) => to,
            _ => hashed,
        }
    }

    fn send(&mut self, id: ProbeId, probe: Probe, station: Station) {
        let (member, is_large) = (probe.member.0 as usize, probe.size == Size::Large);
        let back = self.way_back(member, probe.flow, station.address);
        let [out, inlet] = [self.links[member], self.links[back]];
        if out.is_refusing {
            self.judge.set_fate(id, Fate::Refused);
            return;
        }
        let lacks_vlan =
            [member, back].iter().any(|&link| self.missing_vlans.contains(&(link, station.vlan)));
        if station.is_down || lacks_vlan {
            return;
        }
        let router =
            if member.is_multiple_of(2) { self.even_loss[usize::from(is_large)] } else { 0.0 };
        let large = if is_large { [out.large_loss[0], inlet.large_loss[1]] } else { [0.0; 2] };
        let hazards = [out.loss[0], inlet.loss[1], large[0], large[1], self.common_loss, router];
        if id.position < self.policer && hazards.iter().all(|&share| self.random.f64() >= share) {
            let round_trip = 50_000 + out.delay + inlet.delay;
            self.in_flight.push((self.now + round_trip, id, back as u32, round_trip));
        }
    }

    /// One interval, in which the budget must hold.
    fn step_unchecked(&mut self) {
        let mut sent = 0;
        if let Some(round) = self.judge.plan_round(self.pace(), self.now) {
            let (number, station, probes) =
                (round.number, self.stations[&round.peer], round.probes.clone());
            sent = probes.len();
            for (position, probe) in probes.into_iter().enumerate() {
                self.send(ProbeId { round: number, position }, probe, station);
            }
            self.judge.close_round(number, self.now);
        }
        self.sent += sent as u64;
        let size = self.links.len() as f64;
        self.excess = (self.excess - 2.0 * 1.1 * size).max(0.0) + sent as f64;
        assert!(self.excess <= f64::from(BURST_PER_MEMBER) * size + 1e-6, "{}", self.name);

        self.now += self.interval;
        for (_, id, port, round_trip) in self.in_flight.extract_if(.., |(at, ..)| *at <= self.now) {
            self.judge.note_return(id, IfIndex(port), Some(round_trip), round_trip);
        }
        self.judge.advance(self.now, self.is_shedding, drop);
    }

    /// One interval, after which no healthy member may stand blamed.
    fn step(&mut self) {
        self.step_unchecked();
        for index in (0..self.links.len()).filter(|index| !self.culprits.contains(index)) {
            let health = self.health(index);
            assert!(!health.is_failing(), "{}: {index} is {health:?} at {}", self.name, self.now);
        }
    }

    fn run(&mut self, time: Nanos) {
        (0..time / self.interval).for_each(|_| self.step());
    }

    /// Probes in a round, on average over this time, as a multiple of the quiet rate.
    fn rate_over(&mut self, time: Nanos) -> f64 {
        let before = self.sent;
        self.run(time);
        (self.sent - before) as f64
            / (1.1 * self.links.len() as f64 * (time / self.interval) as f64)
    }

    fn loss(&self, index: usize) -> f64 {
        self.judge.report(IfIndex(index as u32)).loss
    }

    fn health(&self, index: usize) -> Health {
        self.judge.report(IfIndex(index as u32)).health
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
        let deadline = self.now + limit - self.interval;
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
        for _ in 0..time / self.interval {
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
