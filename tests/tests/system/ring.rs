//! Links and reachability against real FRR: routers 1, 2 and 3 in a ring whose last leg is a LAN,
//! on which router 4 hangs too. The host is router 1's neighbour.

use std::collections::BTreeSet;

use isis_tests::{
    becomes,
    daemon::{Daemon, rows},
    frames::system_text,
    frr::{self, Frr, ISISD},
    host::Host,
    needs, until,
};
use nix::sys::signal::Signal;

const SPEAKER: &str =
    "speaker = { interface = 'up0', net = '49.0001.0000.0000.00aa.00', hello_interval = '1s' }";
const LAN: &str =
    "interface lan\n ip router isis lab\n isis hello-interval 1\n isis hello-multiplier 6\n!\n";

/// Each link as node, neighbour and metric, and each router that is reached.
type View = (BTreeSet<(String, String, u64)>, BTreeSet<String>);

fn ours(host: &Host) -> View {
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    let links = host.show("links");
    let reached = rows(&links).iter().filter(|link| link["unreachable"] != true);
    let routers =
        reached.filter_map(|link| Some(text(&link["node"]).strip_suffix(".00")?.to_owned()));
    let link = |link: &serde_json::Value| {
        (text(&link["node"]), text(&link["neighbor"]), link["metric"].as_u64().unwrap())
    };
    (rows(&links).iter().map(link).collect(), routers.collect())
}

/// Router 1's.
fn theirs(frr: &Frr) -> View {
    let (database, mut node, mut links) =
        (frr.ask("show isis database detail"), "", BTreeSet::new());
    for line in database.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [id, ..] if line.starts_with("0000.") => node = &id[..17],
            ["Extended", "Reachability:", neighbor, "(Metric:", metric] => {
                let metric = metric.trim_end_matches(')').parse().unwrap();
                links.insert((node.to_owned(), neighbor.to_owned(), metric));
            }
            _ => {}
        }
    }
    let topology = frr.ask("show isis topology");
    let vertices = topology.lines().filter(|line| line.starts_with("0000."));
    // FRR lists itself by its hostname.
    (links, vertices.map(|line| line[..14].to_owned()).chain([system_text(1)]).collect())
}

fn join(subnet: u8, ends: [(&Host, &str); 2]) {
    ends[0].0.cable(ends[0].1, ends[1].0, ends[1].1);
    for (number, (host, port)) in (1..).zip(ends) {
        host.ip(&format!("address add 10.0.{subnet}.{number}/24 dev {port}"));
    }
}

#[test]
fn links_and_reachability_are_frr_s_as_links_are_cut_and_a_router_is_killed() {
    needs!("root", ISISD);
    let (host, switch) = (Host::default(), Host::default());
    let routers @ [r1, r2, r3, r4] = &[(); 4].map(|()| Host::default());
    join(0, [(&host, "up0"), (r1, "south")]);
    join(1, [(r1, "east"), (r2, "west")]);
    join(2, [(r2, "east"), (r3, "west")]);
    switch.ip("link add br0 up type bridge");
    for (number, router) in [(1, r1), (3, r3), (4, r4)] {
        router.cable("lan", &switch, &format!("p{number}"));
        router.ip(&format!("address add 10.0.9.{number}/24 dev lan"));
        switch.ip(&format!("link set p{number} master br0"));
    }
    let ports: [&[&str]; 4] = [&["south", "east"], &["west", "east"], &["west"], &[]];
    let mut frrs = [0, 1, 2, 3].map(|index| {
        let on_router =
            format!("spf-interval 1\n mpls-te on\n mpls-te router-address 10.9.9.{}", index + 1);
        let config =
            frr::config(index as u32 + 1, ports[index], "isis hello-multiplier 6", &on_router);
        Frr::start(&routers[index], &(config + if index == 1 { "" } else { LAN }))
    });
    let _daemon = Daemon::configured(&host, SPEAKER, "");
    let await_view = |frr: &Frr, links: usize, reached: &[u32]| {
        let reached = BTreeSet::from_iter(reached.iter().map(|&router| system_text(router)));
        until(
            || (ours(&host), theirs(frr)),
            |(ours, theirs)| ours == theirs && ours.0.len() == links && ours.1 == reached,
        );
    };
    await_view(&frrs[0], 12, &[1, 2, 3, 4, 0xaa]);
    let events = host.watch();

    for gigabits in [400u64, 300] {
        let bytes = gigabits * 125_000_000;
        frrs[1].configure(
            "zebra",
            &["interface east", "link-params", "enable", &format!("max-bw {bytes}")],
        );
        let words = format!("to {gigabits}G");
        until(
            || events.messages("link-bandwidth"),
            |all| all.iter().any(|it| it.ends_with(&words)),
        );
    }
    assert!(
        events
            .messages("link-bandwidth")
            .last()
            .unwrap()
            .ends_with("(10.0.2.1): link bandwidth changed from 400G to 300G")
    );

    r1.ip("link set east down");
    await_view(&frrs[0], 10, &[1, 2, 3, 4, 0xaa]);
    assert_eq!(events.messages("router-unreachable"), [""; 0], "the ring still holds");
    // Router 2 can no longer tell anyone that it has lost router 3.
    frrs[2].isisd.end(Signal::SIGKILL);
    until(|| (ours(&host), theirs(&frrs[0])), |(ours, theirs)| ours == theirs && ours.1.len() == 3);
    becomes(
        || {
            BTreeSet::from_iter(
                events.messages("router-unreachable").iter().map(|it| it[3..17].to_owned()),
            )
            .is_superset(&[2, 3].map(system_text).into())
        },
        true,
    );
    r1.ip("link set east up");
    until(
        || (ours(&host), theirs(&frrs[0])),
        |(ours, theirs)| ours == theirs && ours.1.contains(&system_text(2)),
    );
}
