//! Probes and protection on every kind of bond, behind a real switch. They must find the fault, and
//! teach neither the switch nor the gateway anything that the host would not.

use std::{
    collections::BTreeMap,
    net::UdpSocket,
    thread,
    time::{Duration, Instant},
};

use isis_tests::{
    becomes,
    bundle::{Flows, LACP, XOR},
    daemon::{Daemon, rows},
    host::{Host, Process},
    switch::Switched,
    until,
    wire::Wire,
};
use serde_json::{Value, json};

const PROTECT: &str = "probe = { protect = true }";
/// For two members: the burst, and twice the quiet rate.
const BURST: f64 = 256.0;
const MOST_A_SECOND: f64 = 44.0;

/// Watches what the switch and the gateway learn, and what the host sends.
struct Witness {
    switch_table: Process,
    gateway_table: Process,
    taps: [Wire; 2],
    start: Instant,
}

impl Witness {
    fn new(Switched { switch, gateway, .. }: &Switched) -> Self {
        let monitor = |machine: &Host, program: &str, table: &str| {
            machine.spawn(machine.command(program).args(["monitor", table]))
        };
        Self {
            switch_table: monitor(switch, "bridge", "fdb"),
            gateway_table: monitor(gateway, "ip", "neigh"),
            taps: ["sw0", "sw1"].map(|port| Wire::hearing(switch, port)),
            start: Instant::now(),
        }
    }

    /// How often a MAC address has moved from one port of the switch to another.
    fn moves(&self, before: &str) -> usize {
        changes(&format!("{before}{}", self.switch_table.log()), "vlan", "dev")
    }

    /// Returns how many probes were sent.
    fn assert_harmless(&self, name: &str, before: &Tables, allowed_moves: usize) -> usize {
        assert!(self.moves(&before.switch) <= allowed_moves, "{name}: {}", self.switch_table.log());
        let learnt = format!("{}{}", before.gateway, self.gateway_table.log());
        assert!(learnt.contains("10.0.1.2 "), "{name}: {learnt}");
        assert_eq!(changes(&learnt, "dev", "lladdr"), 0, "{name}: {learnt}");

        let heard =
            self.taps.iter().flat_map(|tap| std::iter::from_fn(|| tap.receive(Duration::ZERO)));
        let (mut probes, mut solicitations) = (0, 0);
        for frame in heard {
            probes += usize::from(frame.windows(8).any(|octets| octets == b"isis-xdp"));
            solicitations +=
                usize::from(frame[12..18].windows(2).step_by(4).any(|kind| kind == [8, 6]));
        }
        let seconds = self.start.elapsed().as_secs_f64();
        assert!(
            probes as f64 <= BURST + MOST_A_SECOND * seconds,
            "{name}: {probes} in {seconds} s"
        );
        // The kernel's own ARP is among them.
        assert!(
            solicitations as f64 <= 4.0 * seconds + 10.0,
            "{name}: {solicitations} in {seconds} s"
        );
        probes
    }
}

struct Tables {
    switch: String,
    gateway: String,
}

impl Tables {
    fn of(Switched { switch, gateway, .. }: &Switched) -> Self {
        Self {
            switch: switch.run("bridge fdb show br bridge0 dynamic"),
            gateway: gateway.ip("neigh show"),
        }
    }
}

/// In lines of iproute2 that start with an address, how often the word after `value` changes for an
/// address and the word after `scope`.
fn changes(lines: &str, scope: &str, value: &str) -> usize {
    let (mut last, mut changes) = (BTreeMap::new(), 0);
    for line in
        lines.lines().filter(|line| !line.starts_with("Deleted") && !line.contains("permanent"))
    {
        let after = |word: &str| line.split(' ').skip_while(|own| *own != word).nth(1);
        if let Some(value) = after(value) {
            let earlier = last.insert((line.split(' ').next(), after(scope)), value);
            changes += usize::from(earlier.is_some_and(|earlier| earlier != value));
        }
    }
    changes
}

#[test]
fn a_changed_entry_is_counted() {
    let lines = "a dev sw0 vlan 1\na dev sw1 vlan 10\nDeleted a dev sw1 vlan 1\na dev sw1 vlan 1\n";
    assert_eq!(changes(lines, "vlan", "dev"), 1);
}

fn members(host: &Host, bond: &str) -> Vec<Value> {
    rows(&host.bond(bond)["members"]).to_vec()
}

#[track_caller]
fn await_states(host: &Host, bond: &str, expected: [&str; 2]) {
    let states = || {
        Vec::from_iter(members(host, bond).iter().map(|member| member["probe"]["state"].clone()))
    };
    until(|| (bond, states(), host.check().1), |(_, states, _)| *states == expected);
}

