//! Listing a capture's LSPs, beside tshark.

use std::{fs, process::Command};

use isis_tests::{binary, frames::typical, host::succeed, pcap};

use crate::measure::{Target, report, seconds};

const LSPS: u32 = 20_000;

pub fn run() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &file,
        pcap::of(&(1..=LSPS).map(|router| typical(router, 1, 8).frame()).collect::<Vec<_>>()),
    )
    .unwrap();
    let timed = |command: &mut Command| {
        let (elapsed, output) = seconds(|| succeed(command.arg("-r").arg(file.path())));
        assert_eq!(output.matches(".00-00").count(), LSPS as usize);
        elapsed
    };
    let round = |_| {
        [
            timed(Command::new(binary()).args(["show", "lsps", "--json"])),
            timed(Command::new("tshark").args(["-n", "-T", "fields", "-e", "isis.lsp.lsp_id"])),
        ]
    };
    let rounds: Vec<[f64; 2]> = (0..5).map(round).collect();
    report(
        "show lsps --json -r, 20,000 typical LSPs",
        "ms",
        Target::None,
        rounds.iter().map(|[ours, _]| ours * 1e3),
    );
    report(
        "  faster than tshark",
        "x",
        Target::AtLeast(60.0),
        rounds.iter().map(|[ours, tshark]| tshark / ours),
    );
}
