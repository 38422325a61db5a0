//! From the wire into the maps, the CLI and the metrics.

use std::{fs, net::TcpListener};

use isis_tests::{
    becomes, binary,
    daemon::{ADDRESS, Daemon, Lab, PIN_DIR, complaint, rows},
    frames::*,
    host::{Host, succeed},
    needs,
    wire::Wire,
};
use serde_json::{Value, json};

/// Whatever of ours is on `eth0` or in the pin folder.
pub fn traces(host: &Host) -> Vec<String> {
    let filters = host.run("tc qdisc show dev eth0") + &host.run("tc filter show dev eth0 ingress");
    let found = [
        (host.link("eth0").get("xdp").is_some(), "program"),
        (host.ip("maddress show dev eth0").contains("09:00:2b:00:00:05"), "groups"),
        (host.enter(|| fs::exists(PIN_DIR).unwrap()), "pins"),
        (filters.contains("clsact") || filters.contains("isis"), "filter"),
    ];
    found.iter().filter(|(is_there, _)| *is_there).map(|(_, what)| what.to_string()).collect()
}

#[test]
fn appendix_a_arrives_and_is_withdrawn_in_every_mode() {
    needs!("root");
    for mode in ["native", "generic", "tc"] {
        let lab @ Lab { host, wire, .. } = &Lab::default();
        let daemon = Daemon::start(host, &format!("-i eth0 --mode {mode}"));
        assert_eq!(host.fetch("/healthz"), "ok\n");
        let groups = host.ip("maddress show dev eth0");
        for group in [
            "01:80:c2:00:00:14",
            "01:80:c2:00:00:15",
            "09:00:2b:00:00:05",
            "01:00:5e:90:00:02",
            "01:00:5e:90:00:03",
        ] {
            assert!(groups.contains(group), "{groups}");
        }

        let [first, second] = appendix_a();
        lab.deliver(&[lsp(1, 1, &[hostname("r1"), first.clone(), second]).frame()]);
        let members = host.show("members");
        assert_eq!(rows(&members).len(), 7);
        let expected = json!({"level": 2, "instance": 0, "topology": 0, "originator": "0000.0000.0001", "hostname": "r1",
            "neighbor": "1234.1234.1234.00", "neighbor_hostname": null, "parent": {"ipv4": "192.0.2.1"}, "link_id": 286331153,
            "attributes": {"max_bandwidth_bps": 1000000000}, "sids": [{"label": 69905, "weight": 1, "flags": ["V", "L"]}]});
        assert_eq!(members[0], expected);
        becomes(|| serde_json::from_str::<Value>(&host.fetch("/v1/members")).unwrap(), members);
        assert_eq!(
            host.metric(&format!(
                r#"attached{{interface="eth0",mode="{mode}",reason="as configured"}}"#
            )),
            Some(1)
        );

        wire.send(&lsp(1, 2, &[first]).frame());
        becomes(|| host.metric("members"), Some(4));
        daemon.stop();
        assert_eq!(traces(host), [""; 0], "{mode}");
    }
}

#[test]
fn every_frame_is_passed_on_unchanged() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_mtu(9300);
    let mut corrupt = lsp(2, 1, &[members(&[1])]).frame();
    corrupt[50] ^= 1;
    let other = [
        &[0xff; 6][..],
        &ROUTER_MAC,
        &[8, 0],
        &ipv4([192, 0, 2, 1], [192, 0, 2, 2], 253, 9, b"not IS-IS"),
    ]
    .concat();
    let frames = [
        typical(1, 1, 8).frame(),
        typical(1, 1, 8).frame(),
        corrupt,
        dense(3, 1, 9216, 1).0.frame(),
        hello_to(1, 2),
        lldp(1),
        other,
    ];
    let heard = Wire::hearing(host, "eth0");
    for mode in ["native", "tc"] {
        let daemon = Daemon::start(host, &format!("-i eth0 --mode {mode}"));
        for frame in &frames {
            wire.send(frame);
            assert_eq!(heard.expect(|frame| frame[6..12] == ROUTER_MAC), *frame);
        }
        becomes(|| host.link_ids("").len(), 16 + 2189);
        daemon.stop();
    }
}

#[test]
fn bpftool_prints_named_fields() {
    needs!("root", "bpftool");
    let lab = Lab::default();
    let _daemon = Daemon::start(&lab.host, "-i eth0");
    lab.deliver(&[lsp(1, 9, &appendix_a()).frame()]);
    let dump = |map: &str| {
        serde_json::from_str::<Value>(
            &lab.host.run(&format!("bpftool map dump pinned {PIN_DIR}/{map}")),
        )
        .unwrap()
    };
    let members = dump("members");
    assert_eq!(rows(&members).len(), 7);
    let member = &rows(&members)
        .iter()
        .find(|record| record["value"]["link_id"] == 0x1111_3333)
        .unwrap()["value"];
    assert_eq!(
        (&member["max_bandwidth_mbps"], &member["sids"][0]["label_or_index"]),
        (&json!(10_000), &json!(0x11113))
    );
    assert_eq!(dump("lsps")[0]["value"]["lsp"]["sequence"], 9);
}

