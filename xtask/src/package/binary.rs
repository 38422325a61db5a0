//! The release binary. It is linked statically, so it needs no library from the host.
//!
//! A static glibc still loads the host's modules to look up a host name or a user. The program
//! looks up neither. The tests run it in an image that has no library at all.

use std::path::PathBuf;

use anyhow::{Result, bail};
use xshell::{Shell, cmd};

use crate::{architecture::Architecture, cargo, cross};

/// Returns the path of a copy without symbols.
pub fn build(sh: &Shell, architecture: Architecture) -> Result<PathBuf> {
    let cargo = cmd!(sh, "cargo rustc --locked --release --package isis-xdp --bin isis-xdp");
    let (cargo, strip) = if architecture == Architecture::of_this_machine()? {
        (cargo, "strip")
    } else if architecture == Architecture::Arm64 {
        (cross::for_arm64(sh, cargo)?, cross::STRIP)
    } else {
        bail!("this machine cannot build for {architecture}; run `cargo xtask package arm64`");
    };
    // Only the last step gets the flag, so the dependencies are shared with other release builds.
    let built = cargo::executables_with_flags(cargo, &["-Ctarget-feature=+crt-static"])?;
    let built = built.program("isis-xdp")?;
    let stripped = built.with_extension("stripped");
    cmd!(sh, "{strip} -o {stripped} {built}").quiet().run()?;
    Ok(stripped)
}
