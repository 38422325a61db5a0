//! Things going wrong, and the right state afterwards.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Command, Stdio},
};

use isis_tests::{
    becomes, binary,
    daemon::{ADDRESS, Daemon, Lab, rows},
    frames::*,
    needs, pcap, until,
    wire::Wire,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::conformance::{nonzero, records};

/// Far above what any of these needs, and far below what a leak in any of them would reach.
const MEMORY_BOUND_KIB: u64 = 100 << 10;

#[track_caller]
fn assert_bounded(daemon: Daemon) {
    assert!(daemon.kibibytes("VmHWM") < MEMORY_BOUND_KIB, "{} KiB", daemon.kibibytes("VmHWM"));
    let lines = daemon.stop().lines().count();
    assert!(lines < 1000, "{lines} lines were logged");
}

#[test]
fn full_maps_never_leave_withdrawn_members_and_recover() {
    needs!("root", "bpftool");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::configured(host, "capacity = { lsps = 2, members = 10 }", "-i eth0");
    let events = host.watch();
    let crowded = lsp(2, 2, &[members(&[21, 22, 23, 24, 25])]).frame();
    lab.deliver(&[
        lsp(1, 1, &[members(&[1, 2, 3, 4, 5, 6])]).frame(),
        lsp(2, 1, &[members(&[11, 12, 24])]).frame(),
        crowded.clone(),
        lsp(3, 1, &[]).frame(),
    ]);
    assert_eq!(host.link_ids("--router 0000.0000.0002"), [21]);
    assert_eq!(
        (host.show("lsps")[1]["incomplete"].take(), nonzero(&host.show("stats")["rejects"])),
        (json!(true), json!({"records_full": 1, "lsps_full": 1}))
    );
    becomes(|| host.metric("lsps_incomplete"), Some(1));
    until(|| events.brief(), |events| events.contains(&"member-withdrawn 24 map-full".to_owned()));
    assert!(host.check().1.contains("raise capacity.lsps"));

    lab.deliver(&[lsp(1, 1, &[]).lifetime(0).frame(), crowded]);
    assert_eq!((host.link_ids(""), records(host)), (vec![21, 22, 23, 24, 25], [5, 0, 1]));
    becomes(|| host.metric("lsps_incomplete"), Some(0));
}

#[test]
fn after_the_ring_overflows_the_daemon_rereads_the_maps() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    lab.deliver(&[lsp(9999, 1, &[members(&[7])]).frame()]);
    becomes(|| host.metric("members"), Some(1));
    daemon.signal(Signal::SIGSTOP);
    lab.deliver(
        &(1..=3000)
            .map(|router| typical(router, 1, 8).frame())
            .chain([lsp(9999, 2, &[]).frame()])
            .collect::<Vec<_>>(),
    );
    daemon.signal(Signal::SIGCONT);
    becomes(|| host.metric("members"), Some(48_000));
    assert!(
        host.metric("changes_lost_total") > Some(0) && host.metric("map_rereads_total") > Some(0)
    );
    assert_eq!(host.metric(r#"member_withdrawals_total{cause="update"}"#), Some(1));
    daemon.await_log("the maps were read again");
    daemon.await_log("log lines were suppressed");
    assert_bounded(daemon);
}

const LAG: &str = "settle = '0s'
    speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00', hostname = 'host' }
    bundle = [{ name = 'lag0', members = ['eth0', 'eth1'], neighbor = '0000.0000.0001', advertise = true }]";

fn flaps(count: usize) -> String {
    "link set eth1 down\nlink set eth1 up\n".repeat(count)
}

#[test]
fn a_netlink_overrun_loses_nothing() {
    needs!("root");
    let Lab { host, .. } = &Lab::with_links(2);
    let daemon = Daemon::configured(host, LAG, "");
    daemon.signal(Signal::SIGSTOP);
    host.ip_batch(
        &("link set eth1 mtu 1400\nlink set eth1 mtu 1500\n".repeat(5000) + "link set eth1 down"),
    );
    daemon.signal(Signal::SIGCONT);
    daemon.await_log("netlink overrun");
    becomes(|| host.bond("lag0")["members"][1]["state"].take(), "admin-down");
}

#[test]
fn a_link_flaps_a_thousand_times() {
    needs!("root");
    let Lab { host, .. } = &Lab::with_links(2);
    let daemon = Daemon::configured(host, LAG, "");
    (0..50).for_each(|_| host.ip_batch(&flaps(20)));
    becomes(
        || (host.bond("lag0")["usable"].take(), host.link_ids("--router host").len()),
        (json!(2), 2),
    );
    let issued = host.show("lsps")[1]["sequence"].as_u64().unwrap();
    assert!((3..100).contains(&issued), "{issued} versions were issued");
    assert_bounded(daemon);
}

#[test]
fn an_interface_is_deleted_mid_run() {
    needs!("root");
    let lab @ Lab { host, router, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    lab.deliver(&[lsp(1, 1, &[members(&[1])]).frame()]);
    host.ip("link delete eth0");
    let health = || host.get(&format!("http://{ADDRESS}/healthz")).unwrap().0;
    becomes(health, 503);
    assert_eq!(
        host.check(),
        (1, "WARNING: interface eth0 does not exist; waiting for it\n".to_owned())
    );
    host.cable("eth0", router, "p0");
    becomes(health, 200);
    host.deliver(
        &isis_tests::wire::Wire::sending(router, "p0"),
        &[lsp(2, 1, &[members(&[2])]).frame()],
    );
    assert_eq!(host.link_ids(""), [1, 2]);
    host.ip("link delete eth0");
    daemon.stop();
}

#[test]
#[ignore = "steps the clock; `cargo xtask test` runs it in QEMU"]
fn a_stepped_wall_clock_changes_nothing() {
    assert!(
        isis_tests::is_guest(),
        "this steps the machine's clock, so it runs only in a throwaway guest"
    );
    let lab @ Lab { host, .. } = &Lab::default();
    let config = format!(
        "state_dir = {:?}\nbundle = [{{ name = 'lag0', members = ['eth0'] }}]",
        host.path("state")
    );
    let daemon = Daemon::configured(host, &config, "");
    lab.deliver(&[hello_to(1, 2), lsp(1, 1, &[members(&[1])]).frame()]);
    host.await_verdict("lag0", "in-sync");
    let events = host.watch();
    let assert_young =
        || assert!((1000..=1200).contains(&host.show("lsps")[0]["lifetime"].as_u64().unwrap()));
    for year in [2037, 2001] {
        host.run(&format!("date -s {year}-01-01"));
        assert_young();
        assert_eq!(host.bond("lag0")["verdict"], "in-sync");
    }
    assert_eq!(events.brief(), [""; 0]);
    daemon.stop();
    host.run("date -s 2030-01-01");
    let _daemon = Daemon::configured(host, &config, "");
    assert_young();
}

#[test]
fn a_flood_of_forged_lsps_is_bounded_without_keys_and_harmless_with_them() {
    needs!("root");
    let forged: Vec<Octets> = (1000..31_000)
        .map(|router| typical(router, u32::MAX, 8).signed(Auth::Md5("guess")).frame())
        .collect();
    let truth =
        |sequence| lsp(1, sequence, &[members(&[sequence])]).signed(Auth::Md5("secret")).frame();
    for (keys, lsps) in [("", 1000), ("key = [{ algorithm = 'hmac-md5', secret = 'secret' }]", 1)] {
        let Lab { host, wire, .. } = &Lab::default();
        let daemon =
            Daemon::configured(host, &format!("capacity = {{ lsps = 1000 }}\n{keys}"), "-i eth0");
        wire.send(&truth(1));
        wire.send_all(&forged);
        becomes(|| host.show("stats")["frames"]["rejected"].take(), 30_001 - lsps);
        wire.send(&truth(2));
        becomes(|| host.link_ids("--router 0000.0000.0001"), [2]);
        becomes(|| host.metric("lsps"), Some(lsps));
        assert_bounded(daemon);
    }
}

#[test]
fn slow_and_oversized_requests_hold_nobody_up() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let ask = |request: &[u8]| {
        let mut stream = host.enter(|| TcpStream::connect(ADDRESS).unwrap());
        stream.set_read_timeout(Some(isis_tests::patience())).unwrap();
        let _ = stream.write_all(request);
        stream
    };
    let status = |stream: TcpStream| BufReader::new(stream).lines().next().unwrap().unwrap();
    let slow: Vec<TcpStream> = (0..100).map(|_| ask(b"GET /metrics HTTP/1.1\r\nHo")).collect();
    assert_eq!(host.metric("members"), Some(0));
    assert!(
        status(ask(&[b"GET /metrics HTTP/1.1\r\nX: ", &[b'x'; 17_000][..]].concat()))
            .contains("431")
    );
    assert!(
        status(ask(b"POST /metrics HTTP/1.1\r\nContent-Length: 9999999999\r\n\r\n"))
            .contains("405")
    );
    assert!(status(ask(b"GET /etc/passwd HTTP/1.1\r\n\r\n")).contains("404"));
    assert!(status(ask(b"\x16\x03\x01\r\n\r\n")).contains("400"));
    for mut stream in slow {
        stream.read_to_end(&mut Vec::new()).expect("the daemon hangs up");
    }
    assert_bounded(daemon);
}

#[test]
fn a_slow_reader_is_told_what_it_missed() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let (_, stalled) = host.get(&format!("http://{ADDRESS}/v1/events")).unwrap();
    for round in 0..10 {
        wire.send_all(
            &(0..500).map(|router| typical(round * 500 + router, 1, 8).frame()).collect::<Vec<_>>(),
        );
        becomes(|| host.metric("members"), Some(u64::from(round + 1) * 8000));
    }
    let (mut read, mut missed) = (0, 0);
    for line in BufReader::new(stalled).lines() {
        let event: Value = serde_json::from_str(&line.unwrap()).unwrap();
        missed += event["count"].as_u64().unwrap_or(0);
        read += u64::from(event["event"] == "member-added");
        if read + missed >= 80_000 {
            break;
        }
    }
    assert!(read + missed == 80_000 && missed > 0, "{read} read, {missed} missed");
    assert_bounded(daemon);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_does_not_stop_the_daemon() {
    let capture = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&capture, pcap::of(&[dense(1, 1, 9000, 1).0.frame()])).unwrap();
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    for command in [
        "show members",
        "show members --json",
        "show stats",
        "show bundles --dot",
        "watch",
        "watch --json",
    ] {
        let output = Command::new(binary())
            .args(command.split(' '))
            .arg("-r")
            .arg(capture.path())
            .stdout(closed())
            .output()
            .unwrap();
        assert_eq!(
            (output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()),
            (Some(0), ""),
            "{command}"
        );
    }

    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let mut daemon =
        host.isis_xdp("run -i eth0").stdout(closed()).stderr(closed()).spawn().unwrap();
    until(|| host.check().0, |&code| code == 0);
    lab.deliver(&[typical(1, 1, 8).frame()]);
    becomes(|| rows(&serde_json::from_str(&host.fetch("/v1/members")).unwrap()).len(), 16);
    daemon.kill().and_then(|()| daemon.wait()).unwrap();
    assert_eq!(host.isis_xdp("check").stdout(closed()).status().unwrap().code(), Some(3));
}

#[test]
fn writing_is_held_to_a_budget_after_twice_the_capacity_and_frames_still_pass() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_mtu(9300);
    let config = "capacity = { lsps = 64, members = 8192, sids = 64, octets = 256 }";
    let (_daemon, passed) =
        (Daemon::configured(host, config, "-i eth0"), Wire::hearing(host, "eth0"));
    let skipped = || host.show("stats")["rejects"]["over_budget"].as_u64().unwrap();
    let versions =
        Vec::from_iter((1..=100).map(|version| dense(1, version, 9216, version).0.frame()));
    // Each has 2,184 members, so eight fill the maps twice.
    wire.send_all(&versions[..8]);
    assert_eq!(skipped(), 0);
    wire.send_all(&versions[8..]);
    assert!(skipped() > 0);
    passed.expect(|frame| frame == versions[99]);
    host.await_finding("over-budget");

    let last = dense(1, 101, 9216, 101);
    until(|| (wire.send(&last.0.frame()), host.link_ids("")).1 == last.1, |&is_held| is_held);
    let listing = csnp(1, [0, u32::MAX], &[&last.0], Auth::None);
    until(|| (wire.send(&listing), host.finding("over-budget")).1, Option::is_none);
}

