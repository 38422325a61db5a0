//! The two ways to install: a Debian package, and `cargo install`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::{cargo, setup};

/// Each file's mode, its source in the repository, and where it goes.
const FILES: [(&str, &str, &str); 10] = [
    ("644", "packaging/isis-xdp.service", "lib/systemd/system/isis-xdp.service"),
    ("600", "packaging/config.toml", "etc/isis-xdp/config.toml"),
    ("644", "packaging/config.example.toml", "usr/share/doc/isis-xdp/examples/config.toml"),
    ("644", "packaging/alerts.yml", "usr/share/isis-xdp/alerts.yml"),
    ("644", "packaging/grafana-dashboard.json", "usr/share/isis-xdp/grafana-dashboard.json"),
    ("644", "README.md", "usr/share/doc/isis-xdp/README.md"),
    ("644", "LICENSE-MIT", "usr/share/doc/isis-xdp/copyright"),
    ("755", "packaging/debian/postinst", "DEBIAN/postinst"),
    ("755", "packaging/debian/prerm", "DEBIAN/prerm"),
    ("755", "packaging/debian/postrm", "DEBIAN/postrm"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/isis-xdp"),
    ("zsh", "usr/share/zsh/vendor-completions/_isis-xdp"),
    ("fish", "usr/share/fish/vendor_completions.d/isis-xdp.fish"),
];
const CHANGELOG: &str = "usr/share/doc/isis-xdp/changelog";

/// The package to ship.
pub fn optimised(sh: &Shell) -> Result<PathBuf> {
    let built = cargo::executables(cmd!(sh, "cargo build --locked --release --package isis-xdp"))?;
    of(sh, built.program("isis-xdp")?, "package")
}

/// Packs `binary` in a folder of this name under target/.
pub fn of(sh: &Shell, binary: &Path, folder: &str) -> Result<PathBuf> {
    setup::install(sh, &["dpkg-dev"])?;
    let (workspace, folder) = (crate::workspace(), crate::target_dir().join(folder));
    sh.remove_path(&folder)?;
    let root = sh.create_dir(folder.join("root"))?;

    let _root = sh.push_dir(&root);
    cmd!(sh, "install -D --strip {binary} usr/bin/isis-xdp").quiet().run()?;
    for (shell, path) in COMPLETIONS {
        sh.write_file(
            path,
            cmd!(sh, "{binary} generate completions {shell}").quiet().read()? + "\n",
        )?;
    }
    let manual = sh.create_dir("usr/share/man/man1")?;
    cmd!(sh, "{binary} generate manual {manual}").quiet().run()?;
    cmd!(sh, "gzip -9 --no-name --recursive {manual}").quiet().run()?;
    sh.create_dir("usr/share/doc/isis-xdp")?;
    cmd!(sh, "cp --recursive {workspace}/docs usr/share/doc/isis-xdp/").quiet().run()?;

    let (version, architecture) =
        (env!("CARGO_PKG_VERSION"), cmd!(sh, "dpkg --print-architecture").quiet().read()?);
    let control = sh.read_file(workspace.join("packaging/debian/control"))?;
    sh.write_file(CHANGELOG, changelog(sh, version, &control)?)?;
    cmd!(sh, "gzip -9 --no-name {CHANGELOG}").quiet().run()?;
    let depends = {
        // dpkg-shlibdeps insists on a source package around it.
        let _folder = sh.push_dir(&folder);
        sh.write_file("debian/control", "Source: isis-xdp\n")?;
        cmd!(sh, "dpkg-shlibdeps -O {binary}").quiet().ignore_stderr().read()?
    };
    let depends =
        depends.strip_prefix("shlibs:Depends=").context("dpkg-shlibdeps named no libraries")?;
    sh.write_file(
        "DEBIAN/control",
        format!("Version: {version}\nArchitecture: {architecture}\nDepends: {depends}\n{control}"),
    )?;
    sh.write_file("DEBIAN/conffiles", "/etc/isis-xdp/config.toml\n")?;
    cmd!(sh, "chmod --recursive u=rwX,go=rX .").quiet().run()?;
    for (mode, source, path) in FILES {
        cmd!(sh, "install -D --mode={mode} {workspace}/{source} {path}").quiet().run()?;
    }

    let package = folder.join(format!("isis-xdp_{version}_{architecture}.deb"));
    cmd!(sh, "dpkg-deb --root-owner-group --build {root} {package}")
        .quiet()
        .ignore_stdout()
        .run()?;
    Ok(package)
}

/// The one entry that Debian's policy asks for. It bears the last commit's date, if there is one.
fn changelog(sh: &Shell, version: &str, control: &str) -> Result<String> {
    let maintainer = control
        .lines()
        .find_map(|line| line.strip_prefix("Maintainer: "))
        .context("the control file names no maintainer")?;
    let workspace = crate::workspace();
    let date = cmd!(sh, "git -C {workspace} log -1 --format=%cD")
        .quiet()
        .ignore_stderr()
        .read()
        .or_else(|_| cmd!(sh, "date --rfc-email").quiet().read())?;
    Ok(format!(
        "isis-xdp ({version}) unstable; urgency=medium\n\n  * Version {version}.\n\n -- {maintainer}  {date}\n"
    ))
}

/// Installs the last commit under target/, as a user would from its URL.
pub fn cargo_install(sh: &Shell) -> Result<PathBuf> {
    let url = format!("file://{}", crate::workspace().display());
    let root = crate::target_dir().join("installed");
    let install =
        cmd!(sh, "cargo install --locked --force --debug --git {url} isis-xdp --root {root}");
    cargo::forget_unoptimised_commit(sh)?;
    cargo::unoptimised(install).run()?;
    Ok(root.join("bin/isis-xdp"))
}
