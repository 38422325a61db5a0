//! `-r CAPTURE`: containers, link types, damage, and time.

mod files;
mod time;
mod wrappings;

use std::{io::Write, process::Command};

use flate2::{Compression, write::GzEncoder};
use isis_tests::{
    binary,
    daemon::{brief, complaint, link_ids, rows},
    frames::*,
    host::succeed,
    pcap::{self, ETHERNET, Format, at_once},
};
use serde_json::{Value, json};

fn gzip(octets: &[u8]) -> Octets {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(octets).unwrap();
    packer.finish().unwrap()
}

fn sample(router: u32) -> Lsp {
    lsp(router, 1, &[members(&[router])])
}

/// The link ids, and the warnings.
#[track_caller]
fn read(capture: &[u8]) -> (Vec<u64>, String) {
    let (code, stdout, stderr) = pcap::run("show members --json", capture);
    assert_eq!(code, 0, "{stderr}");
    (link_ids(&serde_json::from_str(&stdout).unwrap()), stderr)
}

/// Asserts that we and tshark both find this many routers' LSPs, with the same sequence numbers and
/// checksums.
#[track_caller]
fn agrees_with_tshark(capture: &[u8], routers: usize) {
    // From a pipe, tshark reads fewer formats.
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, capture).unwrap();
    let fields =
        ["lsp_id", "sequence_number", "checksum"].map(|field| format!("-eisis.lsp.{field}"));
    let theirs = succeed(
        Command::new("tshark")
            .args(["-nr"])
            .arg(file.path())
            .args(["-Yisis.lsp", "-Tfields"])
            .args(fields),
    );
    let mut theirs: Vec<&str> = theirs.lines().collect();
    theirs.sort_unstable();
    let line = |lsp: &Value| {
        let [sequence, checksum] = ["sequence", "checksum"].map(|key| lsp[key].as_u64().unwrap());
        format!("{}\t{sequence:#010x}\t{checksum:#06x}", lsp["lsp_id"].as_str().unwrap())
    };
    assert_eq!(rows(&pcap::show("lsps", capture)).iter().map(line).collect::<Vec<_>>(), theirs);
    assert_eq!(read(capture).0, (1..=routers as u64).collect::<Vec<_>>());
}

#[test]
fn every_container_gives_the_same_state_at_the_same_time() {
    // The first outlives its lifetime by a fraction that only the right time unit gets right.
    let frames = [
        (0.25, sample(1).lifetime(10).frame()),
        (0.75, sample(2).lifetime(10).frame()),
        (10.5, vec![0; 61]),
    ];
    for (big_endian, nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let format = Format { big_endian, nanoseconds };
        for plain in [format.pcap(ETHERNET, 65535, &frames), format.pcapng(1, &frames)] {
            for capture in [gzip(&plain), [gzip(&plain[..50]), gzip(&plain[50..])].concat(), plain]
            {
                assert_eq!(link_ids(&pcap::show("members", &capture)), [2], "{format:?}");
            }
        }
    }
}

#[test]
fn every_link_type_is_read() {
    let (pdu, frame) = (sample(1).pdu(), sample(1).frame());
    let llc = &frame[14..];
    let gre = |flags: u8, extra: usize| [&[flags, 0, 0, 0xfe][..], &vec![0; extra], &pdu].concat();
    let in_ipv4 = |payload: &[u8]| ipv4([192, 0, 2, 1], [192, 0, 2, 2], 47, 64, payload);
    let cases: [(u32, Octets); 13] = [
        (113, [&[0; 14][..], &[0, 4], llc].concat()),
        (113, [&[0; 14][..], &[0x81, 0, 0, 5, 0, 4], llc].concat()),
        (113, [&[0; 14][..], &[0, 0xfe], &pdu].concat()),
        (276, [&[0, 4][..], &[0; 18], llc].concat()),
        (276, [&frame[12..14], &[0; 18], llc].concat()),
        (104, [&[0x8f, 0, 0xfe, 0xfe][..], &pdu].concat()),
        (104, [&[0x8f, 0, 0xfe, 0xfe, 0x83][..], &pdu].concat()),
        (178, [&b"MGC\x80\x00\x03\x03\x01\x01"[..], &frame].concat()),
        (178, [&b"MGC\x00"[..], &frame].concat()),
        (1, [&[0; 12][..], &[8, 0], &in_ipv4(&gre(0, 0))].concat()),
        (
            1,
            [&[0; 12][..], &[0x81, 0, 0, 5, 0x86, 0xdd], &ipv6(0, 47, 64, &gre(0xb0, 12))].concat(),
        ),
        (113, [&[0; 14][..], &[8, 0], &in_ipv4(&gre(0x20, 4))].concat()),
        (101, in_ipv4(&[&[0, 0, 0x65, 0x58][..], &frame].concat())),
    ];
    for (index, (link_type, frame)) in cases.into_iter().enumerate() {
        assert_eq!(
            link_ids(&pcap::show(
                "members",
                &Format::default().pcap(link_type, 65535, &[(0.0, frame)])
            )),
            [1],
            "case {index}"
        );
    }
}

