//! What CSNPs tell of the database, and how it ages with and without a daemon.

use std::{thread, time::Duration};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, link_ids},
    frames::*,
    needs, pcap,
};
use serde_json::json;

use crate::conformance::records;

#[test]
fn csnps_tell_what_is_missing_and_out_of_date() {
    let [one, two, three, newer_two, purged_one] = [(1, 1), (2, 1), (300, 1), (2, 2), (1, 1)]
        .map(|(router, sequence)| lsp(router, sequence, &[]));
    let purged_one = purged_one.lifetime(0);
    let state = |state: &str, missing: u32, outdated: u32| json!({"state": state, "missing": missing, "outdated": outdated});
    let unknown = json!({"state": "unknown", "missing": null, "outdated": null});
    let steps = [
        (vec![one.frame(), two.frame()], unknown.clone()),
        (vec![csnp(1, [0, 255], &[&one, &two], Auth::None)], unknown),
        (vec![csnp(1, [256, u32::MAX], &[], Auth::None)], state("complete", 0, 0)),
        (
            vec![csnp(1, [0, u32::MAX], &[&one, &newer_two, &three], Auth::None)],
            state("incomplete", 1, 1),
        ),
        (vec![newer_two.frame()], state("incomplete", 1, 0)),
        (
            vec![csnp(1, [0, u32::MAX], &[&purged_one, &newer_two], Auth::None)],
            state("incomplete", 0, 1),
        ),
        (vec![purged_one.frame()], state("complete", 0, 0)),
    ];
    let mut so_far = Vec::new();
    for (frames, expected) in &steps {
        so_far.extend(frames.iter().cloned());
        assert_eq!(pcap::show("stats", &pcap::of(&so_far))["completeness"], *expected);
    }

    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    for (frames, expected) in &steps {
        lab.deliver(frames);
        becomes(|| host.show("stats")["completeness"].take(), expected.clone());
        assert_eq!(
            [host.metric("lsps_missing"), host.metric("lsps_outdated")],
            ["missing", "outdated"].map(|key| expected[key].as_u64())
        );
        assert_eq!(host.check().0, i32::from(expected["state"] == "incomplete"));
    }
    // The host's own LSPs leave by this link, and never arrive.
    lab.deliver(&[
        hello_to(1, 0xaa),
        csnp(1, [0, u32::MAX], &[&lsp(0xaa, 1, &[]), &three], Auth::None),
    ]);
    becomes(|| host.metric("lsps_missing"), Some(1));
    daemon.crash();
    becomes(|| host.show("stats")["completeness"]["state"].take(), "unknown");
}

#[test]
fn lsps_expire_with_or_without_a_daemon() {
    needs!("root", "bpftool");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let events = host.watch();
    lab.deliver(&[lsp(1, 1, &[members(&[1])]).lifetime(1).frame()]);
    becomes(|| events.brief(), ["member-added 1", "member-withdrawn 1 expiry"]);
    assert_eq!(records(host), [0, 0, 0]);
    lab.deliver(&[lsp(1, 2, &[members(&[1])]).frame()]);
    assert_eq!(host.link_ids(""), [1]);

    daemon.crash();
    lab.deliver(&[lsp(2, 1, &[members(&[2])]).lifetime(1).frame()]);
    assert_eq!(records(host)[0], 2);
    becomes(|| host.link_ids(""), [1]);
    let _daemon = Daemon::start(host, "-i eth0");
    assert_eq!((host.metric("members"), records(host)[0]), (Some(1), 1));
}

#[test]
fn a_purge_is_deleted_after_a_minute() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::configured(host, "capacity = { lsps = 1 }", "-i eth0");
    lab.deliver(&[lsp(1, 9, &[]).lifetime(0).frame()]);
    thread::sleep(Duration::from_secs(50));
    assert_eq!(host.show("lsps")[0]["purged"], true);
    // There is room for another only once the kernel's entry is really gone.
    becomes(|| (lab.deliver(&[lsp(2, 1, &[members(&[2])]).frame()]), host.link_ids("")).1, [2]);
}

/// Frames with their times in seconds, the members that are left, and how many LSPs are outdated.
type Story = (Vec<(f64, Octets)>, Vec<u64>, u32);

/// Each story has a router of its own. Router 9 sends the CSNPs, and in some stories router 8 does
/// too.
fn stories(auth: Auth) -> Vec<Story> {
    let version =
        |router, sequence, link_id| lsp(router, sequence, &[members(&[link_id])]).signed(auth);
    let story = |lsps: &[&Lsp], rounds: &[&[(u32, &[&Lsp])]]| {
        let router = lsps[0].router;
        let csnps = rounds.iter().zip(1..).flat_map(|(round, second)| {
            round.iter().map(move |(sender, listed)| {
                (f64::from(second), csnp(*sender, [router; 2], listed, auth))
            })
        });
        lsps.iter().map(|lsp| (0.0, lsp.frame())).chain(csnps).collect()
    };
    let [high, low] = [version(1, 500, 10), version(1, 3, 11)];
    let [first, second] = [version(2, 7, 20), version(2, 7, 21)];
    let [purged, crossed, relearnt, disputed] =
        [3, 4, 5, 6].map(|router| version(router, 1, router * 10));
    let sound = version(7, 1, 70);
    let nothing: &[(u32, &[&Lsp])] = &[(9, &[])];
    vec![
        (story(&[&high, &low], &[&[(9, &[&low][..])][..]; 3]), vec![], 1),
        (story(&[&first, &second], &[&[(9, &[&second][..])][..]; 3]), vec![], 1),
        (story(&[&purged], &[nothing; 3]), vec![], 0),
        (story(&[&crossed], &[nothing, nothing, &[(9, &[&crossed])], nothing]), vec![40], 0),
        (story(&[&relearnt], &[nothing, nothing, nothing, &[(9, &[&relearnt])]]), vec![50], 0),
        (story(&[&sound.clone().lifetime(2)], &[&[(9, &[&sound][..])][..]; 4]), vec![70], 0),
        (story(&[&disputed], &[&[(8, &[&disputed][..]), (9, &[])][..]; 5]), vec![60], 0),
    ]
}

