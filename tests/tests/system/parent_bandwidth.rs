//! Bonds whose neighbour sends no TLV 25. A veth runs at 10G.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab},
    frames::*,
    needs, until,
    wire::Wire,
};
use serde_json::json;

use crate::redundancy::await_faults;

fn config(top: &str, more: &str) -> String {
    format!(
        "settle = '0s'\n{top}\n[[bundle]]\nname = 'lag0'\nmembers = ['eth0', 'eth1', 'eth2']\n{more}"
    )
}

fn towards_us(router: u32, sequence: u32, gigabits: f32) -> Octets {
    linked(router, sequence, &[]).with(&[link(0xaa, &[bandwidth(gigabits)])]).frame()
}

#[track_caller]
fn await_check(lab: &Lab, code: i32, first_line: &str) {
    let first = || {
        let (code, words) = lab.host.check();
        (code, words.lines().next().unwrap().to_owned())
    };
    becomes(first, (code, first_line.to_owned()));
}

#[test]
fn without_members_the_parent_s_bandwidth_is_compared_and_a_mismatch_is_a_warning() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, &config("", "expect_members = false"), "");
    assert_eq!(host.check().0, 0, "there is nothing to compare");
    wire.send_all(&[hello_to(1, 0xaa), linked(1, 1, &[0xaa]).frame()]);
    await_check(
        lab,
        0,
        "OK: lag0 is not-advertised: r1 advertises no bundle members; nothing is compared, since it gives its link no bandwidth (that needs traffic engineering, on the router and on that interface)",
    );
    wire.send(&towards_us(1, 2, 30.0));
    await_check(lab, 0, "OK: lag0 is in-sync: r1 advertises 30G towards us; 30G is usable here");
    let bond = host.bond("lag0");
    assert_eq!(
        json!([bond["compared"], bond["advertised"], bond["advertised_bps"]]),
        json!(["bandwidth", null, 30_000_000_000u64])
    );

    wire.send(&towards_us(1, 3, 20.0));
    await_check(
        lab,
        1,
        "WARNING: lag0 is bandwidth-mismatch: r1 advertises 20G towards us; 30G is usable here",
    );
    assert_eq!(host.metric(r#"bond_compared{bond="lag0",compared="bandwidth"}"#), Some(1));
    router.ip("link set p2 down");
    assert_eq!(
        host.await_verdict("lag0", "in-sync")["explanation"],
        "r1 advertises 20G towards us; 20G is usable here: eth2 has no carrier"
    );
    await_faults(host, 1, &["member-down eth2"]);

    // Members that are advertised after all tell more.
    wire.send(&linked(1, 4, &[0xaa]).with(&[bundle(0xaa, &[descriptor(&[1, 2, 3], &[])])]).frame());
    host.await_verdict("lag0", "advertised-more");
    wire.send(&towards_us(1, 5, 20.0));
    host.await_verdict("lag0", "in-sync");
    router.ip_batch("link set p0 down\nlink set p1 down");
    host.await_verdict("lag0", "down");
    assert_eq!(host.check().0, 2);
}

#[test]
fn where_members_are_expected_it_stays_not_advertised_with_the_comparison_and_the_key() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(3);
    let _daemon =
        Daemon::configured(host, &config("expect_members = false", "expect_members = true"), "");
    wire.send_all(&[hello_to(1, 0xaa), towards_us(1, 1, 20.0)]);
    await_check(
        lab,
        1,
        "WARNING: lag0 is not-advertised: r1 advertises no bundle members; it advertises 20G towards us; 30G is usable here; if the neighbour is not meant to advertise members, set `expect_members = false`",
    );
}

#[test]
fn parallel_links_are_told_apart_by_hellos_and_an_mc_lag_s_are_added() {
    needs!("root");
    let lab @ Lab { host, router, wire } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, &config("expect_members = false", ""), "");
    let parallel = |host, gigabits| link(0xaa, &[tlv(6, &[10, 0, 0, host]), bandwidth(gigabits)]);
    wire.send_all(&[
        hello_to(1, 0xaa),
        linked(1, 1, &[]).with(&[parallel(1, 1.0), parallel(3, 20.0)]).frame(),
    ]);
    until(|| host.check(), |(code, words)| *code == 0 && words.contains("parallel links"));
    wire.send(&hello(1, 600, &[three_way(0, Some(0xaa)), tlv(132, &[10, 0, 0, 3])], Auth::None));
    host.await_verdict("lag0", "bandwidth-mismatch");
    Wire::sending(router, "p2").send_all(&[hello_to(2, 0xaa), towards_us(2, 1, 10.0)]);
    await_check(
        lab,
        0,
        "OK: lag0 is in-sync: r1, r2 together advertise 30G towards us; 30G is usable here",
    );
}

#[test]
fn by_default_the_parent_link_is_compared_until_members_have_been_advertised() {
    needs!("root");
    let lab @ Lab { host, wire, .. } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, &config("", ""), "");
    wire.send_all(&[hello_to(1, 0xaa), towards_us(1, 1, 30.0)]);
    await_check(lab, 0, "OK: lag0 is in-sync: r1 advertises 30G towards us; 30G is usable here");
    wire.send(&linked(1, 2, &[0xaa]).with(&[bundle(0xaa, &[descriptor(&[1, 2, 3], &[])])]).frame());
    await_check(lab, 0, "OK: lag0 is in-sync: r1 advertises 3 members; 3 are usable here");
    wire.send(&towards_us(1, 3, 30.0));
    await_faults(host, 1, &["not-advertised lag0"]);
    wire.send(&hello(1, 1, &[three_way(0, Some(0xaa))], Auth::None));
    await_faults(host, 1, &["no-neighbor lag0"]);
}

#[test]
fn hellos_that_stop_are_still_a_warning() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::with_links(3);
    let _daemon = Daemon::configured(host, &config("expect_members = false", ""), "");
    wire.send(&hello(1, 1, &[three_way(0, Some(0xaa))], Auth::None));
    host.await_finding("hellos-stopped");
}
