//! Building with cargo, and finding what it built.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Cmd, Shell, cmd};

pub struct Executable {
    pub name: String,
    pub path: PathBuf,
    pub is_test: bool,
}

pub struct Executables(pub Vec<Executable>);

/// Builds without optimisation, for a program whose speed no test depends on. All such builds share
/// one folder, so their dependencies are compiled once.
pub fn unoptimised(cargo: Cmd<'_>) -> Cmd<'_> {
    cargo
        .args(["--profile", "quick", "--config"])
        .arg(crate::workspace().join(".cargo/config.toml"))
        .arg("--target-dir")
        .arg(crate::target_dir())
}

/// Call this before an unoptimised build of another commit. Otherwise cargo would reuse the crates
/// of the commit that it built last.
pub fn forget_unoptimised_commit(sh: &Shell) -> Result<()> {
    let clean = cmd!(sh, "cargo clean --quiet --package isis-common --package isis-xdp");
    Ok(unoptimised(clean).quiet().run()?)
}

/// Installs the last commit under target/, as a user would from its URL.
pub fn install_last_commit(sh: &Shell) -> Result<PathBuf> {
    let url = format!("file://{}", crate::workspace().display());
    let root = crate::target_dir().join("installed");
    let install = cmd!(sh, "cargo install --locked --force --git {url} isis-xdp --root {root}");
    forget_unoptimised_commit(sh)?;
    unoptimised(install).run()?;
    Ok(root.join("bin/isis-xdp"))
}

pub fn executables(cargo: Cmd<'_>) -> Result<Executables> {
    executables_with_flags(cargo, &[])
}

/// `rustc_flags` are for the command `cargo rustc`.
pub fn executables_with_flags(cargo: Cmd<'_>, rustc_flags: &[&str]) -> Result<Executables> {
    eprintln!("$ {cargo}");
    let mut cargo = cargo.arg("--message-format=json-render-diagnostics");
    if !rustc_flags.is_empty() {
        cargo = cargo.arg("--").args(rustc_flags);
    }
    let messages = cargo.read()?;
    let executable = |message: Value| {
        let (name, path) = (
            message["target"]["name"].as_str()?.to_owned(),
            message["executable"].as_str()?.into(),
        );
        Some(Executable { name, path, is_test: message["profile"]["test"] == true })
    };
    Ok(Executables(
        messages.lines().filter_map(|line| executable(serde_json::from_str(line).ok()?)).collect(),
    ))
}

impl Executables {
    pub fn program(&self, name: &str) -> Result<&Path> {
        self.find(name, false)
    }

    pub fn test(&self, name: &str) -> Result<&Path> {
        self.find(name, true)
    }

    fn find(&self, name: &str, is_test: bool) -> Result<&Path> {
        let found = self
            .0
            .iter()
            .find(|executable| executable.name == name && executable.is_test == is_test);
        Ok(&found.with_context(|| format!("cargo built no {name}"))?.path)
    }
}
