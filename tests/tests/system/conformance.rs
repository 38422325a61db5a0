//! One parser in two places: the host and the kernel must agree, with each other and with the rules.

use std::{
    collections::BTreeSet,
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, PIN_DIR, link_ids, rows},
    frames::*,
    host::Host,
    needs, pcap, shout, until,
    wire::Wire,
    workspace,
};
use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};
use proptest::{prelude::*, strategy::ValueTree, test_runner::TestRunner};
use serde_json::{Value, json};

use crate::rules::rules;

/// Keeps, in each object of `actual`, only the keys that the matching object of `expected` has.
pub fn trimmed_like(actual: &Value, expected: &Value) -> Value {
    let trim = |(index, row): (usize, &Value)| match expected[index].as_object() {
        Some(keys) => keys.keys().map(|key| (key.clone(), row[key].clone())).collect(),
        None => row.clone(),
    };
    rows(actual).iter().enumerate().map(trim).collect()
}

pub fn nonzero(counts: &Value) -> Value {
    counts
        .as_object()
        .unwrap()
        .iter()
        .filter(|(_, count)| **count != 0)
        .map(|(name, count)| (name.clone(), count.clone()))
        .collect()
}

#[test]
fn the_host_follows_every_rule() {
    for rule in rules() {
        let capture = pcap::of(&rule.frames);
        let members = pcap::show("members", &capture);
        assert_eq!(trimmed_like(&members, &rule.members), rule.members, "{}", rule.name);
        assert!(
            rows(&members).iter().all(|member| member["originator"] == system_text(rule.router)),
            "{}",
            rule.name
        );
        assert_eq!(
            nonzero(&pcap::show("stats", &capture)["rejects"]),
            rule.rejects,
            "{}",
            rule.name
        );
    }
}

#[test]
fn the_conformance_page_cites_every_rule() {
    let page = fs::read_to_string(workspace().join("docs/conformance.md")).unwrap();
    let uncited: Vec<_> = rules()
        .iter()
        .map(|rule| rule.name)
        .filter(|name| !page.contains(&format!("`{name}`")))
        .collect();
    assert_eq!(uncited, [""; 0]);
}

/// How many records the maps hold, whether or not an LSP owns them.
pub fn records(host: &Host) -> [usize; 3] {
    ["members", "sids", "octets"].map(|map| {
        rows(
            &serde_json::from_str(&host.run(&format!("bpftool map dump pinned {PIN_DIR}/{map}")))
                .unwrap(),
        )
        .len()
    })
}

/// The maps, the daemon's copy of them, and a capture of the same frames must all agree.
pub fn assert_kernel_agrees(mode: &str, frames: &[Octets]) {
    let Lab { host, wire, .. } = &Lab::with_mtu(9300);
    let _daemon = Daemon::start(host, &format!("-i eth0 --mode {mode}"));
    wire.send_all(frames);
    let capture = pcap::of(frames);
    let counts = |stats: Value| (nonzero(&stats["frames"]), nonzero(&stats["rejects"]));
    becomes(|| counts(host.show("stats")), counts(pcap::show("stats", &capture)));
    let members = pcap::show("members", &capture);
    assert!(rows(&members).len() > 20);
    assert!(host.show("members") == members, "the maps differ from the host's reading");
    until(
        || serde_json::from_str::<Value>(&host.fetch("/v1/members")).unwrap() == members,
        |&same| same,
    );
    let ageless = |mut lsps: Value| {
        for lsp in lsps.as_array_mut().unwrap() {
            lsp["lifetime"] = Value::Null;
        }
        lsps
    };
    assert_eq!(ageless(host.show("lsps")), ageless(pcap::show("lsps", &capture)));
}

#[test]
fn the_kernel_agrees_on_every_rule() {
    needs!("root");
    let frames: Vec<Octets> = rules().into_iter().flat_map(|rule| rule.frames).collect();
    for mode in ["native", "tc"] {
        assert_kernel_agrees(mode, &frames);
    }
}

