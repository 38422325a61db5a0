//! STAMP and TWAMP Light in both roles: against frames made here, ourselves and stamp-suite.

mod bursts;

use std::{
    net::UdpSocket,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use isis_tests::{
    becomes, bpf,
    bundle::{HOST_MAC, LACP, MEMBERS, Routed, XOR},
    daemon::{Daemon, Lab, complaint},
    frames::*,
    host::{Host, succeed},
    needs, until,
    wire::Wire,
};
use serde_json::{Value, json};

use crate::probes::{ALL_UP, blamed};

const REFLECT: &str = "reflect = true\nlink_ids = { eth0 = 10, eth1 = 11, eth2 = 65548 }\n";

fn address(number: u8, is_ipv6: bool) -> Octets {
    if is_ipv6 {
        [&[0x20, 1, 0xd, 0xb8][..], &[0; 11], &[number]].concat()
    } else {
        vec![192, 0, 2, number]
    }
}

/// A frame with right checksums. In each pair the source comes first.
fn datagram(
    macs: [[u8; 6]; 2],
    [from, to]: [&[u8]; 2],
    ports: [u16; 2],
    ttl: u8,
    payload: &[u8],
) -> Octets {
    let length = (8 + payload.len() as u16).to_be_bytes();
    let mut udp = [ports.map(u16::to_be_bytes).as_flattened(), &length, &[0, 0], payload].concat();
    let checksum =
        internet_checksum(&[from, to, &[0, 17], &length, &udp, &[0][..udp.len() % 2]].concat());
    udp[6..8].copy_from_slice(if checksum == [0; 2] { &[0xff; 2] } else { &checksum });
    let packet = match (from.try_into(), to.try_into()) {
        (Ok(from), Ok(to)) => [&[8, 0][..], &ipv4(from, to, 17, ttl, &udp)].concat(),
        _ => [&[0x86, 0xdd, 0x60, 0, 0, 0][..], &length, &[17, ttl], from, to, &udp].concat(),
    };
    [&macs[1][..], &macs[0], &packet].concat()
}

/// Older kernels merge IPv4 packets that have the same id only if they have this flag.
fn with_dont_fragment(mut frame: Octets) -> Octets {
    if frame[12..14] == [8, 0] {
        frame[20] = 0x40;
        frame[24..26].fill(0);
        let checksum = internet_checksum(&frame[14..34]);
        frame[24..26].copy_from_slice(&checksum);
    }
    frame
}

const START: [u8; 14] = [0, 0, 0, 9, 1, 2, 3, 4, 5, 6, 7, 8, 0x80, 1];

fn stamp(tlvs: &[&[u8]]) -> Octets {
    [&START[..], &[0xab, 0xcd], &[0; 28], &tlvs.concat()].concat()
}

fn micro_twamp(reflector_id: u8, len: usize) -> Octets {
    [&START[..], &[0, 0, 0, 5, 0, reflector_id], &vec![0; len - 20]].concat()
}

/// The reply, given the time in it, its octets 14 and 15, and all from octet 38 on.
fn reply(time: &[u8], session: [u8; 2], rest: &[&[u8]]) -> Octets {
    [&START[..4], time, &[22, 1], &session, time, &START, &rest.concat()].concat()
}

fn reflector(host: &Host, member: usize) -> Value {
    host.bond("bond0")["members"][member]["reflector"].take()
}

fn start_reflector(host: &Host, config: &str, mode: &str) -> Daemon {
    let daemon = Daemon::configured(host, config, &format!("--mode {mode}"));
    until(|| reflector(host, 0)["addresses"].take(), |addresses| addresses[0] == "192.0.2.2");
    daemon
}

struct Asker {
    wire: Wire,
    is_ipv6: bool,
    port: u16,
    /// Is applied to each request, and to the reply that is expected.
    adjust: fn(Octets) -> Octets,
}

impl Asker {
    fn new(router: &Host, interface: &str, is_ipv6: bool) -> Self {
        Self {
            wire: Wire::hearing(router, interface),
            is_ipv6,
            port: 862,
            adjust: std::convert::identity,
        }
    }

    fn request(&self, payload: &[u8]) -> Octets {
        let [router, host] = [1, 2].map(|number| address(number, self.is_ipv6));
        (self.adjust)(datagram(
            [ROUTER_MAC, HOST_MAC],
            [&router, &host],
            [40_000, self.port],
            61,
            payload,
        ))
    }

    fn next_reply(&self) -> Octets {
        let ports = [self.port, 40_000].map(u16::to_be_bytes).concat();
        self.wire.expect(|frame| {
            frame[..6] == ROUTER_MAC
                && frame.windows(14).any(|part| part == START)
                && frame.windows(4).any(|part| part == ports)
        })
    }

    #[track_caller]
    fn assert_answer(&self, payload: &[u8], vlan: Option<u16>, session: [u8; 2], rest: &[&[u8]]) {
        self.wire.send(&on_vlan(self.request(payload), vlan));
        self.assert_next_reply(payload.len(), vlan, session, rest);
    }

    /// The whole frame must be as expected, checksums and all.
    #[track_caller]
    fn assert_next_reply(&self, len: usize, vlan: Option<u16>, session: [u8; 2], rest: &[&[u8]]) {
        let answer = self.next_reply();
        let time = &answer[answer.len() - len..][4..12];
        let seconds = u64::from(u32::from_be_bytes(time[..4].try_into().unwrap())) - 2_208_988_800;
        assert!(
            seconds.abs_diff(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()) < 60
        );
        let [router, host] = [1, 2].map(|number| address(number, self.is_ipv6));
        let expected = datagram(
            [HOST_MAC, ROUTER_MAC],
            [&host, &router],
            [self.port, 40_000],
            255,
            &reply(time, session, rest),
        );
        assert_eq!(answer, on_vlan((self.adjust)(expected), vlan));
    }
}

fn on_vlan(frame: Octets, vlan: Option<u16>) -> Octets {
    vlan.map_or(frame.clone(), |vlan| tagged(&frame, 0x8100, vlan))
}

fn lab() -> Routed {
    let lab = Routed::new(None);
    lab.ready_for_xdp("off");
    lab
}

#[test]
fn each_form_is_answered_on_its_member_at_both_hooks() {
    needs!("root", "nft", "ethtool");
    let lab @ Routed { host, router, table, .. } = &lab();
    for (mode, vlan, offload) in [
        ("native", None, "off"),
        ("tc", None, "off"),
        ("native", Some(7), "off"),
        ("native", Some(7), "on"),
        ("tc", Some(7), "on"),
    ] {
        lab.ready_for_xdp(offload);
        let on_vlan = vlan.map(|vlan| format!("vlan = {vlan}")).unwrap_or_default();
        let daemon = start_reflector(host, &format!("{table}{REFLECT}{on_vlan}"), mode);
        for (member, is_ipv6) in [(1, false), (2, true)] {
            let (asker, id) = (Asker::new(router, MEMBERS[member], is_ipv6), 10 + member as u8);
            let answer = |payload: &[u8], session, rest: &[&[u8]]| {
                asker.assert_answer(payload, vlan, session, rest)
            };
            let (session, ttl) = ([0xab, 0xcd], &[0, 0, 61, 0, 0, 0][..]);
            answer(&stamp(&[]), session, &[ttl]);
            answer(
                &stamp(&[&[0x80, 11, 0, 4, 0, 5, 0, 0]]),
                session,
                &[ttl, &[0, 11, 0, 4, 0, 5, 0, id]],
            );
            // An unknown TLV of odd length, the member's own id, and padding up to a large frame.
            let (unknown, padding) = (&[0x80, 200, 0, 3, 1, 2, 3][..], &[0x5a; 1281][..]);
            answer(
                &stamp(&[unknown, &[0x80, 11, 0, 4, 0, 5, 0, id], &[0x80, 1, 5, 1], padding]),
                session,
                &[ttl, unknown, &[0, 11, 0, 4, 0, 5, 0, id], &[0, 1, 5, 1], padding],
            );
            answer(&micro_twamp(0, 44), [0; 2], &[&[0, 5, 61, 0, 0, id]]);
            answer(&micro_twamp(id, 50), [0; 2], &[&[0, 5, 61, 0, 0, id], &[0; 6]]);
            answer(&[&START[..], &[0x77; 27]].concat(), [0; 2], &[&[0, 0, 61]]);
            assert_eq!(
                (
                    &reflector(host, member)["answered"],
                    &reflector(host, member)["micro_session_id"]
                ),
                (&json!(6), &json!(id))
            );
        }
        daemon.stop();
    }
}

#[test]
fn tlv_flags_are_set_and_must_be_zero_octets_are_ignored() {
    needs!("root", "nft", "ethtool");
    let Routed { host, router, table, .. } = &lab();
    for mode in ["native", "tc"] {
        let daemon = start_reflector(host, &format!("{table}{REFLECT}"), mode);
        let asker = Asker::new(router, "eth1", false);
        let (ttl, ids) = (&[0, 0, 61, 0, 0, 0][..], &[0x80, 11, 0, 4, 0, 5, 0, 0][..]);
        let answered_ids = &[0, 11, 0, 4, 0, 5, 0, 11][..];
        type Tlvs<'a> = &'a [&'a [u8]];
        let cases: [(Tlvs<'_>, Tlvs<'_>); 9] = [
            // An unknown TLV gets U even if the sender left it out. M, I and the rest are cleared.
            (&[&[0x7f, 200, 0, 1, 9], ids], &[&[0x80, 200, 0, 1, 9], answered_ids]),
            (&[&[0xff, 11, 0, 4, 0, 5, 0, 0]], &[answered_ids]),
            // Short TLVs at the very end.
            (&[ids, &[0x80, 1, 0, 0]], &[answered_ids, &[0, 1, 0, 0]]),
            (&[&[0x80, 1, 0, 1, 7], &[0, 9, 0, 1, 7]], &[&[0, 1, 0, 1, 7], &[0x80, 9, 0, 1, 7]]),
            // A length that is wrong for the type. What follows a malformed TLV is only copied.
            (&[&[0x80, 11, 0, 2, 0, 5], ids], &[&[0x40, 11, 0, 2, 0, 5], ids]),
            // Lengths that run past the packet, and a header that is cut off.
            (&[&[0x80, 11, 0, 4, 0, 5, 0]], &[&[0x40, 11, 0, 4, 0, 5, 0]]),
            (&[&[0x80, 200, 1, 0], ids], &[&[0xc0, 200, 1, 0], ids]),
            (&[ids, &[0x80, 1]], &[answered_ids, &[0x40, 1]]),
            // TWAMP's padding of zeros is no TLV.
            (&[&[0; 20]], &[&[0; 20]]),
        ];
        for (tlvs, answered) in cases {
            asker.assert_answer(&stamp(tlvs), None, [0xab, 0xcd], &[ttl, &answered.concat()]);
        }

        // Without a session id, octets 16 to 19 could be taken for another member's ids.
        let ids_only = [&[0, 5, 0, 10][..], &[0; 24]].concat();
        for (session, must_be_zero, tlv, answered) in [
            ([0xab, 0xcd], &[0xff; 28][..], ids, answered_ids),
            ([0xab, 0xcd], &[0xff; 28], &[], &[]),
            ([0, 0], &[0xff; 28], ids, answered_ids),
            ([0, 0], &[0xff; 28], &[], &[]),
            ([0, 0], &ids_only, ids, answered_ids),
        ] {
            let request = [&START[..], &session, must_be_zero, tlv].concat();
            asker.assert_answer(&request, None, session, &[ttl, answered]);
        }
        // If they could be this member's ids, one reply serves both kinds of sender.
        let request = [&micro_twamp(0, 44), ids].concat();
        asker.assert_answer(&request, None, [0; 2], &[&[0, 5, 61, 0, 0, 11], answered_ids]);
        daemon.stop();
    }
}

#[test]
fn the_reflector_answers_on_the_configured_port_alone_and_holds_it() {
    needs!("root", "nft", "ethtool");
    let Routed { host, router, table, .. } = &lab();
    let config = format!("reflector_port = 50000\n{table}{REFLECT}");
    let bind = || host.enter(|| UdpSocket::bind("0.0.0.0:50000"));
    for mode in ["native", "tc"] {
        let daemon = start_reflector(host, &config, mode);
        assert_eq!(bind().unwrap_err().kind(), std::io::ErrorKind::AddrInUse);
        let default = Asker::new(router, "eth1", false);
        default.wire.send(&default.request(&stamp(&[])));
        let asker = Asker { port: 50_000, ..default };
        asker.assert_answer(&stamp(&[]), None, [0xab, 0xcd], &[&[0, 0, 61, 0, 0, 0]]);
        assert_eq!(reflector(host, 1)["answered"], 1);
        daemon.stop();
    }

    // This comes last, because a process that another test forks can keep the socket open for a while.
    let _other_program = bind().unwrap();
    let run = format!("run -c {}", host.write("taken.toml", &config));
    let error = complaint(&mut host.isis_xdp(&run));
    assert!(error.contains("port 50000; choose another `reflector_port`"), "{error}");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_replies_keep_to_their_member_when_another_bond_has_xdp() {
    // Plain cables, because generic XDP skips the frames that `Routed` relays.
    let (host, router) = (&Host::default(), &Host::default());
    for member in MEMBERS {
        host.cable(member, router, member);
        router.run(&format!("ethtool -K {member} gro on"));
    }
    let table = isis_tests::bundle::route(host, router, &MEMBERS, Some(XOR));
    // From now on the kernel asks the bond about every `XDP_TX` of a member, in every namespace.
    let elsewhere = Host::default();
    elsewhere.ip("link add other up type bond mode balance-xor");
    let _link = bpf::attach(&bpf::empty(), &elsewhere, "other");
    for mode in ["native", "generic"] {
        let daemon = start_reflector(host, &format!("{table}{REFLECT}"), mode);
        // All replies are one flow, so the bond's hash would send them by one member.
        for (member, id) in MEMBERS.into_iter().zip(10..) {
            let asker = Asker::new(router, member, false);
            asker.assert_answer(&micro_twamp(0, 44), None, [0; 2], &[&[0, 5, 61, 0, 0, id]]);
        }
        daemon.stop();
    }
}

#[test]
fn auto_answers_on_a_veth_that_cannot_send_from_xdp() {
    needs!("root", "nft");
    let Routed { host, router, table, .. } = &Routed::new(None);
    let _daemon = start_reflector(host, &format!("{table}{REFLECT}"), "auto");
    let asker = Asker::new(router, "eth1", false);
    asker.assert_answer(&micro_twamp(0, 44), None, [0; 2], &[&[0, 5, 61, 0, 0, 11]]);
}

#[test]
fn strangers_reflectors_short_requests_and_floods_are_refused() {
    needs!("root", "nft", "ethtool");
    let Routed { host, router, table, .. } = &lab();
    for mode in ["native", "tc"] {
        let daemon = start_reflector(host, &format!("{table}{REFLECT}"), mode);
        let asker = Asker::new(router, "eth1", false);
        let between = |from: [u8; 4], to: u8, port| {
            datagram(
                [ROUTER_MAC, HOST_MAC],
                [&from, &[192, 0, 2, to]],
                [port, 862],
                61,
                &stamp(&[]),
            )
        };
        let mut broadcast = asker.request(&stamp(&[]));
        broadcast[..6].fill(0xff);
        let mut flooded = asker.request(&stamp(&[]));
        flooded[5] = 0x77;
        let mut fragment = asker.request(&stamp(&[]));
        fragment[20] = 0x20;
        asker.wire.send_all(&[
            between([203, 0, 113, 1], 2, 40_000),
            between([192, 0, 2, 1], 2, 862),
            between([192, 0, 2, 2], 2, 40_000),
            asker.request(&reply(&[0xee; 8], [0; 2], &[&[0; 6]])),
            asker.request(&START),
            asker.request(&micro_twamp(0, 43)),
            asker.request(&micro_twamp(10, 44)),
            asker.request(&stamp(&[&[0x80, 11, 0, 4, 0, 5, 0, 10]])),
            between([192, 0, 2, 1], 3, 40_000),
            tagged(&asker.request(&stamp(&[])), 0x8100, 9),
            broadcast,
            flooded,
            fragment,
        ]);
        // If any of those requests was answered, its reply would come before this one.
        asker.assert_answer(&micro_twamp(0, 45), None, [0; 2], &[&[0, 5, 61, 0, 0, 11, 0]]);
        let refused =
            json!({"off_link": 1, "reflector": 3, "too_short": 2, "other_member": 2, "rate": 0});
        assert_eq!(
            (&reflector(host, 1)["answered"], &reflector(host, 1)["refused"]),
            (&json!(1), &refused)
        );

        let (flood, start) = (vec![asker.request(&stamp(&[])); 5000], Instant::now());
        let counts = until(
            || (asker.wire.send_all(&flood), reflector(host, 1)).1,
            |counts| counts["refused"]["rate"] != 0,
        );
        let answered = counts["answered"].as_f64().unwrap();
        assert!(answered <= 10_000.0 * (start.elapsed().as_secs_f64() + 0.125), "{counts}");
        assert!(
            host.metric(r#"reflections_refused_total{bond="bond0",member="eth1",reason="rate"}"#)
                > Some(0)
        );
        daemon.stop();
    }
}

fn sessions_find_a_dead_member(lab: &Routed, method: &str, peer: &str, modes: [&str; 2]) {
    let Routed { host, router, table, .. } = lab;
    let reflector =
        Daemon::configured(router, &format!("{table}{REFLECT}"), &format!("--mode {}", modes[1]));
    let config = format!("{table}probe = {{ method = '{method}', peer = '{peer}' }}");
    let sender = Daemon::configured(host, &config, &format!("--mode {}", modes[0]));
    host.await_probes(ALL_UP);
    becomes(|| host.check().0, 0);
    let events = host.watch();
    lab.break_member(1, "in", "meta length > 1400");
    host.await_probes(["up", "lossy", "up"]);
    lab.break_member(1, "out", "");
    host.await_probes(["up", "down", "up"]);
    lab.mend();
    reflector.stop();
    host.await_finding("probes-unanswered");
    assert_eq!(blamed(&events), ["eth1"]);
    sender.stop();
}

#[test]
fn our_sender_and_our_reflector_run_a_session_on_each_member() {
    needs!("root", "nft", "ethtool");
    let lab = &lab();
    sessions_find_a_dead_member(lab, "stamp", "2001:db8::1", ["native", "tc"]);
    sessions_find_a_dead_member(lab, "twamp-light", "192.0.2.1", ["native", "native"]);
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_each_session_keeps_to_its_member_and_its_vlan() {
    let lab = &Routed::new(Some(LACP));
    lab.ready_for_xdp("on");
    for (end, number) in [(&lab.host, 2), (&lab.router, 1)] {
        end.ip_batch(&format!("link add link bond0 name bond0.7 up type vlan id 7\naddress add 198.51.100.{number}/24 dev bond0.7"));
    }
    sessions_find_a_dead_member(lab, "stamp", "198.51.100.1", ["native", "tc"]);
    sessions_find_a_dead_member(lab, "twamp-light", "2001:db8::1", ["native", "native"]);
}

#[test]
fn stamp_suite_accepts_our_replies() {
    needs!("root", "nft", "ethtool", "stamp-suite");
    let Routed { host, router, table, .. } = &lab();
    isis_tests::bundle::rehash(router, 1, &["eth1"]);
    for mode in ["native", "tc"] {
        let daemon = start_reflector(host, &format!("{table}{REFLECT}"), mode);
        let ask = |arguments: &str| {
            let line = format!(
                "--count 5 --send-delay 10 --timeout 1 --output-format json --micro-session-id 5 {arguments}"
            );
            let output = router.command("stamp-suite").args(line.split(' ')).output().unwrap();
            let summary = String::from_utf8(output.stdout).unwrap();
            serde_json::from_str::<Value>(summary.lines().last().unwrap()).unwrap()["packets_received"].take()
        };
        for to in ["-r 192.0.2.2", "-r 2001:db8::2 -S ::"] {
            becomes(|| ask(&format!("{to} --ssid 7 --reflector-member-link-id 11")), 5);
            becomes(|| ask(&format!("{to} --extra-padding 999")), 5);
        }
        assert_eq!(ask("-r 192.0.2.2 --reflector-member-link-id 12"), 0);
        assert_eq!(reflector(host, 1)["refused"]["other_member"], 5);
        daemon.stop();
    }
}

#[test]
fn stamp_suite_answers_our_probes() {
    needs!("root", "nft", "stamp-suite");
    let Routed { host, router, table, .. } = &Routed::new(None);
    let arguments =
        "--is-reflector --local-addr 192.0.2.1 --local-port 8620 --reflector-member-link-id 77";
    let _reflector = router.spawn(router.command("stamp-suite").args(arguments.split(' ')));
    // stamp-suite does not know about members, so all its replies come by one member.
    isis_tests::bundle::rehash(router, 1, &["eth1"]);
    for method in ["stamp", "twamp-light"] {
        let tap = Wire::hearing(router, "eth1");
        let daemon = Daemon::configured(
            host,
            &format!("{table}probe = {{ method = '{method}', port = 8620 }}"),
            "",
        );
        let events = host.watch();
        // In STAMP it claims micro sessions, and RFC 9534 then forbids us to count a stray reply.
        let (states, code, status) = match method {
            "stamp" => (["unknown", "up", "unknown"], "probes-misrouted", 1),
            _ => (["up"; 3], "probes-outward-only", 0),
        };
        host.await_probes(states);
        assert_eq!(host.await_finding(code)["values"]["ports"], json!(["eth0", "eth2"]));
        if method == "stamp" {
            let own_id = (host.bond("bond0")["members"][1]["link_id"].as_u64().unwrap() as u16)
                .to_be_bytes();
            tap.expect(|frame| {
                frame.len() == 1514
                    && frame[86..94] == [0x80, 11, 0, 4, own_id[0], own_id[1], 0, 77]
            });
        }
        crate::probes::let_run(host, 40);
        assert_eq!((host.check().0, blamed(&events)), (status, vec![]));
        assert!(succeed(&mut host.isis_xdp("show bonds")).contains("ROUND TRIP"));
        daemon.stop();
    }
}

#[test]
fn our_sender_learns_no_id_from_a_tlv_that_is_flagged() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::default();
    host.ip("address add 192.0.2.2/24 dev eth0");
    router.ip("address add 192.0.2.1/24 dev p0");
    let socket = router.enter(|| UdpSocket::bind("192.0.2.1:862").unwrap());
    socket.set_read_timeout(Some(isis_tests::patience())).unwrap();
    let config = "bundle = [{ name = 'bond0', members = ['eth0'], probe = { method = 'stamp', peer = '192.0.2.1' } }]";
    let _daemon = Daemon::configured(host, config, "");
    // Answers one request as the member `id`, and returns the id that the request asked for.
    let answer = |flags: u8, id: u8| {
        let mut packet = [0; 1500];
        let (len, sender) = socket.recv_from(&mut packet).unwrap();
        packet.copy_within(..14, 24);
        packet[44] = flags;
        let asked = std::mem::replace(&mut packet[51], id);
        socket.send_to(&packet[..len], sender).unwrap();
        asked
    };
    for flags in [0x80, 0x40, 0x20] {
        assert_eq!([(); 4].map(|()| answer(flags, 66)), [0; 4], "flags {flags:#x}");
    }
    becomes(|| answer(0, 77), 77);
}

#[test]
fn addresses_that_are_not_answered_on_are_a_warning() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    host.ip_batch("link set eth0 addrgenmode none\naddress flush dev eth0");
    let config = "bundle = [{ name = 'lag0', members = ['eth0'], reflect = true }]";
    let _daemon = Daemon::configured(host, config, "");
    assert_eq!(host.await_finding("reflector-no-address")["status"], "warning");
    for subnet in 1..=8 {
        host.ip(&format!("address add 10.0.{subnet}.2/24 dev eth0"));
    }
    host.await_no_finding("reflector-no-address");
    assert_eq!(host.finding("reflector-too-many-addresses"), None);
    host.ip("address add 10.0.9.2/24 dev eth0");
    assert_eq!(host.await_finding("reflector-too-many-addresses")["values"]["limit"], 8);
}
