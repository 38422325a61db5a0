//! Checking the kernel and our privileges before anything is loaded, so that an error can name the
//! remedy.

use std::{
    fs::{self, File},
    io,
};

use anyhow::{Context, Result, ensure};
use aya::{
    programs::ProgramType,
    sys::{BpfHelper, is_helper_supported},
};
use caps::{CapSet, Capability};
use flate2::read::GzDecoder;

/// The newest helpers that the programs call. They came with Linux 5.17 and 5.18, later than
/// everything else that we need. Some vendors have added them to older kernels.
const HELPERS: [(BpfHelper, &str); 2] = [
    (BpfHelper::BPF_FUNC_loop, "bpf_loop"),
    (BpfHelper::BPF_FUNC_xdp_load_bytes, "bpf_xdp_load_bytes"),
];
const BH_LOCK: &str = "CONFIG_PREEMPT_RT_NEEDS_BH_LOCK";
/// Before this version, a kernel without the option [`BH_LOCK`] always has the lock.
const BH_LOCK_OPTIONAL_SINCE: (u32, u32) = (6, 18);

/// Tests for features, not for a version. This needs the capabilities to load a program.
pub fn check_kernel() -> Result<()> {
    let system = nix::sys::utsname::uname()?;
    let release = system.release().to_string_lossy();
    for (helper, name) in HELPERS {
        let is_there = is_helper_supported(ProgramType::Xdp, helper).with_context(|| {
            format!("kernel {release} does not let this process load BPF programs; look for a seccomp filter, lockdown or a security module")
        })?;
        ensure!(
            is_there,
            "kernel {release} is too old: it lacks {name}; upgrade to Linux 6.1 or later"
        );
    }
    let is_real_time = system.version().to_string_lossy().contains("PREEMPT_RT")
        || fs::exists("/sys/kernel/realtime").unwrap_or(false);
    ensure!(
        !is_real_time || config_of(&release).is_some_and(|config| has_bh_lock(&release, &config)),
        "kernel {release} is PREEMPT_RT, and its configuration does not show that one frame's program cannot interrupt another's; use a kernel with {BH_LOCK}=y in /boot/config-{release} or /proc/config.gz, or one that is not real-time"
    );
    Ok(())
}

fn config_of(release: &str) -> Option<String> {
    let packed = File::open("/proc/config.gz").map(GzDecoder::new).and_then(io::read_to_string);
    packed.or_else(|_| fs::read_to_string(format!("/boot/config-{release}"))).ok()
}

/// The programs keep their working memory per CPU. On a real-time kernel they can be preempted, and
/// only the softirq lock then keeps a second frame out of it.
fn has_bh_lock(release: &str, config: &str) -> bool {
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    match config.lines().find(|line| line.contains(BH_LOCK)) {
        Some(line) => line.ends_with("=y"),
        None => version < BH_LOCK_OPTIONAL_SINCE,
    }
}

/// `CAP_PERFMON` is for the verifier, which without it forbids arithmetic on packet pointers.
pub fn check_capabilities(sends_frames: bool) -> Result<()> {
    let held = caps::read(None, CapSet::Effective)?;
    let for_bpf = [Capability::CAP_BPF, Capability::CAP_PERFMON]
        .into_iter()
        .filter(|_| !held.contains(&Capability::CAP_SYS_ADMIN));
    let needed = for_bpf
        .chain([Capability::CAP_NET_ADMIN])
        .chain(sends_frames.then_some(Capability::CAP_NET_RAW));
    let missing: Vec<String> = needed
        .filter(|capability| !held.contains(capability))
        .map(|capability| capability.to_string())
        .collect();
    ensure!(
        missing.is_empty(),
        "missing privilege: run as root (sudo), or grant {}",
        missing.join(", ")
    );
    Ok(())
}

#[cfg(test)]
#[test]
fn a_real_time_kernel_has_the_lock_if_it_says_so_or_predates_the_choice() {
    let (on, off) = (format!("{BH_LOCK}=y\n"), format!("# {BH_LOCK} is not set\n"));
    for (release, config, has_it) in [
        ("6.1.0-59-rt-amd64", "CONFIG_PREEMPT_RT=y\n", true),
        ("6.12.57-rt14", &off, false),
        ("6.18.0", &on, true),
        ("7.2.0", "CONFIG_PREEMPT_RT=y\n", false),
    ] {
        assert_eq!(has_bh_lock(release, config), has_it, "{release}");
    }
}
