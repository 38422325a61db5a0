//! Emulated NICs that real drivers take for their hardware, each cabled to another in the same guest.

use std::{
    fmt::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use crate::setup;

pub const MODULES: [&str; 5] = ["virtio_pci", "virtio_net", "e1000e", "vmxnet3", "igb"];

/// With checksums and segments left to the guest, as hypervisors offer it.
const VIRTIO: &str = "virtio-net-pci";
/// Hands the guest only whole, checksummed frames.
const PLAIN_VIRTIO: &str = "virtio-net-pci,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off,guest_uso4=off,guest_uso6=off";

/// In the guest, `igb0` and `igb1` lead to the virtio NICs `igb0-far` and `igb1-far`, and so on.
const MODELS: [(&str, &str); 5] = [
    ("virtio", VIRTIO),
    ("plain", PLAIN_VIRTIO),
    ("e1000e", "e1000e"),
    ("vmxnet", "vmxnet3"),
    ("igb", "igb"),
];
const PORTS: usize = 2;

/// Debian 12's own QEMU has no igb, and installing it can make apt remove a newer `qemu-utils`.
const BACKPORTS: [&str; 4] =
    ["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"];

/// Each NIC's name and device. The two ends of a cable follow each other.
fn nics() -> impl Iterator<Item = (String, &'static str)> {
    MODELS.into_iter().flat_map(|(name, device)| {
        (0..PORTS).flat_map(move |port| {
            [(format!("{name}{port}"), device), (format!("{name}{port}-far"), VIRTIO)]
        })
    })
}

/// QEMU's vmxnet3 forgets the address that a bond gives it, so its ports are born with the same.
fn mac(index: usize, device: &str) -> String {
    format!("02:86:68:00:00:{:02x}", if device == "vmxnet3" { 0xff } else { index })
}

/// For the guest's shell, since the kernel's own names follow the order of probing. Of the NICs
/// that share an address, busybox gives the first the name that is listed last.
pub fn naming() -> String {
    let names =
        nics().enumerate().map(|(index, (name, device))| format!("{name} {}", mac(index, device)));
    let mut names = Vec::from_iter(names);
    names.reverse();
    format!("nameif {}", names.join(" "))
}

/// QEMU from Debian's backports, unpacked under target/.
pub struct Emulator(PathBuf);

impl Emulator {
    /// Installs only the libraries that QEMU needs, and leaves apt's list of sources alone.
    pub fn fetch(sh: &Shell) -> Result<Self> {
        let folder = crate::target_dir().join("vm/qemu");
        let list = folder.join("libraries");
        if !sh.path_exists(&list) {
            sh.write_file(&list, Self::unpack(sh, &folder)?.join("\n"))?;
        }
        setup::install(sh, &Vec::from_iter(sh.read_file(list)?.lines()))?;
        Ok(Self(folder))
    }

    /// Returns the packages of the libraries that QEMU depends on.
    fn unpack(sh: &Shell, folder: &Path) -> Result<Vec<String>> {
        eprintln!("Downloading QEMU from bookworm-backports into {}", folder.display());
        setup::update_package_lists(sh)?;
        let archives = cmd!(sh, "apt-get indextargets --format $(REPO_URI)")
            .args(["Origin: Debian", "Codename: bookworm"])
            .quiet()
            .read()?;
        let archive = archives.lines().next().context("apt has no source for Debian 12")?;
        sh.remove_path(folder)?;
        let _folder = sh.push_dir(sh.create_dir(folder)?);
        sh.create_dir("lists/partial")?;
        sh.write_file(
            "sources.list",
            format!("deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] {archive} bookworm-backports main\n"),
        )?;
        let apt = || {
            cmd!(sh, "apt-get -qq -oDir::Etc::SourceList={folder}/sources.list -oDir::Etc::SourceParts=- -oDir::State::Lists={folder}/lists -oDir::Cache={folder}")
                .quiet()
                .ignore_stderr()
        };
        apt().arg("update").run().context("cannot read Debian's bookworm-backports")?;
        apt()
            .arg("download")
            .args(BACKPORTS.map(|name| format!("{name}/bookworm-backports")))
            .run()?;
        let mut libraries = Vec::new();
        for package in sh.read_dir(".")? {
            if package.extension().is_some_and(|extension| extension == "deb") {
                let depends = cmd!(sh, "dpkg-deb --field {package} Depends").quiet().read()?;
                let names = depends.split(',').filter_map(|item| item.split_whitespace().next());
                libraries.extend(names.filter(|name| name.contains("lib")).map(str::to_owned));
                cmd!(sh, "dpkg-deb --extract {package} .").quiet().run()?;
                sh.remove_path(package)?;
            }
        }
        libraries.sort();
        libraries.dedup();
        ensure!(!libraries.is_empty(), "no QEMU package was downloaded");
        Ok(libraries)
    }

    /// The start of a command line: the program, and where its modules and firmware are.
    pub fn program(&self) -> Vec<String> {
        let folder = self.0.display();
        let mut words = vec![
            "env".to_owned(),
            format!("QEMU_MODULE_DIR={folder}/usr/lib/x86_64-linux-gnu/qemu"),
            format!("{folder}/usr/bin/qemu-system-x86_64"),
        ];
        for firmware in ["qemu", "seabios"] {
            words.extend(["-L".to_owned(), format!("{folder}/usr/share/{firmware}")]);
        }
        words
    }

    /// The start of a command line for root. The taps are in a network namespace that ends with it.
    pub fn command(&self) -> Vec<String> {
        let mut words: Vec<String> =
            ["unshare", "--net", "sh", "-ec", &cabling(), "sh"].map(str::to_owned).into();
        words.extend(self.program());
        let mut options = "-machine q35 -nodefaults".to_owned();
        for (index, (_, device)) in nics().enumerate() {
            let mut bus = "pcie.0".to_owned();
            // The driver gives up on an igb that is not behind a PCI Express port.
            if device == "igb" {
                bus = format!("port{index}");
                _ = write!(options, " -device pcie-root-port,id={bus},chassis={index}");
            }
            _ = write!(
                options,
                " -netdev tap,id=tap{index},ifname=tap{index},script=no,downscript=no -device {device},netdev=tap{index},bus={bus},romfile=,mac={}",
                mac(index, device)
            );
        }
        words.extend(options.split(' ').map(str::to_owned));
        words
    }
}

/// A script that joins the taps in pairs, and then runs its arguments. A bridge would keep LACP.
fn cabling() -> String {
    let taps = 0..nics().count();
    let links: String = taps
        .clone()
        .map(|tap| {
            format!("tuntap add tap{tap} mode tap vnet_hdr\nlink set tap{tap} addrgenmode none\nlink set tap{tap} mtu 9500 up\n")
        })
        .collect();
    let wires: String = taps
        .map(|tap| {
            format!("qdisc add dev tap{tap} ingress\nfilter add dev tap{tap} ingress u32 match u32 0 0 action mirred egress redirect dev tap{}\n", tap ^ 1)
        })
        .collect();
    format!(
        "PATH=$PATH:/usr/sbin:/sbin; echo '{links}' | ip -batch -; echo '{wires}' | tc -batch -; exec \"$@\""
    )
}
