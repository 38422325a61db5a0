//! `cargo xtask test`.

use std::{collections::BTreeSet, env, path::Path};

use anyhow::Result;
use clap::{Args, ValueEnum};
use xshell::{Cmd, Shell, cmd};

use crate::{
    architecture::Architecture, cargo, cross, ebpf::Toolchain, kubernetes_validate, package,
    release, setup, sources, stamp_suite, vm,
};

/// The test executable that needs root.
const SYSTEM: &str = "system";
/// The system tests that need other programs built from source, which takes minutes.
const NEED_INSTALLS: [&str; 2] = ["upgrade::", "stamp_suite"];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Unit tests, and the system tests on this kernel
    Here,
    /// Bonds, and a choice of the other system tests, on Debian's kernels in QEMU
    Vm,
    /// Real NIC drivers on emulated NICs, on the same kernels; not run by default
    Drivers,
    /// With programs that cargo installs: the last commit, the releases, stamp-suite; not run by default
    Install,
    /// The kernel's tests again, with the object rebuilt from source; not run by default
    Rebuilt,
    /// The release build for this machine, in every package format; not run by default
    Packages,
    /// The arm64 packages, and their binary in QEMU; not run by default
    Arm64,
}

#[derive(Args)]
pub struct Options {
    #[arg(default_values = ["here", "vm"])]
    parts: Vec<Part>,
    /// Run only the system tests whose names contain this
    #[arg(long)]
    filter: Option<String>,
}

impl Part {
    fn debian_packages(self) -> &'static [&'static [&'static str]] {
        match self {
            Self::Here | Self::Install | Self::Rebuilt => &[setup::TESTS],
            Self::Vm | Self::Drivers => &[setup::TESTS, setup::VIRTUAL_MACHINES],
            Self::Packages => &[setup::PACKAGING, setup::PACKAGE_TESTS],
            Self::Arm64 => &[setup::PACKAGING, setup::PACKAGE_TESTS, setup::VIRTUAL_MACHINES],
        }
    }
}

pub fn run(sh: &Shell, options: &Options) -> Result<()> {
    let needed = options.parts.iter().flat_map(|part| part.debian_packages().concat());
    setup::install(sh, &Vec::from_iter(BTreeSet::from_iter(needed)))?;
    let filter = options.filter.as_deref();
    setup::explain_sudo();
    for part in &options.parts {
        match part {
            Part::Here => here(sh, filter)?,
            Part::Vm => in_guests(sh, filter)?,
            Part::Drivers => in_guests(sh, filter.or(Some(vm::DRIVER_TESTS)))?,
            Part::Install => install(sh)?,
            Part::Rebuilt => rebuilt(sh)?,
            Part::Packages => packages(sh, filter)?,
            Part::Arm64 => arm64(sh)?,
        }
    }
    Ok(())
}

fn build_everything(sh: &Shell) -> Cmd<'_> {
    cmd!(sh, "cargo test --locked --workspace --no-run")
}

fn build_system_tests(sh: &Shell) -> Cmd<'_> {
    build_everything(sh).args(["--test", SYSTEM])
}

fn here(sh: &Shell, filter: Option<&str>) -> Result<()> {
    let built = cargo::executables(build_everything(sh))?;
    for test in &built.0 {
        if test.is_test && test.name != SYSTEM && filter.is_none() {
            sh.cmd(&test.path).arg("--quiet").run()?;
        }
    }
    let mut arguments = NEED_INSTALLS.map(|name| ["--skip", name]).concat();
    arguments.extend(filter);
    system_tests(sh, built.test(SYSTEM)?, &[], &arguments)?;
    Ok(cmd!(sh, "cargo test --locked --workspace --doc --quiet").run()?)
}

fn in_guests(sh: &Shell, filter: Option<&str>) -> Result<()> {
    let built = cargo::executables(build_everything(sh))?;
    vm::test(sh, built.program("isis-xdp")?, built.test(SYSTEM)?, filter)
}

