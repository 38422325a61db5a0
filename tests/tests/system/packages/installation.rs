//! Installing, upgrading and removing the packages, with the real dpkg and rpm.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::PathBuf,
    process::Command,
};

use isis_tests::{
    daemon::{Daemon, Lab},
    find_program,
    host::{Host, succeed},
    workspace,
};

use super::{Format, VERSION};
use crate::{installed::assert_does_the_main_job, listening::traces};

const RELOAD: &str = "daemon-reload";
const RESTART: &str = "try-restart isis-xdp.service";
const DISABLE: &str = "disable --now isis-xdp.service";

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn the_tarballs_binary_runs_the_daemon_and_names_its_commit() {
    let unpacked = Format::Tarball.unpack();
    let binary = Format::Tarball.binary(unpacked.path());
    assert_does_the_main_job(&binary, &["--probe"]);

    // The tests run as root, and the checkout may belong to a user.
    let arguments = ["-c", "safe.directory=*", "rev-parse", "--short", "HEAD"];
    let commit = succeed(Command::new("git").args(arguments).current_dir(workspace()));
    assert_eq!(
        succeed(Command::new(binary).arg("--version")),
        format!("isis-xdp {VERSION} ({})\n", commit.trim())
    );
}

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn the_debian_package_is_installed_upgraded_and_removed() {
    let (lab, package) = (Lab::default(), Format::Debian.file().display().to_string());
    let root = Root::new(&lab.host);
    fs::create_dir_all(root.path("var/lib/dpkg")).unwrap();
    let install = format!("dpkg --log=/dev/null --install {package}");
    assert_life_cycle(&root, [&install, &install, "dpkg --log=/dev/null --remove isis-xdp"]);

    assert!(root.path("etc/isis-xdp/config.toml").exists());
    root.manage("dpkg --log=/dev/null --purge isis-xdp");
    assert!(!root.path("etc/isis-xdp").exists() && !root.path("var/lib/isis-xdp").exists());
}

#[test]
#[ignore = "`cargo xtask test packages` builds the packages first"]
fn the_rpm_is_installed_upgraded_and_removed() {
    let (lab, package) = (Lab::default(), Format::Rpm.file().display().to_string());
    let root = Root::new(&lab.host);
    // The root has /bin/sh, but no RPM provides it. Reinstalling runs the scriptlets as an upgrade does.
    let [install, upgrade] =
        ["install", "reinstall"].map(|action| format!("rpm --nodeps --{action} {package}"));
    assert_life_cycle(&root, [&install, &upgrade, "rpm --erase isis-xdp"]);

    assert!(root.path("etc/isis-xdp/config.toml.rpmsave").exists());
}

/// Both package managers must treat the service and the kernel program alike.
fn assert_life_cycle(root: &Root, [install, upgrade, remove]: [&str; 3]) {
    let (host, binary) = (root.host, root.path("usr/bin/isis-xdp"));
    let (config, state) = (root.path("etc/isis-xdp/config.toml"), root.path("var/lib/isis-xdp"));
    assert_eq!(root.manage(install), [RELOAD, RESTART], "the service is not enabled");
    assert_does_the_main_job(&binary, &["--wait", "--config", config.to_str().unwrap()]);

    let edited = "interfaces = ['eth0']\nmode = 'native'\n";
    fs::write(&config, edited).unwrap();
    let mut service = host.command(&binary);
    service.args(["run", "--keep", "--config"]).arg(&config).arg("--state-dir").arg(&state);
    Daemon::launch(host, &mut service).stop();

    let calls = root.manage(upgrade);
    assert!(calls.contains(&RESTART.into()) && !calls.contains(&DISABLE.into()), "{calls:?}");
    assert_eq!(traces(host), ["program", "groups", "pins"]);
    assert_eq!(fs::read_to_string(&config).unwrap(), edited);

    assert_eq!(root.manage(remove), [DISABLE, RELOAD]);
    assert_eq!(traces(host), [""; 0]);
    assert!(!binary.exists() && !root.path("usr/share/doc/isis-xdp").exists());
    assert!(state.join("state.json.gz").exists());
}

/// A root folder in which the packages' scripts run. It has a shell, the host's /proc and /sys,
/// and a `systemctl` that only records its arguments.
struct Root<'a> {
    host: &'a Host,
}

impl<'a> Root<'a> {
    fn new(host: &'a Host) -> Self {
        let root = Self { host };
        for folder in ["bin", "proc", "sys", "run/systemd/system"] {
            fs::create_dir_all(root.path(folder)).unwrap();
        }
        fs::copy(find_program("busybox").unwrap(), root.path("bin/busybox")).unwrap();
        for program in ["bin/sh", "bin/rm"] {
            symlink("busybox", root.path(program)).unwrap();
        }
        let systemctl = root.path("bin/systemctl");
        fs::write(&systemctl, "#!/bin/sh\necho \"$*\" >> /calls\n").unwrap();
        fs::set_permissions(systemctl, fs::Permissions::from_mode(0o755)).unwrap();
        host.run("mount -t bpf bpf /sys/fs/bpf");
        for folder in ["proc", "sys"] {
            host.run(&format!("mount --rbind /{folder} {}", root.path(folder).display()));
        }
        root
    }

    fn path(&self, name: &str) -> PathBuf {
        self.host.path("root").join(name)
    }

    /// Runs a command of a package manager on this root, and returns the calls to `systemctl`.
    fn manage(&self, line: &str) -> Vec<String> {
        fs::write(self.path("calls"), "").unwrap();
        let (program, arguments) = line.split_once(' ').unwrap();
        succeed(
            self.host
                .command(program)
                .arg("--root")
                .arg(self.host.path("root"))
                .args(arguments.split(' '))
                .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"),
        );
        fs::read_to_string(self.path("calls")).unwrap().lines().map(str::to_owned).collect()
    }
}
