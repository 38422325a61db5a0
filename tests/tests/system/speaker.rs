//! The speaker, against scripted frames: what FRR would never do, and what it would not show.

use std::time::Duration;

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, link_ids, rows},
    frames::*,
    needs, pcap, until,
    wire::Wire,
};
use serde_json::json;

pub const HOST: u32 = 0xaa;
pub const HELLO: u8 = 17;
pub const LSP: u8 = 20;
pub const CSNP: u8 = 25;
pub const PSNP: u8 = 27;

pub fn config(speaker: &str, bundle: &str) -> String {
    format!(
        "[speaker]\ninterface = 'eth0'\nnet = '49.0001.0000.0000.00aa.00'\nhostname = 'host'\n{speaker}\n[[bundle]]\nname = 'lag0'\nneighbor = '0000.0000.0001'\nadvertise = true\n{bundle}"
    )
}

pub const TWO: &str = "members = ['eth0', 'eth1']\nlink_ids = { eth0 = 1, eth1 = 2 }";

pub fn is_fragment(frame: &[u8], fragment: u8) -> bool {
    pdu_type(frame) == Some(LSP) && frame[PDU_AT + 19] == fragment
}

pub fn sequence(frame: &[u8]) -> u32 {
    u32::from_be_bytes(frame[PDU_AT + 20..][..4].try_into().unwrap())
}

pub fn is_purge(frame: &[u8]) -> bool {
    frame[PDU_AT + 10..][..2] == [0, 0]
}

pub fn contains(frame: &[u8], octets: &[u8]) -> bool {
    frame.windows(octets.len()).any(|window| window == octets)
}

/// Brings the adjacency up as router 1.
pub fn befriend(lab: &Lab) -> Wire {
    let heard = Wire::hearing(&lab.router, "p0");
    lab.wire.send(&hello(1, 600, &[three_way(1, Some(HOST))], Auth::None));
    becomes(|| lab.host.metric("speaker_adjacency_up"), Some(1));
    heard
}

#[test]
fn nothing_is_sent_without_a_speaker() {
    needs!("root");
    let lab @ Lab { host, router, .. } = &Lab::default();
    let heard = Wire::hearing(router, "p0");
    let daemon = Daemon::configured(
        host,
        "bundle = [{ name = 'lag0', members = ['eth0'], advertise = true }]",
        "",
    );
    lab.deliver(&[hello_to(1, HOST), typical(1, 1, 8).frame()]);
    daemon.stop();
    assert_eq!(heard.drain().iter().find_map(|frame| pdu_type(frame)), None);
}

#[test]
fn the_handshake_has_three_ways_and_its_checks() {
    needs!("root");
    let Lab { host, router, wire } = &Lab::with_links(2);
    host.ip("address add 192.0.2.1/24 dev eth0");
    let heard = Wire::hearing(router, "p0");
    let daemon = Daemon::configured(host, &config("level = 1", TWO), "");
    let our_hello = |value: &[u8]| {
        heard.expect(|frame| pdu_type(frame) == Some(HELLO) && contains(frame, &tlv(240, value)))
    };
    let first = our_hello(&[2, 0, 0, 0, 1]);
    assert!(first.len() == PDU_AT + 1492 && contains(&first, &tlv(132, &[192, 0, 2, 1])));
    becomes(|| host.link_ids("--level 1"), [1, 2]);

    let changed = |at: usize, octet: u8| {
        let mut frame = hello(1, 600, &[three_way(1, Some(HOST))], Auth::None);
        frame[PDU_AT + at] = octet;
        frame
    };
    for (frame, words) in [
        (changed(8, 2), "does not run the speaker's level"),
        (changed(25, 2), "is in another area"),
        (lan_hello(1, 1, 1), "sends LAN hellos"),
        (changed(14, 0xaa), "duplicate system id"),
    ] {
        wire.send(&frame);
        daemon.await_log(words);
    }
    // One names another neighbour, and one is "up" with a former self of ours.
    host.deliver(
        wire,
        &[hello(1, 600, &[three_way(1, Some(0xbb))], Auth::None), hello_to(1, HOST)],
    );
    assert_eq!(host.metric("speaker_adjacency_up"), Some(0));

    let naming_router = |state: u8| [vec![state, 0, 0, 0, 1], system(1), vec![0, 0, 0, 7]].concat();
    wire.send(&hello(1, 600, &[three_way(2, None)], Auth::None));
    our_hello(&naming_router(1));
    wire.send(&hello(1, 1, &[three_way(0, Some(HOST))], Auth::None));
    our_hello(&naming_router(0));
    our_hello(&[2, 0, 0, 0, 1]);
}

