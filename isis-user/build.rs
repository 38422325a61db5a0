//! Picks the kernel object to embed, and refuses one that is older than its sources.

#[path = "bpf/sources.rs"]
mod sources;

use std::{env, fs, io, path::Path};

fn main() -> io::Result<()> {
    let workspace = Path::new(&env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join("..");
    for path in sources::SOURCES.iter().chain(&[sources::HASH]) {
        println!("cargo::rerun-if-changed={}", workspace.join(path).display());
    }
    println!("cargo::rerun-if-env-changed={}", sources::OBJECT_VARIABLE);

    if fs::read_to_string(workspace.join(sources::HASH)).unwrap_or_default()
        != sources::hash(&workspace)?
    {
        println!(
            "cargo::error={} was not built from these sources; run `cargo xtask build-ebpf`",
            sources::OBJECT
        );
    }
    let object = env::var_os(sources::OBJECT_VARIABLE)
        .map_or_else(|| workspace.join(sources::OBJECT), Into::into);
    println!("cargo::rustc-env=KERNEL_OBJECT={}", object.display());
    Ok(())
}
