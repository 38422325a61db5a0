//! Links: how they are read, joined with their members, drawn, and followed over time.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    needs, pcap,
};
use serde_json::{Value, json};

fn address(host: u8) -> Octets {
    tlv(6, &[192, 0, 2, host])
}

fn in_topology(kind: u8, mt_id: u8, entry: &[u8]) -> Octets {
    tlv(kind, &[&[0, mt_id], entry].concat())
}

fn narrow(router: u32, metric: u8) -> Octets {
    tlv(2, &[vec![0, metric, 0x80, 0x80, 0x80], system(router), vec![0]].concat())
}

fn capture(lsps: &[Lsp]) -> Octets {
    pcap::of(&Vec::from_iter(lsps.iter().map(Lsp::frame)))
}

/// The values at these JSON pointers, for each row.
fn columns<const N: usize>(subject: &str, lsps: &[Lsp], pointers: [&str; N]) -> Value {
    let shown = pcap::show(subject, &capture(lsps));
    let row = |row: &Value| json!(pointers.map(|pointer| row.pointer(pointer)).to_vec());
    rows(&shown).iter().map(row).collect()
}

fn every_kind() -> Vec<Lsp> {
    let sids = [
        tlv(31, &[0x70, 2, 0, 0x3a, 0x98]),
        tlv(32, &[vec![0x80, 1], system(9), vec![0, 0, 0, 7]].concat()),
    ];
    let attributes = [address(1), tlv(8, &[192, 0, 2, 2]), bandwidth(100.0), sids.concat()];
    vec![
        lsp(1, 1, &[hostname("r1"), link(2, &attributes), narrow(3, 63)]),
        lsp(1, 1, &[in_topology(222, 2, &is_neighbor(4, 5, 0xff_fffe, &[]))]).fragment(1),
        linked(2, 1, &[1]),
    ]
}

#[test]
fn a_link_has_its_metric_attributes_and_sids_in_the_kernel_as_in_a_capture() {
    let expected = json!({
        "level": 2, "instance": 0, "topology": 0, "node": "0000.0000.0001.00", "hostname": "r1",
        "neighbor": "0000.0000.0002.00", "neighbor_hostname": "r2", "metric": 10, "mt_ids": [0],
        "attributes": {
            "ipv4_interface_address": "192.0.2.1", "ipv4_neighbor_address": "192.0.2.2",
            "max_bandwidth_bps": 100_000_000_000u64,
        },
        "sids": [
            {"label": 15000, "weight": 2, "flags": ["B", "V", "L"]},
            {"index": 7, "weight": 1, "flags": ["F"], "lan_neighbor": "0000.0000.0009"},
        ],
        "two_way": true, "members": null,
    });
    let links = pcap::show("links", &capture(&every_kind()));
    assert_eq!(links[0], expected);
    assert_eq!(
        columns("links --router r1", &every_kind(), ["/metric", "/mt_ids", "/two_way"]),
        json!([[10, [0], true], [63, [0], false], [0xff_fffe, [2], false]])
    );

    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0 --keep");
    lab.deliver(&Vec::from_iter(every_kind().iter().map(Lsp::frame)));
    becomes(|| serde_json::from_str::<Value>(&host.fetch("/v1/links")).unwrap(), links.clone());
    daemon.stop();
    assert_eq!(host.show("links"), links);
    lab.deliver(&[lsp(1, 2, &[link(5, &[])]).frame()]);
    assert_eq!(
        rows(&host.show("links --router 0000.0000.0001")).len(),
        2,
        "one version replaces all"
    );
}

#[test]
fn tshark_reads_the_same_links() {
    needs!("tshark");
    let fields = [
        "ext_is_reachability.is_neighbor_id",
        "ext_is_reachability.metric",
        "eis_neighbors.is_neighbor",
        "eis_neighbors.default_metric",
        "maximum_link_bandwidth",
        "sid.sli_label",
    ];
    let fields = fields.map(|field| format!("-eisis.lsp.{field}"));
    let arguments = Vec::from_iter(["-Tfields"].into_iter().chain(fields.iter().map(|it| &it[..])));
    let theirs = pcap::tshark(&arguments, &capture(&every_kind()[..1]));
    let ours = pcap::show("links", &capture(&every_kind()[..1]));
    let megabits = ours[0]["attributes"]["max_bandwidth_bps"].as_u64().unwrap() / 1_000_000;
    let ours = [
        &ours[0]["neighbor"],
        &ours[0]["metric"],
        &ours[1]["neighbor"],
        &ours[1]["metric"],
        &json!(megabits),
        &ours[0]["sids"][0]["label"],
    ];
    assert_eq!(theirs.trim(), ours.map(|value| value.to_string().replace('"', "")).join("\t"));
}

