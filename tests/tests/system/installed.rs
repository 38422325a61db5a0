//! The product as it is installed, away from the checkout.

use std::{env, fs, path::Path, process::Command};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    host::succeed,
    until,
};

pub fn assert_does_the_main_job(binary: &Path, arguments: &[&str]) {
    let Lab { host, wire, .. } = &Lab::default();
    let installed = host.path("isis-xdp");
    fs::copy(binary, &installed).unwrap();
    // Nothing of the checkout is in sight on this host.
    let mut commands = [(); 2].map(|()| host.command(&installed));
    host.run(&format!("mount -t tmpfs hidden {}", isis_tests::workspace().display()));
    // A static binary must not need these. On a quiet machine they can block for ever.
    for device in ["/dev/random", "/dev/urandom"] {
        host.run(&format!("mount --bind /dev/null {device}"));
    }
    let daemon = Daemon::launch(host, commands[0].args(["run", "-i", "eth0"]).args(arguments));
    wire.send(&lsp(1, 1, &appendix_a()).frame());
    becomes(|| host.metric("members"), Some(7));
    assert_eq!(
        rows(
            &serde_json::from_str(&succeed(commands[1].args(["show", "members", "--json"])))
                .unwrap()
        )
        .len(),
        7
    );
    daemon.stop();
}

#[test]
#[ignore = "`cargo xtask test` installs it first"]
fn from_cargo_install() {
    assert_does_the_main_job(Path::new(&env::var("ISIS_XDP_INSTALLED").unwrap()), &[]);
}

#[test]
#[ignore = "needs a machine of its own; `cargo xtask test` runs it in QEMU"]
fn under_systemd_the_hardened_unit_has_all_that_it_needs() {
    assert!(isis_tests::is_guest(), "this starts a service, so it runs only in a throwaway guest");
    let command = |line: &str| {
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words);
        command
    };
    let config = "speaker = { interface = 'member', net = '49.0001.0000.0000.00aa.00' }
        bundle = [{ name = 'lag0', members = ['member'], advertise = true, neighbor = '0000.0000.0001' }]
        steering = { from = ['peer'], labels = [100, 199] }";
    fs::create_dir_all("/etc/isis-xdp")
        .and_then(|()| fs::write("/etc/isis-xdp/config.toml", config))
        .unwrap();
    let overrides = Path::new("/etc/systemd/system/isis-xdp.service.d");
    fs::create_dir_all(overrides)
        .and_then(|()| fs::write(overrides.join("quick.conf"), "[Service]\nWatchdogSec=10"))
        .unwrap();
    // The links come after the service, as they may at boot.
    for line in [
        "systemctl daemon-reload",
        "systemctl start isis-xdp",
        "ip link add member up type veth peer name peer",
        "ip link set peer up",
    ] {
        succeed(&mut command(line));
    }
    let output = |line: &str| String::from_utf8(command(line).output().unwrap().stdout).unwrap();
    let await_sequence = |least: u64| {
        until(
            || output("isis-xdp show lsps --json"),
            |lsps| {
                serde_json::from_str::<serde_json::Value>(lsps).is_ok_and(|lsps| {
                    lsps[1]["members"] == 1 && lsps[1]["sequence"].as_u64() >= Some(least)
                })
            },
        )
    };
    await_sequence(1);
    succeed(&mut command("systemctl restart isis-xdp"));
    // Adopted, so it goes on from its purge.
    await_sequence(3);
    let findings = output("isis-xdp check");
    assert!(
        findings.contains("lag0 is not-advertised") && !findings.contains("cannot attach"),
        "{findings}"
    );
    assert_eq!(output("systemctl show --value --property=NRestarts isis-xdp"), "0\n");

    // A loop that stands still is restarted, and one that runs is left alone.
    let property =
        |name: &str| output(&format!("systemctl show --value --property={name} isis-xdp"));
    let fed = property("WatchdogTimestampMonotonic");
    until(|| property("WatchdogTimestampMonotonic"), |now| *now != fed);
    succeed(&mut command("systemctl kill --signal=STOP isis-xdp"));
    becomes(|| [property("NRestarts"), property("SubState")], ["1\n", "running\n"]);
    assert!(output("isis-xdp check").contains("lag0"), "it is ready when systemd says so");

    succeed(&mut command("systemctl stop isis-xdp"));
    assert!(Path::new("/var/lib/isis-xdp/state.json.gz").exists());
    assert!(output("ip maddress show dev member").contains("09:00:2b"));
    succeed(&mut command("isis-xdp detach"));
    assert!(!output("ip maddress show dev member").contains("09:00:2b"));
}