/// A frame, where to change it to what, and how far to go.
type Mutation = (Octets, Vec<(prop::sample::Index, u8)>, u8);

pub fn samples<S: Strategy>(strategy: S, count: usize) -> Vec<S::Value> {
    let mut runner = TestRunner::deterministic();
    (0..count).map(|_| strategy.new_tree(&mut runner).unwrap().current()).collect()
}

#[test]
fn the_kernel_agrees_on_mutated_frames() {
    needs!("root");
    let seeds: Vec<Octets> = rules()
        .into_iter()
        .flat_map(|rule| rule.frames)
        .filter(|frame| frame.len() < 400 && pdu_type(frame).is_some())
        .collect();
    let octet = prop_oneof![any::<u8>(), 0..12u8, Just(25), Just(41), Just(42)];
    let mutations = (
        prop::sample::select(seeds),
        prop::collection::vec((any::<prop::sample::Index>(), octet), 1..4),
        0..20u8,
    );
    let mutate = |((mut frame, changes, style), index): (Mutation, u32)| {
        let pdu = &mut frame[PDU_AT..];
        pdu[14..18].copy_from_slice(&(0x1_0000 + index / 2).to_be_bytes());
        // Mostly the TLVs; at times the header too.
        let from = if style < 2 || pdu.len() == 27 { 1 } else { 27 };
        for (at, octet) in changes.iter() {
            pdu[from + at.index(pdu.len() - from)] = *octet;
        }
        // A lifetime that ran out during the test would make the two differ.
        if pdu[10..12] != [0, 0] {
            pdu[10] |= 4;
        }
        if style != 2 {
            set_checksum(pdu);
        }
        frame
    };
    assert_kernel_agrees(
        "native",
        &samples(mutations, 4000).into_iter().zip(0..).map(mutate).collect::<Vec<_>>(),
    );
}

#[test]
fn any_order_and_duplication_ends_in_the_same_state() {
    let versions = |router: u32| {
        let live = (1..=4).flat_map(|sequence| {
            (0..2).map(move |fragment| {
                lsp(router, sequence, &[members(&[sequence / 2, 10 + u32::from(fragment)])])
                    .fragment(fragment)
            })
        });
        live.chain([lsp(router, 2, &[]).lifetime(0), lsp(router, 4, &[]).fragment(1).lifetime(0)])
            .map(|lsp| lsp.frame())
            .collect::<Vec<_>>()
    };
    let orders = prop::collection::vec(0..10usize, 0..10)
        .prop_map(|repeats| (0..10).chain(repeats).collect::<Vec<_>>())
        .prop_shuffle();
    let frames: Vec<Octets> = samples(orders, 200)
        .into_iter()
        .zip(100..)
        .flat_map(|(order, router)| {
            order.into_iter().map(move |index| versions(router)[index].clone())
        })
        .collect();
    let capture = pcap::of(&frames);
    assert_eq!(link_ids(&pcap::show("members", &capture)), [[2; 200], [10; 200]].concat());
    let states: BTreeSet<String> = rows(&pcap::show("lsps", &capture))
        .iter()
        .map(|lsp| {
            format!(
                "{} {} {}",
                &lsp["lsp_id"].as_str().unwrap()[18..],
                lsp["sequence"],
                lsp["purged"]
            )
        })
        .collect();
    assert_eq!(Vec::from_iter(states), ["00 4 false", "01 4 true"]);
    needs!("root");
    assert_kernel_agrees("native", &frames);
}

