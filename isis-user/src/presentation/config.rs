//! What `run --check-config` says it understood. Secrets are not part of it.

use crate::{
    model::config::{Config, ProbeConfig, ProbeMethod},
    presentation::text::{count, printable},
};

fn probing(bundle: &str, probe: &ProbeConfig) -> String {
    let is_slow = probe.method == ProbeMethod::Ping && probe.interval.is_none();
    let interval = if is_slow { probe.slow_interval() } else { probe.full_rate_interval() };
    let (method, interval) = (<&str>::from(probe.method), humantime::format_duration(interval));
    let protection = if probe.protect { "; protected" } else { "" };
    format!("probes on {bundle}: {method} every {interval}{protection}")
}

impl Config {
    pub fn summary(&self) -> String {
        let mut lines = Vec::new();
        if !self.interfaces.is_empty() {
            lines.push(format!("interfaces: {}", self.interfaces.join(", ")));
        } else if self.watches_every_bond() {
            lines.push("interfaces: every bond of this host".to_owned());
        }
        lines.extend(self.mirrors.iter().map(|name| format!("mirror port: {name}")));
        lines.extend(self.system_id.map(|id| format!("system id: {id}")));
        lines.push(format!("settle: {}", humantime::format_duration(self.settle)));
        if !self.ignore.is_empty() {
            lines.push(format!("ignored findings: {}", self.ignore.join(", ")));
        }
        for bundle in &self.bundles {
            let members = if bundle.members.is_empty() {
                "a bond".to_owned()
            } else {
                bundle.members.join(", ")
            };
            let neighbor =
                bundle.neighbor.map_or("learnt from hellos".to_owned(), |id| id.to_string());
            lines.push(format!(
                "bundle {}: {members}; neighbor {neighbor}{}",
                bundle.name,
                if bundle.advertise { "; advertised" } else { "" }
            ));
            lines.extend(bundle.probe.iter().map(|probe| probing(&bundle.name, probe)));
            lines.extend(bundle.reflect.then(|| format!("reflector on {}", bundle.name)));
        }
        let has_own_probes = self.bundles.iter().any(|bundle| bundle.probe.is_some());
        let others = if has_own_probes { "all other bundles" } else { "all bundles" };
        lines.extend(self.probe.iter().map(|probe| probing(others, probe)));
        lines.push(format!("authentication: {}", count(self.keys.0.len() as u64, "key")));
        lines.extend(self.speaker.iter().map(|speaker| {
            format!(
                "speaker: {} in area {} at level {} on {}",
                speaker.net.system,
                hex::encode(&speaker.net.area),
                speaker.level,
                speaker.interface
            )
        }));
        lines.extend(self.steering.iter().map(|steering| {
            format!(
                "steering: labels {} to {} from {}",
                steering.labels[0],
                steering.labels[1],
                steering.from.join(", ")
            )
        }));
        lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n")
    }
}
