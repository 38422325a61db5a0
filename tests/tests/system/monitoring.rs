//! Metrics, alert rules and the event stream.

use std::process::Command;

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, brief},
    frames::*,
    host::succeed,
    needs, pcap,
    prometheus::Prometheus,
    until, workspace,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::presentation::HOSTILE;

const BUNDLE: &str =
    r#"{level="2",originator="0000.0000.0002",neighbor="0000.0000.0003.00",hostname="router2"}"#;

#[test]
fn metrics_pass_promtool_and_vanish_with_their_subject() {
    needs!("root", "promtool");
    let lab @ Lab { host, router, wire } = &Lab::default();
    host.cable("in0", router, "out0");
    let config = "member_metrics = true
        bundle = [{ name = 'lag0', members = ['eth0'], advertise = true }]
        speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }
        steering = { from = ['in0'], labels = [100, 199] }";
    let daemon = Daemon::configured(host, config, "");
    lab.deliver(&[
        hello_to(1, 0xaa),
        lsp(1, 1, &[hostname(HOSTILE), members(&[1])]).frame(),
        typical(2, 1, 8).frame(),
        csnp(1, [0, u32::MAX], &[], Auth::None),
    ]);
    becomes(|| host.metric(&format!("bundle_members{BUNDLE}")), Some(8));
    assert_eq!(host.metric(&format!("bundle_bandwidth_bps{BUNDLE}")), Some(800_000_000_000));
    assert_eq!(
        host.metric(&format!("member_bandwidth_bps{}", BUNDLE.replace('}', r#",link_id="1"}"#))),
        Some(100_000_000_000)
    );

    let metrics = host.fetch("/metrics");
    let checked =
        pcap::feed(Command::new("promtool").args(["check", "metrics"]), metrics.as_bytes());
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
    assert!(metrics.contains(r"u{1b}") && !metrics.contains(['\x1b', '\u{9b}']));

    wire.send(&lsp(2, 1, &[]).lifetime(0).frame());
    becomes(|| host.metric(r#"member_withdrawals_total{cause="purge"}"#), Some(16));
    assert!(!host.fetch("/metrics").contains(r#"originator="0000.0000.0002""#));
    let log = daemon.stop();
    assert!(log.contains(r"u{1b}") && !log.contains(['\x1b', '\u{9b}']), "{log}");
}

#[test]
fn the_alert_rules_pass_their_tests() {
    needs!("promtool");
    succeed(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(workspace().join("packaging/alerts.test.yml")),
    );
}

#[test]
fn prometheus_scrapes_the_daemon_and_raises_an_alert() {
    needs!("root", "prometheus");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::configured(
        host,
        "settle = '0s'\nbundle = [{ name = 'lag0', members = ['eth0'] }]",
        "",
    );
    lab.deliver(&[hello_to(1, 2), lsp(1, 1, &[members(&[1, 2])]).frame()]);
    assert!(!host.fetch("/metrics").contains("link_id"), "series for each member are opt-in");
    let prometheus = Prometheus::start(host, &[]);
    let query = |expression: &str| prometheus.query(expression)["data"]["result"][0].clone();
    becomes(|| query("isis_xdp_members")["value"][1].clone(), "2");
    becomes(|| query("ALERTS")["metric"]["alertname"].clone(), "IsisBondDisagrees");
}

#[test]
fn watch_and_the_log_show_every_change_however_brief() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let [json, text] =
        ["watch --json", "watch"].map(|command| host.spawn(&mut host.isis_xdp(command)));
    let mut probe = 0;
    until(
        || {
            (
                probe += 1,
                wire.send(&lsp(9, probe, &[members(&[probe])]).frame()),
                json.log().is_empty() || text.log().is_empty(),
            )
                .2
        },
        |&is_deaf| !is_deaf,
    );

    // Each version is gone from the maps before the daemon runs again.
    daemon.signal(Signal::SIGSTOP);
    host.deliver(
        wire,
        &[&[1, 2][..], &[1], &[1, 2], &[1, 2]]
            .iter()
            .zip(1..)
            .map(|(ids, sequence)| lsp(1, sequence, &[hostname("r1"), members(ids)]).frame())
            .collect::<Vec<_>>(),
    );
    daemon.signal(Signal::SIGCONT);
    let of_r1 = || {
        json.log()
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|event| event["hostname"] == "r1")
            .map(|event| brief(&event))
            .collect::<Vec<_>>()
    };
    becomes(
        of_r1,
        ["member-added 1", "member-added 2", "member-withdrawn 2 update", "member-added 2"],
    );
    until(
        || text.log(),
        |log| log.contains("Z L2 r1 -> 0000.0000.0002.00: member 2 withdrawn by update"),
    );
    daemon.await_log("member 2 withdrawn by update");
    daemon.stop();
    until(|| text.log(), |log| log.contains("the daemon has stopped"));
}

#[test]
fn short_questions_have_the_same_answer_from_the_daemon_as_from_the_maps() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let alias = tlv(24, &[system(1), vec![0]].concat());
    lab.deliver(&[
        lsp(1, 1, &[hostname("pe 1&2"), members(&[1]), link(2, &[])]).frame(),
        lsp(2, 1, &[alias, members(&[1, 2])]).frame(),
        lsp(3, 1, &[members(&[3])]).frame(),
    ]);
    becomes(|| host.metric("members"), Some(3));
    assert_eq!(host.fetch("/v1/members?router=pe%201%262").matches("link_id").count(), 2);
    let answers = || {
        ["stats", "members --router 0000.0000.0001", "members --router 0000.0000.0002"]
            .map(|question| host.show(question))
    };
    let from_the_daemon = answers();
    daemon.signal(nix::sys::signal::Signal::SIGSTOP);
    assert_eq!(answers(), from_the_daemon);
    daemon.signal(nix::sys::signal::Signal::SIGCONT);
}

#[test]
fn a_flood_that_nobody_watches_is_counted_and_loses_no_withdrawal() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let version = |router, sequence, ids: &[u32]| {
        linked(router, sequence, &[1, 2]).with(&[members(ids)]).frame()
    };
    lab.deliver(&Vec::from_iter((1..=500).map(|router| version(router, 1, &[1, 2]))));
    lab.deliver(&Vec::from_iter((1..=500).map(|router| version(router, 2, &[1]))));
    becomes(|| host.metric(r#"member_withdrawals_total{cause="update"}"#), Some(500));
    assert_eq!(host.metric("link_additions_total"), Some(1000));
    daemon.await_log("log lines were suppressed");
}
