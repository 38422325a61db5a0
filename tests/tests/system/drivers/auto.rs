//! What the default mode promises.

use isis_tests::{becomes, daemon::Daemon, frames::*, shout, wire::Wire};

use super::{
    rig::{FAR_ENDS, Rig, is_linux_6_1},
    traffic::Traffic,
};

const ISIS_GROUPS: [[u8; 6]; 5] = [
    [1, 0x80, 0xc2, 0, 0, 0x14],
    [1, 0x80, 0xc2, 0, 0, 0x15],
    [9, 0, 0x2b, 0, 0, 5],
    [1, 0, 0x5e, 0x90, 0, 2],
    [1, 0, 0x5e, 0x90, 0, 3],
];

/// Padded, as a NIC would send it.
fn addressed(mut frame: Octets, destination: [u8; 6]) -> Octets {
    frame[..6].copy_from_slice(&destination);
    frame.resize(frame.len().max(60), 0);
    frame
}

/// Without this, hearing the groups later would prove nothing.
fn assert_the_nic_filters_multicast(rig: &Rig) {
    let (wire, heard) = (Wire::sending(&rig.router, "p0"), Wire::hearing(&rig.host, "eth0"));
    let frames = [ISIS_GROUPS[2], [0xff; 6]].map(|to| addressed(lsp(1, 1, &[]).frame(), to));
    wire.send_all(&frames);
    assert_eq!(heard.expect(|frame| pdu_type(frame).is_some())[..6], [0xff; 6]);
}

/// Sends an LSP to each group by each member. They are numbered from `first`.
fn send_to_every_group(rig: &Rig, first: u32) {
    let wires = FAR_ENDS.map(|port| Wire::sending(&rig.router, port));
    let ways = wires.iter().flat_map(|wire| ISIS_GROUPS.map(|group| (wire, group)));
    for ((wire, group), number) in ways.zip(first..) {
        wire.send(&addressed(lsp(number, 1, &[members(&[number])]).frame(), group));
    }
}

pub fn costs_no_packet_from_start_to_stop(rig: &Rig, attachment: &str) {
    let Rig { host, .. } = rig;
    assert_the_nic_filters_multicast(rig);
    let carrier_losses = rig.carrier_losses();
    let [inward, mut outward] = rig.traffic(100);

    let daemon = Daemon::start(host, "-i bond0 --keep");
    for member in ["eth0", "eth1"] {
        let log = daemon.log();
        assert!(log.contains(&format!("attached to {member} in {attachment}")), "{log}");
    }
    // Without TCX, the first start adds a qdisc, for which the kernel empties the transmit queues.
    if is_linux_6_1() {
        let lost = outward.lost().len();
        shout(&format!("{lost} outgoing packets were lost to the clsact qdiscs: {attachment}"));
        outward = Traffic::start(host, &rig.router, "192.0.2.2", 100);
    }
    daemon.stop();
    Daemon::start(host, "-i bond0").crash();
    send_to_every_group(rig, 1);
    let daemon = Daemon::start(host, "-i bond0");
    becomes(|| host.link_ids(""), Vec::from_iter(1..=10));
    daemon.stop();

    assert_eq!([inward.lost(), outward.lost()], [[0; 0]; 2]);
    assert_eq!((rig.carrier_losses(), rig.has_xdp()), (carrier_losses, [false; 2]));
    assert_eq!(host.run("tc filter show dev eth0 ingress"), "");
    assert_the_nic_filters_multicast(rig);
}

pub fn lets_the_mtu_be_raised_to_jumbo(rig: &Rig) {
    let Rig { host, router, .. } = rig;
    let daemon = Daemon::start(host, "-i bond0");
    for end in [host, router] {
        end.ip("link set bond0 mtu 9000");
    }
    rig.await_lacp();
    for (port, number) in FAR_ENDS.into_iter().zip(1..) {
        let (jumbo, link_ids) = dense(number, 1, rig.jumbo, 1);
        Wire::sending(router, port).send(&jumbo.frame());
        becomes(|| host.link_ids(&format!("--router {}", system_text(number))), link_ids);
    }
    let traffic = rig.traffic(rig.jumbo);
    let log = daemon.stop();
    assert_eq!(traffic.map(Traffic::lost), [[0; 0]; 2]);
    assert_eq!(log.matches("attached to").count(), 2, "{log}");
}
