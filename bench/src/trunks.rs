//! The daemon's CPU while it probes many bundles, each with two members and 16 VLANs.
//!
//! The machine that runs the benchmark may lack the bonding and VLAN drivers. So the bundles are
//! declared, and threads play the gateway. The host has an address in the untagged VLAN, which gets
//! echoes at the full rate. Guests talk in the other VLANs, which get ARP.

use std::{
    collections::BTreeSet,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use isis_tests::{
    becomes,
    bundle::HOST_MAC,
    frames::{Octets, ROUTER_MAC, tagged},
    host::Host,
    wire::Wire,
};

use crate::measure::{self, Target, report, seconds};

const MEMBERS: usize = 2;
const VLANS: u16 = 16;
const GUEST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 3];
const TYPE_VLAN: u16 = 0x8100;
const ROUNDS: usize = 5;

/// The far end of one bundle.
struct Gateway {
    wires: [Wire; MEMBERS],
    /// Each member and VLAN in which a probe has arrived.
    probed: Mutex<BTreeSet<(usize, u16)>>,
}

fn arp_reply(to: &[u8], from_address: &[u8], to_address: &[u8]) -> Octets {
    let header = [8, 6, 0, 1, 8, 0, 6, 4, 0, 2];
    [to, &ROUTER_MAC, &header, &ROUTER_MAC, from_address, to, to_address].concat()
}

impl Gateway {
    /// Cables `bundle` to the host, and returns the gateway with the bundle's configuration.
    fn connect(host: &Host, router: &Host, bundle: usize) -> (Self, String) {
        let names: [String; MEMBERS] = std::array::from_fn(|member| format!("e{bundle}m{member}"));
        let mac = "address 02:00:00:00:00:02";
        for name in &names {
            host.cable(name, router, name);
            host.ip_batch(&format!("link set {name} {mac}\naddress flush dev {name}"));
        }
        host.ip_batch(&format!(
            "link add lag{bundle} up {mac} type veth peer name end{bundle}
            link set end{bundle} up
            address add 10.{bundle}.0.2/24 dev lag{bundle}
            neighbor add 10.{bundle}.0.1 lladdr 02:00:00:00:00:01 dev lag{bundle}
            route add default via 10.{bundle}.0.1 metric {bundle}"
        ));
        let wires = names.each_ref().map(|name| Wire::hearing(router, name));
        let config = format!("[[bundle]]\nname = 'lag{bundle}'\nmembers = {names:?}\n");
        (Self { wires, probed: Mutex::default() }, config)
    }

    fn talk_to_guests(&self) {
        for vlan in 1..VLANS {
            let [gateway, guest] = [1, 3].map(|host| [172, 16, vlan as u8, host]);
            self.wires[0].send(&tagged(&arp_reply(&GUEST_MAC, &gateway, &guest), TYPE_VLAN, vlan));
        }
    }

    /// Answers ARP, and returns echoes by the member that their source port hashes to.
    fn answer(&self, member: usize, mut frame: Octets) {
        let mut vlan = 0;
        if frame[12..14] == TYPE_VLAN.to_be_bytes() {
            vlan = u16::from_be_bytes([frame[14], frame[15]]);
            frame.drain(12..16);
        }
        let (reply, back_by) = match frame[12..14] {
            [8, 6] => (arp_reply(&HOST_MAC, &frame[38..42], &frame[28..32]), vlan as usize),
            [8, 0] => ([&HOST_MAC, &ROUTER_MAC, &frame[12..]].concat(), frame[35].into()),
            _ => return,
        };
        self.probed.lock().unwrap().insert((member, vlan));
        let reply = if vlan == 0 { reply } else { tagged(&reply, TYPE_VLAN, vlan) };
        self.wires[back_by % MEMBERS].send(&reply);
    }

    fn serve(&self, member: usize, is_done: &AtomicBool) {
        while !is_done.load(Ordering::Relaxed) {
            if let Some(frame) = self.wires[member].receive(Duration::from_millis(500)) {
                self.answer(member, frame);
            }
        }
    }
}

/// Ends the gateways' threads, also when an assertion fails.
struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn percent_of_a_cpu(bundles: usize) -> Vec<f64> {
    let (host, router, is_done) = (&Host::default(), &Host::default(), &AtomicBool::new(false));
    for end in [host, router] {
        end.set("ipv6/conf/default/disable_ipv6", "1");
    }
    let (gateways, config): (Vec<Gateway>, String) =
        (1..=bundles).map(|bundle| Gateway::connect(host, router, bundle)).unzip();
    thread::scope(|scope| {
        let _done = Done(is_done);
        for gateway in &gateways {
            for member in 0..MEMBERS {
                scope.spawn(move || gateway.serve(member, is_done));
            }
        }
        let daemon = measure::daemon(host, &config, "--probe");
        for gateway in &gateways {
            gateway.talk_to_guests();
            thread::sleep(Duration::from_millis(50));
        }
        // The VLANs take turns, and each member's probes must have reached them all.
        thread::sleep(Duration::from_secs(30));
        for gateway in &gateways {
            becomes(|| gateway.probed.lock().unwrap().len(), MEMBERS * usize::from(VLANS));
        }
        let round = |_| {
            let before = measure::process_cpu(daemon.id());
            let (elapsed, ()) = seconds(|| thread::sleep(Duration::from_secs(4)));
            (measure::process_cpu(daemon.id()) - before).as_secs_f64() / elapsed * 100.0
        };
        let shares = (0..ROUNDS).map(round).collect();
        let (code, findings) = host.check();
        assert_eq!(code, 0, "{findings}");
        shares
    })
}

pub fn run() {
    let (few, many) = (percent_of_a_cpu(4), percent_of_a_cpu(40));
    report("4 bundles of 2 members and 16 VLANs", "% of a CPU", Target::AtMost(1.0), few.clone());
    report("40 such bundles", "% of a CPU", Target::None, many.clone());
    let ratios = many.iter().zip(few).map(|(many, few)| many / few);
    report("  over the 4", "x", Target::AtMost(10.0), ratios);
}
