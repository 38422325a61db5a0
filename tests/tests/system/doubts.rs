//! States in which a neighbour's LSP may no longer be its word, so that neither OK nor CRITICAL is known.

use std::{os::unix::net::UnixDatagram, thread, time::Duration};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab},
    frames::*,
    needs, patience, until,
    wire::Wire,
};
use nix::sys::signal::Signal;

use crate::redundancy::await_faults;

fn config(ports: usize, more: &str) -> String {
    let ports = Vec::from_iter((0..ports).map(|port| format!("eth{port}")));
    format!("settle = '0s'\n[[bundle]]\nname = 'lag0'\nmembers = {ports:?}\n{more}")
}

fn advertising(router: u32, sequence: u32, count: u32) -> Lsp {
    linked(router, sequence, &[])
        .with(&[bundle(0xaa, &[descriptor(&Vec::from_iter(1..=count), &[])])])
}

fn adjacency(state: u8) -> Octets {
    hello(1, 600, &[three_way(state, Some(0xaa))], Auth::None)
}

#[track_caller]
fn await_warning(lab: &Lab, words: &str) {
    until(|| lab.host.check(), |(code, output)| *code == 1 && output.contains(words));
}

#[test]
fn another_router_in_the_configured_neighbour_s_place() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config(2, "neighbor = '0000.0000.0001'"), "");
    wire.send_all(&[advertising(1, 1, 2).frame(), hello_to(2, 0xaa)]);
    await_warning(lab, "come from 0000.0000.0002, and none from its configured `neighbor`");
    router.ip("link set p1 down");
    await_warning(lab, "since another router is heard here");
}

#[test]
fn an_outdated_lsp_stays_in_doubt_across_a_restart() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(2);
    let daemon = Daemon::configured(host, &config(2, ""), "");
    wire.send_all(&[adjacency(0), advertising(1, 1, 2).frame()]);
    let newer = csnp(1, [0, u32::MAX], &[&advertising(1, 2, 1)], Auth::None);
    until(|| (wire.send(&newer), host.show("lsps")[0]["outdated"].take()).1, |it| it == true);
    daemon.crash();
    let _daemon = Daemon::configured(host, &config(2, ""), "");
    wire.send(&adjacency(0));
    await_warning(lab, "that CSNPs contradict");
    router.ip("link set p1 down");
    await_warning(lab, "an LSP of the neighbour has not come");
}

#[test]
fn agreement_with_an_lsp_that_one_csnp_contradicts_is_not_ok_for_long() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config(2, ""), "");
    wire.send_all(&[adjacency(0), advertising(1, 1, 2).frame()]);
    becomes(|| host.check().0, 0);
    wire.send(&csnp(1, [0, u32::MAX], &[&advertising(1, 2, 1)], Auth::None));
    assert_eq!(host.await_finding("neighbor-outdated")["status"], "warning");
    wire.send(&advertising(1, 2, 1).frame());
    becomes(|| host.check().0, 2);
}

#[test]
fn a_failed_authentication_stays_a_doubt_across_a_restart() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let config = config(2, "[[key]]\nalgorithm = 'hmac-md5'\nsecret = 'old'\npdus = ['lsp']");
    let daemon = Daemon::configured(host, &config, "");
    wire.send_all(&[adjacency(0), advertising(1, 1, 1).signed(Auth::Md5("old")).frame()]);
    becomes(|| host.check().0, 2);
    thread::sleep(Duration::from_millis(20));
    wire.send(&advertising(1, 2, 2).signed(Auth::Md5("new")).frame());
    await_warning(lab, "failed authentication");
    daemon.crash();
    let _daemon = Daemon::configured(host, &config, "");
    wire.send(&adjacency(0));
    await_warning(lab, "failed authentication");
}

#[test]
fn an_adjacency_that_is_down_or_has_bounced() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let daemon = Daemon::configured(host, &config(2, ""), "");
    wire.send_all(&[adjacency(0), advertising(1, 10, 1).frame()]);
    becomes(|| host.check().0, 2);
    thread::sleep(Duration::from_millis(1100));
    wire.send(&adjacency(1));
    await_warning(lab, "since the adjacency is down");
    wire.send_all(&[adjacency(0), advertising(1, 1, 2).frame()]);
    await_warning(lab, "since the neighbour may have restarted");

    daemon.crash();
    let _daemon = Daemon::configured(host, &config(2, ""), "");
    wire.send(&adjacency(1));
    host.await_finding("adjacency-down");
    wire.send_all(&[adjacency(0), advertising(1, 11, 1).frame()]);
    becomes(|| host.check().0, 2);
}

