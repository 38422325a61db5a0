//! Tables, filters and graphs, and hostile text in all of them.

use std::process::Command;

use isis_tests::{daemon::link_ids, frames::*, needs, pcap};

fn domain() -> Octets {
    let to =
        |neighbor, link_ids: &[u32]| bundle(neighbor, &[descriptor(link_ids, &[bandwidth(100.0)])]);
    let measured = descriptor(
        &[5],
        &[bandwidth(2.5), tlv(33, &[0x80, 0, 0, 250]), labels(0, &[16]), labels(0x80, &[17])],
    );
    pcap::of(&[
        lsp(1, 1, &[hostname("core1"), link(2, &[]), to(2, &[1, 2]), to(3, &[3])]).frame(),
        lsp(2, 1, &[hostname("core2"), to(1, &[7])]).frame(),
        lsp(3, 1, &[to(1, &[4]), bundle_to(&system(2), 1, &tlv(6, &[192, 0, 2, 3]), &[measured])])
            .frame(),
    ])
}

#[test]
fn tables_are_aligned_and_use_names_and_units() {
    let expected = "\
LEVEL  ROUTER          NEIGHBOR           PARENT     LINK ID  BANDWIDTH  SIDS       ATTRIBUTES
2      core1           core2              -          1        100G       -          -
2      core1           core2              -          2        100G       -          -
2      core1           0000.0000.0003.00  -          3        100G       -          -
2      core2           core1              -          7        100G       -          -
2      0000.0000.0003  core1              -          4        100G       -          -
2      0000.0000.0003  core2.01           192.0.2.3  5        2.5G       16 17(v6)  delay_anomalous=true delay_us=250
";
    assert_eq!(pcap::run("show members", &domain()).1, expected);
    let expected = "\
LEVEL  ROUTER  NEIGHBOR           MEMBERS  BANDWIDTH  NOTES
2      core1   core2              2        200G       -
2      core1   0000.0000.0003.00  1        100G       no-parent-link
";
    assert_eq!(pcap::run("show bundles --router core1", &domain()).1, expected);
}

#[test]
fn filters_take_ids_and_hostnames() {
    let cases: [(&str, &[u64]); 5] = [
        ("--router CORE2", &[7]),
        ("--router 00:00:00:00:00:03", &[4, 5]),
        ("--neighbor core2", &[1, 2, 5]),
        ("--neighbour 0000.0000.0002.01", &[5]),
        ("--router core1 --neighbor 0000.0000.0003 --level 2", &[3]),
    ];
    for (filter, expected) in cases {
        assert_eq!(
            link_ids(&pcap::show(&format!("members {filter}"), &domain())),
            expected,
            "{filter}"
        );
    }
    assert!(
        pcap::run("show members --level 1", &domain()).2.contains("nothing matches the filter")
    );
}

#[test]
fn the_graph_marks_ends_that_disagree() {
    let (_, dot, _) = pcap::run("show bundles --dot", &domain());
    let edges: Vec<&str> = dot.lines().filter(|line| line.contains("--")).map(str::trim).collect();
    let expected = [
        r#""0000.0000.0001.00" -- "0000.0000.0002.00" [label="L2 ends disagree; core1: 2 members, 200G; core2: 1 member, 100G", color=red, fontcolor=red, penwidth=2];"#,
        r#""0000.0000.0001.00" -- "0000.0000.0003.00" [label="L2 1 member, 100G"];"#,
        r#""0000.0000.0003.00" -- "0000.0000.0002.01" [label="L2 0000.0000.0003.00: 1 member, 2.5G", style=dashed];"#,
    ];
    assert_eq!(edges, expected);
}

pub const HOSTILE: &str = "r\"];x\\\x1b[2J\n\t\u{9b}\u{202e}&lt;";

#[test]
fn text_from_the_wire_stays_text() {
    let capture = pcap::of(&[
        lsp(1, 1, &[hostname(HOSTILE), members(&[1])]).frame(),
        lsp(2, 1, &[tlv(137, &[0xff, 0xfe]), members(&[1])]).frame(),
    ]);
    for (command, lines) in [
        ("show members", 3),
        ("show bundles", 3),
        ("show lsps", 3),
        ("watch", 2),
        ("watch --json", 2),
        ("show members --json", 4),
        ("show bundles --dot", 6),
    ] {
        let (_, stdout, _) = pcap::run(command, &capture);
        assert!(
            !stdout.contains(['\x1b', '\t', '\u{9b}', '\u{202e}'])
                && stdout.lines().count() == lines,
            "{command}: {stdout}"
        );
    }
    assert_eq!(pcap::show("members", &capture)[0]["hostname"], HOSTILE);
    needs!("dot");
    let drawn = pcap::feed(
        Command::new("dot").arg("-Tplain"),
        pcap::run("show bundles --dot", &capture).1.as_bytes(),
    );
    assert!(drawn.status.success());
    assert_eq!(
        String::from_utf8_lossy(&drawn.stdout)
            .lines()
            .filter(|line| line.starts_with("node "))
            .count(),
        2
    );
}

#[test]
fn stats_name_each_reason_and_its_latest_offenders() {
    let corrupt = |router: u32| {
        let mut frame = lsp(router, 5, &[members(&[1])]).frame();
        frame[50] ^= 1;
        (f64::from(router), frame)
    };
    let capture = pcap::timed(
        &[(0.0, lsp(77, 0, &[]).frame())]
            .into_iter()
            .chain((1..=9).map(corrupt))
            .collect::<Vec<_>>(),
    );
    let stats = pcap::show("stats", &capture);
    let offenders: Vec<String> = isis_tests::daemon::rows(&stats["offenders"])
        .iter()
        .map(|row| format!("{} {}", row["reason"], row["lsp_id"]).replace('"', ""))
        .collect();
    let expected = [9, 8, 7, 6].map(|router| format!("bad_checksum {}.00-00", system_text(router)));
    assert_eq!(
        offenders,
        [&expected[..], &["zero_sequence 0000.0000.004d.00-00".to_owned()]].concat()
    );
    let (_, text, _) = pcap::run("show stats", &capture);
    assert!(
        text.contains("bad_checksum   9      checksum is wrong or zero")
            && text.contains("0000.0000.004d.00-00"),
        "{text}"
    );
}
