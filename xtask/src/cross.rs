//! Compiling for arm64 on an amd64 machine, with Debian's Rust compiler and its arm64 standard library.

use anyhow::Result;
use xshell::{Cmd, Shell, cmd};

use crate::{archive::Archive, setup};

const TARGET: &str = "aarch64-unknown-linux-gnu";
const PACKAGES: &[&str] = &["rustc-web", "gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"];
const STANDARD_LIBRARY: &str = "libstd-rust-web-dev";
pub const STRIP: &str = "aarch64-linux-gnu-strip";

/// Makes a cargo command build for arm64, and installs what that needs.
pub fn for_arm64<'a>(sh: &'a Shell, cargo: Cmd<'a>) -> Result<Cmd<'a>> {
    setup::install(sh, PACKAGES)?;
    let folder = crate::target_dir().join("arm64");
    let (library, stamp) = (folder.join("std"), folder.join("std/version"));
    // A compiler accepts only the standard library that was built with it.
    let version = cmd!(sh, "dpkg-query --show --showformat")
        .args(["${Version}", "rustc-web"])
        .quiet()
        .read()?;
    if sh.read_file(&stamp).ok().as_ref() != Some(&version) {
        eprintln!("Downloading Rust's standard library for arm64 into {}", library.display());
        let package = format!("{STANDARD_LIBRARY}={version}");
        Archive::arm64(sh)?.unpack(sh, &[package], &library).map_err(|error| {
            error.context("if Debian has a newer compiler, run `sudo apt-get install rustc-web`")
        })?;
        sh.write_file(stamp, version)?;
    }
    Ok(cargo
        .args(["--target", TARGET, "--target-dir"])
        .arg(folder.join("build"))
        .env("RUSTC", "/usr/bin/rustc")
        .env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc")
        .env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}/usr", library.display())))
}
