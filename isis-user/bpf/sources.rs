//! The hash that ties `isis-xdp.o` to its sources. The build script checks it and xtask writes it.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};

/// What the object is built from, relative to the workspace.
pub const SOURCES: [&str; 5] = [
    "isis-common/Cargo.toml",
    "isis-common/src",
    "isis-ebpf/Cargo.lock",
    "isis-ebpf/Cargo.toml",
    "isis-ebpf/src",
];
pub const OBJECT: &str = "isis-user/bpf/isis-xdp.o";
pub const HASH: &str = "isis-user/bpf/sources.sha256";
/// Names another object to embed, as CI does with the one it has just rebuilt.
pub const OBJECT_VARIABLE: &str = "ISIS_XDP_OBJECT";

pub fn hash(workspace: &Path) -> io::Result<String> {
    let mut files = Vec::new();
    SOURCES.iter().try_for_each(|source| collect(workspace, source.into(), &mut files))?;
    files.sort();
    let mut hasher = Sha256::new();
    for file in files {
        let contents = fs::read(workspace.join(&file))?;
        hasher.update(format!("{} {}\n", file.display(), contents.len()));
        hasher.update(contents);
    }
    Ok(hex::encode(hasher.finalize()) + "\n")
}

fn collect(workspace: &Path, path: PathBuf, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if workspace.join(&path).is_dir() {
        for entry in fs::read_dir(workspace.join(&path))? {
            collect(workspace, path.join(entry?.file_name()), files)?;
        }
    } else if path
        .extension()
        .is_some_and(|extension| ["rs", "toml", "lock"].iter().any(|known| extension == *known))
    {
        files.push(path);
    }
    Ok(())
}