#[test]
fn the_entries_of_one_adjacency_are_one_link_and_parallel_links_stay_apart() {
    let ipv6 = tlv(12, &[0x20; 16]);
    let lsps = [
        lsp(
            1,
            1,
            &[
                narrow(2, 5),
                link(2, &[address(1)]),
                in_topology(222, 2, &is_neighbor(2, 0, 20, &[ipv6])),
                link(3, &[address(3)]),
                link(3, &[address(5)]),
                link(4, &[]),
                link(4, &[]),
                in_topology(222, 0, &is_neighbor(5, 0, 10, &[])),
                // The second entry overruns its TLV.
                tlv(
                    22,
                    &[
                        is_neighbor(6, 0, 10, &[]),
                        is_neighbor(7, 0, 10, &[address(9)])[..13].to_vec(),
                    ]
                    .concat(),
                ),
            ],
        ),
        lsp(1, 1, &[link(3, &[address(5), bandwidth(1.0)])]).fragment(1),
        lsp(
            8,
            1,
            &[
                tlv(24, &[system(1), vec![0]].concat()),
                tlv(23, &is_neighbor(2, 0, 10, &[address(1), bandwidth(2.0)])),
            ],
        ),
        lsp(9, 1, &[tlv(23, &is_neighbor(1, 0, 10, &[]))]),
    ];
    let node = |router| format!("{}.00", system_text(router));
    assert_eq!(
        columns(
            "links",
            &lsps,
            ["/neighbor", "/mt_ids", "/attributes/max_bandwidth_bps", "/attributes_only"]
        ),
        json!([
            [node(2), [0, 2], 2_000_000_000u64, null],
            [node(3), [0], null, null],
            [node(3), [0], 1_000_000_000u64, null],
            [node(4), [0], null, null],
            [node(4), [0], null, null],
            [node(6), [0], null, null],
            [node(1), [0], null, true],
        ])
    );
}

fn parents() -> Lsp {
    let two = |first: u32| [descriptor(&[first, first + 1], &[bandwidth(10.0)])];
    let ids = |remote: u8| tlv(4, &[0, 0, 0, 9, 0, 0, 0, remote]);
    lsp(
        1,
        1,
        &[
            link(2, &[bandwidth(20.0)]),
            bundle(2, &two(1)),
            link(3, &[address(1), bandwidth(30.0)]),
            link(3, &[ids(4), bandwidth(20.0)]),
            link(3, &[address(7)]),
            bundle_to(&system(3), 0, &address(1), &two(3)),
            bundle_to(&system(3), 0, &ids(0), &two(5)),
            link(4, &[address(3)]),
            bundle_to(&system(4), 0, &address(5), &two(7)),
            bundle(5, &two(9)),
        ],
    )
}

#[test]
fn members_are_joined_to_their_parent_and_a_bundle_at_odds_with_it_is_flagged() {
    assert_eq!(
        columns("links", &[parents()], ["/members", "/link_ids", "/bandwidth_differs"]),
        json!([
            [2, [1, 2], null],
            [2, [3, 4], true],
            [2, [5, 6], null],
            [null, null, null],
            [null, null, null]
        ])
    );
    let flags = |lsps: &[Lsp]| columns("bundles", lsps, ["/parent_missing", "/bandwidth_differs"]);
    assert_eq!(
        flags(&[parents()]),
        json!([[null, null], [null, true], [null, null], [true, null], [true, null]])
    );
    let with_a_gap = [parents(), lsp(1, 1, &[]).fragment(2)];
    assert_eq!(
        flags(&with_a_gap),
        json!(vec![[Value::Null, Value::Null]; 5]),
        "fragment 1 may explain all"
    );
    let table = pcap::run("show bundles", &capture(&[parents()])).1;
    assert!(table.contains("parent-is-30G") && table.contains("no-parent-link"), "{table}");
}