#[test]
fn two_cpus_flooding_one_lsp_show_no_mix_and_leak_nothing() {
    needs!("root", "bpftool");
    let Lab { host, router, .. } = &Lab::with_links(2);
    let _daemon = Daemon::start(host, "-i eth0 -i eth1");
    // Some versions are refreshes, and the others have members and SIDs of their own.
    let version = |sequence: u32| {
        let first = sequence / 3 * 100;
        let sids = [0, 1, 2].map(|family| labels(0, &[16 + family, 32 + family]));
        lsp(
            1,
            sequence,
            &[
                members(&(first + 2..first + 12).collect::<Vec<_>>()),
                bundle(2, &[descriptor(&[first, first + 1], &sids)]),
            ],
        )
        .frame()
    };
    let done = AtomicBool::new(false);
    let flood = |cpu: usize| {
        let (wire, mut only) = (Wire::sending(router, &format!("p{cpu}")), CpuSet::new());
        only.set(cpu).unwrap();
        sched_setaffinity(Pid::from_raw(0), &only).expect("there are two CPUs");
        let mut last = 0;
        // Both CPUs take their sequence numbers from the clock, so each keeps overtaking the other.
        let start = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() / 3600 * 3600;
        for round in (0..2_000_000).take_while(|_| !done.load(Ordering::Relaxed)) {
            let now =
                std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap() - Duration::from_secs(start);
            last = (now.as_micros() / 128) as u32 + 1;
            wire.send(&version(last));
            if round % 64 == 0 {
                thread::sleep(Duration::from_micros(200));
            }
        }
        last
    };
    let (last, seen) = thread::scope(|scope| {
        let floods = [0, 1].map(|cpu| scope.spawn(move || flood(cpu)));
        let read = std::panic::catch_unwind(|| {
            until(|| host.link_ids(""), |ids| !ids.is_empty());
            until(|| host.fetch("/v1/members"), |members| members.contains("link_id"));
            (0..30)
                .flat_map(|_| {
                    [
                        host.show("members"),
                        serde_json::from_str(&host.fetch("/v1/members")).unwrap(),
                    ]
                })
                .collect::<Vec<Value>>()
        });
        done.store(true, Ordering::Relaxed);
        (floods.map(|flood| flood.join().unwrap()).into_iter().max().unwrap(), read.unwrap())
    });
    for members in &seen {
        let ids = link_ids(members);
        assert!(!ids.is_empty(), "a reader saw no version at all");
        assert_eq!(ids, Vec::from_iter(ids[0] / 100 * 100..ids[0] / 100 * 100 + 12));
        assert_eq!(rows(&members[1]["sids"]).len(), 3);
    }
    assert!(
        seen.iter().map(link_ids).collect::<BTreeSet<_>>().len() > 5,
        "the readings did not overlap the flood"
    );
    becomes(|| host.show("lsps")[0]["sequence"].take(), last);
    becomes(|| records(host), [12, 2, 1]);
}

fn in_any_order(members: &Value) -> BTreeSet<String> {
    let keys = ["level", "instance", "originator", "neighbor", "parent", "link_id", "attributes"];
    let sids = |member: &Value| {
        rows(&member["sids"]).iter().map(Value::to_string).collect::<BTreeSet<_>>()
    };
    rows(members)
        .iter()
        .map(|member| format!("{:?} {:?}", keys.map(|key| member[key].to_string()), sids(member)))
        .collect()
}

