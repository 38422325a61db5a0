//! Findings about the host's interfaces.

use serde::Serialize;

use super::{Finding, Status};
use crate::model::{mirror::OtherUse, port_state::PortState, topology::Topology};

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum HostCondition {
    /// There are no bonds, and so nothing else would be said of a healthy host.
    Listening {
        ports: usize,
    },
    InterfaceMissing {},
    /// A team or Open vSwitch does not answer.
    BondsUnreadable {
        cause: String,
        /// False if it is not known to have any bond.
        hides_bonds: bool,
    },
    /// So its frames are passed on after all.
    MirrorInUse {
        #[serde(flatten)]
        other_use: OtherUse,
    },
    /// A port that is in no bundle.
    PortDown {
        state: PortState,
    },
}

impl HostCondition {
    pub fn status(&self) -> Status {
        match self {
            Self::Listening { .. } | Self::BondsUnreadable { hides_bonds: false, .. } => Status::Ok,
            _ => Status::Warning,
        }
    }
}

/// Adds to the findings `of_attachments`.
pub fn assess(topology: &Topology, of_attachments: Vec<Finding>) -> Vec<Finding> {
    let missing = topology.missing.iter();
    let mut findings: Vec<Finding> =
        missing.map(|name| Finding::new(name, HostCondition::InterfaceMissing {})).collect();
    findings.extend(topology.lone_ports().filter_map(|port| {
        let state = PortState::of(port, None);
        (!state.is_live()).then(|| Finding::new(&port.name, HostCondition::PortDown { state }))
    }));
    findings.extend(topology.mirrors.iter().filter_map(|(ifindex, other_use)| {
        let in_use = HostCondition::MirrorInUse { other_use: other_use.clone()? };
        Some(Finding::new(topology.ports.get(ifindex).map_or("mirror", |port| &port.name), in_use))
    }));
    findings.extend(topology.read_failures.iter().map(|failure| {
        let (cause, hides_bonds) = (failure.cause.clone(), failure.hides_bonds);
        Finding::new(&failure.subject, HostCondition::BondsUnreadable { cause, hides_bonds })
    }));
    findings.extend(of_attachments);
    if findings.iter().all(|finding| finding.status() == Status::Ok) && topology.bundles.is_empty()
    {
        findings
            .push(Finding::new("host", HostCondition::Listening { ports: topology.ports.len() }));
    }
    findings
}
