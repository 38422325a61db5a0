//! Bonds without IS-IS, of each driver, watched with no configuration.

use std::{fs::File, io::Write, net::UdpSocket, os::fd::AsRawFd, time::Duration};

use isis_tests::{
    becomes,
    daemon::{Daemon, rows},
    host::Host,
    switch::Switched,
    until,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::states;
use crate::redundancy::{SwitchLldp, await_faults};

const LACP: &str = "mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4";

fn bond_names(host: &Host) -> Vec<Value> {
    rows(&host.show("bonds")).iter().map(|bond| bond["name"].clone()).collect()
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn a_lacp_bond_is_found_when_it_appears_and_each_fault_of_lacp_is_named() {
    let lab @ Switched { host, switch, .. } = &Switched::new(2, Some(LACP));
    // As the bonding module makes one when it is loaded.
    host.ip("link add unused type bond");
    let _daemon = Daemon::start(host, "");
    assert_eq!(host.check(), (0, "OK: this host has no bond to check; waiting for one\n".into()));

    lab.bond(LACP);
    let healthy = "OK: bond0: both members are up; carrier, speed, LACP and error counters are checked, but silent loss is not (that needs --probe, or `probe = {}` in the configuration)\n";
    becomes(|| host.check(), (0, healthy.to_owned()));
    let (bond, lag) = (host.bond("bond0"), switch.link("lag0"));
    assert_eq!(json!([bond["driver"], bond["mode"]]), json!(["bonding", "802.3ad"]));
    assert_eq!(bond["members"][1]["lacp_partner"]["system"], lag["address"]);

    host.ip("link set bond0 type bond xmit_hash_policy layer2");
    assert_eq!(host.await_finding("hash-leaves-member-idle")["status"], "ok");
    host.ip("link set bond0 type bond xmit_hash_policy layer3+4");

    switch.ip("link set sw1 down");
    await_faults(host, 1, &["member-down eth1"]);
    host.ip("link set bond0 type bond min_links 2");
    host.await_verdict("bond0", "down");
    host.ip("link set bond0 type bond min_links 0");
    switch.ip("link add lag1 up type bond mode 802.3ad lacp_rate fast miimon 100");
    switch.ip_batch(
        "link set lag1 address 02:00:00:00:00:77\nlink set sw1 nomaster\nlink set sw1 master lag1",
    );
    let words = await_faults(host, 1, &["lacp-partner-differs eth1"]);
    assert!(words.contains("its LACP partner (02:00:00:00:00:77 key "), "{words}");

    switch.nft("table netdev faults { chain out { type filter hook ingress device sw1 priority 0; drop; }; }");
    await_faults(host, 1, &["lacp-one-way eth1"]);
    switch.ip_batch("link set sw1 nomaster\nlink set sw1 up");
    await_faults(host, 1, &["lacp-no-partner eth1"]);
    switch.ip_batch("link set sw0 nomaster\nlink set sw0 up");
    // The kernel still sends on one member, so this is not critical.
    let words = await_faults(host, 1, &["lacp-no-partner bond0"]);
    assert!(words.contains("only one member carries traffic"), "{words}");

    host.ip("link delete bond0");
    becomes(|| host.check().1.contains("has no bond"), true);
}

/// Unlike a veth, a tap can be given any speed.
struct Tap(File);

impl Tap {
    fn new(host: &Host, name: &str) -> Self {
        let file =
            host.enter(|| File::options().read(true).write(true).open("/dev/net/tun")).unwrap();
        let flags = (libc::IFF_TAP | libc::IFF_NO_PI) as i16;
        let mut request = [0u8; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
        // SAFETY: the request is a whole `struct ifreq`.
        let result =
            unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
        assert_eq!(result, 0);
        host.run(&format!("ethtool -s {name} speed 10000 duplex full"));
        Self(file)
    }

    fn receive(&self, frame: &[u8]) {
        (&self.0).write_all(frame).unwrap();
    }
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn monitoring_speed_lldp_errors_and_the_standby_s_carrier_are_checked() {
    let host = &Host::default();
    let [first, second] = ["eth0", "eth1"].map(|name| Tap::new(host, name));
    host.ip_batch(
        "link add bond0 up type bond mode active-backup miimon 0\nlink set eth0 master bond0",
    );
    let _daemon = Daemon::start(host, "");
    await_faults(host, 1, &["single-member bond0"]);
    host.ip("link set eth1 master bond0");
    await_faults(host, 1, &["no-link-monitor bond0"]);
    host.ip("link set bond0 type bond miimon 100");
    assert!(await_faults(host, 0, &[]).contains("both members are up (eth1 is on standby)"));

    host.run("ethtool -s eth1 speed 1000 duplex full");
    assert!(await_faults(host, 1, &["member-slow eth1"]).contains("runs at 1G"));
    host.run("ethtool -s eth1 speed 10000 duplex half");
    await_faults(host, 1, &["member-half-duplex eth1"]);
    host.run("ethtool -s eth1 speed 10000 duplex full");

    let usual = SwitchLldp::default();
    first.receive(&usual.frame());
    second.receive(&SwitchLldp { vlan: 99, frame_size: 1518, ..usual }.frame());
    await_faults(host, 1, &["switch-vlan-differs eth1", "switch-frame-size-differs eth1"]);
    second.receive(&usual.frame());
    await_faults(host, 0, &[]);

    // SAFETY: the kernel reads one `int`.
    assert_eq!(unsafe { libc::ioctl(second.0.as_raw_fd(), libc::TUNSETCARRIER, &0) }, 0);
    await_faults(host, 1, &["member-down eth1"]);

    // Neither a veth nor a tap counts receive errors. A VXLAN does, for a packet that is marked as
    // congested on the outside only.
    host.ip_batch("link add eth2 type vxlan id 1 dstport 4789\nlink set eth2 master bond0");
    let sender = host.enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
    socket2::SockRef::from(&sender).set_tos_v4(3).unwrap();
    let vxlan_header = [8, 0, 0, 0, 0, 0, 1, 0];
    let packet = [&vxlan_header[..], &[2; 12], &[8, 0, 0x45], &[0; 45]].concat();
    let damage = || {
        sender.send_to(&packet, "127.0.0.1:4789").unwrap();
        std::thread::sleep(Duration::from_millis(500));
        host.finding("member-receive-errors")
    };
    assert_eq!(until(damage, Option::is_some).unwrap()["subject"], "eth2");
    let errors = host.metric(r#"bond_member_receive_errors_total{bond="bond0",member="eth2"}"#);
    assert!(errors >= Some(3), "{errors:?}");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn a_bridge_a_vrf_and_a_vlan_stand_for_the_bonds_and_teams_beneath_them() {
    let lab @ Switched { host, switch, .. } = &Switched::new(2, None);
    let _teamd = lab.team("activebackup");
    host.ip_batch(
        "link add a0 type veth peer name a1\nlink add b0 type veth peer name b1
        link add bond0 up type bond mode balance-alb miimon 100\nlink set a0 master bond0
        link add other up type bond mode balance-rr miimon 100\nlink set b0 master other
        link add bridge0 up type bridge\nlink set bond0 master bridge0
        link add bridge0.10 link bridge0 up type vlan id 10\nlink add team0.20 link team0 up type vlan id 20
        link add red up type vrf table 7\nlink set bridge0.10 master red\nlink set team0.20 master red",
    );
    let _daemon = Daemon::start(host, "-i red");
    assert_eq!(bond_names(host), ["bond0", "team0"]);
    assert_eq!(host.bond("bond0")["mode"], "balance-alb");

    let team = until(|| host.bond("team0"), |team| team["usable"] == 1);
    assert_eq!(json!([team["driver"], team["mode"]]), json!(["team", "active-backup"]));
    let active = usize::from(team["members"][1]["usable"] == true);
    assert_eq!(team["members"][1 - active]["state"], "standby");
    switch.ip(&format!("link set sw{active} down"));
    let members = || host.bond("team0")["members"].take();
    until(members, |members| {
        members[active]["state"] == "no-carrier" && members[1 - active]["usable"] == true
    });

    host.ip("link set other master bridge0");
    becomes(|| bond_names(host), ["bond0", "other", "team0"]);
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn a_team_that_runs_lacp_shows_its_partner() {
    let lab @ Switched { host, switch, .. } = &Switched::new(2, Some(LACP));
    let _teamd = lab.team("lacp");
    let _daemon =
        Daemon::configured(host, "bundle = [{ name = 'up', members = ['eth0', 'eth1'] }]", "");
    await_faults(host, 0, &[]);
    let team = host.bond("up");
    assert_eq!(
        json!([team["driver"], team["mode"], team["usable"]]),
        json!(["team", "802.3ad", 2])
    );
    assert_eq!(team["members"][0]["lacp_partner"]["system"], switch.link("lag0")["address"]);
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn open_vswitch_is_read_as_it_falls_back_hangs_and_changes_mode() {
    let lab @ Switched { host, switch, .. } = &Switched::new(2, Some(LACP));
    let [vswitchd, _database] = lab.open_vswitch(
        "bond_mode=balance-tcp lacp=active other_config:lacp-time=fast other_config:lacp-fallback-ab=true",
    );
    let daemon = Daemon::start(host, "");
    await_faults(host, 0, &[]);
    let bond = host.bond("bond0");
    assert_eq!(json!([bond["driver"], bond["mode"]]), json!(["openvswitch", "802.3ad"]));
    assert_eq!(bond["members"][1]["lacp_partner"]["system"], switch.link("lag0")["address"]);

    switch.ip_batch("link delete lag0\nlink set sw0 up\nlink set sw1 up");
    await_faults(host, 1, &["lacp-no-partner bond0"]);
    let bond = host.bond("bond0");
    assert_eq!(json!([bond["mode"], bond["usable"]]), json!(["active-backup", 1]));

    vswitchd.signal(Signal::SIGSTOP);
    await_faults(host, 1, &["bonds-unreadable openvswitch"]);
    let bond = host.bond("bond0");
    assert_eq!(json!([bond["mode"], bond["status"]]), json!([null, "warning"]));
    vswitchd.signal(Signal::SIGCONT);
    daemon.stop();

    host.run("ovs-vsctl set port bond0 lacp=off bond_mode=balance-slb -- add-port br0 int10 tag=10 -- set interface int10 type=internal");
    host.enter(|| std::fs::rename("/run/openvswitch", "/run/moved").unwrap());
    let _daemon =
        Daemon::launch(host, host.isis_xdp("run -i int10").env("OVS_RUNDIR", "/run/moved"));
    becomes(|| states(host), json!({"eth0": "usable", "eth1": "usable"}));
    assert_eq!(host.bond("bond0")["mode"], "balance-slb");
}
