//! The speaker in a production domain: neighbours that restart, sign differently or hear little.

use std::{thread, time::Duration};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab},
    frames::*,
    frr::{self, Frr, ISISD},
    needs, until,
    wire::Wire,
};
use serde_json::json;

use crate::speaker::{
    CSNP, HELLO, HOST, LSP, PSNP, TWO, befriend, config, contains, is_fragment, is_purge, sequence,
};

const WHOLE: [u32; 2] = [0, u32::MAX];

fn handshake(state: u8, auth: Auth) -> Octets {
    hello(1, 600, &[three_way(state, Some(HOST).filter(|_| state != 2))], auth)
}

fn count(frames: &[Octets], kind: u8) -> usize {
    frames.iter().filter(|frame| pdu_type(frame) == Some(kind)).count()
}

#[test]
fn the_neighbours_database_is_asked_for_once_whenever_its_csnp_comes() {
    needs!("root");
    let key = "[[key]]\nalgorithm = 'hmac-md5'\nsecret = 'hush'\n";
    let theirs = lsp(5, 9, &[]);
    let listing = csnp(1, WHOLE, &[&theirs], Auth::None);
    let (down, up) = (handshake(2, Auth::None), handshake(0, Auth::None));
    let cases = [
        ("", vec![down.clone(), listing.clone(), up.clone()], 1),
        ("", vec![down.clone(), up.clone(), listing.clone()], 1),
        (key, vec![handshake(1, Auth::Md5("hush")), listing], 1),
        ("", vec![down, up], 3),
    ];
    thread::scope(|scope| {
        for (key, frames, csnps) in &cases {
            scope.spawn(move || {
                let Lab { host, router, wire } = &Lab::with_links(2);
                let _daemon = Daemon::configured(host, &format!("{key}{}", config("", TWO)), "");
                let heard = Wire::hearing(router, "p0");
                wire.send_all(frames);
                // Our unanswered LSPs show that the retries are over.
                host.await_finding("speaker-unacknowledged");
                thread::sleep(Duration::from_secs(1));
                let sent = heard.drain();
                assert_eq!(count(&sent, CSNP), *csnps);
                assert_eq!(
                    count(&sent, PSNP) > 1,
                    key.is_empty() && *csnps == 1,
                    "a request is repeated"
                );
            });
        }
    });
}

#[test]
fn every_pdu_fits_what_the_hellos_have_proved() {
    needs!("root");
    for (mtu, speaker, longest) in
        [(1200, "", 1197), (9000, "lsp_size = 4000", 4000), (1500, "lsp_size = 700", 700)]
    {
        let lab @ Lab { host, wire, .. } = &Lab::with_mtu(mtu);
        let _daemon = Daemon::configured(host, &config(speaker, "members = ['eth0']"), "");
        let heard = befriend(lab);
        assert_eq!(heard.expect(|frame| pdu_type(frame) == Some(HELLO)).len(), PDU_AT + longest);
        let lsps = Vec::from_iter((0x100..0x100 + 600).map(|router| lsp(router, 1, &[]).frame()));
        wire.send_all(&lsps);
        let mut acknowledged = 0;
        while acknowledged < lsps.len() {
            let psnp = heard.expect(|frame| pdu_type(frame) == Some(PSNP));
            assert!(psnp.len() <= PDU_AT + longest);
            let entries = psnp.len() - PDU_AT - 17;
            acknowledged += (entries - 2 * entries.div_ceil(242)) / 16;
        }
    }
}

