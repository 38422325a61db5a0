//! Another implementation of STAMP, for the tests that check ours against it.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::cargo;

const VERSION: &str = "1.0.0";

/// Returns the folder that has the program.
pub fn install(sh: &Shell) -> Result<PathBuf> {
    let root = crate::target_dir().join(format!("stamp-suite-{VERSION}"));
    if !sh.path_exists(root.join("bin/stamp-suite")) {
        eprintln!("Installing stamp-suite {VERSION} with cargo, into {}", root.display());
        cargo::unoptimised(cmd!(
            sh,
            "cargo install stamp-suite --quiet --locked --debug --version {VERSION} --root {root}"
        ))
        .run()?;
    }
    Ok(root.join("bin"))
}
