//! One of Debian's kernels: fetching it, and booting it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::{emulator::Emulator, nics};
use crate::{
    architecture::Architecture,
    archive::Archive,
    setup::{self, program},
};

const TIME_LIMIT: &str = "1500";
const MACHINE: &str = "-accel tcg -m 2048 -display none -monitor none -serial stdio -no-reboot";
/// With addresses that are not random, the emulator translates each program only once.
const COMMAND_LINE: &str = "quiet loglevel=3 panic=-1 mitigations=off norandmaps init_on_alloc=0";

/// Only the full builds have drivers for hardware.
#[derive(Clone, Copy)]
pub enum Build {
    Cloud,
    Full,
    CloudArm64,
}

pub struct Kernel {
    pub folder: PathBuf,
    pub release: String,
    emulator: Emulator,
}

impl Kernel {
    /// Unpacks the kernel, and the QEMU that boots it, under target/.
    pub fn fetch(sh: &Shell, version: &str, build: Build) -> Result<Self> {
        let (name, flavour, architecture) = match build {
            Build::Cloud => (version.to_owned(), "cloud-amd64", Architecture::Amd64),
            Build::Full => (format!("{version}-full"), "amd64", Architecture::Amd64),
            Build::CloudArm64 => (format!("{version}-arm64"), "cloud-arm64", Architecture::Arm64),
        };
        let folder = crate::target_dir().join("vm").join(name);
        let emulator = Emulator::fetch(sh, architecture)?;
        let stamp = folder.join("release");
        if let Ok(release) = sh.read_file(&stamp) {
            return Ok(Self { folder, release, emulator });
        }
        let archive = match architecture {
            Architecture::Amd64 => Archive::of_this_machine(sh)?,
            Architecture::Arm64 => Archive::arm64(sh)?,
        };
        let newest = |package: String| {
            let dependencies = archive.dependencies(sh, &package);
            let release = dependencies.iter().find_map(|name| name.strip_prefix("linux-image-"))?;
            release.starts_with(&format!("{version}.")).then(|| release.to_owned())
        };
        let packages =
            [format!("linux-image-{version}-{flavour}"), format!("linux-image-{flavour}")];
        let release = packages.into_iter().find_map(newest).with_context(|| {
            format!(
                "apt has no Linux {version}; these tests need Debian 12 with its security archive"
            )
        })?;
        eprintln!("Downloading Linux {release} into {}", folder.display());
        archive.unpack(sh, &[format!("linux-image-{release}")], &folder)?;
        let _folder = sh.push_dir(&folder);
        if !sh.path_exists("lib") {
            std::os::unix::fs::symlink("usr/lib", folder.join("lib"))?;
        }
        sh.cmd(program("depmod")?).args(["--basedir", ".", &release]).quiet().run()?;
        sh.write_file(stamp, &release)?;
        Ok(Self { folder, release, emulator })
    }

    /// Returns all that the console printed. Without NICs, the guest has no network device.
    pub fn boot(&self, initramfs: &Path, has_nics: bool) -> Result<String> {
        let (sh, image) =
            (Shell::new()?, self.folder.join(format!("boot/vmlinuz-{}", self.release)));
        let timeout = ["timeout", TIME_LIMIT];
        let qemu = if has_nics {
            setup::as_root(&sh, &[]).args(timeout).args(nics::command(&self.emulator))
        } else {
            cmd!(sh, "env {timeout...}").args(self.emulator.program()).args(["-nic", "none"])
        };
        let qemu = qemu
            .args(MACHINE.split(' '))
            // One CPU is emulated far faster, but drivers set up their queues by the number of CPUs.
            .args(["-smp", if has_nics { "2" } else { "1" }])
            .arg("-kernel")
            .arg(image)
            .arg("-initrd")
            .arg(initramfs)
            .args(["-append", &format!("console={} {COMMAND_LINE}", self.emulator.console())]);
        let output = qemu.quiet().ignore_status().output()?;
        Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).replace('\r', ""))
    }
}
