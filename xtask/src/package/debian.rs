//! The Debian package.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::{
    Release, VERSION,
    contents::{self, Layout},
};

pub const LAYOUT: Layout = Layout {
    binary: "usr/bin/isis-xdp",
    unit: "lib/systemd/system/isis-xdp.service",
    config: "etc/isis-xdp/config.toml",
    documents_folder: "usr/share/doc/isis-xdp",
    data_folder: "usr/share/isis-xdp",
    manual_folder: "usr/share/man/man1",
    bash_completion: "usr/share/bash-completion/completions/isis-xdp",
    zsh_completion: "usr/share/zsh/vendor-completions/_isis-xdp",
    fish_completion: "usr/share/fish/vendor_completions.d/isis-xdp.fish",
};
const SCRIPTS: [&str; 3] = ["postinst", "prerm", "postrm"];
const CHANGELOG: &str = "usr/share/doc/isis-xdp/changelog";
const LINTIAN_OVERRIDES: &str = "usr/share/lintian/overrides/isis-xdp";

pub fn pack(sh: &Shell, release: &Release) -> Result<PathBuf> {
    let (sources, architecture) =
        (crate::workspace().join("packaging/debian"), release.architecture);
    let control = sh.read_file(sources.join("control"))?;
    sh.write_file(
        "DEBIAN/control",
        format!("Version: {VERSION}\nArchitecture: {architecture}\n{control}"),
    )?;
    sh.write_file("DEBIAN/conffiles", format!("/{}\n", LAYOUT.config))?;
    sh.write_file(LINTIAN_OVERRIDES, sh.read_file(sources.join("lintian-overrides"))?)?;
    sh.write_file(CHANGELOG, changelog(sh, release, &control)?)?;
    cmd!(sh, "gzip -9 --no-name {CHANGELOG}").quiet().run()?;
    contents::install(sh, release, &LAYOUT)?;
    let scripts = SCRIPTS.map(|script| sources.join(script));
    cmd!(sh, "install --mode=755 {scripts...} DEBIAN").quiet().run()?;

    let package = release.folder.join(format!("isis-xdp_{VERSION}_{architecture}.deb"));
    cmd!(sh, "dpkg-deb --root-owner-group --build . {package}").quiet().ignore_stdout().run()?;
    Ok(package)
}

/// The one entry that Debian's policy asks for.
fn changelog(sh: &Shell, release: &Release, control: &str) -> Result<String> {
    let maintainer = control
        .lines()
        .find_map(|line| line.strip_prefix("Maintainer: "))
        .context("the control file names no maintainer")?;
    let time = &release.time;
    let date = cmd!(sh, "date --utc --rfc-email --date=@{time}").quiet().read()?;
    Ok(format!(
        "isis-xdp ({VERSION}) unstable; urgency=medium\n\n  * Version {VERSION}. See CHANGELOG.md.\n\n -- {maintainer}  {date}\n"
    ))
}
