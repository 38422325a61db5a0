//! The tarball, for a host of any distribution.

use std::path::PathBuf;

use anyhow::Result;
use xshell::Shell;

use super::{
    Release, VERSION,
    contents::{self, Layout},
};

const LAYOUT: Layout = Layout {
    binary: "isis-xdp",
    unit: "isis-xdp.service",
    config: "config.toml",
    documents_folder: ".",
    data_folder: ".",
    manual_folder: "man1",
    bash_completion: "completions/isis-xdp.bash",
    zsh_completion: "completions/_isis-xdp",
    fish_completion: "completions/isis-xdp.fish",
};

pub fn pack(sh: &Shell, release: &Release) -> Result<PathBuf> {
    let name = format!("isis-xdp-{VERSION}-linux-{}", release.architecture);
    {
        let _root = sh.push_dir(sh.create_dir(&name)?);
        contents::install(sh, release, &LAYOUT)?;
    }
    let tarball = release.folder.join(format!("{name}.tar.gz"));
    release.tar(sh, &tarball, &[&name])?;
    Ok(tarball)
}
