//! Echo probes through a plain Linux router, with nftables making the faults.

use std::{
    net::UdpSocket,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use isis_tests::{
    becomes,
    bundle::{Flows, HOST_MAC, LACP, MEMBERS, Routed, XOR, rehash},
    daemon::{Daemon, Events, complaint},
    frames::*,
    host::{Host, succeed},
    needs,
    pcap::{self, tshark},
    until,
    wire::Wire,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

pub const ALL_UP: [&str; 3] = ["up"; 3];

/// The members that any event has blamed.
pub fn blamed(events: &Events) -> Vec<String> {
    let is_blame = |event: &Value| event["state"] == "down" || event["state"] == "lossy";
    let mut members: Vec<String> = events
        .all()
        .into_iter()
        .filter(is_blame)
        .map(|event| event["member"].as_str().unwrap().into())
        .collect();
    members.sort();
    members.dedup();
    members
}

/// Waits until each member has sent this many more probes.
pub fn let_run(host: &Host, probes: u64) {
    let sent = || host.probes()[0]["sent"].as_u64().unwrap();
    let before = sent();
    until(sent, |&sent| sent >= before + probes);
}

pub fn is_echo(frame: &[u8]) -> bool {
    frame.windows(8).any(|octets| octets == b"isis-xdp")
}

fn a_dead_member_is_named(lab: &Routed, arguments: &str) {
    let Routed { host, table, .. } = lab;
    let _daemon = Daemon::configured(host, table, arguments);
    host.await_probes(ALL_UP);
    becomes(|| host.check().0, 0);
    assert_eq!(host.bond("bond0")["compared"], "probes");
    let events = host.watch();

    lab.break_member(2, "out", "");
    host.await_probes(["up", "up", "down out"]);
    let (status, output) = until(|| host.check(), |(_, output)| output.contains("eth2 of bond0"));
    assert_eq!(status, 2);
    assert!(output.starts_with("CRITICAL: eth2 of bond0 is up but drops all traffic outward"));
    assert_eq!(output.matches("drops all traffic").count(), 1, "{output}");
    let (bond, finding) = (host.bond("bond0"), host.await_finding("member-dead"));
    assert_eq!((&bond["verdict"], &bond["usable"]), (&json!("member-failing"), &json!(3)));
    assert_eq!(
        (&finding["subject"], &finding["values"]["direction"]),
        (&json!("eth2"), &json!("out"))
    );
    let evidence = &finding["values"]["evidence"];
    assert!(
        evidence["lost"] == evidence["sent"] && evidence["lost"].as_u64() >= Some(20),
        "{evidence}"
    );
    assert!(
        output.contains(&format!(
            "it lost {0} of {0} probes, while eth0, eth1 lost 0 of",
            evidence["lost"]
        )),
        "{output}"
    );
    assert_eq!(
        host.metric(r#"probe_state{bond="bond0",member="eth2",state="down",direction="out"}"#),
        Some(1)
    );
    let table = succeed(&mut host.isis_xdp("show bonds"));
    assert!(
        table.lines().any(|row| row.starts_with("eth2 ") && row.contains("down (out)")),
        "{table}"
    );

    lab.break_member(2, "in", "");
    host.await_probes(["up", "up", "down both"]);
    lab.mend();
    host.await_probes(ALL_UP);
    assert_eq!(blamed(&events), ["eth2"]);

    let events = host.watch();
    lab.break_member(1, "in", "");
    host.await_probes(["up", "down in", "up"]);
    let_run(host, 100);
    assert_eq!(blamed(&events), ["eth1"]);
    assert!(
        events
            .all()
            .iter()
            .any(|event| event["message"] == "eth1 of bond0 drops all traffic inward")
    );
    lab.mend();
}

#[test]
fn a_dead_member_is_named_with_its_direction_in_xdp() {
    needs!("root", "nft");
    a_dead_member_is_named(&Routed::new(None), "--probe --mode native");
}

#[test]
fn a_dead_member_is_named_with_its_direction_in_tc_over_ipv6() {
    needs!("root", "nft");
    let lab = Routed::new(None);
    lab.host.ip("address delete 192.0.2.2/24 dev bond0");
    a_dead_member_is_named(&lab, "--probe --mode tc");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_with_lacp_up_a_dead_member_is_named() {
    let lab = Routed { table: String::new(), ..Routed::new(Some(LACP)) };
    a_dead_member_is_named(&lab, "-i bond0 --probe");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_the_vlan_is_found_and_a_lost_carrier_blames_no_sibling() {
    let lab @ Routed { host, router, .. } = &Routed::new(Some(XOR));
    for (end, number) in [(host, 2), (router, 1)] {
        end.ip_batch(&format!(
            "address flush dev bond0 scope global\nlink add link bond0 name bond0.7 up type vlan id 7\naddress add 2001:db8:7::{number}/126 dev bond0.7 nodad"
        ));
    }
    for mode in ["native", "tc"] {
        let tap = Wire::hearing(router, "eth1");
        let daemon = Daemon::start(host, &format!("-i bond0 --probe --mode {mode}"));
        host.await_probes(ALL_UP);
        assert_eq!(tap.expect(is_echo)[12..18], [0x81, 0, 0, 7, 0x86, 0xdd]);
        let events = host.watch();
        lab.set_carrier(2, "down");
        host.await_probes(["up", "up", "unknown"]);
        lab.set_carrier(2, "up");
        host.await_probes(ALL_UP);
        lab.break_member(1, "out", "");
        host.await_probes(["up", "down out", "up"]);
        assert_eq!(blamed(&events), ["eth1"]);
        lab.mend();
        daemon.stop();
    }
}

#[test]
fn a_lossy_member_and_one_with_a_small_mtu_are_found() {
    needs!("root", "nft", "promtool");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, &format!("{table}probe.interval = '20ms'"), "");
    host.await_probes(ALL_UP);
    let events = host.watch();
    for (way, expected) in [("out", "lossy out"), ("in", "lossy in")] {
        lab.break_member(1, way, "numgen random mod 100 < 5");
        host.await_probes(["up", expected, "up"]);
        let loss = host.await_finding("member-lossy")["values"]["loss_percent"].as_f64().unwrap();
        assert!((1.0..12.0).contains(&loss), "{loss}");
        let mut promtool = std::process::Command::new("promtool");
        let checked =
            pcap::feed(promtool.args(["check", "metrics"]), host.fetch("/metrics").as_bytes());
        assert!(!String::from_utf8_lossy(&checked.stderr).contains("probe"), "{checked:?}");
        lab.mend();
        host.await_probes(ALL_UP);
    }
    let probe = &host.probes()[0];
    let timed =
        host.metric(r#"probe_round_trip_seconds_bucket{bond="bond0",member="eth0",le="+Inf"}"#);
    assert!(
        probe["round_trip_us"].as_u64() > Some(0)
            && timed > Some(probe["received"].as_u64().unwrap() / 2)
    );

    lab.break_member(1, "in", "meta length > 1400");
    host.await_probes(["up", "lossy in", "up"]);
    assert_eq!(host.await_finding("member-drops-large")["subject"], "eth1");
    lab.mend();
    host.await_probes(ALL_UP);
    router.ip("link set eth1 mtu 1400");
    host.await_probes(["up", "lossy out", "up"]);
    assert_eq!(blamed(&events), ["eth1"]);
}

#[test]
fn what_is_no_members_fault_is_a_warning_about_the_probes() {
    needs!("root", "nft");
    let Routed { host, router, table, .. } = &Routed::new(None);
    host.ip_batch("route delete default via 2001:db8::1\naddress flush dev bond0 scope global");
    let filter = |which: &str| {
        router.nft(&format!("table inet acl {{ chain forward {{ type filter hook forward priority 0; {which} drop; }}; }}"))
    };
    let warns = |code: &str| {
        let finding = host.await_finding(code);
        assert_eq!((host.check().0, &finding["subject"]), (1, &json!("bond0")));
        finding["message"].as_str().unwrap().to_owned()
    };
    filter("");
    let config = format!("{table}probe = {{ method = 'echo', interval = '20ms' }}");
    let daemon = Daemon::configured(host, &config, "");
    let events = host.watch();
    warns("probes-no-address");
    host.ip("address add 192.0.2.2/24 dev bond0");
    warns("probes-no-peer");
    host.ip("route add 198.51.100.0/24 via 192.0.2.9");
    until(
        || warns("probes-no-peer"),
        |sentence| sentence.contains("192.0.2.9 does not answer ARP"),
    );
    host.ip("route replace 198.51.100.0/24 via 192.0.2.1");
    assert!(warns("probes-unanswered").starts_with("no probe on bond0 has ever returned"));
    host.await_probes(["unknown"; 3]);

    for (which, code) in [
        ("", "probes-unanswered"),
        ("numgen random mod 10 < 3", "probes-lossy"),
        ("meta length > 1000", "large-probes-unanswered"),
    ] {
        router.nft("delete table inet acl");
        becomes(|| host.check().0, 0);
        filter(which);
        warns(code);
    }
    router.nft("delete table inet acl");

    for seed in 2..8 {
        rehash(router, seed, &MEMBERS[seed as usize % 3..]);
        daemon.signal(Signal::SIGSTOP);
        thread::sleep(Duration::from_millis(300));
        daemon.signal(Signal::SIGCONT);
        let_run(host, 20);
    }
    rehash(router, 1, &["eth1"]);
    let finding = |finding: &Option<Value>| {
        finding.as_ref().is_some_and(|found| found["values"]["ports"] == json!(["eth0", "eth2"]))
    };
    until(|| host.finding("probes-outward-only"), finding);
    becomes(|| host.check().0, 0);
    assert_eq!(blamed(&events), [""; 0]);
}

#[test]
fn losses_are_the_hosts_own_while_its_ports_drop_frames() {
    needs!("root", "nft");
    let lab @ Routed { host, line, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, table, "--probe --mode tc");
    host.await_probes(ALL_UP);
    // What is too long for a veth counts as dropped there, as an overflow does.
    line.ip("link set near1 mtu 2000");
    let (events, wire, is_over) =
        (host.watch(), Wire::sending(line, "near1"), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let start = Instant::now();
            while !is_over.load(Relaxed) && start.elapsed() < 2 * isis_tests::patience() {
                (0..200).for_each(|_| _ = wire.0.send(&[2; 1900]));
                thread::sleep(Duration::from_millis(10));
            }
        });
        lab.break_member(1, "in", "");
        host.await_finding("probes-overloaded");
        let_run(host, 300);
        is_over.store(true, Relaxed);
        assert_eq!(blamed(&events), [""; 0]);
    });
    host.await_probes(["up", "down in", "up"]);
}

#[test]
fn only_our_own_probes_are_consumed_and_none_can_be_faked() {
    needs!("root", "nft", "tshark");
    for mode in ["native", "tc"] {
        let lab @ Routed { host, router, table, .. } = &Routed::new(None);
        let (tap, wire) = (Wire::hearing(router, "eth2"), Wire::sending(router, "eth2"));
        let quiet = Daemon::configured(host, table, "");
        thread::sleep(Duration::from_millis(500));
        assert!(!tap.drain().iter().any(|frame| is_echo(frame)) && host.probes()[0].is_null());
        quiet.stop();

        let _daemon = Daemon::configured(host, table, &format!("--probe --mode {mode}"));
        host.await_probes(ALL_UP);
        let (small, large) =
            (tap.expect(is_echo), tap.expect(|frame| is_echo(frame) && frame.len() > 100));
        let capture = pcap::of(&[small.clone(), large]);
        let fields = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields -e ip.src -e ip.dst -e ip.len -e udp.dstport -e ip.checksum.status -e udp.checksum.status";
        let read = tshark(&fields.split(' ').collect::<Vec<_>>(), &capture);
        assert!(
            read.ends_with("192.0.2.2\t192.0.2.2\t1500\t3785\t1\t1\n")
                && read.matches("\t1\t1\n").count() == 2,
            "{read}"
        );

        // BFD's echo, and a probe with another token, reach the kernel; our own never do.
        let (stack, bfd) = (
            Wire::open(host, "bond0", 0x0800),
            host.enter(|| UdpSocket::bind("0.0.0.0:3785").unwrap()),
        );
        let returned = |frame: &[u8]| [&HOST_MAC[..], &ROUTER_MAC, &frame[12..]].concat();
        let mut forged = returned(&small);
        forged[50] ^= 1;
        let payload = [&[0xc0, 0, 0x0e, 0xc9, 0, 32, 0, 0][..], &[0; 24]].concat();
        let echo = [
            &HOST_MAC[..],
            &ROUTER_MAC,
            &[8, 0],
            &ipv4([192, 0, 2, 1], [192, 0, 2, 2], 17, 254, &payload),
        ]
        .concat();
        wire.send_all(&[returned(&small), forged.clone(), echo]);
        assert_eq!(stack.expect(|frame| frame[23] == 17 && is_echo(frame)), forged);
        bfd.set_read_timeout(Some(isis_tests::patience())).unwrap();
        assert_eq!(bfd.recv(&mut [0; 64]).unwrap(), 24);

        // Even with the token, an old probe revives nothing.
        lab.break_member(2, "out", "");
        host.await_probes(["up", "up", "down out"]);
        let received = host.probes()[2]["received"].clone();
        wire.send_all(&vec![returned(&small); 50]);
        let_run(host, 5);
        assert_eq!(host.probes()[2]["received"], received);
    }
}

#[test]
fn hellos_give_the_peer_and_a_failing_member_replaces_no_disagreement() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    host.ip_batch("address flush dev bond0 scope global");
    router.ip("neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev bond0");
    let _daemon = Daemon::configured(
        host,
        &format!("settle = '0s'\n{table}address = '192.0.2.2'\nprobe = {{}}"),
        "",
    );
    let wire = Wire::sending(router, "eth0");
    let advertise = |sequence, ids: &[u32]| {
        wire.send(&lsp(1, sequence, &[bundle(0xaa, &[descriptor(ids, &[])])]).frame())
    };
    wire.send(&hello_to(1, 0xaa));
    host.await_probes(ALL_UP);
    host.await_verdict("bond0", "not-advertised");
    advertise(1, &[1, 2, 3]);
    assert_eq!(host.await_verdict("bond0", "in-sync")["compared"], "counts");

    lab.break_member(2, "out", "");
    host.await_verdict("bond0", "member-failing");
    advertise(2, &[1, 2]);
    let bond = host.await_verdict("bond0", "advertised-fewer");
    assert!(
        bond["explanation"].as_str().unwrap().contains("eth2 drops all traffic outward"),
        "{bond}"
    );

    // Nothing is diverted unless that is asked for.
    host.ip("address add 192.0.2.2/24 dev bond0");
    assert!(Flows::new(host, router, "192.0.2.1").failing() > 10);
    assert_eq!(host.probes()[2]["diverted"], false);
}

#[test]
fn wrong_settings_are_refused_with_their_remedy() {
    needs!("root");
    let host = Host::default();
    for (settings, expected) in [
        ("probe.method = 'bfd'", "twamp-light"),
        ("probe.source = '127.0.0.1'", "`source`"),
        ("probe.interval = '1ms'", "from 10ms to 10s"),
        ("probe = { method = 'stamp', port = 0 }", "`port`"),
        ("probe.peer = '224.0.0.1'", "`peer`"),
        ("probe.average_over = '5m'", "`advertise_every`"),
        ("probe.anomalous_loss_percent = nan", "`anomalous_loss_percent`"),
        ("address = '192.0.2.2/33'", "expected an address"),
        ("address = 'fe80::1'\nprobe = {}", "link-local"),
        ("address = '192.0.2.2'\nprobe = { method = 'stamp', peer = '2001:db8::1' }", "family"),
    ] {
        let config = host.write("config.toml", format!("[[bundle]]\nname = 'bond0'\n{settings}"));
        let complaint = complaint(&mut host.isis_xdp(&format!("run --check-config -c {config}")));
        assert!(complaint.contains(expected), "{complaint}");
    }
    let _daemon = Daemon::start(&host, "-i lo --probe --mode tc");
    assert_eq!(host.await_finding("probes-no-bundle")["status"], "warning");
}
