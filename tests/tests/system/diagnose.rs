//! `isis-xdp diagnose` on this host's own bonds.

use std::{collections::BTreeSet, fs, process::Output, thread, time::Duration};

use isis_tests::{
    becomes,
    bundle::{MEMBERS, Routed, XOR, route},
    daemon::{Daemon, rows},
    domain::drop_ip_at,
    frames::{Auth, csnp, hello_to, linked},
    host::Host,
    needs, until,
    wire::Wire,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// The exit code and the output.
pub fn diagnose(host: &Host, arguments: &str) -> (i32, String) {
    let Output { status, stdout, .. } =
        host.isis_xdp(&format!("diagnose {arguments}")).output().unwrap();
    (status.code().unwrap(), String::from_utf8(stdout).unwrap())
}

/// All that a program may leave on the members, and the mounts.
fn traces(host: &Host) -> Vec<String> {
    let of_port = |port| {
        ["bpftool net show dev", "tc qdisc show dev", "ip maddress show dev", "ethtool -k"]
            .map(|command| host.run(&format!("{command} {port}")))
    };
    let mounts = host.enter(|| fs::read_to_string("/proc/thread-self/mounts").unwrap());
    let bpffs = mounts.lines().filter(|line| line.contains(" bpf ")).map(str::to_owned);
    MEMBERS.into_iter().flat_map(of_port).chain(bpffs).collect()
}

/// The ids of the BPF links that a process holds.
fn links_of(process: u32) -> BTreeSet<String> {
    let files = fs::read_dir(format!("/proc/{process}/fdinfo")).unwrap();
    let infos = files.filter_map(|file| fs::read_to_string(file.ok()?.path()).ok());
    let id = |info: String| {
        info.lines().find_map(|line| Some(line.strip_prefix("link_id:")?.trim().to_owned()))
    };
    infos.filter_map(id).collect()
}

/// With no `bond` options, the bundle is declared in a configuration file.
fn a_silent_member_is_named_and_nothing_is_left(bond: Option<&str>) {
    // The cables are direct, since generic XDP skips a frame that nftables has forwarded to a veth.
    let [host, router] = &[(); 2].map(|()| Host::default());
    for port in MEMBERS {
        host.cable(port, router, port);
    }
    let config = host.write("config.toml", route(host, router, &MEMBERS, bond));
    let arguments = &if bond.is_some() { String::new() } else { format!("-c {config}") };
    let before = traces(host);
    // Hellos and CSNPs without any LSP are all that a short run hears of IS-IS.
    let wire = Wire::sending(router, "eth0");
    let control =
        [hello_to(1, 0xaa), csnp(1, [0, u32::MAX], &[&linked(1, 1, &[0xaa])], Auth::None)];
    let (code, text) = thread::scope(|scope| {
        let run = scope.spawn(|| diagnose(host, arguments));
        while !run.is_finished() {
            wire.send_all(&control);
            thread::sleep(Duration::from_millis(500));
        }
        run.join().unwrap()
    });
    assert!(code == 0 && text.contains("ROUND TRIP") && text.contains("\nOK: "), "{text}");
    assert_eq!(traces(host), before);

    let mut killed = host.spawn(&mut host.isis_xdp(&format!("diagnose {arguments}")));
    until(|| traces(host), |during| during.iter().any(|text| text.contains("01:80:c2:00:00:15")));
    let links = until(|| links_of(killed.id()), |links| links.len() == MEMBERS.len());
    killed.end(Signal::SIGKILL);
    let exists = |id: &String| {
        host.command("bpftool").args(["link", "show", "id", id]).output().unwrap().status.success()
    };
    becomes(|| links.iter().any(exists), false);
    becomes(|| traces(host), before);

    drop_ip_at(router, "eth1");
    let (code, text) = diagnose(host, &format!("{arguments} --json"));
    let report: Value = serde_json::from_str(&text).unwrap();
    let members = rows(&report["bonds"][0]["members"]);
    let states = Value::from_iter(members.iter().map(|member| member["probe"]["state"].clone()));
    assert_eq!((code, states), (2, json!(["up", "down", "up"])), "{text}");
    assert!(report["findings"][0].as_str().unwrap().contains("eth1"), "{text}");
}

#[test]
fn a_declared_bundle_is_probed_without_a_daemon() {
    needs!("root", "nft", "bpftool", "ethtool");
    a_silent_member_is_named_and_nothing_is_left(None);
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn on_a_bond_nothing_needs_to_be_named() {
    a_silent_member_is_named_and_nothing_is_left(Some(XOR));
}

#[test]
fn a_daemon_that_probes_is_asked() {
    needs!("root", "nft", "setpriv");
    let lab @ Routed { host, table, .. } = &Routed::new(None);
    for (arguments, words) in
        [("", "no bond was found"), ("eth0", "eth0 is not a bond"), ("bond7", "does not exist")]
    {
        let (code, text) = diagnose(host, arguments);
        assert!(code == 3 && text.starts_with("UNKNOWN: ") && text.contains(words), "{text}");
    }
    let _daemon = Daemon::configured(host, &format!("{table}probe = {{}}"), "");
    lab.break_member(2, "out", "");
    host.await_probes(["up", "up", "down out"]);
    // Without any capability, the command could not probe by itself.
    for arguments in [&["diagnose"][..], &["diagnose", "bond0"]] {
        let mut command = host.command("setpriv");
        let output = command
            .args(["--bounding-set=-all", "--inh-caps=-all"])
            .arg(isis_tests::binary())
            .args(arguments)
            .output()
            .unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.code() == Some(2) && text.contains("eth2"), "{text}");
    }
}
