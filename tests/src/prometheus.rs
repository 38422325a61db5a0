//! The real Prometheus, scraping a host's daemon as the job `isis`.

use serde_json::Value;

use crate::{
    daemon::ADDRESS,
    host::{Host, Process},
    workspace,
};

const LISTEN: &str = "127.0.0.1:9090";

pub struct Prometheus {
    host: Host,
    _process: Process,
}

impl Prometheus {
    /// With the packaged alert rules, and `more_targets` beside the daemon.
    pub fn start(host: &Host, more_targets: &[&str]) -> Self {
        let (rules, targets) =
            (workspace().join("packaging/alerts.yml"), [&[ADDRESS], more_targets].concat());
        let config = format!(
            "global: {{ scrape_interval: 500ms, evaluation_interval: 500ms }}\nrule_files: [{rules:?}]\nscrape_configs: [{{ job_name: isis, static_configs: [{{ targets: {targets:?} }}] }}]"
        );
        let mut command = host.command("prometheus");
        command.args([
            "--web.listen-address",
            LISTEN,
            "--config.file",
            &host.write("prometheus.yml", config),
        ]);
        Self {
            _process: host.spawn(command.arg("--storage.tsdb.path").arg(host.path("tsdb"))),
            host: host.clone(),
        }
    }

    /// The whole answer, or null while it is starting.
    pub fn query(&self, expression: &str) -> Value {
        let encoded = String::from_iter(expression.bytes().map(|octet| format!("%{octet:02x}")));
        let answer = self.host.get(&format!("http://{LISTEN}/api/v1/query?query={encoded}"));
        answer.and_then(|(_, body)| serde_json::from_reader(body).ok()).unwrap_or_default()
    }
}