#[test]
fn hellos_claim_only_what_has_an_address() {
    needs!("root");
    let Lab { host, router, wire } = &Lab::default();
    host.ip_batch("link set eth0 addrgenmode none\naddress flush dev eth0");
    let heard = Wire::hearing(router, "p0");
    let _daemon =
        Daemon::configured(host, &config("hello_interval = '1s'", "members = ['eth0']"), "");
    let expect = |protocols: &[u8], topologies: &[u8]| {
        let protocols = if protocols.is_empty() { Vec::new() } else { tlv(129, protocols) };
        let tlvs = [tlv(1, &[3, 0x49, 0, 1]), protocols, tlv(229, topologies)].concat();
        heard.expect(|frame| pdu_type(frame) == Some(HELLO) && contains(frame, &tlvs));
    };
    expect(&[], &[0, 0]);
    host.ip("address add 192.0.2.1/24 dev eth0");
    expect(&[0xcc], &[0, 0]);
    host.ip("address add fe80::1/64 dev eth0 nodad");
    expect(&[0xcc, 0x8e], &[0, 0, 0, 2]);

    wire.send(&hello(1, 600, &[three_way(1, Some(HOST)), tlv(229, &[0, 0, 0, 2])], Auth::None));
    let in_ipv6 = tlv(222, &[&[0, 2][..], &system(1), &[0, 0xff, 0xff, 0xfe, 0]].concat());
    heard.expect(|frame| {
        is_fragment(frame, 0)
            && contains(frame, &[tlv(229, &[0, 0, 0x80, 2]), in_ipv6.clone()].concat())
    });
    wire.send(&handshake(0, Auth::None));
    expect(&[0xcc, 0x8e], &[0, 0]);
}

#[test]
fn the_router_id_is_routable_or_the_capability_is_left_out() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::with_links(3);
    host.ip("address add 169.254.25.1/31 dev eth0");
    let steering = "steering = { from = ['eth2'], labels = [100, 199] }\n";
    let _daemon = Daemon::configured(host, &format!("{steering}{}", config("", TWO)), "");
    let heard = befriend(lab);
    let block = tlv(22, &[0, 0, 0, 100, 1, 3, 0, 0, 100]);
    assert!(!contains(&heard.expect(|frame| is_fragment(frame, 0)), &block));
    assert_eq!(host.await_finding("speaker-no-router-id")["status"], "ok");

    let expect = |id: &[u8]| {
        heard.expect(|frame| {
            is_fragment(frame, 0) && frame.ends_with(&tlv(242, &[id, &block].concat()))
        })
    };
    host.ip("address add 2001:db8::1/64 dev eth0 nodad");
    expect(&[vec![0; 5], tlv(12, &(0x2001_0db8_u128 << 96 | 1).to_be_bytes())].concat());
    host.ip("address add 192.0.2.1/24 dev eth0");
    expect(&[192, 0, 2, 1, 0]);
}

#[test]
fn another_area_is_a_warning_if_the_neighbour_runs_level_1() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("", TWO).replace("49.0001", "49.0002"), "");
    befriend(lab);
    assert_eq!(host.await_finding("speaker-other-area")["status"], "warning");
    let mut level_2_only = handshake(0, Auth::None);
    level_2_only[PDU_AT + 8] = 2;
    wire.send(&level_2_only);
    becomes(|| host.await_finding("speaker-other-area")["status"].take(), "ok");
}

#[test]
fn a_stray_fragment_at_the_last_sequence_number_silences_nothing() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(2);
    let daemon = Daemon::configured(host, &config("purge_originator = false", TWO), "");
    let heard = befriend(lab);
    for fragment in [7, 1] {
        wire.send(&lsp(HOST, u32::MAX, &[members(&[9])]).fragment(fragment).frame());
        let purge = heard.expect(|frame| is_fragment(frame, fragment) && is_purge(frame));
        assert_eq!((sequence(&purge), &purge[PDU_AT + 8..][..2]), (u32::MAX, &[0, 27][..]));
    }
    becomes(|| host.link_ids(""), [1, 2]);
    router.ip("link set p1 down");
    heard.expect(|frame| {
        is_fragment(frame, 2) && frame.ends_with(&descriptor(&[1], &[bandwidth(10.0)]))
    });
    host.await_finding("speaker-sequence-exhausted");
    daemon.stop();
}

#[test]
fn a_neighbour_that_caps_lifetimes_is_refreshed_in_time_and_no_sooner() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("", TWO), "");
    let heard = befriend(lab);
    let mut capped = heard.expect(|frame| is_fragment(frame, 1));
    capped[PDU_AT + 10..][..2].copy_from_slice(&600_u16.to_be_bytes());
    lab.deliver(&vec![capped.clone(); 5]);
    thread::sleep(Duration::from_secs(1));
    assert_eq!(host.show("lsps")[1]["sequence"], sequence(&capped));
    capped[PDU_AT + 10..][..2].copy_from_slice(&15_u16.to_be_bytes());
    wire.send(&capped);
    heard.expect(|frame| is_fragment(frame, 1) && sequence(frame) == sequence(&capped) + 1);
}