#[test]
fn repeated_csnps_have_the_last_word_in_captures() {
    for (frames, members, outdated) in stories(Auth::None) {
        let capture = pcap::timed(&frames);
        assert_eq!(link_ids(&pcap::show("members", &capture)), members);
        let counted = pcap::show("stats", &capture)["completeness"]["outdated"].as_u64();
        assert_eq!(counted.unwrap_or(0), u64::from(outdated));
    }
}

#[test]
fn repeated_csnps_have_the_last_word_in_the_kernel_until_the_true_lsp_comes() {
    needs!("root", "bpftool");
    let (key, auth) = ("key = [{ algorithm = 'hmac-md5', secret = 'hush' }]", Auth::Md5("hush"));
    for (config, auth) in [("", Auth::None), (key, auth)] {
        let Lab { host, wire, .. } = &Lab::default();
        let _daemon = Daemon::configured(host, config, "-i eth0");
        let events = host.watch();
        for (frames, ..) in stories(auth) {
            for round in frames.chunk_by(|a, b| a.0 == b.0) {
                for (_, frame) in round {
                    wire.send(frame);
                }
                // The daemon answers only once it has read all that came before.
                for _ in 0..2 {
                    host.fetch("/healthz");
                }
                thread::sleep(Duration::from_millis(70));
            }
        }
        thread::sleep(Duration::from_secs(2));
        becomes(
            || (host.link_ids(""), host.metric("lsps_outdated")),
            (vec![40, 50, 60, 70], Some(2)),
        );
        assert_eq!((records(host)[0], host.show("lsps")[0]["retracted"].take()), (4, json!(true)));
        assert!(events.brief().contains(&"member-withdrawn 10 retracted".to_owned()));

        wire.send_all(&[(1, 3, 11), (2, 7, 21)].map(|(router, sequence, link_id)| {
            lsp(router, sequence, &[members(&[link_id])]).signed(auth).frame()
        }));
        becomes(|| (host.link_ids(""), host.check().0), (vec![11, 21, 40, 50, 60, 70], 0));
    }
}

#[test]
fn csnps_that_are_less_trustworthy_than_lsps_retract_nothing() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let held = lsp(1, 1, &[members(&[1])]).signed(Auth::Md5("hush"));
    let empty = |second| (f64::from(second), csnp(9, [0, u32::MAX], &[], Auth::None));
    let capture = pcap::timed(&[vec![(0.0, held.frame())], (1..8).map(empty).collect()].concat());
    for (pdus, state) in [("", "unknown"), (", pdus = ['lsp']", "incomplete")] {
        std::fs::write(
            &config,
            format!("key = [{{ algorithm = 'hmac-md5', secret = 'hush'{pdus} }}]"),
        )
        .unwrap();
        let show =
            |what: &str| pcap::show(&format!("{what} -c {}", config.path().display()), &capture);
        assert_eq!(
            (link_ids(&show("members")), show("stats")["completeness"]["state"].take()),
            (vec![1], json!(state))
        );
    }
}

#[test]
fn a_short_lifetime_or_an_old_version_is_not_passed_off_as_the_truth() {
    let (sound, newer) = (lsp(1, 1, &[members(&[1])]), lsp(1, 2, &[]));
    let listing = |second, listed| (second, csnp(9, [0, u32::MAX], &[listed], Auth::None));
    let state = |frames: &[(f64, Octets)]| {
        let (capture, flags) = (pcap::timed(frames), ["link_id", "outdated"]);
        let members = pcap::show("members", &capture);
        json!([
            flags.map(|key| &members[0][key]),
            pcap::show("stats", &capture)["completeness"]["state"]
        ])
    };
    let short = (0.0, sound.clone().lifetime(5).frame());
    assert_eq!(
        state(&[short.clone(), (1.0, sound.frame()), listing(30.0, &sound)]),
        json!([[1, null], "complete"])
    );
    assert_eq!(state(&[short.clone(), listing(10.0, &sound)]), json!([[null, null], "incomplete"]));
    assert_eq!(
        state(&[short, listing(10.0, &sound), (11.0, sound.frame())]),
        json!([[1, null], "complete"])
    );
    assert_eq!(
        state(&[(0.0, sound.frame()), listing(10.0, &newer), listing(20.0, &newer)]),
        json!([[1, true], "incomplete"])
    );
}
