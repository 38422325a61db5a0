//! `--mirror`: IS-IS is read, and nothing reaches the host.

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, complaint},
    frames::*,
    needs, until,
    wire::Wire,
};

#[test]
fn every_frame_is_dropped_until_the_port_gains_another_use() {
    needs!("root");
    for mode in ["auto", "tc"] {
        let lab @ Lab { host, wire, .. } = &Lab::default();
        let _daemon = Daemon::start(host, &format!("--mirror eth0 --mode {mode} --probe"));
        // Unlike a tap, a socket for one protocol comes after TC.
        let passed = Wire::open(host, "eth0", libc::ETH_P_802_2 as u16);
        let frame = |sequence| lsp(1, sequence, &[members(&[sequence])]).frame();
        lab.deliver(&[frame(1)]);
        assert_eq!((host.link_ids(""), passed.drain().len()), (vec![1], 0));

        host.ip("address add 192.0.2.1/24 dev eth0");
        assert_eq!(host.await_finding("mirror-in-use")["values"]["address"], "192.0.2.1");
        until(|| (wire.send(&frame(2)), passed.drain().len()).1, |&count| count > 0);
        becomes(|| host.link_ids(""), [2]);
        host.ip("address flush dev eth0");
        host.await_no_finding("mirror-in-use");
        host.ip("link add inner link eth0 type macvlan");
        assert_eq!(host.await_finding("mirror-in-use")["values"]["interface"], "inner");
    }
}

#[test]
fn a_port_that_is_in_use_is_refused() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::with_links(7);
    host.ip_batch("route add 10.1.0.0/24 dev eth3\nroute add default via 10.1.0.2\nlink add inner link eth4 type macvlan");
    host.move_to("inner", router);
    router.ip("link set inner up");
    host.ip_batch(
        "address add 2001:db8::1/64 dev eth0\nlink add br0 type bridge\nlink set eth1 master br0",
    );
    host.ip("route add 10.2.0.0/24 dev eth6");
    let config = host.write("config.toml", "bundle = [{ name = 'lag0', members = ['eth2'] }]");
    for (arguments, cause) in [
        ("eth0", "has the address 2001:db8::1"),
        ("eth1", "has a master"),
        (&format!("eth2 -c {config}"), "is also configured"),
        ("eth3", "has routes"),
        ("eth6", "has routes"),
        ("eth4", "as for a container's macvlan"),
        ("eth5 -i eth5", "is also configured"),
    ] {
        let words = complaint(&mut host.isis_xdp(&format!("run --mirror {arguments}")));
        assert!(words.contains(cause) && words.contains("use -i"), "{words}");
    }
    assert_eq!(host.link("eth0").get("xdp"), None);
    let words = complaint(&mut host.isis_xdp("run --check-config --mirror eth9 -i eth9"));
    assert!(words.contains("is also configured"), "{words}");
}

#[test]
fn a_port_that_gained_a_use_while_no_daemon_ran_gets_its_frames_back() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    Daemon::start(host, "--mirror eth0 --keep").stop();
    host.ip("address add 192.0.2.1/24 dev eth0");
    let _daemon = Daemon::start(host, "--mirror eth0");
    let passed = Wire::open(host, "eth0", libc::ETH_P_802_2 as u16);
    lab.deliver(&[lsp(1, 1, &[]).frame()]);
    until(|| passed.drain().len(), |&count| count > 0);
    host.await_finding("mirror-in-use");
}
