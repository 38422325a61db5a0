//! `cargo xtask demo`: the real daemon, in namespaces that vanish when this ends.

use std::{
    env, io,
    process::{Command, Stdio},
};

use isis_tests::{
    becomes,
    bundle::{Flows, Routed, XOR},
    daemon::{Daemon, Lab, PIN_DIR, rows},
    domain::RemoteBundle,
    frames::{appendix_a, bandwidth, bundle_to, descriptor, hostname, labels, lsp, tlv},
    host::Host,
    until,
};
use serde_json::Value;

fn say(text: &str) {
    println!("\n# {text}");
}

/// Shows a command of isis-xdp's and its output.
fn show(name: &str, host: &Host, arguments: &str) {
    let output = host.isis_xdp(arguments).output().unwrap();
    print!("{name}$ isis-xdp {arguments}\n{}", String::from_utf8_lossy(&output.stdout));
    if !output.status.success() {
        println!("({})", output.status);
    }
}

fn show_metrics(name: &str, host: &Host, pattern: &str) {
    println!("{name}$ curl -s localhost:9668/metrics | grep '^{pattern}'");
    host.fetch("/metrics")
        .lines()
        .filter(|line| line.starts_with(pattern))
        .for_each(|line| println!("{line}"));
}

const SCENES: [fn(); 4] = [the_rfc_example, a_silent_fault, a_pulled_link, a_remote_member];

/// The scenes mostly wait for probes. So all play at once, each in a process that is given its
/// index, and their output is shown in order.
fn main() {
    if let Some(index) = env::args().nth(1) {
        return SCENES[index.parse::<usize>().unwrap()]();
    }
    let start = |index: usize| {
        let mut scene = Command::new(env::current_exe().unwrap());
        scene.arg(index.to_string()).stdout(Stdio::piped()).spawn().unwrap()
    };
    let mut has_failed = false;
    for mut scene in Vec::from_iter((0..SCENES.len()).map(start)) {
        has_failed |= io::copy(&mut scene.stdout.take().unwrap(), &mut io::stdout()).is_err();
        has_failed |= !scene.wait().unwrap().success();
    }
    assert!(!has_failed, "a scene has failed; its error is above");
    say("Done. The namespaces are gone, and with them every interface, program and map.");
}

fn the_rfc_example() {
    let lab @ Lab { host, .. } = &Lab::default();
    say("1. A router sends the example of RFC 8668's Appendix A to a host.");
    println!("host$ isis-xdp run -i eth0 &");
    let daemon = Daemon::start(host, "-i eth0");
    let [first, second] = appendix_a();
    lab.deliver(&[lsp(1, 1, &[hostname("r1"), first.clone(), second]).frame()]);
    becomes(|| host.metric("members"), Some(7));
    show("host", host, "show members");

    say("The XDP program wrote them into a BPF map itself. Two of each record's fields:");
    println!("host$ bpftool map dump pinned {PIN_DIR}/members");
    let dump: Value =
        serde_json::from_str(&host.run(&format!("bpftool map dump pinned {PIN_DIR}/members")))
            .unwrap();
    for record in rows(&dump).iter().map(|record| &record["value"]) {
        println!(
            r#""link_id": {}, "max_bandwidth_mbps": {}"#,
            record["link_id"], record["max_bandwidth_mbps"]
        );
    }
    say("Prometheus sees them too.");
    show_metrics("host", host, "isis_xdp_bundle_members");

    say("The router's next LSP leaves a member out.");
    let remaining =
        descriptor(&[0x2222_1111, 0x2222_2222], &[bandwidth(10.0), labels(0, &[0x22221, 0x22222])]);
    lab.deliver(&[lsp(
        1,
        2,
        &[
            hostname("r1"),
            first,
            bundle_to(&[0x12, 0x34].repeat(3), 0, &tlv(6, &[192, 0, 2, 2]), &[remaining]),
        ],
    )
    .frame()]);
    becomes(|| host.metric("members"), Some(6));
    show("host", host, "show bundles");
    show_metrics("host", host, "isis_xdp_members");
    daemon.stop();
}

fn has_bonding() -> bool {
    let made = Host::default().command("ip").args("link add bond0 type bond".split(' ')).output();
    made.unwrap().status.success()
}

fn kind_of_bundle() -> &'static str {
    if has_bonding() { "a bond" } else { "a declared bundle (this kernel has no bonding driver)" }
}

