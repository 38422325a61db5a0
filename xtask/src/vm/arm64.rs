//! An arm64 guest. This machine's programs cannot run there, so the guest's file system is made
//! from Debian's arm64 packages.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use super::{
    PASSED, image,
    kernel::{Build, Kernel},
    test_command,
};
use crate::archive::Archive;

const KERNEL: &str = "6.12";
const PACKAGES: [&str; 4] = ["busybox-static", "iproute2", "nftables", "ethtool"];
const MODULES: [&str; 9] = [
    "veth",
    "dummy",
    "bonding",
    "8021q",
    "bridge",
    "nf_tables",
    "nft_fwd_netdev",
    "nft_numgen",
    "nft_limit",
];
const TESTS: [&str; 2] = [
    "conformance::the_kernel_agrees_on_every_rule",
    "probes::on_a_bond_with_lacp_up_a_dead_member_is_named",
];

const PREPARATION: &str = "#!/bin/busybox sh
export PATH=/usr/bin:/usr/sbin:/bin:/sbin
busybox mkdir -p /proc /sys /dev /run /tmp
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t devtmpfs dev /dev
for module in /modules/*; do busybox insmod $module; done
busybox uname -m
isis-xdp --version";

/// Both `binary` and `tests` are built for arm64.
pub fn test(sh: &Shell, binary: &Path, tests: &Path) -> Result<()> {
    let (kernel, programs) = (Kernel::fetch(sh, KERNEL, Build::CloudArm64)?, fetch_programs(sh)?);
    let folder = kernel.folder.join("image");
    sh.remove_path(&folder)?;
    cmd!(sh, "cp --archive {programs} {folder}").quiet().run()?;
    let _folder = sh.push_dir(&folder);
    sh.copy_file(binary, "usr/bin/isis-xdp")?;
    sh.copy_file(tests, "system")?;
    image::add_modules(sh, &kernel, &MODULES)?;
    // One test at a time, because the rules table must be compared before its purges expire, in 60 s.
    let init = format!("{PREPARATION}\n{}\nbusybox poweroff -f\n", test_command(&TESTS, 1));
    let initramfs = image::pack(sh, &kernel, &init)?;

    eprintln!("Booting Linux {} in QEMU; its output follows when it has finished", kernel.release);
    let console = kernel.boot(&initramfs, false)?;
    println!("--- Linux {}\n{console}", kernel.release);
    ensure!(console.contains(PASSED), "the tests failed on arm64");
    // A name that matches no test is not an error to the test executable.
    ensure!(
        console.contains(&format!("ok. {} passed", TESTS.len())),
        "one of these tests no longer exists: {}",
        TESTS.join(" ")
    );
    Ok(())
}

fn fetch_programs(sh: &Shell) -> Result<PathBuf> {
    let folder = crate::target_dir().join("vm/programs-arm64");
    let stamp = folder.join("unpacked");
    if !sh.path_exists(&stamp) {
        eprintln!("Downloading {} for arm64 into {}", PACKAGES.join(" "), folder.display());
        let archive = Archive::arm64(sh)?;
        archive.unpack(sh, &archive.with_libraries(sh, &PACKAGES)?, &folder)?;
        sh.write_file(stamp, "")?;
    }
    Ok(folder)
}
