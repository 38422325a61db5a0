//! Forwarding by member Adj-SID.

use std::time::Duration;

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, complaint, rows},
    frames::*,
    host::Host,
    needs, until,
    wire::Wire,
};
use serde_json::{Value, json};

const CONFIG: &str =
    "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00', hostname = 'host' }
    steering = { from = ['in0'], labels = [15000, 15999] }
    [[bundle]]
    name = 'lag0'
    members = ['eth0', 'eth1', 'eth2']
    neighbor = '0000.0000.0001'
    advertise = true";

/// Three members towards a router, and `in0` from a source of labelled packets.
struct Rig {
    lab: Lab,
    source: Host,
}

impl Rig {
    /// A veth takes redirected frames only if its peer has GRO on.
    fn new(takes_redirects: bool) -> Self {
        let (lab, source) = (Lab::with_links(3), Host::default());
        lab.host.cable("in0", &source, "out0");
        if takes_redirects {
            (0..3).for_each(|index| drop(lab.router.run(&format!("ethtool -K p{index} gro on"))));
        }
        Self { lab, source }
    }

    fn start(&self, config: &str, arguments: &str) -> Daemon {
        let daemon = Daemon::configured(&self.lab.host, config, arguments);
        self.lab.wire.send(&hello_to(1, 0xaa));
        until(
            || self.lab.host.bond("lag0"),
            |bond| {
                let members = rows(&bond["members"]);
                !members.is_empty() && members.iter().all(|member| rows(&member["sids"]).len() == 2)
            },
        );
        daemon
    }
}

/// Each member's IPv4 and IPv6 label.
fn labels_of(host: &Host, bundle: &str) -> Vec<[u32; 2]> {
    rows(&host.bond(bundle)["members"])
        .iter()
        .map(|member| [0, 1].map(|family| member["sids"][family]["label"].as_u64().unwrap() as u32))
        .collect()
}

/// Not to any real address, and of an experimental protocol, so that nothing merges or answers them.
fn packet(flow: u32, ttl: u8) -> Octets {
    let payload: Octets = (0..20 + flow * 37 % 1400).map(|index| (index ^ flow) as u8).collect();
    if flow.is_multiple_of(2) {
        ipv4(
            [198, 18, (flow >> 8) as u8, flow as u8],
            [203, 0, 113, (flow % 251) as u8],
            253,
            ttl,
            &payload,
        )
    } else {
        ipv6(flow, 253, ttl, &payload)
    }
}

fn is_test_packet(frame: &[u8]) -> bool {
    matches!(
        frame[12..],
        [8, 0, 0x45, _, _, _, _, _, _, _, _, 253, ..]
            | [0x86, 0xdd, _, _, _, _, _, _, 253, ..]
            | [0x88, 0x47, ..]
    )
}

pub fn assert_flows_leave_by_their_members(
    host: &Host,
    source: &Host,
    router: &Host,
    bundle: &str,
    from: impl Fn(usize) -> [u8; 6],
    to: [u8; 6],
) {
    const FLOWS: u32 = 10_000;
    let (labels, ingress, out) =
        (labels_of(host, bundle), host.mac("in0"), Wire::sending(source, "out0"));
    let heard = [0, 1, 2].map(|index| Wire::hearing(router, &format!("p{index}")));
    let sources = [0, 1, 2].map(from);
    let (member_of, mut bytes) = (|flow: u32| (flow / 2 % 7 % 3) as usize, [0; 3]);
    // In rounds, since a veth's queue drops what is redirected beyond 256 frames.
    for round in (0..FLOWS).collect::<Vec<_>>().chunks(100) {
        out.send_all(&Vec::from_iter(round.iter().map(|&flow| {
            mpls(ingress, &[(labels[member_of(flow)][flow as usize % 2], 64)], &packet(flow, 200))
        })));
        for &flow in round {
            let member = member_of(flow);
            let expected = [
                &to[..],
                &sources[member],
                if flow % 2 == 0 { &[8, 0] } else { &[0x86, 0xdd] },
                &packet(flow, 63),
            ]
            .concat();
            assert_eq!(heard[member].expect(is_test_packet), expected, "flow {flow}");
            bytes[member] += expected.len();
        }
    }
    let bond = host.bond(bundle);
    assert_eq!(rows(&bond["members"]).len(), bytes.len());
    for (index, member) in rows(&bond["members"]).iter().enumerate() {
        let packets = (0..FLOWS).filter(|&flow| member_of(flow) == index).count();
        assert_eq!((&member["packets"], &member["bytes"]), (&json!(packets), &json!(bytes[index])));
        assert_eq!(
            host.metric(&format!(
                r#"steered_packets_total{{bond="{bundle}",member="eth{index}"}}"#
            )),
            Some(packets as u64)
        );
        assert!(!heard[index].drain().iter().any(|frame| is_test_packet(frame)));
    }
}

