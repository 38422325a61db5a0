//! Restarts, upgrades, crashes and reboots.

use std::{fs, io::Write, thread, time::Duration};

use flate2::{Compression, write::GzEncoder};
use isis_tests::{
    becomes, binary,
    daemon::{Daemon, Lab, PIN_DIR, complaint, rows},
    frames::*,
    host::{Host, succeed},
    needs, until,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::listening::traces;

fn router(number: u32) -> Octets {
    lsp(number, 1, &[members(&[number])]).frame()
}

#[test]
fn the_program_collects_between_daemons_and_is_swapped_without_loss() {
    needs!("root");
    for mode in ["native", "tc"] {
        let Lab { host, wire, .. } = &Lab::default();
        let arguments = format!("-i eth0 --mode {mode}");
        let first = Daemon::start(host, &arguments);
        let program = host.link("eth0")["xdp"]["prog"]["id"].take();
        let (last, sent) = thread::scope(|scope| {
            let restarts = scope.spawn(|| {
                first.crash();
                assert!(traces(host).contains(&"groups".to_owned()));
                Daemon::start(host, &format!("{arguments} --keep")).stop();
                assert!(traces(host).contains(&"groups".to_owned()));
                // The daemon dies with the thread that started it, and adopts once more below.
                Daemon::start(host, &arguments).log()
            });
            let sent = (1..20_000)
                .take_while(|_| !restarts.is_finished())
                .inspect(|&number| {
                    (wire.send(&router(number)), thread::sleep(Duration::from_micros(300))).1
                })
                .count();
            (restarts.join().unwrap(), sent as u64)
        });
        assert!(last.contains("adopted the maps") && sent > 10, "{last}");
        assert!(mode == "tc" || host.link("eth0")["xdp"]["prog"]["id"] != program);
        becomes(|| host.link_ids(""), Vec::from_iter(1..=sent));
        let daemon = Daemon::start(host, &arguments);
        assert_eq!(host.metric("members"), Some(sent));
        daemon.stop();
        assert_eq!(traces(host), [""; 0]);
    }
}

#[test]
fn a_new_run_leaves_the_ports_and_hooks_that_it_no_longer_wants() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::with_links(2);
    Daemon::start(host, "-i eth0 -i eth1 --mode generic").crash();
    for mode in ["native", "tc"] {
        Daemon::start(host, &format!("-i eth0 --mode {mode}")).crash();
    }
    assert_eq!(["eth0", "eth1"].map(|port| host.link(port).get("xdp").is_some()), [false, false]);
    assert!(!host.ip("maddress show dev eth1").contains("09:00:2b"));
    lab.deliver(&[router(1)]);
    assert_eq!(host.show("stats")["frames"]["duplicate"], 0);
}

