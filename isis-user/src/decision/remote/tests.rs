//! Made-up networks, in which a function decides the fate of each ping.

use std::{
    convert::Infallible,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use isis_common::ids::SystemId;

use super::{RemoteState::*, *};
use crate::decision::paths::IpFamily;

/// Routers 1 to 4 in a row. Label 100 + N leads to router N, 200 + N back from it, and 1000 + M
/// over member M of the bundle from 3 to 4.
fn paths(members: u32) -> Vec<MemberPath> {
    let name = |number: u8| RouterName {
        system_id: SystemId { octets: [0, 0, 0, 0, 0, number] },
        hostname: None,
        hostname_shared: false,
    };
    let hop = |number: u8, label: u32| Hop {
        router: name(number),
        addresses: vec![[10, 0, 0, number].into(), [10, 0, 1, number].into()],
        labels_to: vec![label],
        labels_back: vec![200 + u32::from(number)],
        is_hashed: false,
    };
    let path = |member: u32| MemberPath {
        level: 2,
        instance: 0,
        topology: 0,
        router: name(3),
        neighbor: name(4),
        parent: None,
        link_id: Some(member),
        is_member: true,
        family: IpFamily::Ipv4,
        labels: Some(vec![102, 103, 1000 + member]),
        hops: vec![hop(1, 0), hop(2, 102), hop(3, 103), hop(4, 1000 + member)],
        gateway: None,
        obstruction: None,
        cautions: Vec::new(),
    };
    (0..members).map(path).collect()
}

type Cause<'a> = &'a dyn Fn(&Ping, usize, f64) -> bool;

struct Network<F> {
    drops: F,
    sent: usize,
    rng: fastrand::Rng,
}

impl<F: Fn(&Ping, usize, f64) -> bool> Pinger for Network<F> {
    type Error = Infallible;

    fn ping(&mut self, pings: &[Ping]) -> Result<Vec<Option<Duration>>, Infallible> {
        let answer = |ping| {
            self.sent += 1;
            (!(self.drops)(ping, self.sent, self.rng.f64())).then_some(INTERVAL)
        };
        Ok(pings.iter().map(answer).collect())
    }
}

/// `drops` gets the ping, how many were sent so far, and a random number below 1.
fn run(paths: &[MemberPath], seed: u64, drops: impl Fn(&Ping, usize, f64) -> bool) -> BundleResult {
    let mut network = Network { drops, sent: 0, rng: fastrand::Rng::with_seed(!seed) };
    let Ok(result) = diagnose(paths, &mut network, &mut fastrand::Rng::with_seed(seed));
    assert!(network.sent <= 72 + 48 * paths.len() + 20 * 3, "{} pings", network.sent);
    result
}

fn states(result: &BundleResult) -> Vec<RemoteState> {
    result.members.iter().map(|member| member.state).collect()
}

fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

#[test]
fn a_dead_or_lossy_member_is_named_by_either_return_path() {
    let three = paths(3);
    assert_eq!(run(&three, 0, |_, _, _| false).status(), Status::Ok);
    let is_routed = |ping: &Ping| !ping.labels.contains(&204);
    for far_router_is_silent in [false, true] {
        let silent = |ping: &Ping| far_router_is_silent && is_routed(ping);
        let dead = run(&three, 0, |ping, _, _| silent(ping) || ping.labels.contains(&1001));
        assert_eq!((states(&dead), dead.status()), (vec![Up, Down, Up], Status::Critical));
        let lossy = run(&three, 0, |ping, _, luck| {
            silent(ping) || (ping.labels.contains(&1002) && luck < 0.6)
        });
        assert_eq!(states(&lossy), [Up, Up, Lossy]);
    }
    let all_but_one = run(&paths(32), 0, |ping, _, _| !ping.labels.contains(&1031));
    assert_eq!(states(&all_but_one), [vec![Down; 31], vec![Up]].concat());
}

#[test]
fn a_dead_return_path_for_some_flows_costs_the_members_nothing() {
    let result = run(&paths(2), 0, |ping, _, _| ping.flow % 3 == 0 || ping.labels.contains(&1000));
    assert_eq!(states(&result), [Down, Up]);
}

#[test]
fn a_fault_on_the_way_is_located_and_blames_no_member() {
    for (label, furthest) in [(102, 0), (103, 1)] {
        let result = run(&paths(3), 0, |ping, _, _| ping.labels.contains(&label));
        assert_eq!((result.status(), result.furthest_clean()), (Status::Unknown, Some(furthest)));
    }
    let lossy = run(&paths(3), 0, |ping, _, luck| ping.labels.contains(&103) && luck < 0.4);
    assert_eq!((states(&lossy), lossy.furthest_clean()), (vec![Unclear; 3], Some(1)));
}

#[test]
fn no_shared_cause_is_blamed_on_a_member() {
    for seed in 0..200 {
        let paths = paths(2 + seed as u32 % 7);
        let members = paths.len();
        let causes: [Cause<'_>; 4] = [
            &|_, _, luck| luck < (seed % 10) as f64 / 10.0,
            // A rate limit in step with the rounds, and an outage that begins halfway.
            &|_, sent, _| sent % members == 0,
            &|_, sent, _| sent > 20 + seed as usize,
            // A bundle on the way that nobody advertises, with one dead member of four.
            &|ping, _, _| hash((seed, &ping.labels, ping.destination)) % 4 == 0,
        ];
        for (cause, drops) in causes.into_iter().enumerate() {
            assert_ne!(
                run(&paths, seed, drops).status(),
                Status::Critical,
                "cause {cause}, seed {seed}"
            );
        }
    }
}

#[test]
fn another_explanation_makes_a_member_only_suspect() {
    let dead = |ping: &Ping, _, _| ping.labels.contains(&1000);
    let (mut hashed, mut parallel) = (paths(2), paths(2));
    for (hashed, parallel) in hashed.iter_mut().zip(&mut parallel) {
        hashed.hops[1].is_hashed = true;
        parallel.is_member = false;
    }
    assert_eq!(run(&hashed, 0, dead).members[0].doubt, Some(RemoteDoubt::HashedTransit));
    assert_eq!(states(&run(&parallel, 0, dead)), [Down, Up]);
    for path in &mut parallel {
        path.hops[3].labels_back.clear();
    }
    assert_eq!(run(&parallel, 0, dead).members[0].doubt, Some(RemoteDoubt::ReversePathCheck));
}