/// The router has 192.0.2.2 and the host 192.0.2.1, on whose behalf the source pings.
pub fn assert_pings_are_answered(host: &Host, source: &Host, router: &Host, bundle: &str) {
    let (out, ingress) = (Wire::sending(source, "out0"), host.mac("in0"));
    let [requests, replies] = [(router, "p"), (host, "eth")].map(|(end, prefix)| {
        [0, 1, 2].map(|index| Wire::hearing(end, &format!("{prefix}{index}")))
    });
    for (member, [label, _]) in labels_of(host, bundle).into_iter().enumerate() {
        let mut echo = [&[8, 0, 0, 0, 0, 9, 0, member as u8][..], &[0x5a; 32]].concat();
        let checksum = internet_checksum(&echo);
        echo[2..4].copy_from_slice(&checksum);
        out.send(&mpls(
            ingress,
            &[(label, 64)],
            &ipv4([192, 0, 2, 1], [192, 0, 2, 2], 1, 64, &echo),
        ));
        let is_echo =
            |kind: u8, frame: &[u8]| frame.get(34) == Some(&kind) && frame.ends_with(&echo[4..]);
        requests[member].expect(|frame| is_echo(8, frame));
        until(
            || replies.iter().flat_map(Wire::drain).any(|frame| is_echo(0, &frame)),
            |&answered| answered,
        );
    }
}

#[test]
fn ten_thousand_flows_leave_by_the_chosen_member_in_xdp_and_in_tc() {
    needs!("root", "ethtool");
    for (takes_redirects, mode) in [
        (true, "mode=\"native\""),
        (
            false,
            "mode=\"tc\",reason=\"the driver of eth0 cannot send frames that XDP redirects to it\"",
        ),
    ] {
        let rig @ Rig { lab: Lab { host, router, .. }, source } = &Rig::new(takes_redirects);
        let _daemon = rig.start(CONFIG, "");
        let metrics = host.fetch("/metrics");
        assert!(
            metrics.contains(&format!("attached{{interface=\"in0\",{mode}"))
                || metrics.contains("this kernel cannot tell"),
            "{metrics}"
        );
        assert_flows_leave_by_their_members(
            host,
            source,
            router,
            "lag0",
            |index| host.mac(&format!("eth{index}")),
            ROUTER_MAC,
        );
    }
}

