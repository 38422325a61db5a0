//! What the packages hold. These tests run nothing from the packages, so they suit any architecture.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use isis_tests::{binary, host::succeed, workspace};
use serde_json::Value;

use super::{Format, VERSION, architecture};

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn every_format_holds_the_same_static_binary() {
    let headers = succeed(
        Command::new("readelf")
            .args(["--file-header", "--program-headers", "--dynamic"])
            .arg(binary()),
    );
    let [.., machine] = architecture();
    assert!(headers.contains(machine) && headers.contains("LOAD"), "{headers}");
    assert!(!headers.contains("INTERP") && !headers.contains("NEEDED"), "{headers}");
    let expected = fs::read(binary()).unwrap();
    for format in [Format::Tarball, Format::Debian, Format::Rpm, Format::Image] {
        let unpacked = format.unpack();
        let packed = format.binary(unpacked.path());
        assert!(fs::read(&packed).unwrap() == expected, "{format:?}");
        assert_eq!(mode(&packed), 0o755, "{format:?}");
    }
}

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn every_format_states_its_version_and_architecture_and_needs_no_library() {
    let [debian, rpm, _] = architecture();
    let fields = "--showformat=${Version} ${Architecture} [${Depends}]";
    assert_eq!(
        succeed(Command::new("dpkg-deb").args(["--show", fields]).arg(Format::Debian.file())),
        format!("{VERSION} {debian} []")
    );

    let query = |question: &str| {
        succeed(
            Command::new("rpm").args(["--query", question, "--package"]).arg(Format::Rpm.file()),
        )
    };
    assert_eq!(query("--queryformat=%{VERSION} %{ARCH}"), format!("{VERSION} {rpm}"));
    assert_eq!(query("--configfiles"), "/etc/isis-xdp/config.toml\n");
    for need in query("--requires").lines() {
        assert!(need == "/bin/sh" || need.starts_with("rpmlib("), "{need}");
    }

    let image = Format::Image.unpack();
    let bundle = fs::read(image.path().join("bundle/config.json")).unwrap();
    let annotations = &serde_json::from_slice::<Value>(&bundle).unwrap()["annotations"];
    assert_eq!(annotations["org.opencontainers.image.architecture"], debian);
    assert_eq!(annotations["org.opencontainers.image.version"], VERSION);
}

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn the_unit_the_configuration_and_the_manual_are_in_place() {
    let in_system_folders = [
        "usr/share/man/man1/isis-xdp.1.gz",
        "usr/share/man/man1/isis-xdp-run.1.gz",
        "usr/share/bash-completion/completions/isis-xdp",
        "usr/share/isis-xdp/alerts.yml",
        "usr/share/doc/isis-xdp/examples/config.toml",
        "usr/share/doc/isis-xdp/examples/kubernetes.yaml",
    ];
    for (format, unit, config, others) in [
        (
            Format::Tarball,
            "isis-xdp.service",
            "config.toml",
            vec!["man1/isis-xdp.1.gz", "completions/_isis-xdp", "alerts.yml"],
        ),
        (
            Format::Debian,
            "lib/systemd/system/isis-xdp.service",
            "etc/isis-xdp/config.toml",
            [&in_system_folders[..], &["usr/share/zsh/vendor-completions/_isis-xdp"]].concat(),
        ),
        (
            Format::Rpm,
            "usr/lib/systemd/system/isis-xdp.service",
            "etc/isis-xdp/config.toml",
            [&in_system_folders[..], &["usr/share/zsh/site-functions/_isis-xdp"]].concat(),
        ),
    ] {
        let unpacked = format.unpack();
        let root = unpacked.path();
        assert_eq!(
            fs::read_to_string(root.join(unit)).unwrap(),
            fs::read_to_string(workspace().join("packaging/isis-xdp.service")).unwrap(),
        );
        // systemd scores exposure from 0 to 100.
        succeed(
            Command::new("systemd-analyze")
                .args(["security", "--offline=true", "--threshold=35"])
                .arg(root.join(unit)),
        );
        assert_eq!(mode(&root.join(config)), 0o600, "{format:?}: it may come to hold secrets");
        for path in others {
            let file = fs::metadata(root.join(path));
            assert!(file.is_ok_and(|file| file.len() > 100), "{format:?}: {path}");
        }
    }
}

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn every_link_in_the_documents_leads_to_a_packed_file() {
    for format in [Format::Tarball, Format::Debian, Format::Rpm] {
        let unpacked = format.unpack();
        let pages = succeed(Command::new("find").arg(unpacked.path()).args(["-name", "*.md"]));
        let targets = Vec::from_iter(pages.lines().flat_map(|page| linked_files(Path::new(page))));
        assert!(targets.iter().any(|target| target.ends_with("CHANGELOG.md")), "{format:?}");
        let dead = Vec::from_iter(targets.iter().filter(|target| !target.exists()));
        assert!(dead.is_empty(), "{format:?}: {dead:?}");
    }
}

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn lintian_finds_no_error() {
    succeed(
        Command::new("lintian")
            .args(["--allow-root", "--fail-on=error"])
            .arg(Format::Debian.file()),
    );
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn linked_files(page: &Path) -> Vec<PathBuf> {
    let text = fs::read_to_string(page).unwrap();
    let targets = text.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next());
    targets
        .filter(|target| !target.is_empty() && !target.contains("://"))
        .map(|target| page.with_file_name(target))
        .collect()
}
