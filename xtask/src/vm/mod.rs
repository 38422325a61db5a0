//! Running the system tests on Debian's kernels, which have the bonding driver, under QEMU.

mod aggregators;
pub mod arm64;
mod emulator;
mod image;
mod kernel;
mod nics;

use std::{env, path::Path, thread};

use anyhow::{Result, anyhow, bail, ensure};
use xshell::{Shell, cmd};

use self::kernel::{Build, Kernel};

const KERNELS: [&str; 2] = ["6.1", "6.12"];
/// Names one of [`KERNELS`], to boot that alone and run every test on it.
const ONLY_KERNEL: &str = "ISIS_XDP_KERNEL";

/// What needs the bonding driver, VLANs or MPLS. These tests are long, so the kernels share them.
const SHARED_TESTS: [&str; 3] = ["bonds::", "::on_a_bond_", "paths::in_a_guest_"];
/// What needs a machine of its own, or differs from kernel to kernel. Each kernel runs them all.
const TESTS: &[&str] = &[
    "attachments::a_detached",
    "attachments::text",
    "attachments::two_daemons",
    "installed::under_systemd",
    "faults::a_stepped_wall_clock",
    "listening::appendix_a",
    "listening::bpftool",
    "conformance::the_kernel_agrees_on_every_rule",
    "coexistence::",
    "lifecycle::the_least_capabilities",
    "reflection::bursts::",
    "steering::labels_are_popped",
    "steering::tags_that",
];
/// These get guests of their own, with emulated NICs.
pub const DRIVER_TESTS: &str = "drivers::";
const PASSED: &str = "all tests in this guest passed";

pub fn test(sh: &Shell, binary: &Path, tests: &Path, filter: Option<&str>) -> Result<()> {
    let all = [TESTS, &SHARED_TESTS].concat();
    let filters = &filter.map_or(all, |filter| vec![filter]);
    // The guests have no lldpd.
    let listing =
        cmd!(sh, "{tests} --list --format=terse --skip lldpd {filters...}").quiet().read()?;
    if let Some(stale) = filters.iter().find(|filter| !listing.contains(*filter)) {
        bail!("no test has `{stale}` in its name");
    }
    let (with_nics, without): (Vec<&str>, Vec<&str>) = listing
        .lines()
        .filter_map(|line| line.strip_suffix(": test"))
        .partition(|name| name.starts_with(DRIVER_TESTS));
    let ours = [("usr/bin/isis-xdp", binary), ("system", tests)];
    if !without.is_empty() {
        run_guests(sh, &ours, &without, filter.is_none(), false)?;
    }
    if !with_nics.is_empty() {
        run_guests(sh, &ours, &with_nics, false, true)?;
    }
    Ok(())
}

/// A line for a guest's shell, which runs the tests of these `names` and then prints [`PASSED`].
fn test_command(names: &[&str], threads: usize) -> String {
    format!(
        "CI=true ISIS_XDP_IN_GUEST=1 ISIS_XDP_BINARY=/usr/bin/isis-xdp ISIS_XDP_PATIENCE=120 /system --include-ignored --test-threads={threads} --exact {} && echo '{PASSED}'",
        names.join(" ")
    )
}

/// The tests for the kernel at `position` among `kernels`. The shared tests are dealt out in turn.
fn share_of<'a>(names: &[&'a str], position: usize, kernels: usize) -> Vec<&'a str> {
    let (mut own, shared): (Vec<&str>, Vec<&str>) =
        names.iter().partition(|name| TESTS.iter().any(|part| name.contains(part)));
    own.extend(shared.into_iter().skip(position).step_by(kernels));
    own
}

/// Runs the tests of these `names`, on all kernels at once.
fn run_guests(
    sh: &Shell,
    ours: &[(&str, &Path)],
    names: &[&str],
    shares: bool,
    has_nics: bool,
) -> Result<()> {
    let (build, drivers, preparation) = if has_nics {
        (Build::Full, &nics::MODULES[..], nics::naming())
    } else {
        (Build::Cloud, &[][..], String::new())
    };
    let mut versions = KERNELS.to_vec();
    versions.retain(|version| env::var(ONLY_KERNEL).ok().is_none_or(|only| only == *version));
    ensure!(!versions.is_empty(), "{ONLY_KERNEL} must be {}", KERNELS.join(" or "));
    let mut guests = Vec::new();
    for (position, version) in versions.iter().enumerate() {
        let names = if shares { share_of(names, position, versions.len()) } else { names.to_vec() };
        let command = format!("{preparation}\n{}", test_command(&names, 2));
        let kernel = Kernel::fetch(sh, version, build)?;
        let initramfs = image::build(sh, &kernel, drivers, ours, &command)?;
        guests.push((kernel, initramfs));
    }
    eprintln!(
        "Booting Linux {} in QEMU{}; each one's output follows when it has finished",
        versions.join(" and "),
        if has_nics { " with emulated NICs" } else { "" }
    );
    let consoles = thread::scope(|scope| {
        let running: Vec<_> = guests
            .iter()
            .map(|(kernel, initramfs)| scope.spawn(move || kernel.boot(initramfs, has_nics)))
            .collect();
        running
            .into_iter()
            .map(|guest| guest.join().map_err(|_| anyhow!("QEMU's thread panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    for ((kernel, _), console) in guests.iter().zip(&consoles) {
        println!("--- Linux {}\n{console}", kernel.release);
    }
    let failed: Vec<&str> = guests
        .iter()
        .zip(&consoles)
        .filter(|(_, console)| !console.contains(PASSED))
        .map(|((kernel, _), _)| &*kernel.release)
        .collect();
    ensure!(failed.is_empty(), "the tests failed on Linux {}", failed.join(" and "));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shared_test_runs_on_one_kernel_and_the_others_on_all() {
        let names = ["bonds::a", "coexistence::b", "probes::on_a_bond_c", "bonds::d"];
        assert_eq!(share_of(&names, 0, 2), ["coexistence::b", "bonds::a", "bonds::d"]);
        assert_eq!(share_of(&names, 1, 2), ["coexistence::b", "probes::on_a_bond_c"]);
        assert_eq!(share_of(&names, 0, 1).len(), names.len());
    }
}
