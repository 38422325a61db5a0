//! CPU for each LSP of a flood in which each arrives four times: XDP and daemon, the same engine
//! behind a packet socket, and FRR.
//!
//! A listener's cost is its own process or thread, plus what its presence adds to the sender,
//! whose CPU runs the kernel's receive path.

use std::{
    io::IoSliceMut,
    os::fd::AsRawFd,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use isis_tests::{
    bpf,
    daemon::Lab,
    frames::{Auth, Octets, typical},
    frr::{self, Frr},
    wire::Wire,
};
use isis_xdp::Database;
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg};

use crate::measure::{self, Target, process_cpu, report, thread_cpu};

const LSPS: u32 = 20_000;
const COPIES: usize = 4;
const RATE: u32 = 100_000;
const BATCH: usize = 64;

/// Microseconds for each LSP: in the kernel's receive path, and in the listener.
#[derive(Clone, Copy)]
struct Cost {
    kernel: f64,
    listener: f64,
}

impl Cost {
    fn of(sender: Duration, sender_alone: Duration, listener: Duration) -> Self {
        let per_lsp = |time: Duration| time.as_secs_f64() * 1e6 / f64::from(LSPS);
        Self { kernel: per_lsp(sender) - per_lsp(sender_alone), listener: per_lsp(listener) }
    }

    fn total(self) -> f64 {
        self.kernel + self.listener
    }
}

/// Returns the sender's CPU time.
fn send(wire: &Wire, lsps: &[Octets]) -> Duration {
    let start = thread_cpu();
    measure::send_paced(wire, lsps.iter().flat_map(|lsp| [lsp; COPIES]), RATE);
    thread_cpu() - start
}

/// The baseline is an empty XDP program, because a veth copies each frame for any XDP program. A
/// NIC does not.
fn with_xdp(floods: &[Vec<Octets>; 2]) -> [Cost; 2] {
    let Lab { host, wire, .. } = &Lab::default();
    let alone = (bpf::attach(&bpf::empty(), host, "eth0"), send(wire, &floods[0])).1;
    let daemon = measure::daemon(host, "capacity = { members = 524288 }", "-i eth0 --mode native");
    let costs = floods.each_ref().map(|lsps| {
        let (before, sender) = (process_cpu(daemon.id()), send(wire, lsps));
        measure::await_rest(daemon.id());
        Cost::of(sender, alone, process_cpu(daemon.id()) - before)
    });
    assert_eq!(
        [host.metric("members"), host.metric(r#"frames_total{outcome="refreshed"}"#)],
        [Some(u64::from(LSPS) * 16), Some(LSPS.into())]
    );
    daemon.stop();
    costs
}

/// Like the daemon, it lets frames gather for a millisecond, and builds no events that nobody reads.
fn listen(socket: &Wire, costs: &mpsc::Sender<Duration>) {
    measure::pin(0, measure::RECEIVER_CPU);
    let (mut database, mut buffers, start) =
        (Database::default(), vec![[0; 1600]; BATCH], Instant::now());
    let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
    for _ in 0..2 {
        let (before, mut frames) = (thread_cpu(), 0);
        while frames < LSPS as usize * COPIES {
            let mut slices: Vec<[IoSliceMut<'_>; 1]> =
                buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
            let lengths: Vec<usize> = recvmmsg(
                socket.0.as_raw_fd(),
                &mut headers,
                &mut slices,
                MsgFlags::MSG_WAITFORONE,
                None,
            )
            .unwrap()
            .map(|message| message.bytes)
            .collect();
            let now = start.elapsed();
            buffers
                .iter()
                .zip(&lengths)
                .for_each(|(buffer, &len)| database.receive(&buffer[..len], now));
            frames += lengths.len();
            if lengths.len() < BATCH {
                thread::sleep(Duration::from_millis(1));
            }
        }
        costs.send(thread_cpu() - before).unwrap();
    }
    assert_eq!(database.members().count(), LSPS as usize * 16);
}

fn with_socket(floods: &[Vec<Octets>; 2]) -> [Cost; 2] {
    let Lab { host, wire, .. } = &Lab::default();
    let alone = send(wire, &floods[0]);
    let (socket, (sender, costs)) =
        (Wire::open(host, "eth0", libc::ETH_P_802_2 as u16), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || listen(&socket, &sender));
        floods.each_ref().map(|lsps| Cost::of(send(wire, lsps), alone, costs.recv().unwrap()))
    })
}

/// isisd's own CPU, at the pace that it can take.
fn with_frr(lsps: &[Octets]) -> f64 {
    let Lab { host, wire, .. } = &Lab::default();
    host.ip("address add 10.0.9.1/24 dev eth0");
    let frr = Frr::start(host, &frr::config(0xf_ffff, &["eth0"], "", ""));
    measure::pin_process(frr.isisd.id());
    frr.befriend(wire, 0xf_fffe, [10, 0, 9, 2]);
    let before = process_cpu(frr.isisd.id());
    frr.feed(wire, &lsps.iter().flat_map(|lsp| vec![lsp.clone(); COPIES]).collect::<Vec<_>>());
    let cost = process_cpu(frr.isisd.id()) - before;
    assert!(frr.database().len() > lsps.len());
    cost.as_secs_f64() * 1e6 / lsps.len() as f64
}

fn signed_burst() -> f64 {
    let Lab { host, wire, .. } = &Lab::default();
    let key = "key = [{ algorithm = 'hmac-sha256', id = 1, secret = 'hush' }]";
    let daemon = measure::daemon(host, key, "-i eth0");
    let signed = |router| typical(router, 1, 8).signed(Auth::Sha256(1, "hush")).frame();
    wire.send_all(&Vec::from_iter((1..=5000).map(signed)));
    measure::await_rest(daemon.id());
    (5000 - host.metric("lsps").unwrap()) as f64
}

pub fn run() {
    let floods = [1, 2].map(|sequence| {
        (1..=LSPS).map(|router| typical(router, sequence, 8).frame()).collect::<Vec<_>>()
    });
    let rounds: Vec<[[Cost; 2]; 2]> =
        (0..5).map(|_| [with_xdp(&floods), with_socket(&floods)]).collect();
    let kinds = [("new LSPs", 1.0, Target::None), ("refreshes", 0.5, Target::AtMost(0.3))];
    for (flood, (name, daemon_share, against_socket)) in kinds.into_iter().enumerate() {
        for (listener, who) in ["XDP and daemon", "packet socket"].into_iter().enumerate() {
            let costs = || rounds.iter().map(|round| round[listener][flood]);
            report(&format!("{name}, {who}"), "µs", Target::None, costs().map(Cost::total));
            report(
                "  of that, in the receive path",
                "µs",
                Target::None,
                costs().map(|cost| cost.kernel),
            );
        }
        report(
            &format!("{name}, the daemon over the kernel program"),
            "x",
            Target::AtMost(daemon_share),
            rounds.iter().map(|[xdp, _]| xdp[flood].listener / xdp[flood].kernel),
        );
        report(
            &format!("{name}, XDP against the socket"),
            "x",
            against_socket,
            rounds.iter().map(|[xdp, socket]| xdp[flood].total() / socket[flood].total()),
        );
    }
    report(
        "of 5,000 signed LSPs at full speed, lost",
        "LSPs",
        Target::AtMost(0.0),
        (0..3).map(|_| signed_burst()),
    );
    report(
        "new LSPs, FRR's isisd, which does much more",
        "µs",
        Target::None,
        (0..3).map(|_| with_frr(&floods[0])),
    );
}
