//! Building the kernel object.

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::{setup, sources};

const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22/bin";
const LLVM_PACKAGES: &[&str] = &["llvm-22", "llvm-22-dev"];
/// Debian's compiler comes with `core` built for BPF.
const DEBIAN_COMPILER: &[&str] = &["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];

pub struct Toolchain {
    /// Otherwise Debian's.
    is_nightly: bool,
    path: std::ffi::OsString,
}

impl Toolchain {
    /// Takes a nightly with `rust-src` if there is one, and installs Debian's compiler if not.
    pub fn install(sh: &Shell) -> Result<Self> {
        let components = cmd!(sh, "rustup +nightly component list --installed")
            .env("RUSTUP_AUTO_INSTALL", "0")
            .quiet()
            .ignore_stderr()
            .read();
        let is_nightly = components.is_ok_and(|components| components.contains("rust-src"));
        setup::install(
            sh,
            &[LLVM_PACKAGES, if is_nightly { &[] } else { DEBIAN_COMPILER }].concat(),
        )?;
        let path = env::join_paths(
            [LLVM.into()]
                .into_iter()
                .chain(env::split_paths(&env::var_os("PATH").unwrap_or_default())),
        )?;
        if setup::find_program("bpf-linker").is_none() {
            eprintln!("Installing bpf-linker {LINKER_VERSION} with cargo");
            cmd!(sh, "cargo install bpf-linker --version {LINKER_VERSION} --locked --no-default-features --features llvm-22")
                .env("PATH", &path)
                // Its work is done in LLVM's library.
                .envs([("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"), ("CARGO_PROFILE_RELEASE_DEBUG", "false")])
                .run()?;
        }
        Ok(Self { is_nightly, path })
    }

    /// `cargo build` or `cargo check` for the kernel program, in its folder.
    fn cargo<'a>(&self, sh: &'a Shell, verb: &str) -> Result<Cmd<'a>> {
        let workspace = crate::workspace();
        let cargo_home = env::var_os("CARGO_HOME")
            .map(PathBuf::from)
            .or_else(|| Some(env::home_dir()?.join(".cargo")))
            .context("set CARGO_HOME")?;
        let registries = sh.read_dir(cargo_home.join("registry/src")).unwrap_or_default();
        let mut flags = vec![
            "-Cdebuginfo=2".to_owned(),
            "-Clink-arg=--btf".to_owned(),
            "-Ctarget-cpu=v3".to_owned(),
        ];
        // Otherwise each memset becomes a call to a loop over bytes, even under a spin lock.
        flags.extend(
            ["--disable-expand-memcpy-in-order", "--disable-memory-builtins"]
                .map(|flag| format!("-Clink-arg={flag}")),
        );
        // Only tracing programs care which architecture; ours are the same on all little-endian ones.
        flags.push("--cfg=bpf_target_arch=\"x86_64\"".to_owned());
        // Relative to the crate, so the linker still finds the lines that the verifier's log quotes.
        flags.push(format!("--remap-path-prefix={}=..", workspace.display()));
        flags.extend(
            registries
                .iter()
                .map(|registry| format!("--remap-path-prefix={}=crates", registry.display())),
        );
        flags.extend(
            env::home_dir().map(|home| {
                format!("--remap-path-prefix={}=rustup", home.join(".rustup").display())
            }),
        );
        let command = if self.is_nightly {
            cmd!(sh, "rustup run nightly cargo {verb} -Zbuild-std=core")
        } else {
            cmd!(sh, "cargo {verb}").env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1")
        };
        let command = command
            .args(["--release", "--locked", "--target", TARGET, "--target-dir"])
            .arg(crate::target_dir().join("ebpf"));
        Ok(command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")).env("PATH", &self.path))
    }

    /// Builds the object, with its BTF and without DWARF, at `to`.
    pub fn build(&self, sh: &Shell, to: &Path) -> Result<()> {
        let _folder = sh.push_dir("isis-ebpf");
        cmd!(sh, "cargo fetch --locked --quiet").quiet().run()?;
        self.cargo(sh, "build")?.run()?;
        let built = crate::target_dir().join("ebpf").join(TARGET).join("release/isis-ebpf");
        cmd!(sh, "llvm-objcopy --strip-debug {built} {to}").env("PATH", &self.path).run()?;
        let object = sh.read_binary_file(to)?;
        for folder in [Some(crate::workspace()), env::home_dir()]
            .into_iter()
            .flatten()
            .filter(|folder| folder.parent().is_some())
        {
            let needle = format!("{}/", folder.display());
            ensure!(
                !object.windows(needle.len()).any(|window| window == needle.as_bytes()),
                "the object still names {needle}"
            );
        }
        Ok(())
    }

    /// The instructions, constants and map definitions of an object. Its symbols and types are left
    /// out, because their names have a hash of the folder that it was built in.
    pub fn code_of(&self, sh: &Shell, object: &Path) -> Result<Vec<Vec<u8>>> {
        let scratch = sh.create_temp_dir()?;
        let (dump, copy) = (scratch.path().join("section"), scratch.path().join("copy"));
        let read = |section: &str| {
            cmd!(sh, "llvm-objcopy --dump-section {section}={dump} {object} {copy}")
                .env("PATH", &self.path)
                .quiet()
                .run()?;
            Ok(sh.read_binary_file(&dump)?)
        };
        [".text", "xdp.frags", "classifier", ".rodata", ".maps"].into_iter().map(read).collect()
    }

    pub fn lint(&self, sh: &Shell) -> Result<()> {
        let _folder = sh.push_dir("isis-ebpf");
        cmd!(sh, "cargo fmt --check").run()?;
        if self.is_nightly {
            return Ok(self.cargo(sh, "clippy")?.args(["--", "-Dwarnings"]).run()?);
        }
        // `cargo clippy` would take rustup's driver, which has no `core` for BPF.
        Ok(self
            .cargo(sh, "check")?
            .env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/clippy-driver")
            .env("CLIPPY_ARGS", "-Dwarnings")
            .run()?)
    }
}

/// Replaces the object in the repository, and the hash of its sources.
pub fn regenerate(sh: &Shell) -> Result<()> {
    let workspace = crate::workspace();
    let hash = sources::hash(&workspace)?;
    Toolchain::install(sh)?.build(sh, &workspace.join(sources::OBJECT))?;
    Ok(sh.write_file(sources::HASH, hash)?)
}
