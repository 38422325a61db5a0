//! A bundle without IS-IS. `bonds::ordinary` has the faults that need a real bond.

use isis_tests::{
    daemon::{ADDRESS, Daemon, Lab, complaint},
    frames::*,
    host::{Host, succeed},
    needs, until,
    wire::Wire,
};
use serde_json::json;

const LAG: &str = "bundle = [{ name = 'lag0', members = ['eth0', 'eth1'] }]";

/// Waits until `check` exits so, and its findings that are not OK are just these, each as its code
/// and subject. Returns what `check` prints.
#[track_caller]
pub fn await_faults(host: &Host, exit_code: i32, expected: &[&str]) -> String {
    let faults = || {
        let faults = host.findings().into_iter().filter(|finding| finding["status"] != "ok");
        let names = faults
            .map(|finding| format!("{} {}", finding["code"], finding["subject"]).replace('"', ""));
        (Vec::from_iter(names), host.check())
    };
    let (_, (_, words)) =
        until(faults, |(names, (code, _))| names == expected && *code == exit_code);
    words
}

#[derive(Clone, Copy)]
pub struct SwitchLldp<'a> {
    pub name: &'a str,
    pub port: &'a str,
    pub vlan: u16,
    pub frame_size: u16,
    pub is_aggregated: bool,
}

impl Default for SwitchLldp<'_> {
    fn default() -> Self {
        Self { name: "leaf1", port: "Ethernet7", vlan: 1, frame_size: 9216, is_aggregated: true }
    }
}

impl SwitchLldp<'_> {
    pub fn frame(self) -> Octets {
        let item = |kind: u16, parts: &[&[u8]]| {
            let value = parts.concat();
            [&(kind << 9 | value.len() as u16).to_be_bytes(), &value[..]].concat()
        };
        let items = [
            item(1, &[&[4, 2, 0, 0, 0, 0, 1]]),
            item(2, &[&[5], self.port.as_bytes()]),
            item(3, &[&[2, 0]]),
            item(5, &[self.name.as_bytes()]),
            item(127, &[&[0, 0x80, 0xc2, 1], &self.vlan.to_be_bytes()]),
            item(127, &[&[0, 0x12, 0x0f, 4], &self.frame_size.to_be_bytes()]),
            item(
                127,
                &[&[0, 0x12, 0x0f, 3], &[if self.is_aggregated { 3 } else { 1 }, 0, 0, 0, 7]],
            ),
            item(0, &[]),
        ];
        [&[1, 0x80, 0xc2, 0, 0, 0x0e][..], &ROUTER_MAC, &[0x88, 0xcc], &items.concat()].concat()
    }
}

#[test]
fn a_healthy_bundle_is_ok_and_nothing_speaks_of_isis() {
    needs!("root");
    let Lab { host, router, wire } = &Lab::with_links(2);
    let _daemon = Daemon::configured(host, LAG, "");
    let table = || succeed(&mut host.isis_xdp("show bonds"));
    let checked = "both members are up; carrier, speed and error counters are checked, but silent loss is not (that needs --probe, or `probe = {}` in the configuration)";
    assert_eq!(host.check(), (0, format!("OK: lag0: {checked}\n")));
    assert_eq!(
        table(),
        format!(
            "lag0: OK\n{checked}\nMEMBER  STATE   SPEED\neth0    usable  10G\neth1    usable  10G\n"
        )
    );
    let body = || {
        host.fetch("/").split_once("<main>").unwrap().1.split_once("</main>").unwrap().0.to_owned()
    };
    for absent in ["IS-IS", "Domain", "Neighbour", ">no-neighbor", "class=\"far\""] {
        assert!(!body().contains(absent), "{absent}: {}", body());
    }

    let hostile = SwitchLldp { name: "<b>\x1b[2J\t\"", port: "swp\n2", ..SwitchLldp::default() };
    wire.send(&SwitchLldp::default().frame());
    Wire::sending(router, "p1").send(&SwitchLldp { is_aggregated: false, ..hostile }.frame());
    await_faults(host, 1, &["switch-port-not-aggregated eth1"]);
    assert_eq!(
        host.bond("lag0")["members"][0]["lldp"],
        json!({"switch": "leaf1", "port": "Ethernet7"})
    );
    assert!(table().contains(r#"<b>\u{1b}[2J\t"  swp\n2"#), "{}", table());
    assert!(body().contains(r"&lt;b&gt;\u{1b}[2J") && body().contains("leaf1 Ethernet7"));
    assert!(!host.fetch("/metrics").contains('\x1b'));

    // The far end of a dead member is where the operator goes next.
    router.ip("link set p0 down");
    let words = await_faults(host, 1, &["member-down eth0"]);
    assert_eq!(words.matches("eth0").count(), 1, "{words}");
    assert!(table().contains("eth0    no-carrier  10G    1         leaf1"), "{}", table());

    router.ip("link set p1 down");
    let words = await_faults(host, 2, &["down lag0", "member-down eth0", "member-down eth1"]);
    assert_eq!(words.lines().count(), 1, "{words}");
}

#[test]
fn ignore_accepts_a_finding_and_refuses_a_code_that_does_not_exist() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::with_links(2);
    let mistyped = host.write("mistyped.toml", "ignore = ['member-dwn:eth1']");
    let words = complaint(&mut host.isis_xdp(&format!("run --check-config -c {mistyped}")));
    assert!(words.contains("did you mean \"member-down\"?"), "{words}");

    let _daemon = Daemon::configured(host, &format!("ignore = ['member-down:eth1']\n{LAG}"), "");
    router.ip("link set p1 down");
    assert_eq!(host.await_finding("member-down")["status"], "ok");
    assert_eq!(host.check().0, 0);
    assert_eq!(host.metric(r#"finding{status="ok",code="member-down",subject="eth1"}"#), Some(1));
    router.ip_batch("link set p1 up\nlink set p0 down");
    await_faults(host, 1, &["member-down eth0"]);
}

#[test]
fn with_no_interface_named_and_no_bond_the_daemon_waits_and_touches_no_port() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "--probe");
    daemon.await_log("waiting for one");
    assert_eq!(host.check(), (0, "OK: this host has no bond to check; waiting for one\n".into()));
    assert_eq!(host.get(&format!("http://{ADDRESS}/healthz")).unwrap().0, 200);
    assert_eq!(host.link("eth0").get("xdp"), None);
}
