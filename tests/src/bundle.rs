//! A host and a plain Linux router, joined by a bundle whose members can be made to fail in silence.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use serde_json::{Value, json};

use crate::{daemon::rows, host::Host, until};

pub const MEMBERS: [&str; 3] = ["eth0", "eth1", "eth2"];
pub const LACP: &str = "mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4";
pub const XOR: &str = "mode balance-xor miimon 100 xmit_hash_policy layer3+4";
pub const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
/// Faults spare ARP, and multicast such as LACP and hellos.
const TRAFFIC: &str = "meta protocol != arp ether daddr & 01:00:00:00:00:00 == 00:00:00:00:00:00";

/// Joins `ports` into `bond0`, with 192.0.2.`number` and 2001:db8::`number`, and returns the
/// start of its `[[bundle]]` table. Without `bond` options no bonding driver is needed: nftables
/// does its work, hashing each flow to a member.
fn aggregate(host: &Host, ports: &[&str], number: u8, bond: Option<&str>) -> String {
    let mac = format!("address 02:00:00:00:00:{number:02x}");
    let each = |line: &dyn Fn(&str) -> String| ports.iter().copied().map(line).collect::<String>();
    if let Some(options) = bond {
        let enslave = |port: &str| {
            format!("link set {port} down\nlink set {port} master bond0\nlink set {port} up\n")
        };
        host.ip_batch(&format!("link add bond0 up {mac} type bond {options}\n{}", each(&enslave)));
    } else {
        let flush = |port: &str| {
            format!("link set {port} {mac} addrgenmode none\naddress flush dev {port}\n")
        };
        host.ip_batch(&format!(
            "link add bond0 up {mac} type veth peer name hash\nlink set hash addrgenmode none\nlink set hash up\n{}",
            each(&flush)
        ));
        let gather = |port: &str| {
            format!(
                "chain {port} {{ type filter hook ingress device {port} priority 10; fwd to hash; }}\n"
            )
        };
        host.nft(&format!("table netdev bond {{\n{}}}", each(&gather)));
        rehash(host, 1, ports);
    }
    host.ip_batch(&format!("address add 192.0.2.{number}/24 dev bond0\naddress add 2001:db8::{number}/64 dev bond0 nodad"));
    let members = if bond.is_some() { String::new() } else { format!("members = {ports:?}\n") };
    format!("[[bundle]]\nname = 'bond0'\n{members}")
}

/// Aggregates both ends, and makes the router the host's default route.
pub fn route(host: &Host, router: &Host, ports: &[&str], bond: Option<&str>) -> String {
    let table = aggregate(host, ports, 2, bond);
    aggregate(router, ports, 1, bond);
    for setting in ["ipv4/ip_forward", "ipv4/conf/all/rp_filter", "ipv6/conf/all/forwarding"] {
        router.set(setting, "1");
    }
    // Redirects would slow the probes down, and IPv6 has no setting that turns them off.
    router.nft("table inet redirects { chain output { type filter hook output priority 0; icmp type redirect drop; icmpv6 type nd-redirect drop; }; }");
    host.ip_batch("route add default via 192.0.2.1\nroute add default via 2001:db8::1");
    table
}

/// For a bundle that nftables makes.
pub fn rehash(host: &Host, seed: u32, ports: &[&str]) {
    let choices: Vec<String> =
        ports.iter().enumerate().map(|(hash, port)| format!("{hash} : {port}")).collect();
    host.nft(&format!(
        "add chain netdev bond hash {{ type filter hook ingress device hash priority 0; }}
        flush chain netdev bond hash
        add rule netdev bond hash fwd to jhash udp sport . udp dport mod {} seed {seed} map {{ {} }}
        add rule netdev bond hash fwd to {}",
        ports.len(),
        choices.join(", "),
        ports[0]
    ));
}

impl Host {
    #[track_caller]
    pub fn nft(&self, script: &str) {
        self.run(&format!("nft -f {}", self.write("nft", format!("{script}\n"))));
    }

    pub fn set(&self, setting: &str, value: &str) {
        self.enter(|| std::fs::write(format!("/proc/sys/net/{setting}"), value).unwrap());
    }

    /// The `probe` of each member of `bond0`.
    pub fn probes(&self) -> Vec<Value> {
        rows(&self.bond("bond0")["members"]).iter().map(|member| member["probe"].clone()).collect()
    }

    /// Waits until the members are as `expected`, such as `["up", "down out", "up"]`.
    #[track_caller]
    pub fn await_probes<const MEMBERS: usize>(&self, expected: [&str; MEMBERS]) {
        let brief = |probe: &Value| {
            let words =
                [&probe["state"], &probe["direction"]].into_iter().filter_map(Value::as_str);
            words.collect::<Vec<_>>().join(" ")
        };
        let look = || (self.probes().iter().map(brief).collect::<Vec<_>>(), json!(self.check().1));
        until(look, |(states, _)| states == &expected);
    }
}

