//! The binaries of earlier releases, for the tests that upgrade from them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::cargo;

/// The upgrade tests name the same commits.
const COMMITS: [&str; 2] = ["d3a86fd", "be511e8"];

/// Returns a folder with an `isis-xdp-COMMIT` for each release.
pub fn build_all(sh: &Shell) -> Result<PathBuf> {
    let folder = sh.create_dir(crate::target_dir().join("releases"))?;
    for commit in COMMITS {
        let binary = folder.join(format!("isis-xdp-{commit}"));
        if !sh.path_exists(&binary) {
            build(sh, commit, &binary)?;
        }
    }
    Ok(folder)
}

/// The build is unoptimised, and shares its dependencies with the other such builds.
fn build(sh: &Shell, commit: &str, binary: &Path) -> Result<()> {
    let folder = binary.with_extension("source");
    eprintln!("Building the release {commit}, to test the upgrade from it");
    let sources = cmd!(sh, "git archive {commit}").quiet().output().with_context(|| {
        format!("this checkout lacks the commit {commit}; run `git fetch --unshallow`")
    })?;
    cargo::forget_unoptimised_commit(sh)?;
    let _folder = sh.push_dir(sh.create_dir(&folder)?);
    cmd!(sh, "tar --extract").stdin(sources.stdout).quiet().run()?;
    cargo::unoptimised(cmd!(sh, "cargo install --quiet --locked --path isis-user --root ."))
        .run()?;
    std::fs::rename(folder.join("bin/isis-xdp"), binary)?;
    Ok(sh.remove_path(folder)?)
}
