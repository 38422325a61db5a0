//! Clocks, CPUs and the report.

use std::{
    fs,
    os::fd::OwnedFd,
    thread,
    time::{Duration, Instant},
};

use aya::{
    maps::{MapFd, MapInfo},
    programs::{ProgramInfo, loaded_programs},
};
use isis_tests::{daemon::Daemon, host::Host, wire::Wire};
use nix::{
    sched::{CpuSet, sched_setaffinity},
    time::{ClockId, clock_getcpuclockid, clock_gettime},
    unistd::Pid,
};

/// A veth's receive path runs on the CPU that sends, so the kernel program does too.
pub const SENDER_CPU: usize = 0;
pub const RECEIVER_CPU: usize = 1;

/// Pins a thread; 0 is this one.
pub fn pin(thread_id: i32, cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(thread_id), &only).expect("the benchmark needs two CPUs");
}

pub fn pin_process(process_id: u32) {
    for task in fs::read_dir(format!("/proc/{process_id}/task")).unwrap() {
        pin(task.unwrap().file_name().to_str().unwrap().parse().unwrap(), RECEIVER_CPU);
    }
}

/// A daemon on the CPU that is not sending.
pub fn daemon(host: &Host, config: &str, arguments: &str) -> Daemon {
    let daemon = Daemon::configured(host, config, arguments);
    pin_process(daemon.id());
    daemon
}

pub fn thread_cpu() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap().into()
}

pub fn process_cpu(process_id: u32) -> Duration {
    clock_gettime(clock_getcpuclockid(Pid::from_raw(process_id as i32)).unwrap()).unwrap().into()
}

/// Waits until a process has stopped working.
pub fn await_rest(process_id: u32) {
    loop {
        let before = process_cpu(process_id);
        thread::sleep(Duration::from_millis(150));
        if process_cpu(process_id) - before < Duration::from_millis(1) {
            return;
        }
    }
}

pub fn seconds<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed().as_secs_f64(), result)
}

/// Sends at `rate` frames a second, in bursts of a millisecond's worth. Returns how many the
/// interface refused at first, each of which a real wire would have lost.
pub fn send_paced<'a>(wire: &Wire, frames: impl Iterator<Item = &'a Vec<u8>>, rate: u32) -> u64 {
    let (start, mut refused) = (Instant::now(), 0);
    for (frame, index) in frames.zip(0..) {
        if index % (rate / 1000) == 0 {
            thread::sleep((Duration::from_secs(1) * index / rate).saturating_sub(start.elapsed()));
        }
        refused += wire.send(frame).min(1);
    }
    refused
}

/// The kernel times every program's runs while this is held.
pub fn time_programs() -> OwnedFd {
    aya::sys::enable_stats(aya::sys::Stats::RunTime).unwrap()
}

/// The program of this name that was loaded last.
pub fn program(name: &str) -> ProgramInfo {
    loaded_programs()
        .flatten()
        .filter(|info| info.name_as_str() == Some(name))
        .max_by_key(ProgramInfo::id)
        .unwrap()
}

pub fn map_of(program_name: &str, name: &str) -> MapFd {
    let ids = program(program_name).map_ids().unwrap().unwrap().into_iter();
    let mut maps = ids.map(|id| MapInfo::from_id(id).unwrap());
    maps.find(|map| map.name_as_str() == Some(name)).unwrap().fd().unwrap()
}

/// The mean time of a program's runs during `work`, in nanoseconds, and their number.
pub fn run_time(name: &str, work: impl FnOnce()) -> (f64, u64) {
    let before = program(name);
    work();
    let after = program(name);
    let runs = after.run_count() - before.run_count();
    ((after.run_time() - before.run_time()).as_nanos() as f64 / runs as f64, runs)
}

pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

/// Prints a figure's median and spread, and whether it meets its target.
pub fn report(name: &str, unit: &str, target: Target, samples: impl IntoIterator<Item = f64>) {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    let median = samples[samples.len() / 2];
    let digits = if median.abs() >= 100.0 {
        0
    } else if median.abs() >= 10.0 {
        1
    } else {
        2
    };
    let spread = if samples.len() > 1 {
        format!(" ({:.digits$} to {:.digits$})", samples[0], samples[samples.len() - 1])
    } else {
        String::new()
    };
    let verdict = |sign: &str, bound: f64, is_met: bool| {
        format!("{sign} {bound}: {}", if is_met { "met" } else { "MISSED" })
    };
    let verdict = match target {
        Target::AtMost(bound) => verdict("at most", bound, median <= bound),
        Target::AtLeast(bound) => verdict("at least", bound, median >= bound),
        Target::None => String::new(),
    };
    println!("  {name:<56} {:>32}  {verdict}", format!("{median:.digits$} {unit}{spread}"));
}
