//! Requests, replies and echoes that UDP GRO merges into one packet before TC sees them.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use isis_tests::{
    bundle::HOST_MAC,
    daemon::{Daemon, Lab},
    frames::ROUTER_MAC,
    is_guest, needs, until,
    wire::Wire,
};

use super::{Asker, datagram, on_vlan, reflector, stamp, start_reflector, with_dont_fragment};

/// The kernel's two ways to merge: a list of whole packets, and one packet with one checksum.
const GRO_FEATURES: [&str; 2] = ["rx-gro-list", "rx-udp-gro-forwarding"];
const BUNDLE: &str = "[[bundle]]\nname = 'bond0'\nmembers = ['eth0']\nlink_ids = { eth0 = 10 }\n";

/// The host's `eth0` holds each datagram for 20 ms, to merge the next ones with it.
fn merging_lab(feature: &str) -> Lab {
    let lab = Lab::default();
    lab.host.ip_batch(
        "link set eth0 address 02:00:00:00:00:02\naddress add 192.0.2.2/24 dev eth0\naddress add 2001:db8::2/64 dev eth0 nodad",
    );
    lab.router.ip_batch("link set p0 address 02:00:00:00:00:01\naddress add 192.0.2.1/24 dev p0");
    // A veth merges only what comes from a peer without TSO. Without checksum offload, the host
    // must finish each reply's checksum, as a NIC would.
    lab.router.run("ethtool -K p0 tso off");
    lab.host.run(&format!("ethtool -K eth0 gro on {feature} on tx off"));
    lab.host.enter(|| fs::write("/sys/class/net/eth0/gro_flush_timeout", "20000000").unwrap());
    lab
}

#[test]
fn each_request_of_a_merged_burst_gets_its_own_reply() {
    needs!("root", "ethtool");
    // Only a kernel with 802.1Q support merges tagged frames, and the guests' kernels have it.
    let vlans = if is_guest() { &[None, Some(7)][..] } else { &[None] };
    for (feature, &vlan) in
        GRO_FEATURES.into_iter().flat_map(|name| vlans.iter().map(move |vlan| (name, vlan)))
    {
        let Lab { host, router, .. } = &merging_lab(feature);
        let vlan_key = vlan.map(|vlan| format!("vlan = {vlan}")).unwrap_or_default();
        let _daemon = start_reflector(host, &format!("{BUNDLE}reflect = true\n{vlan_key}"), "tc");
        for (is_ipv6, padding) in [(false, 5u16), (true, 5), (false, 1400)] {
            let asker = Asker { adjust: with_dont_fragment, ..Asker::new(router, "p0", is_ipv6) };
            // Each request has its own sender id and padding, and the last is shorter.
            let tlvs = |flags: u8, sender: u8, reflector: u8| {
                let len = padding - u16::from(sender == 4);
                let start = [flags, 11, 0, 4, 0, sender, 0, reflector, flags, 1];
                [&start[..], &len.to_be_bytes(), &vec![sender; len.into()]].concat()
            };
            let request = |sender| on_vlan(asker.request(&stamp(&[&tlvs(0x80, sender, 0)])), vlan);
            let (requests, tap) = ([1, 2, 3, 4].map(request), Wire::hearing(host, "eth0"));
            let longest_arrival = || {
                asker.wire.send_all(&requests);
                for sender in 1..=4 {
                    let rest: [&[u8]; 2] = [&[0, 0, 61, 0, 0, 0], &tlvs(0, sender, 10)];
                    asker.assert_next_reply(44 + rest[1].len(), vlan, [0xab, 0xcd], &rest);
                }
                tap.drain().iter().map(Vec::len).max()
            };
            until(longest_arrival, |&len| len > Some(requests[0].len() + 100));
        }
    }
}

#[test]
fn requests_beyond_the_longest_burst_are_counted() {
    needs!("root", "ethtool");
    let Lab { host, router, .. } = &merging_lab(GRO_FEATURES[1]);
    let _daemon = start_reflector(host, &format!("{BUNDLE}reflect = true"), "tc");
    let asker = Asker { adjust: with_dont_fragment, ..Asker::new(router, "p0", false) };
    let burst = vec![asker.request(&stamp(&[&[0; 1400]])); 30];
    let counts = || {
        let counts = reflector(host, 0);
        [&counts["answered"], &counts["refused"]["rate"]].map(|count| count.as_u64().unwrap())
    };
    let mut sent = 0;
    let send_burst = || {
        asker.wire.send_all(&burst);
        sent += burst.len() as u64;
        until(counts, |[answered, refused]| answered + refused == sent)
    };
    until(send_burst, |&[answered, refused]| answered >= 10 && refused > 0);
}

/// What the router sends back for a probe, and before it a packet that matches no probe.
fn stale_and_real_answer(probe: &[u8]) -> Option<[Vec<u8>; 2]> {
    let is_udp = probe.get(12..14)? == [8, 0] && *probe.get(23)? == 17;
    let (from, to, payload) = (probe.get(26..30)?, probe.get(30..34)?, probe.get(42..)?);
    let [source, destination] = [34, 36].map(|at| u16::from_be_bytes([probe[at], probe[at + 1]]));
    let mut answer = payload.to_vec();
    let (addresses, ports) = match destination {
        3785 if is_udp => ([from, to], [source, destination]),
        862 if is_udp => {
            answer[24..38].copy_from_slice(&payload[..14]);
            (answer[44], answer[51]) = (0, 77);
            ([to, from], [destination, source])
        }
        _ => return None,
    };
    // These octets are within the sequence number and timestamp of either kind of answer.
    let mut stale = answer.clone();
    stale[24..28].fill(0xee);
    Some([stale, answer].map(|payload| {
        with_dont_fragment(datagram([ROUTER_MAC, HOST_MAC], addresses, ports, 254, &payload))
    }))
}

#[test]
fn a_reply_or_an_echo_counts_when_it_is_second_in_a_merged_burst() {
    needs!("root", "ethtool");
    for (feature, method) in
        GRO_FEATURES.into_iter().flat_map(|name| [(name, "echo"), (name, "stamp")])
    {
        let Lab { host, router, .. } = &merging_lab(feature);
        let (wire, tap) = (Wire::hearing(router, "p0"), Wire::hearing(host, "eth0"));
        let config = format!("{BUNDLE}probe = {{ method = '{method}', peer = '192.0.2.1' }}");
        let _daemon = Daemon::configured(host, &config, "--mode tc");
        let is_done = &AtomicBool::new(false);
        let mut merged = 0;
        let result = thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    let probe = wire.receive(Duration::from_millis(50)).unwrap_or_default();
                    if let Some(answers) = stale_and_real_answer(&probe) {
                        wire.send_all(&answers);
                        let arrival =
                            tap.expect(|frame| frame.get(26..38) == answers[0].get(26..38));
                        merged += usize::from(arrival.len() > answers[0].len());
                    }
                }
            });
            let member_is_up = || until(|| host.probes(), |probes| probes[0]["state"] == "up");
            let result = scope.spawn(member_is_up).join();
            is_done.store(true, Ordering::Relaxed);
            result
        });
        assert!(result.is_ok() && merged > 0, "{method} with {feature}: {merged} were merged");
    }
}
