//! What a daemon with a speaker costs while nothing happens, on a host that has many addresses.

use std::{thread, time::Duration};

use isis_tests::daemon::Lab;

use crate::measure::{self, Target, process_cpu, report, seconds};

const ADDRESSES: u32 = 5000;
const CONFIG: &str = "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }
    bundle = [{ name = 'lag0', members = ['eth0', 'eth1'], advertise = true }]";

fn ipv4(number: u32) -> String {
    format!("198.18.{}.{}/32", number >> 8, number & 0xff)
}

/// Each has a multicast group of its own too.
fn ipv6(number: u32) -> String {
    format!("2001:db8::{number:x}/128 nodad")
}

fn percent_of_a_cpu(address: fn(u32) -> String, interface: &str) -> Vec<f64> {
    let Lab { host, .. } = &Lab::with_links(3);
    let add = |number| format!("address add {} dev {interface}\n", address(number));
    host.ip_batch(&(1..=ADDRESSES).map(add).collect::<String>());
    let daemon = measure::daemon(host, CONFIG, "");
    thread::sleep(Duration::from_secs(2));
    let round = |_| {
        let before = process_cpu(daemon.id());
        let (elapsed, ()) = seconds(|| thread::sleep(Duration::from_secs(6)));
        (process_cpu(daemon.id()) - before).as_secs_f64() / elapsed * 100.0
    };
    (0..3).map(round).collect()
}

pub fn run() {
    for (name, address, interface) in [
        ("5,000 IPv4 addresses on another interface", ipv4 as fn(u32) -> String, "eth2"),
        ("5,000 IPv4 addresses on the speaker's", ipv4, "eth0"),
        ("5,000 IPv6 addresses on the speaker's", ipv6, "eth0"),
    ] {
        report(name, "% of a CPU", Target::AtMost(0.5), percent_of_a_cpu(address, interface));
    }
}
