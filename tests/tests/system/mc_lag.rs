//! A bond whose members lead to two routers.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    needs, until,
    wire::Wire,
};
use serde_json::json;

use crate::redundancy::await_faults;

const LAG: &str =
    "settle = '0s'\nbundle = [{ name = 'lag0', members = ['eth0', 'eth1', 'eth2', 'eth3'] }]";

/// Both routers number their links from 1.
fn advertisement(router: u32, sequence: u32, count: u32) -> Octets {
    let links = descriptor(&Vec::from_iter(1..=count), &[bandwidth(10.0)]);
    lsp(router, sequence, &[hostname(&format!("r{router}")), bundle(0xaa, &[links])]).frame()
}

fn wires(lab: &Lab) -> [Wire; 4] {
    [0, 1, 2, 3].map(|port| Wire::sending(&lab.router, &format!("p{port}")))
}

#[test]
fn each_router_is_compared_with_the_ports_that_it_is_heard_on() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(4);
    let (_daemon, wires) = (Daemon::configured(host, LAG, ""), wires(lab));
    // Each router's hash puts its hellos on one of its two links.
    wires[0].send_all(&[hello_to(1, 0xaa), advertisement(1, 1, 2)]);
    wires[2].send_all(&[hello_to(2, 0xaa), advertisement(2, 1, 2)]);
    let bond = host.await_verdict("lag0", "in-sync");
    assert_eq!(
        json!([bond["neighbor"], bond["advertised"], bond["explanation"]]),
        json!([
            null,
            4,
            "r1 on eth0 advertises 2 members (20G), r2 on eth2 advertises 2 members (20G); 4 are usable here"
        ])
    );
    assert_eq!((host.check().0, rows(&host.show("bonds --neighbor r2")).len()), (0, 1));
    wire.send(&advertisement(2, 2, 1));
    host.await_verdict("lag0", "advertised-fewer");

    // With every port placed, one router's surplus no longer hides the other's lack.
    wire.send(&advertisement(1, 2, 3));
    host.await_verdict("lag0", "in-sync");
    wires[1].send(&hello_to(1, 0xaa));
    wires[3].send(&hello_to(2, 0xaa));
    becomes(|| host.check().0, 2);

    // One router goes away, and says so by way of the other.
    router.ip_batch("link set p2 down\nlink set p3 down");
    wire.send_all(&[advertisement(1, 3, 2), lsp(2, 3, &[hostname("r2")]).frame()]);
    let bond =
        until(|| host.bond("lag0"), |bond| bond["verdict"] == "in-sync" && bond["usable"] == 2);
    assert!(
        bond["explanation"]
            .as_str()
            .unwrap()
            .contains("2 of 4 are usable here: eth2 has no carrier")
    );
}

#[test]
fn a_router_that_is_silent_or_behind_a_switch_makes_nothing_critical() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::with_links(4);
    let wires = wires(lab);
    let expect = |words: &str| {
        let bond = until(
            || host.bond("lag0"),
            |bond| bond["explanation"].as_str().unwrap().contains(words),
        );
        assert_eq!((&bond["verdict"], host.check().0), (&json!("ambiguous"), 1));
    };
    let elsewhere = "another router seems to be at the far end of eth2, eth3";
    let first = [hello_to(1, 0xaa), advertisement(1, 1, 2)];

    let daemon = Daemon::configured(host, LAG, "");
    wires[0].send_all(&first);
    wires[2..].iter().for_each(|wire| _ = wire.send(&hello(2, 1, &[], Auth::None)));
    expect(elsewhere);
    daemon.stop();

    let daemon = Daemon::configured(host, LAG, "");
    wires[0].send_all(&first);
    wires
        .iter()
        .zip(0..)
        .for_each(|(wire, port)| _ = wire.send(&lldp_of(port as u8 / 2, 50 + port)));
    expect(elsewhere);
    daemon.stop();

    let _daemon = Daemon::configured(host, LAG, "");
    for router in [1, 2] {
        let to_lan = bundle_to(&system(1), 5, &[], &[descriptor(&[1], &[])]);
        wires[router as usize]
            .send_all(&[lan_hello(router, 1, 5), lsp(router, 1, &[to_lan]).frame()]);
    }
    expect("may be behind a switch");
}

