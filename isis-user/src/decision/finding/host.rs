//! Findings about the host's interfaces, and our program's place on them.

use serde::Serialize;

use super::{Finding, Status};
use crate::model::{attachment::Attachment, port_state::PortState, topology::Topology};

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum HostCondition {
    /// There are no bonds, and so nothing else would be said of a healthy host.
    Listening {
        ports: usize,
    },
    InterfaceMissing {},
    /// A port that is in no bundle.
    PortDown {
        state: PortState,
    },
    NotAttached {
        cause: String,
    },
}

impl HostCondition {
    pub fn status(&self) -> Status {
        match self {
            Self::Listening { .. } => Status::Ok,
            _ => Status::Warning,
        }
    }
}

pub fn assess(topology: &Topology, attachments: &[Attachment]) -> Vec<Finding> {
    let missing = topology.missing.iter();
    let mut findings: Vec<Finding> =
        missing.map(|name| Finding::new(name, HostCondition::InterfaceMissing {})).collect();
    findings.extend(topology.lone_ports().filter_map(|port| {
        let state = PortState::of(port, None);
        (!state.is_live()).then(|| Finding::new(&port.name, HostCondition::PortDown { state }))
    }));
    findings.extend(attachments.iter().filter(|port| port.hook.is_none()).map(|port| {
        Finding::new(&port.name, HostCondition::NotAttached { cause: port.reason.clone() })
    }));
    if findings.is_empty() && topology.bundles.is_empty() {
        findings.push(Finding::new("host", HostCondition::Listening { ports: attachments.len() }));
    }
    findings
}
