//! `cargo xtask fuzz`.

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::setup;

pub const TARGETS: [&str; 3] = ["lsps", "control", "capture"];

/// Each target starts from the inputs in fuzz/kept. The code under test has no `unsafe`, so it
/// runs without a sanitizer, on the stable compiler.
pub fn run(sh: &Shell, seconds: u32, targets: &[String]) -> Result<()> {
    setup::install(sh, &["g++"])?;
    if setup::find_program("cargo-fuzz").is_none() {
        eprintln!("Installing cargo-fuzz with cargo");
        cmd!(sh, "cargo install cargo-fuzz --locked").run()?;
    }
    for target in TARGETS
        .into_iter()
        .filter(|target| targets.is_empty() || targets.iter().any(|wanted| wanted == target))
    {
        let kept = sh.read_file(format!("fuzz/kept/{target}.hex"))?;
        for (index, input) in kept.lines().filter(|line| !line.starts_with('#')).enumerate() {
            sh.write_file(format!("fuzz/corpus/{target}/kept-{index}"), hex::decode(input)?)?;
        }
        let limit = format!("-max_total_time={seconds}");
        let fuzz = cmd!(
            sh,
            "cargo fuzz run --sanitizer none --debug-assertions {target} -- {limit} -max_len=4096 -timeout=10"
        );
        fuzz.run().with_context(|| format!("if that found a fault, fix it and add the input, as a line of hex, to fuzz/kept/{target}.hex"))?;
    }
    Ok(())
}
