//! Label stacks for remote members, from captures and the daemon, and probes along them.

use std::time::Instant;

use isis_tests::{
    daemon::{Daemon, Lab, rows},
    domain::{RemoteBundle, drop_ip_at},
    frames::*,
    frr::{self, Frr, ISISD},
    host::Host,
    needs, pcap, until,
    wire::Wire,
};
use serde_json::{Value, json};

use crate::diagnose::diagnose;

const IPV6: u8 = 0x80;
const BACKUP: u8 = 0x40;
const SET: u8 = 0x08;

/// Router 1's label towards router 2 is 1002, and its IPv6 label is 61002.
fn to(from: u32, neighbor: u32, metric: u32) -> Octets {
    let label = 1000 * from + neighbor;
    let sids = [adj_sid(BACKUP, 90_000 + label), adj_sid(IPV6, 60_000 + label), adj_sid(0, label)];
    tlv(22, &is_neighbor(neighbor, 0, metric, &sids))
}

fn router(number: u32, tlvs: &[Octets]) -> Lsp {
    lsp(number, 1, tlvs).with(&[hostname(&format!("r{number}"))])
}

fn overloaded(lsp: &Lsp) -> Octets {
    let mut pdu = lsp.pdu();
    pdu[26] |= 4;
    set_checksum(&mut pdu);
    ethernet(&pdu)
}

/// Router 1 reaches 4 through 2, or at a higher metric through 3. Router 4 has a bundle to 5.
fn square() -> [Lsp; 5] {
    let members = descriptor(&[1, 2], &[labels(0, &[41, 42]), labels(IPV6, &[61, 62])]);
    [
        router(1, &[to(1, 2, 10), to(1, 3, 10)]),
        router(2, &[to(2, 1, 10), to(2, 4, 10)]),
        router(3, &[to(3, 1, 10), to(3, 4, 20)]),
        router(4, &[to(4, 2, 10), to(4, 3, 20), to(4, 5, 10), bundle(5, &[members])]),
        router(5, &[to(5, 4, 10)]),
    ]
}

/// The exit code, each path's labels, and the complaints. `changed` come first, and so win.
fn ask(changed: &[Octets], arguments: &str) -> (i32, Value, String) {
    let frames = [changed, &square().map(|lsp| lsp.frame())].concat();
    let (code, out, complaints) =
        pcap::run(&format!("show paths --json {arguments}"), &pcap::of(&frames));
    let paths: Value = serde_json::from_str(&out).unwrap_or(json!([]));
    (code, rows(&paths).iter().map(|path| path["labels"].clone()).collect(), complaints)
}

const QUERY: &str = "--router r4 --neighbor r5 --from r1";

#[track_caller]
fn assert_paths(changed: &[Octets], arguments: &str, expected: Value, words: &str) {
    let (code, labels, complaints) = ask(changed, arguments);
    assert_eq!(labels, expected, "{complaints}");
    assert_eq!(code, i32::from(rows(&expected).iter().all(Value::is_null)));
    assert!(
        complaints.contains(words) && complaints.is_empty() == words.is_empty(),
        "{complaints}"
    );
}

