//! A host that is cabled to a VLAN-aware switch, with a gateway behind the switch. It needs the
//! bridge, bonding and VLAN drivers, so it runs only in a guest.
//!
//! The host's `eth0` leads to the switch's `sw0`, and so on. The untagged subnet is 10.0.1.0/24,
//! and VLAN 20 has 10.0.20.0/24. The gateway is .1 in each subnet.

use crate::{
    host::{Host, Process},
    until,
};

pub const VLANS: [u16; 2] = [10, 20];

pub struct Switched {
    pub host: Host,
    pub switch: Host,
    pub gateway: Host,
    ports: Vec<String>,
}

impl Switched {
    /// With `lag`, which holds bonding options, the switch aggregates its ports as `lag0`.
    pub fn new(members: usize, lag: Option<&str>) -> Self {
        let [host, switch, gateway] = [(); 3].map(|()| Host::default());
        switch.set("ipv6/conf/default/disable_ipv6", "1");
        let mut commands =
            "link add bridge0 up type bridge vlan_filtering 1 mcast_snooping 0\n".to_owned();
        if let Some(options) = lag {
            commands += &format!("link add lag0 type bond {options}\n");
        }
        let ports = Vec::from_iter((0..members).map(|number| format!("eth{number}")));
        for (number, port) in ports.iter().enumerate() {
            host.cable(port, &switch, &format!("sw{number}"));
            // Tags then travel inside the frame, as on a wire.
            switch.run(&format!("ethtool -K sw{number} txvlan off"));
            if lag.is_some() {
                commands += &format!("link set sw{number} down\nlink set sw{number} master lag0\n");
            }
        }
        switch.ip_batch(&commands);
        let lab = Self { host, switch, gateway, ports };
        match lag {
            Some(_) => lab.add_trunk("lag0"),
            None => (0..members).for_each(|number| lab.add_trunk(&format!("sw{number}"))),
        }
        lab.connect(&lab.gateway, 1);
        lab.gateway.set("ipv4/ip_forward", "1");
        lab
    }

    fn add_trunk(&self, port: &str) {
        self.switch.ip(&format!("link set {port} master bridge0 up"));
        for vlan in VLANS {
            self.switch.run(&format!("bridge vlan add dev {port} vid {vlan}"));
        }
    }

    /// Plugs another machine into the switch, with the address .`number` in each subnet.
    pub fn connect(&self, machine: &Host, number: u8) {
        machine.cable("lan", &self.switch, &format!("to{number}"));
        self.add_trunk(&format!("to{number}"));
        let mut commands = format!("address add 10.0.1.{number}/24 dev lan\n");
        for vlan in VLANS {
            commands += &format!(
                "link add lan.{vlan} link lan up type vlan id {vlan}\naddress add 10.0.{vlan}.{number}/24 dev lan.{vlan}\n"
            );
        }
        machine.ip_batch(&commands);
    }

    fn take_ports_down(&self) {
        let lines = self.ports.iter().map(|port| format!("link set {port} down\n"));
        self.host.ip_batch(&String::from_iter(lines));
    }

    /// Makes `bond0` of all the host's ports.
    pub fn bond(&self, options: &str) {
        self.take_ports_down();
        let enslave = self.ports.iter().map(|port| format!("link set {port} master bond0\n"));
        self.host.ip_batch(&format!(
            "link add bond0 type bond {options}\n{}link set bond0 up",
            String::from_iter(enslave)
        ));
    }

    /// Makes `team0` of all the host's ports, with a runner such as `activebackup`.
    pub fn team(&self, runner: &str) -> Process {
        self.take_ports_down();
        for port in &self.ports {
            // The ports' own solicitations would move the team's MAC address.
            self.host.set(&format!("ipv6/conf/{port}/disable_ipv6"), "1");
        }
        let ports = self.ports.iter().map(|port| (port.clone(), serde_json::json!({})));
        let config = serde_json::json!({
            "device": "team0",
            "runner": { "name": runner },
            "link_watch": { "name": "ethtool" },
            "ports": serde_json::Map::from_iter(ports),
        });
        let teamd =
            self.host.spawn(self.host.command("teamd").args(["--config", &config.to_string()]));
        until(
            || self.host.ip("link"),
            |links| links.matches("master team0").count() == self.ports.len(),
        );
        self.host.ip("link set team0 up");
        teamd
    }

    /// Makes the Open vSwitch bridge `br0`, with all the host's ports in its `bond0`. The sockets
    /// are in their usual folder.
    pub fn open_vswitch(&self, bond_settings: &str) -> [Process; 2] {
        let host = &self.host;
        host.enter(|| std::fs::create_dir_all("/run/openvswitch").unwrap());
        let database = host.path("conf.db").display().to_string();
        host.run(&format!("ovsdb-tool create {database} /usr/share/openvswitch/vswitch.ovsschema"));
        let server = host.spawn(host.command("ovsdb-server").args([
            &database,
            "--remote=punix:/run/openvswitch/db.sock",
            "--pidfile",
        ]));
        host.run("ovs-vsctl --retry --timeout=60 --no-wait init");
        let switch = host.spawn(host.command("ovs-vswitchd").arg("--pidfile"));
        host.run(&format!(
            "ovs-vsctl --timeout=60 add-br br0 -- add-bond br0 bond0 {} {bond_settings}",
            self.ports.join(" ")
        ));
        host.ip("link set br0 up");
        [switch, server]
    }

    /// Gives the host 10.0.1.2 on `interface`, and a default route by the gateway.
    pub fn address(&self, interface: &str) {
        self.host.ip_batch(&format!(
            "address add 10.0.1.2/24 dev {interface}\nroute add default via 10.0.1.1"
        ));
    }

    /// Has the switch drop the frames that match `which`, and go `out` of the host by a member or
    /// `in` to it. LACP still passes.
    pub fn break_member(&self, number: usize, way: &str, which: &str) {
        let hook = if way == "out" { "ingress" } else { "egress" };
        self.switch.nft(&format!(
            "table netdev faults {{ chain {hook}{number} {{ type filter hook {hook} device sw{number} priority 0; ether type 0x8809 accept; {which} drop; }}; }}"
        ));
    }

    pub fn repair(&self) {
        self.switch.nft("delete table netdev faults");
    }
}
