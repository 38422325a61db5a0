//! A program that checks manifests against Kubernetes' schemas, which come with the program.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::setup;

const VERSION: &str = "1.37.0";

/// Returns the folder that has the program, and a `python3` that can read YAML.
pub fn install(sh: &Shell) -> Result<PathBuf> {
    let root = crate::target_dir().join(format!("kubernetes-validate-{VERSION}"));
    if !sh.path_exists(root.join("bin/kubernetes-validate")) {
        setup::install(sh, &["python3-venv"])?;
        eprintln!("Installing kubernetes-validate {VERSION} with pip, into {}", root.display());
        cmd!(sh, "/usr/bin/python3 -m venv {root}").quiet().run()?;
        cmd!(sh, "{root}/bin/pip install --quiet kubernetes-validate=={VERSION}").quiet().run()?;
    }
    Ok(root.join("bin"))
}
