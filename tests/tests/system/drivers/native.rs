//! `--mode native` on a driver that resets its link for XDP.

use std::{thread, time::Duration};

use isis_tests::{
    becomes,
    daemon::{Daemon, complaint},
};

use super::{
    rig::{MEMBERS, Rig, usable},
    steering,
    traffic::Traffic,
};

/// Runs `work`, and asserts that it reset each member, but never both at once.
fn assert_resets_in_turn<T>(rig: &Rig, work: impl FnOnce() -> T) -> T {
    let before = rig.carrier_losses();
    let (running, watcher) = std::sync::mpsc::channel::<()>();
    let result = thread::scope(|scope| {
        scope.spawn(move || {
            while watcher
                .recv_timeout(Duration::from_millis(100))
                .is_err_and(|error| error == std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                assert_ne!(usable(&rig.host, MEMBERS), [false; 2], "the bond is down");
            }
        });
        let _running = running;
        work()
    });
    assert_eq!(usable(&rig.host, MEMBERS), [true; 2], "it waits for the last one too");
    let after = rig.carrier_losses();
    assert!(after[0] > before[0] && after[1] > before[1], "{before:?} became {after:?}");
    result
}

pub fn resets_one_member_at_a_time(rig: &Rig) {
    let daemon = assert_resets_in_turn(rig, || Daemon::start(&rig.host, "-i bond0 --mode native"));
    assert_eq!(rig.has_xdp(), [true; 2]);
    let log = assert_resets_in_turn(rig, || daemon.stop());
    assert!(!log.contains("last usable link"), "{log}");
    assert_eq!(rig.has_xdp(), [false; 2]);
}

pub fn is_refused_where_it_would_steer_wrongly(rig: &Rig) {
    let Rig { host, .. } = rig;
    let (before, config) = (rig.carrier_losses(), host.write("config.toml", steering::CONFIG));
    let refusal = complaint(&mut host.isis_xdp(&format!("run --mode native -c {config}")));
    assert!(
        refusal.contains("igb hides VLAN tags") && refusal.contains("turn rxvlan off"),
        "{refusal}"
    );
    assert_eq!(rig.carrier_losses(), before);

    rig.set_vlan_offload("off");
    steering::follows_vlans_and_flaps(rig, "native --keep");
    rig.set_vlan_offload("on");
}

/// Takes over from a run that left native XDP, as the first release did by default.
pub fn is_left_without_a_reset(rig: &Rig) {
    let Rig { host, .. } = rig;
    let before = rig.carrier_losses();
    let traffic = rig.traffic(100);
    let daemon = Daemon::start(host, "-i bond0");
    daemon.await_log("attached to eth1 in native mode: an earlier run attached it");
    daemon.crash();
    assert_eq!(traffic.map(Traffic::lost), [[0; 0]; 2]);

    // Steering cannot stay in XDP, which no longer sees the tags.
    let daemon = Daemon::configured(host, steering::CONFIG, "");
    daemon.await_log("attached to eth1 in tc mode");
    steering::assert_vlans_are_right(rig);
    assert_eq!((rig.carrier_losses(), rig.has_xdp()), (before, [true; 2]));
    host.ip("link set eth1 down");
    becomes(|| rig.has_xdp(), [true, false]);
    daemon.crash();

    let log = String::from_utf8(host.isis_xdp("detach").output().unwrap().stderr).unwrap();
    assert!(
        log.contains("WARN") && log.contains("eth0") && log.contains("last usable link"),
        "{log}"
    );
    assert_eq!(rig.has_xdp(), [false; 2]);
    assert!(!host.run("tc qdisc").contains("clsact"));
    host.ip("link set eth1 up");
    rig.await_lacp();
}
