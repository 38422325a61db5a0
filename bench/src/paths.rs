//! One query for label stacks, across a large domain.

use isis_tests::{
    daemon::{Lab, rows},
    frames::{Octets, adj_sid, bundle, descriptor, hello_to, hostname, labels, link, lsp},
};

use crate::measure::{self, Target, process_cpu, report, seconds};

const SIDE: u32 = 100;
const ROUTERS: u32 = SIDE * SIDE;

/// A router of a square grid, with an Adj-SID for each link and a bundle to the router before it.
fn frame(router: u32) -> Octets {
    let (column, row) = ((router - 1) % SIDE, (router - 1) / SIDE);
    let neighbors = [
        (column > 0).then(|| router - 1),
        (column + 1 < SIDE).then_some(router + 1),
        (row > 0).then(|| router - SIDE),
        (row + 1 < SIDE).then_some(router + SIDE),
    ];
    let links = neighbors.into_iter().flatten().map(|to| link(to, &[adj_sid(0, 100_000 + to)]));
    let mut tlvs = Vec::from_iter(links.chain([hostname(&format!("r{router}"))]));
    let members = [descriptor(&[1, 2, 3, 4], &[labels(0, &[101, 102, 103, 104])])];
    tlvs.extend(neighbors[0].map(|before| bundle(before, &members)));
    lsp(router, 1, &tlvs).frame()
}

pub fn run() {
    let Lab { host, wire, .. } = &Lab::default();
    let daemon = measure::daemon(host, "", "-i eth0");
    let frames = Vec::from_iter((1..=ROUTERS).map(frame).chain([hello_to(1, ROUTERS + 1)]));
    measure::send_paced(wire, frames.iter(), 20_000);
    measure::await_rest(daemon.id());
    // From one corner to the other, so that the search visits every router.
    let query = |_| {
        let before = process_cpu(daemon.id());
        let (elapsed, paths) = seconds(|| {
            host.show(&format!("paths --router r{ROUTERS} --neighbor r{}", ROUTERS - 1))
        });
        let depths =
            Vec::from_iter(rows(&paths).iter().map(|path| rows(&path["labels"]).len() as u32));
        assert_eq!(depths, [2 * (SIDE - 1) + 1; 4]);
        (elapsed * 1e3, (process_cpu(daemon.id()) - before).as_secs_f64() * 1e3)
    };
    let (elapsed, cpu): (Vec<_>, Vec<_>) = (0..11).map(query).unzip();
    report(&format!("show paths, across {ROUTERS} routers"), "ms", Target::AtMost(100.0), elapsed);
    report("  the daemon's CPU for it", "ms", Target::None, cpu);
    daemon.stop();
}
