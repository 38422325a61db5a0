//! The RPM.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use super::{
    Release, VERSION,
    contents::{self, Layout},
    debian,
};

const LAYOUT: Layout = Layout {
    unit: "usr/lib/systemd/system/isis-xdp.service",
    zsh_completion: "usr/share/zsh/site-functions/_isis-xdp",
    ..debian::LAYOUT
};

pub fn pack(sh: &Shell, release: &Release) -> Result<PathBuf> {
    let (scratch, tree) = (sh.current_dir(), sh.create_dir("tree")?);
    {
        let _tree = sh.push_dir(&tree);
        contents::install(sh, release, &LAYOUT)?;
    }
    let architecture = release.architecture.kernel_name();
    let name = format!("isis-xdp-{VERSION}-1.{architecture}.rpm");
    let macros = [
        format!("package_version {VERSION}"),
        format!("package_tree {}", tree.display()),
        format!("_topdir {}", scratch.display()),
        // Otherwise rpmbuild makes a database in the user's home folder.
        format!("_dbpath {}/database", scratch.display()),
        format!("_rpmdir {}", release.folder.display()),
        format!("_rpmfilename {name}"),
    ];
    cmd!(sh, "rpmbuild -bb --quiet --target {architecture}-linux")
        .args(macros.map(|definition| format!("--define={definition}")))
        .arg(crate::workspace().join("packaging/rpm/isis-xdp.spec"))
        .quiet()
        .ignore_stdout()
        .run()?;
    Ok(release.folder.join(name))
}
