//! The product as it is installed, away from the checkout.

use std::{env, fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use isis_tests::{
    becomes,
    daemon::{Daemon, Lab, rows},
    frames::*,
    host::succeed,
};

fn assert_does_the_main_job(binary: &Path, arguments: &[&str]) {
    let Lab { host, wire, .. } = &Lab::default();
    let installed = host.path("isis-xdp");
    fs::copy(binary, &installed).unwrap();
    // Nothing of the checkout is in sight on this host.
    let mut commands = [(); 2].map(|()| host.command(&installed));
    host.run(&format!("mount -t tmpfs hidden {}", isis_tests::workspace().display()));
    let daemon = Daemon::launch(host, commands[0].args(["run", "-i", "eth0"]).args(arguments));
    wire.send(&lsp(1, 1, &appendix_a()).frame());
    becomes(|| host.metric("members"), Some(7));
    assert_eq!(
        rows(
            &serde_json::from_str(&succeed(commands[1].args(["show", "members", "--json"])))
                .unwrap()
        )
        .len(),
        7
    );
    daemon.stop();
}

#[test]
#[ignore = "`cargo xtask test` installs it first"]
fn from_cargo_install() {
    assert_does_the_main_job(Path::new(&env::var("ISIS_XDP_INSTALLED").unwrap()), &[]);
}

#[test]
#[ignore = "`cargo xtask test` builds the package first"]
fn from_the_debian_package() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    let dpkg = |arguments: &[&str]| {
        succeed(
            Command::new("dpkg")
                .arg("--root")
                .arg(root)
                .args(["--log=/dev/null", "--force-depends", "--force-script-chrootless"])
                .args(arguments),
        )
    };
    dpkg(&["--install", &env::var("ISIS_XDP_PACKAGE").unwrap()]);
    for path in [
        "man/man1/isis-xdp.1.gz",
        "man/man1/isis-xdp-run.1.gz",
        "bash-completion/completions/isis-xdp",
        "zsh/vendor-completions/_isis-xdp",
        "isis-xdp/alerts.yml",
        "doc/isis-xdp/examples/config.toml",
    ] {
        assert!(fs::metadata(root.join("usr/share").join(path)).unwrap().len() > 100, "{path}");
    }
    let config = root.join("etc/isis-xdp/config.toml");
    assert_eq!(
        fs::metadata(&config).unwrap().permissions().mode() & 0o777,
        0o600,
        "it may come to hold secrets"
    );
    assert_does_the_main_job(
        &root.join("usr/bin/isis-xdp"),
        &["--wait", "--config", config.to_str().unwrap()],
    );
    // systemd scores exposure from 0 to 100.
    succeed(
        Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=35"])
            .arg(root.join("lib/systemd/system/isis-xdp.service")),
    );

    dpkg(&["--purge", "isis-xdp"]);
    assert!(!root.join("usr/bin/isis-xdp").exists() && !config.exists());
}
