//! Installing what a task needs. It says so first, uses `sudo` only where root is needed, and never
//! removes a package.

use std::{env, path::PathBuf};

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

pub const DEMO: &[&str] = &["iproute2", "bpftool", "nftables"];
pub const TESTS: &[&str] = &[
    "iproute2",
    "bpftool",
    "tshark",
    "frr",
    "prometheus",
    "lldpd",
    "ethtool",
    "nftables",
    "util-linux",
    "systemd",
    "git",
    "graphviz",
    "chromium",
    "strace",
    "curl",
    "jq",
    "zstd",
    "lz4",
    "xz-utils",
    "bzip2",
];
pub const VIRTUAL_MACHINES: &[&str] = &["busybox-static", "cpio", "kmod", "xz-utils"];
pub const PACKAGING: &[&str] = &["binutils", "rpm"];
pub const PACKAGE_TESTS: &[&str] = &[
    "iproute2",
    "systemd",
    "git",
    "lintian",
    "busybox-static",
    "cpio",
    "umoci",
    "crun",
    // For the seccomp profile that CRI-O and Podman use by default.
    "golang-github-containers-common",
];
pub const BENCH: &[&str] = &["chromium", "iproute2", "ethtool", "tshark", "frr", "nftables"];

fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

pub fn explain_sudo() {
    if !is_root() {
        eprintln!(
            "Making network namespaces and loading BPF programs takes root, so that part runs with sudo"
        );
    }
}

/// A command that runs as root, with the given variables.
pub fn as_root<'a>(sh: &'a Shell, variables: &[(&str, String)]) -> Cmd<'a> {
    let command = if is_root() { cmd!(sh, "env") } else { cmd!(sh, "sudo env") };
    command.args(variables.iter().map(|(name, value)| format!("{name}={value}"))).quiet()
}

/// Includes the folders that an ordinary user's path lacks.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}

pub fn program(name: &str) -> Result<PathBuf> {
    find_program(name).with_context(|| format!("{name} is not installed"))
}

pub fn update_package_lists(sh: &Shell) -> Result<()> {
    as_root(sh, &[])
        .args(["apt-get", "update", "-qq"])
        .run()
        .context("cannot update the package lists")
}

/// Installs those of the Debian packages that are missing.
pub fn install(sh: &Shell, packages: &[&str]) -> Result<()> {
    if find_program("dpkg-query").is_none() {
        eprintln!(
            "This is not Debian, so nothing is installed. The task needs the equivalents of: {}",
            packages.join(" ")
        );
        return Ok(());
    }
    let is_installed = |package: &&str| {
        let status = cmd!(sh, "dpkg-query --show --showformat")
            .arg("${db:Status-Status}")
            .arg(package)
            .quiet()
            .ignore_stderr()
            .read();
        status.is_ok_and(|status| status == "installed")
    };
    let missing: Vec<&str> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!(
        "Installing Debian packages{}: {}",
        if is_root() { "" } else { " with sudo" },
        missing.join(" ")
    );
    update_package_lists(sh)?;
    let plan = cmd!(sh, "apt-get install --simulate --no-install-recommends")
        .args(&missing)
        .env("LC_ALL", "C")
        .quiet()
        .read()?;
    let removed: Vec<&str> =
        plan.lines().filter_map(|line| line.strip_prefix("Remv ")?.split(' ').next()).collect();
    ensure!(
        removed.is_empty(),
        "nothing was installed, because apt would remove {}; if you agree to that, run `sudo apt-get install {}` yourself",
        removed.join(" "),
        missing.join(" ")
    );
    // The tests start their own FRR, lldpd and Prometheus; the packages' services must not start
    // on the machine's real interfaces.
    let services: Vec<&str> = missing
        .iter()
        .copied()
        .filter(|package| ["frr", "lldpd", "prometheus"].contains(package))
        .collect();
    if !services.is_empty() && sh.path_exists("/run/systemd/system") {
        eprintln!(
            "Masking their services, which the tests do not use (`systemctl unmask` undoes it): {}",
            services.join(" ")
        );
        as_root(sh, &[]).args(["systemctl", "mask"]).args(services).run()?;
    }
    let install = as_root(sh, &[("DEBIAN_FRONTEND", "noninteractive".to_owned())]).args([
        "apt-get",
        "install",
        "-qq",
        "--yes",
        "--no-remove",
        "--no-install-recommends",
    ]);
    install.args(missing).ignore_stdout().run().context("the installation failed")
}