fn start(lab: &Switched, interface: &str) -> (Flows, Tables, Witness, Daemon) {
    lab.address(interface);
    let flows = Flows::new(&lab.host, &lab.gateway, "10.0.1.1");
    becomes(|| flows.failing(), 0);
    let witness = Witness::new(lab);
    (flows, Tables::of(lab), witness, Daemon::configured(&lab.host, PROTECT, ""))
}

fn without_redirects(lab: Switched) -> Switched {
    for interface in ["all", "lan"] {
        lab.gateway.set(&format!("ipv4/conf/{interface}/send_redirects"), "0");
    }
    lab
}

/// Both members are in use. One dies outward, and its traffic moves.
fn a_member_dies(name: &str, lab: &Switched, bond: &str, interface: &str, dead: usize) {
    let host = &lab.host;
    let (flows, before, witness, _daemon) = start(lab, interface);
    await_states(host, bond, ["up", "up"]);
    lab.break_member(dead, "out", "");
    await_states(host, bond, if dead == 0 { ["down", "up"] } else { ["up", "down"] });
    becomes(|| flows.failing(), 0);
    assert_eq!(host.check().0, 2, "{name}");
    assert!(witness.assert_harmless(name, &before, 0) > 20, "{name}");
}

/// One member is a standby, which must send nothing. Then the active member dies.
fn the_active_member_dies(
    name: &str,
    lab: &Switched,
    bond: &str,
    interface: &str,
    fails_over: bool,
) {
    let host = &lab.host;
    let (flows, before, witness, _daemon) = start(lab, interface);
    await_states(host, bond, ["up", "up"]);
    let active = members(host, bond).iter().position(|member| member["usable"] == true).unwrap();
    assert_eq!(members(host, bond)[1 - active]["probe"]["sent"], 0);
    assert!(witness.assert_harmless(name, &before, 0) > 0, "{name}");

    lab.break_member(active, "out", "");
    assert_eq!(host.await_finding("member-dead")["subject"], format!("eth{active}"));
    if fails_over {
        assert_eq!(
            host.await_finding("member-replaced")["values"]["standby"],
            format!("eth{}", 1 - active)
        );
        becomes(|| flows.failing(), 0);
    } else {
        host.await_finding("protection-impossible");
    }
    witness.assert_harmless(name, &before, fails_over.into());
}

