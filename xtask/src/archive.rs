//! Downloading Debian packages, to unpack them under target/. This machine's list of sources and
//! its dpkg architectures stay as they are.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::setup;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// A set of packages that apt can download.
pub struct Archive {
    apt_options: Vec<String>,
}

impl Archive {
    pub fn of_this_machine(sh: &Shell) -> Result<Self> {
        setup::update_package_lists(sh)?;
        Ok(Self { apt_options: Vec::new() })
    }

    pub fn backports(sh: &Shell) -> Result<Self> {
        let sources = debian_sources(sh, "Codename: bookworm", "bookworm-backports main")?;
        Self::with_own_lists(sh, "backports", &sources, &[])
    }

    /// The arm64 packages of this machine's Debian sources, as if none were installed.
    pub fn arm64(sh: &Shell) -> Result<Self> {
        let sources = debian_sources(sh, "Component: main", "$(RELEASE) main")?;
        let options = [
            "-oAPT::Architecture=arm64",
            "-oAPT::Architectures=arm64",
            "-oDir::State::status=/dev/null",
        ];
        Self::with_own_lists(sh, "arm64", &sources, &options)
    }

    fn with_own_lists(sh: &Shell, name: &str, sources: &str, options: &[&str]) -> Result<Self> {
        let folder = crate::target_dir().join("apt").join(name);
        sh.create_dir(folder.join("lists/partial"))?;
        sh.write_file(folder.join("sources.list"), sources)?;
        let folder = folder.display();
        let mut apt_options = vec![
            format!("-oDir::Etc::SourceList={folder}/sources.list"),
            "-oDir::Etc::SourceParts=-".to_owned(),
            format!("-oDir::State::Lists={folder}/lists"),
            format!("-oDir::Cache={folder}"),
        ];
        apt_options.extend(options.iter().map(|&option| option.to_owned()));
        let archive = Self { apt_options };
        let update = archive.apt(sh, "apt-get").args(["update", "-qq"]);
        update.run().with_context(|| format!("cannot read Debian's list of {name} packages"))?;
        Ok(archive)
    }

    fn apt<'a>(&self, sh: &'a Shell, program: &str) -> Cmd<'a> {
        sh.cmd(program).args(&self.apt_options).env("LC_ALL", "C").quiet().ignore_stderr()
    }

    /// What `package` itself depends on. That is nothing if there is no such package.
    pub fn dependencies(&self, sh: &Shell, package: &str) -> Vec<String> {
        let listing = self.apt(sh, "apt-cache").args(["depends", package]).read();
        let listing = listing.unwrap_or_default();
        let names = listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        names.map(str::to_owned).collect()
    }

    /// `packages`, and the libraries that apt would install with them.
    pub fn with_libraries(&self, sh: &Shell, packages: &[&str]) -> Result<Vec<String>> {
        let simulate = ["install", "--simulate", "--no-install-recommends"];
        let plan = self.apt(sh, "apt-get").args(simulate).args(packages).read()?;
        let libraries = plan
            .lines()
            .filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next())
            .filter(|package| package.contains("lib") && !packages.contains(package));
        Ok(packages.iter().copied().chain(libraries).map(str::to_owned).collect())
    }

    /// Replaces `folder` with the files of `packages`. Returns the packages that those depend on.
    pub fn unpack(&self, sh: &Shell, packages: &[String], folder: &Path) -> Result<Vec<String>> {
        sh.remove_path(folder)?;
        let _folder = sh.push_dir(sh.create_dir(folder)?);
        self.apt(sh, "apt-get").args(["download", "-qq"]).args(packages).run()?;
        let downloaded: Vec<PathBuf> = sh.read_dir(".")?;
        ensure!(!downloaded.is_empty(), "apt did not download {}", packages.join(" "));
        let mut dependencies = Vec::new();
        for package in downloaded {
            let field = cmd!(sh, "dpkg-deb --field {package} Depends").quiet().read()?;
            let names = field.split(',').filter_map(|item| item.split_whitespace().next());
            dependencies.extend(names.map(str::to_owned));
            cmd!(sh, "dpkg-deb --extract {package} .").quiet().run()?;
            sh.remove_path(package)?;
        }
        dependencies.sort();
        dependencies.dedup();
        Ok(dependencies)
    }
}

/// A `sources.list` that asks for `suite` from each of this machine's Debian mirrors that match.
fn debian_sources(sh: &Shell, matching: &str, suite: &str) -> Result<String> {
    setup::update_package_lists(sh)?;
    let format = format!("deb [signed-by={KEYRING}] $(REPO_URI) {suite}");
    let sources = cmd!(sh, "apt-get indextargets --format {format}")
        .args(["Origin: Debian", "Identifier: Packages", matching])
        .quiet()
        .read()?;
    ensure!(!sources.is_empty(), "apt has no source for Debian 12");
    Ok(sources + "\n")
}
