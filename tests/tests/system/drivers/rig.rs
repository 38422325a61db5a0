//! An LACP bond over two of the guest's emulated NICs, and a router at their far ends.

use std::{fs, fs::File, os::fd::AsRawFd, process::Command, thread, time::Duration};

use isis_tests::{
    becomes,
    host::{Host, succeed},
};

use super::traffic::Traffic;

pub const MEMBERS: [&str; 2] = ["eth0", "eth1"];
pub const FAR_ENDS: [&str; 2] = ["p0", "p1"];
/// LACP's synchronisation, collecting and distributing bits.
const AGGREGATED: u64 = 0x38;

/// The host has 192.0.2.1 on `bond0`, and the router 192.0.2.2.
pub struct Rig {
    pub host: Host,
    pub router: Host,
    /// The length of the jumbo frames to test with.
    pub jumbo: usize,
}

impl Rig {
    /// Takes the NICs that `cargo xtask test vm` names after `model`. Each can be taken once.
    pub fn new(model: &str) -> Self {
        assert!(isis_tests::is_guest(), "this takes NICs, so it runs only in a throwaway guest");
        // With no program anywhere, QEMU's vmxnet3 drops what does not fit one 3 KiB buffer.
        let jumbo = if model == "vmxnet" { 2900 } else { 8900 };
        let rig = Self { host: Host::default(), router: Host::default(), jumbo };
        for (end, names, suffix, number) in
            [(&rig.host, MEMBERS, "", 1), (&rig.router, FAR_ENDS, "-far", 2)]
        {
            end.ip("link add bond0 up type bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4");
            for (index, name) in names.into_iter().enumerate() {
                take(&format!("{model}{index}{suffix}"), end, name);
            }
            // A NIC's filter lets only those VLANs in that the host has.
            end.ip_batch(&format!(
                "address add 192.0.2.{number}/24 dev bond0
                link add link bond0 name bond0.5 up type vlan id 5
                link add link bond0 name bond0.42 up type vlan id 42"
            ));
        }
        for (end, other, number) in [(&rig.host, &rig.router, 2), (&rig.router, &rig.host, 1)] {
            let mac = other.link("bond0")["address"].take();
            end.ip(&format!(
                "neighbour add 192.0.2.{number} lladdr {} dev bond0",
                mac.as_str().unwrap()
            ));
        }
        rig.await_lacp();
        rig
    }

    /// Checks twice, because a bond notices late that a driver has just reset its link.
    pub fn await_lacp(&self) {
        let is_up =
            || [usable(&self.host, MEMBERS), usable(&self.router, FAR_ENDS)] == [[true; 2]; 2];
        let stays_up = || {
            is_up() && {
                thread::sleep(Duration::from_secs(1));
                is_up()
            }
        };
        becomes(stays_up, true);
    }

    /// Starts traffic into the host, and traffic out of it.
    pub fn traffic(&self, length: usize) -> [Traffic; 2] {
        [
            Traffic::start(&self.router, &self.host, "192.0.2.1", length),
            Traffic::start(&self.host, &self.router, "192.0.2.2", length),
        ]
    }

    pub fn set_vlan_offload(&self, state: &str) {
        for member in MEMBERS {
            self.host.run(&format!("ethtool -K {member} rxvlan {state}"));
        }
        self.await_lacp();
    }

    /// How often each member has lost its carrier.
    pub fn carrier_losses(&self) -> [u64; 2] {
        self.host.enter(|| MEMBERS.map(|member| attribute(member, "carrier_down_count")))
    }

    pub fn has_xdp(&self) -> [bool; 2] {
        MEMBERS.map(|member| self.host.link(member).get("xdp").is_some())
    }
}

fn take(nic: &str, host: &Host, name: &str) {
    let netns = host.enter(|| File::open("/proc/thread-self/ns/net").unwrap());
    let netns = format!("/proc/{}/fd/{}", std::process::id(), netns.as_raw_fd());
    succeed(Command::new("ip").args(["link", "set", nic, "netns", &netns, "name", name]));
    // LACP wants a speed, which virtio does not have by itself.
    if host.run(&format!("ethtool -i {name}")).contains("virtio_net") {
        host.run(&format!("ethtool -s {name} speed 1000 duplex full"));
    }
    host.ip(&format!("link set {name} master bond0"));
}

/// The carrier of an interface that is down cannot be read, and counts as 0.
fn attribute(interface: &str, name: &str) -> u64 {
    fs::read_to_string(format!("/sys/class/net/{interface}/{name}"))
        .map_or(0, |text| text.trim().parse().unwrap())
}

/// Whether each port has carrier, and both ends' LACP uses it.
pub fn usable(host: &Host, ports: [&str; 2]) -> [bool; 2] {
    let is_usable = |port| {
        let is_aggregated = |end| {
            attribute(port, &format!("bonding_slave/ad_{end}_oper_port_state")) & AGGREGATED
                == AGGREGATED
        };
        attribute(port, "carrier") == 1 && is_aggregated("actor") && is_aggregated("partner")
    };
    host.enter(|| ports.map(is_usable))
}

pub fn is_linux_6_1() -> bool {
    nix::sys::utsname::uname().unwrap().release().to_string_lossy().starts_with("6.1.")
}
