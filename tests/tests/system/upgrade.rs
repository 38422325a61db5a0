//! What an earlier release pinned, saved and printed still holds after an upgrade.

use std::{collections::BTreeSet, fs, process::Command, thread, time::Duration};

use isis_tests::{
    becomes, binary,
    daemon::{Daemon, Lab, PIN_DIR, rows},
    frames::*,
    host::{Host, succeed},
    needs, until,
};
use serde_json::{Value, json};

use crate::{conformance::nonzero, listening::traces};

const CONFIG: &str = "settle = '0s'
    speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00', hostname = 'host' }
    bundle = [{ name = 'lag0', members = ['eth0'], advertise = true }]
    steering = { from = ['eth1'], labels = [100, 199] }";

/// The programs that `cargo xtask test` builds from the git history. The first has layout 1, whose
/// maps must be replaced and hold no links.
const FIRST_RELEASE: &str = "isis-xdp-d3a86fd";
const SECOND_RELEASE: &str = "isis-xdp-be511e8";

fn released(release: &str, host: &Host, arguments: &str) -> Command {
    let mut command = host.command(release);
    command.args(arguments.split_whitespace());
    command
}

fn released_json(release: &str, host: &Host, arguments: &str) -> Value {
    serde_json::from_slice(
        &released(release, host, &format!("{arguments} --json")).output().unwrap().stdout,
    )
    .unwrap()
}

fn domain() -> Vec<Octets> {
    let sids = [labels(0, &[16]), labels(0, &[17]), labels(0, &[18])];
    vec![
        hello_to(1, 0xaa),
        lsp(1, 5, &[hostname("r1"), link(0xaa, &[]), bundle(0xaa, &[descriptor(&[1], &sids)])])
            .frame(),
        lsp(2, 6, &appendix_a()).level(1).frame(),
        lsp(3, 7, &[tlv(7, &[0, 1, 0, 2]), members(&[3])]).frame(),
        lsp(4, 8, &[tlv(24, &[system(1), vec![0]].concat()), members(&[4])]).frame(),
        lsp(5, 9, &[]).lifetime(0).frame(),
        lsp(6, 1, &[bundle(2, &[descriptor(&[6], &[tlv(28, &[])])])]).frame(),
        lsp(7, 0, &[]).frame(),
    ]
}

/// The path of each key.
fn keys(value: &Value, path: &str) -> BTreeSet<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(|item| keys(item, path)).collect(),
        Value::Object(object) => {
            object.iter().flat_map(|(key, value)| keys(value, &format!("{path}.{key}"))).collect()
        }
        _ => [path.to_owned()].into(),
    }
}

fn interface(host: &Host) -> BTreeSet<String> {
    let routes = ["members", "bundles", "lsps", "stats", "bonds", "check"].map(|route| {
        keys(&serde_json::from_str(&host.fetch(&format!("/v1/{route}"))).unwrap(), route)
    });
    let metrics = host.fetch("/metrics");
    let types = metrics.lines().filter(|line| line.starts_with("# TYPE")).map(str::to_owned);
    let dump = host.run(&format!("bpftool map dump pinned {PIN_DIR}/members"));
    let fields = keys(&serde_json::from_str(&dump).unwrap(), "map");
    routes.into_iter().flatten().chain(types).chain(fields).collect()
}

/// The members of other routers. The host purges its own LSPs when it stops, and its hostname goes
/// with them.
fn others(members: Value) -> Vec<Value> {
    let mut members = rows(&members).to_vec();
    members.retain(|member| member["hostname"] != "host");
    for member in &mut members {
        member["neighbor_hostname"] = Value::Null;
    }
    members
}

#[test]
fn the_first_releases_pinned_maps_and_saved_state_are_taken_over_whole() {
    needs!("root", "bpftool", FIRST_RELEASE);
    take_over_from(FIRST_RELEASE, 0);
}

#[test]
fn the_second_releases_pinned_maps_and_saved_state_are_taken_over_whole() {
    needs!("root", "bpftool", SECOND_RELEASE);
    take_over_from(SECOND_RELEASE, 1);
}