#[test]
fn a_ping_through_each_member_is_answered() {
    needs!("root", "ethtool");
    let rig @ Rig { lab: Lab { host, router, .. }, source } = &Rig::new(true);
    // As in a bond, the router's ports share an address, and it answers on any.
    router.ip_batch(
        &(0..3)
            .map(|index| format!("link set p{index} address 02:00:00:00:00:01\n"))
            .collect::<String>(),
    );
    router.ip("address add 192.0.2.2/24 dev p0");
    host.ip("address add 192.0.2.1/24 dev eth0");
    router.enter(|| {
        ["all", "p1", "p2"].map(|name| {
            std::fs::write(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"), "0").unwrap()
        })
    });
    let _daemon = rig.start(CONFIG, "");
    assert_pings_are_answered(host, source, router, "lag0");
}

#[test]
fn labels_are_popped_dropped_or_left_alone_by_the_rules() {
    needs!("root", "ethtool");
    let rig @ Rig { lab: Lab { host, router, wire }, source } = &Rig::new(true);
    host.ip("link set in0 mtu 2000");
    source.ip("link set out0 mtu 2000");
    let (ingress, out, heard) =
        (host.mac("in0"), Wire::sending(source, "out0"), Wire::hearing(router, "p1"));
    // Bound to the protocol, so it hears only what the program passed on, even in TC.
    let passed = |interface| Wire::open(host, interface, 0x8847);
    for mode in ["auto", "generic", "tc"] {
        let daemon = rig.start(CONFIG, &format!("--mode {mode}"));
        let ([v4, v6], passed_in0, passed_eth0) =
            (labels_of(host, "lag0")[1], passed("in0"), passed("eth0"));

        // The second is not ours, but falls in the slot where the kernel has just cached the first.
        let pair =
            [v4, v4 + 1024].map(|label| mpls(ingress, &[(label, 9), (777, 255)], &packet(0, 200)));
        out.send_all(&pair);
        assert_eq!(passed_in0.expect(|_| true), pair[1], "{mode}");
        assert_eq!(
            heard.expect(is_test_packet)[12..],
            [&[0x88, 0x47][..], &label_stack(&[(777, 8)]), &packet(0, 200)].concat(),
            "{mode}"
        );

        let not_ours = [
            mpls(ingress, &[(14_999, 9)], &packet(0, 9)),
            mpls([2, 7, 7, 7, 7, 7], &[(v4, 9)], &packet(0, 9)),
        ];
        for frame in &not_ours {
            out.send(frame);
            assert_eq!(passed_in0.expect(|_| true), *frame, "{mode}");
        }
        out.send(&tagged(&mpls(ingress, &[(v4, 9)], &packet(0, 9)), 0x8100, 5));
        let by_another_port = mpls(host.mac("eth0"), &[(v4, 9)], &packet(0, 9));
        wire.send(&by_another_port);
        assert_eq!(passed_eth0.expect(|_| true), by_another_port);

        let too_big = ipv4([198, 18, 0, 1], [203, 0, 113, 1], 253, 9, &[0; 1481]);
        out.send_all(
            &[
                (v4, 1, packet(0, 9)),
                (v4, 0, packet(0, 9)),
                (v6, 9, packet(0, 9)),
                (v4, 9, too_big),
            ]
            .map(|(label, ttl, packet)| mpls(ingress, &[(label, ttl)], &packet)),
        );
        router.ip("link set p1 down");
        becomes(|| host.link_ids("--router host").len(), 2);
        let others = [0, 2].map(|index| Wire::hearing(router, &format!("p{index}")));
        out.send(&mpls(ingress, &[(v4, 9)], &packet(0, 9)));
        let dropped = json!({"member_down": 1, "ttl_expired": 2, "too_big": 1, "bad_payload": 1, "rewrite_failed": 0});
        becomes(|| host.bond("lag0")["members"][1]["dropped"].take(), dropped);
        assert_eq!(host.bond("lag0")["members"][1]["packets"], 1);
        assert!(
            !others
                .iter()
                .chain([&heard])
                .flat_map(Wire::drain)
                .any(|frame| is_test_packet(&frame))
        );
        router.ip("link set p1 up");
        daemon.stop();
    }
}

#[test]
fn the_neighbours_vlan_tag_is_written() {
    needs!("root", "ethtool");
    let Rig { lab: Lab { host, router, wire }, source } = &Rig::new(true);
    let (out, heard) = (Wire::sending(source, "out0"), Wire::hearing(router, "p1"));
    for mode in ["auto", "tc"] {
        let daemon = Daemon::configured(host, CONFIG, &format!("--mode {mode}"));
        wire.send(&tagged(&hello_to(1, 0xaa), 0x8100, 42));
        until(|| host.bond("lag0"), |bond| rows(&bond["members"][1]["sids"]).len() == 2);
        out.send(&mpls(host.mac("in0"), &[(labels_of(host, "lag0")[1][0], 9)], &packet(0, 200)));
        assert_eq!(
            heard.expect(|frame| frame.ends_with(&packet(0, 8)))[12..18],
            [0x81, 0, 0, 42, 8, 0],
            "{mode}"
        );
        daemon.stop();
    }
}

fn advertised_sids(host: &Host) -> Vec<Value> {
    rows(&host.show("members --router host")).iter().map(|member| member["sids"].clone()).collect()
}

#[test]
fn labels_wait_for_a_hello_and_outlast_flaps_and_restarts() {
    needs!("root", "ethtool");
    let rig @ Rig { lab: Lab { host, router, wire }, source } = &Rig::new(true);
    let daemon = Daemon::configured(host, CONFIG, "");
    becomes(|| advertised_sids(host), vec![json!([]); 3]);
    wire.send(&hello_to(1, 0xaa));
    let sids = until(
        || advertised_sids(host),
        |sids| !sids.is_empty() && sids.iter().all(|sids| rows(sids).len() == 2),
    );
    assert_eq!(
        (&sids[0][0]["flags"], &sids[0][1]["flags"]),
        (&json!(["V", "L", "P"]), &json!(["F", "V", "L", "P"]))
    );
    let labels = labels_of(host, "lag0");
    assert!(labels.concat().iter().all(|label| (15_000..16_000).contains(label)));

    router.ip("link set p2 down");
    becomes(|| advertised_sids(host).len(), 2);
    router.ip("link set p2 up");
    becomes(|| advertised_sids(host), sids.clone());

    // Forwarding goes on without a daemon, and the next one needs no new hello to keep it so.
    let (out, heard) = (Wire::sending(source, "out0"), Wire::hearing(router, "p2"));
    let forwards = || {
        (
            out.send(&mpls(host.mac("in0"), &[(labels[2][0], 9)], &packet(0, 9))),
            heard.expect(is_test_packet),
        )
    };
    daemon.crash();
    forwards();
    let daemon = Daemon::configured(host, CONFIG, "");
    assert_eq!(labels_of(host, "lag0"), labels);
    forwards();
    assert_eq!(host.bond("lag0")["members"][2]["packets"], 2);
    daemon.stop();

    let _daemon = rig.start(CONFIG, "");
    becomes(|| advertised_sids(host), sids);
    wire.send(&hello(1, 1, &[], Auth::None));
    becomes(|| advertised_sids(host), vec![json!([]); 3]);
}

#[test]
fn a_lan_gets_labels_for_each_neighbour_until_the_range_runs_out() {
    needs!("root", "ethtool");
    let Rig { lab: Lab { host, router, wire }, source } = &Rig::new(true);
    let daemon = Daemon::configured(host, &CONFIG.replace("15999", "15011"), "");
    wire.send_all(&[lan_hello(1, 1, 5), lan_hello(2, 1, 5)]);
    let members = until(
        || host.show("members --router host"),
        |members| {
            rows(members).len() == 3
                && rows(members).iter().all(|member| rows(&member["sids"]).len() == 4)
        },
    );
    assert_eq!(members[0]["neighbor"], "0000.0000.0001.05");
    let sid = host.bond("lag0")["members"][1]["sids"][2].take();
    assert_eq!(sid["lan_neighbor"], system_text(2));
    let heard = Wire::hearing(router, "p1");
    Wire::sending(source, "out0").send(&mpls(
        host.mac("in0"),
        &[(sid["label"].as_u64().unwrap() as u32, 9)],
        &packet(0, 9),
    ));
    assert_eq!(heard.expect(is_test_packet)[..6], [2, 0, 0, 0, 0, 2]);

    wire.send(&lan_hello(3, 1, 5));
    daemon.await_log("the label range is exhausted: 6 more are needed; widen `labels`");
    assert!(host.check().1.contains("exhausted"));
}

#[test]
fn a_driver_that_cannot_redirect_is_refused_or_avoided() {
    needs!("root", "ethtool");
    let rig @ Rig { lab: Lab { host, router, .. }, source } = &Rig::new(true);
    let _daemon = rig.start(CONFIG, "");
    router.run("ethtool -K p1 gro off");
    until(|| host.fetch("/metrics"), |metrics| metrics.contains(r#"interface="in0",mode="tc""#));
    let heard = Wire::hearing(router, "p1");
    Wire::sending(source, "out0").send(&mpls(
        host.mac("in0"),
        &[(labels_of(host, "lag0")[1][0], 9)],
        &packet(0, 9),
    ));
    heard.expect(is_test_packet);
    assert_eq!(
        heard.receive(Duration::from_millis(50)).filter(|frame| is_test_packet(frame)),
        None
    );

    let Rig { lab: Lab { host, .. }, source: _source } = &Rig::new(false);
    let refusal = complaint(
        &mut host.isis_xdp(&format!("run --mode native -c {}", host.write("config.toml", CONFIG))),
    );
    assert!(
        refusal.contains("redirect") && refusal.contains("use --mode auto or --mode tc"),
        "{refusal}"
    );
}

#[test]
fn a_hook_changes_once_at_most_whatever_the_members_do() {
    needs!("root", "ethtool");
    for mode in ["auto", "native"] {
        let rig @ Rig { lab: Lab { host, router, .. }, .. } = &Rig::new(true);
        let daemon = rig.start(CONFIG, &format!("--mode {mode}"));
        // Each answer follows a fresh look at the ports.
        let hooks_after = |line: &str| {
            router.run(line);
            host.fetch("/healthz");
            let program = host.link("in0").get("xdp").is_some();
            (program, host.check().1.contains("in0 has moved to tc mode"))
        };
        for line in ["ip link set p1 down", "ip link set p1 up"].repeat(3) {
            assert_eq!(hooks_after(line), (true, false));
        }
        for line in ["ethtool -K p1 gro off", "ip link set p1 down", "ethtool -K p1 gro on"] {
            assert_eq!(hooks_after(line), (false, mode == "native"), "{line}");
        }
        assert_eq!(daemon.stop().matches("attached to in0").count(), 2);
    }

    // A member that is down at the start counts too.
    let Rig { lab: Lab { host, router, .. }, source: _source } = &Rig::new(true);
    router.run("ethtool -K p1 gro off");
    router.ip("link set p1 down");
    Daemon::configured(host, CONFIG, "").await_log("attached to in0 in tc mode");
}

#[test]
#[ignore = "needs VLAN interfaces; `cargo xtask test` runs it in QEMU"]
fn tags_that_a_vlan_interface_sends_beside_the_frame_are_seen() {
    let Rig { lab: Lab { host, router, .. }, source } = &Rig::new(true);
    router.ip("link add link p0 name p0.42 up type vlan id 42");
    source.ip("link add link out0 name out0.5 up type vlan id 5");
    host.ip("link add link in0 name in0.5 up type vlan id 5");
    let config = host.write("config.toml", CONFIG);
    let refusal = complaint(&mut host.isis_xdp(&format!("run --mode generic -c {config}")));
    assert!(refusal.contains("in0") && refusal.contains("veth hides VLAN tags"), "{refusal}");

    let _daemon = Daemon::configured(host, CONFIG, "");
    Wire::sending(router, "p0.42").send(&hello_to(1, 0xaa));
    until(|| host.bond("lag0"), |bond| rows(&bond["members"][0]["sids"]).len() == 2);
    let (heard, label) = (Wire::hearing(router, "p0"), labels_of(host, "lag0")[0][0]);
    for (interface, flow) in [("out0.5", 2), ("out0", 0)] {
        let frame = mpls(host.mac("in0"), &[(label, 9)], &packet(flow, 200));
        Wire::sending(source, interface).send(&frame);
    }
    let steered =
        heard.expect(|frame| [0, 2].iter().any(|&flow| frame.ends_with(&packet(flow, 8))));
    assert_eq!(steered[12..], [&[0x81, 0, 0, 42, 8, 0][..], &packet(0, 8)].concat());
}
