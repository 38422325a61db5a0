//! Picks the kernel object to embed, refuses an object that is older than its sources, and finds
//! the commit for `--version`.

#[path = "bpf/sources.rs"]
mod sources;

use std::{env, fs, io, path::Path, process::Command};

/// The commit that `--version` prints. A packager without a checkout can set it.
const COMMIT_VARIABLE: &str = "ISIS_XDP_COMMIT";

fn main() -> io::Result<()> {
    let workspace = Path::new(&env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join("..");
    for path in sources::SOURCES.iter().chain(&[sources::HASH]) {
        println!("cargo::rerun-if-changed={}", workspace.join(path).display());
    }
    println!("cargo::rerun-if-env-changed={}", sources::OBJECT_VARIABLE);

    if fs::read_to_string(workspace.join(sources::HASH)).unwrap_or_default()
        != sources::hash(&workspace)?
    {
        println!(
            "cargo::error={} was not built from these sources; run `cargo xtask build-ebpf`",
            sources::OBJECT
        );
    }
    let object = env::var_os(sources::OBJECT_VARIABLE)
        .map_or_else(|| workspace.join(sources::OBJECT), Into::into);
    println!("cargo::rustc-env=KERNEL_OBJECT={}", object.display());
    println!("cargo::rerun-if-env-changed={COMMIT_VARIABLE}");
    // Only for a release build, or each commit would rebuild the whole crate.
    if env::var_os(COMMIT_VARIABLE).is_none()
        && env::var("PROFILE").is_ok_and(|profile| profile == "release")
        && let Some(commit) = commit()
    {
        println!("cargo::rustc-env={COMMIT_VARIABLE}={commit}");
    }
    Ok(())
}

/// `None` outside a checkout. A copy of the sources may lie untracked in another repository.
fn commit() -> Option<String> {
    git(&["ls-files", "--error-unmatch", "build.rs"])?;
    let log = git(&["rev-parse", "--git-path", "logs/HEAD"])?;
    if Path::new(&log).exists() {
        println!("cargo::rerun-if-changed={log}");
    }
    git(&["rev-parse", "--short", "HEAD"])
}

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