fn a_silent_fault() {
    let lab @ Routed { host, router, table, .. } = &Routed::new(has_bonding().then_some(XOR));
    let flows = Flows::new(host, router, "192.0.2.1");
    let report = |failing: usize| println!("{failing} of {} flows fail", Flows::COUNT);
    say(&format!(
        "2. A host has {} of three links to a plain Linux router.\n# There is no IS-IS, and nothing is configured on the router.",
        kind_of_bundle()
    ));
    report(until(|| flows.failing(), |&failing| failing == 0));

    say(
        "eth2 goes bad: it drops what the host sends, and its carrier stays up. Linux notices nothing.",
    );
    lab.break_member(2, "out", "");
    println!("host$ ip -brief link show eth2\n{}", host.ip("-brief link show eth2").trim_end());
    report(until(|| flows.failing(), |&failing| failing > 0));

    say("One command probes each member through the router, and names the port.");
    show("host", host, &format!("diagnose -c {}", host.write("bond.toml", table)));

    say("The daemon does that all the time. With `protect` it also moves the member's traffic.");
    let config = format!("{table}probe = {{ protect = true }}");
    println!("host$ cat config.toml\n{config}\nhost$ isis-xdp run -c config.toml &");
    let daemon = Daemon::configured(host, &config, "");
    host.await_probes(["up", "up", "down out"]);
    host.await_finding("member-diverted");
    show("host", host, "check");
    show("host", host, "show bonds");
    report(until(|| flows.failing(), |&failing| failing == 0));

    say("The link is repaired. Its probes come back, and after a hold-down so does its traffic.");
    lab.mend();
    becomes(|| host.check().0, 0);
    show("host", host, "check");
    daemon.stop();
}

/// Makes `bond0` of the three ports, and returns the line that declares them if the kernel has no bonding.
fn bond(host: &Host) -> &'static str {
    if !has_bonding() {
        return "members = ['eth0', 'eth1', 'eth2']";
    }
    host.ip("link add bond0 up type bond mode balance-xor miimon 100");
    host.ip_batch(&(0..3).map(|port| format!("link set eth{port} down\nlink set eth{port} master bond0\nlink set eth{port} up\n")).collect::<String>());
    ""
}

fn a_remote_member() {
    let lab @ RemoteBundle { host, .. } = &RemoteBundle::default();
    say(
        "4. Elsewhere in the domain, core1 has a bundle of three links to core2, and advertises a label for each member.",
    );
    show("host", host, "show paths --router core1 --neighbor core2");
    say(
        "Member 2 silently drops traffic. The host sends probes with each member's label, and names it.",
    );
    lab.break_member(2);
    show("host", host, "diagnose --router core1 --neighbor core2");
}

fn a_pulled_link() {
    let (alpha, beta, converter) = (&Host::default(), &Host::default(), &Host::default());
    ["up0", "eth0", "eth1"].iter().for_each(|port| alpha.cable(port, beta, port));
    alpha.cable("eth2", converter, "left");
    beta.cable("eth2", converter, "right");
    let [alpha_members, beta_members] = [alpha, beta].map(bond);
    let kind = kind_of_bundle();
    say(&format!(
        "3. Hosts alpha and beta are joined by {kind} of three links.\n# Each runs the speaker, and alpha advertises its members."
    ));
    let start = |host, name: &str, [own, other]: [&str; 2], bundle: &str| {
        let speaker = format!(
            "speaker = {{ interface = 'up0', net = '49.0001.0000.0000.000{own}.00', hostname = '{name}' }}"
        );
        Daemon::configured(
            host,
            &format!(
                "settle = '1s'\n{speaker}\n[[bundle]]\nname = 'bond0'\nneighbor = '0000.0000.000{other}'\n{bundle}"
            ),
            "",
        )
    };
    let daemons = [
        start(alpha, "alpha", ["a", "b"], &format!("advertise = true\n{alpha_members}")),
        start(beta, "beta", ["b", "a"], beta_members),
    ];
    until(|| beta.bond("bond0"), |bond| bond["verdict"] == "in-sync" && bond["usable"] == 3);
    show("beta", beta, "check");

    say(
        "The third link runs through a media converter. It is pulled on alpha's side, so beta keeps its carrier\n# and would go on sending a third of its traffic into the void. Alpha withdraws the member, and beta notices.",
    );
    let events = beta.watch();
    converter.ip("link set left down");
    println!("beta$ isis-xdp watch");
    for event in until(
        || events.all(),
        |events| events.iter().any(|event| event["verdict"] == "advertised-fewer"),
    ) {
        println!("{} {}", event["time"].as_str().unwrap(), event["message"].as_str().unwrap());
    }
    show("beta", beta, "show bonds");
    show("beta", beta, "check");
    say("This is the series that the IsisBondDisagrees alert fires on.");
    show_metrics("beta", beta, r#"isis_xdp_bond_verdict{bond="bond0",verdict="advertised-fewer"}"#);
    assert_eq!(beta.check().0, 2);
    for daemon in daemons {
        daemon.stop();
    }
}
