//! Others meddle with our place in the kernel, and the interfaces are odd or cannot be read.

use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt, thread, time::Duration};

use isis_tests::{
    becomes, bpf,
    daemon::{ADDRESS, Daemon, Lab, PIN_DIR, complaint, rows},
    frames::*,
    host::{Host, succeed},
    needs, until,
    wire::Wire,
};
use nix::{
    sys::{ptrace, wait},
    unistd::Pid,
};
use serde_json::{Value, json};

use crate::listening::traces;

/// So that a warning outlasts the slowest test.
const LONG_NOTICE: &str = "settle = '1h'";

/// The daemon may be replacing a link just now. BusyBox's `ls` fails if an entry goes meanwhile.
fn links(host: &Host) -> Vec<String> {
    host.enter(|| {
        let entries = std::fs::read_dir(PIN_DIR).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let links = names.filter(|name| name.starts_with("link-"));
        links.map(|name| format!("{PIN_DIR}/{name}")).collect()
    })
}

/// Takes the program off `eth0`. Before Linux 6.6, TC has a filter and no link.
fn detach(host: &Host) {
    match links(host).pop() {
        Some(link) => host.run(&format!("bpftool link detach pinned {link}")),
        None => host.run("tc filter delete dev eth0 ingress"),
    };
}

/// The values of the finding with that code, or null.
fn finding(host: &Host, code: &str) -> Value {
    let check: Value = serde_json::from_str(&host.fetch("/v1/check")).unwrap();
    let found = rows(&check["details"]).iter().find(|detail| detail["code"] == code);
    found.map(|detail| detail["values"].clone()).unwrap_or_default()
}

fn restored(host: &Host, damage: &str) -> Option<u64> {
    host.metric(&format!(r#"attachments_restored_total{{damage="{damage}"}}"#))
}

#[track_caller]
fn assert_hears(lab: &Lab, router: u32) {
    lab.deliver(&[lsp(router, 1, &[members(&[router])]).frame()]);
    assert!(lab.host.link_ids("").contains(&router.into()));
}

#[test]
fn a_detached_program_is_put_back_before_the_next_answer_or_unasked() {
    needs!("root", "bpftool");
    for mode in ["auto", "tc"] {
        let lab @ Lab { host, .. } = &Lab::default();
        let daemon = Daemon::configured(host, LONG_NOTICE, &format!("-i eth0 --mode {mode}"));
        assert_eq!((host.check().0, restored(host, "detached")), (0, Some(0)));
        detach(host);
        assert_eq!(
            finding(host, "attachment-restored"),
            json!({"damage": "detached", "repeated": false})
        );
        assert_eq!((host.check().0, restored(host, "detached")), (1, Some(1)));
        assert_hears(lab, 1);

        let hook = || links(host).concat() + &host.run("tc filter show dev eth0 ingress");
        let events = host.watch();
        if links(host).is_empty() {
            host.run("tc qdisc delete dev eth0 clsact");
        } else {
            detach(host);
        }
        // Nobody asks the daemon this time.
        let mut sequence = 0;
        until(
            || {
                sequence += 1;
                lab.wire.send(&lsp(2, sequence, &[members(&[2])]).frame());
                (events.brief(), hook())
            },
            |(events, _)| events.contains(&"member-added 2".to_owned()),
        );
        assert_eq!(finding(host, "attachment-restored")["repeated"], true);
        daemon.stop();
        assert_eq!(traces(host), [""; 0], "{mode}");
    }
}

#[test]
fn one_restoration_is_forgotten() {
    needs!("root", "bpftool");
    let Lab { host, .. } = &Lab::default();
    let daemon = Daemon::configured(host, "settle = '0s'", "-i eth0");
    detach(host);
    daemon.await_log("the program was detached from eth0; that is restored");
    becomes(|| host.check().0, 0);
}

#[test]
fn a_swapped_program_is_swapped_back() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let _daemon = Daemon::configured(host, LONG_NOTICE, "-i eth0");
    bpf::swap(&bpf::sink(), host, &links(host)[0]);
    assert_eq!(finding(host, "attachment-restored")["damage"], "replaced");
    assert_hears(lab, 1);
}

#[test]
fn nothing_is_healthy_while_another_program_holds_the_hook() {
    needs!("root", "bpftool");
    for (mode, health) in [("native", 503), ("auto", 200)] {
        let lab @ Lab { host, .. } = &Lab::default();
        let daemon = Daemon::configured(host, LONG_NOTICE, &format!("-i eth0 --mode {mode}"));
        daemon.signal(nix::sys::signal::SIGSTOP);
        detach(host);
        let foreign = bpf::attach(&bpf::empty(), host, "eth0");
        daemon.signal(nix::sys::signal::SIGCONT);
        assert_eq!(host.get(&format!("http://{ADDRESS}/healthz")).unwrap().0, health);
        let (metrics, (status, findings)) = (host.fetch("/metrics"), host.check());
        let attached = metrics.lines().find(|line| line.starts_with("isis_xdp_attached{")).unwrap();
        assert!(attached.contains("another XDP program"), "{attached}");
        assert_eq!((status, attached.ends_with(" 1")), (1, mode == "auto"), "{findings}");
        drop(foreign);
        becomes(|| restored(host, "detached"), Some(1));
        assert_hears(lab, 1);
    }
}

#[test]
fn deleted_pins_cost_no_frame_and_the_next_daemon_adopts_their_successors() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::configured(host, LONG_NOTICE, "-i eth0");
    let (pins, program) = (host.run(&format!("ls {PIN_DIR}")), host.link("eth0")["xdp"].take());
    for (doomed, router) in
        [links(host).concat(), format!("{PIN_DIR}/members"), PIN_DIR.into()].into_iter().zip(1..)
    {
        // `rm` fails if a pin is back before it has done.
        host.command("rm").args(["-r", &doomed]).output().unwrap();
        lab.wire.send(&lsp(router, 1, &[members(&[router])]).frame());
        assert_eq!(finding(host, "attachment-restored")["damage"], "unpinned");
        assert_eq!(host.run(&format!("ls {PIN_DIR}")), pins);
    }
    assert_eq!(host.link("eth0")["xdp"], program);
    assert!(complaint(&mut host.isis_xdp("detach")).contains("already running"));
    daemon.crash();
    let _daemon = Daemon::start(host, "-i eth0");
    assert_eq!(host.link_ids(""), [1, 2, 3]);
}

