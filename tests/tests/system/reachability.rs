//! Routers that are cut off, and the cases in which nothing may be said.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    needs, pcap, until,
};
use serde_json::Value;

/// The host hears r1, which leads to r2, r3 and r4 in a row.
fn chain() -> Vec<Lsp> {
    vec![
        linked(1, 1, &[0xaa, 2]),
        linked(2, 1, &[1, 3]),
        linked(3, 1, &[2, 4]).with(&[bundle(4, &[descriptor(&[1], &[])])]),
        linked(4, 1, &[3]),
    ]
}

fn cut() -> Lsp {
    linked(2, 2, &[1])
}

fn frames(lsps: &[Lsp]) -> Vec<Octets> {
    lsps.iter().map(Lsp::frame).collect()
}

fn listing(lsps: &[Lsp]) -> Octets {
    csnp(1, [0, u32::MAX], &Vec::from_iter(lsps), Auth::None)
}

/// The last digit of each system id.
fn marked(lsps: &Value) -> String {
    let unreachable = rows(lsps).iter().filter(|lsp| lsp["unreachable"] == true);
    unreachable.map(|lsp| &lsp["lsp_id"].as_str().unwrap()[13..14]).collect()
}

/// What is unreachable after r1's hello and these frames.
fn unreachable(parts: &[Vec<Octets>]) -> String {
    marked(&pcap::show("lsps", &pcap::of(&[vec![hello_to(1, 0xaa)], parts.concat()].concat())))
}

#[test]
fn what_lies_behind_a_withdrawn_link_is_unreachable_until_it_is_back() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::default();
    let (daemon, events) = (Daemon::start(host, "-i eth0 --keep"), host.watch());
    wire.send(&hello_to(1, 0xaa));
    lab.deliver(&frames(&chain()));
    wire.send(&cut().frame());
    becomes(|| marked(&host.show("lsps")), "34");
    for subject in ["members", "bundles", "links --router r3"] {
        assert_eq!(host.show(subject)[0]["unreachable"], true, "{subject}");
    }
    assert_eq!(host.show("links --router r2")[0].get("unreachable"), None);
    assert_eq!(host.metric("routers_unreachable"), Some(2));
    assert_eq!(host.check().0, 0, "the host itself is well");

    wire.send(&linked(2, 3, &[1, 3]).frame());
    becomes(
        || events.messages("router-"),
        [
            "L2 r3 is unreachable: no two-way link leads to it",
            "L2 r4 is unreachable: no two-way link leads to it",
            "L2 r3 is reachable again",
            "L2 r4 is reachable again",
        ],
    );
    wire.send(&linked(2, 4, &[1]).frame());
    becomes(|| marked(&host.show("lsps")), "34");
    daemon.stop();
    assert_eq!(marked(&host.show("lsps")), "", "nobody keeps the marks up");

    // The next daemon has not seen the link go, and needs a CSNP to know that nothing is missing.
    let _daemon = Daemon::start(host, "-i eth0");
    let held = [&chain()[..1], &[linked(2, 4, &[1])], &chain()[2..]].concat();
    wire.send_all(&[hello_to(1, 0xaa), listing(&held)]);
    becomes(|| marked(&host.show("lsps")), "34");
}

#[test]
fn nothing_is_said_where_a_missing_lsp_could_be_the_reason() {
    let (whole, cut_off) = (frames(&chain()), vec![cut().frame()]);
    assert_eq!(unreachable(&[whole.clone(), cut_off.clone()]), "34");
    let without_hellos = pcap::show("lsps", &pcap::of(&[whole.clone(), cut_off.clone()].concat()));
    assert_eq!(marked(&without_hellos), "");

    let detour = frames(&[linked(1, 2, &[0xaa, 2, 5]), linked(4, 2, &[3, 5])]);
    assert_eq!(unreachable(&[whole.clone(), detour, cut_off.clone()]), "", "r5 is not held");
    let gap = frames(&[lsp(2, 1, &[]).fragment(2)]);
    assert_eq!(
        unreachable(&[whole.clone(), gap, cut_off.clone()]),
        "",
        "r2's fragment 1 is not held"
    );

    let held = [&chain()[..1], &[cut()], &chain()[2..]].concat();
    assert_eq!(unreachable(&[frames(&held)]), "", "r2 may have a second fragment");
    assert_eq!(unreachable(&[frames(&held), vec![listing(&held)]]), "34", "it has none");
    let more = [&held[..2], &[lsp(2, 1, &[]).fragment(1)], &held[2..]].concat();
    assert_eq!(unreachable(&[whole, cut_off, vec![listing(&more)]]), "", "it has one");
}

#[test]
fn links_are_followed_by_level_and_through_lans_and_aliases() {
    let on_lan = |router, sequence| {
        linked(router, sequence, &[]).with(&[tlv(22, &is_neighbor(1, 7, 10, &[]))])
    };
    let lan = |sequence, routers: &[u32]| {
        lsp(1, sequence, &Vec::from_iter(routers.iter().map(|&router| link(router, &[]))))
            .pseudonode(7)
    };
    let domain = frames(&[
        on_lan(1, 1),
        on_lan(2, 1),
        on_lan(3, 1),
        lan(1, &[1, 2, 3]),
        lsp(4, 1, &[tlv(24, &[system(3), vec![0]].concat()), link(5, &[])]),
        linked(5, 1, &[4]),
        linked(1, 1, &[3]).level(1),
        linked(3, 1, &[1]).level(1),
    ]);
    assert_eq!(unreachable(&[domain.clone(), frames(&[lan(2, &[1, 3])])]), "2");
    assert_eq!(unreachable(&[domain.clone(), frames(&[lan(2, &[1, 2])])]), "345");
    let attributes_only = linked(1, 2, &[]).with(&[tlv(23, &is_neighbor(3, 0, 10, &[]))]).level(1);
    assert_eq!(unreachable(&[domain, frames(&[attributes_only])]), "3");
}

#[test]
fn a_capture_s_event_bears_its_time() {
    let mut timed = pcap::at_once(&[vec![hello_to(1, 0xaa)], frames(&chain())].concat());
    let start = timed[0].0;
    timed.extend([(start + 60.0, cut().frame()), (start + 120.0, hello_to(1, 0xaa))]);
    let events = pcap::run("watch", &pcap::timed(&timed)).1;
    let time_of = |words| &events.lines().find(|line| line.contains(words)).unwrap()[..19];
    assert_eq!(time_of("r3 is unreachable"), time_of("withdrawn"));
}

#[test]
fn a_bond_that_agrees_with_a_dead_router_is_a_warning() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(2);
    let config = "interfaces = ['eth0']
        bundle = [{ name = 'lag0', members = ['eth1'], neighbor = '0000.0000.0004' }]";
    let _daemon = Daemon::configured(host, config, "");
    wire.send(&hello_to(1, 0xaa));
    lab.deliver(&frames(&chain()));
    wire.send(&lsp(4, 1, &[bundle(0xaa, &[descriptor(&[1], &[])])]).fragment(1).frame());
    becomes(|| host.check().0, 0);
    wire.send(&cut().frame());
    let (_, words) = until(|| host.check(), |(code, _)| *code == 1);
    assert!(words.starts_with("WARNING: r4, the neighbour of lag0, is cut off"), "{words}");
}
