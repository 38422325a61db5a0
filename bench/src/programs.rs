//! What the kernel program costs for each kind of frame.

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, OwnedFd},
};

use isis_tests::{bpf, daemon::Lab, frames::*};

use crate::{
    floors,
    measure::{self, Target, report, seconds},
};

const ROUNDS: usize = 7;
const BURST: u32 = 2000;
pub const XDP_PASS: u32 = 2;

/// How often [`repeated`] runs a program.
pub const RUNS: u32 = BATCHES * (SHORT + LONG);
const BATCHES: u32 = 200;
const SHORT: u32 = 1000;
const LONG: u32 = 11_000;

/// Nanoseconds a run. Interference can only make a run slower, so this takes the best of many
/// short batches.
pub fn repeated(program: impl AsFd, frame: &[u8]) -> f64 {
    repeated_on(0, program, frame, XDP_PASS)
}

/// As if the frame came by the port `ifindex`.
pub fn repeated_on(ifindex: u32, program: impl AsFd, frame: &[u8], expected: u32) -> f64 {
    let time = |runs: u32| {
        let (elapsed, (verdict, _)) = seconds(|| bpf::test_run(&program, frame, runs, ifindex));
        assert_eq!(verdict, expected);
        elapsed
    };
    let (short, long) = (0..BATCHES).fold((f64::MAX, f64::MAX), |(short, long), _| {
        (short.min(time(SHORT)), long.min(time(LONG)))
    });
    // The difference leaves out the system call.
    (long - short) * 1e9 / f64::from(LONG - SHORT)
}