#[test]
fn a_pin_folder_that_another_daemon_took_meanwhile_is_left_to_it() {
    needs!("root");
    let Lab { host, .. } = &Lab::with_links(2);
    let first = Daemon::start(host, "-i eth0");
    first.signal(nix::sys::signal::SIGSTOP);
    host.run(&format!("rm -r {PIN_DIR}"));
    let _second = Daemon::start(host, "-i eth1 --listen 127.0.0.1:9700");
    let pins = host.run(&format!("ls {PIN_DIR}"));
    first.signal(nix::sys::signal::SIGCONT);
    assert!(finding(host, "not-pinned")["cause"].as_str().unwrap().contains("already running"));
    first.stop();
    assert_eq!((traces(host), host.run(&format!("ls {PIN_DIR}"))), (vec!["pins".to_owned()], pins));
}

#[test]
fn two_daemons_on_one_port_leave_each_others_filter_alone() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let _first = Daemon::configured(host, LONG_NOTICE, "-i eth0 --mode tc");
    let elsewhere = format!("--pin-dir {PIN_DIR}-2");
    let _second =
        Daemon::start(host, &format!("-i eth0 --mode tc --listen 127.0.0.1:1 {elsewhere}"));
    assert_eq!(host.check().0, 0);
    assert_hears(lab, 1);
    becomes(|| host.link_ids(&elsewhere), [1]);
}

#[test]
fn multicast_groups_are_joined_again() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    host.ip("maddress add 01:80:c2:00:00:15 dev eth0");
    let daemon = Daemon::configured(host, LONG_NOTICE, "-i eth0");
    for (group, count) in [("09:00:2b:00:00:05", 1), ("01:80:c2:00:00:15", 2)] {
        host.ip(&format!("maddress delete {group} dev eth0"));
        until(|| host.ip("maddress show dev eth0"), |groups| groups.contains(group));
        assert_eq!(restored(host, "groups-left"), Some(count));
    }
    daemon.stop();
    assert!(!host.ip("maddress show dev eth0").contains("01:80:c2"));
}

/// Runs a line of words that need not be UTF-8.
fn run_octets(host: &Host, program: &str, line: &[u8]) {
    let words = line.split(|&octet| octet == b' ').map(OsStr::from_bytes);
    succeed(host.command(program).args(words));
}

#[test]
#[ignore = "needs the bonding driver; `cargo xtask test` runs it in QEMU"]
fn text_that_is_not_utf8_may_name_a_bonds_members() {
    let Lab { host, wire, .. } = &Lab::with_links(2);
    host.ip_batch("link add bond0 up type bond mode balance-xor miimon 100\nlink set eth0 down\nlink set eth1 down");
    run_octets(host, "ip", b"link set eth0 name e\xfe master bond0");
    run_octets(host, "ip", b"link set eth1 name e\xff master bond0");
    // More names than fit the buffer that the kernel takes for a dump by default.
    let names: String = (0..400).map(|number| format!(" altname n{number:0120}")).collect();
    for names in names.as_bytes().chunks(5 * names.len() / 400) {
        run_octets(host, "ip", &[b"link property add dev e\xff", names].concat());
    }
    for mode in ["tc", "auto"] {
        let daemon = Daemon::start(host, &format!("-i bond0 --mode {mode}"));
        let bond = until(|| host.bond("bond0"), |bond| bond["usable"] == 2);
        assert_eq!(
            [0, 1].map(|index| bond["members"][index]["name"].clone()),
            [r"e\xfe", r"e\xff"]
        );
        host.deliver(wire, &[lsp(1, 1, &[members(&[1])]).frame()]);
        daemon.stop();
    }
}

