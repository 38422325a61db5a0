//! Steering from a bond back out of its own members, to a neighbour on a VLAN.

use isis_tests::{
    becomes,
    daemon::{Daemon, rows},
    frames::*,
    until,
    wire::Wire,
};

use super::rig::{FAR_ENDS, Rig};

/// The neighbour's VLAN is not named, and so must be learnt.
pub const CONFIG: &str = "speaker = { interface = 'bond0', net = '49.0001.0000.0000.00aa.00' }
    bundle = [{ name = 'bond0', advertise = true }]
    steering = { from = ['bond0'], labels = [15000, 15999] }";

pub fn assert_vlans_are_right(rig: &Rig) {
    let Rig { host, router, .. } = rig;
    let wires = FAR_ENDS.map(|port| Wire::sending(router, port));
    let heard = FAR_ENDS.map(|port| Wire::hearing(router, port));
    // The labels lead to the address that the hello comes from, which the far end must accept.
    let mut hello = hello_to(1, 0xaa);
    hello[6..12].copy_from_slice(&router.mac("bond0"));
    for wire in &wires {
        wire.send(&tagged(&hello, 0x8100, 42));
    }
    let has_labels =
        |member: &serde_json::Value| member["sids"].as_array().is_some_and(|sids| sids.len() == 2);
    // Once the bond shows the neighbour, the hello's VLAN has replaced any VLAN from an earlier
    // daemon.
    let bond = until(
        || host.bond("bond0"),
        |bond| bond["neighbor"] == system_text(1) && rows(&bond["members"]).iter().all(has_labels),
    );
    assert_eq!(rows(&bond["members"]).len(), heard.len());

    let packet =
        |ttl, text: &[u8]| ipv4([198, 18, 0, 1], [203, 0, 113, 1], 253, ttl, &text.repeat(8));
    let ingress = host.mac("bond0");
    for (member, heard) in rows(&bond["members"]).iter().zip(&heard) {
        let label = member["sids"][0]["label"].as_u64().unwrap() as u32;
        for wire in &wires {
            wire.send(&tagged(&mpls(ingress, &[(label, 9)], &packet(9, b"vlan 5")), 0x8100, 5));
            wire.send(&mpls(ingress, &[(label, 9)], &packet(9, b"no tag")));
            let steered =
                heard.expect(|frame| frame.ends_with(b"vlan 5") || frame.ends_with(b"no tag"));
            assert_eq!(
                steered[12..],
                [&[0x81, 0, 0, 42, 8, 0][..], &packet(8, b"no tag")].concat()
            );
        }
    }
}

pub fn follows_vlans_and_flaps(rig: &Rig, mode: &str) {
    let Rig { host, .. } = rig;
    let daemon = Daemon::configured(host, CONFIG, &format!("--mode {mode}"));
    assert_vlans_are_right(rig);

    let [undisturbed, _] = rig.carrier_losses();
    host.ip("link set eth1 down");
    becomes(|| host.bond("bond0")["usable"].take(), 1);
    host.ip("link set eth1 up");
    rig.await_lacp();
    becomes(|| host.bond("bond0")["usable"].take(), 2);
    assert_vlans_are_right(rig);
    assert_eq!(rig.carrier_losses()[0], undisturbed);

    let log = daemon.stop();
    assert_eq!(log.matches("attached to").count(), 2, "{log}");
    assert!(mode == "auto" || log.matches("in native mode").count() == 2, "{log}");
    assert!(!log.contains("No buffer space"), "{log}");
}
