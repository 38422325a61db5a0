//! `method = "auto"` against routers that dislike echoes, and the budget under loss.

use std::{
    net::UdpSocket,
    thread,
    time::{Duration, Instant},
};

use isis_tests::{
    becomes,
    bundle::{Flows, HOST_MAC, Routed, XOR},
    daemon::Daemon,
    frames::ROUTER_MAC,
    host::Host,
    needs,
    pcap::{self, tshark},
    switch::Switched,
    until,
    wire::Wire,
};
use serde_json::json;

use crate::probes::{ALL_UP, blamed, is_echo, let_run};

/// Counts what the router is asked to forward, and does `verdict` with it.
fn filter_forwarding(router: &Host, verdict: &str) {
    router.nft(&format!(
        "add table inet firewall\nflush table inet firewall
        table inet firewall {{ chain forward {{ type filter hook forward priority 0; counter; {verdict}; }}; }}"
    ));
}

fn forwarded(router: &Host) -> u64 {
    let table = router.run("nft list table inet firewall");
    table.split_once("packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

fn sent(host: &Host) -> u64 {
    host.probes().iter().map(|probe| probe["sent"].as_u64().unwrap()).sum()
}

/// Probes a second. A slow machine can only lower it.
fn rate(host: &Host, seconds: u64) -> f64 {
    let (start, before) = (Instant::now(), sent(host));
    thread::sleep(Duration::from_secs(seconds));
    (sent(host) - before) as f64 / start.elapsed().as_secs_f64()
}

#[test]
fn a_firewall_gets_twelve_echoes_at_most_and_then_pings() {
    needs!("root", "nft", "tshark");
    for (mode, removed) in [("native", "2001:db8::2/64"), ("tc", "192.0.2.2/24")] {
        let lab @ Routed { host, router, table, .. } = &Routed::new(None);
        host.ip(&format!("address delete {removed} dev bond0"));
        filter_forwarding(router, "drop");
        let (tap, stack) = (Wire::hearing(router, "eth2"), Wire::hearing(host, "bond0"));
        let _daemon = Daemon::configured(host, table, &format!("--probe --mode {mode}"));
        host.await_probes(ALL_UP);
        host.await_finding("echoes-unanswered");
        becomes(|| host.check().0, 0);

        let is_ping = |frame: &[u8]| {
            is_echo(frame) && if frame[12] == 8 { frame[23] == 1 } else { frame[20] == 58 }
        };
        let fields = "-T fields -e icmp.checksum.status -e icmpv6.checksum.status";
        let read =
            tshark(&fields.split(' ').collect::<Vec<_>>(), &pcap::of(&[tap.expect(is_ping)]));
        assert_eq!(read.trim(), "1");

        let events = host.watch();
        lab.break_member(2, "out", "");
        host.await_probes(["up", "up", "down out"]);
        assert_eq!(blamed(&events), ["eth2"]);
        assert!((1..=12).contains(&forwarded(router)), "{}", forwarded(router));
        let heard = stack.drain();
        assert!(!heard.is_empty() && !heard.iter().any(|frame| is_ping(frame)));
    }
}

#[test]
fn where_icmp_is_filtered_too_arp_finds_the_member() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    router.nft("table inet closed { chain input { type filter hook input priority 0; icmp type echo-request drop; }; }");
    let taps = ["eth0", "eth1", "eth2"].map(|port| Wire::hearing(router, port));
    let start = Instant::now();
    let _daemon = Daemon::configured(
        host,
        &format!("{table}probe = {{ method = 'ping', peer = '192.0.2.1' }}"),
        "",
    );
    host.await_probes(ALL_UP);
    lab.break_member_for_arp(2, "out");
    host.await_probes(["up", "up", "down out"]);
    let heard = Vec::from_iter(taps.iter().flat_map(Wire::drain));
    let arp = heard.iter().filter(|frame| frame[12..14] == [8, 6] && frame[21] == 1).count();
    assert!((10..=4 * (start.elapsed().as_secs() + 1)).contains(&(arp as u64)), "{arp}");
    assert!(!heard.iter().any(|frame| is_echo(frame) && frame[23] == 17), "`ping` sends no echo");
}

#[test]
fn a_router_that_sends_redirects_is_probed_once_a_second_unless_the_rate_is_given() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    router.nft("delete table inet redirects");
    let daemon = Daemon::configured(host, table, "--probe");
    let advice = host.await_finding("probes-slowed")["message"].take();
    assert!(advice.as_str().unwrap().contains("no ip redirects"), "{advice}");
    host.await_probes(ALL_UP);
    becomes(|| host.check().0, 0);
    assert!(rate(host, 4) <= 5.0);
    lab.break_member(1, "out", "");
    until(|| host.probes(), |probes| probes[1]["state"] == "down");
    lab.mend();
    daemon.stop();

    // In IPv6, Linux never stops sending redirects.
    host.ip("address delete 192.0.2.2/24 dev bond0");
    for (setting, is_slowed) in
        [("{}", true), ("{ method = 'echo' }", false), ("{ interval = '100ms' }", false)]
    {
        let daemon = Daemon::configured(host, &format!("{table}probe = {setting}"), "");
        if is_slowed {
            host.await_finding("probes-slowed");
        } else {
            until(|| rate(host, 1), |&rate| rate > 20.0);
            assert_eq!(host.finding("probes-slowed"), None);
        }
        daemon.stop();
    }
}

