//! The binary, as a daemon and as a command.

use std::{
    io::{BufRead, BufReader, Read},
    ops::{Deref, DerefMut},
    process::{Command, Output},
    sync::{Arc, Mutex},
    thread,
};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    binary,
    host::{Host, Process, succeed},
    until,
    wire::Wire,
};

pub const PIN_DIR: &str = "/sys/fs/bpf/isis-xdp";
pub const ADDRESS: &str = "127.0.0.1:9668";

impl Host {
    pub fn isis_xdp(&self, arguments: &str) -> Command {
        let mut command = self.command(binary());
        command.args(arguments.split_whitespace());
        command
    }

    /// The output of `show … --json`.
    #[track_caller]
    pub fn show(&self, arguments: &str) -> Value {
        serde_json::from_str(&succeed(&mut self.isis_xdp(&format!("show {arguments} --json"))))
            .unwrap()
    }

    /// The link ids in `show members`, sorted.
    #[track_caller]
    pub fn link_ids(&self, filters: &str) -> Vec<u64> {
        link_ids(&self.show(&format!("members {filters}")))
    }

    pub fn bond(&self, name: &str) -> Value {
        rows(&self.show("bonds"))
            .iter()
            .find(|bond| bond["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// Waits for a verdict, and returns the bond.
    #[track_caller]
    pub fn await_verdict(&self, name: &str, verdict: &str) -> Value {
        until(|| self.bond(name), |bond| bond["verdict"] == verdict && bond["settling"].is_null())
    }

    /// The exit code and output of `check`.
    pub fn check(&self) -> (i32, String) {
        let output = self.isis_xdp("check").output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    }

    /// The `details` of `check --json`, each with its sentence as `message`.
    pub fn findings(&self) -> Vec<Value> {
        let output = self.isis_xdp("check --json").output().unwrap();
        let check: Value = serde_json::from_slice(&output.stdout).unwrap();
        let mut details = rows(&check["details"]).to_vec();
        assert_eq!(details.len(), rows(&check["findings"]).len());
        for (detail, sentence) in details.iter_mut().zip(rows(&check["findings"])) {
            detail["message"] = sentence.clone();
        }
        details
    }

    pub fn finding(&self, code: &str) -> Option<Value> {
        self.findings().into_iter().find(|finding| finding["code"] == code)
    }

    #[track_caller]
    pub fn await_finding(&self, code: &str) -> Value {
        let is_it = |finding: &Value| finding["code"] == code;
        until(|| self.findings(), |all| all.iter().any(is_it)).into_iter().find(is_it).unwrap()
    }

    #[track_caller]
    pub fn await_no_finding(&self, code: &str) {
        until(|| self.finding(code), Option::is_none);
    }

    /// The status and body of a GET.
    pub fn get(&self, url: &str) -> Option<(u16, impl Read + use<>)> {
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .accept("")
            .http_status_as_error(false)
            .build()
            .new_agent();
        let response = self.enter(|| agent.get(url).call()).ok()?;
        Some((response.status().as_u16(), response.into_body().into_reader()))
    }

    #[track_caller]
    pub fn fetch(&self, path: &str) -> String {
        let (status, body) =
            self.get(&format!("http://{ADDRESS}{path}")).expect("the daemon answers");
        assert_eq!(status, 200);
        std::io::read_to_string(body).unwrap()
    }

    /// The value of the series that is spelt exactly so, less its prefix.
    pub fn metric(&self, series: &str) -> Option<u64> {
        self.fetch("/metrics").lines().find_map(|line| {
            line.strip_prefix("isis_xdp_")?.strip_prefix(series)?.strip_prefix(' ')?.parse().ok()
        })
    }

    /// Collects events from now on.
    pub fn watch(&self) -> Events {
        let (_, body) = self.get(&format!("http://{ADDRESS}/v1/events")).unwrap();
        let events = Events::default();
        let collected = events.0.clone();
        thread::spawn(move || {
            BufReader::new(body).lines().map_while(Result::ok).for_each(|line| {
                collected.lock().unwrap().push(serde_json::from_str(&line).unwrap())
            })
        });
        events
    }

    /// Sends frames, and waits until the kernel program has counted them all.
    #[track_caller]
    pub fn deliver(&self, wire: &Wire, frames: &[Vec<u8>]) {
        let seen = || {
            self.show("stats")["frames"]
                .as_object()
                .unwrap()
                .values()
                .map(|count| count.as_u64().unwrap())
                .sum::<u64>()
        };
        let before = seen();
        wire.send_all(frames);
        until(seen, |&seen| seen >= before + frames.len() as u64);
    }
}

#[derive(Default)]
pub struct Events(Arc<Mutex<Vec<Value>>>);

impl Events {
    pub fn all(&self) -> Vec<Value> {
        self.0.lock().unwrap().clone()
    }

    /// All but the findings.
    pub fn brief(&self) -> Vec<String> {
        self.all().iter().map(brief).filter(|brief| !brief.starts_with("finding-")).collect()
    }

    /// The sentence of each event whose name starts so.
    pub fn messages(&self, prefix: &str) -> Vec<String> {
        let text = |event: &Value, key: &str| event[key].as_str().unwrap().to_owned();
        let all = self.all().into_iter().filter(|event| text(event, "event").starts_with(prefix));
        all.map(|event| text(&event, "message")).collect()
    }

    /// `finding-raised member-down eth2`.
    pub fn findings(&self) -> Vec<String> {
        let words = |event: &Value| {
            ["event", "code", "subject"]
                .map(|key| event[key].as_str().unwrap_or_default().to_owned())
                .join(" ")
        };
        self.all().iter().map(words).filter(|words| words.starts_with("finding-")).collect()
    }
}

/// `member-withdrawn 2 purge`.
pub fn brief(event: &Value) -> String {
    let words = ["event", "link_id", "cause", "verdict"].iter().filter_map(|key| event.get(key));
    words
        .map(|word| word.as_str().map_or_else(|| word.to_string(), str::to_owned))
        .collect::<Vec<_>>()
        .join(" ")
}

#[track_caller]
pub fn rows(array: &Value) -> &[Value] {
    array.as_array().expect("an array")
}

pub fn link_ids(members: &Value) -> Vec<u64> {
    let mut ids: Vec<u64> =
        rows(members).iter().map(|member| member["link_id"].as_u64().unwrap()).collect();
    ids.sort_unstable();
    ids
}

/// Runs a command that must fail with a single line, and returns that line.
#[track_caller]
pub fn complaint(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let stderr = String::from_utf8(stderr).unwrap();
    assert_eq!((status.code(), stderr.lines().count()), (Some(1), 1), "{stderr}");
    stderr
}

pub struct Daemon(Process);

impl Daemon {
    /// `isis-xdp run`, once it is serving.
    #[track_caller]
    pub fn start(host: &Host, arguments: &str) -> Self {
        Self::launch(host, &mut host.isis_xdp(&format!("run {arguments}")))
    }

    #[track_caller]
    pub fn configured(host: &Host, config: &str, arguments: &str) -> Self {
        Self::start(host, &format!("-c {} {arguments}", host.write("config.toml", config)))
    }

    #[track_caller]
    pub fn launch(host: &Host, command: &mut Command) -> Self {
        let mut process = host.spawn(command);
        let (_, exit) = until(
            || (process.log().contains("serving http"), process.exit_status()),
            |(serving, exit)| *serving || exit.is_some(),
        );
        assert_eq!(exit, None, "{}", process.log());
        Self(process)
    }

    /// Stops it cleanly, and returns its log.
    #[track_caller]
    pub fn stop(mut self) -> String {
        assert!(self.0.end(Signal::SIGTERM).success(), "{}", self.log());
        self.log()
    }

    pub fn crash(mut self) {
        self.0.end(Signal::SIGKILL);
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        until(|| self.log(), |log| log.contains(text));
    }
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.0
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.0
    }
}

/// A host whose `eth0` leads to a router's `p0`, on which frames can be sent.
pub struct Lab {
    pub host: Host,
    pub router: Host,
    pub wire: Wire,
}

impl Default for Lab {
    fn default() -> Self {
        Self::with_mtu(1500)
    }
}

impl Lab {
    pub fn with_mtu(mtu: u32) -> Self {
        let (host, router) = (Host::default(), Host::default());
        host.cable_with("eth0", &router, "p0", &format!("mtu {mtu}"));
        Self { wire: Wire::sending(&router, "p0"), host, router }
    }

    /// With `eth0` to `p0`, `eth1` to `p1`, and so on.
    pub fn with_links(count: usize) -> Self {
        let lab = Self::default();
        (1..count).for_each(|index| {
            lab.host.cable(&format!("eth{index}"), &lab.router, &format!("p{index}"))
        });
        lab
    }

    #[track_caller]
    pub fn deliver(&self, frames: &[Vec<u8>]) {
        self.host.deliver(&self.wire, frames);
    }
}
