//! The last release's binary, for the tests that upgrade from it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::cargo;

const COMMIT: &str = "d3a86fd";

pub fn build(sh: &Shell) -> Result<PathBuf> {
    let folder = crate::target_dir().join(format!("release-{COMMIT}"));
    let binary = folder.join("bin/isis-xdp");
    if sh.path_exists(&binary) {
        return Ok(binary);
    }
    eprintln!("Building the release {COMMIT}, to test the upgrade from it");
    let sources = cmd!(sh, "git archive {COMMIT}").quiet().output().with_context(|| {
        format!("this checkout lacks the commit {COMMIT}; run `git fetch --unshallow`")
    })?;
    cargo::forget_unoptimised_commit(sh)?;
    let _folder = sh.push_dir(sh.create_dir(&folder)?);
    cmd!(sh, "tar --extract").stdin(sources.stdout).quiet().run()?;
    cargo::unoptimised(cmd!(
        sh,
        "cargo install --quiet --locked --debug --path isis-user --root ."
    ))
    .run()?;
    Ok(binary)
}
