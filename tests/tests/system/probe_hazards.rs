//! What stands in the probes' way and is not a member's fault: firewalls, ARP and other echoes.

use std::{net::UdpSocket, thread, time::Duration};

use isis_tests::{
    becomes,
    bundle::{MEMBERS, Routed},
    daemon::{Daemon, Lab},
    frr::{Frr, ISISD},
    host::Host,
    needs, until,
};
use serde_json::{Value, json};

use crate::probes::{ALL_UP, blamed, let_run};

fn refuse_on_eth1(host: &Host, which: &str) {
    host.nft(&format!(
        "add table netdev own\nflush table netdev own
        table netdev own {{ chain out {{ type filter hook egress device eth1 priority 0; {which} drop; }}; }}"
    ));
}

#[test]
fn the_hosts_own_firewall_gets_a_port_blamed_only_if_it_lets_nothing_out() {
    needs!("root", "nft");
    let Routed { host, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, table, "--probe");
    host.await_probes(ALL_UP);
    let events = host.watch();
    let is_only_a_warning = || {
        assert_eq!(host.await_finding("probes-refused")["values"]["ports"], json!(["eth1"]));
        let_run(host, 40);
        assert_eq!((host.check().0, blamed(&events)), (1, vec![]));
    };
    refuse_on_eth1(host, "meta length > 1000");
    is_only_a_warning();
    refuse_on_eth1(host, "udp dport 3785");
    host.await_probes(["up", "unknown", "up"]);
    is_only_a_warning();

    // Now only the port's counters show that it works.
    let socket = host.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    thread::scope(|scope| {
        let asserting = scope.spawn(|| {
            refuse_on_eth1(host, "udp dport { 9, 3785 }");
            is_only_a_warning();
        });
        while !asserting.is_finished() {
            (5000..5100).for_each(|port| _ = socket.send_to(&[], ("192.0.2.1", port)));
            thread::sleep(Duration::from_millis(50));
        }
    });

    refuse_on_eth1(host, "meta protocol ip");
    host.await_probes(["up", "down out", "up"]);
    host.await_no_finding("probes-refused");
    assert_eq!(host.await_finding("member-dead")["values"]["refused_here"], true);
}

/// Both ends send ARP and neighbour discovery by `eth0`.
fn the_member_that_carries_resolution_is_found(lab: &Routed) {
    let Routed { host, router, table, .. } = lab;
    let forget = || [host, router].map(|end| end.ip("neighbour flush dev bond0"));
    lab.break_member_for_arp(0, "out");
    forget();
    let _daemon = Daemon::configured(host, table, "--probe");
    host.await_probes(["down out", "up", "up"]);

    lab.mend();
    host.await_probes(ALL_UP);
    let events = host.watch();
    lab.break_member_for_arp(0, "in");
    forget();
    host.await_probes(["down in", "up", "up"]);
    for _ in 0..2 {
        forget();
        let received = || host.probes()[1]["received"].as_u64().unwrap();
        let before = received();
        until(received, |&received| received > before + 50);
    }
    host.await_probes(["down in", "up", "up"]);
    host.await_finding("peer-unresolved");
    assert_eq!(blamed(&events), ["eth0"]);
}

#[test]
fn a_dead_member_that_carries_arp_is_found() {
    needs!("root", "nft");
    the_member_that_carries_resolution_is_found(&Routed::new(None));
}

#[test]
fn a_dead_member_that_carries_neighbour_discovery_is_found() {
    needs!("root", "nft");
    let lab = Routed::new(None);
    lab.host.ip("address delete 192.0.2.2/24 dev bond0");
    the_member_that_carries_resolution_is_found(&lab);
}

#[test]
fn routed_links_are_each_probed_from_their_own_address_and_never_diverted() {
    needs!("root", "nft");
    let Lab { host, router, .. } = &Lab::with_links(3);
    router.set("ipv4/ip_forward", "1");
    for index in 0..3 {
        host.ip(&format!("address add 192.0.2.{}/31 dev eth{index}", 2 * index));
    }
    let give_address =
        |index: u8| router.ip(&format!("address add 192.0.2.{}/31 dev p{index}", 2 * index + 1));
    (0..2).for_each(|index| _ = give_address(index));
    let config =
        "bundle = [{ name = 'bond0', members = ['eth0', 'eth1', 'eth2'], probe.protect = true }]";
    let _daemon = Daemon::configured(host, config, "");
    let events = host.watch();
    host.await_probes(["up", "up", "unknown"]);
    becomes(|| host.await_finding("probes-no-peer")["values"]["ports"].take(), json!(["eth2"]));
    give_address(2);
    host.await_probes(ALL_UP);
    host.await_finding("protection-impossible");

    router.nft("table netdev faults { chain p1 { type filter hook ingress device p1 priority 0; meta protocol ip drop; }; }");
    host.await_probes(["up", "down", "up"]);
    let_run(host, 10);
    assert_eq!(
        (blamed(&events), &host.probes()[1]["diverted"]),
        (vec!["eth1".into()], &json!(false))
    );
}

#[test]
fn frrs_bfd_echo_goes_on_beside_ours() {
    needs!("root", "nft", ISISD);
    let Routed { host, router, table, .. } = &Routed::new(None);
    let ends = [(host, 1, "echo-mode"), (router, 2, "")].map(|(end, peer, mode)| {
        let frr = Frr::start(end, "");
        let bfdd = frr.add_bfdd(&format!("bfd\n peer 192.0.2.{peer} interface bond0\n  {mode}\n"));
        (frr, bfdd)
    });
    let echoes = || {
        let counters = ends[0].0.converse("bfdd", &["enable", "show bfd peers counters json"]);
        serde_json::from_str::<Value>(&counters).unwrap()[0]["echo-packet-input"].as_u64()
    };
    for mode in ["native", "tc"] {
        let daemon = Daemon::configured(host, table, &format!("--probe --mode {mode}"));
        host.await_probes(ALL_UP);
        let before = until(echoes, Option::is_some).unwrap();
        until(echoes, |&echoes| echoes > Some(before + 20));
        daemon.stop();
    }
}

#[test]
fn probes_by_label_are_a_warning_while_there_are_no_labels() {
    needs!("root", "nft");
    let Routed { host, table, .. } = &Routed::new(None);
    let _daemon = Daemon::configured(host, &format!("{table}probe.method = 'label'"), "");
    assert_eq!(host.await_finding("probes-no-labels")["values"]["ports"], json!(MEMBERS));
    assert_eq!((host.check().0, &host.probes()[0]["sent"]), (1, &json!(0)));
}

#[test]
fn a_router_that_gives_each_member_its_own_way_back_gets_no_healthy_one_blamed() {
    needs!("root", "nft");
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    // It hashes on the ingress port, and sends each member's probes back by the next.
    let turns = (0..3).map(|port| {
        format!(
            "add chain netdev bond mark{port} {{ type filter hook ingress device eth{port} priority 0; }}
            add rule netdev bond mark{port} udp dport 3785 ip dscp set {port}
            insert rule netdev bond hash udp dport 3785 ip dscp {port} fwd to eth{}\n",
            (port + 1) % 3
        )
    });
    router.nft(&String::from_iter(turns));
    let _daemon = Daemon::configured(host, table, "--probe");
    host.await_probes(ALL_UP);
    let_run(host, 30);
    let events = host.watch();
    lab.break_member(1, "in", "");
    assert_eq!(host.await_finding("probes-inconclusive")["values"]["ports"], json!(["eth0"]));
    let_run(host, 30);
    assert_eq!(blamed(&events), [""; 0]);
}
