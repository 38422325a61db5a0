//! Keys: what lands with them, what does not, and where secrets never go.

use std::fs;

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    needs, pcap,
};
use serde_json::json;

use crate::conformance::nonzero;

/// Longer than SHA-256's digest and shorter than its block, where RFC 5310 departs from plain HMAC.
const LONG: &str = "a-secret-of-more-than-thirty-two-octets-hush";
const TRUE: Auth = Auth::Md5("old-hush");

fn config() -> String {
    format!(
        "bundle = [{{ name = 'lag0', members = ['eth0'] }}]
        key = [
            {{ algorithm = 'hmac-md5', secret = 'old-hush', level = 2 }},
            {{ algorithm = 'hmac-sha256', id = 7, secret = '{LONG}', level = 2 }},
            {{ algorithm = 'cleartext', secret = 'plain-hush', level = 2 }},
            {{ algorithm = 'hmac-md5', secret = 'hello-hush', pdus = ['hello'] }},
        ]"
    )
}

fn version(router: u32, sequence: u32, link_id: u32) -> Lsp {
    lsp(router, sequence, &[members(&[link_id])])
}

#[test]
fn only_true_lsps_land_on_the_host_and_in_the_kernel() {
    let frames = [
        // Forgeries with the highest sequence number come first, and must not block what follows.
        version(1, u32::MAX, 91),
        version(1, u32::MAX, 92).signed(Auth::Md5("guess")),
        version(1, u32::MAX, 93).signed(Auth::Sha256(8, LONG)),
        version(1, u32::MAX, 94).signed(Auth::Clear("old-hush")),
        version(1, u32::MAX, 95).signed(Auth::Md5("hello-hush")),
        version(1, 1, 1).signed(TRUE),
        version(2, 1, 2).signed(Auth::Sha256(7, LONG)),
        version(3, 1, 3).signed(Auth::Clear("plain-hush")),
        version(4, 1, 4).level(1),
        lsp(1, 1, &[]).lifetime(0),
        // A true LSP whose lifetime somebody has zeroed.
        version(1, 1, 1).signed(TRUE).lifetime(0),
        version(5, 1, 5).signed(TRUE),
        lsp(5, 1, &[tlv(13, &[&[1][..], &system(9)].concat()), hostname("purger")])
            .lifetime(0)
            .signed(TRUE),
        version(7, 1, 7).signed(Auth::PlainSha256(7, LONG)),
        // Under a password, a purge may keep its body.
        version(8, 1, 8).signed(Auth::Clear("plain-hush")),
        version(8, 1, 8).signed(Auth::Clear("plain-hush")).lifetime(0),
        dense(6, 1, 9190, 1000).0.signed(TRUE),
    ]
    .map(|lsp| lsp.frame());
    let rejects = json!({"auth_missing": 2, "auth_failed": 4, "purge_with_body": 1});
    let expected = [vec![1, 2, 3, 4, 7], dense(6, 1, 9190, 1000).1].concat();

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config()).unwrap();
    let show = |what: &str| {
        pcap::show(&format!("{what} -c {}", file.path().display()), &pcap::of(&frames))
    };
    assert_eq!(
        (isis_tests::daemon::link_ids(&show("members")), nonzero(&show("stats")["rejects"])),
        (expected.clone(), rejects.clone())
    );

    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_mtu(9300);
    let daemon = Daemon::configured(
        host,
        &config(),
        &format!("--verbose --state-dir {}", host.path("state").display()),
    );
    wire.send_all(&frames);
    becomes(|| (host.link_ids(""), nonzero(&host.show("stats")["rejects"])), (expected, rejects));
    let queued = host.show("stats")["frames"]["queued"].take();
    host.deliver(wire, &[version(1, 1, 1).signed(TRUE).frame()]);
    assert_eq!(host.show("stats")["frames"]["queued"], queued, "a duplicate stays in the kernel");

    let mut public = ["/metrics", "/v1/lsps", "/v1/stats", "/v1/bonds", "/v1/check"]
        .map(|path| host.fetch(path))
        .concat();
    public += &fs::read_to_string(format!("/proc/{}/cmdline", daemon.id())).unwrap();
    public += &daemon.stop();
    public += &host.run(&format!("zcat {}/state.json.gz", host.path("state").display()));
    assert!(!public.contains("hush") && !public.contains(&hex::encode("hush")));
}

#[test]
fn forged_hellos_and_csnps_are_not_believed() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let _daemon = Daemon::configured(host, &config(), "");
    let unheard = version(8, 1, 1);
    let whole = [0, u32::MAX];
    wire.send_all(&[
        hello(9, 600, &[], Auth::None),
        hello(9, 600, &[], TRUE),
        csnp(9, whole, &[&unheard], Auth::None),
        csnp(9, whole, &[&unheard], Auth::Md5("hello-hush")),
    ]);
    becomes(
        || nonzero(&host.show("stats")["rejects"]),
        json!({"auth_missing": 2, "auth_failed": 2}),
    );
    assert_eq!(host.bond("lag0")["verdict"], "no-neighbor");
    assert_eq!(host.show("stats")["completeness"]["state"], "unknown");

    wire.send_all(&[
        hello(1, 600, &[], Auth::Md5("hello-hush")),
        csnp(1, whole, &[&unheard], TRUE),
    ]);
    becomes(|| host.bond("lag0")["neighbor"].take(), system_text(1));
    becomes(|| host.show("stats")["completeness"]["missing"].take(), 1);
}

#[test]
fn lsps_wait_for_the_daemon_and_displace_what_came_before_the_keys() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    lab.deliver(&[version(1, u32::MAX, 91).frame()]);
    daemon.crash();
    let daemon = Daemon::configured(host, &config(), "");
    daemon.await_log("wait in a bounded queue");
    daemon.crash();

    lab.deliver(&[version(1, 1, 1).signed(TRUE).frame(), version(2, 1, 92).frame()]);
    assert_eq!(host.link_ids(""), [91]);
    let _daemon = Daemon::configured(host, &config(), "");
    becomes(|| host.link_ids(""), [1]);
    let lsps = host.show("lsps");
    assert!(!rows(&lsps).is_empty() && rows(&lsps).iter().all(|lsp| lsp["authenticated"] == true));
}

#[test]
fn five_thousand_signed_lsps_can_wait_though_the_last_daemon_had_no_keys() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    Daemon::start(host, "-i eth0").crash();
    let daemon =
        Daemon::configured(host, "key = [{ algorithm = 'hmac-md5', secret = 'hush' }]", "-i eth0");
    let signed = |router| typical(router, 1, 8).signed(Auth::Md5("hush")).frame();
    daemon.signal(nix::sys::signal::Signal::SIGSTOP);
    wire.send_all(&Vec::from_iter((1..=5000).map(signed)));
    daemon.signal(nix::sys::signal::Signal::SIGCONT);
    isis_tests::becomes(|| host.metric("lsps"), Some(5000));
}