#[test]
fn an_adjacency_that_drops_at_every_hold_time_is_a_warning() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("", TWO), "");
    let events = host.watch();
    for drops in 1..=3 {
        wire.send(&hello(1, 1, &[three_way(1, Some(HOST))], Auth::None));
        becomes(
            || {
                events
                    .findings()
                    .iter()
                    .filter(|it| it.contains("raised speaker-no-adjacency"))
                    .count()
            },
            drops,
        );
    }
    wire.send(&handshake(1, Auth::None));
    assert_eq!(host.await_finding("speaker-adjacency-flapping")["values"]["drops"], 3);
}

#[test]
fn a_restarted_neighbour_is_taken_at_its_word() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("", TWO), "");
    let heard = befriend(lab);
    let of_others =
        || [1, 5].map(|router| host.link_ids(&format!("--router {}", system_text(router))));
    wire.send_all(&[
        lsp(1, 500, &[members(&[11, 12])]).frame(),
        lsp(5, 9, &[members(&[5])]).frame(),
    ]);
    becomes(of_others, [vec![11, 12], vec![5]]);
    thread::sleep(Duration::from_millis(100));

    let (events, anew) = (host.watch(), lsp(1, 2, &[members(&[11])]));
    wire.send_all(&[
        handshake(2, Auth::None),
        handshake(0, Auth::None),
        csnp(1, WHOLE, &[&anew], Auth::None),
    ]);
    let lists = |sequence: u32| [&anew.pdu()[12..20], &sequence.to_be_bytes()].concat();
    heard.expect(|frame| pdu_type(frame) == Some(PSNP) && contains(frame, &lists(0)));
    wire.send(&anew.frame());
    heard.expect(|frame| pdu_type(frame) == Some(PSNP) && contains(frame, &lists(2)));
    // Our own link has events only if the two hellos fall into different steps.
    let of_members =
        || Vec::from_iter(events.brief().into_iter().filter(|it| it.starts_with("member-")));
    becomes(of_members, ["member-withdrawn 12 update", "member-withdrawn 5 retracted"]);
}

#[test]
fn frr_with_rare_csnps_floods_once_and_is_followed_through_a_restart() {
    needs!("root", ISISD);
    let Lab { host, router, .. } = &Lab::default();
    host.ip("address add 10.0.0.2/24 dev eth0");
    router.ip("address add 10.0.0.1/24 dev p0");
    let mut frr = Frr::start(router, &frr::config(1, &["p0"], "isis csnp-interval 600", ""));
    // FRR overtakes this, and so starts from a high sequence number.
    let former = Wire::sending(host, "eth0");
    let _daemon =
        Daemon::configured(host, &config("hello_interval = '1s'", "members = ['eth0']"), "");
    let frr_sequence =
        || host.database().get("0000.0000.0001.00-00").map(|&(sequence, _)| sequence);
    until(
        || (former.send(&lsp(1, 500, &[]).frame()), frr_sequence()).1,
        |&sequence| sequence > Some(500),
    );
    // Our one CSNP goes out as our side comes up, which may be after FRR's.
    becomes(|| host.metric("speaker_adjacency_up"), Some(1));
    let heard = Wire::hearing(router, "p0");
    thread::sleep(Duration::from_secs(7));
    assert_eq!(count(&heard.drain(), CSNP), 0);

    frr.restart();
    until(
        || (frr_sequence(), host.database() == frr.database()),
        |&(sequence, same)| sequence < Some(500) && same,
    );
}

#[test]
fn frr_with_another_key_for_lsps_is_a_warning() {
    needs!("root", ISISD);
    let Lab { host, router, .. } = &Lab::default();
    host.ip("address add 10.0.0.2/24 dev eth0");
    router.ip("address add 10.0.0.1/24 dev p0");
    let _frr = Frr::start(router, &frr::config(1, &["p0"], "", "domain-password md5 theirs"));
    let _daemon =
        Daemon::configured(host, &config("hello_interval = '1s'", "members = ['eth0']"), "");
    assert_eq!(
        host.await_finding("speaker-unacknowledged")["values"]["neighbor"],
        json!(system_text(1))
    );
}

