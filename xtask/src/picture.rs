//! `cargo xtask picture`: screenshots of the page, one of which is the README's.

use anyhow::Result;
use xshell::{Shell, cmd};

const PACKAGES: &[&str] =
    &["iproute2", "nftables", "chromium", "fonts-inter", "fonts-dejavu-core", "pngquant"];

pub fn make(sh: &Shell) -> Result<()> {
    let folder = sh.create_dir(crate::target_dir().join("picture"))?;
    let build = crate::cargo::unoptimised(cmd!(sh, "cargo build"));
    crate::run_in_laboratory(sh, PACKAGES, build, "picture", &[folder.display().to_string()])?;
    cmd!(
        sh,
        "pngquant --force --strip --nofs --speed 1 --output docs/page.png 96 {folder}/light.png"
    )
    .run()?;
    println!(
        "docs/page.png is made; the dark page, the phone's and the HTML are in {}",
        folder.display()
    );
    Ok(())
}