#[test]
fn own_lsps_keep_members_apart_and_are_retransmitted_withdrawn_and_purged() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(2);
    let daemon = Daemon::configured(
        host,
        &config("", &format!("{TWO}\nattributes = {{ te_metric = 7 }}")),
        "",
    );
    let heard = befriend(lab);
    let [zero, one] = [0, 1].map(|fragment| heard.expect(|frame| is_fragment(frame, fragment)));
    let reachability = tlv(22, &[system(1), vec![0, 0xff, 0xff, 0xfe, 0]].concat());
    assert_eq!(
        zero[PDU_AT + 26..],
        [
            vec![0x07],
            tlv(1, &[3, 0x49, 0, 1]),
            tlv(129, &[0xcc, 0x8e]),
            hostname("host"),
            reachability
        ]
        .concat()
    );
    let advertised = |link_ids: &[u32]| {
        bundle(1, &[descriptor(link_ids, &[bandwidth(10.0), tlv(18, &[0, 0, 7])])])
    };
    assert_eq!(one[PDU_AT + 27..], advertised(&[1, 2]));

    // Fragment 0 is acknowledged by sending it back, and so only fragment 1 comes again.
    wire.send(&zero);
    let again = heard.expect(|frame| pdu_type(frame) == Some(LSP));
    assert!(is_fragment(&again, 1) && sequence(&again) == sequence(&one));
    router.ip("link set p1 down");
    let withdrawal = heard
        .expect(|frame| pdu_type(frame) == Some(LSP) && frame[PDU_AT + 12..] != one[PDU_AT + 12..]);
    assert_eq!(
        (&withdrawal[PDU_AT + 27..], sequence(&withdrawal)),
        (&advertised(&[1])[..], sequence(&one) + 1)
    );
    assert_eq!(host.show("lsps")[0]["sequence"], sequence(&zero));
    assert_eq!(
        host.bond("lag0")["verdict"],
        "not-advertised",
        "our own advertisement is no evidence"
    );

    daemon.stop();
    let last: Vec<Octets> = heard.drain();
    assert!(
        [0, 1].iter().all(|&fragment| last
            .iter()
            .any(|frame| is_fragment(frame, fragment) && is_purge(frame)))
    );
}

#[test]
fn lsps_are_refreshed_before_they_expire() {
    needs!("root");
    let Lab { host, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("lsp_lifetime = '10s'", TWO), "");
    // The daemon's own count, which follows the events of its first LSPs.
    becomes(|| host.metric("members"), Some(2));
    let events = host.watch();
    until(
        || host.show("lsps"),
        |lsps| [0, 1].iter().all(|&at| lsps[at]["sequence"].as_u64() >= Some(3)),
    );
    assert_eq!(events.brief(), [""; 0]);
}

#[test]
fn many_members_are_fragmented_and_stay_where_they_are() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::with_links(8);
    let bulky = format!(
        "members = {:?}\nattributes = {{ delay_us = 5, extended_admin_group = {:?} }}",
        (0..8).map(|port| format!("eth{port}")).collect::<Vec<_>>(),
        [1; 40]
    );
    let _daemon = Daemon::configured(host, &config("lsp_size = 640", &bulky), "");
    let fragments = || {
        rows(&host.show("lsps"))
            .iter()
            .map(|lsp| json!([lsp["sequence"], lsp["members"], lsp["purged"]]))
            .collect::<Vec<_>>()
    };
    becomes(fragments, [0, 3, 3, 2].map(|members| json!([1, members, false])));
    router.ip("link set p1 down");
    becomes(
        fragments,
        [json!([1, 0, false]), json!([2, 2, false]), json!([1, 3, false]), json!([1, 2, false])],
    );
    router.ip_batch("link set p6 down\nlink set p7 down");
    becomes(|| fragments()[3][2].take(), true);
}

#[test]
fn parallel_bundles_carry_their_parent_link() {
    needs!("root");
    let Lab { host, .. } = &Lab::with_links(2);
    let second = "members = ['eth0']\n[[bundle]]\nname = 'lag1'\nmembers = ['eth1']\nneighbor = '0000.0000.0001'\nadvertise = true\nparent = { ipv4 = '192.0.2.5' }";
    let _daemon = Daemon::configured(host, &config("", second), "");
    let bundles = until(|| host.show("bundles"), |bundles| rows(bundles).len() == 2);
    assert_eq!(
        (&bundles[0]["parent"], &bundles[1]["parent"]["remote_id"]),
        (&json!({"ipv4": "192.0.2.5"}), &json!(0))
    );
}

