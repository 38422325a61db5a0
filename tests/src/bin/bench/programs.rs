//! What the kernel program costs for each kind of frame.

use std::os::fd::{AsFd, OwnedFd};

use isis_tests::{bpf, daemon::Lab, frames::*};

use crate::measure::{self, Target, report, seconds};

const ROUNDS: usize = 7;
const BURST: u32 = 2000;
const XDP_PASS: u32 = 2;

/// The best of several long runs, in nanoseconds a run: interference only ever adds.
pub fn repeated(program: impl AsFd, frame: &[u8]) -> f64 {
    const REPEAT: u32 = 500_000;
    let run = |_| {
        let (elapsed, (verdict, _)) = seconds(|| bpf::test_run(&program, frame, REPEAT, 0));
        assert_eq!(verdict, XDP_PASS);
        elapsed * 1e9 / f64::from(REPEAT)
    };
    (0..5).map(run).fold(f64::MAX, f64::min)
}

/// The empty program. It is attached to a spare link, like the one it is compared with: the kernel
/// would otherwise patch its dispatcher for each test run, which takes longer than the run.
pub fn empty() -> (OwnedFd, (Lab, OwnedFd)) {
    let (program, lab) = (bpf::empty(), Lab::default());
    let link = bpf::attach(&program, &lab.host, "eth0");
    (program, (lab, link))
}

pub fn other_traffic() -> Octets {
    [&[2; 12][..], &[8, 0], &ipv4([192, 0, 2, 1], [192, 0, 2, 2], 17, 64, &[0; 1380])].concat()
}

/// The mean cost of frames sent over the veth, each of which must have the given outcome.
fn burst(lab: &Lab, program: &str, outcome: &str, frames: &[Octets]) -> f64 {
    let count = || lab.host.show("stats")["frames"][outcome].as_u64().unwrap();
    let before = count();
    let _timing = measure::time_programs();
    let (cost, _) = measure::run_time(program, || lab.wire.send_all(frames));
    assert_eq!(count() - before, frames.len() as u64);
    cost
}

fn typical_burst(sequence: u32, each: u32) -> Vec<Octets> {
    (1..=BURST).map(|router| typical(router, sequence, each).frame()).collect()
}

/// The legal LSPs of 9,216 octets with the most members, SIDs and ignored sub-TLVs.
fn worst(sequence: u32) -> [(&'static str, Octets); 3] {
    let ids: Vec<u32> = (0..6).map(|id| sequence * 10 + id).collect();
    let filled =
        |descriptor: Octets| lsp(0xffff, sequence, &[bundle(2, &[descriptor]).repeat(35)]).frame();
    [
        ("members", dense(0xffff, sequence, 9216, sequence).0.frame()),
        ("SIDs", filled(descriptor(&ids, &vec![labels(0, &ids); 10]))),
        ("ignored sub-TLVs", filled(descriptor(&ids[..1], &vec![tlv(28, &[]); 120]))),
    ]
}

pub fn run() {
    let ((empty, _attached), other, duplicate) =
        (empty(), other_traffic(), typical(1, 1, 8).frame());
    println!("  (the typical LSP has {} octets)", duplicate.len() - PDU_AT);
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let mut costs = vec![repeated(&empty, &other)];
        for (mode, name) in [("native", "isis_xdp"), ("generic", "isis_xdp"), ("tc", "isis_tc")] {
            let lab = &Lab::default();
            let daemon = measure::daemon(&lab.host, "", &format!("-i eth0 --mode {mode}"));
            costs.push(burst(lab, name, "stored", &typical_burst(1, 8)));
            if mode == "native" {
                let program = measure::program(name).fd().unwrap();
                costs.extend([repeated(&program, &other), repeated(&program, &duplicate)]);
                assert_eq!(lab.host.show("stats")["frames"]["duplicate"], 2_500_000);
            }
            costs.push(burst(lab, name, "refreshed", &typical_burst(2, 8)));
            assert_eq!(lab.host.metric("members"), Some(u64::from(BURST) * 16));
            if mode == "native" {
                costs.push(burst(lab, name, "stored", &typical_burst(3, 7)));
            }
            daemon.stop();
        }
        rounds.push(costs);
    }
    report("empty program", "ns", Target::None, rounds.iter().map(|costs| costs[0]));
    let figures = [
        (2, "a frame that is not IS-IS", Target::AtMost(1.15)),
        (3, "a duplicate LSP", Target::AtMost(2.5)),
        (1, "a new typical LSP", Target::AtMost(200.0)),
        (4, "a refresh", Target::AtMost(90.0)),
        (5, "a typical LSP whose bundles changed", Target::None),
        (6, "generic XDP: a new typical LSP", Target::None),
        (7, "generic XDP: a refresh", Target::None),
        (8, "TC: a new typical LSP", Target::None),
        (9, "TC: a refresh", Target::None),
    ];
    for (index, name, target) in figures {
        report(name, "x empty", target, rounds.iter().map(|costs| costs[index] / costs[0]));
    }

    let lab = &Lab::with_mtu(9300);
    let daemon = measure::daemon(&lab.host, "", "-i eth0");
    for kind in 0..3 {
        let costs = (0..=ROUNDS).map(|round| {
            burst(
                lab,
                "isis_xdp",
                "stored",
                &[worst((kind * 100 + round + 1) as u32)[kind].1.clone()],
            ) / 1e3
        });
        report(
            &format!("worst LSP replacing its like, the most {}", worst(1)[kind].0),
            "µs",
            Target::None,
            costs.skip(1),
        );
    }
    assert_eq!(lab.host.show("stats")["rejects"]["records_full"], 0);
    daemon.stop();
    whole_path();
}

/// What each mode adds to a packet's whole way through a veth, the hook's own overhead included.
fn whole_path() {
    let (lab, frames) = (&Lab::default(), vec![other_traffic(); 50_000]);
    let per_frame = || seconds(|| lab.wire.send_all(&frames)).0 * 1e9 / frames.len() as f64;
    for mode in ["native", "generic", "tc"] {
        let ratio = |_| {
            let without = per_frame();
            let daemon = measure::daemon(&lab.host, "", &format!("-i eth0 --mode {mode}"));
            (per_frame() / without, daemon.stop()).0
        };
        report(
            &format!("other traffic through a veth, {mode}"),
            "x none",
            Target::None,
            (0..ROUNDS).map(ratio),
        );
    }
}