#[test]
fn a_cut_off_file_gives_what_was_read_and_a_warning() {
    let frames = at_once(&[sample(1).frame(), typical(2, 1, 8).frame()]);
    for whole in
        [pcap::timed(&frames), Format::default().pcapng(1, &frames), gzip(&pcap::timed(&frames))]
    {
        let (code, stdout, stderr) = pcap::run("show members --json", &whole[..whole.len() - 100]);
        assert_eq!((code, link_ids(&serde_json::from_str(&stdout).unwrap())), (0, vec![1]));
        assert!(stderr.contains("cut off") && stderr.contains("the 1 frame before"), "{stderr}");
    }
}

#[test]
fn an_empty_table_always_has_its_reason() {
    let frames = at_once(&[typical(1, 1, 8).frame()]);
    let mut huge = pcap::timed(&frames);
    huge[32..36].fill(0xf0);
    let mut corrupt = sample(1).frame();
    corrupt[50] ^= 1;
    let cases = [
        (Format::default().pcap(ETHERNET, 96, &frames), 0, "snap length cut 1 frame short"),
        (Format::default().pcap(127, 65535, &frames), 1, "unknown link type 127"),
        (pcap::of(&[vec![0xee; 60]]), 0, "no IS-IS in the capture's 1 frame"),
        (pcap::of(&[lsp(1, 1, &[]).frame()]), 0, "no bundle members (TLV 25) in the 1 live LSP"),
        (pcap::of(&[corrupt]), 0, "`show stats` tells why 1 frame had to be rejected"),
        (huge, 1, "over the limit of 1048576"),
        (b"level,router\n".to_vec(), 1, "not a pcap or pcapng file"),
        (Vec::new(), 1, "the capture is empty"),
    ];
    for (capture, expected_code, reason) in cases {
        let (code, _, stderr) = pcap::run("show members", &capture);
        assert!(code == expected_code && stderr.contains(reason), "{reason}: {code} {stderr}");
    }
    assert!(
        complaint(Command::new(binary()).args(["show", "lsps", "-r", "/nonexistent"]))
            .contains("cannot open /nonexistent")
    );
}

#[test]
fn lsps_expire_are_remembered_for_a_minute_and_are_then_forgotten() {
    let at = |seconds: f64, frame: Octets| {
        pcap::timed(&[(0.0, lsp(1, 9, &[members(&[1])]).lifetime(10).frame()), (seconds, frame)])
    };
    let state = |seconds| {
        rows(&pcap::show("lsps", &at(seconds, vec![0; 60])))
            .iter()
            .map(|lsp| json!([lsp["lifetime"], lsp["purged"], lsp["expired"]]))
            .collect::<Value>()
    };
    assert_eq!(
        [state(4.0), state(69.0), state(70.0)],
        [json!([[6, false, null]]), json!([[0, true, true]]), json!([])]
    );
    let after_restart = |seconds| {
        link_ids(&pcap::show("members", &at(seconds, lsp(1, 1, &[members(&[2])]).frame())))
    };
    assert_eq!([after_restart(69.0), after_restart(70.0)], [vec![], vec![2]]);
}

#[test]
fn events_tell_each_change_once_and_nothing_else() {
    let version = |sequence, gigabits, label| {
        lsp(
            1,
            sequence,
            &[bundle(2, &[descriptor(&[1], &[bandwidth(gigabits), labels(0, &[label])])])],
        )
    };
    let frames = [
        (0.0, lsp(1, 1, &[version(1, 10.0, 100).tlvs, members(&[2, 3])]).frame()),
        (1.0, lsp(1, 2, &[version(1, 10.0, 100).tlvs, members(&[2, 3])]).frame()),
        // Member 2 moves to another fragment, and member 3 goes.
        (2.0, lsp(1, 1, &[members(&[2])]).fragment(1).frame()),
        (3.0, version(3, 10.0, 100).frame()),
        (4.0, version(4, 1.0, 100).frame()),
        (5.0, version(5, 1.0, 101).lifetime(30).frame()),
        (
            6.0,
            lsp(1, 2, &[bundle(2, &[descriptor(&[2], &[labels(0, &[101])])])]).fragment(1).frame(),
        ),
        (7.0, lsp(1, 2, &[]).fragment(1).lifetime(0).frame()),
        (99.0, vec![0; 60]),
    ];
    let (_, stdout, _) = pcap::run("watch --json", &pcap::timed(&frames));
    let events: Vec<Value> =
        stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let expected = [
        "member-added 1",
        "member-added 2",
        "member-added 3",
        "member-withdrawn 3 update",
        "attributes-changed 1",
        "sids-changed 1",
        "label-conflict 1",
        "sids-changed 2",
        "label-conflict 2",
        "member-withdrawn 2 purge",
        "member-withdrawn 1 expiry",
    ];
    assert_eq!(events.iter().map(brief).collect::<Vec<_>>(), expected);
    assert_eq!(events[4]["previous_attributes"], json!({"max_bandwidth_bps": 10_000_000_000u64}));
    let (_, text, _) = pcap::run("watch", &pcap::timed(&frames));
    assert_eq!(
        text.lines().last(),
        Some(
            "2023-11-14T22:13:55.000000Z L2 0000.0000.0001 -> 0000.0000.0002.00: member 1 (1G) withdrawn by expiry"
        )
    );
}
