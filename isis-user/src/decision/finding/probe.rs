//! Findings of the probes, and about them.

use std::net::IpAddr;

use serde::Serialize;

use super::{Finding, Status};
use crate::{
    decision::{bond::Bond, probe::protect::DiversionCause},
    model::{
        config::ProbeMethod,
        probe::{Direction, Health, ProbeState},
    },
};

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum ProbeCondition {
    MemberDead {
        bond: String,
        direction: Option<Direction>,
        /// Its packets do not even leave this host.
        refused_here: bool,
    },
    MemberLossy {
        bond: String,
        direction: Option<Direction>,
        loss_percent: f64,
    },
    MemberDropsLarge {
        bond: String,
        direction: Option<Direction>,
    },
    MemberDiverted {
        bond: String,
        cause: DiversionCause,
        siblings: Vec<String>,
    },
    ProbesNoBundle {},
    ProbesNoAddress {},
    /// With its address, if that is known and only its MAC address is not.
    ProbesNoPeer {
        peer: Option<IpAddr>,
        ports: Vec<String>,
    },
    ProbesNoLabels {
        ports: Vec<String>,
    },
    ProbesUnanswered {
        method: ProbeMethod,
        ever_answered: bool,
    },
    ProbesInconclusive {
        ports: Vec<String>,
    },
    ProbesRefused {
        ports: Vec<String>,
    },
    /// The kernel has lost the MAC address by which probes still reach the peer.
    PeerUnresolved {
        peer: IpAddr,
    },
    ProbesLossy {
        loss_percent: f64,
        /// Those that have most of it, if any do.
        ports: Vec<String>,
    },
    LargeProbesUnanswered {
        mtu: u32,
        ports: Vec<String>,
    },
    ProbesMisrouted {
        ports: Vec<String>,
    },
    ProbesOverloaded {},
    ProbesOutwardOnly {
        ports: Vec<String>,
    },
    ProbesFailed {
        cause: String,
    },
    ProtectionFailed {
        cause: String,
    },
    ProtectionImpossible {},
    ReflectorNoAddress {},
    ReflectorTooManyAddresses {
        limit: usize,
    },
}

impl ProbeCondition {
    pub fn status(&self) -> Status {
        match self {
            Self::MemberDead { .. } | Self::MemberLossy { .. } | Self::MemberDropsLarge { .. } => {
                Status::Critical
            }
            // Its cause has a finding of its own. And no traffic to this host comes by such ports.
            Self::MemberDiverted { .. } | Self::ProbesOutwardOnly { .. } => Status::Ok,
            _ => Status::Warning,
        }
    }
}

/// One for each failing member.
pub fn assess(bond: &Bond) -> impl Iterator<Item = Finding> {
    bond.failing().map(|(member, probe)| {
        let (bond, Health { state, direction, large_only }) = (bond.name.clone(), probe.health);
        let condition = match state {
            ProbeState::Down => {
                ProbeCondition::MemberDead { bond, direction, refused_here: probe.is_stuck }
            }
            _ if large_only => ProbeCondition::MemberDropsLarge { bond, direction },
            _ => ProbeCondition::MemberLossy { bond, direction, loss_percent: probe.loss_percent },
        };
        Finding::new(&member.name, condition)
    })
}