#[test]
fn the_graph_has_every_link_once_and_an_empty_table_of_members_points_to_them() {
    let lsps = [
        linked(1, 1, &[3]).with(&[link(2, &[bandwidth(20.0)]), members(&[1, 2])]),
        linked(2, 1, &[1]).with(&[link(3, &[bandwidth(10.0)])]),
        linked(3, 1, &[]).with(&[link(2, &[bandwidth(10.0)])]),
    ];
    for subject in ["links", "bundles"] {
        let dot = pcap::run(&format!("show {subject} --dot"), &capture(&lsps)).1;
        let edges =
            dot.lines().filter_map(|line| Some(line.split_once(" -- ")?.1.split_once('[')?.1));
        assert_eq!(
            Vec::from_iter(edges),
            [
                r#"label="L2 r1: 2 members"];"#,
                r#"label="L2", style=dashed];"#,
                r#"label="L2 10G"];"#
            ]
        );
    }
    let note = pcap::run("show members", &capture(&lsps[1..])).2;
    assert!(note.contains("`show links`"), "{note}");
}

#[test]
fn a_link_that_comes_goes_or_changes_is_an_event_and_a_loss_until_it_is_back() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let (_daemon, events) = (Daemon::start(host, "-i eth0 --link-metrics"), host.watch());
    let to = |router, gigabits| link(router, &[address(router as u8), bandwidth(gigabits)]);
    let lan = |dis| tlv(22, &is_neighbor(dis, 1, 10, &[bandwidth(1.0)]));
    let lost = || {
        let metrics = host.fetch("/metrics");
        let losses = metrics
            .lines()
            .filter(|line| line.starts_with("isis_xdp_link") && line.contains("_lost"));
        Vec::from_iter(losses.map(|line| line.split_once("neighbor=").unwrap().1.to_owned()))
    };
    let send =
        |sequence, tlvs: &[Octets]| lab.deliver(&[linked(1, sequence, &[]).with(tlvs).frame()]);
    send(
        1,
        &[
            to(2, 400.0),
            to(3, 10.0),
            to(4, 1.0),
            to(5, 1.0),
            bundle(5, &[descriptor(&[1], &[])]),
            lan(7),
        ],
    );
    // A move to another fragment, and a new DIS.
    lab.deliver(&[lsp(1, 1, &[to(4, 1.0)]).fragment(1).frame()]);
    send(2, &[to(2, 300.0), lan(6)]);
    becomes(|| events.messages("link-").len(), 10);
    assert_eq!(
        events.messages("link-")[5..],
        [
            "L2 r1 -> 0000.0000.0002.00 (192.0.2.2): link bandwidth changed from 400G to 300G",
            "L2 r1 -> 0000.0000.0003.00 (192.0.2.3): link (10G) withdrawn by update",
            "L2 r1 -> 0000.0000.0005.00 (192.0.2.5): link (1G) withdrawn by update",
            "L2 r1 -> 0000.0000.0006.01: link (1G) added",
            "L2 r1 -> 0000.0000.0007.01: link (1G) withdrawn by update",
        ]
    );
    assert_eq!(
        lost(),
        [
            r#""0000.0000.0002.00"} 0"#,
            r#""0000.0000.0003.00"} 1"#,
            r#""0000.0000.0002.00"} 100000000000"#,
            r#""0000.0000.0003.00"} 10000000000"#
        ],
        "a link with members has its bundle's alert"
    );
    let counted =
        ["links", "link_bandwidth_changes_total", "link_withdrawals_total{cause=\"update\"}"];
    assert_eq!(counted.map(|name| host.metric(name)), [Some(3), Some(1), Some(3)]);
    assert_eq!(host.fetch("/metrics").matches("\nisis_xdp_link_bandwidth_bps{").count(), 3);
    send(3, &[to(2, 400.0), to(3, 10.0), lan(6)]);
    becomes(lost, [""; 0]);
}
