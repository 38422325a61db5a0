//! Each layer uses only those below it, and the pure ones do no I/O.

use std::{fs, path::Path};

const IO: &[&str] = &["fs", "tracing", "nix", "libc", "aya", "Instant", "SystemTime"];

/// Each layer, the layers that it may use, and what else it must not name.
const LAYERS: [(&str, &[&str], &[&str]); 6] = [
    ("shell", &["presentation", "decision", "edge", "model", "protocol"], &[]),
    ("presentation", &["decision", "edge", "model", "protocol"], &["fs", "nix", "libc", "aya"]),
    ("decision", &["model", "protocol"], IO),
    ("edge", &["model", "protocol"], &[]),
    ("model", &["protocol"], IO),
    ("protocol", &[], IO),
];

fn sources(folder: &Path) -> Vec<(String, String)> {
    let read = |path: &Path| match fs::read_to_string(path) {
        Ok(text) => vec![(path.display().to_string(), text)],
        Err(_) => sources(path),
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(&entry.unwrap().path())).collect()
}

/// Whether a path in the code starts with `name`, or has it right after `crate` or `std`.
fn names(code: &str, name: &str) -> bool {
    code.match_indices(&format!("{name}::")).any(|(at, _)| {
        let before = &code[..at];
        ["crate::", "std::"].iter().any(|root| before.ends_with(root))
            || !before.ends_with(|c: char| c.is_alphanumeric() || c == '_' || c == ':')
    })
}

#[test]
fn no_import_points_up() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    assert_eq!(fs::read_dir(&source).unwrap().count(), LAYERS.len() + ["lib", "main"].len());
    for (layer, below, barred) in LAYERS {
        let others = LAYERS.iter().map(|(other, ..)| other);
        let above: Vec<_> = others.filter(|it| **it != layer && !below.contains(it)).collect();
        for (path, text) in sources(&source.join(layer)) {
            let lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            let code = lines.collect::<Vec<_>>().join("\n");
            let found = above.iter().copied().chain(barred).find(|name| names(&code, name));
            assert_eq!(found, None, "in {path}");
        }
    }
}
