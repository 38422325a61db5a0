//! Verdicts, on bundles that are declared in the configuration. `bonds` has the bonding driver.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    needs, until,
    wire::Wire,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::redundancy::await_faults;

const LAG: &str = "settle = '0s'\n[[bundle]]\nname = 'lag0'\nmembers = ['eth0', 'eth1', 'eth2']\n";
const HOST: u32 = 0xaa;

fn at_10g(link_ids: &[u32]) -> Octets {
    descriptor(link_ids, &[bandwidth(10.0)])
}

fn advertisement(sequence: u32, bundles: &[Octets]) -> Octets {
    lsp(1, sequence, &[hostname("r1"), bundles.concat()]).frame()
}

#[track_caller]
fn expect(lab: &Lab, verdict: &str, words: &str) -> Value {
    until(
        || lab.host.bond("lag0"),
        |bond| bond["verdict"] == verdict && bond["explanation"].as_str().unwrap().contains(words),
    )
}

#[test]
fn every_verdict_has_its_sentence_and_exit_code() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, &format!("{LAG}expect_members = true"), "");
    let step = |frame: Octets, verdict: &str, words: &str, exit_code: i32| {
        wire.send(&frame);
        let bond = expect(lab, verdict, words);
        assert_eq!(host.check().0, exit_code, "{verdict}");
        assert_eq!(
            host.metric(&format!(r#"bond_verdict{{bond="lag0",verdict="{verdict}"}}"#)),
            Some(1)
        );
        bond
    };
    step(lldp(1), "no-neighbor", "no IS-IS hello is heard", 1);
    step(hello(1, 600, &[], Auth::None), "not-advertised", "no LSP of 0000.0000.0001 is held", 1);
    step(advertisement(1, &[]), "not-advertised", "r1 advertises no bundle members", 1);
    step(advertisement(2, &[bundle(7, &[at_10g(&[7])])]), "ambiguous", "set `system_id`", 1);
    step(hello_to(1, HOST), "not-advertised", "no bundle towards 0000.0000.00aa.00", 1);
    let facing = |sequence, descriptor: Octets| {
        advertisement(sequence, &[bundle(7, &[at_10g(&[7])]), bundle(HOST, &[descriptor])])
    };
    step(
        facing(3, at_10g(&[11, 12])),
        "advertised-fewer",
        "3 are usable here; to have the port named, set `neighbor_link_ids`",
        2,
    );
    step(
        facing(4, descriptor(&[11, 12, 13], &[bandwidth(100.0)])),
        "bandwidth-mismatch",
        "(300G); 3 are usable here (30G)",
        2,
    );
    let bond = step(
        facing(5, at_10g(&[11, 12, 13])),
        "in-sync",
        "r1 advertises 3 members (30G); 3 are usable here",
        0,
    );
    assert_eq!(
        json!([bond["neighbor"], bond["usable"], bond["advertised"], bond["compared"]]),
        json!(["0000.0000.0001", 3, 3, "counts"])
    );
    router.ip("link set p2 down");
    step(
        lldp(1),
        "advertised-more",
        "r1 advertises 3 members (30G); 2 of 3 are usable here: eth2 has no carrier",
        2,
    );
    assert_eq!(host.metric(r#"bond_member_usable{bond="lag0",member="eth2"}"#), Some(0));
    step(
        hello(2, 600, &[], Auth::None),
        "ambiguous",
        "hellos come from r1 on eth0, 0000.0000.0002 on eth0; check the cabling",
        1,
    );
    wire.send(&hello(2, 1, &[], Auth::None));
    step(hello(1, 1, &[], Auth::None), "no-neighbor", "", 1);
}

#[test]
fn a_disagreement_is_reported_only_after_it_has_settled() {
    needs!("root");
    let Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, &LAG.replace("0s", "10s"), "");
    wire.send_all(&[hello_to(1, HOST), advertisement(1, &[bundle(HOST, &[at_10g(&[1, 2, 3])])])]);
    host.await_verdict("lag0", "in-sync");
    let events = host.watch();

    router.ip("link set p2 down");
    assert_eq!(
        until(|| host.bond("lag0"), |bond| bond["settling"] == "advertised-more")["verdict"],
        "in-sync"
    );
    await_faults(host, 1, &["member-down eth2"]);
    wire.send(&advertisement(2, &[bundle(HOST, &[at_10g(&[1, 2])])]));
    host.await_verdict("lag0", "in-sync");

    router.ip("link set p1 down");
    becomes(|| events.brief(), ["member-withdrawn 3 update", "verdict-changed advertised-more"]);
}

#[test]
fn ports_are_tied_to_link_ids_by_config_remote_ids_or_lldp() {
    needs!("root");
    for means in ["config", "remote-id", "lldp"] {
        let lab @ Lab { host, router, wire } = &Lab::with_links(3);
        let _daemon = Daemon::configured(
            host,
            &format!(
                "{LAG}{}",
                if means == "config" {
                    "neighbor_link_ids = { eth0 = 11, eth1 = 12, eth2 = 13 }"
                } else {
                    ""
                }
            ),
            "",
        );
        let member = |port: u32| {
            let ifindex = host.link(&format!("eth{port}"))["ifindex"].as_u64().unwrap() as u32;
            descriptor(
                &[11 + port],
                &[if means == "remote-id" {
                    tlv(4, &[11 + port, ifindex].map(u32::to_be_bytes).concat())
                } else {
                    Vec::new()
                }],
            )
        };
        // Without the other means, these numbers are none of the link ids, and must tie nothing.
        (0..3).for_each(|port| {
            _ = Wire::sending(router, &format!("p{port}"))
                .send(&lldp(if means == "lldp" { 11 } else { 50 } + port))
        });
        wire.send_all(&[
            hello_to(1, HOST),
            advertisement(1, &[bundle(HOST, &[member(0), member(1), member(2)])]),
        ]);
        let bond = expect(lab, "in-sync", "");
        assert_eq!(
            json!([
                bond["compared"],
                bond["members"][2]["neighbor_link_id"],
                bond["members"][2]["tied_by"]
            ]),
            json!(["link-ids", 13, means])
        );

        // Each end has lost a link, but not the same one, which no count would show.
        router.ip("link set p2 down");
        wire.send(&advertisement(2, &[bundle(HOST, &[member(0), member(2)])]));
        let verdict = if means == "lldp" { "ambiguous" } else { "member-mismatch" };
        expect(lab, verdict, "eth2 (link 13) has no carrier");
    }
}

#[test]
fn lldpd_ties_ports_to_the_link_ids_of_another_isis_xdp() {
    needs!("root", "lldpd");
    let lab @ Lab { host, router, .. } = &Lab::with_links(3);
    let speaker = |name: &str, number, ports: &str| {
        format!(
            "settle = '0s'\nspeaker = {{ interface = '{name}0', net = '49.0001.{}.00' }}\nbundle = [{{ name = 'lag0', members = {ports}, advertise = true }}]",
            system_text(number)
        )
    };
    let _near = Daemon::configured(host, &speaker("eth", HOST, "['eth0', 'eth1', 'eth2']"), "");
    let _far = Daemon::configured(router, &speaker("p", 1, "['p0', 'p1', 'p2']"), "");
    assert_eq!(expect(lab, "in-sync", "")["compared"], "counts");
    let mut lldpd = router.spawn(router.command("lldpd").args(["-d", "-u", "/run/lldpd.socket"]));
    let bond = until(|| host.bond("lag0"), |bond| bond["compared"] == "link-ids");
    lldpd.end(nix::sys::signal::Signal::SIGTERM);
    let ids = |bond: &Value, key: &str| {
        rows(&bond["members"]).iter().map(|member| member[key].clone()).collect::<Vec<_>>()
    };
    assert_eq!(
        (ids(&bond, "neighbor_link_id"), &bond["verdict"]),
        (ids(&router.bond("lag0"), "link_id"), &json!("in-sync"))
    );
}

#[test]
fn parallel_bundles_are_told_apart_by_their_parent_link() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(3);
    let daemon = Daemon::configured(host, LAG, "");
    let parallel = |parent: Octets, link_ids: &[u32]| {
        bundle_to(&system(HOST), 0, &parent, &[at_10g(link_ids)])
    };
    let both =
        [parallel(tlv(6, &[192, 0, 2, 1]), &[1, 2]), parallel(tlv(6, &[192, 0, 2, 5]), &[3, 4, 5])];
    let from =
        |last| hello(1, 600, &[three_way(0, Some(HOST)), tlv(132, &[192, 0, 2, last])], Auth::None);
    wire.send_all(&[hello_to(1, HOST), advertisement(1, &both)]);
    expect(
        lab,
        "ambiguous",
        "parallel bundles (192.0.2.1, 192.0.2.5), and its hellos do not tell which this is; set `neighbor_parent`",
    );
    wire.send(&from(5));
    expect(lab, "in-sync", "");
    wire.send(&from(9));
    expect(lab, "not-advertised", "only for other links");
    wire.send(&advertisement(
        2,
        &[
            parallel(tlv(4, &[0, 0, 0, 6, 0, 0, 0, 0]), &[1]),
            parallel(tlv(4, &[0, 0, 0, 7, 0, 0, 0, 0]), &[3, 4, 5]),
        ],
    ));
    expect(lab, "in-sync", "");

    daemon.stop();
    let _daemon = Daemon::configured(
        host,
        &format!(
            "system_id = '0000.0000.00aa'\n{LAG}neighbor = '0000.0000.0001'\nneighbor_parent = {{ ipv4 = '192.0.2.1' }}"
        ),
        "",
    );
    wire.send(&advertisement(1, &both));
    expect(lab, "advertised-fewer", "advertises 2 members");
}

#[test]
fn on_a_lan_the_bundle_faces_the_pseudonode() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, LAG, "");
    let towards =
        |pseudonode, link_ids: &[u32]| bundle_to(&system(1), pseudonode, &[], &[at_10g(link_ids)]);
    wire.send_all(&[
        tagged(&lan_hello(1, 1, 5), 0x8100, 7),
        advertisement(1, &[towards(4, &[9]), towards(5, &[1, 2, 3])]),
    ]);
    expect(lab, "in-sync", "");
}

