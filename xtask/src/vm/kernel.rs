//! One of Debian's kernels: fetching it, and booting it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::setup::{self, program};

const TIME_LIMIT: &str = "900";

pub struct Kernel {
    pub folder: PathBuf,
    pub release: String,
}

impl Kernel {
    /// Unpacks the package under target/, and installs nothing.
    pub fn fetch(sh: &Shell, version: &str, packages: [&str; 2]) -> Result<Self> {
        let folder = crate::target_dir().join("vm").join(version);
        let stamp = folder.join("release");
        if let Ok(release) = sh.read_file(&stamp) {
            return Ok(Self { folder, release });
        }
        setup::update_package_lists(sh)?;
        let newest = |package: &str| {
            let dependencies = cmd!(sh, "apt-cache depends {package}")
                .env("LC_ALL", "C")
                .quiet()
                .ignore_stderr()
                .read()
                .ok()?;
            let release = dependencies
                .lines()
                .find_map(|line| line.trim().strip_prefix("Depends: linux-image-"))?;
            release.starts_with(&format!("{version}.")).then(|| release.to_owned())
        };
        let release = packages.into_iter().find_map(newest).with_context(|| {
            format!(
                "apt has no Linux {version}; these tests need Debian 12 with its security archive"
            )
        })?;
        eprintln!("Downloading Linux {release} into {}", folder.display());
        sh.remove_path(&folder)?;
        let _folder = sh.push_dir(sh.create_dir(&folder)?);
        cmd!(sh, "apt-get download -qq linux-image-{release}").quiet().ignore_stderr().run()?;
        let package = sh.read_dir(".")?.pop().context("nothing was downloaded")?;
        cmd!(sh, "dpkg-deb --extract {package} .").quiet().run()?;
        sh.remove_path(package)?;
        if !sh.path_exists("lib") {
            std::os::unix::fs::symlink("usr/lib", folder.join("lib"))?;
        }
        sh.cmd(program("depmod")?).args(["--basedir", ".", &release]).quiet().run()?;
        sh.write_file(stamp, &release)?;
        Ok(Self { folder, release })
    }

    /// Returns all that the console printed. The guest has no network device.
    pub fn boot(&self, initramfs: &Path) -> Result<String> {
        let (sh, image) =
            (Shell::new()?, self.folder.join(format!("boot/vmlinuz-{}", self.release)));
        let qemu = cmd!(
            sh,
            "timeout {TIME_LIMIT} qemu-system-x86_64 -accel tcg -smp 2 -m 2048 -nic none -display none -monitor none -serial stdio -no-reboot"
        );
        let qemu = qemu
            .arg("-kernel")
            .arg(image)
            .arg("-initrd")
            .arg(initramfs)
            .args(["-append", "console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off"]);
        let output = qemu.quiet().ignore_status().output()?;
        Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).replace('\r', ""))
    }
}