#[test]
fn the_stack_follows_the_shortest_usable_path() {
    let [_, r2, r3, r4, _] = square();
    let (by_2, by_3) =
        (json!([[1002, 2004, 41], [1002, 2004, 42]]), json!([[1003, 3004, 41], [1003, 3004, 42]]));
    let r2_with = |link: Octets| router(2, &[to(2, 1, 10), link]).frame();
    let nothing = json!([null, null]);
    assert_paths(&[], QUERY, by_2.clone(), "");
    assert_paths(&[], "--router r4 --from r1", by_2.clone(), "");
    assert_paths(&[hello_to(1, 0xaa)], "--router r4 --neighbor r5", by_2.clone(), "");
    assert_paths(&[], "--router r4 --neighbor r5 --from r4", json!([[41], [42]]), "");
    assert_paths(
        &[],
        &format!("{QUERY} --family ipv6"),
        json!([[61002, 62004, 61], [61002, 62004, 62]]),
        "",
    );
    assert_paths(&[overloaded(&r4)], QUERY, by_2, "");
    assert_paths(&[overloaded(&r2)], QUERY, by_3.clone(), "");
    assert_paths(
        &[overloaded(&r2), overloaded(&r3)],
        QUERY,
        nothing.clone(),
        "the shortest crosses r2",
    );
    assert_paths(&[router(2, &[to(2, 4, 10)]).frame()], QUERY, by_3.clone(), "");
    assert_paths(&[r2_with(to(2, 4, 0xff_ffff))], QUERY, by_3.clone(), "");
    let only_ipv6 = r2_with(link(4, &[adj_sid(IPV6, 777)]));
    assert_paths(
        std::slice::from_ref(&only_ipv6),
        QUERY,
        by_3,
        "r2 advertises no usable IPv4 Adj-SID for its link to r4",
    );
    let both = [only_ipv6, router(3, &[]).frame()];
    assert_paths(&both, QUERY, json!([[61002, 777, 61], [61002, 777, 62]]), "");
    assert_paths(
        &both,
        &format!("{QUERY} --family ipv4"),
        nothing.clone(),
        "r2 advertises no usable IPv4",
    );
    assert_paths(
        &[router(1, &[]).frame()],
        QUERY,
        nothing,
        "no two-way IPv4 links lead from r1 to r4",
    );
    for (arguments, words) in [
        ("--router r4 --neighbor r5", "with --from"),
        ("--router r44 --from r1", "did you mean `r4`"),
        ("--router r4 --neighbor r1 --from r1", "no member and no link towards `r1`"),
        ("", "name the router"),
    ] {
        assert_paths(&[], arguments, json!([]), words);
    }
}

#[test]
fn only_a_label_of_its_own_selects_a_member_or_a_parallel_link() {
    let r4 = |tlvs: &[Octets]| [router(4, &[to(4, 2, 10)]).with(tlvs).frame()];
    let with = |descriptors: &[Octets], more: &[Octets]| {
        r4(&[to(4, 5, 10), bundle(5, descriptors), more.concat()])
    };
    let from_4 = "--router r4 --neighbor r5 --from r4";
    let first = descriptor(&[1], &[labels(0, &[41])]);
    let bare = with(&[first.clone(), descriptor(&[2], &[])], &[]);
    assert_paths(
        &bare,
        from_4,
        json!([[41], null]),
        "r4 advertises no IPv4 Adj-SID for its member 2 towards r5",
    );
    let shared = with(&[first, descriptor(&[2, 3], &[labels(SET, &[50, 50])])], &[]);
    assert_paths(&shared, from_4, json!([[41], null, null]), "label 50 for its member 2");

    let indexes = [descriptor(&[1, 2], &[tlv(41, &[0, 1, 0, 0, 0, 9, 0, 0, 0, 10])])];
    let ranges =
        [&[0, 0, 0, 10, 1, 3, 0, 0x3e, 0x80][..], &[0, 0, 5, 1, 3, 0, 0x4e, 0x20]].concat();
    assert_paths(
        &with(&indexes, &[capability(&tlv(2, &ranges))]),
        from_4,
        json!([[16_009], [20_000]]),
        "",
    );
    assert_paths(&with(&indexes, &[]), from_4, json!([null, null]), "no global block");

    let parallel = [7, 8]
        .map(|id| link(5, &[tlv(4, &[0, 0, 0, id, 0, 0, 0, 0]), adj_sid(0, 40 + u32::from(id))]));
    let frames = [&r4(&parallel)[..], &square().map(|lsp| lsp.frame())].concat();
    let paths = pcap::show(&format!("paths {QUERY}"), &pcap::of(&frames));
    let brief =
        Value::from_iter(rows(&paths).iter().map(|path| json!([path["link_id"], path["labels"]])));
    assert_eq!(brief, json!([[7, [1002, 2004, 47]], [8, [1002, 2004, 48]]]));
}

fn capability(sub_tlvs: &[u8]) -> Octets {
    tlv(242, &[&[10, 0, 0, 1, 0], sub_tlvs].concat())
}

