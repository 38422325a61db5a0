//! OK means verified: each input that fails is a finding, in every place that shows findings.

use std::{fs, thread, time::Duration};

use isis_tests::{
    becomes, binary,
    daemon::{Daemon, Lab},
    frames::*,
    host::succeed,
    needs, until,
};
use nix::sys::signal::Signal;
use serde_json::json;

const LAG: &str = "settle = '0s'\nbundle = [{ name = 'lag0', members = ['eth0'] }]\n";
const KEY: &str = "key = [{ algorithm = 'hmac-md5', secret = 'hush' }]";
const TRUE: Auth = Auth::Md5("hush");

fn facing(sequence: u32, link_ids: &[u32]) -> Lsp {
    lsp(1, sequence, &[hostname("r1"), bundle(0xaa, &[descriptor(link_ids, &[])])])
}

fn hello_in_state(state: u8, hold_seconds: u16, auth: Auth) -> Octets {
    hello(1, hold_seconds, &[three_way(state, Some(0xaa))], auth)
}

#[test]
fn a_finding_is_in_check_its_json_the_log_the_events_and_the_metric() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let (events, series) =
        (host.watch(), r#"finding{status="warning",code="port-down",subject="eth0"}"#);
    assert_eq!((host.check().0, host.metric(series)), (0, None));

    router.ip("link set p0 down");
    let (finding, sentence) =
        (host.await_finding("port-down"), "eth0 has no carrier, so nothing is heard on it");
    assert_eq!(
        json!([finding["status"], finding["subject"], finding["values"], finding["message"]]),
        json!(["warning", "eth0", {"state": "no-carrier"}, sentence])
    );
    assert_eq!(
        (host.check(), host.metric(series)),
        ((1, format!("WARNING: {sentence}\n")), Some(1))
    );
    daemon.await_log(sentence);

    router.ip("link set p0 up");
    becomes(
        || events.findings(),
        ["finding-raised port-down eth0", "finding-cleared port-down eth0"],
    );
    assert_eq!((host.check().0, host.metric(series)), (0, None));
    daemon.stop();
    assert_eq!(host.findings()[0]["code"], "daemon-unreachable");
}

#[test]
fn a_bar_from_the_wire_does_not_start_performance_data() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::configured(host, LAG, "");
    lab.deliver(&[hello_to(1, 0xaa), lsp(1, 1, &[hostname("r1|load=9")]).frame()]);
    let (_, output) = until(|| host.check(), |(_, output)| output.contains("load=9"));
    assert!(!output.contains('|') && output.contains(r"r1\u{7c}load=9"), "{output}");
}

#[test]
fn a_time_namespace_changes_no_lifetime() {
    needs!("root", "unshare");
    for offset in ["--monotonic=1000000", "--monotonic=-20"] {
        let lab @ Lab { host, .. } = &Lab::default();
        let shifted = |arguments: &str| {
            let mut command = host.command("unshare");
            command
                .args(["--time", offset, "--kill-child"])
                .arg(binary())
                .args(arguments.split(' '));
            command
        };
        let _daemon = Daemon::launch(host, &mut shifted("run -i eth0"));
        lab.deliver(&[
            lsp(1, 1, &[members(&[1])]).frame(),
            lsp(2, 1, &[members(&[2])]).lifetime(1).frame(),
        ]);
        becomes(|| host.metric(r#"member_withdrawals_total{cause="expiry"}"#), Some(1));
        assert_eq!((host.metric("members"), host.link_ids("")), (Some(1), vec![1]));
        assert_eq!(succeed(&mut shifted("show members")).lines().count(), 2);
    }
}

#[test]
fn lsps_that_fail_authentication_are_a_warning_and_make_nothing_critical() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &(LAG.replace("'eth0'", "'eth0', 'eth1'") + KEY), "");
    wire.send_all(&[hello_in_state(0, 600, TRUE), facing(1, &[1]).signed(TRUE).frame()]);
    host.await_verdict("lag0", "advertised-fewer");

    // The neighbour has moved on to a key that we lack.
    wire.send_all(
        &[2, 3].map(|sequence| facing(sequence, &[1, 2]).signed(Auth::Md5("new")).frame()),
    );
    let finding = host.await_finding("authentication-failing");
    assert_eq!(
        (&finding["subject"], &finding["values"]["senders"]),
        (&json!("lsp"), &json!([system_text(1)]))
    );
    assert_eq!((host.bond("lag0")["verdict"].take(), host.check().0), (json!("ambiguous"), 1));

    wire.send(&facing(4, &[1, 2]).signed(TRUE).frame());
    becomes(|| host.check().0, 0);
}

