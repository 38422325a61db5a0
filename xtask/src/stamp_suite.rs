//! Another implementation of STAMP, for the tests that check ours against it.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

const VERSION: &str = "1.0.0";

/// Returns the folder that has the program.
pub fn install(sh: &Shell) -> Result<PathBuf> {
    let root = crate::target_dir().join(format!("stamp-suite-{VERSION}"));
    if !sh.path_exists(root.join("bin/stamp-suite")) {
        eprintln!("Installing stamp-suite {VERSION} with cargo, into {}", root.display());
        cmd!(
            sh,
            "cargo install stamp-suite --quiet --locked --debug --version {VERSION} --root {root}"
        )
        .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0")
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .run()?;
    }
    Ok(root.join("bin"))
}
