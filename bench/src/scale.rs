//! Large databases: loss, memory, idle CPU, latency, and the time to list them.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader},
    thread,
    time::{Duration, Instant},
};

use isis_tests::{
    daemon::{ADDRESS, Daemon, Lab},
    frames::typical,
    host::succeed,
};

use crate::measure::{self, Target, process_cpu, report, seconds};

const RATE: u32 = 100_000;
const CHANGES: u32 = 300;

/// The daemon's resident memory plus that of every map it has open. The ring buffers are in both.
fn mebibytes(daemon: &Daemon) -> f64 {
    let map = |info: String| {
        let field = |name: &str| {
            info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
        };
        field("map_id:").zip(field("memlock:"))
    };
    let infos = fs::read_dir(format!("/proc/{}/fdinfo", daemon.id()))
        .unwrap()
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let maps: BTreeMap<u64, u64> = infos.filter_map(map).collect();
    (maps.values().sum::<u64>() + daemon.kibibytes("VmRSS") * 1024) as f64 / f64::from(1 << 20)
}

/// What [`mebibytes`] counts more than once: each ring buffer is mapped twice, besides being a map.
fn mapped_mebibytes(daemon: &Daemon) -> f64 {
    let mappings = fs::read_to_string(format!("/proc/{}/smaps", daemon.id())).unwrap();
    let resident = |mapping: &str| {
        let line = mapping.lines().find_map(|line| line.strip_prefix("Rss:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<f64>().unwrap()
    };
    mappings.split("anon_inode:bpf-map").skip(1).map(resident).sum::<f64>() / 1024.0
}

struct Round {
    lost: f64,
    rate: f64,
    memory: f64,
    idle: f64,
    latency: f64,
    cpu_per_change: f64,
    scrape: f64,
    listing: f64,
}

/// Returns the 99th percentile from a frame to its event, in milliseconds.
fn single_changes(lab: &Lab, lsps: u32) -> f64 {
    let (_, stream) = lab.host.get(&format!("http://{ADDRESS}/v1/events")).unwrap();
    let mut lines = BufReader::new(stream).lines();
    let mut latencies: Vec<f64> = (1..=CHANGES)
        .map(|change| {
            let frame = typical(change * (lsps / CHANGES), 2, 4).frame();
            thread::sleep(Duration::from_millis(5));
            let (latency, first) = seconds(|| (lab.wire.send(&frame), lines.next()).1);
            assert!(
                [first, lines.next()]
                    .into_iter()
                    .all(|line| line.unwrap().unwrap().contains("member-withdrawn"))
            );
            latency * 1e3
        })
        .collect();
    latencies.sort_by(f64::total_cmp);
    latencies[latencies.len() * 99 / 100]
}

fn round(lsps: u32, config: &str) -> Round {
    let lab @ Lab { host, wire, .. } = &Lab::default();
    let frames: Vec<Vec<u8>> = (1..=lsps).map(|router| typical(router, 1, 5).frame()).collect();
    let daemon = measure::daemon(host, config, "-i eth0");
    let (elapsed, refused) = seconds(|| measure::send_paced(wire, frames.iter(), RATE));
    measure::await_rest(daemon.id());
    let lost = refused + u64::from(lsps)
        - host.show("lsps").as_array().unwrap().iter().filter(|lsp| lsp["members"] == 10).count()
            as u64;

    let (scrape, metrics) = seconds(|| host.fetch("/metrics"));
    assert!(metrics.contains(&format!("\nisis_xdp_members {}\n", lsps * 10)));
    let (listing, table) = seconds(|| succeed(&mut host.isis_xdp("show members")));
    assert_eq!(table.lines().count() as u32, 1 + lsps * 10);

    let (start, before) = (Instant::now(), process_cpu(daemon.id()));
    thread::sleep(Duration::from_secs(3));
    let idle =
        (process_cpu(daemon.id()) - before).as_secs_f64() / start.elapsed().as_secs_f64() * 100.0;
    let before = process_cpu(daemon.id());
    let latency = single_changes(lab, lsps);
    let cpu_per_change =
        (process_cpu(daemon.id()) - before).as_secs_f64() * 1e6 / f64::from(CHANGES);
    let memory = mebibytes(&daemon);
    daemon.stop();
    Round {
        lost: lost as f64,
        rate: f64::from(lsps) / elapsed,
        memory,
        idle,
        latency,
        cpu_per_change,
        scrape: scrape * 1e3,
        listing: listing * 1e3,
    }
}

pub fn run() {
    let empty = |_| {
        let lab = Lab::default();
        let daemon = measure::daemon(&lab.host, "", "-i eth0");
        lab.host.fetch("/metrics");
        let all = mebibytes(&daemon);
        [all, all - mapped_mebibytes(&daemon)]
    };
    let (all, once): (Vec<f64>, Vec<f64>) = (0..3).map(empty).map(<(f64, f64)>::from).unzip();
    report("an empty daemon, with its maps", "MiB", Target::AtMost(36.0), all);
    report("  with the ring buffers counted once", "MiB", Target::None, once);
    for (lsps, config) in [
        (10_000, ""),
        (100_000, "capacity = { lsps = 131072, members = 1048576, octets = 131072 }"),
    ] {
        let rounds: Vec<Round> = (0..3).map(|_| round(lsps, config)).collect();
        let figure = |name: &str, unit: &str, target: Target, value: fn(&Round) -> f64| {
            report(name, unit, target, rounds.iter().map(value))
        };
        let if_smaller =
            |bound: f64| if config.is_empty() { Target::AtMost(bound) } else { Target::None };
        println!("  {lsps} LSPs with {} members", lsps * 10);
        figure("  sent at", "LSPs/s", Target::None, |round| round.rate);
        figure("  lost", "LSPs", Target::AtMost(0.0), |round| round.lost);
        figure("  idle CPU", "%", Target::AtMost(0.5), |round| round.idle);
        figure("  daemon CPU for a single change", "µs", Target::None, |round| {
            round.cpu_per_change
        });
        figure("  frame to event, 99th percentile", "ms", Target::AtMost(5.0), |round| {
            round.latency
        });
        figure("  a scrape", "ms", if_smaller(50.0), |round| round.scrape);
        figure("  show members", "ms", if_smaller(500.0), |round| round.listing);
        figure("  daemon and maps, after a scrape", "MiB", if_smaller(100.0), |round| round.memory);
    }
}
