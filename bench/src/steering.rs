//! What steering costs for each packet, beside an empty program and a bare redirect.

use std::{ops::Range, os::fd::AsFd};

use isis_tests::{
    bpf,
    daemon::{Lab, PIN_DIR, rows},
    frames::*,
    host::Host,
    until,
    wire::Wire,
};

use crate::{
    measure::{self, Target, report, seconds},
    programs::{attached, other_traffic, repeated},
};

const CONFIG: &str = "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }
    bundle = [{ name = 'lag0', members = ['eth0'], advertise = true }]
    steering = { from = ['in0'], labels = [15000, 19095] }";
const LABELS: Range<u32> = 15_000..19_096;
const DEPTH: u32 = 250;
const STACKS: u32 = 2000;
const PACKETS: usize = 300_000;
const XDP_REDIRECT: u32 = 4;

/// A test run does not restore the frame between repeats. So the frame has a deep stack of
/// labels, and the neighbour has the ingress port's own address: each repeat pops a label for real.
fn per_pop(host: &Host, program: impl AsFd + Sync, frames: &[Octets], expected: u32) -> f64 {
    let ifindex = host.link("in0")["ifindex"].as_u64().unwrap() as u32;
    let run = |frame: &Octets| {
        let (verdict, nanoseconds) = bpf::test_run(&program, frame, DEPTH, ifindex);
        assert_eq!(verdict, expected);
        // The kernel rounds down.
        f64::from(nanoseconds) + 0.5
    };
    host.enter(|| {
        frames.iter().cycle().take(STACKS as usize).map(run).sum::<f64>() / f64::from(STACKS)
    })
}

/// Gives every label of the range the route that `label` has, and returns stacks of them in random order.
fn many_labels(host: &Host, label: u32, packet: &[u8]) -> Vec<Octets> {
    let ifindex = host.link("in0")["ifindex"].as_u64().unwrap() as u32;
    let key = |label: u32| [ifindex, label].map(u32::to_ne_bytes).concat();
    let (routes, route) = (bpf::pinned(host, &format!("{PIN_DIR}/routes")), &mut [0; 512]);
    bpf::access(&routes, &key(label), route, false);
    for label in LABELS {
        bpf::access(&routes, &key(label), route, true);
    }
    let (mut rng, ingress) = (fastrand::Rng::with_seed(1), host.mac("in0"));
    let stack =
        |_| mpls(ingress, &Vec::from_iter((0..DEPTH).map(|_| (rng.u32(LABELS), 255))), packet);
    (0..STACKS).map(stack).collect()
}

pub fn run() {
    let (Lab { host, router, wire }, source) = (&Lab::default(), &Host::default());
    host.cable("in0", source, "out0");
    let (ingress, out, (empty, _attached)) =
        (host.mac("in0"), Wire::sending(source, "out0"), attached(bpf::empty()));
    let bare = bpf::bare_redirect(host.link("eth0")["ifindex"].as_u64().unwrap() as u32);
    let _sink = bpf::attach(&bpf::sink(), router, "p0");
    let mut hello = hello_to(1, 0xaa);
    hello[6..12].copy_from_slice(&ingress);

    // One CPU sends, forwards and sinks, so the rate is that of all three.
    let arrived = || {
        router
            .run("ethtool -S p0")
            .lines()
            .find_map(|line| {
                line.trim().strip_prefix("rx_queue_0_xdp_drops: ")?.parse::<usize>().ok()
            })
            .unwrap()
    };
    let rate = |frame: &[u8]| {
        let before = arrived();
        let (elapsed, ()) = seconds(|| (0..PACKETS).for_each(|_| _ = out.send(frame)));
        assert!(arrived() - before >= PACKETS * 999 / 1000);
        PACKETS as f64 / elapsed / 1e6
    };
    let round = |_| {
        let daemon = measure::daemon(host, CONFIG, "--mode native");
        wire.send(&hello);
        let member = || host.bond("lag0")["members"][0].take();
        let label = until(member, |member| !rows(&member["sids"]).is_empty())["sids"][0]["label"]
            .as_u64()
            .unwrap() as u32;
        let packet = ipv4([198, 18, 0, 1], [203, 0, 113, 1], 253, 64, &[0; 26]);
        let (deep, last) = (
            mpls(ingress, &vec![(label, 255); DEPTH as usize], &packet),
            mpls(ingress, &[(label, 64)], &packet),
        );
        let program = measure::program("isis_xdp_steer").fd().unwrap();
        let [pop, many] = [vec![deep], many_labels(host, label, &packet)].map(|frames| {
            per_pop(host, &program, &frames, XDP_REDIRECT) / per_pop(host, &empty, &frames, 2)
        });
        let other = repeated(&program, &other_traffic()) / repeated(&empty, &other_traffic());
        let steered = rate(&last);
        assert_eq!(member()["packets"], (2 * DEPTH * STACKS) as usize + PACKETS);
        daemon.stop();
        let _bare = bpf::attach(&bare, host, "in0");
        [pop, other, steered, rate(&last), many]
    };
    let rounds: Vec<[f64; 5]> = (0..7).map(round).collect();
    report("a steered packet", "x empty", Target::AtMost(3.0), rounds.iter().map(|round| round[0]));
    report(
        "  with 4,096 labels in random order",
        "x empty",
        Target::AtMost(3.0),
        rounds.iter().map(|round| round[4]),
    );
    report(
        "other traffic on a steering port",
        "x empty",
        Target::AtMost(1.15),
        rounds.iter().map(|round| round[1]),
    );
    report("steered through veths", "Mpps", Target::None, rounds.iter().map(|round| round[2]));
    report(
        "a bare redirect through the same",
        "Mpps",
        Target::None,
        rounds.iter().map(|round| round[3]),
    );
}
