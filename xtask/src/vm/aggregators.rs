//! Open vSwitch and teamd for the guests. They are unpacked under target/ and not installed,
//! because their packages would start services on this machine.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::archive::Archive;

const PACKAGES: [&str; 3] = ["openvswitch-switch", "openvswitch-common", "libteam-utils"];
/// Each file's place in its package, and its folder in the guest.
const FILES: [(&str, &str); 8] = [
    ("usr/lib/openvswitch-switch/ovs-vswitchd", "usr/bin"),
    ("usr/sbin/ovsdb-server", "usr/bin"),
    ("usr/bin/ovsdb-tool", "usr/bin"),
    ("usr/bin/ovs-vsctl", "usr/bin"),
    ("usr/bin/ovs-appctl", "usr/bin"),
    ("usr/bin/teamd", "usr/bin"),
    ("usr/bin/teamdctl", "usr/bin"),
    ("usr/share/openvswitch/vswitch.ovsschema", "usr/share/openvswitch"),
];
const LIBRARY_FOLDERS: [&str; 2] = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"];

/// Returns the folder that holds the packages, and the libraries that this machine lacks.
fn fetch(sh: &Shell) -> Result<PathBuf> {
    let folder = crate::target_dir().join("vm/aggregators");
    let stamp = folder.join("unpacked");
    if sh.path_exists(&stamp) {
        return Ok(folder);
    }
    eprintln!("Downloading Open vSwitch and teamd into {}", folder.display());
    let archive = Archive::of_this_machine(sh)?;
    archive.unpack(sh, &archive.with_libraries(sh, &PACKAGES)?, &folder)?;
    sh.write_file(stamp, "")?;
    Ok(folder)
}

/// Copies the programs and their libraries into the current folder, which is a guest's root.
pub fn add_to_root(sh: &Shell) -> Result<()> {
    let folder = fetch(sh)?;
    for (file, guest_folder) in FILES {
        sh.copy_file(folder.join(file), sh.create_dir(guest_folder)?)?;
    }
    let programs = FILES.iter().filter(|(_, guest_folder)| *guest_folder == "usr/bin");
    let needed = cmd!(sh, "ldd")
        .args(programs.map(|(file, _)| folder.join(file)))
        .env(
            "LD_LIBRARY_PATH",
            std::env::join_paths(LIBRARY_FOLDERS.map(|libraries| folder.join(libraries)))?,
        )
        .quiet()
        .read()?;
    let guest_libraries = sh.create_dir(LIBRARY_FOLDERS[1])?;
    for line in needed.lines() {
        if let Some(library) = line.split_once(" => ").and_then(|(_, rest)| rest.split(' ').next())
        {
            sh.copy_file(library, &guest_libraries)?;
        }
    }
    // Open vSwitch's resolver complains without this file.
    Ok(sh.write_file("etc/resolv.conf", "")?)
}
