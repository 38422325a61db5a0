//! `cargo xtask test`.

use std::{env, path::Path};

use anyhow::Result;
use clap::{Args, ValueEnum};
use xshell::{Shell, cmd};

use crate::{cargo, ebpf::Toolchain, package, release, setup, sources, stamp_suite, vm};

/// The test executable that needs root.
const SYSTEM: &str = "system";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Unit tests, and the system tests on this kernel
    Here,
    /// Bonds, and a choice of the other system tests, on Debian's kernels in QEMU
    Vm,
    /// The Debian package and `cargo install`
    Install,
    /// The kernel's tests again, with the object rebuilt from source; not run by default
    Rebuilt,
}

#[derive(Args)]
pub struct Options {
    #[arg(default_values = ["here", "vm", "install"])]
    parts: Vec<Part>,
    /// Run only the system tests whose names contain this
    #[arg(long)]
    filter: Option<String>,
}

pub fn run(sh: &Shell, options: &Options) -> Result<()> {
    setup::install(
        sh,
        &[
            setup::TESTS,
            if options.parts.contains(&Part::Vm) { setup::VIRTUAL_MACHINES } else { &[] },
        ]
        .concat(),
    )?;
    let build = || cmd!(sh, "cargo test --locked --workspace --no-run");
    let built = cargo::executables(build())?;
    let filter: Vec<&str> = options.filter.as_deref().into_iter().collect();
    setup::explain_sudo();
    for part in &options.parts {
        match part {
            Part::Here => {
                for test in built.0.iter().filter(|executable| {
                    executable.is_test && executable.name != SYSTEM && filter.is_empty()
                }) {
                    sh.cmd(&test.path).arg("--quiet").run()?;
                }
                let stamp_suite = stamp_suite::install(sh, stamp_suite::Build::Unoptimised)?;
                let releases = release::build_all(sh)?;
                let path = format!(
                    "{}:{}:{}",
                    stamp_suite.display(),
                    releases.display(),
                    env::var("PATH")?
                );
                system_tests(sh, built.test(SYSTEM)?, &[("PATH", path)], &filter)?;
                cmd!(sh, "cargo test --locked --workspace --doc --quiet").run()?;
            }
            Part::Vm => vm::test(
                sh,
                built.program("isis-xdp")?,
                built.test(SYSTEM)?,
                options.filter.as_deref(),
            )?,
            Part::Install => {
                let artifacts = [
                    (
                        "ISIS_XDP_PACKAGE",
                        package::of(sh, built.program("isis-xdp")?, "test-package")?,
                    ),
                    ("ISIS_XDP_INSTALLED", package::cargo_install(sh)?),
                ];
                system_tests(
                    sh,
                    built.test(SYSTEM)?,
                    &artifacts.map(|(name, path)| (name, path.display().to_string())),
                    &["--ignored", "installed::from_"],
                )?;
            }
            Part::Rebuilt => {
                let object = crate::target_dir().join("rebuilt.o");
                Toolchain::install(sh)?.build(sh, &object)?;
                // Only the object differs, and this builds in a third of the time.
                let unoptimised = build().arg("--config=profile.dev.package.isis-xdp.opt-level=0");
                let rebuilt =
                    cargo::executables(unoptimised.env(sources::OBJECT_VARIABLE, object))?;
                system_tests(
                    sh,
                    rebuilt.test(SYSTEM)?,
                    &[],
                    &[
                        "conformance::",
                        "listening::",
                        "authentication::",
                        "steering::",
                        "reflection::each_form",
                        "reflection::tlv_flags",
                        "reflection::bursts::",
                        "probes::only_our_own",
                    ],
                )?;
            }
        }
    }
    Ok(())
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
        .arg("--test-threads=4")
        .args(arguments)
        .run()?)
}
