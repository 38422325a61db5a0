//! Another implementation of STAMP, for the tests that check ours against it.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::cargo;

const VERSION: &str = "1.0.0";

/// The tests need only its answers. The benchmark needs its speed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Unoptimised,
    Optimised,
}

/// Returns the folder that has the program.
pub fn install(sh: &Shell, build: Build) -> Result<PathBuf> {
    let suffix = if build == Build::Optimised { "-optimised" } else { "" };
    let root = crate::target_dir().join(format!("stamp-suite-{VERSION}{suffix}"));
    if !sh.path_exists(root.join("bin/stamp-suite")) {
        eprintln!("Installing stamp-suite {VERSION} with cargo, into {}", root.display());
        let install = cmd!(
            sh,
            "cargo install stamp-suite --quiet --locked --version {VERSION} --root {root}"
        );
        match build {
            Build::Unoptimised => cargo::unoptimised(install).run()?,
            Build::Optimised => install.run()?,
        }
    }
    Ok(root.join("bin"))
}