#[test]
fn lsps_that_were_lost_from_the_queue_are_a_warning_until_csnps_show_what_is_missing() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let daemon = Daemon::configured(host, KEY, "-i eth0");
    let (large, nothing) = (dense(1, 1, 1400, 1).0.signed(TRUE), lsp(2, 1, &[]).signed(TRUE));
    let whole = |listed: &[&Lsp]| csnp(1, [0, u32::MAX], listed, TRUE);
    wire.send(&whole(&[]));
    becomes(|| host.show("stats")["completeness"]["state"].take(), "complete");
    let overflow = || {
        let dropped = || host.show("stats")["rejects"]["verify_queue_full"].as_u64().unwrap();
        let before = dropped();
        let unheard = Lsp { sequence: before as u32 + 1, ..large.clone() }.frame();
        until(
            || (wire.send_all(&vec![unheard.clone(); 1000]), dropped()).1,
            |&count| count > before,
        );
        Lsp { sequence: before as u32 + 1, ..large.clone() }
    };

    daemon.signal(Signal::SIGSTOP);
    let last = overflow();
    daemon.signal(Signal::SIGCONT);
    host.await_finding("lsps-dropped");
    assert_eq!(
        (host.check().0, host.show("stats")["completeness"]["state"].take()),
        (1, json!("unknown"))
    );
    until(|| (wire.send(&whole(&[&last])), host.check().0).1, |&code| code == 0);

    // The same while no daemon runs.
    daemon.crash();
    let last = overflow();
    let _daemon = Daemon::configured(host, KEY, "-i eth0");
    host.await_finding("lsps-dropped");
    until(
        || (wire.send(&whole(&[&last, &nothing])), host.finding("lsps-dropped")).1,
        Option::is_none,
    );
    host.await_finding("database-incomplete");
}

#[test]
fn hellos_that_were_lost_from_their_queue_are_a_warning() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let padded = hello(1, 600, &vec![tlv(8, &[0; 255]); 5], Auth::None);
    Daemon::start(host, "-i eth0").crash();
    host.deliver(wire, &vec![padded.clone(); 500]);
    let daemon = Daemon::start(host, "-i eth0");
    assert_eq!(
        host.check().0,
        0,
        "with no daemon to read it, that queue fills as a matter of course"
    );
    daemon.signal(Signal::SIGSTOP);
    host.deliver(wire, &vec![padded; 500]);
    daemon.signal(Signal::SIGCONT);
    host.await_finding("hellos-dropped");
}

#[test]
fn a_state_folder_that_cannot_be_written_is_a_warning_until_it_can() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    let folder = host.path("state");
    fs::create_dir(&folder).unwrap();
    let mount = |options: &str| {
        host.run(&format!("mount -t tmpfs -o {options} state {}", folder.display()))
    };
    mount("ro");
    let config = format!("state_dir = {folder:?}\nsave_interval = '1s'");
    let _daemon = Daemon::configured(host, &config, "-i eth0");
    for _ in 0..2 {
        assert_eq!(host.await_finding("state-not-saved")["subject"], json!(folder));
        mount("remount,rw");
        becomes(|| host.check().0, 0);
        until(
            || host.command("mount").args(["-o", "remount,ro"]).arg(&folder).status().unwrap(),
            |status| status.success(),
        );
    }
}

#[test]
fn saved_state_alone_verifies_nothing() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let arguments = format!("--state-dir {}", host.path("state").display());
    let daemon = Daemon::configured(host, LAG, &arguments);
    wire.send_all(&[hello_to(1, 0xaa), facing(1, &[1]).frame()]);
    host.await_verdict("lag0", "in-sync");
    daemon.stop();

    let daemon = Daemon::configured(host, &LAG.replace("'eth0'", "'eth0', 'eth1'"), &arguments);
    wire.send(&hello_to(1, 0xaa));
    assert!(
        host.await_finding("ambiguous")["message"].as_str().unwrap().ends_with("from saved state")
    );
    daemon.stop();

    let _daemon = Daemon::configured(host, LAG, &arguments);
    wire.send(&hello_to(1, 0xaa));
    host.await_finding("neighbor-unconfirmed");
    wire.send(&csnp(1, [0, u32::MAX], &[&facing(1, &[1])], Auth::None));
    becomes(|| host.check().0, 0);
}

#[test]
fn an_adjacency_that_goes_down_falls_silent_or_keeps_dropping_is_a_warning() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let config = LAG.replace("] }", "], neighbor = '0000.0000.0001' }");
    let _daemon = Daemon::configured(host, &format!("system_id = '0000.0000.00aa'\n{config}"), "");
    let up = |hold_seconds| wire.send(&hello_in_state(0, hold_seconds, Auth::None));
    wire.send(&facing(1, &[1]).frame());
    up(600);
    becomes(|| host.check().0, 0);
    wire.send(&hello_in_state(2, 600, Auth::None));
    host.await_finding("adjacency-down");
    thread::sleep(Duration::from_millis(200));

    up(1);
    host.await_finding("hellos-stopped");
    up(600);
    becomes(|| host.check().0, 0);
    up(1);
    host.await_finding("adjacency-flapping");
    up(600);
    host.await_no_finding("hellos-stopped");
    assert_eq!((host.check().0, host.bond("lag0")["verdict"].take()), (1, json!("in-sync")));
}

#[test]
fn forged_hellos_fill_the_table_of_neighbours_only_so_far() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::start(host, "-i eth0");
    let hellos = |routers: std::ops::Range<u32>| {
        lab.deliver(&Vec::from_iter(routers.map(|router| hello(router, 600, &[], Auth::None))))
    };
    hellos(1..257);
    assert_eq!(host.check().0, 0);
    hellos(257..258);
    assert_eq!(host.await_finding("too-many-neighbors")["values"]["limit"], 256);
}