fn in_parallel(trials: &[&(dyn Fn() + Sync)]) {
    thread::scope(|scope| trials.iter().for_each(|trial| _ = scope.spawn(trial)));
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_that_the_switch_aggregates() {
    let trial = |options: &str, switch_options: &str| {
        let lab = without_redirects(Switched::new(2, Some(switch_options)));
        lab.bond(options);
        // The address is on a bridge with a MAC address of its own.
        lab.host.ip_batch(
            "link add br0 up address 02:00:00:00:aa:01 type bridge\nlink set bond0 master br0",
        );
        a_member_dies(options, &lab, "bond0", "br0", 1);
    };
    in_parallel(&[&|| trial(LACP, LACP), &|| trial(XOR, XOR)]);
    in_parallel(&[&|| trial("mode balance-rr miimon 100", XOR), &|| {
        trial("mode broadcast miimon 100", XOR)
    }]);
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_whose_members_have_mac_addresses_of_their_own() {
    let trial = |mode: &str, dead: usize| {
        let lab = without_redirects(Switched::new(2, None));
        lab.bond(&format!("mode {mode} miimon 100"));
        let mut interface = "bond0";
        if mode == "balance-alb" {
            // Under a bridge the bond does not change the gateway's ARP entry by itself.
            lab.host.ip_batch("link add br0 up type bridge\nlink set bond0 master br0");
            interface = "br0";
        }
        a_member_dies(mode, &lab, "bond0", interface, dead);
    };
    in_parallel(&[&|| trial("balance-tlb", 0), &|| trial("balance-alb", 1)]);
}

#[test]
#[ignore = "needs the bonding driver and teamd; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_with_a_standby_and_on_a_team() {
    let bonding = || {
        let lab = Switched::new(2, None);
        lab.bond("mode active-backup miimon 100");
        the_active_member_dies("active-backup", &lab, "bond0", "bond0", true);
    };
    let backup_team = || {
        let lab = Switched::new(2, None);
        let _teamd = lab.team("activebackup");
        the_active_member_dies("activebackup team", &lab, "team0", "team0", false);
    };
    let balancing_team = || {
        let lab = Switched::new(2, Some(XOR));
        let _teamd = lab.team("loadbalance");
        a_member_dies("loadbalance team", &lab, "team0", "team0", 1);
    };
    in_parallel(&[&bonding, &backup_team, &balancing_team]);
}

#[test]
#[ignore = "needs Open vSwitch; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_of_open_vswitch() {
    let lacp = || {
        let lab = Switched::new(2, Some(LACP));
        let _daemons =
            lab.open_vswitch("bond_mode=balance-tcp lacp=active other_config:lacp-time=fast");
        a_member_dies("balance-tcp", &lab, "bond0", "br0", 1);
    };
    let source_balancing = || {
        let lab = Switched::new(2, None);
        let _daemons =
            lab.open_vswitch("bond_mode=balance-slb other_config:bond-rebalance-interval=0");
        let (_, before, witness, _daemon) = start(&lab, "br0");
        assert_eq!(
            lab.host.await_finding("probes-unsafe")["values"]["reason"],
            "source-load-balancing"
        );
        assert_eq!(witness.assert_harmless("balance-slb", &before, 0), 0);
    };
    in_parallel(&[&lacp, &source_balancing]);
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_in_several_vlans_without_an_address_or_without_a_port_channel() {
    let add_vlans = |host: &Host| {
        for vlan in [10, 20] {
            host.ip_batch(&format!(
                "link add bond0.{vlan} link bond0 up type vlan id {vlan}\naddress add 10.0.{vlan}.2/24 dev bond0.{vlan}\nroute add 10.1.{vlan}.0/24 via 10.0.{vlan}.1"
            ));
        }
    };
    let missing_vlan = || {
        let lab @ Switched { host, gateway, .. } = &Switched::new(2, Some(LACP));
        lab.bond(LACP);
        add_vlans(host);
        let (untagged, before, witness, _daemon) = start(lab, "bond0");
        await_states(host, "bond0", ["up", "up"]);
        lab.break_member(1, "out", "vlan id 20");
        let finding = host.await_finding("member-drops-vlan");
        assert!(
            finding["message"].as_str().unwrap().starts_with("eth1 drops VLAN 20"),
            "{finding}"
        );
        assert_eq!(host.await_finding("member-diverted")["values"]["vlans"], json!([20]));
        let tap = Wire::hearing(&lab.switch, "sw1");
        becomes(|| untagged.failing(), 0);
        tap.expect(|frame| frame.get(36..38) == Some(&[0x13, 0x89]));
        drop(untagged);
        let tagged = Flows::new(host, gateway, "10.0.20.1");
        becomes(|| tagged.failing(), 0);
        witness.assert_harmless("VLANs", &before, 0);
    };
    let deaf_standby = || {
        let lab @ Switched { host, switch, .. } = &Switched::new(2, None);
        lab.bond("mode active-backup miimon 100 primary eth0");
        add_vlans(host);
        switch.run("bridge vlan delete dev sw1 vid 20");
        let _started = start(lab, "bond0");
        let finding = host.await_finding("standby-unverified");
        assert_eq!(
            (&finding["subject"], &finding["values"]["vlan"], host.check().0),
            (&json!("eth1"), &json!(20), 1)
        );
    };
    let guests_only = || {
        let lab @ Switched { host, .. } = &Switched::new(2, Some(LACP));
        lab.bond(LACP);
        let guest = Host::default();
        host.cable("tap0", &guest, "lan");
        host.ip_batch("link add br0 up type bridge vlan_filtering 1\nlink set bond0 master br0\nlink set tap0 master br0");
        host.run("bridge vlan add dev bond0 vid 20");
        host.run("bridge vlan add dev tap0 vid 20 pvid untagged");
        guest.ip("address add 10.0.20.100/24 dev lan");
        let _daemon = Daemon::start(host, "--probe");
        host.await_finding("probes-no-address");
        let socket = guest.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        until(
            || (socket.send_to(&[], "10.0.20.1:9").is_ok(), host.finding("probes-no-address")),
            |(_, finding)| finding.is_none(),
        );
        await_states(host, "bond0", ["up", "up"]);
        lab.break_member(1, "out", "");
        await_states(host, "bond0", ["up", "down"]);
        assert!(
            !lab.gateway
                .ip("-4 neigh show dev lan.20")
                .contains(host.link("bond0")["address"].as_str().unwrap())
        );
    };
    let no_port_channel = || {
        let lab @ Switched { host, .. } = &Switched::new(2, None);
        lab.bond(XOR);
        lab.address("bond0");
        let _daemon = Daemon::configured(host, PROTECT, "");
        assert_eq!(
            host.await_finding("switch-not-aggregating")["values"]["ports"],
            json!(["eth0", "eth1"])
        );
        thread::sleep(Duration::from_secs(2));
        assert!(
            members(host, "bond0").iter().map(|member| &member["probe"]["sent"]).eq([0, 0].iter())
        );
    };
    in_parallel(&[&missing_vlan, &guests_only]);
    in_parallel(&[&deaf_standby, &no_port_channel]);
}