#[test]
fn an_lsp_is_requested_and_is_acknowledged_only_once_stored() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon =
        Daemon::configured(host, &format!("capacity = {{ lsps = 3 }}\n{}", config("", TWO)), "");
    let heard = befriend(lab);
    let [fits, no_room] = [5, 6].map(|router| lsp(router, 9, &[members(&[router])]));
    let entry = |lsp: &Lsp, sequence: u32| [&lsp.pdu()[12..20], &sequence.to_be_bytes()].concat();
    wire.send(&csnp(1, [0, u32::MAX], &[&fits], Auth::None));
    heard.expect(|frame| pdu_type(frame) == Some(PSNP) && contains(frame, &entry(&fits, 0)));
    wire.send_all(&[fits.frame(), no_room.frame(), fits.frame()]);
    let mut sent = vec![
        heard.expect(|frame| pdu_type(frame) == Some(PSNP) && contains(frame, &entry(&fits, 9))),
    ];
    wire.send(&csnp(1, [0, u32::MAX], &[], Auth::None));
    // The answer follows a step that has read the CSNP.
    host.fetch("/v1/stats");
    std::thread::sleep(Duration::from_millis(500));
    sent.extend(heard.drain());
    assert!(!sent.iter().any(|frame| contains(frame, &entry(&no_room, 9))));
    assert!(sent.iter().any(|frame| pdu_type(frame) == Some(LSP)));
    assert_eq!(
        link_ids(&pcap::show("members", &pcap::of(&sent))),
        [1, 2],
        "it floods only its own"
    );
}

#[test]
fn a_former_self_is_overtaken_and_an_impostor_is_reported() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let daemon = Daemon::configured(host, &config("", TWO), "");
    let heard = befriend(lab);
    wire.send_all(&[
        lsp(HOST, 500, &[members(&[9])]).fragment(1).frame(),
        lsp(HOST, 40, &[members(&[8])]).fragment(7).frame(),
    ]);
    heard.expect(|frame| is_fragment(frame, 7) && is_purge(frame) && sequence(frame) == 41);
    becomes(
        || (host.link_ids(""), host.show("lsps")[1]["sequence"].take()),
        (vec![1, 2], json!(501)),
    );
    assert_eq!(host.metric("speaker_id_conflict"), Some(0));

    wire.send(&lsp(HOST, 600, &[members(&[9])]).fragment(1).frame());
    heard.expect(|frame| is_fragment(frame, 1) && sequence(frame) == 601);
    for sequence in 700..720 {
        wire.send(&lsp(HOST, sequence, &[members(&[9])]).fragment(1).frame());
    }
    daemon.await_log("duplicate system id: another router originates LSPs as 0000.0000.00aa");
    assert_eq!((host.metric("speaker_id_conflict"), host.check().0), (Some(1), 1));
    daemon.stop();
    assert!(
        !heard.drain().iter().any(|frame| pdu_type(frame) == Some(LSP) && sequence(frame) >= 700)
    );
}

#[test]
fn after_a_crash_the_advertisement_stands_until_hellos_come_again() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let config = config("", TWO).replace("neighbor = '0000.0000.0001'", "");
    let daemon = Daemon::configured(host, &config, "");
    until(
        || host.check().1,
        |findings| findings.contains("lag0 is not advertised, since its neighbour is not known"),
    );
    wire.send(&hello_to(1, HOST));
    becomes(|| host.link_ids(""), [1, 2]);
    daemon.crash();
    let _daemon = Daemon::configured(host, &config, "");
    becomes(|| host.show("lsps")[1]["sequence"].take(), 2);
    assert_eq!(host.link_ids("--neighbor 0000.0000.0001"), [1, 2]);
}

#[test]
fn a_speaker_whose_frames_cannot_leave_says_why() {
    needs!("root", "nft");
    let Lab { host, .. } = &Lab::with_links(2);
    host.nft(
        "table netdev own { chain out { type filter hook egress device eth0 priority 0; drop; }; }",
    );
    let _daemon = Daemon::configured(host, &config("", TWO), "");
    let finding = host.await_finding("speaker-cannot-send");
    assert!(finding["values"]["cause"].as_str().unwrap().contains("No buffer space"), "{finding}");
    host.nft("delete table netdev own");
    host.await_no_finding("speaker-cannot-send");
}

#[test]
fn an_alias_forms_no_adjacency_with_another_router() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("alias = '0000.0000.0002'", TWO), "");
    wire.send(&hello(1, 600, &[three_way(1, Some(HOST))], Auth::None));
    assert_eq!(host.await_finding("speaker-alias-mismatch")["values"]["from"], system_text(1));
    assert_eq!(host.metric("speaker_adjacency_up"), Some(0));
}