#[test]
fn a_neighbour_with_the_plain_form_of_a_long_key_is_named_and_can_be_matched() {
    needs!("root");
    const LONG: &str = "a-secret-of-more-than-thirty-two-octets-hush";
    let Lab { host, router, wire } = &Lab::with_links(2);
    let (plain, rfc) = (Auth::PlainSha256(7, LONG), Auth::Sha256(7, LONG));
    for (setting, ours, theirs, advice) in
        [("", rfc, plain, "plain"), ("key_form = 'plain'", plain, rfc, "rfc5310")]
    {
        let key =
            format!("[[key]]\nalgorithm = 'hmac-sha256'\nid = 7\nsecret = '{LONG}'\n{setting}\n");
        let daemon = Daemon::configured(host, &format!("{key}{}", config("", TWO)), "");
        let heard = Wire::hearing(router, "p0");
        // A neighbour that rejects our hellos stays down.
        wire.send(&handshake(2, theirs));
        let finding = host.await_finding("speaker-key-form");
        assert!(finding["message"].as_str().unwrap().contains(&format!("key_form = \"{advice}\"")));
        assert_eq!(host.finding("speaker-no-adjacency"), None);

        wire.send(&handshake(1, ours));
        let sent = heard.expect(|frame| is_fragment(frame, 1));
        let body = sent[PDU_AT + 27 + 37..].to_vec();
        let expected = lsp(HOST, sequence(&sent), &[body]).fragment(1).signed(ours).frame();
        assert_eq!(sent[PDU_AT + 26..], expected[PDU_AT + 26..]);
        host.await_no_finding("speaker-key-form");
        daemon.stop();
    }
}

#[test]
fn unsigned_purges_of_our_lsps_are_overtaken_without_believing_their_numbers() {
    needs!("root");
    const KEY: Auth = Auth::Md5("hush");
    let Lab { host, router, wire } = &Lab::with_links(2);
    let key = "[[key]]\nalgorithm = 'hmac-md5'\nsecret = 'hush'\n";
    let _daemon = Daemon::configured(host, &format!("{key}{}", config("", TWO)), "");
    let heard = Wire::hearing(router, "p0");
    wire.send(&handshake(1, KEY));
    let purge =
        |fragment, sequence| lsp(HOST, sequence, &[]).fragment(fragment).lifetime(0).frame();
    // The neighbour holds a purge of fragment 1 at 40. The one of fragment 0 is a forgery.
    let mut has_explained = false;
    let overtaking = loop {
        let sent = heard.expect(|frame| pdu_type(frame) == Some(LSP));
        assert!(sequence(&sent) < 1000);
        match is_fragment(&sent, 1) {
            true if sequence(&sent) > 40 => break sent,
            true => wire.send(&purge(1, 40)),
            false => wire.send(&purge(0, u32::MAX - 1)),
        };
        if sequence(&sent) > 16 {
            let findings = host.check().1;
            assert!(findings.contains("holds a later purge"), "{findings}");
            let codes = Vec::from_iter(
                host.findings().into_iter().map(|mut finding| finding["code"].take()),
            );
            assert!(!codes.iter().any(|code| code.as_str().unwrap().contains("auth")), "{codes:?}");
            has_explained = true;
        }
    };
    assert!(has_explained);

    // Once an LSP is acknowledged, no unsigned copy moves its number.
    wire.send(&overtaking);
    for _ in 0..8 {
        wire.send(&purge(1, 5000));
        thread::sleep(Duration::from_millis(250));
    }
    assert_eq!(host.show("lsps")[1]["sequence"], sequence(&overtaking));
}

#[test]
fn hellos_may_come_by_another_member_of_a_declared_bundle() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config("", TWO), "");
    let (heard, sibling) = (Wire::hearing(router, "p0"), Wire::sending(router, "p1"));
    sibling.send(&handshake(1, Auth::None));
    becomes(|| host.metric("speaker_adjacency_up"), Some(1));
    let theirs = lsp(5, 9, &[]);
    sibling.send(&theirs.frame());
    heard.expect(|frame| pdu_type(frame) == Some(PSNP) && contains(frame, &theirs.pdu()[12..24]));

    // A hello of another circuit is that member's own adjacency, and leaves ours alone.
    host.deliver(&sibling, &[hello(1, 600, &[tlv(240, &[2, 0, 0, 0, 8])], Auth::None)]);
    assert_eq!(host.metric("speaker_adjacency_up"), Some(1));
}
