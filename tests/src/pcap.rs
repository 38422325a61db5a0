//! Writing captures, and running the binary on them.

use std::{
    io::Write,
    process::{Command, Output, Stdio},
    thread,
};

use serde_json::Value;

use crate::{binary, frames::Octets};

pub const ETHERNET: u32 = 1;
const EPOCH: u32 = 1_700_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Format {
    pub big_endian: bool,
    pub nanoseconds: bool,
}

impl Format {
    fn words(self, words: &[u32]) -> Octets {
        words
            .iter()
            .flat_map(|word| if self.big_endian { word.to_be_bytes() } else { word.to_le_bytes() })
            .collect()
    }

    fn halves(self, first: u16, second: u16) -> u32 {
        let (high, low) = if self.big_endian { (first, second) } else { (second, first) };
        u32::from(high) << 16 | u32::from(low)
    }

    fn ticks(self, seconds: f64) -> (u64, u64) {
        let rate = if self.nanoseconds { 1_000_000_000 } else { 1_000_000 };
        ((u64::from(EPOCH) * rate).strict_add_signed((seconds * rate as f64) as i64), rate)
    }

    /// Each frame has its time in seconds.
    pub fn pcap(self, link_type: u32, snap_length: usize, frames: &[(f64, Octets)]) -> Octets {
        let mut file = self.words(&[
            if self.nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 },
            self.halves(2, 4),
            0,
            0,
            snap_length as u32,
            link_type,
        ]);
        for (seconds, frame) in frames {
            let ((ticks, rate), kept) =
                (self.ticks(*seconds), &frame[..frame.len().min(snap_length)]);
            file.extend(self.words(&[
                (ticks / rate) as u32,
                (ticks % rate) as u32,
                kept.len() as u32,
                frame.len() as u32,
            ]));
            file.extend(kept);
        }
        file
    }

    pub fn pcapng(self, link_type: u16, frames: &[(f64, Octets)]) -> Octets {
        self.pcapng_with_offset(link_type, 0, frames)
    }

    /// This many seconds of each timestamp are moved to the interface's `if_tsoffset`.
    pub fn pcapng_with_offset(
        self,
        link_type: u16,
        offset: u32,
        frames: &[(f64, Octets)],
    ) -> Octets {
        let block = |kind: u32, mut body: Octets| {
            body.resize(body.len().next_multiple_of(4), 0);
            let len = body.len() as u32 + 12;
            [self.words(&[kind, len]), body, self.words(&[len])].concat()
        };
        let mut options = Vec::new();
        if self.nanoseconds {
            options.extend([self.words(&[self.halves(9, 1)]), vec![9, 0, 0, 0]].concat());
        }
        if offset != 0 {
            let [first, second] = if self.big_endian { [0, offset] } else { [offset, 0] };
            options.extend(self.words(&[self.halves(14, 8), first, second]));
        }
        if !options.is_empty() {
            options.extend([0; 4]);
        }
        let mut file =
            block(0x0a0d_0d0a, self.words(&[0x1a2b_3c4d, self.halves(1, 0), u32::MAX, u32::MAX]));
        file.extend(block(1, [self.words(&[self.halves(link_type, 0), 0]), options].concat()));
        for (seconds, frame) in frames {
            let (ticks, _) = self.ticks(seconds - f64::from(offset));
            file.extend(block(
                6,
                [
                    self.words(&[
                        0,
                        (ticks >> 32) as u32,
                        ticks as u32,
                        frame.len() as u32,
                        frame.len() as u32,
                    ]),
                    frame.clone(),
                ]
                .concat(),
            ));
        }
        file
    }
}

pub fn at_once(frames: &[Octets]) -> Vec<(f64, Octets)> {
    frames.iter().map(|frame| (0.0, frame.clone())).collect()
}

pub fn timed(frames: &[(f64, Octets)]) -> Octets {
    Format::default().pcap(ETHERNET, 65535, frames)
}

pub fn of(frames: &[Octets]) -> Octets {
    timed(&at_once(frames))
}

/// The frames of a little-endian pcap file, with their times since the first.
pub fn read(file: &[u8]) -> Vec<(f64, Octets)> {
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    let (mut frames, mut at) = (Vec::new(), 24);
    while at < file.len() {
        let len = word(at + 8) as usize;
        frames.push((f64::from(word(at) - word(24)), file[at + 16..][..len].to_vec()));
        at += 16 + len;
    }
    frames
}

/// Runs a command with `input` on its standard input.
pub fn feed(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    thread::scope(|scope| {
        // It may refuse the input before it has read it all.
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().unwrap()
    })
}

/// The exit code, standard output and standard error of `isis-xdp ARGUMENTS -r -`.
pub fn run(arguments: &str, capture: &[u8]) -> (i32, String, String) {
    let Output { status, stdout, stderr } =
        feed(Command::new(binary()).args(arguments.split_whitespace()).args(["-r", "-"]), capture);
    (status.code().unwrap(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

#[track_caller]
pub fn show(arguments: &str, capture: &[u8]) -> Value {
    let (code, stdout, stderr) = run(&format!("show {arguments} --json"), capture);
    assert_eq!(code, 0, "{stderr}");
    serde_json::from_str(&stdout).unwrap()
}

#[track_caller]
pub fn tshark(arguments: &[&str], capture: &[u8]) -> String {
    let output = feed(Command::new("tshark").args(["-n", "-r", "-"]).args(arguments), capture);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
