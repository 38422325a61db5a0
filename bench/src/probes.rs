//! What probes cost, and how soon they mend a fault.

use std::{
    os::fd::{AsFd, BorrowedFd},
    thread,
    time::Duration,
};

use isis_tests::{
    becomes, bpf,
    bundle::{Flows, HOST_MAC, Routed, route},
    daemon::{Lab, rows},
    frames::*,
    host::Host,
    until,
};

use crate::{
    floors,
    measure::{self, Target, report, seconds},
    programs::{RUNS, XDP_PASS, attached, repeated, repeated_on},
};

const ROUNDS: usize = 7;
const XDP_TX: u32 = 3;

fn frame(protocol: u8, port: u16, payload: &[u8]) -> Octets {
    let header = [40_000, port, 8 + payload.len() as u16, 0x1234].map(u16::to_be_bytes);
    let packet = ipv4(
        [192, 0, 2, 1],
        [192, 0, 2, 2],
        protocol,
        64,
        &[header.as_flattened(), payload].concat(),
    );
    [&HOST_MAC[..], &ROUTER_MAC, &[8, 0], &packet].concat()
}

fn programs() {
    let (Lab { host, .. }, (empty, _attached)) = (&Lab::default(), attached(bpf::empty()));
    host.ip("link set eth0 address 02:00:00:00:00:02");
    let ifindex = host.link("eth0")["ifindex"].as_u64().unwrap() as u32;
    // The first bundle has echoes, pings, ARP and the reflector. The second adds STAMP's sender.
    host.ip("link add eth1 type veth peer name far1");
    let config = "bundle = [
        { name = 'lag0', members = ['eth0'], address = '192.0.2.2', reflect = true, probe = {} },
        { name = 'lag1', members = ['eth1'], probe.method = 'stamp' },
    ]";
    let stamp = frame(17, 862, &[&[1; 16][..], &[0; 28], &[0x80, 11, 0, 4, 0, 5, 0, 0]].concat());
    let round = |_| {
        let daemon = measure::daemon(host, config, "--mode native");
        let reflector = || host.bond("lag0")["members"][0]["reflector"].take();
        until(reflector, |reflector| !rows(&reflector["addresses"]).is_empty());
        let program = measure::program("isis_xdp_probe").fd().unwrap();
        let (tcp, udp) = (frame(6, 443, &[0; 1372]), frame(17, 443, &[0; 1372]));
        // The answer to somebody else's ping goes furthest: its payload is searched for our token.
        let mut icmp = frame(1, 0, &[0; 1372]);
        icmp[34..36].fill(0);
        let nothing = repeated(&empty, &tcp);
        let others = [&tcp, &udp, &icmp].map(|other| repeated(&program, other) / nothing);
        let reflections = measure::map_of("isis_xdp_probe", "reflections");
        let replayed = |program: BorrowedFd<'_>, verdict: u32| {
            let [replayer, _jumps] = floors::replaying(&stamp, &reflections, &program);
            let (replayer, _attached) = attached(replayer);
            host.enter(|| repeated_on(ifindex, &replayer, &stamp, verdict))
        };
        let replaying = replayed(empty.as_fd(), XDP_PASS) - nothing;
        let reflected = replayed(program.as_fd(), XDP_TX) - replaying;
        assert_eq!(reflector()["answered"], RUNS);
        daemon.stop();
        [others[0], others[1], others[2], reflected / nothing, replaying / nothing]
    };
    let rounds: Vec<[f64; 5]> = (0..ROUNDS).map(round).collect();
    let figures = [
        ("TCP, with probes on", Target::AtMost(1.3)),
        ("UDP, with probes on", Target::AtMost(1.3)),
        ("ICMP, with probes on", Target::AtMost(1.3)),
        ("a reflected probe", Target::AtMost(4.0)),
        ("putting it back, which is taken off that", Target::None),
    ];
    for (index, (name, target)) in figures.into_iter().enumerate() {
        report(name, "x empty", target, rounds.iter().map(|round| round[index]));
    }
}

/// A veth's far end runs on the sender's time, so this includes the router's work.
fn many_members() {
    let (host, router) = (&Host::default(), &Host::default());
    let names: Vec<String> = (0..32).map(|index| format!("eth{index}")).collect();
    names.iter().for_each(|port| host.cable(port, router, port));
    let table = route(host, router, &Vec::from_iter(names.iter().map(String::as_str)), None);
    let daemon = measure::daemon(host, &table, "--probe");
    host.await_verdict("bond0", "in-sync");
    let sent = || host.probes().iter().map(|probe| probe["sent"].as_u64().unwrap()).sum::<u64>();
    let share = |_| {
        let (probes, cpu) = (sent(), measure::process_cpu(daemon.id()));
        let (elapsed, ()) = seconds(|| thread::sleep(Duration::from_secs(5)));
        let cpu = measure::process_cpu(daemon.id()) - cpu;
        assert!(sent() - probes >= 32 * 50);
        cpu.as_secs_f64() / elapsed * 100.0
    };
    report("CPU for 32 members at 100 ms", "%", Target::AtMost(1.0), (0..5).map(share));
}

fn faults() {
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let flows = Flows::new(host, router, "192.0.2.1");
    let round = |round: usize| {
        let daemon = measure::daemon(host, &format!("{table}probe.protect = true"), "");
        host.await_probes(["up"; 3]);
        // Past a new member's grace, and at another point of the interval each time.
        thread::sleep(Duration::from_millis(2500 + 14 * round as u64));
        let failing = || flows.failing_after(Duration::from_millis(2));
        let (mended, ()) = seconds(|| {
            lab.break_member(2, "out", "");
            assert!(failing() > 0);
            while failing() > 0 {}
        });
        lab.mend();
        host.await_probes(["up"; 3]);
        let (named, ()) = seconds(|| {
            lab.break_member(1, "in", "");
            becomes(
                || {
                    host.metric(
                        r#"probe_state{bond="bond0",member="eth1",state="down",direction="in"}"#,
                    )
                },
                Some(1),
            );
        });
        lab.mend();
        daemon.stop();
        [mended * 1e3, named * 1e3]
    };
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(round).collect();
    report(
        "from an outward fault to mended traffic",
        "ms",
        Target::AtMost(1000.0),
        rounds.iter().map(|round| round[0]),
    );
    report(
        "from an inward fault to its name",
        "ms",
        Target::AtMost(2000.0),
        rounds.iter().map(|round| round[1]),
    );
}

pub fn run() {
    programs();
    many_members();
    faults();
}