#[test]
fn each_member_is_advertised_towards_its_own_router() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::with_links(4);
    let config = "speaker = { interface = 'eth3', net = '49.0001.0000.0000.00aa.00' }
        bundle = [{ name = 'lag0', members = ['eth0', 'eth1', 'eth2'], advertise = true, link_ids = { eth0 = 1, eth1 = 2 } }]";
    let (_daemon, wires) = (Daemon::configured(host, config, ""), wires(lab));
    wires[0].send(&hello_to(1, 0xaa));
    wires[1].send(&hello_to(2, 0xaa));
    becomes(
        || [1, 2].map(|router| host.link_ids(&format!("--neighbor {}", system_text(router)))),
        [[1], [2]],
    );
    assert_eq!(host.await_finding("members-without-neighbor")["values"]["ports"], json!(["eth2"]));
}

fn greet_on_every_port(lab: &Lab) {
    wires(lab)
        .iter()
        .zip(0..)
        .for_each(|(wire, port)| _ = wire.send(&hello_to(1 + port / 2, 0xaa)));
}

#[test]
fn a_router_without_members_does_not_hide_the_other_s_disagreement() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(4);
    let _daemon = Daemon::configured(host, &format!("expect_members = false\n{LAG}"), "");
    greet_on_every_port(lab);
    wire.send_all(&[advertisement(1, 1, 2), linked(2, 1, &[0xaa]).frame()]);
    until(
        || host.check(),
        |(code, output)| *code == 0 && output.contains("r2 advertises no bundle"),
    );
    router.ip("link set p1 down");
    assert_eq!(
        host.await_verdict("lag0", "advertised-more")["explanation"],
        "r1 on eth0 advertises 2 members (20G), r2 on eth2 and eth3 is not compared; 3 of 4 are usable here: eth1 has no carrier"
    );
    wire.send(&advertisement(1, 2, 1));
    await_faults(host, 1, &["member-down eth1"]);
}

#[test]
fn bandwidths_that_are_wrong_at_both_routers_do_not_cancel_out() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(4);
    let _daemon = Daemon::configured(host, &format!("expect_members = false\n{LAG}"), "");
    greet_on_every_port(lab);
    let advertise = |sequence, gigabits: [f32; 2]| {
        for (router, gigabits) in (1..).zip(gigabits) {
            wire.send(
                &linked(router, sequence, &[]).with(&[link(0xaa, &[bandwidth(gigabits)])]).frame(),
            );
        }
    };
    advertise(1, [10.0, 30.0]);
    let words = "40G is usable here (r1 on eth0 and eth1 advertises 10G for 20G)";
    until(|| host.check(), |(code, output)| *code == 1 && output.contains(words));
    advertise(2, [20.0, 20.0]);
    host.await_verdict("lag0", "in-sync");
}

#[test]
fn a_router_that_went_with_its_ports_is_a_warning_until_it_withdraws_them() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(4);
    let _daemon = Daemon::configured(host, LAG, "");
    greet_on_every_port(lab);
    wire.send_all(&[advertisement(1, 1, 2), advertisement(2, 1, 2)]);
    host.await_verdict("lag0", "in-sync");
    wires(lab)[2].send(&hello(2, 1, &[three_way(0, Some(0xaa))], Auth::None));
    host.await_verdict("lag0", "ambiguous");
    router.ip_batch("link set p2 down\nlink set p3 down");
    assert_eq!(host.await_finding("neighbor-departed")["values"]["members"], 2);
    wire.send(&lsp(2, 2, &[hostname("r2")]).frame());
    await_faults(host, 1, &["member-down eth2", "member-down eth3"]);
}

#[test]
fn on_a_lan_one_router_s_disagreement_is_only_a_warning() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(4);
    let _daemon = Daemon::configured(host, LAG, "");
    wires(lab)
        .iter()
        .zip(0..)
        .for_each(|(wire, port)| _ = wire.send(&lan_hello(1 + port / 2, 1, 5)));
    let to_lan = bundle_to(&system(1), 5, &[], &[descriptor(&[1], &[])]);
    wire.send_all(&[lsp(1, 1, &[to_lan]).frame(), linked(2, 1, &[]).frame()]);
    until(
        || host.check(),
        |(code, output)| *code == 1 && output.contains("may be behind a switch"),
    );
}
