//! Timestamps that are wrong, or out of order.

use std::{
    io::{BufRead, BufReader, Read, Write},
    process::{Command, Stdio},
    sync::mpsc,
    thread,
};

use isis_tests::{binary, frames::*, needs, patience, pcap, tunnels::in_ethernet};

use super::{read, sample};

const HOUR: f64 = 3600.0;
const IN_1970: f64 = -1_699_999_000.0;

fn arp() -> Octets {
    in_ethernet(0x0806, &[0; 46])
}

fn purge(router: u32) -> Octets {
    lsp(router, 1, &[]).lifetime(0).frame()
}

#[test]
fn a_few_frames_with_a_wrong_date_expire_nothing_wherever_they_are() {
    for (wrong, places) in [(HOUR, 0..3), (1e9, 0..4), (IN_1970, 0..4), (-HOUR, 1..4)] {
        for (place, how_many, is_lsp) in
            places.flat_map(|at| [(at, 1, false), (at, 1, true), (at, 2, true)])
        {
            let mut frames: Vec<_> =
                (1..=3).map(|router| (router.into(), sample(router).frame())).collect();
            if how_many > 1 && place == 3 {
                continue;
            }
            let odd = if is_lsp { sample(4).frame() } else { arp() };
            frames.splice(place..place, vec![(wrong, odd); how_many]);
            let (link_ids, warnings) = read(&pcap::timed(&frames));
            let case = format!("{how_many} at {wrong} in place {place}: {warnings}");
            assert_eq!(link_ids, [1, 2, 3, 4][..3 + usize::from(is_lsp)], "{case}");
            assert!(
                warnings.contains(&format!("ignored the timestamp of {how_many} frame")),
                "{case}"
            );
        }
    }
}

#[test]
fn a_purged_lsp_stays_purged() {
    let (live, other) = (|| sample(1).frame(), || sample(2).frame());
    let cases = [
        (
            "a copy is written late",
            vec![
                (0.0, live()),
                (9.0, purge(1)),
                (600.0, other()),
                (601.0, arp()),
                (5.0, live()),
                (602.0, arp()),
            ],
        ),
        ("and is the last", vec![(0.0, live()), (9.0, purge(1)), (600.0, other()), (5.0, live())]),
        (
            "and is from before the capture",
            vec![(500.0, purge(1)), (600.0, other()), (0.0, live()), (601.0, arp())],
        ),
        (
            "another frame is dated late",
            vec![(0.0, other()), (9.0, purge(1)), (609.0, arp()), (10.0, live())],
        ),
        (
            "the copy is dated late",
            vec![(0.0, other()), (9.0, purge(1)), (610.0, live()), (11.0, arp())],
        ),
        (
            "the purge is written early",
            vec![(0.0, other()), (900.0, purge(1)), (100.0, live()), (200.0, arp())],
        ),
    ];
    for (case, frames) in cases {
        let (link_ids, warnings) = read(&pcap::timed(&frames));
        assert!(link_ids == [2] && warnings.contains("time"), "{case}: {link_ids:?} {warnings}");
    }
}

#[test]
fn frames_out_of_order_give_the_events_of_the_sorted_capture() {
    needs!("reordercap");
    let version = |step: u32| (f64::from(step) * 20.0, lsp(1, step, &[members(&[step])]).frame());
    // Two halves of twenty minutes each, swapped, and with each pair in them swapped.
    let capture =
        pcap::timed(&(62..122).chain(2..62).map(|step| version(step ^ 1)).collect::<Vec<_>>());
    let folder = tempfile::TempDir::new().unwrap();
    std::fs::write(folder.path().join("in"), &capture).unwrap();
    isis_tests::host::succeed(Command::new("reordercap").args(["in", "out"]).current_dir(&folder));
    let [ours, sorted] = ["in", "out"].map(|file| {
        Command::new(binary()).args(["watch", "-r", file]).current_dir(&folder).output().unwrap()
    });
    assert_eq!(ours.stdout.lines().count(), 239);
    assert_eq!((ours.stdout, sorted.stderr), (sorted.stdout, Vec::new()));
    assert!(String::from_utf8(ours.stderr).unwrap().contains("out of time order"));
}

#[test]
fn a_long_silence_is_believed_and_told() {
    for after in
        [vec![(HOUR, arp())], (0..40).map(|step| (HOUR + f64::from(step), arp())).collect()]
    {
        let (link_ids, warnings) =
            read(&pcap::timed(&[vec![(0.0, sample(1).frame())], after].concat()));
        assert!(
            link_ids.is_empty() && warnings.contains("1 LSP expired in a gap of up to 1h"),
            "{warnings}"
        );
    }
    let busy = (0..60).map(|minute| {
        (f64::from(minute) * 60.0, if minute == 0 { sample(1).frame() } else { arp() })
    });
    assert!(!read(&pcap::timed(&busy.collect::<Vec<_>>())).1.contains("warning"));
}

#[test]
fn what_is_too_late_to_be_sorted_revives_nothing_and_disputes_nothing() {
    let padded = hello(9, 30, &vec![tlv(8, &[0; 255]); 5], Auth::None);
    let empty = || csnp(9, [0, u32::MAX], &[], Auth::None);
    let mut frames = vec![(0.0, sample(1).frame()), (9.0, purge(1)), (99.0, sample(2).frame())];
    frames.extend((0..15_000).map(|step| (100.0 + f64::from(step), padded.clone())));
    frames[2].1 = sample(2).lifetime(60_000).frame();
    frames.push((5.0, sample(1).frame()));
    frames.extend((0..9).map(|step| (10.0 * f64::from(step), empty())));
    let (link_ids, warnings) = read(&pcap::timed(&frames));
    assert_eq!(link_ids, [2]);
    assert!(
        warnings.contains("could not put 10 PDUs back") && warnings.contains("skipped 1 LSP"),
        "{warnings}"
    );
}

#[test]
fn a_pipe_is_followed_while_it_is_open() {
    let mut child = Command::new(binary())
        .args(["watch", "-r", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut pipe, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        BufReader::new(stdout).lines().try_for_each(|line| sender.send(line.unwrap()))
    });
    pipe.write_all(&pcap::timed(&[])).unwrap();
    let mut step = |frames: &[(f64, Octets)], expected: &str| {
        pipe.write_all(&pcap::timed(frames)[24..]).unwrap();
        let line = lines.recv_timeout(patience()).unwrap();
        assert!(line.contains(expected), "{expected}: {line}");
    };
    step(&[(0.0, sample(1).frame())], "member 1 added");
    step(&[(9.0, purge(1))], "member 1 withdrawn");
    step(&[(600.0, sample(2).frame())], "member 2 added");
    step(&[(5.0, sample(1).frame()), (601.0, sample(3).frame())], "member 3 added");
    drop(pipe);
    let mut warnings = String::new();
    child.stderr.take().unwrap().read_to_string(&mut warnings).unwrap();
    assert!(child.wait().unwrap().success() && warnings.contains("skipped 1 LSP"), "{warnings}");
}