#[test]
fn lans_and_topologies_choose_the_sid() {
    // Routers 1, 2 and 4 share one LAN, and 4, 5 and 6 another.
    let lan_sid = |kind, neighbor, labels: &[u32]| {
        let labels = labels.iter().flat_map(|label| label.to_be_bytes()[1..].to_vec()).collect();
        let fields = if kind == 32 {
            [vec![0x30, 1], system(neighbor)]
        } else {
            [system(neighbor), vec![0x30, 1]]
        };
        tlv(kind, &[fields.concat(), labels].concat())
    };
    let on_lan = |dis, sids: &[Octets]| tlv(22, &is_neighbor(dis, 1, 10, sids));
    let lan = |dis, routers: [u32; 3]| {
        lsp(dis, 1, &routers.map(|id| tlv(22, &is_neighbor(id, 0, 0, &[])))).pseudonode(1)
    };
    let members = descriptor(&[1, 2], &[lan_sid(42, 5, &[51, 52]), lan_sid(42, 6, &[71, 72])]);
    let lans = [
        router(1, &[on_lan(2, &[lan_sid(32, 2, &[112]), lan_sid(32, 4, &[114])])]),
        router(4, &[on_lan(2, &[]), on_lan(5, &[]), bundle_to(&system(5), 1, &[], &[members])]),
        router(5, &[on_lan(5, &[])]),
        router(6, &[on_lan(5, &[])]),
        lan(2, [1, 2, 4]),
        lan(5, [4, 5, 6]),
    ]
    .map(|lsp| lsp.frame());
    assert_paths(&lans, QUERY, json!([[114, 51], [114, 52]]), "");
    assert_paths(&lans, "--router r4 --neighbor r6 --from r1", json!([[114, 71], [114, 72]]), "");

    // Only the way through router 3 is in the IPv6 topology.
    let in_ipv6 = |neighbor| {
        tlv(
            222,
            &[vec![0, 2], is_neighbor(neighbor, 0, 10, &[adj_sid(IPV6, 600 + neighbor)])].concat(),
        )
    };
    let [r1, _, r3, r4, _] = square();
    let r3 = r3.with(&[in_ipv6(1), in_ipv6(4)]);
    let mut frames =
        [r1.with(&[in_ipv6(3)]), r3.clone(), r4.with(&[in_ipv6(3)])].map(|lsp| lsp.frame());
    let query = &format!("{QUERY} --family ipv6");
    assert_paths(&frames, query, json!([[603, 604, 61], [603, 604, 62]]), "");
    frames[1] = r3.with(&[tlv(229, &[0, 0, 0x80, 2])]).frame();
    assert_paths(&frames, query, json!([null, null]), "the shortest crosses r3");
}

#[test]
fn deep_stacks_and_outdated_lsps_are_warned_of() {
    let by_2 = json!([[1002, 2004, 41], [1002, 2004, 42]]);
    let [r1, r2, ..] = square();
    let limited =
        |lsp: &Lsp, depth| [lsp.clone().with(&[capability(&tlv(23, &[2, 1, 1, depth]))]).frame()];
    assert_paths(
        &limited(&r1, 2),
        QUERY,
        by_2.clone(),
        "3 labels at r1, which is deeper than its advertised limit (MSD) of 2",
    );
    assert_paths(&limited(&r2, 2), QUERY, by_2.clone(), "");
    let narrow = router(2, &[to(2, 1, 10), link(4, &[adj_sid(0, 2004), tlv(15, &[1, 1])])]);
    assert_paths(&limited(&narrow, 9), QUERY, by_2, "2 labels at r2");

    let mut listed = square();
    listed[1].sequence = 2;
    let listing = csnp(1, [0, u32::MAX], &listed.each_ref(), Auth::None);
    let mut frames = pcap::at_once(&square().map(|lsp| lsp.frame()));
    let start = frames[0].0;
    frames.extend([10.0, 20.0, 30.0].map(|later| (start + later, listing.clone())));
    let (code, _, complaints) = pcap::run(&format!("show paths {QUERY}"), &pcap::timed(&frames));
    assert!(code == 0 && complaints.contains("an LSP of r2 is outdated"), "{complaints}");
}

