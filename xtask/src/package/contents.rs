//! The files that the tarball, the Debian package and the RPM all hold.

use anyhow::Result;
use xshell::{Shell, cmd};

use super::Release;

/// These stay side by side as in the repository, so that the links between them work.
const DOCUMENTS: [&str; 6] =
    ["README.md", "CHANGELOG.md", "LICENSE-MIT", "LICENSE-APACHE", "docs", "packaging/copyright"];
const DATA: [&str; 2] = ["packaging/alerts.yml", "packaging/grafana-dashboard.json"];

/// Where a format puts each thing.
pub struct Layout {
    pub binary: &'static str,
    pub unit: &'static str,
    pub config: &'static str,
    pub documents_folder: &'static str,
    pub data_folder: &'static str,
    pub manual_folder: &'static str,
    pub bash_completion: &'static str,
    pub zsh_completion: &'static str,
    pub fish_completion: &'static str,
}

/// Puts the files into the current folder.
pub fn install(sh: &Shell, release: &Release, layout: &Layout) -> Result<()> {
    let (workspace, generator) = (crate::workspace(), &release.generator);
    for (shell, path) in [
        ("bash", layout.bash_completion),
        ("zsh", layout.zsh_completion),
        ("fish", layout.fish_completion),
    ] {
        let script = cmd!(sh, "{generator} generate completions {shell}").quiet().read()?;
        sh.write_file(path, script + "\n")?;
    }
    let manual = sh.create_dir(layout.manual_folder)?;
    cmd!(sh, "{generator} generate manual {manual}").quiet().run()?;
    cmd!(sh, "gzip -9 --no-name --recursive {manual}").quiet().run()?;

    let examples = format!("{}/examples", layout.documents_folder);
    for (sources, folder) in [
        (&DOCUMENTS[..], layout.documents_folder),
        (&DATA, layout.data_folder),
        (&["packaging/kubernetes.yaml"], &examples),
    ] {
        let sources = sources.iter().map(|source| workspace.join(source));
        let folder = sh.create_dir(folder)?;
        cmd!(sh, "cp --recursive {sources...} {folder}").quiet().run()?;
    }
    let packaging = workspace.join("packaging");
    for (source, path) in [
        (release.binary.clone(), layout.binary),
        (packaging.join("isis-xdp.service"), layout.unit),
        (packaging.join("config.toml"), layout.config),
        (packaging.join("config.example.toml"), &format!("{examples}/config.toml")),
    ] {
        cmd!(sh, "install -D --mode=644 {source} {path}").quiet().run()?;
    }
    cmd!(sh, "chmod --recursive u=rwX,go=rX .").quiet().run()?;
    cmd!(sh, "chmod 755").arg(layout.binary).quiet().run()?;
    // The operator may put keys into this file.
    Ok(cmd!(sh, "chmod 600").arg(layout.config).quiet().run()?)
}