/// The host is 192.0.2.2, and its default route is the router at 192.0.2.1.
pub struct Routed {
    pub host: Host,
    pub router: Host,
    /// What each member runs through, like a converter: from `near0` to `far0`, and so on.
    pub line: Host,
    /// The start of the `[[bundle]]` table, for either of them.
    pub table: String,
}

impl Routed {
    pub fn new(bond: Option<&str>) -> Self {
        let [host, router, line] = [(); 3].map(|()| Host::default());
        let mut relays = String::new();
        for (index, port) in MEMBERS.iter().enumerate() {
            for (end, here, there) in [(&host, "near", "far"), (&router, "far", "near")] {
                end.cable(port, &line, &format!("{here}{index}"));
                relays += &format!(
                    "chain {here}{index} {{ type filter hook ingress device {here}{index} priority 0; fwd to {there}{index}; }}\n"
                );
            }
        }
        line.set("ipv6/conf/all/disable_ipv6", "1");
        line.nft(&format!("table netdev line {{\n{relays}}}"));
        let table = route(&host, &router, &MEMBERS, bond);
        Self { host, router, line, table }
    }

    /// Drops the packets on a member that match `which`, and go `out` of the host or `in` to it.
    pub fn break_member(&self, index: usize, way: &str, which: &str) {
        self.drop_on(index, way, &format!("{TRAFFIC} {which}"));
    }

    /// Drops all IP that goes `out` by a member or `in` by it, and ARP too.
    pub fn break_member_for_arp(&self, index: usize, way: &str) {
        self.drop_on(index, way, "meta protocol { arp, ip, ip6 }");
    }

    fn drop_on(&self, index: usize, way: &str, which: &str) {
        let port = format!("{}{index}", if way == "out" { "near" } else { "far" });
        self.line.nft(&format!(
            "table netdev faults {{ chain {port} {{ type filter hook ingress device {port} priority -10; {which} drop; }}; }}"
        ));
    }

    pub fn mend(&self) {
        self.line.nft("delete table netdev faults");
    }

    /// Sets a member `up` or `down`, so that both ends see it.
    pub fn set_carrier(&self, index: usize, state: &str) {
        self.line.ip_batch(&format!("link set near{index} {state}\nlink set far{index} {state}"));
    }

    /// A veth takes XDP_TX only if its peer has GRO on. With `offload`, it hides VLAN tags from XDP.
    pub fn ready_for_xdp(&self, offload: &str) {
        for port in ["near", "far"]
            .iter()
            .flat_map(|side| (0..3).map(move |index| format!("{side}{index}")))
        {
            self.line.run(&format!("ethtool -K {port} gro on txvlan {offload}"));
        }
    }
}

/// Waits for the port to be free. A socket that was dropped stays open in any child that another
/// thread has forked, until that child starts its program.
pub fn bind(address: SocketAddr) -> UdpSocket {
    until(|| UdpSocket::bind(address), Result::is_ok).unwrap()
}

/// UDP flows from one host to another.
pub struct Flows {
    senders: Vec<UdpSocket>,
    receiver: UdpSocket,
    round: std::cell::Cell<u8>,
}

impl Flows {
    pub const COUNT: usize = 90;

    pub fn new(from: &Host, to: &Host, address: &str) -> Self {
        let address: SocketAddr = format!("{address}:5001").parse().unwrap();
        let sender = |index: usize| {
            let socket = bind(([0; 4], 20_000 + 7 * index as u16).into());
            socket.connect(address).map(|()| socket).unwrap()
        };
        let flows = Self {
            receiver: to.enter(|| bind(address)),
            senders: from.enter(|| (0..Self::COUNT).map(sender).collect()),
            round: 0.into(),
        };
        until(|| flows.failing(), |&failing| failing < Self::COUNT);
        flows
    }

    /// Sends a packet in each flow, and returns how many did not arrive.
    pub fn failing(&self) -> usize {
        self.failing_after(Duration::from_millis(200))
    }

    pub fn failing_after(&self, patience: Duration) -> usize {
        self.round.set(self.round.get().wrapping_add(1));
        self.senders.iter().for_each(|sender| _ = sender.send(&[self.round.get()]));
        self.receiver.set_read_timeout(Some(patience)).unwrap();
        let mut octet = [0];
        let arrivals = std::iter::from_fn(|| self.receiver.recv(&mut octet).ok().map(|_| octet[0]));
        Self::COUNT - arrivals.filter(|&round| round == self.round.get()).take(Self::COUNT).count()
    }
}