#[test]
fn what_cannot_be_adopted_is_refused_untouched() {
    needs!("root", "bpftool");
    let lab @ Lab { host, .. } = &Lab::default();
    let daemon = Daemon::configured(host, "capacity = { members = 1000 }", "-i eth0");
    lab.deliver(&[router(1)]);
    for command in ["run -i eth0 --listen 127.0.0.1:1", "detach"] {
        assert!(
            complaint(&mut host.isis_xdp(command))
                .contains("another isis-xdp daemon is already running")
        );
    }
    daemon.crash();

    let refusal = complaint(&mut host.isis_xdp(&format!(
        "run -i eth0 -c {}",
        host.write("more.toml", "capacity = { members = 2000 }")
    )));
    assert!(
        refusal.contains("capacity.members is 2000, but the pinned map holds 1000")
            && refusal.contains("isis-xdp detach"),
        "{refusal}"
    );
    let set_version = |version: u8| {
        host.run(&format!(
            "bpftool map update pinned {PIN_DIR}/status key 0 0 0 0 value {version}{}",
            " 0".repeat(39)
        ))
    };
    set_version(99);
    for command in ["run -i eth0", "show members"] {
        assert!(
            complaint(&mut host.isis_xdp(command))
                .contains("not of layout version 2 or earlier, and were left untouched")
        );
    }
    set_version(2);
    let daemon = Daemon::start(host, "-i eth0");
    assert_eq!(
        (host.link_ids(""), host.metric(r#"map_capacity{map="members"}"#)),
        (vec![1], Some(1000))
    );
    daemon.crash();
    set_version(99);
    succeed(&mut host.isis_xdp("detach"));
    assert_eq!(traces(host), [""; 0]);
}

#[test]
fn another_programs_pins_are_never_removed() {
    needs!("root", "bpftool");
    let Lab { host, .. } = &Lab::default();
    Daemon::start(host, "-i eth0").stop();
    for name in ["counters", "theirs"] {
        host.run(&format!(
            "bpftool map create /sys/fs/bpf/{name} type array key 4 value 8 entries 1 name {name}"
        ));
    }
    for command in ["run -i eth0", "detach"] {
        let refusal = complaint(&mut host.isis_xdp(&format!("{command} --pin-dir /sys/fs/bpf")));
        assert!(refusal.contains("counters seems to be another program's"), "{refusal}");
    }
    assert!(host.run("ls /sys/fs/bpf").contains("counters"));
}

#[test]
fn check_does_not_take_another_daemon_for_a_dead_one() {
    needs!("root");
    let Lab { host, .. } = &Lab::with_links(2);
    Daemon::start(host, "-i eth0").crash();
    let _other = Daemon::start(host, "-i eth1 --pin-dir /sys/fs/bpf/other");
    until(|| host.check(), |(code, words)| *code == 3 && words.contains("is not that of"));
}

#[test]
fn detach_or_another_run_copes_with_a_crash_at_any_point_of_start_up() {
    needs!("root", "strace");
    let lab @ Lab { host, .. } = &Lab::default();
    host.ip("maddress add 01:80:c2:00:00:14 dev eth0");
    // Gives whether the daemon came up, and the calls that it made.
    let trace = |call: &str, inject: Option<String>| {
        let (mut command, calls) = (host.command("strace"), host.path("calls"));
        command.args(["-qq", &format!("-etrace={call}"), "-o"]).arg(&calls).args(inject);
        command.args(["setpriv", "--pdeathsig=KILL"]).arg(binary()).args(["run", "-i", "eth0"]);
        let mut process = host.spawn(&mut command);
        let (is_up, _) = until(
            || (process.log().contains("serving"), process.exit_status()),
            |(is_up, exit)| *is_up || exit.is_some(),
        );
        (is_up, fs::read_to_string(calls).unwrap())
    };
    let detach = || {
        until(|| host.isis_xdp("detach").output().unwrap(), |output| output.status.success());
    };
    let mut crashes = 0;
    // Every step that leaves anything behind is one of these calls; die on entering each in turn.
    for call in ["bpf", "ioctl", "mkdir"] {
        let (_, calls) = trace(call, None);
        detach();
        let follows_a_reading = |nth: usize| {
            let previous =
                calls.lines().take(nth - 1).last().filter(|_| nth <= calls.lines().count());
            previous.is_some_and(|call| call.contains("_LOOKUP_") || call.contains("_GET_INFO_"))
        };
        for nth in (1..).filter(|&nth| !follows_a_reading(nth)) {
            let (is_up, _) = trace(call, Some(format!("-einject={call}:signal=KILL:when={nth}")));
            if crashes % 6 == 0 && !is_up {
                let _daemon = Daemon::start(host, "-i eth0");
                lab.deliver(&[router(1)]);
                assert_eq!(host.link_ids(""), [1]);
            }
            detach();
            assert_eq!(traces(host), [""; 0], "after {call} number {nth}");
            if is_up {
                break;
            }
            crashes += 1;
        }
    }
    assert!(crashes > 50, "{crashes}");
    assert!(
        host.ip("maddress show dev eth0").contains("01:80:c2:00:00:14"),
        "that one is not ours"
    );
}

#[test]
fn the_least_capabilities_suffice_and_each_is_needed() {
    needs!("root", "setpriv");
    let lab @ Lab { host, .. } = &Lab::default();
    host.run("mount -t bpf bpf /sys/fs/bpf");
    let with = |capabilities: &[&str], arguments: &str| {
        let mut command = host.command(isis_tests::find_program("setpriv").unwrap());
        command
            .arg(format!("--bounding-set=-all,+{}", capabilities.join(",+")))
            .arg(binary())
            .args(arguments.split(' '));
        command
    };
    let least = ["bpf", "perfmon", "net_admin"];
    for mode in ["native", "tc"] {
        // The second adopts from the first.
        Daemon::launch(host, &mut with(&least, &format!("run -i eth0 --mode {mode}"))).crash();
        let daemon = Daemon::launch(host, &mut with(&least, &format!("run -i eth0 --mode {mode}")));
        lab.deliver(&[router(1)]);
        assert!(succeed(&mut with(&["bpf"], "show members")).contains("0000.0000.0001"));
        daemon.stop();
        assert_eq!(traces(host), [""; 0]);
    }
    let speaking = format!(
        "run -c {}",
        host.write(
            "config.toml",
            "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }"
        )
    );
    let all = [&least[..], &["net_raw"]].concat();
    let heard = isis_tests::wire::Wire::hearing(&lab.router, "p0");
    let daemon = Daemon::launch(host, &mut with(&all, &speaking));
    heard.expect(|frame| pdu_type(frame) == Some(17));
    daemon.stop();
    for lacking in &all {
        let others: Vec<&str> = all.iter().copied().filter(|other| other != lacking).collect();
        assert!(
            complaint(&mut with(&others, &speaking))
                .contains(&format!("grant CAP_{}\n", lacking.to_uppercase()))
        );
    }
}

fn restored(host: &Host) -> Vec<Value> {
    rows(&host.show("lsps")).iter().map(|lsp| json!([lsp["sequence"], lsp["restored"]])).collect()
}

#[test]
fn the_database_survives_a_reboot_and_gives_way_to_the_network() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let config = format!("interfaces = ['eth0']\nstate_dir = {:?}", host.path("state"));
    let daemon = Daemon::configured(host, &config, "");
    let rich = lsp(
        1,
        50,
        &[
            hostname("r1"),
            appendix_a().concat(),
            bundle(
                2,
                &[descriptor(
                    &[1],
                    &[tlv(33, &[0, 0, 0, 9]), labels(0, &[16]), labels(0, &[17]), labels(0, &[18])],
                )],
            ),
        ],
    );
    let lsps = [
        rich,
        lsp(2, 60, &[members(&[2])]),
        lsp(3, 70, &[members(&[3])]),
        lsp(4, 80, &[tlv(7, &[0, 1, 0, 2]), members(&[4])]),
    ];
    lab.deliver(&lsps.each_ref().map(Lsp::frame));
    let mut members_before = host.show("members");
    lab.deliver(&[lsp(5, 1, &[members(&[5])]).lifetime(2).frame()]);
    daemon.stop();
    thread::sleep(Duration::from_secs(2));

    let _daemon = Daemon::configured(host, &config, "");
    members_before
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|member| member["restored"] = json!(true));
    assert_eq!(host.show("members"), members_before);
    assert!((1100..=1198).contains(&host.show("lsps")[0]["lifetime"].as_u64().unwrap()));
    // The same LSP, one with a lower sequence number, and a CSNP's word.
    lab.deliver(&[
        lsps[0].frame(),
        lsp(2, 1, &[members(&[22])]).frame(),
        csnp(1, [3, 3], &[&lsps[2]], Auth::None),
    ]);
    becomes(
        || restored(host),
        [json!([50, null]), json!([1, null]), json!([70, null]), json!([80, true])],
    );
    assert_eq!(host.link_ids("--router 0000.0000.0002"), [22]);
}

