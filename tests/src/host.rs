//! A host: network and mount namespaces that have no name, and so vanish with this process.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::{fd::AsRawFd, unix::process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    thread,
};

use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
    sys::{
        prctl::set_pdeathsig,
        signal::{Signal, kill},
    },
    unistd::Pid,
};
use serde_json::Value;
use tempfile::TempDir;

use crate::until;

#[derive(Clone)]
pub struct Host(Arc<Namespaces>);

struct Namespaces {
    net: File,
    mount: File,
    folder: TempDir,
    processes: AtomicU32,
}

impl Default for Host {
    /// It has a /sys of its own, with no bpffs mounted, and an empty /run.
    fn default() -> Self {
        let make = || {
            unshare(CloneFlags::CLONE_FS | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)
                .expect("making namespaces takes root");
            mount(
                None::<&str>,
                "/",
                None::<&str>,
                MsFlags::MS_REC | MsFlags::MS_PRIVATE,
                None::<&str>,
            )
            .unwrap();
            for (kind, folder) in [("sysfs", "/sys"), ("tmpfs", "/run")] {
                mount(Some(kind), folder, Some(kind), MsFlags::empty(), None::<&str>).unwrap();
            }
            ["net", "mnt"].map(|kind| File::open(format!("/proc/thread-self/ns/{kind}")).unwrap())
        };
        let [net, mount] = thread::spawn(make).join().unwrap();
        let host = Self(Arc::new(Namespaces {
            net,
            mount,
            folder: TempDir::new().unwrap(),
            processes: AtomicU32::new(0),
        }));
        host.ip("link set lo up");
        host
    }
}

impl Host {
    /// A path in a folder that is removed with the host.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), contents).unwrap();
        self.path(name).display().to_string()
    }

    /// Runs `work` on a thread inside the host. Sockets that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            unshare(CloneFlags::CLONE_FS).and_then(|()| self.0.join()).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let found = program.as_ref().to_str().and_then(crate::find_program);
        let (mut command, namespaces) = (
            Command::new(found.as_deref().map_or(program.as_ref(), Path::as_os_str)),
            self.0.clone(),
        );
        // SAFETY: the closure makes only system calls.
        unsafe {
            command.pre_exec(move || {
                Ok(namespaces.join().and_then(|()| set_pdeathsig(Signal::SIGKILL))?)
            })
        };
        command.stdin(Stdio::null());
        command
    }

    /// Runs a line of words, and returns what it printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        succeed(self.command(words.next().unwrap()).args(words))
    }

    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        self.run(&format!("ip {arguments}"))
    }

    /// Many `ip` commands in one process.
    pub fn ip_batch(&self, lines: &str) {
        self.ip(&format!("-batch {}", self.write("batch", lines)));
    }

    pub fn link(&self, name: &str) -> Value {
        serde_json::from_str::<Value>(&self.ip(&format!("-json -details link show {name}")))
            .unwrap()[0]
            .take()
    }

    pub fn mac(&self, name: &str) -> [u8; 6] {
        hex::decode(self.link(name)["address"].as_str().unwrap().replace(':', ""))
            .unwrap()
            .try_into()
            .unwrap()
    }

    fn netns(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.net.as_raw_fd())
    }

    pub fn move_to(&self, interface: &str, other: &Self) {
        self.ip(&format!("link set {interface} netns {}", other.netns()));
    }

    /// Joins `here` to `there` on the other host with a veth pair, and brings both ends up.
    pub fn cable(&self, here: &str, other: &Self, there: &str) {
        self.cable_with(here, other, there, "");
    }

    /// `options` apply to both ends.
    pub fn cable_with(&self, here: &str, other: &Self, there: &str, options: &str) {
        let netns = other.netns();
        self.ip(&format!(
            "link add {here} up {options} type veth peer name {there} {options} netns {netns}"
        ));
        other.ip(&format!("link set {there} up"));
        // Until the kernel has noticed the carrier, what is sent is dropped.
        until(
            || [self.link(here)["operstate"].take(), other.link(there)["operstate"].take()],
            |states| states == &["UP", "UP"],
        );
    }

    /// Starts a process whose output goes to a log.
    pub fn spawn(&self, command: &mut Command) -> Process {
        let log = self.path(&format!("log-{}", self.0.processes.fetch_add(1, Ordering::Relaxed)));
        let file = File::create(&log).unwrap();
        Process {
            child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(),
            log,
            _host: self.clone(),
        }
    }
}

impl Namespaces {
    fn join(&self) -> nix::Result<()> {
        setns(&self.net, CloneFlags::CLONE_NEWNET)?;
        setns(&self.mount, CloneFlags::CLONE_NEWNS)
    }
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(
        status.success(),
        "{command:?}: {status}\n{}{}",
        String::from_utf8_lossy(&stdout),
        String::from_utf8_lossy(&stderr)
    );
    String::from_utf8(stdout).unwrap()
}

/// Killed when dropped. If that is by a panic, the end of its log is shown.
pub struct Process {
    child: Child,
    log: PathBuf,
    _host: Host,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        until(|| self.exit_status(), Option::is_some).unwrap()
    }

    /// A size from /proc/PID/status, such as `VmRSS`.
    pub fn kibibytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(field)?
                    .trim_start_matches(':')
                    .trim()
                    .strip_suffix(" kB")?
                    .parse()
                    .ok()
            })
            .unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
