//! What CSNPs tell of the database, and how it ages with and without a daemon.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab},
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
    std::thread::sleep(std::time::Duration::from_secs(50));
    assert_eq!(host.show("lsps")[0]["purged"], true);
    // There is room for another only once the kernel's entry is really gone.
    becomes(|| (lab.deliver(&[lsp(2, 1, &[members(&[2])]).frame()]), host.link_ids("")).1, [2]);
}
