//! The real bonding driver, which `cargo xtask test` provides by booting Debian's kernels.

mod ordinary;

use isis_tests::{
    becomes,
    daemon::{Daemon, rows},
    frames::*,
    frr::{self, Frr},
    host::Host,
    until,
    wire::Wire,
};
use serde_json::{Value, json};

const LACP: &str = "mode 802.3ad lacp_rate fast miimon 100";

fn enslave(host: &Host, ports: &[&str]) {
    host.ip_batch(
        &ports
            .iter()
            .map(|port| {
                format!("link set {port} down\nlink set {port} master bond0\nlink set {port} up\n")
            })
            .collect::<String>(),
    );
}

fn make_bond(host: &Host, options: &str, ports: &[&str]) {
    host.ip(&format!("link add bond0 up type bond {options}"));
    enslave(host, ports);
}

/// A host with `eth0` to `eth2` in `bond0`, and a router with `p0` to `p2` in its own.
fn bonded(options: &str) -> (Host, Host) {
    let (host, router) = (Host::default(), Host::default());
    (0..3).for_each(|index| host.cable(&format!("eth{index}"), &router, &format!("p{index}")));
    make_bond(&host, options, &["eth0", "eth1", "eth2"]);
    make_bond(&router, options, &["p0", "p1", "p2"]);
    (host, router)
}

fn advertisement(sequence: u32, count: u32) -> Octets {
    lsp(
        1,
        sequence,
        &[
            hostname("r1"),
            bundle(0xaa, &[descriptor(&(1..=count).collect::<Vec<_>>(), &[bandwidth(10.0)])]),
        ],
    )
    .frame()
}

fn states(host: &Host) -> Value {
    let bond = host.bond("bond0");
    bond["members"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|member| (member["name"].as_str().unwrap().to_owned(), member["state"].clone()))
        .collect()
}

fn link_failures(host: &Host, port: &str) -> u64 {
    host.link(port)["linkinfo"]["info_slave_data"]["link_failure_count"].as_u64().unwrap()
}

