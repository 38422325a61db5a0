//! `cargo xtask package`. Each architecture has one static binary, which goes into every format.

pub mod binary;
mod contents;
mod debian;
mod image;
mod rpm;
mod tarball;

use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::{architecture::Architecture, setup};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What the packages of one architecture are made from.
pub struct Release {
    architecture: Architecture,
    pub binary: PathBuf,
    /// A binary that runs on this machine, to write the manual pages and the completions.
    generator: PathBuf,
    /// The time of the last commit in seconds since 1970, so that building again changes no date.
    time: String,
    /// Holds the packages, and nothing else.
    pub folder: PathBuf,
}

/// Builds every format for `architecture`, and prints the paths.
pub fn build(sh: &Shell, architecture: Architecture) -> Result<Release> {
    setup::install(sh, setup::PACKAGING)?;
    let native = Architecture::of_this_machine()?;
    let generator = binary::build(sh, native)?;
    let release = Release {
        architecture,
        binary: if architecture == native {
            generator.clone()
        } else {
            binary::build(sh, architecture)?
        },
        generator,
        time: cmd!(sh, "git log -1 --format=%ct")
            .quiet()
            .ignore_stderr()
            .read()
            .or_else(|_| cmd!(sh, "date +%s").quiet().read())?,
        folder: crate::target_dir().join(format!("package/{architecture}")),
    };
    sh.remove_path(&release.folder)?;
    sh.create_dir(&release.folder)?;
    let _time = sh.push_env("SOURCE_DATE_EPOCH", &release.time);
    for pack in [tarball::pack, debian::pack, rpm::pack, image::pack] {
        let scratch = sh.create_temp_dir()?;
        let _scratch = sh.push_dir(scratch.path());
        println!("{}", pack(sh, &release)?.display());
    }
    Ok(release)
}

impl Release {
    /// Writes a tar archive of `names` in the current folder. Root owns every file in the archive.
    fn tar(&self, sh: &Shell, archive: &Path, names: &[&str]) -> Result<()> {
        let time = &self.time;
        Ok(cmd!(sh, "tar --create --auto-compress --file {archive} --sort=name --mtime=@{time}")
            .args(["--owner=0", "--group=0", "--numeric-owner"])
            .args(names)
            .quiet()
            .run()?)
    }
}
