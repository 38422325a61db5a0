//! What people type and paste on the command line, and routers that share a hostname.

use std::process::Command;

use isis_tests::{
    binary,
    daemon::{Daemon, Lab, link_ids, rows},
    frames::*,
    host::succeed,
    needs, pcap,
};

/// Each router has one member, with its own number, towards the next.
fn named(names: &[&str]) -> Vec<Octets> {
    let router = |(name, number): (&&str, u32)| {
        let next = number % names.len() as u32 + 1;
        let link = tlv(22, &[system(next), vec![0, 0, 0, 10, 0]].concat());
        lsp(number, 1, &[hostname(name), link, bundle(next, &[descriptor(&[number], &[])])]).frame()
    };
    names.iter().zip(1..).map(router).collect()
}

fn domain() -> Octets {
    pcap::of(&named(&["Core1.lon.example.net", "pe2", "pe2.lab", "p.01", "edge.lon", "edge.par"]))
}

fn show(arguments: &[&str]) -> (Option<i32>, String, String) {
    let output =
        pcap::feed(Command::new(binary()).args(["show", "-r", "-"]).args(arguments), &domain());
    let text = |octets| String::from_utf8(octets).unwrap();
    (output.status.code(), text(output.stdout), text(output.stderr))
}

#[test]
fn a_router_answers_to_every_name_that_it_has() {
    let cases: [(&str, &[u64]); 16] = [
        ("core1", &[1]),
        ("CORE1.lon", &[1]),
        ("core1.lon.example.net.00-00", &[1]),
        ("Core1.lon.exam.00-00", &[1]),
        ("core", &[]),
        ("pe2", &[2]),
        ("pe2.00", &[2]),
        (" pe2.00-01 *\u{a0}", &[2]),
        ("0000.0000.0002.00-00", &[2]),
        ("00:00:00:00:00:02", &[2]),
        ("49.0001.0000.0000.0002.00", &[2]),
        ("49.0000.0000.0002.00", &[2]),
        ("pe2 (0000.0000.0002)", &[2]),
        ("p.01", &[4]),
        ("p.01.00-00", &[4]),
        ("edge", &[5, 6]),
    ];
    for (name, routers) in cases {
        let json = |subject, flag| {
            serde_json::from_str(&show(&[subject, "--json", flag, name]).1).unwrap()
        };
        assert_eq!(link_ids(&json("members", "--router")), routers, "{name}");
        let before: Vec<u64> = routers.iter().map(|router| (router + 4) % 6 + 1).collect();
        assert_eq!(link_ids(&json("members", "--neighbor")), before, "{name}");
        for subject in ["lsps", "bundles", "links"] {
            assert_eq!(rows(&json(subject, "--router")).len(), routers.len(), "{subject} {name}");
        }
    }
}

#[test]
fn a_name_that_matches_nothing_gets_the_nearest() {
    for (flag, name, expected) in [
        ("--router", "croe1", "did you mean `Core1.lon.example.net`?"),
        ("--neighbor", "pe3.00-00", "did you mean `pe2`?"),
        ("--router", "0000.0000.0015", "did you mean `0000.0000.0005`?"),
        ("--router", "zzz", "`show lsps` lists"),
    ] {
        let (code, _, stderr) = show(&["members", flag, name]);
        assert!(code == Some(0) && stderr.contains(expected), "{name}: {stderr}");
    }
    let (_, _, stderr) = show(&["members", "--router", "pe2", "--level", "1"]);
    assert!(stderr.ends_with("nothing matches the filter\n"), "{stderr}");
    let (code, _, stderr) = show(&["members", "--router", "49.0001.1921.6800.1000"]);
    assert!(code == Some(2) && stderr.contains("lacks the final .00"), "{stderr}");
}

#[test]
fn a_level_is_spelt_as_any_vendor_does() {
    for (levels, members) in [
        (["1", "L1", "l1", "level-1", "Level1"], 0),
        (["2", "L2", "level 2", "level-2", "level-2-only"], 6),
    ] {
        for level in levels {
            assert_eq!(
                link_ids(
                    &serde_json::from_str(&show(&["members", "--json", "--level", level]).1)
                        .unwrap()
                )
                .len(),
                members,
                "{level}"
            );
        }
    }
    let (code, _, stderr) = show(&["members", "--level", "level-1-2"]);
    assert!(code == Some(2) && stderr.contains("L2"), "{stderr}");
}

#[test]
fn an_address_may_be_localhost_or_only_a_port() {
    needs!("root");
    let lab = Lab::with_links(1);
    for (daemons, address) in [("localhost:9700", "127.0.0.1:9700"), (":9701", "0.0.0.0:9701")] {
        let config = format!("listen = '{daemons}'");
        let daemon = Daemon::configured(&lab.host, &config, "-i eth0");
        for clients in [daemons, &format!("http://{daemons}/")] {
            assert_eq!(lab.host.show(&format!("bonds --listen {clients}")), serde_json::json!([]));
        }
        let sockets = lab.host.run("ss -Hltn");
        assert!(sockets.contains(address), "{sockets}");
        daemon.stop();
    }
    let (code, _, stderr) = show(&["members", "--listen", "9668"]);
    assert!(code == Some(2) && stderr.contains("such as localhost:9668"), "{stderr}");
}

#[test]
fn routers_that_share_a_hostname_are_told_apart_for_as_long_as_they_do() {
    let mut frames = named(&["router", "router", "alone"]);
    // The same router at another level is no namesake.
    frames.push(lsp(3, 1, &[hostname("alone")]).level(1).frame());
    let capture = pcap::of(&frames);
    for command in ["show members", "show bundles", "show links", "show links --dot"] {
        let (_, text, _) = pcap::run(command, &capture);
        for id in [system_text(1), system_text(2)] {
            assert!(text.contains(&format!("router ({id})")), "{command}: {text}");
        }
        assert_eq!(text.matches("router").count(), text.matches("router (").count(), "{text}");
        assert!(!text.contains("alone ("), "{command}: {text}");
    }
    let first = &pcap::show("members", &capture)[0];
    assert_eq!(
        (first["hostname"].as_str(), first["hostname_shared"].as_bool()),
        (Some("router"), Some(true))
    );

    frames.push(lsp(2, 2, &[]).lifetime(0).frame());
    let capture = pcap::of(&frames);
    let (_, events, _) = pcap::run("watch", &capture);
    assert!(events.contains("router (0000.0000.0002) -> alone: member 2 withdrawn"), "{events}");
    let (_, members, _) = pcap::run("show members", &capture);
    assert!(members.contains("router") && !members.contains("router ("), "{members}");
}

#[test]
fn a_bond_and_its_findings_tell_which_of_two_namesakes_it_faces() {
    needs!("root");
    let lab = Lab::with_links(2);
    let config = "settle = '0s'\nbundle = [{ name = 'lag0', members = ['eth0', 'eth1'] }]";
    let _daemon = Daemon::configured(&lab.host, config, "");
    let facing = lsp(1, 1, &[hostname("router"), members(&[1])]).frame();
    lab.deliver(&[hello_to(1, 2), lsp(7, 1, &[hostname("router")]).frame(), facing]);
    lab.host.await_verdict("lag0", "advertised-fewer");
    let bonds = succeed(&mut lab.host.isis_xdp("show bonds --neighbor router.00-00"));
    for text in [bonds, lab.host.check().1] {
        assert!(text.contains("router (0000.0000.0001)"), "{text}");
        assert_eq!(text.matches("router ").count(), text.matches("router (").count(), "{text}");
    }
}
