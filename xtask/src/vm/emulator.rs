//! QEMU from Debian's backports, unpacked under target/. Debian 12's own QEMU has no igb, and
//! installing it can make apt remove a newer `qemu-utils`.

use std::path::PathBuf;

use anyhow::Result;
use xshell::Shell;

use crate::{architecture::Architecture, archive::Archive, setup};

const COMMON_PACKAGES: [&str; 2] = ["qemu-system-common", "qemu-system-data"];

pub struct Emulator {
    folder: PathBuf,
    guest: Architecture,
}

impl Emulator {
    /// Installs only the libraries that QEMU needs.
    pub fn fetch(sh: &Shell, guest: Architecture) -> Result<Self> {
        let (name, packages): (&str, &[&str]) = match guest {
            Architecture::Amd64 => ("qemu", &["qemu-system-x86", "seabios"]),
            Architecture::Arm64 => ("qemu-arm64", &["qemu-system-arm"]),
        };
        let folder = crate::target_dir().join("vm").join(name);
        let list = folder.join("libraries");
        if !sh.path_exists(&list) {
            eprintln!("Downloading QEMU from bookworm-backports into {}", folder.display());
            let packages = packages.iter().chain(&COMMON_PACKAGES);
            let packages =
                Vec::from_iter(packages.map(|name| format!("{name}/bookworm-backports")));
            let mut libraries = Archive::backports(sh)?.unpack(sh, &packages, &folder)?;
            libraries.retain(|name| name.contains("lib"));
            sh.write_file(&list, libraries.join("\n"))?;
        }
        setup::install(sh, &Vec::from_iter(sh.read_file(list)?.lines()))?;
        Ok(Self { folder, guest })
    }

    /// The start of a command line: the program, and where its modules and firmware are.
    pub fn program(&self) -> Vec<String> {
        let folder = self.folder.display();
        let mut words = vec![
            "env".to_owned(),
            format!("QEMU_MODULE_DIR={folder}/usr/lib/x86_64-linux-gnu/qemu"),
            format!("{folder}/usr/bin/qemu-system-{}", self.guest.kernel_name()),
        ];
        for firmware in ["qemu", "seabios"] {
            words.extend(["-L".to_owned(), format!("{folder}/usr/share/{firmware}")]);
        }
        if self.guest == Architecture::Arm64 {
            // Newer processors authenticate pointers, which is slow to emulate.
            words.extend(["-machine", "virt", "-cpu", "neoverse-n1"].map(str::to_owned));
        }
        words
    }

    /// The guest kernel's name for the serial port.
    pub fn console(&self) -> &'static str {
        match self.guest {
            Architecture::Amd64 => "ttyS0",
            Architecture::Arm64 => "ttyAMA0",
        }
    }
}