#[test]
fn hellos_that_have_stopped_are_a_doubt_even_across_a_restart() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(2);
    let config =
        format!("system_id = '0000.0000.00aa'\n{}", config(2, "neighbor = '0000.0000.0001'"));
    let daemon = Daemon::configured(host, &config, "");
    let last_hello = hello(1, 1, &[three_way(0, Some(0xaa))], Auth::None);
    wire.send_all(&[adjacency(0), advertising(1, 10, 1).frame()]);
    becomes(|| host.check().0, 2);
    wire.send(&last_hello);
    await_warning(lab, "since the adjacency is down");
    wire.send_all(&[adjacency(0), advertising(1, 1, 2).frame()]);
    await_warning(lab, "since the neighbour may have restarted");

    daemon.crash();
    let _daemon = Daemon::configured(host, &config, "");
    await_warning(lab, "since the adjacency is down");
    router.ip("link set p1 down");
    host.await_verdict("lag0", "in-sync");
    assert_eq!(host.await_finding("neighbor-unheard")["status"], "warning");
    wire.send(&adjacency(0));
    await_faults(host, 1, &["member-down eth1"]);
}

#[test]
fn a_level_that_the_neighbour_has_left_is_not_its_word() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config(2, ""), "");
    let mut level_1 = adjacency(0);
    level_1[PDU_AT + 8] = 1;
    wire.send_all(&[level_1, advertising(1, 1, 3).frame(), advertising(1, 1, 2).level(1).frame()]);
    host.await_verdict("lag0", "in-sync");
}

#[test]
fn half_of_an_mc_lag_that_is_silent_and_a_router_that_was_unplugged() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(4);
    let _daemon = Daemon::configured(host, &config(4, ""), "");
    wire.send_all(&[adjacency(0), advertising(1, 1, 2).frame()]);
    becomes(|| host.check().0, 2);
    wire.send(&advertising(2, 1, 2).frame());
    await_warning(lab, "another router seems to be at the far end of eth1, eth2, eth3");

    router.ip("link set p0 down");
    becomes(|| host.bond("lag0")["usable"].take(), 3);
    router.ip("link set p0 up");
    becomes(|| host.bond("lag0")["usable"].take(), 4);
    let greet = |port| Wire::sending(router, &format!("p{port}")).send(&hello_to(2, 0xaa));
    (0..4).for_each(|port| _ = greet(port));
    Wire::sending(router, "p1").send(&advertising(2, 2, 4).frame());
    assert_eq!(host.await_verdict("lag0", "in-sync")["neighbor_hostname"], "r2");
}

#[test]
fn a_full_fragment_that_is_the_first_to_come_may_not_have_all_members() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, &config(2, ""), "");
    let full = |sequence| advertising(1, sequence, 1).with(&vec![tlv(250, &[0; 255]); 5]).frame();
    wire.send_all(&[adjacency(0), full(1)]);
    await_warning(lab, "an LSP of the neighbour has not come");
    // By its next refresh, any other fragment would have come too.
    wire.send(&full(2));
    becomes(|| host.check().0, 2);
}

#[test]
fn agreement_with_an_lsp_whose_one_successor_failed_is_not_ok_for_long() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(2);
    let config = config(2, "[[key]]\nalgorithm = 'hmac-md5'\nsecret = 'old'\npdus = ['lsp']");
    let _daemon = Daemon::configured(host, &config, "");
    let signed =
        |sequence, count, key| advertising(1, sequence, count).signed(Auth::Md5(key)).frame();
    wire.send_all(&[adjacency(0), signed(1, 2, "old")]);
    becomes(|| host.check().0, 0);
    wire.send(&signed(2, 1, "new"));
    assert_eq!(host.await_finding("neighbor-unconfirmed")["values"]["cause"], "auth-failed");
    wire.send(&signed(3, 2, "old"));
    becomes(|| host.check().0, 0);
}

/// The kernel program's clock is up to a tick behind the daemon's, so the LSP must come at once.
#[test]
fn an_lsp_that_comes_as_soon_as_the_daemon_is_ready_is_not_taken_for_an_old_one() {
    needs!("root");
    let Lab { host, router, wire } = &Lab::with_links(2);
    let config =
        format!("system_id = '0000.0000.00aa'\n{}", config(2, "neighbor = '0000.0000.0001'"));
    router.ip("link set p1 down");
    let ready = host.path("notify");
    let systemd = UnixDatagram::bind(&ready).unwrap();
    systemd.set_read_timeout(Some(patience())).unwrap();
    let lsp = advertising(1, 1, 2).frame();
    for _ in 0..5 {
        let mut run = host.isis_xdp(&format!("run -c {}", host.write("config.toml", &config)));
        let mut daemon = host.spawn(run.env("NOTIFY_SOCKET", &ready));
        let mut message = [0; 256];
        while !message.starts_with(b"READY=1") {
            systemd.recv(&mut message).unwrap();
        }
        wire.send(&lsp);
        host.await_verdict("lag0", "advertised-more");
        assert!(daemon.end(Signal::SIGTERM).success());
    }
}