#[test]
fn members_are_followed_as_they_are_renamed_deleted_and_made_again() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, LAG, "");
    let states = || {
        rows(&host.bond("lag0")["members"])
            .iter()
            .map(|member| member["state"].clone())
            .collect::<Vec<_>>()
    };
    becomes(states, ["usable", "usable", "missing"]);
    host.ip_batch(
        "link set eth1 down\nlink set eth1 name uplink\nlink set uplink up\nlink delete eth0",
    );
    becomes(states, ["missing", "usable", "missing"]);
    assert!(host.fetch("/metrics").contains(r#"attached{interface="uplink""#));

    for port in [0, 2] {
        host.cable(&format!("eth{port}"), router, &format!("p{port}"));
        becomes(|| states()[port].take(), "usable");
        // It answers only once the new port has its program.
        host.fetch("/healthz");
        host.deliver(
            &Wire::sending(router, &format!("p{port}")),
            &[lsp(port as u32, 1, &[members(&[port as u32])]).frame()],
        );
    }
    assert_eq!(host.link_ids(""), [0, 2]);
}

#[test]
fn a_bond_with_no_usable_port_stays_critical() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let daemon = Daemon::configured(host, &LAG.replace("0s", "1s"), "");
    let brief_hello = hello(1, 12, &[three_way(0, Some(HOST))], Auth::None);
    wire.send_all(&[hello_to(1, HOST), advertisement(1, &[bundle(HOST, &[at_10g(&[1, 2, 3])])])]);
    host.await_verdict("lag0", "in-sync");
    lab.deliver(&[brief_hello]);
    let events = host.watch();
    // So that it sees all three go at once.
    daemon.signal(Signal::SIGSTOP);
    router.ip_batch("link set p0 down\nlink set p1 down\nlink set p2 down");
    daemon.signal(Signal::SIGCONT);
    let verdicts =
        ["down", "advertised-more", "down"].map(|verdict| format!("verdict-changed {verdict}"));
    becomes(|| events.brief(), verdicts);
    for event in events.all().iter().filter(|event| event["verdict"].is_string()) {
        assert!(
            event["explanation"]
                .as_str()
                .unwrap()
                .starts_with("no port is usable: eth0 has no carrier")
        );
        assert_eq!(event["status"], "critical");
    }
    assert_eq!(host.check().0, 2);
}