fn take_over_from(release: &str, links_kept: usize) {
    for keeps_maps in [true, false] {
        let Lab { host, wire, .. } = &Lab::with_links(2);
        let (config, state) = (host.write("config.toml", CONFIG), host.path("state"));
        let arguments = format!("-c {config} --state-dir {}", state.display());
        let keep = if keeps_maps { "--keep" } else { "" };
        let old =
            Daemon::launch(host, &mut released(release, host, &format!("run {arguments} {keep}")));
        wire.send_all(&domain());
        let sids = |bonds: Value| bonds[0]["members"][0]["sids"].clone();
        let labels =
            until(|| sids(released_json(release, host, "show bonds")), |sids| sids[1].is_object());
        let stats = until(
            || released_json(release, host, "show stats"),
            |stats| stats["rejects"]["zero_sequence"] == 1,
        );
        let (mut members, promised) =
            (others(released_json(release, host, "show members")), interface(host));
        assert_eq!(members.len(), 11);
        assert!(promised.len() > 50, "too few keys and metrics were found: {promised:?}");
        assert!(!rows(&stats["offenders"]).is_empty());
        old.stop();
        if keeps_maps {
            assert_eq!(others(host.show("members")), members, "they open with no daemon too");
            assert_eq!(nonzero(&host.show("stats")["rejects"]), nonzero(&stats["rejects"]));
        } else {
            for member in &mut members {
                member["restored"] = json!(true);
            }
        }

        let new = Daemon::start(host, &arguments);
        assert_eq!(others(host.show("members")), members);
        if keeps_maps {
            let now = host.show("stats");
            assert_eq!(nonzero(&now["rejects"]), nonzero(&stats["rejects"]));
            assert_eq!(rows(&now["offenders"]).len(), rows(&stats["offenders"]).len());
            assert_eq!(host.show("lsps --router 0000.0000.0005")[0]["purged"], true);
        }
        // Through router 4's alias, r1 has a bundle to router 2, but no link to it. That is known
        // only if the links were kept, and the LSPs are not merely restored from a file.
        let parent_missing = (links_kept > 0 && keeps_maps).then_some(&Value::Bool(true));
        let links = || rows(&host.show("links --router r1")).len();
        assert_eq!(
            (links(), host.show("bundles --router r1")[0].get("parent_missing")),
            (links_kept, parent_missing)
        );
        assert_eq!(host.show("stats")["maps"]["octets"]["capacity"], 1 << 17);
        wire.send_all(&domain());
        becomes(links, 1);
        becomes(|| sids(host.show("bonds")), labels);
        until(|| promised.difference(&interface(host)).cloned().collect::<Vec<_>>(), Vec::is_empty);
        new.stop();
        assert_eq!(traces(host), [""; 0]);
    }
}

#[test]
fn no_lsp_is_lost_during_an_upgrade() {
    needs!("root", FIRST_RELEASE, SECOND_RELEASE);
    let key = "key = [{ algorithm = 'hmac-md5', secret = 'hush' }]";
    let cases = |release| [(release, "", Auth::None), (release, key, Auth::Md5("hush"))];
    for (release, config, auth) in [FIRST_RELEASE, SECOND_RELEASE].into_iter().flat_map(cases) {
        let Lab { host, wire, .. } = &Lab::default();
        let arguments = format!("-i eth0 -c {}", host.write("config.toml", config));
        Daemon::launch(host, &mut released(release, host, &format!("run {arguments}"))).crash();
        let sent = thread::scope(|scope| {
            let upgrade =
                scope.spawn(|| Daemon::start(host, &format!("{arguments} --keep")).stop());
            let send = |&router: &u32| {
                wire.send(&lsp(router, 1, &[members(&[router])]).signed(auth).frame());
                thread::sleep(Duration::from_micros(500));
            };
            (1..5000).take_while(|_| !upgrade.is_finished()).inspect(send).count() as u64
        });
        let _daemon = Daemon::start(host, &arguments);
        assert!(sent > 10);
        becomes(|| host.link_ids(""), Vec::from_iter(1..=sent));
    }
}

#[test]
fn an_upgrade_that_is_interrupted_at_any_step_is_resumed() {
    needs!("root", "strace", FIRST_RELEASE);
    let mut crashes = 0;
    for call in ["linkat", "unlink", "unlinkat"] {
        for nth in (1..).step_by(3) {
            let Lab { host, wire, .. } = &Lab::default();
            Daemon::launch(host, &mut released(FIRST_RELEASE, host, "run -i eth0")).crash();
            wire.send(&lsp(1, 1, &[members(&[1])]).frame());
            let mut command = host.command("strace");
            let (trace, inject) =
                (format!("-etrace={call}"), format!("-einject={call}:signal=KILL:when={nth}"));
            command.args(["-qq", "-o/dev/null", &trace, &inject, "setpriv", "--pdeathsig=KILL"]);
            let mut process = host.spawn(command.arg(binary()).args(["run", "-i", "eth0"]));
            let (is_up, _) = until(
                || (process.log().contains("serving"), process.exit_status()),
                |(is_up, exit)| *is_up || exit.is_some(),
            );
            if is_up {
                break;
            }
            crashes += 1;
            wire.send(&lsp(2, 1, &[members(&[2])]).frame());
            assert!(host.link_ids("").contains(&1), "after {call} number {nth}");
            let daemon = Daemon::start(host, "-i eth0");
            becomes(|| host.link_ids(""), [1, 2]);
            assert!(!host.enter(|| fs::exists(format!("{PIN_DIR}/previous")).unwrap()));
            daemon.crash();
            succeed(&mut host.isis_xdp("detach"));
            assert_eq!(traces(host), [""; 0]);
        }
    }
    assert!(crashes > 8, "{crashes}");
}
