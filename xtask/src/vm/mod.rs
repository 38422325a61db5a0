//! Running the system tests on Debian's kernels, which have the bonding driver, under QEMU.

mod image;
mod kernel;

use std::{path::Path, thread};

use anyhow::{Result, anyhow, ensure};
use xshell::Shell;

use self::kernel::Kernel;

/// Each version, and the packages that may stand for its newest build.
const KERNELS: [(&str, [&str; 2]); 2] = [
    ("6.1", ["linux-image-6.1-cloud-amd64", "linux-image-cloud-amd64"]),
    ("6.12", ["linux-image-6.12-cloud-amd64", "linux-image-cloud-amd64"]),
];

/// What needs the bonding driver or a machine of its own, and what differs from kernel to kernel.
const TESTS: [&str; 10] = [
    "bonds::",
    "installed::under_systemd",
    "faults::a_stepped_wall_clock",
    "listening::appendix_a",
    "listening::bpftool",
    "conformance::the_kernel_agrees_on_every_rule",
    "conformance::reference_cases",
    "coexistence::",
    "lifecycle::the_least_capabilities",
    "steering::labels_are_popped",
];
const PASSED: &str = "all tests in this guest passed";

pub fn test(sh: &Shell, binary: &Path, tests: &Path, filter: Option<&str>) -> Result<()> {
    let arguments = filter.map_or(TESTS.join(" "), str::to_owned);
    let command = format!(
        "CI=true ISIS_XDP_IN_GUEST=1 ISIS_XDP_BINARY=/usr/bin/isis-xdp ISIS_XDP_PATIENCE=120 /system --include-ignored --test-threads=2 {arguments} && echo '{PASSED}'"
    );
    let mut guests = Vec::new();
    for (version, packages) in KERNELS {
        let kernel = Kernel::fetch(sh, version, packages)?;
        let initramfs = image::build(
            sh,
            &kernel,
            &[("usr/bin/isis-xdp", binary), ("system", tests)],
            &command,
        )?;
        guests.push((kernel, initramfs));
    }
    eprintln!(
        "Booting Linux {} in QEMU; each one's output follows when it has finished",
        KERNELS.map(|(version, _)| version).join(" and ")
    );
    let consoles = thread::scope(|scope| {
        let running: Vec<_> = guests
            .iter()
            .map(|(kernel, initramfs)| scope.spawn(move || kernel.boot(initramfs)))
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