fn has_program(host: &Host, port: &str) -> bool {
    host.link(port).get("xdp").is_some()
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn lacp_members_go_down_leave_join_and_lose_lacp() {
    let (host, router) = &bonded(LACP);
    let _daemon = Daemon::configured(host, "settle = '500ms'", "-i bond0");
    let wire = Wire::sending(router, "p0");
    wire.send_all(&[hello_to(1, 0xaa), advertisement(1, 3)]);
    assert_eq!(host.await_verdict("bond0", "in-sync")["usable_bps"], 30_000_000_000u64);
    assert_eq!(
        ["bond0", "eth0", "eth1", "eth2"].map(|port| has_program(host, port)),
        [false, true, true, true]
    );

    // The driver may already have counted a failure while the bond was being made.
    let earlier_failures = link_failures(host, "eth2");
    router.ip("link set p2 down");
    let bond = host.await_verdict("bond0", "advertised-more");
    assert!(
        bond["explanation"].as_str().unwrap().starts_with(
            "r1 advertises 3 members (30G); 2 of 3 are usable here: eth2 has no carrier"
        ),
        "{bond}"
    );
    assert_eq!(host.check().0, 2);
    let of_port = |name: &str, port: &str, more: &str| {
        host.metric(&format!(r#"bond_member_{name}{{bond="bond0",member="{port}"{more}}}"#))
    };
    until(
        || (of_port("link_failures_total", "eth2", ""), link_failures(host, "eth2")),
        |&(exported, counted)| exported == Some(counted) && counted > earlier_failures,
    );
    assert_eq!(of_port("lacp_state", "eth0", r#",end="partner",flag="distributing""#), Some(1));
    router.ip("link set p2 up");
    host.await_verdict("bond0", "in-sync");

    // The far end stops speaking LACP, and the carrier stays up.
    router.ip_batch("link set p2 nomaster\nlink set p2 up");
    until(
        || host.bond("bond0"),
        |bond| {
            bond["verdict"] == "advertised-more"
                && bond["explanation"].as_str().unwrap().contains("eth2 is up but not distributing")
        },
    );
    enslave(router, &["p2"]);
    host.await_verdict("bond0", "in-sync");

    host.ip("link set eth2 nomaster");
    becomes(|| states(host), json!({"eth0": "usable", "eth1": "usable", "eth2": "missing"}));
    assert_eq!(
        host.metric(r#"bond_member_state{bond="bond0",member="eth2",state="missing"}"#),
        Some(1)
    );
    assert!(!has_program(host, "eth2") && !host.ip("maddress show dev eth2").contains("09:00:2b"));
    wire.send(&advertisement(2, 2));
    host.await_verdict("bond0", "in-sync");

    host.ip("link set eth2 name uplink");
    enslave(host, &["uplink"]);
    host.await_verdict("bond0", "advertised-fewer");
    Wire::sending(router, "p2").send(&advertisement(3, 3));
    host.await_verdict("bond0", "in-sync");
    assert_eq!(states(host)["uplink"], "usable");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn a_bond_that_comes_late_and_is_remade_in_other_modes() {
    let (host, router) = (&Host::default(), &Host::default());
    (0..2).for_each(|index| host.cable(&format!("eth{index}"), router, &format!("p{index}")));
    let daemon = Daemon::configured(host, "settle = '0s'", "-i bond0 --wait");
    daemon.await_log("interface bond0 does not exist; waiting");
    let wire = Wire::sending(router, "p1");

    make_bond(host, "mode active-backup miimon 100", &["eth0", "eth1"]);
    until(
        || states(host),
        |states| {
            [
                json!({"eth0": "usable", "eth1": "standby"}),
                json!({"eth0": "standby", "eth1": "usable"}),
            ]
            .contains(states)
        },
    );
    host.ip("link set bond0 type bond active_slave eth0");
    // A port is shown before its program has loaded.
    becomes(|| ["eth0", "eth1"].map(|port| has_program(host, port)), [true; 2]);
    // These come by the standby member, which the bond itself would never pass up.
    wire.send_all(&[hello_to(1, 0xaa), advertisement(1, 2)]);
    assert_eq!(host.await_verdict("bond0", "in-sync")["usable"], 1);
    router.ip("link set p0 down");
    becomes(|| states(host), json!({"eth0": "no-carrier", "eth1": "usable"}));
    host.await_verdict("bond0", "advertised-more");
    router.ip("link set p0 up");

    host.ip("link delete bond0");
    becomes(|| has_program(host, "eth1"), false);
    until(
        || host.check(),
        |(code, words)| *code == 2 && words.contains("no port is usable: eth0 is missing"),
    );
    make_bond(host, "mode balance-xor miimon 100", &["eth0", "eth1"]);
    becomes(|| states(host), json!({"eth0": "usable", "eth1": "usable"}));
    host.await_verdict("bond0", "in-sync");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn frr_on_a_vlan_over_the_bond_does_not_notice_attach_or_detach() {
    let (host, router) = &bonded(LACP);
    let routers = [(host, 0xaa), (router, 1)].map(|(end, number)| {
        end.ip_batch(&format!("link add link bond0 name bond0.7 up type vlan id 7\naddress add 192.0.2.{number}/24 dev bond0.7"));
        Frr::start(end, &frr::config(number, &["bond0.7"], "", ""))
    });
    becomes(|| routers.each_ref().map(Frr::adjacencies_up), [1, 1]);
    let flaps = || {
        routers.each_ref().map(|frr| {
            frr.ask("show isis neighbor detail")
                .split("Adjacency flaps: ")
                .nth(1)
                .unwrap()
                .split(',')
                .next()
                .unwrap()
                .to_owned()
        })
    };
    let before = flaps();

    for mode in ["native", "tc"] {
        let daemon = Daemon::start(host, &format!("-i bond0.7 --mode {mode}"));
        let bond = until(|| host.bond("bond0"), |bond| bond["neighbor"] == system_text(1));
        assert_eq!((&bond["verdict"], &bond["usable"]), (&json!("not-advertised"), &json!(3)));
        // The host's own id comes from FRR's real hellos.
        Wire::sending(router, "p1").send(&tagged(
            &lsp(1, 1, &[bundle(0xaa, &[descriptor(&[1, 2, 3], &[])])]).fragment(9).frame(),
            0x8100,
            8,
        ));
        host.await_verdict("bond0", "in-sync");
        daemon.stop();
    }
    assert_eq!((routers.each_ref().map(Frr::adjacencies_up), flaps()), ([1, 1], before));
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn members_are_advertised_and_steered_to_across_a_lacp_bond() {
    let (host, router) = &bonded(LACP);
    let (source, observer) = (&Host::default(), &Host::default());
    host.cable("in0", source, "out0");
    observer.cable("up0", router, "down0");
    host.ip("address add 192.0.2.1/24 dev bond0");
    observer.ip("address add 198.51.100.1/24 dev up0");
    router.ip_batch("address add 192.0.2.2/24 dev bond0\naddress add 198.51.100.2/24 dev down0");
    let frr = Frr::start(router, &frr::config(1, &["bond0", "down0"], "", ""));
    let config =
        "speaker = { interface = 'bond0', net = '49.0001.0000.0000.00aa.00', hostname = 'a' }
        bundle = [{ name = 'bond0', advertise = true }]
        steering = { from = ['in0'], labels = [15000, 15999] }";
    let _advertiser = Daemon::configured(host, config, "");
    let _observer = Daemon::configured(
        observer,
        "speaker = { interface = 'up0', net = '49.0001.0000.0000.00bb.00' }",
        "",
    );
    until(
        || observer.show("members --router a"),
        |members| {
            rows(members).len() == 3
                && rows(members).iter().all(|member| rows(&member["sids"]).len() == 2)
        },
    );

    crate::steering::assert_flows_leave_by_their_members(
        host,
        source,
        router,
        "bond0",
        |_| host.mac("bond0"),
        router.mac("bond0"),
    );
    crate::steering::assert_pings_are_answered(host, source, router, "bond0");

    router.ip("link set p1 down");
    let remaining: Vec<u64> = [0, 2]
        .map(|index| host.bond("bond0")["members"][index]["link_id"].as_u64().unwrap())
        .into();
    until(
        || observer.link_ids("--router a"),
        |ids| ids.len() == 2 && remaining.iter().all(|id| ids.contains(id)),
    );
    until(|| (observer.database(), frr.database()), |(ours, frr)| ours == frr);
}
