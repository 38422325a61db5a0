//! CPU for each STAMP reply, beside stamp-suite's reflector.
//!
//! A reflector's cost is its own process, plus what its presence adds to the sender, whose CPU runs
//! the kernel's receive path.

use std::{iter, thread, time::Duration};

use isis_tests::{
    bundle::HOST_MAC,
    daemon::{Lab, rows},
    frames::*,
    until,
};

use crate::measure::{self, Target, process_cpu, report, thread_cpu};

const REQUESTS: usize = 16_000;
/// Below our reflector's limit for a member.
const RATE: u32 = 8000;
const ROUNDS: usize = 5;
const CONFIG: &str = "bundle = [{ name = 'lag0', members = ['eth0'], reflect = true }]";

/// It has a micro-session TLV, and no UDP checksum.
fn request(to: [u8; 6]) -> Octets {
    let payload = [&[0, 0, 0, 1][..], &[1; 12], &[0; 28], &[0x80, 11, 0, 4, 0, 5, 0, 0]].concat();
    let header = [40_000, 862, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    let datagram = [header.as_flattened(), &payload].concat();
    let packet = ipv4([192, 0, 2, 1], [192, 0, 2, 2], 17, 64, &datagram);
    [&to[..], &ROUTER_MAC, &[8, 0], &packet].concat()
}

/// The far end drops the replies as soon as they arrive, since they are not for its MAC address.
fn lab() -> Lab {
    let lab = Lab::default();
    lab.host.set("ipv6/conf/all/disable_ipv6", "1");
    lab.host.ip_batch(
        "link set eth0 address 02:00:00:00:00:02
        address add 192.0.2.2/24 dev eth0
        neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth0",
    );
    // A veth takes XDP_TX only if its peer has GRO on.
    lab.router.run("ethtool -K p0 gro on");
    lab
}

/// Returns the sender's CPU time.
fn send(lab: &Lab, to: [u8; 6]) -> Duration {
    let (frame, start) = (request(to), thread_cpu());
    measure::send_paced(&lab.wire, iter::repeat_n(&frame, REQUESTS), RATE);
    thread_cpu() - start
}

/// What the sender spends on requests that the host drops at once.
fn sender_alone(lab: &Lab) -> Duration {
    send(lab, [2; 6])
}

/// Microseconds for each reply.
fn cost(lab: &Lab, process_id: u32, alone: Duration) -> f64 {
    let replies = || {
        let link = lab.router.ip("-json -stats link show p0");
        let link: serde_json::Value = serde_json::from_str(&link).unwrap();
        link[0]["stats64"]["rx"]["packets"].as_u64().unwrap() as usize
    };
    let (earlier_replies, earlier_cpu) = (replies(), process_cpu(process_id));
    let sender = send(lab, HOST_MAC);
    thread::sleep(Duration::from_millis(50));
    let own = process_cpu(process_id) - earlier_cpu;
    let answered = replies() - earlier_replies;
    assert!(answered >= REQUESTS * 99 / 100, "{answered} replies");
    ((sender + own).as_secs_f64() - alone.as_secs_f64()) * 1e6 / answered as f64
}

fn ours(mode: &str) -> f64 {
    let lab = &lab();
    let alone = sender_alone(lab);
    let daemon = measure::daemon(&lab.host, CONFIG, &format!("--mode {mode}"));
    let reflector = || lab.host.bond("lag0")["members"][0]["reflector"].take();
    until(reflector, |reflector| !rows(&reflector["addresses"]).is_empty());
    let cost = cost(lab, daemon.id(), alone);
    assert!(reflector()["answered"].as_u64().unwrap() as usize >= REQUESTS * 99 / 100);
    cost
}

fn stamp_suite() -> f64 {
    let lab @ Lab { host, .. } = &lab();
    let alone = sender_alone(lab);
    let arguments = "--is-reflector --local-addr 192.0.2.2 --reflector-member-link-id 77";
    let process = host.spawn(host.command("stamp-suite").args(arguments.split(' ')));
    until(|| host.run("ss --udp --listening --numeric"), |sockets| sockets.contains(":862"));
    measure::pin_process(process.id());
    cost(lab, process.id(), alone)
}

pub fn run() {
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| [stamp_suite(), ours("native"), ours("tc")]));
    report("stamp-suite", "µs", Target::None, rounds.iter().map(|round| round[0]));
    for (index, hook) in [(1, "XDP"), (2, "TC")] {
        let costs = rounds.iter().map(|round| round[index]);
        report(&format!("isis-xdp in {hook}"), "µs", Target::None, costs);
        let ratios = rounds.iter().map(|round| round[0] / round[index]);
        report("  cheaper than stamp-suite", "x", Target::AtLeast(5.0), ratios);
    }
}