#[test]
fn kernel_diagnostics_come_only_when_asked_for() {
    needs!("root");
    let lab = Lab::default();
    let quiet = Daemon::start(&lab.host, "-i eth0");
    lab.deliver(&[lsp(1, 1, &[members(&[1, 2])]).frame()]);
    assert!(!quiet.stop().contains("committed"));
    let verbose = Daemon::start(&lab.host, "-i eth0 --verbose");
    lab.deliver(&[lsp(1, 1, &[members(&[1, 2])]).frame()]);
    verbose.await_log("sequence 1 committed with 2 members");
}

#[test]
fn each_failure_to_start_is_one_line_with_a_remedy() {
    needs!("root", "setpriv", "strace");
    let Lab { host, .. } = &Lab::default();
    let under = |wrapper: &str, arguments: &[&str]| {
        complaint(host.command(wrapper).args(arguments).arg(binary()).args(["run", "-i", "eth0"]))
    };
    assert!(
        complaint(&mut host.isis_xdp("run -i eth7"))
            .contains("interface eth7 does not exist; see `ip link`")
    );
    assert!(
        under("setpriv", &["--bounding-set=-all"])
            .contains("run as root (sudo), or grant CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN")
    );
    // A kernel that refuses to load anything is as one without the features.
    for (error, words) in
        [("EINVAL", "lacks bpf_loop; upgrade to Linux 6.1"), ("ENOSYS", "seccomp")]
    {
        let refuse = format!("-einject=bpf:error={error}");
        assert!(under("strace", &["-qq", "-o/dev/null", &refuse]).contains(words));
    }
    assert!(
        complaint(&mut host.isis_xdp("show members")).contains("start `isis-xdp run -i IFACE`")
    );
    assert_eq!(host.check().0, 3);
    let _squatter = host.enter(|| TcpListener::bind(ADDRESS).unwrap());
    assert!(
        complaint(&mut host.isis_xdp("run -i eth0"))
            .contains("already in use; stop what has it, or choose another with --listen")
    );
    assert_eq!(traces(host), [""; 0]);
}

#[test]
fn a_kernel_is_judged_by_its_features_and_not_by_its_number() {
    needs!("root", "setarch");
    let lab @ Lab { host, .. } = &Lab::default();
    let mut command = host.command("setarch");
    let _daemon =
        Daemon::launch(host, command.arg("--uname-2.6").arg(binary()).args(["run", "-i", "eth0"]));
    lab.deliver(&[lsp(1, 1, &[members(&[5])]).frame()]);
    assert_eq!(host.link_ids(""), [5]);
}

#[test]
fn commands_find_a_daemon_with_its_own_address_and_pin_folder() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let pins = format!("--pin-dir {}", host.path("pins").display());
    let daemon = Daemon::start(host, &format!("-i eth0 --listen 0.0.0.0:9700 {pins}"));
    wire.send(&lsp(1, 1, &[members(&[5])]).frame());
    becomes(|| host.link_ids(&pins), [5]);
    assert!(
        succeed(&mut host.isis_xdp(&format!("check {pins}")))
            .starts_with("OK: listening on 1 port")
    );
    // Nothing is pinned in the default folder, so these come from the daemon.
    becomes(|| host.show("members --listen 127.0.0.1:9700"), host.show(&format!("members {pins}")));
    assert_eq!(host.show("stats --listen 127.0.0.1:9700")["members"], 1);
    daemon.stop();
    assert!(!host.path("pins").exists());
}

#[test]
fn commands_ask_the_daemon_when_its_pins_are_out_of_sight() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let pins = format!("--pin-dir {}", host.path("pins").display());
    // As under `ip netns exec`, the daemon's mounts are its own.
    let mut command = host.command("unshare");
    let _daemon = Daemon::launch(
        host,
        command.arg("--mount").arg(binary()).args(format!("run -i eth0 {pins}").split(' ')),
    );
    wire.send(&lsp(1, 1, &[members(&[5])]).frame());
    becomes(|| host.link_ids(&pins), [5]);
    assert!(
        complaint(&mut host.isis_xdp("show bonds --pin-dir /elsewhere"))
            .contains("is not that of /elsewhere")
    );
}
