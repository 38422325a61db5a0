//! What must hold before anything is loaded, checked first so that the error can name the remedy.

use anyhow::{Result, ensure};
use caps::{CapSet, Capability};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

pub fn check_kernel() -> Result<()> {
    let release = nix::sys::utsname::uname()?.release().to_string_lossy().into_owned();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    let (major, minor) = OLDEST_KERNEL;
    ensure!(
        version >= OLDEST_KERNEL,
        "kernel {release} is too old; upgrade to Linux {major}.{minor} or later"
    );
    Ok(())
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
