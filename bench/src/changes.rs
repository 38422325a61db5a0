//! Whether the work depends only on the size of the change: a small change in a large database, and
//! a short question about a large database.

use std::{thread, time::Duration};

use isis_tests::{becomes, daemon::Lab, frames::*, host::succeed, wire::Wire};

use crate::measure::{self, Target, process_cpu, report, seconds};

const CHANGES: u32 = 400;
const CHANGING: u32 = 0x100;

/// Fragments of 96 members each, with bandwidth and labels.
fn large(router: u32, neighbor: u32, members: u32) -> Vec<Octets> {
    let tlv = |ids: &[u32]| {
        let sids = Vec::from_iter(ids.iter().map(|id| 16 + id));
        bundle(neighbor, &[descriptor(ids, &[bandwidth(10.0), labels(0, &sids)])])
    };
    let ids = Vec::from_iter(1..=members);
    let fragment = |(ids, number): (&[u32], u8)| {
        lsp(router, 1, &Vec::from_iter(ids.chunks(32).map(tlv))).fragment(number).frame()
    };
    ids.chunks(96).zip(0..).map(fragment).collect()
}

/// The daemon's microseconds for each change, in which one member of an LSP takes another's place.
fn small_changes(bundles: u32, members: u32) -> f64 {
    let lab @ Lab { host, router, wire } = &Lab::with_links(8);
    let table = |port| format!("[[bundle]]\nname = 'lag{port}'\nmembers = ['eth{port}']\n");
    let daemon = measure::daemon(host, &String::from_iter((0..bundles).map(table)), "-i eth0");
    for port in 0..bundles {
        Wire::sending(router, &format!("p{port}")).send(&hello_to(port + 1, 0xaa));
        lab.deliver(&large(port + 1, 0xaa, 1024));
    }
    lab.deliver(&large(CHANGING, 2, members));
    becomes(|| host.metric("members"), Some(u64::from(bundles * 1024 + members)));
    measure::await_rest(daemon.id());

    let before = process_cpu(daemon.id());
    for change in 1..=CHANGES {
        let member =
            descriptor(&[100_000 + change], &[bandwidth(10.0), labels(0, &[100_000 + change])]);
        wire.send(&lsp(CHANGING, change, &[bundle(2, &[member])]).fragment(255).frame());
        thread::sleep(Duration::from_millis(5));
    }
    let cost = process_cpu(daemon.id()) - before;
    assert_eq!(
        host.metric(r#"member_withdrawals_total{cause="update"}"#),
        Some(u64::from(CHANGES) - 1)
    );
    cost.as_secs_f64() * 1e6 / f64::from(CHANGES)
}

fn questions() {
    let lab @ Lab { host, wire, .. } = &Lab::default();
    let daemon = measure::daemon(host, "capacity = { members = 524288 }", "-i eth0");
    let frames = Vec::from_iter((1..=20_000).map(|router| typical(router, 1, 8).frame()));
    measure::send_paced(wire, frames.iter(), 50_000);
    becomes(|| lab.host.metric("members"), Some(320_000));
    measure::await_rest(daemon.id());
    let timed = |(command, words): (&str, &str)| {
        let (elapsed, output) = seconds(|| succeed(&mut host.isis_xdp(command)));
        assert!(output.contains(words), "{command}");
        elapsed
    };
    let commands = [
        ("show bundles", "router20000"),
        ("show stats", "320000 members"),
        ("show members --router router777", "router777"),
    ];
    let rounds = Vec::from_iter((0..5).map(|_| commands.map(timed)));
    report(
        "show bundles, of 320,000 members",
        "ms",
        Target::None,
        rounds.iter().map(|round| round[0] * 1e3),
    );
    for (index, (command, _)) in commands.into_iter().enumerate().skip(1) {
        let shares = rounds.iter().map(|round| round[index] / round[0]);
        report(&format!("  {command}, over that"), "x", Target::AtMost(0.1), shares);
    }
}

pub fn run() {
    let cases = [(0, 1), (8, 1), (0, 19_200)];
    let rounds = Vec::from_iter(
        (0..3).map(|_| cases.map(|(bundles, members)| small_changes(bundles, members))),
    );
    report(
        "a small change, in a bare daemon",
        "µs",
        Target::None,
        rounds.iter().map(|round| round[0]),
    );
    for (index, name) in
        [(1, "  beside 8 bundles of 1,024 members"), (2, "  in a router of 19,200 members")]
    {
        report(name, "x", Target::AtMost(2.0), rounds.iter().map(|round| round[index] / round[0]));
    }
    questions();
}