#[test]
fn the_timer_saves_and_a_damaged_file_is_set_aside() {
    needs!("root");
    let lab @ Lab { host, .. } = &Lab::default();
    let (config, file) = (
        format!(
            "interfaces = ['eth0']\nsave_interval = '1s'\nstate_dir = {:?}",
            host.path("state")
        ),
        host.path("state/state.json.gz"),
    );
    let daemon = Daemon::configured(host, &config, "");
    lab.deliver(&[router(1)]);
    until(
        || {
            file.exists()
                && host.run(&format!("zcat {}", file.display())).contains("0000.0000.0001")
        },
        |&saved| saved,
    );
    daemon.crash();
    succeed(&mut host.isis_xdp("detach"));
    let mut daemon = Daemon::configured(host, &config, "");
    assert_eq!(host.link_ids(""), [1]);
    assert!(daemon.end(Signal::SIGINT).success());

    let mut damaged = fs::read(&file).unwrap();
    damaged[40] ^= 0x10;
    fs::write(&file, &damaged).unwrap();
    let daemon = Daemon::configured(host, &config, "");
    daemon.await_log("is damaged");
    assert_eq!(host.link_ids(""), [0; 0]);
    assert!(
        fs::read_dir(host.path("state"))
            .unwrap()
            .any(|entry| fs::read(entry.unwrap().path()).is_ok_and(|octets| octets == damaged))
    );
}

/// This is format 1 as it was released. It must open in every later version.
#[test]
fn a_state_file_of_format_1_is_restored() {
    needs!("root");
    let Lab { host, router, .. } = &Lab::default();
    host.cable("in0", router, "out0");
    let state = json!({
        "version": 1,
        "saved": {"boot_id": fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap().trim(), "monotonic_ns": u64::MAX, "unix_seconds": 1},
        "lsps": [{"level": 2, "instance": 0, "topology": 0, "lsp_id": "0000.0000.0001.00-00", "sequence": 7, "checksum": 4660, "lifetime": 900,
                  "flags": 3, "tlvs": "89027231190e0000000000020000050100000009"}],
        "labels": [{"label": 177, "link_id": 5, "lan_neighbor": null, "ipv6": false}],
    });
    let mut packer =
        GzEncoder::new(fs::File::create(host.path("state.json.gz")).unwrap(), Compression::fast());
    packer.write_all(state.to_string().as_bytes()).and_then(|()| packer.try_finish()).unwrap();
    let config = "bundle = [{ name = 'lag0', members = ['eth0'], advertise = true, link_ids = { eth0 = 5 } }]
        speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }
        steering = { from = ['in0'], labels = [100, 199] }";
    let _daemon =
        Daemon::configured(host, config, &format!("--state-dir {}", host.path("").display()));
    assert_eq!(host.link_ids("--router r1"), [9]);
    isis_tests::wire::Wire::sending(router, "p0").send(&hello_to(1, 0xaa));
    becomes(|| host.bond("lag0")["members"][0]["sids"][0]["label"].take(), 177);
}
