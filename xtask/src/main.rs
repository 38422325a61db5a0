//! The project's commands. Each installs what it needs.

mod architecture;
mod archive;
mod cargo;
mod cross;
mod ebpf;
mod fuzz;
mod kubernetes_validate;
mod package;
mod picture;
mod release;
mod setup;
#[path = "../../isis-user/bpf/sources.rs"]
mod sources;
mod stamp_suite;
mod test;
mod vm;

use std::{
    collections::BTreeSet,
    env,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Result, ensure};
use clap::Parser;
use xshell::{Cmd, Shell, cmd};

use crate::architecture::Architecture;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Show the product at work, in network namespaces of its own
    Demo,
    /// Run the tests: by default on this kernel, and on Debian's 6.1 and 6.12 in QEMU
    Test(test::Options),
    /// Measure speed, scale and memory
    Bench {
        /// Only these parts: programs, captures, flood, changes, mirror, scale, page, paths, idle, speaker, steering, probes, trunks, reflector
        parts: Vec<String>,
    },
    /// Rebuild the kernel object that is kept in the repository
    BuildEbpf,
    /// Build the static release binary for this machine, without packing it
    BuildStatic,
    /// Check formatting, lints and types, of the kernel program and the fuzz targets too
    Lint,
    /// Run each fuzz target
    Fuzz {
        #[arg(long, default_value_t = 600)]
        seconds: u32,
        /// Only these
        #[arg(value_parser = fuzz::TARGETS)]
        targets: Vec<String>,
    },
    /// Take the README's picture of the page
    Picture,
    /// Build a static binary, and pack it as a tarball, a Debian package, an RPM and an OCI image
    Package {
        #[arg(default_values = ["amd64", "arm64"])]
        architectures: Vec<Architecture>,
    },
}

fn workspace() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("").components().collect()
}

fn target_dir() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

fn main() -> ExitCode {
    perform(Task::parse())
        .inspect_err(|error| eprintln!("xtask: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn perform(task: Task) -> Result<()> {
    let sh = &Shell::new()?;
    sh.change_dir(workspace());
    match task {
        Task::Demo => {
            let build = cargo::unoptimised(cmd!(sh, "cargo build"));
            run_in_laboratory(sh, setup::DEMO, build, "demo", &[])
        }
        Task::Test(options) => test::run(sh, &options),
        Task::Bench { parts } => bench(sh, &parts),
        Task::BuildEbpf => ebpf::regenerate(sh),
        Task::BuildStatic => {
            let binary = package::binary::build(sh, Architecture::of_this_machine()?)?;
            println!("{}", binary.display());
            Ok(())
        }
        Task::Picture => picture::make(sh),
        Task::Lint => lint(sh),
        Task::Fuzz { seconds, targets } => fuzz::run(sh, seconds, &targets),
        Task::Package { architectures } => {
            for architecture in architectures {
                package::build(sh, architecture)?;
            }
            Ok(())
        }
    }
}

fn bench(sh: &Shell, parts: &[String]) -> Result<()> {
    let mut path = env::var("PATH")?;
    if parts.is_empty() || parts.iter().any(|part| part == "reflector") {
        let folder = stamp_suite::install(sh, stamp_suite::Build::Optimised)?;
        path = format!("{}:{path}", folder.display());
    }
    let _path = sh.push_env("PATH", path);
    run_in_laboratory(sh, setup::BENCH, cmd!(sh, "cargo build --release"), "bench", parts)
}

/// Builds as the user, and runs one of the tests crate's programs as root.
fn run_in_laboratory(
    sh: &Shell,
    packages: &[&str],
    build: Cmd<'_>,
    program: &str,
    arguments: &[String],
) -> Result<()> {
    setup::install(sh, packages)?;
    let built =
        cargo::executables(build.args(["--locked", "--bin", "isis-xdp", "--bin", program]))?;
    setup::explain_sudo();
    Ok(setup::as_root(sh, &[("PATH", sh.var("PATH")?)])
        .arg(built.program(program)?)
        .args(arguments)
        .run()?)
}

/// Parts of the names of crates that only the program may depend on.
const PROGRAM_ONLY: [&str; 10] =
    ["aya", "tokio", "clap", "hyper", "flate", "miniz", "bzip2", "lz4", "lzma", "zstd"];

/// The library must build without the feature `program`, and without the program's dependencies.
fn lint_library(sh: &Shell) -> Result<()> {
    let library = ["--locked", "--package", "isis-xdp", "--no-default-features"];
    cmd!(sh, "cargo clippy {library...} --lib -- -Dwarnings").run()?;
    let tree = cmd!(sh, "cargo tree {library...} --edges normal,build --prefix none").read()?;
    let crates = BTreeSet::from_iter(tree.lines().filter_map(|line| line.split(' ').next()));
    ensure!(crates.contains("isis-common"), "cannot read the output of `cargo tree`");
    let unwanted = Vec::from_iter(
        crates.into_iter().filter(|name| PROGRAM_ONLY.iter().any(|part| name.contains(part))),
    );
    ensure!(
        unwanted.is_empty(),
        "the library alone depends on {}; make that optional, in the feature `program`",
        unwanted.join(", ")
    );
    Ok(())
}

fn lint(sh: &Shell) -> Result<()> {
    cmd!(sh, "cargo fmt --all --check").run()?;
    cmd!(sh, "cargo fmt --check --manifest-path fuzz/Cargo.toml").run()?;
    cmd!(sh, "cargo clippy --locked --workspace --all-targets --all-features -- -Dwarnings")
        .run()?;
    cmd!(sh, "cargo check --locked --workspace --all-features").run()?;
    lint_library(sh)?;
    cmd!(sh, "cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir")
        .arg(target_dir())
        .args(["--no-default-features", "--", "-Dwarnings"])
        .run()?;
    ebpf::Toolchain::install(sh)?.lint(sh)
}
