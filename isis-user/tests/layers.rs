//! Each layer uses only the layers below it, the pure layers do no I/O, and sibling modules do not
//! import each other in a circle.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, mem,
    path::Path,
};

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

fn without_comments(text: &str) -> String {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    lines.collect::<Vec<_>>().join("\n")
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
        let above: Vec<_> =
            others.filter(|other| **other != layer && !below.contains(other)).collect();
        for (path, text) in sources(&source.join(layer)) {
            let code = without_comments(&text);
            let found = above.iter().copied().chain(barred).find(|name| names(&code, name));
            assert_eq!(found, None, "in {path}");
        }
    }
}

/// Folders whose modules must not import each other in a circle, each with its module path.
const WITHOUT_CIRCLES: &[(&str, &[&str])] = &[
    ("../isis-ebpf/src", &[]),
    ("src/edge/bpf", &["edge", "bpf"]),
    ("src/decision", &["decision"]),
];

type ModulePath = Vec<String>;
type Imports = BTreeMap<String, BTreeSet<String>>;

/// Every path in the code, with `use` groups expanded: `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn paths(code: &str) -> Vec<ModulePath> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let (mut paths, mut path, mut groups) = (Vec::new(), Vec::new(), Vec::<ModulePath>::new());
    let mut rest = code;
    while let Some(first) = rest.chars().next() {
        if !is_word(first) {
            if first == '}' && groups.pop().is_some() {
                path = groups.last().cloned().unwrap_or_default();
            }
            rest = &rest[first.len_utf8()..];
            continue;
        }
        let (word, after) = rest.split_at(rest.find(|c| !is_word(c)).unwrap_or(rest.len()));
        path.push(word.to_owned());
        rest = after;
        if after.starts_with("::{") {
            groups.push(path.clone());
        } else if !after.starts_with("::") || !after[2..].starts_with(is_word) {
            paths.push(mem::replace(&mut path, groups.last().cloned().unwrap_or_default()));
        }
    }
    paths
}

/// The path from the crate's root, if `path` starts with `crate` or `super`.
fn resolve(module: &[String], path: &[String]) -> Option<ModulePath> {
    let levels_up = path.iter().take_while(|word| *word == "super").count();
    match path.split_first()? {
        (first, rest) if first == "crate" => Some(rest.to_vec()),
        _ if levels_up == 0 => None,
        _ => Some([&module[..module.len().checked_sub(levels_up)?], &path[levels_up..]].concat()),
    }
}

/// Which siblings each module in `folder` imports. Tests at the end of a file do not count.
fn sibling_imports(folder: &Path, parent: &[&str]) -> Imports {
    let parent = Vec::from_iter(parent.iter().map(|name| name.to_string()));
    let mut imports = Imports::new();
    for (file, text) in sources(folder) {
        let file = Path::new(&file).strip_prefix(folder).unwrap().with_extension("");
        let names = file.iter().map(|name| name.to_string_lossy().into_owned());
        let module = [parent.clone(), names.filter(|name| name != "mod").collect()].concat();
        let Some(importer) = module.get(parent.len()) else { continue };
        let code = without_comments(text.split("#[cfg(test)]\nmod tests {").next().unwrap());
        for path in paths(&code).iter().filter_map(|path| resolve(&module, path)) {
            if let Some([sibling, ..]) = path.strip_prefix(&parent[..])
                && sibling != importer
            {
                imports.entry(importer.clone()).or_default().insert(sibling.clone());
            }
        }
    }
    imports
}

/// Removes the modules that import none of the rest, until only circles and their users are left.
fn circles(mut imports: Imports) -> Imports {
    loop {
        let remaining = BTreeSet::from_iter(imports.keys().cloned());
        imports.retain(|_, imported| {
            imported.retain(|module| remaining.contains(module));
            !imported.is_empty()
        });
        if imports.len() == remaining.len() {
            return imports;
        }
    }
}

#[test]
fn sibling_modules_import_each_other_in_no_circle() {
    for (folder, parent) in WITHOUT_CIRCLES {
        let imports = sibling_imports(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), parent);
        assert!(!imports.is_empty(), "found no imports in {folder}");
        assert_eq!(circles(imports), Imports::new(), "a circle in {folder}");
    }
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("circle");
    fs::create_dir_all(folder.join("c")).unwrap();
    for (file, code) in [
        ("a.rs", "use super::{leaf::{X, Y}, b::{self, B}};"),
        ("b.rs", "fn f() { crate::top::c::g::<u8>() }"),
        ("c/inner.rs", "use super::super::a::*;"),
        ("leaf.rs", "// use super::a;\nuse crate::{other::a, top::leaf::X};"),
    ] {
        fs::write(folder.join(file), code).unwrap();
    }
    let found = circles(sibling_imports(&folder, &["top"]));
    assert_eq!(format!("{found:?}"), r#"{"a": {"b"}, "b": {"c"}, "c": {"a"}}"#);
}