fn install(sh: &Shell) -> Result<()> {
    let built = cargo::executables(build_everything(sh))?;
    let stamp_suite = stamp_suite::install(sh, stamp_suite::Build::Unoptimised)?;
    let releases = release::build_all(sh)?;
    let variables = [
        ("ISIS_XDP_INSTALLED", cargo::install_last_commit(sh)?.display().to_string()),
        ("PATH", format!("{}:{}:{}", stamp_suite.display(), releases.display(), env::var("PATH")?)),
    ];
    let arguments = ["--include-ignored", "installed::from_cargo_install"];
    system_tests(sh, built.test(SYSTEM)?, &variables, &[arguments, NEED_INSTALLS].concat())
}

fn rebuilt(sh: &Shell) -> Result<()> {
    let object = crate::target_dir().join("rebuilt.o");
    let toolchain = Toolchain::install(sh)?;
    toolchain.build(sh, &object)?;
    if toolchain.code_of(sh, &object)? == toolchain.code_of(sh, sources::OBJECT.as_ref())? {
        println!(
            "The rebuilt object has the code of {}, which the other parts test",
            sources::OBJECT
        );
        return Ok(());
    }
    // Only the object differs, and this builds in a third of the time.
    let unoptimised = build_everything(sh).arg("--config=profile.dev.package.isis-xdp.opt-level=0");
    let rebuilt = cargo::executables(unoptimised.env(sources::OBJECT_VARIABLE, object))?;
    system_tests(
        sh,
        rebuilt.test(SYSTEM)?,
        &[],
        &[
            "conformance::",
            "refreshes::",
            "listening::",
            "authentication::",
            "steering::",
            "reflection::each_form",
            "reflection::tlv_flags",
            "reflection::bursts::",
            "probes::only_our_own",
        ],
    )
}

fn packages(sh: &Shell, filter: Option<&str>) -> Result<()> {
    let release = package::build(sh, Architecture::of_this_machine()?)?;
    let validator = kubernetes_validate::install(sh)?;
    let built = cargo::executables(build_system_tests(sh))?;
    let variables = [
        ("ISIS_XDP_PACKAGES", release.folder.display().to_string()),
        ("ISIS_XDP_BINARY", release.binary.display().to_string()),
        ("PATH", format!("{}:{}", validator.display(), env::var("PATH")?)),
    ];
    system_tests(
        sh,
        built.test(SYSTEM)?,
        &variables,
        &["--ignored", filter.unwrap_or("packages::")],
    )
}

fn arm64(sh: &Shell) -> Result<()> {
    let release = package::build(sh, Architecture::Arm64)?;
    // These tests only read the packages, so they run on this machine.
    let built = cargo::executables(build_system_tests(sh))?;
    let variables = [
        ("ISIS_XDP_PACKAGES", release.folder.display().to_string()),
        ("ISIS_XDP_BINARY", release.binary.display().to_string()),
    ];
    system_tests(sh, built.test(SYSTEM)?, &variables, &["--ignored", "packages::contents::"])?;

    let unoptimised = build_system_tests(sh).env("CARGO_PROFILE_DEV_OPT_LEVEL", "0");
    let built = cargo::executables(cross::for_arm64(sh, unoptimised)?)?;
    vm::arm64::test(sh, &release.binary, built.test(SYSTEM)?)
}

fn system_tests(
    sh: &Shell,
    executable: &Path,
    variables: &[(&str, String)],
    arguments: &[&str],
) -> Result<()> {
    let inherited = ["CI", "ISIS_XDP_PATIENCE", "RUST_BACKTRACE"]
        .into_iter()
        .filter_map(|name| Some((name, env::var(name).ok()?)));
    let variables: Vec<_> = inherited.chain(variables.iter().cloned()).collect();
    // The tests mostly wait for protocol timers, so running more of them than there are cores is
    // faster.
    Ok(setup::as_root(sh, &variables)
        .arg(executable)
        .arg("--test-threads=6")
        .args(arguments)
        .run()?)
}