#[test]
fn another_instance_s_lsp_is_no_copy_of_the_standard_one() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::start(host, "-i eth0");
    let checksum = |lsp: &Lsp| lsp.pdu()[24..26].to_vec();
    let standard = lsp(1, 1, &[members(&[1]), tlv(8, &[0; 8])]);
    let alike = |instance, padding: usize| {
        let padded = |tail: u16| {
            let padding = tlv(8, &[&vec![0; padding][..], &tail.to_be_bytes()].concat());
            lsp(1, 1, &[members(&[1]), tlv(7, &[0, instance, 0, 0]), padding])
        };
        (0..=u16::MAX).map(padded).find(|lsp| checksum(lsp) == checksum(&standard)).unwrap().frame()
    };
    let standard = standard.frame();
    // The first differs only in its length, and the second only in its destination.
    let (longer, mut elsewhere) = (alike(1, 1), alike(2, 0));
    elsewhere[..6].copy_from_slice(&[1, 0, 0x5e, 0x90, 0, 3]);
    assert_eq!(elsewhere.len(), standard.len());
    lab.deliver(&[standard.clone(), longer, elsewhere, standard]);
    assert_eq!(
        (host.link_ids("").len(), host.show("stats")["frames"]["duplicate"].take()),
        (3, 1.into())
    );
}
