//! A laboratory for the real binary: hosts in namespaces of their own, cables, frames and FRR.
//! The tests, the demo and the benchmark all use it. It reports failure by panicking.

pub mod bpf;
pub mod browser;
pub mod bundle;
pub mod daemon;
pub mod domain;
pub mod frames;
pub mod frr;
pub mod host;
pub mod pcap;
pub mod prometheus;
pub mod switch;
pub mod tunnels;
pub mod wire;

use std::{
    env,
    fmt::Debug,
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

/// How long to wait for anything: generous, unless `ISIS_XDP_PATIENCE` gives other seconds.
pub fn patience() -> Duration {
    Duration::from_secs(
        env::var("ISIS_XDP_PATIENCE").map_or(60, |seconds| seconds.parse().unwrap()),
    )
}

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The `isis-xdp` that was built together with the running executable.
pub fn binary() -> PathBuf {
    let beside = || {
        env::current_exe()
            .unwrap()
            .ancestors()
            .skip(1)
            .take(2)
            .map(|folder| folder.join("isis-xdp"))
            .find(|path| path.is_file())
    };
    env::var_os("ISIS_XDP_BINARY")
        .map(PathBuf::from)
        .or_else(beside)
        .expect("isis-xdp is not built; run `cargo build` first")
}

/// Includes the folders that an ordinary user's path lacks.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}

/// Whether each need is met: `root`, or a program. If one is not, this prints SKIPPED where the
/// test harness cannot hide it. Under CI it fails instead.
pub fn has(needs: &[&str]) -> bool {
    let is_met = |need: &str| {
        if need == "root" {
            nix::unistd::geteuid().is_root() && find_program("ip").is_some()
        } else {
            find_program(need).is_some()
        }
    };
    let Some(lacking) = needs.iter().find(|need| !is_met(need)) else { return true };
    assert!(env::var("CI").is_err(), "this test needs {lacking}, and may not be skipped under CI");
    shout(&format!(
        "SKIPPED {}: needs {lacking}; `cargo xtask test` provides it",
        thread::current().name().unwrap_or_default()
    ));
    false
}

/// Whether this is a throwaway virtual machine, in which a test may change the machine itself.
pub fn is_guest() -> bool {
    env::var("ISIS_XDP_IN_GUEST").is_ok()
}

pub fn shout(line: &str) {
    // Unlike `eprintln!`, this is not captured.
    io::stderr().write_all(format!("\n{line}\n").as_bytes()).unwrap();
}

/// Ends the test unless each need is met.
#[macro_export]
macro_rules! needs {
    ($($need:expr),+) => {
        if !$crate::has(&[$($need),+]) {
            return;
        }
    };
}

/// Waits until `probe` gives a value for which `holds`, and returns that.
#[track_caller]
pub fn until<T: Debug>(mut probe: impl FnMut() -> T, holds: impl Fn(&T) -> bool) -> T {
    let start = Instant::now();
    loop {
        let value = probe();
        if holds(&value) {
            return value;
        }
        assert!(start.elapsed() < patience(), "gave up waiting; the last value was {value:?}");
        thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(250)),
        );
    }
}

/// Waits until `probe` gives `expected`.
#[track_caller]
pub fn becomes<T: Debug + PartialEq<E>, E>(probe: impl FnMut() -> T, expected: E) {
    until(probe, |value| *value == expected);
}
