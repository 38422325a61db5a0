//! Made-up domains: large ones for the page, and a small one with a remote bundle that forwards.

use crate::{
    bundle::{MEMBERS, route},
    daemon::Daemon,
    frames::{Octets, bandwidth, bundle, descriptor, hello_to, hostname, labels, link, lsp, tlv},
    host::Host,
    until,
    wire::Wire,
};
use std::{collections::BTreeMap, net::Ipv6Addr};

#[derive(Default)]
pub struct Domain {
    names: BTreeMap<u32, String>,
    /// What each router says of each neighbour.
    towards: BTreeMap<(u32, u32), Vec<Octets>>,
    sequence: u32,
}

impl Domain {
    /// `side` by `side` routers from `r1` on, each with a bundle of four to the next one along and
    /// a plain link to the next one down.
    pub fn grid(side: u32) -> Self {
        let mut domain = Self::default();
        for router in 1..=side * side {
            domain.name(router, &format!("r{router}"));
            if router % side != 0 {
                domain.join([router, router + 1], 4, 100.0);
            }
            if router > side {
                domain.join([router, router - side], 0, 100.0);
            }
        }
        domain
    }

    /// Only a router with a name has an LSP.
    pub fn name(&mut self, router: u32, name: &str) {
        self.names.insert(router, name.to_owned());
    }

    /// With no `members`, by a plain link.
    pub fn join(&mut self, [a, b]: [u32; 2], members: u32, gigabits: f32) {
        self.advertise([a, b], members, gigabits);
        self.advertise([b, a], members, gigabits);
    }

    /// At one end only. The members towards router 7 are numbered from 701.
    pub fn advertise(&mut self, [router, neighbor]: [u32; 2], members: u32, gigabits: f32) {
        let link_ids = Vec::from_iter((1..=members).map(|member| 100 * neighbor + member));
        let sids = Vec::from_iter(link_ids.iter().map(|id| 24_000 + id % 100_000));
        let mut tlvs = vec![link(neighbor, &[bandwidth(gigabits * members.max(1) as f32)])];
        if members > 0 {
            tlvs.push(bundle(
                neighbor,
                &[descriptor(&link_ids, &[bandwidth(gigabits), labels(0, &sids)])],
            ));
        }
        self.towards.insert((router, neighbor), tlvs);
    }

    /// At one end only.
    pub fn withdraw(&mut self, [router, neighbor]: [u32; 2]) {
        self.towards.remove(&(router, neighbor));
    }

    /// A new version of each LSP.
    pub fn flood(&mut self) -> Vec<Octets> {
        self.sequence += 1;
        let frame = |(&router, name): (&u32, &String)| {
            let links =
                self.towards.range((router, 0)..(router + 1, 0)).map(|(_, tlvs)| tlvs.concat());
            lsp(router, self.sequence, &Vec::from_iter(links)).with(&[hostname(name)]).frame()
        };
        self.names.iter().map(frame).collect()
    }
}

/// A host, its neighbour `core1`, and a bundle of three members from `core1` to `core2`. isis-xdp
/// pops the members' labels on `core1`, so the kernel needs no MPLS forwarding. `core2` is plain
/// Linux, and its hello and LSP are scripted.
pub struct RemoteBundle {
    pub host: Host,
    pub core2: Host,
    _daemons: [Daemon; 2],
}

impl Default for RemoteBundle {
    fn default() -> Self {
        let [host, core1, core2] = [(); 3].map(|()| Host::default());
        host.cable("eth0", &core1, "west");
        for port in MEMBERS {
            core1.cable(port, &core2, port);
        }
        let table = route(&core1, &core2, &MEMBERS, None);
        core1.set("ipv4/ip_forward", "1");
        core1.set("ipv6/conf/all/forwarding", "1");
        core1.ip_batch(
            "address add 10.0.0.2/24 dev west\naddress add 2001:db8:1::2/64 dev west nodad",
        );
        host.ip_batch("address add 10.0.0.1/24 dev eth0\naddress add 2001:db8:1::1/64 dev eth0 nodad\nroute add default via 10.0.0.2");
        core2.ip_batch("route add default via 192.0.2.2\nroute add default via 2001:db8::2");
        let speaker = |name: &str, port: &str, id: &str| {
            format!(
                "speaker = {{ interface = '{port}', net = '49.0001.0000.0000.00{id}.00', hostname = '{name}' }}\n"
            )
        };
        let steering = "steering = { from = ['west'], labels = [15000, 15999] }\n";
        let bundle = "advertise = true\nlink_ids = { eth0 = 1, eth1 = 2, eth2 = 3 }";
        let daemons = [
            Daemon::configured(&host, &speaker("host", "eth0", "aa"), ""),
            Daemon::configured(
                &core1,
                &[&speaker("core1", "west", "01"), steering, &table, bundle].concat(),
                "--mode tc",
            ),
        ];
        Wire::sending(&core2, "eth0").send(&hello_to(2, 1));
        let ipv6: Ipv6Addr = "2001:db8::1".parse().unwrap();
        let addresses = [hostname("core2"), tlv(132, &[192, 0, 2, 1]), tlv(232, &ipv6.octets())];
        Wire::sending(&core1, "west").send(&lsp(2, 1, &addresses).frame());
        let paths =
            || host.isis_xdp("show paths --router core1 --neighbor core2").output().unwrap().stdout;
        until(
            || String::from_utf8(paths()).unwrap(),
            |text| text.matches("ip route add").count() == MEMBERS.len(),
        );
        Self { host, core2, _daemons: daemons }
    }
}

impl RemoteBundle {
    /// The member silently drops the IP packets that `core1` sends over it.
    pub fn break_member(&self, link_id: usize) {
        drop_ip_at(&self.core2, MEMBERS[link_id - 1]);
    }
}

/// Silently drops the IP and MPLS packets that arrive on a port, until the table `faults` is deleted.
pub fn drop_ip_at(host: &Host, port: &str) {
    host.nft(&format!("table netdev faults {{ chain {port} {{ type filter hook ingress device {port} priority -10; meta protocol {{ ip, ip6, 0x8847 }} drop; }}; }}"));
}