/// A program for test runs. It is attached to a spare link, like the one it is compared with: the
/// kernel would otherwise patch its dispatcher for each test run, which takes longer than the run.
pub fn attached(program: OwnedFd) -> (OwnedFd, (Lab, OwnedFd)) {
    let lab = Lab::default();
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

/// With 16 adjacencies in TLV 22, in place of most of the prefixes.
fn linked_burst(sequence: u32) -> Vec<Octets> {
    let with_links = |router: u32| {
        let address = |kind, far: u32| tlv(kind, &(far << 1).to_be_bytes());
        let entry = |far| {
            let sid = tlv(31, &[0x30, 0, 0, 0x3a, far as u8]);
            is_neighbor(far, 0, 10, &[address(6, far), address(8, far), bandwidth(100.0), sid])
        };
        let entries = Vec::from_iter((router + 1..=router + 16).map(entry));
        let links = Vec::from_iter(entries.chunks(7).map(|some| tlv(22, &some.concat())));
        let mut lsp = typical(router, sequence, 8);
        // The last two full TLVs of prefixes and the one after them.
        lsp.tlvs.truncate(lsp.tlvs.len() - 2 * 254 - 182);
        lsp.with(&links).frame()
    };
    (BURST + 1..=2 * BURST).map(with_links).collect()
}

/// The floor's mean cost in the same burst.
fn inserts(frames: &[Octets]) -> f64 {
    let (_program, (lab, _link)) = attached(floors::inserts());
    let _timing = measure::time_programs();
    measure::run_time("", || lab.wire.send_all(frames)).0
}

/// Nanoseconds for each kind of work.
fn round(empty: &OwnedFd, lookup: &OwnedFd) -> BTreeMap<String, f64> {
    let (other, duplicate) = (other_traffic(), typical(1, 1, 8).frame());
    let mut costs = BTreeMap::from([("18 inserts".to_owned(), inserts(&typical_burst(1, 8)))]);
    for (mode, name) in [("native", "isis_xdp"), ("generic", "isis_xdp"), ("tc", "isis_tc")] {
        let lab = &Lab::default();
        let daemon = measure::daemon(&lab.host, "", &format!("-i eth0 --mode {mode}"));
        let prefix = if mode == "native" { String::new() } else { format!("{mode}: ") };
        let mut note = |work: &str, cost: f64| costs.insert(format!("{prefix}{work}"), cost);
        note("a new LSP", burst(lab, name, "stored", &typical_burst(1, 8)));
        if mode == "native" {
            let program = measure::program(name).fd().unwrap();
            note("empty", repeated(empty, &other));
            note("a frame that is not IS-IS", repeated(&program, &other));
            note("a lookup", repeated(lookup, &duplicate));
            note("a duplicate", repeated(&program, &duplicate));
            assert_eq!(lab.host.show("stats")["frames"]["duplicate"], RUNS);
        }
        note("a refresh", burst(lab, name, "refreshed", &typical_burst(2, 8)));
        assert_eq!(lab.host.metric("members"), Some(u64::from(BURST) * 16));
        if mode == "native" {
            note("an LSP whose bundles changed", burst(lab, name, "stored", &typical_burst(3, 7)));
            note("a new LSP with 16 links", burst(lab, name, "stored", &linked_burst(1)));
            note("a refresh with 16 links", burst(lab, name, "refreshed", &linked_burst(2)));
            note(
                "a duplicate with 16 links",
                repeated(measure::program(name).fd().unwrap(), &linked_burst(2)[0]),
            );
            assert_eq!(lab.host.metric("links"), Some(u64::from(BURST) * 16));
        }
        daemon.stop();
    }
    costs
}

pub fn run() {
    let [(empty, _first), (lookup, _second)] = [bpf::empty(), floors::lookup()].map(attached);
    let lengths = [typical_burst(1, 8), linked_burst(1)].map(|burst| burst[0].len() - PDU_AT);
    println!("  (the typical LSP has {} octets, and with links {})", lengths[0], lengths[1]);
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| round(&empty, &lookup)));
    for floor in ["empty", "a lookup", "18 inserts"] {
        report(
            &format!("floor: {floor}"),
            "ns",
            Target::None,
            rounds.iter().map(|round| round[floor]),
        );
    }
    for (work, floor, target) in [
        ("a frame that is not IS-IS", "empty", Target::AtMost(1.15)),
        ("a duplicate", "a lookup", Target::AtMost(1.4)),
        ("a new LSP", "18 inserts", Target::AtMost(1.5)),
        ("a refresh", "empty", Target::AtMost(40.0)),
        ("a duplicate with 16 links", "a lookup", Target::None),
        ("a new LSP with 16 links", "18 inserts", Target::None),
        ("a refresh with 16 links", "empty", Target::None),
        ("an LSP whose bundles changed", "18 inserts", Target::None),
        ("generic: a new LSP", "18 inserts", Target::None),
        ("generic: a refresh", "empty", Target::None),
        ("tc: a new LSP", "18 inserts", Target::None),
        ("tc: a refresh", "empty", Target::None),
    ] {
        let ratios = rounds.iter().map(|costs| costs[work] / costs[floor]);
        report(&format!("{work}, over {floor}"), "x", target, ratios);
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
    under_attack(lab);
    daemon.stop();
    whole_path();
}

/// The most expensive LSP 1,000 times a second, after the budget's burst has been spent.
fn under_attack(lab: &Lab) {
    let skipped = || lab.host.show("stats")["rejects"]["over_budget"].as_u64().unwrap();
    let mut versions = (1000..).map(|sequence| worst(sequence)[1].1.clone());
    let mut second = || {
        let (frames, _timing) =
            (Vec::from_iter(versions.by_ref().take(1000)), measure::time_programs());
        let send = || _ = measure::send_paced(&lab.wire, frames.iter(), 1000);
        let (elapsed, (cost, runs)) = seconds(|| measure::run_time("isis_xdp", send));
        cost * runs as f64 / 1e9 / elapsed * 100.0
    };
    while skipped() == 0 {
        second();
    }
    report(
        "1,000 of the worst a second, past the burst",
        "% of a CPU",
        Target::None,
        (0..5).map(|_| second()),
    );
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