#[test]
fn the_speaker_follows_its_addresses() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::default();
    let config = "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00', hello_interval = '1s' }";
    let (_daemon, heard) = (Daemon::configured(host, config, ""), Wire::hearing(router, "p0"));
    let listing = tlv(132, &[192, 0, 2, 7]);
    for (change, is_listed) in [("add", true), ("delete", false)] {
        host.ip(&format!("address {change} 192.0.2.7/24 dev eth0"));
        heard.expect(|frame| {
            pdu_type(frame) == Some(17)
                && frame.windows(6).any(|octets| octets == listing) == is_listed
        });
    }
}

#[test]
fn text_that_is_not_utf8_fails_no_reading() {
    needs!("root");
    let lab @ Lab { host, router, .. } = &Lab::with_links(2);
    let ip = |line: &[u8]| run_octets(host, "ip", line);
    let config = "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }
        bundle = [{ name = 'lag0', members = ['eth0', 'eth1'] }]";
    ip(b"link set eth0 alias caf\xe9");
    ip(b"link property add dev eth1 altname \xff\xfe");
    ip(b"address add 192.0.2.1/24 dev eth0 label eth0:\xe9");
    let _daemon = Daemon::configured(host, config, "--mode tc");
    assert_hears(lab, 1);

    ip(b"link set eth1 down");
    ip(b"link set eth1 name \xe9th alias \xe9");
    ip(b"link set \xe9th up");
    let member = || host.bond("lag0")["members"][1].take();
    until(member, |member| member["state"] == "usable" && member["speed_bps"].is_u64());
    ip(b"maddress delete 09:00:2b:00:00:05 dev \xe9th");
    assert_eq!(restored(host, "groups-left"), Some(1));
    assert!(host.fetch("/metrics").contains(r#"attached{interface="\\xe9th",mode="tc""#));
    router.ip("link set p1 down");
    until(member, |member| member["state"] == "no-carrier");
}

fn thread_named(daemon: &Daemon, name: &str) -> Pid {
    let find = || {
        let mut tasks = fs::read_dir(format!("/proc/{}/task", daemon.id())).unwrap().flatten();
        tasks.find(|task| fs::read_to_string(task.path().join("comm")).unwrap().trim() == name)
    };
    let task = until(find, Option::is_some).unwrap();
    Pid::from_raw(task.file_name().to_str().unwrap().parse().unwrap())
}

#[test]
fn a_reading_that_is_stuck_is_a_finding() {
    needs!("root");
    let Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let thread = thread_named(&daemon, "links");
    ptrace::seize(thread, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(thread))
        .unwrap();
    wait::waitpid(thread, Some(wait::WaitPidFlag::__WALL)).unwrap();
    until(
        || host.check(),
        |(status, findings)| *status == 1 && findings.contains("have not been read"),
    );
    assert_eq!(host.get(&format!("http://{ADDRESS}/healthz")).unwrap().0, 503);
    ptrace::detach(thread, None).unwrap();
    becomes(|| host.check().0, 0);
}

#[test]
fn a_reading_that_fails_is_a_finding() {
    needs!("root", "strace");
    let Lab { host, .. } = &Lab::default();
    let daemon = Daemon::start(host, "-i eth0");
    let mut strace = host.command("strace");
    strace.args(["-qq", "-o/dev/null", "-etrace=sendto", "-einject=sendto:error=ENOMEM"]);
    let mut strace = host.spawn(strace.arg(format!("-p{}", thread_named(&daemon, "links"))));
    until(|| finding(host, "interfaces-unreadable"), Value::is_object);
    assert_eq!(host.check().0, 1);
    strace.end(nix::sys::signal::SIGTERM);
    becomes(|| host.check().0, 0);
}

#[test]
fn an_lsp_from_before_a_gap_makes_nothing_critical_and_after_a_long_one_is_not_ok() {
    needs!("root", "bpftool");
    let Lab { host, wire, .. } = &Lab::default();
    let config = "settle = '0s'\nbundle = [{ name = 'lag0', members = ['eth0'] }]";
    let advertise = |sequence, link_ids: &[u32]| {
        let lsp = lsp(1, sequence, &[bundle(0xaa, &[descriptor(link_ids, &[])])]);
        wire.send_all(&[hello_to(1, 0xaa), lsp.frame()]);
    };
    let daemon = Daemon::configured(host, config, "");
    advertise(1, &[1, 2]);
    becomes(|| host.check().0, 2);
    thread::sleep(Duration::from_millis(200));
    detach(host);
    until(|| host.check(), |(code, output)| *code == 1 && output.contains("has been off a port"));
    advertise(2, &[1]);
    becomes(|| host.check().0, 0);

    daemon.crash();
    thread::sleep(Duration::from_millis(200));
    detach(host);
    let _daemon = Daemon::configured(host, config, "");
    wire.send(&hello_to(1, 0xaa));
    host.await_no_finding("attachment-restored");
    assert_eq!(host.await_finding("neighbor-unconfirmed")["values"]["cause"], "detached");
    advertise(3, &[1]);
    becomes(|| host.check().0, 0);
}