#[test]
fn an_echo_may_have_another_source_but_none_that_belongs_to_another_interface() {
    needs!("root", "nft");
    let Routed { host, router, table, .. } = &Routed::new(None);
    filter_forwarding(router, "ip saddr 192.0.2.2 drop");
    router.set("ipv4/conf/all/rp_filter", "0");
    host.ip("address add 198.51.100.2/32 dev lo");
    let config = format!("{table}probe = {{ method = 'echo', source = '198.51.100.2' }}");
    let daemon = Daemon::configured(host, &config, "");
    host.await_probes(ALL_UP);
    daemon.stop();

    host.ip_batch("address delete 198.51.100.2/32 dev lo\nlink add other up type veth\naddress add 198.51.100.2/32 dev other");
    let before = forwarded(router);
    let _daemon = Daemon::configured(host, &config, "");
    let values = host.await_finding("probes-unsafe")["values"].take();
    assert_eq!(
        (&values["reason"], &values["interface"]),
        (&json!("foreign-address"), &json!("other"))
    );
    assert_eq!((host.check().0, sent(host), forwarded(router)), (1, 0, before));
}

#[test]
fn no_pattern_of_loss_takes_the_probes_over_twice_their_quiet_rate() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, table, "--probe");
    host.await_probes(ALL_UP);
    // A round more or less falls into each measurement.
    let most = 2.0 * 33.0 + 3.0;
    for verdict in ["numgen random mod 10 < 1 drop", "limit rate over 15/second drop"] {
        filter_forwarding(router, verdict);
        host.await_finding("probes-lossy");
        let (start, before) = (Instant::now(), sent(host));
        until(|| rate(host, 3), |&rate| rate <= most);
        let allowed = 3.0 * 128.0 + most * start.elapsed().as_secs_f64();
        assert!((sent(host) - before) as f64 <= allowed);
    }
    filter_forwarding(router, "accept");
    lab.break_member(1, "in", "");
    host.await_probes(["up", "down in", "up"]);
    until(|| rate(host, 2), |&rate| rate <= 40.0);
}

#[test]
fn a_payload_that_comes_back_changed_counts_as_lost() {
    needs!("root", "nft");
    let Routed { host, line, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, &format!("{table}probe.interval = '20ms'"), "");
    host.await_probes(ALL_UP);
    assert!(host.probes().iter().all(|probe| probe["corrupted"] == 0));
    line.nft("table netdev faults { chain near1 { type filter hook ingress device near1 priority -10; meta length > 1000 @nh,8000,16 set 0; }; }");
    host.await_probes(["up", "lossy out", "up"]);
    assert!(host.probes()[1]["corrupted"].as_u64() >= Some(20));
}

/// Answers like a router that knows no micro sessions, by whichever member its hash picks.
fn reflect_plainly(socket: &UdpSocket) {
    let mut request = [0; 2000];
    if let Ok((len, sender)) = socket.recv_from(&mut request) {
        let mut reply = vec![0; len];
        reply[24..38].copy_from_slice(&request[..14]);
        socket.send_to(&reply, sender).unwrap();
    }
}

#[test]
fn an_ordinary_reflector_clears_a_member_that_was_diverted() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let socket = router.enter(|| UdpSocket::bind("192.0.2.1:862").unwrap());
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let trial = || {
        for method in ["stamp", "twamp-light"] {
            let config = format!("{table}probe = {{ method = '{method}', protect = true }}");
            let daemon = Daemon::configured(host, &config, "");
            host.await_probes(ALL_UP);
            host.await_no_finding("probes-outward-only");
            for (member, states) in [(2, ["up", "up", "down out"]), (0, ["down out", "up", "up"])] {
                lab.break_member(member, "out", "");
                host.await_probes(states);
                host.await_finding("member-diverted");
                lab.mend();
                host.await_probes(ALL_UP);
                host.await_no_finding("member-diverted");
            }
            becomes(|| host.check().0, 0);
            daemon.stop();
        }
    };
    thread::scope(|scope| {
        let running = scope.spawn(trial);
        while !running.is_finished() {
            reflect_plainly(&socket);
        }
    });
}