#[test]
fn the_daemon_starts_at_its_neighbour_and_the_maps_work_without_it() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    assert_eq!(diagnose(host, "--router r4").0, 3);
    let daemon = Daemon::start(host, "-i eth0 --keep");
    let greeting =
        hello(1, 600, &[three_way(0, Some(0xaa)), tlv(132, &[192, 0, 2, 1])], Auth::None);
    lab.deliver(&[&[greeting][..], &square().map(|lsp| lsp.frame())].concat());
    until(
        || diagnose(host, "--router r4"),
        |(code, text)| *code == 3 && text.contains("this host has no IPv4 address"),
    );

    host.ip("address add 192.0.2.2/24 dev eth0");
    let paths = host.show("paths --router r4 --neighbor r5");
    assert_eq!(
        json!([paths[1]["link_id"], paths[1]["labels"], paths[1]["command"]]),
        json!([
            2,
            [1002, 2004, 42],
            "ip route add PREFIX encap mpls 1002/2004/42 via 192.0.2.1 dev eth0"
        ])
    );
    assert_eq!(
        serde_json::from_str::<Value>(&host.fetch("/v1/paths?router=r4&neighbor=r5")).unwrap(),
        paths
    );
    assert_eq!(host.show("paths --router r4 --neighbor r5 --from r2")[0]["command"], Value::Null);
    for (query, status) in [("", 400), ("router=r4&level=3", 400), ("router=nobody", 422)] {
        assert_eq!(host.get(&format!("http://127.0.0.1:9668/v1/paths?{query}")).unwrap().0, status);
    }
    daemon.stop();
    assert_eq!(host.show(&format!("paths {QUERY}"))[1]["labels"], paths[1]["labels"]);
}

#[test]
fn a_neighbours_silent_member_is_named_in_either_family_within_the_budget() {
    needs!("root", "nft");
    let lab @ RemoteBundle { host, .. } = &RemoteBundle::default();
    lab.break_member(3);
    let (sent, own_mac) = (Wire::tapping(host, "eth0"), host.mac("eth0"));
    for family in ["ipv4", "ipv6"] {
        let start = Instant::now();
        let (code, text) = diagnose(host, &format!("--router core1 --family {family}"));
        assert!(
            code == 2 && text.contains("member 3 from core1 to core2 drops all traffic"),
            "{text}"
        );
        assert_eq!(text.matches("drops").count(), 1, "{text}");
        let allowed = start.elapsed().as_secs_f64() * 20.0;
        let mut probes = sent.drain();
        probes.retain(|frame| frame[12..14] == [0x88, 0x47]);
        assert!(probes.len() >= 3 * 48 && probes.len() as f64 <= allowed, "{}", probes.len());
        assert!(probes.iter().all(|frame| frame[6..12] == own_mac));
    }
}

