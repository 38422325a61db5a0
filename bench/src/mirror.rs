//! A mirror port's CPU for mixed traffic: `--mirror`, and a packet socket that the kernel filters.

use std::{thread, time::Duration};

use isis_tests::{daemon::Lab, frames::*, wire::Wire};

use crate::{
    measure::{self, Target, process_cpu, report, thread_cpu},
    programs::other_traffic,
};

/// One frame in a hundred is a refreshed LSP. The rest are for other hosts.
fn traffic(sequence: u32) -> Vec<Octets> {
    let hundred =
        |router| [vec![typical(router, sequence, 8).frame()], vec![other_traffic(); 99]].concat();
    (1..=500).flat_map(hundred).collect()
}

/// A veth's receive path runs on the sender's CPU.
fn sending(wire: &Wire, frames: &[Octets]) -> Duration {
    let before = thread_cpu();
    wire.send_all(frames);
    thread_cpu() - before
}

fn with_mirror(mode: &str, frames: &[Octets]) -> Duration {
    let lab @ Lab { host, wire, .. } = &Lab::default();
    let daemon = measure::daemon(host, "", &format!("--mirror eth0 --mode {mode}"));
    lab.wire.send_all(&traffic(1));
    measure::await_rest(daemon.id());
    let (before, sender) = (process_cpu(daemon.id()), sending(wire, frames));
    let cost = sender + process_cpu(daemon.id()) - before;
    assert_eq!(host.metric(r#"frames_total{outcome="refreshed"}"#), Some(500));
    cost
}

/// It only reads the frames, and so does less than the daemon.
fn with_socket(frames: &[Octets]) -> Duration {
    let Lab { host, wire, .. } = &Lab::default();
    let socket = Wire::open(host, "eth0", libc::ETH_P_802_2 as u16);
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            measure::pin(0, measure::RECEIVER_CPU);
            for _ in 0..500 {
                socket.expect(|frame| pdu_type(frame).is_some());
            }
            thread_cpu()
        });
        sending(wire, frames) + reader.join().unwrap()
    })
}

pub fn run() {
    let frames = traffic(2);
    let round =
        |_| [with_socket(&frames), with_mirror("native", &frames), with_mirror("tc", &frames)];
    let rounds =
        Vec::from_iter((0..5).map(round).map(|costs| costs.map(|cost| cost.as_secs_f64())));
    let each = rounds.iter().map(|round| round[0] * 1e9 / frames.len() as f64);
    report("a frame, sent and filtered for a packet socket", "ns", Target::None, each);
    for (index, mode) in [(1, "native"), (2, "tc")] {
        let ratios = rounds.iter().map(|round| round[index] / round[0]);
        report(&format!("  --mirror, {mode}, over that"), "x", Target::None, ratios);
    }
}
