//! How soon a withdrawal is on the wire, and how soon FRR's database is ours.

use std::time::Instant;

use isis_tests::{becomes, daemon::Lab, frames::*, frr::Frr, host::Host, wire::Wire};

use crate::measure::{self, Target, report, seconds};

const SPEAKER: &str = "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }\n";
const LSP: Option<u8> = Some(20);

/// From starting the `ip` command that takes a member down, which is before the kernel's event.
fn withdrawals() -> Vec<f64> {
    let Lab { host, router, wire } = &Lab::with_links(2);
    let bundle = "bundle = [{ name = 'lag0', members = ['eth0', 'eth1'], advertise = true, link_ids = { eth0 = 1, eth1 = 2 } }]";
    let _daemon = measure::daemon(host, &format!("{SPEAKER}{bundle}"), "");
    let heard = Wire::hearing(router, "p0");
    wire.send(&hello(1, 600, &[three_way(1, Some(0xaa))], Auth::None));
    let advertised = |link_ids: &[u32]| {
        heard.expect(|frame| {
            pdu_type(frame) == LSP && frame.ends_with(&descriptor(link_ids, &[bandwidth(10.0)]))
        })
    };
    let flap = |_| {
        wire.send(&advertised(&[1, 2]));
        let (latency, _) = seconds(|| (host.ip("link set eth1 down"), advertised(&[1])));
        host.ip("link set eth1 up");
        latency * 1e3
    };
    (0..11).map(flap).collect()
}

/// Milliseconds from the adjacency's first LSP to FRR's last, and from that to a complete database.
fn cold_starts() -> Vec<[f64; 2]> {
    const LSPS: u32 = 5000;
    let (host, router) = (&Host::default(), &Host::default());
    host.cable("eth0", router, "tob");
    host.ip("address add 10.0.2.2/24 dev eth0");
    router.ip("address add 10.0.2.1/24 dev tob");
    let frr = Frr::loaded(router, host, LSPS);
    let cold_start = |_| {
        becomes(|| frr.adjacencies_up(), 1);
        let heard = Wire::hearing(host, "eth0");
        let daemon = measure::daemon(host, SPEAKER, "");
        let (mut routers, mut first) = (std::collections::BTreeSet::new(), None);
        while routers.len() < LSPS as usize {
            let frame = heard.expect(|frame| pdu_type(frame) == LSP && frame.len() > 1000);
            first.get_or_insert_with(Instant::now);
            routers.insert(frame[PDU_AT + 12..][..8].to_vec());
        }
        let sending = first.unwrap().elapsed().as_secs_f64();
        let (lag, ()) = seconds(|| becomes(|| host.metric("members"), Some(u64::from(LSPS) * 16)));
        becomes(|| host.show("stats")["completeness"]["state"].take(), "complete");
        daemon.stop();
        [sending * 1e3, lag * 1e3]
    };
    (0..3).map(cold_start).collect()
}

pub fn run() {
    report("a member's withdrawal is on the wire", "ms", Target::AtMost(50.0), withdrawals());
    let starts = cold_starts();
    report(
        "FRR sends its 5,000 LSPs",
        "ms",
        Target::None,
        starts.iter().map(|[sending, _]| *sending),
    );
    report(
        "  after the last, a scrape shows them all",
        "ms",
        Target::None,
        starts.iter().map(|[_, lag]| *lag),
    );
}