#[test]
fn a_member_that_is_dead_inward_keeps_its_outgoing_traffic() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, &format!("{table}probe.protect = true"), "");
    host.await_probes(ALL_UP);
    let (flows, tap) = (Flows::new(host, router, "192.0.2.1"), Wire::hearing(router, "eth2"));
    lab.break_member(2, "in", "");
    host.await_probes(["up", "up", "down in"]);
    let_run(host, 10);
    while tap.receive(Duration::ZERO).is_some() {}
    becomes(|| flows.failing(), 0);
    tap.expect(|frame| frame.get(36..38) == Some(&[0x13, 0x89]));
    assert_eq!(
        (&host.probes()[2]["diverted"], host.finding("member-diverted")),
        (&json!(false), None)
    );
}

#[test]
fn traffic_that_bypasses_a_diversion_is_reported() {
    needs!("root", "nft");
    let lab @ Routed { host, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, &format!("{table}probe.protect = true"), "");
    host.await_probes(ALL_UP);
    lab.break_member(2, "out", "");
    host.await_finding("member-diverted");
    // Like an XDP program, this socket passes neither the queue nor the filters at egress.
    let [ordinary, bypassing] = [(); 2].map(|()| Wire::sending(host, "eth2"));
    bypassing.bypass_queue();
    let frame = [&ROUTER_MAC[..], &HOST_MAC, &[0x88, 0xb6], &[0; 46]].concat();
    let send_by = |wire: &Wire| {
        wire.send_all(&vec![frame.clone(); 40]);
        thread::sleep(Duration::from_millis(100));
        host.finding("diversion-bypassed")
    };
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(9) {
        assert_eq!(send_by(&ordinary), None);
    }
    assert_eq!(until(|| send_by(&bypassing), Option::is_some).unwrap()["subject"], "eth2");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_whose_switch_hashes_on_addresses_one_gateway_exposes_either_member() {
    let trial = |dead: usize| {
        // The gateway is .1 and the host .2. So this hash parts the pings from the echoes, which go
        // from .2 to .2.
        let hash = "mode balance-xor miimon 100 xmit_hash_policy layer2+3";
        let lab @ Switched { host, .. } = &Switched::new(2, Some(hash));
        lab.bond(XOR);
        lab.address("bond0");
        let daemon = Daemon::start(host, "--probe");
        let is_verified = |log: &String| log.contains("no longer so: no answer comes back by");
        until(|| daemon.log(), is_verified);

        lab.break_member(dead, "in", "");
        let suspects = host.await_finding("member-suspect")["values"]["ports"].take();
        assert_eq!((suspects, host.check().0), (json!([format!("eth{dead}")]), 1));
        lab.repair();
        becomes(|| host.check().0, 0);
    };
    thread::scope(|scope| [0, 1].map(|dead| _ = scope.spawn(move || trial(dead))));
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_without_a_port_channel_a_useless_failover_is_undone_and_an_inward_fault_is_found() {
    let useless_failover = || {
        let lab @ Switched { host, gateway, .. } = &Switched::new(2, None);
        lab.bond("mode active-backup miimon 100");
        lab.address("bond0");
        let _daemon = Daemon::configured(host, "probe = { protect = true }", "");
        host.await_probes(["up", "up"]);
        let active = || host.link("bond0")["linkinfo"]["info_data"]["active_slave"].take();
        let first = active();

        // The standby's switch hangs, and the gateway is behind it.
        for way in ["in", "out"] {
            lab.break_member(usize::from(first == "eth0"), way, "");
        }
        gateway.ip("link set lan down");
        until(active, |now| *now != first);
        until(active, |now| *now == first);
        host.await_finding("probes-unanswered");
        assert_eq!(host.finding("member-dead"), None);
    };
    let dead_inward = || {
        let lab @ Switched { host, .. } = &Switched::new(2, None);
        lab.bond("mode balance-tlb miimon 100");
        lab.address("bond0");
        let _daemon = Daemon::start(host, "--probe");
        host.await_probes(["up", "up"]);
        lab.break_member(1, "in", "");
        assert_eq!(host.await_finding("member-dead")["subject"], "eth1");
    };
    thread::scope(|scope| {
        scope.spawn(useless_failover);
        scope.spawn(dead_inward);
    });
}