/// The host, then FRR routers 1 to 4 in a row. Routers 3 and 4 are joined by a bond, and isis-xdp
/// advertises and steers to its members beside router 3.
#[test]
#[ignore = "needs MPLS forwarding and the bonding driver; `cargo xtask test` runs it in QEMU"]
fn in_a_guest_a_remote_member_is_named_and_a_fault_on_the_way_is_not() {
    needs!("root", ISISD, "nft");
    let [host, r1, r2, r3, r4] = &[(); 5].map(|()| Host::default());
    host.cable("east", r1, "west");
    r1.cable("east", r2, "west");
    r2.cable("east", r3, "west");
    r3.cable("frr", r3, "speaker");
    let members = ["m1", "m2", "m3"];
    for member in members {
        r3.cable(member, r4, member);
    }
    for (router, bond) in [(r3, "east"), (r4, "west")] {
        let enslave = members.map(|port| {
            format!("link set {port} down\nlink set {port} master {bond}\nlink set {port} up\n")
        });
        router.ip_batch(&format!(
            "link add name {bond} up type bond mode balance-xor xmit_hash_policy layer3+4\n{}",
            enslave.concat()
        ));
    }
    host.ip_batch("address add 10.0.0.1/24 dev east\nroute add default via 10.0.0.2");
    r3.ip_batch("address add 169.254.25.0/31 dev frr\naddress add 169.254.25.1/31 dev speaker");
    let start = |(number, router): (u32, &Host)| {
        router.ip(&format!("address add 10.0.{}.2/24 dev west", number - 1));
        router.ip(&format!("address add 10.9.9.{number}/32 dev lo"));
        router.set("ipv4/ip_forward", "1");
        router.set("mpls/platform_labels", "100000");
        let mut interfaces = vec!["west"];
        if number < 4 {
            router.ip(&format!("address add 10.0.{number}.1/24 dev east"));
            interfaces.push("east");
        }
        for interface in interfaces.iter().chain(&["lo"]) {
            router.set(&format!("mpls/conf/{interface}/input"), "1");
        }
        interfaces.extend((number == 3).then_some("frr"));
        let config =
            frr::config(number, &interfaces, "isis hello-multiplier 60", "segment-routing on");
        let config = config.replace("no hostname dynamic", "hostname dynamic");
        Frr::start(
            router,
            &format!(
                "hostname r{number}\n{config}interface lo\n ip router isis lab\n isis passive\n"
            ),
        )
    };
    let _routers = Vec::from_iter((1..).zip([r1, r2, r3, r4]).map(start));
    let _steering = Daemon::configured(
        r3,
        "speaker = { interface = 'speaker', net = '49.0001.0000.0000.0103.00', alias = '0000.0000.0003' }
        steering = { from = ['west'], labels = [30000, 30999] }
        bundle = [{ name = 'east', advertise = true, link_ids = { m1 = 1, m2 = 2, m3 = 3 } }]",
        "",
    );
    let _daemon = Daemon::configured(
        host,
        "speaker = { interface = 'east', net = '49.0001.0000.0000.00aa.00' }",
        "",
    );

    let query = "--router r3 --neighbor r4";
    let show = || host.isis_xdp(&format!("show paths {query}")).output().unwrap();
    let table = until(show, |output| {
        String::from_utf8_lossy(&output.stdout).matches("ip route add").count() == 3
    });
    assert!(String::from_utf8_lossy(&table.stdout).contains("r1 > r2 > r3 > r4"));
    until(|| r4.ip("route"), |routes| routes.contains("10.0.0.0/24"));
    let (_, healthy) = until(|| diagnose(host, query), |(code, _)| *code == 0);
    assert!(healthy.contains("all 3 members from r3 to r4 pass"), "{healthy}");

    // The command that `show paths` prints puts the host's own traffic on that member.
    let command = host.show(&format!("paths {query}"))[1]["command"].take();
    host.run(&command.as_str().unwrap().replace("PREFIX", "198.51.100.0/24"));
    let heard = Wire::hearing(r4, "m2");
    host.enter(|| {
        std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(b"by member 2", "198.51.100.1:9")
    })
    .unwrap();
    heard.expect(|frame| frame.ends_with(b"by member 2"));

    drop_ip_at(r4, "m2");
    drop_ip_at(r3, "m2");
    let (code, text) = diagnose(host, query);

    assert!(
        code == 2 && text.contains("member 2 from r3 to r4 drops all traffic: it lost 48 of 48"),
        "{text}"
    );
    assert_eq!(text.matches("drops").count(), 1, "{text}");

    // Without a route back from router 4, labels bring the probes home.
    r4.ip("route add blackhole 10.0.0.1/32");
    r3.nft("delete table netdev faults");
    let report: Value =
        serde_json::from_str(&diagnose(host, &format!("{query} --json")).1).unwrap();
    let states = Value::from_iter(
        rows(&report["bundles"][0]["members"]).iter().map(|member| member["state"].clone()),
    );
    assert_eq!(states, json!(["up", "down", "up"]), "{report}");

    r4.nft("delete table netdev faults");
    r2.nft("table netdev faults { chain east { type filter hook egress device east priority 0; meta protocol { ip, 0x8847 } drop; }; }");
    let (code, text) = diagnose(host, query);

    assert!(
        code == 3 && text.contains("probes get as far as r2") && !text.contains("drops"),
        "{text}"
    );
}