/// The reference cases and public captures are kept beside the repository, not in it.
#[test]
fn reference_cases_and_public_captures() {
    let shared = workspace().join("../shared");
    if !shared.exists() {
        return shout("SKIPPED reference_cases_and_public_captures: there is no ../shared folder");
    }
    needs!("root");
    let files = |folder: &str, extension: &str| {
        fs::read_dir(shared.join(folder))
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path())
            .filter(|path| path.to_string_lossy().contains(extension))
            .collect::<Vec<_>>()
    };
    let cases = files("cases", ".pcap");
    assert!(!cases.is_empty());
    for case in cases {
        let (capture, expected) = (
            fs::read(&case).unwrap(),
            serde_json::from_slice::<Value>(&fs::read(case.with_extension("json")).unwrap())
                .unwrap(),
        );
        let expected = in_any_order(&expected["members"]);
        assert_eq!(in_any_order(&pcap::show("members", &capture)), expected, "{}", case.display());
        let lab = Lab::with_mtu(9300);
        let _daemon = Daemon::start(&lab.host, "-i eth0");
        // The kernel's clock cannot be moved forward, so a lifetime that ends within the capture is
        // cut to 2 s.
        let frames = pcap::read(&capture);
        let end = frames.last().unwrap().0;
        let shorten = |(time, mut frame): (f64, Octets)| {
            if pdu_type(&frame).is_some()
                && (1.0..=end - time).contains(&u16::from_be_bytes([frame[27], frame[28]]).into())
            {
                frame[27..29].copy_from_slice(&[0, 2]);
            }
            frame
        };
        lab.deliver(&frames.into_iter().map(shorten).collect::<Vec<_>>());
        until(
            || (case.clone(), in_any_order(&lab.host.show("members"))),
            |(_, members)| *members == expected,
        );
    }

    let captures = files("captures", ".pcap");
    assert!(!captures.is_empty() || isis_tests::is_guest(), "only a guest goes without them");
    let mut lsps_compared = 0;
    for path in &captures {
        needs!("tshark");
        let capture = fs::read(path).unwrap();
        let live = |lsp: &&Value| lsp["purged"] == false;
        let ours: BTreeSet<String> = rows(&pcap::show("lsps", &capture))
            .iter()
            .filter(live)
            .map(|lsp| {
                format!(
                    "{} {} {} {}",
                    lsp["level"],
                    lsp["instance"],
                    lsp["lsp_id"].as_str().unwrap(),
                    lsp["sequence"]
                )
            })
            .collect();
        assert_eq!(ours, live_by_tshark(&capture), "{}", path.display());
        lsps_compared += ours.len();
        let name = path.file_name().unwrap().to_string_lossy();
        if let Some(algorithm) =
            name.strip_prefix("holo_lsp3_hmac_").and_then(|rest| rest.strip_suffix(".pcap"))
        {
            let host = Host::default();
            for (secret, rejects) in [("HOLO", json!({})), ("HOLA", json!({"auth_failed": 1}))] {
                let config = host.write(
                    "keys.toml",
                    format!(
                        "key = [{{ algorithm = 'hmac-{algorithm}', id = 1, secret = '{secret}' }}]"
                    ),
                );
                let stats = pcap::show(&format!("stats -c {config}"), &capture);
                assert_eq!(
                    (nonzero(&stats["rejects"]), stats["lsps"] == 1),
                    (rejects, secret == "HOLO"),
                    "{name}"
                );
            }
        }
    }
    assert_eq!(lsps_compared == 0, captures.is_empty(), "the captures gave no LSP to compare");
}

/// The newest sound version of each LSP that tshark lists, if it is alive at the last frame.
fn live_by_tshark(capture: &[u8]) -> BTreeSet<String> {
    let fields = [
        "frame.time_epoch",
        "isis.type",
        "isis.lsp.iid",
        "isis.lsp.lsp_id",
        "isis.lsp.sequence_number",
        "isis.lsp.remaining_life",
        "isis.lsp.checksum.status",
    ];
    let arguments: Vec<&str> =
        ["-T", "fields"].into_iter().chain(fields.iter().flat_map(|field| ["-e", field])).collect();
    let (mut newest, mut now) =
        (std::collections::BTreeMap::<String, ((u32, bool), f64)>::new(), 0f64);
    for line in pcap::tshark(&arguments, capture).lines() {
        let [time, kind, instance, id, sequence, lifetime, checksum] =
            line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("{line}")
        };
        now = now.max(time.parse().unwrap());
        if !id.is_empty() && (checksum == "1" || lifetime == "0") {
            let key = format!(
                "{} {} {id}",
                if kind == "18" { 1 } else { 2 },
                if instance.is_empty() { "0" } else { instance }
            );
            let recency = (u32::from_str_radix(&sequence[2..], 16).unwrap(), lifetime == "0");
            if newest
                .get(&key)
                .is_none_or(|&(held, expires)| recency > held || now >= expires + 60.0)
            {
                newest.insert(key, (recency, now + lifetime.parse::<f64>().unwrap()));
            }
        }
    }
    newest
        .into_iter()
        .filter(|(_, (_, expires))| *expires > now)
        .map(|(key, ((sequence, _), _))| format!("{key} {sequence}"))
        .collect()
}
