//! Living beside other programs, and on links that native XDP will not take.

use isis_tests::{
    becomes, binary, bpf,
    bundle::{Routed, XOR},
    daemon::{Daemon, Lab, complaint},
    frames::*,
    host::succeed,
    needs, until,
    wire::Wire,
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::listening::traces;

#[test]
fn a_foreign_xdp_program_is_never_replaced() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::with_mtu(9000);
    let _foreign = bpf::attach(&bpf::empty(), host, "eth0");
    let before = host.link("eth0")["xdp"].take();
    for mode in ["native", "generic"] {
        assert!(
            complaint(&mut host.isis_xdp(&format!("run -i eth0 --mode {mode}")))
                .contains("another XDP program is attached")
        );
    }
    let daemon = Daemon::start(host, "-i eth0");
    daemon.await_log("attached to eth0 in tc mode: another XDP program is attached");
    assert!(
        host.fetch("/metrics")
            .contains(r#"attached{interface="eth0",mode="tc",reason="another XDP program"#)
    );
    let (jumbo, link_ids) = dense(1, 1, 8990, 1);
    lab.deliver(&[jumbo.frame()]);
    assert_eq!(host.link_ids(""), link_ids);

    daemon.crash();
    Daemon::start(host, "-i eth0").crash();
    lab.deliver(&[lsp(1, 2, &[]).frame()]);
    assert_eq!(host.show("stats")["frames"]["duplicate"], 0, "the program is there once");
    succeed(&mut host.isis_xdp("detach"));
    assert_eq!(
        (traces(host), host.link("eth0")["xdp"].take()),
        (vec!["program".to_owned()], before)
    );
}

#[test]
fn mtu_9000_is_native_where_the_driver_allows_and_tc_where_not() {
    needs!("root");
    let lab @ Lab { host, router, .. } = &Lab::with_mtu(9000);
    let daemon = Daemon::start(host, "-i eth0");
    daemon.await_log("attached to eth0 in native mode");
    lab.deliver(&[dense(1, 1, 8990, 1).0.frame()]);
    assert_eq!(host.link_ids(""), dense(1, 1, 8990, 1).1);
    daemon.stop();

    // The loopback driver has no XDP at all.
    let daemon = Daemon::start(router, "-i lo");
    daemon.await_log("attached to lo in tc mode: its driver has no native XDP");
    Wire::sending(router, "lo").send(&lsp(1, 1, &[members(&[1])]).frame());
    becomes(|| router.link_ids(""), [1]);
}

#[test]
fn somebody_elses_qdisc_stays() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    host.run("tc qdisc add dev eth0 clsact");
    let daemon = Daemon::start(host, "-i eth0 --mode tc");
    lab.deliver(&[lsp(1, 1, &[members(&[1])]).frame()]);
    daemon.stop();
    assert!(host.run("tc qdisc show dev eth0").contains("clsact"));
    assert_eq!(host.run("tc filter show dev eth0 ingress"), "");
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_the_diverter_never_runs_at_ingress() {
    let lab @ Routed { host, table, .. } = &Routed::new(Some(XOR));
    host.run("tc qdisc add dev eth2 ingress");
    let _daemon = Daemon::configured(host, &format!("{table}probe.protect = true"), "--mode tc");
    lab.break_member(2, "out", "");
    // Before Linux 6.6 it must refuse that port.
    let has_settled = |finding: &Value| {
        finding["code"] == "member-diverted"
            || finding["message"].as_str().unwrap().contains("replace that with clsact")
    };
    until(|| host.findings(), |all| all.iter().any(has_settled));
    assert!(!host.run("tc filter show dev eth2 ingress").contains("isis_divert"));
}

#[test]
fn holding_the_xdp_hook_is_said_at_start_and_at_an_exit_that_keeps_it() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    for (mode, times) in [("auto", 2), ("tc", 0)] {
        let log = Daemon::start(host, &format!("-i eth0 --keep --mode {mode}")).stop();
        assert_eq!(log.matches("no other can attach to that port or its bond").count(), times);
    }
}

#[test]
fn lldpd_and_we_each_keep_the_lldp_group_when_the_other_exits() {
    needs!("root", "lldpd", "setpriv");
    for capabilities in ["+all", "-net_raw"] {
        let Lab { host, .. } = &Lab::default();
        let groups = || host.ip("maddress show dev eth0");
        let is_joined = || groups().contains("01:80:c2:00:00:0e");
        let start = || {
            let mut command = host.command("setpriv");
            command.arg(format!("--bounding-set={capabilities}")).arg(binary());
            Daemon::launch(host, command.args(["run", "-i", "eth0"]))
        };
        // It joins LLDP's group first, and this one last.
        let has_lldpd = || groups().contains("01:80:c2:00:00:00");

        let daemon = start();
        let mut lldpd = host.spawn(host.command("lldpd").args(["-d", "-u", "/run/lldpd.socket"]));
        becomes(has_lldpd, true);
        daemon.stop();
        assert!(is_joined(), "{capabilities}");

        let daemon = start();
        lldpd.end(Signal::SIGTERM);
        becomes(has_lldpd, false);
        assert_eq!((host.check().0, is_joined()), (0, true), "{capabilities}");
        daemon.stop();
        assert!(!is_joined(), "{capabilities}");
    }
}