#[test]
fn a_member_that_both_ends_know_to_be_dead_is_named() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, LAG, "");
    let failures = || host.metric(r#"bond_member_link_failures_total{bond="lag0",member="eth2"}"#);
    let before = failures().unwrap();
    router.ip("link set p2 down");
    wire.send_all(&[hello_to(1, HOST), advertisement(1, &[bundle(HOST, &[at_10g(&[1, 2])])])]);
    expect(lab, "in-sync", "2 of 3 are usable here: eth2 has no carrier");
    let words = await_faults(host, 1, &["member-down eth2"]);
    assert_eq!((words.matches("eth2").count(), before), (1, 0), "{words}");
    assert_eq!(failures(), Some(before + 1));
}

#[test]
fn lldp_numbers_that_overlap_by_chance_and_second_agents_tie_nothing() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, LAG, "");
    let from_each_port = |frame: &dyn Fn(u32) -> Octets| {
        (0..3).for_each(|port| _ = Wire::sending(router, &format!("p{port}")).send(&frame(port)))
    };
    from_each_port(&|port| lldp(2 + port));
    wire.send_all(&[hello_to(1, HOST), advertisement(1, &[bundle(HOST, &[at_10g(&[1, 2, 3])])])]);
    assert_eq!(expect(lab, "in-sync", "")["compared"], "counts");

    // Now the router's numbers are its link ids, and each NIC's firmware speaks after it.
    from_each_port(&|port| lldp_of(7, 11 + port));
    from_each_port(&|port| lldp_of(20 + port as u8, 12));
    wire.send(&advertisement(2, &[bundle(HOST, &[at_10g(&[11, 12, 13])])]));
    let bond = until(|| host.bond("lag0"), |bond| bond["compared"] == "link-ids");
    assert_eq!(
        json!([bond["verdict"], bond["members"][0]["neighbor_link_id"]]),
        json!(["in-sync", 11])
    );
}

#[test]
fn remote_ids_that_overlap_the_ifindexes_by_chance_tie_nothing() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, LAG, "");
    let ifindex = |port: u32| host.link(&format!("eth{port}"))["ifindex"].as_u64().unwrap() as u32;
    // The router calls our ports by numbers of its own, of which eth1's happens to be eth2's ifindex.
    let member = |link_id: u32, remote_id: u32| {
        descriptor(&[link_id], &[tlv(4, &[link_id, remote_id].map(u32::to_be_bytes).concat())])
    };
    router.ip("link set p2 down");
    let members = [member(11, 900), member(12, ifindex(2))];
    wire.send_all(&[hello_to(1, HOST), advertisement(1, &[bundle(HOST, &members)])]);
    assert_eq!(expect(lab, "in-sync", "2 of 3")["members"][2]["tied_by"], json!(null));
}
