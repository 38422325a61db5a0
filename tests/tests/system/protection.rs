//! Keeping traffic off a failing member, here and at a second isis-xdp.

use isis_tests::{
    becomes,
    bundle::{Flows, LACP, MEMBERS, Routed, XOR},
    daemon::{Daemon, rows},
    frames::*,
    host::{Host, succeed},
    needs, until,
    wire::Wire,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::probes::{ALL_UP, blamed, let_run};

fn each(host: &Host, value: impl Fn(&Value) -> &Value) -> Value {
    rows(&host.bond("bond0")["members"]).iter().map(value).cloned().collect()
}

fn diverted(host: &Host) -> Value {
    each(host, |member| &member["probe"]["diverted"])
}

/// The source ports of the test flows that were heard.
fn flows_on(wire: &Wire, flows: &Flows) -> Vec<[u8; 2]> {
    let heard = || std::iter::from_fn(|| wire.receive(std::time::Duration::ZERO));
    heard().for_each(drop);
    becomes(|| flows.failing(), 0);
    let mut ports: Vec<_> = heard()
        .filter(|frame| frame.get(36..38) == Some(&[0x13, 0x89]))
        .map(|frame| [frame[34], frame[35]])
        .collect();
    ports.sort();
    ports.dedup();
    ports
}

fn traffic_is_kept_off_a_dead_member(lab: &Routed, arguments: &str) {
    let Routed { host, router, table, .. } = lab;
    let config = format!("{table}probe = {{ protect = true }}");
    let daemon = Daemon::configured(host, &config, arguments);
    host.await_probes(ALL_UP);
    let (flows, taps) = (
        Flows::new(host, router, "192.0.2.1"),
        [0, 1, 2].map(|index| Wire::hearing(&lab.line, &format!("near{index}"))),
    );
    let spread = || taps.each_ref().map(|tap| flows_on(tap, &flows));
    let before = spread();

    lab.break_member(2, "out", "");
    becomes(|| diverted(host), json!([false, false, true]));
    let after = spread();
    assert_eq!((after[0].len() + after[1].len(), after[2].len()), (Flows::COUNT, 0));
    for (before, after) in before.iter().zip(&after).take(2) {
        assert!(after.len() > before.len() && before.iter().all(|flow| after.contains(flow)));
    }
    assert_eq!(spread(), after);
    assert_eq!(
        host.await_finding("member-diverted")["values"]["siblings"],
        json!(["eth0", "eth1"])
    );
    assert_eq!(host.check().0, 2);

    // What belongs to the link stays on it.
    let lldp = lldp(3);
    Wire::sending(host, "eth2").send(&lldp);
    taps[2].expect(|frame| frame == lldp);
    taps[2].expect(|frame| frame.windows(8).any(|octets| octets == b"isis-xdp"));
    if host.link("bond0")["linkinfo"]["info_data"]["mode"] == "802.3ad" {
        taps[2].expect(|frame| frame[12..14] == [0x88, 0x09]);
    }

    daemon.signal(Signal::SIGSTOP);
    until(|| flows.failing(), |&failing| failing == before[2].len());
    daemon.signal(Signal::SIGCONT);
    becomes(|| flows.failing(), 0);

    lab.break_member(1, "out", "");
    becomes(|| diverted(host), json!([false, true, true]));
    becomes(|| flows.failing(), 0);
    lab.break_member(0, "out", "");
    host.await_finding("probes-unanswered");
    host.await_probes(["unknown"; 3]);
    // No member is known to work any more, so none is given its siblings' traffic.
    becomes(|| diverted(host), json!([false, false, false]));
    lab.mend();
    host.await_probes(ALL_UP);
    assert_eq!(spread(), before);

    lab.break_member(2, "out", "");
    becomes(|| diverted(host), json!([false, false, true]));
    daemon.crash();
    until(|| flows.failing(), |&failing| failing == before[2].len());
    succeed(&mut host.isis_xdp("detach"));
    assert!(!host.run("bpftool net show").contains("isis"));
}

#[test]
fn a_dead_members_flows_move_to_its_siblings_for_as_long_as_the_daemon_lives() {
    needs!("root", "nft", "bpftool");
    traffic_is_kept_off_a_dead_member(&Routed::new(None), "");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_flows_move_and_lacp_stays() {
    traffic_is_kept_off_a_dead_member(&Routed::new(Some(LACP)), "--mode native");
}

#[test]
fn traffic_goes_to_the_siblings_that_it_fits() {
    needs!("root", "nft");
    let lab @ Routed { host, table, .. } = &Routed::new(None);
    host.ip("link set eth0 mtu 1400");
    let _daemon = Daemon::configured(host, &format!("{table}probe.protect = true"), "");
    lab.break_member(2, "out", "");
    let siblings = || host.await_finding("member-diverted")["values"]["siblings"].take();
    becomes(siblings, json!(["eth1"]));
    lab.break_member(1, "out", "");
    becomes(siblings, json!(["eth0"]));
}

/// Both ends speak, advertise, steer and protect.
fn start_pair(lab: &Routed, probes: [(&str, &str); 2]) -> [Daemon; 2] {
    let from =
        if lab.table.contains("members") { format!("{MEMBERS:?}") } else { "['bond0']".into() };
    [(&lab.host, 2), (&lab.router, 1)].map(|(end, number)| {
        let config = format!(
            "settle = '1s'
            speaker = {{ interface = 'bond0', net = '49.0001.0000.0000.000{number}.00', hello_interval = '1s' }}
            steering = {{ from = {from}, labels = [{number}5000, {number}5999] }}
            {}advertise = true
            link_ids = {{ eth0 = {number}0, eth1 = {number}1, eth2 = {number}2 }}
            probe = {{ protect = true, average_over = '1s', advertise_every = '2s', {} }}
            {}",
            lab.table,
            probes[2 - number].0,
            probes[2 - number].1
        );
        Daemon::configured(end, &config, "")
    })
}

fn both_directions_are_mended_between_two_of_us(lab: &Routed) {
    let Routed { host, router, .. } = lab;
    let _daemons = start_pair(lab, [("method = 'label'", ""); 2]);
    for (end, ids) in [(host, [10, 11, 12]), (router, [20, 21, 22])] {
        end.await_probes(ALL_UP);
        becomes(|| each(end, |member| &member["neighbor_link_id"]), json!(ids));
        assert_eq!(each(end, |member| &member["tied_by"]), json!(["label", "label", "label"]));
        assert_eq!(end.await_verdict("bond0", "in-sync")["compared"], "link-ids");
    }
    let flows = [Flows::new(host, router, "192.0.2.1"), Flows::new(router, host, "192.0.2.2")];
    let events = [host.watch(), router.watch()];

    // The router finds it outward, and withdraws it.
    lab.break_member(2, "in", "");
    until(|| router.probes(), |probes| probes[2]["state"] == "down");
    becomes(|| host.link_ids("--router 0000.0000.0001"), [10, 11]);
    assert_eq!(router.bond("bond0")["members"][2]["sids"], json!([]));
    becomes(|| diverted(router), json!([false, false, true]));
    becomes(|| flows.each_ref().map(Flows::failing), [0, 0]);
    // The member still works in the host's direction.
    becomes(|| diverted(host), json!([false, false, false]));
    let bond = host.await_verdict("bond0", "advertised-fewer");
    assert!(
        bond["explanation"].as_str().unwrap().contains("eth2 (link 12) is not advertised"),
        "{bond}"
    );

    lab.mend();
    for end in [host, router] {
        end.await_probes(ALL_UP);
        becomes(|| diverted(end), json!([false, false, false]));
        end.await_verdict("bond0", "in-sync");
    }
    let [by_host, by_router] = events.each_ref().map(blamed);
    assert_eq!(by_router, ["eth2"]);
    // The withdrawal may end the host's losses before the host has proved their cause.
    assert!(by_host.is_empty() || by_host == ["eth2"], "{by_host:?}");
}

#[test]
fn labels_tie_the_links_and_a_withdrawal_moves_the_far_ends_traffic() {
    needs!("root", "nft");
    both_directions_are_mended_between_two_of_us(&Routed::new(None));
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_two_of_us_mend_both_directions() {
    both_directions_are_mended_between_two_of_us(&Routed::new(Some(XOR)));
}

#[test]
fn an_inward_fault_is_mended_by_a_neighbour_that_only_takes_our_word() {
    needs!("root", "nft");
    let lab @ Routed { host, router, .. } = &Routed::new(None);
    // The router's own probes go nowhere, so it knows only what the host advertises.
    let ties = "neighbor_link_ids = { eth0 = 20, eth1 = 21, eth2 = 22 }";
    let _daemons = start_pair(lab, [("method = 'echo'", ""), ("method = 'stamp', port = 9", ties)]);
    host.await_probes(ALL_UP);
    let flows = Flows::new(router, host, "192.0.2.2");
    let members = || router.show("members --router 0000.0000.0002");
    let measured = until(members, |all| {
        rows(all).len() == 3
            && rows(all).iter().all(|member| member["attributes"]["delay_us"].is_u64())
    });
    let attributes = &measured[0]["attributes"];
    let [least, mean, most] =
        ["min_delay_us", "delay_us", "max_delay_us"].map(|key| attributes[key].as_u64().unwrap());
    assert!(
        least <= mean && mean <= most && attributes["delay_variation_us"].is_u64(),
        "{attributes}"
    );
    assert_eq!(attributes["loss_percent"], 0.0);

    let events = host.watch();
    lab.break_member(2, "in", "");
    host.await_probes(["up", "up", "down in"]);
    assert_eq!(router.await_finding("member-diverted")["values"]["cause"], "withdrawn");
    assert_eq!(flows_on(&Wire::hearing(&lab.line, "far2"), &flows), [[0; 2]; 0]);
    // The host's probes are not diverted with the rest, so it does not take the link to be well.
    let_run(host, 300);
    assert_eq!(events.all().iter().filter(|event| event["event"] == "probe-changed").count(), 1);
}
