//! What the probes have found, and what is wrong with the probes themselves.

use std::net::IpAddr;

use serde::Serialize;

use super::{addressing::AddressingError, protect::DiversionCause};
use crate::model::{
    config::ProbeMethod,
    probe::{Bypass, Direction, FaultEvidence, Vlan},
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
        /// `None` for an active member, which has no sibling in use to be compared with.
        evidence: Option<FaultEvidence>,
    },
    MemberLossy {
        bond: String,
        direction: Option<Direction>,
        loss_percent: f64,
        evidence: Option<FaultEvidence>,
    },
    MemberDropsLarge {
        bond: String,
        direction: Option<Direction>,
        evidence: Option<FaultEvidence>,
    },
    MemberDropsVlan {
        bond: String,
        /// The first of `vlans`.
        vlan: Vlan,
        vlans: Vec<Vlan>,
        evidence: Option<FaultEvidence>,
    },
    /// All answers that came back by these ports have stopped.
    MemberSuspect {
        ports: Vec<String>,
    },
    /// The standby misses the active member's broadcasts.
    StandbyUnverified {
        bond: String,
        /// The first of `vlans`.
        vlan: Option<Vlan>,
        /// Empty if it misses them in every VLAN.
        vlans: Vec<Vlan>,
    },
    /// The first port's broadcasts come back by the others.
    SwitchNotAggregating {
        ports: Vec<String>,
    },
    MemberDiverted {
        bond: String,
        cause: DiversionCause,
        siblings: Vec<String>,
        /// The first of `vlans`.
        #[serde(skip_serializing_if = "Option::is_none")]
        vlan: Option<Vlan>,
        /// Empty if all its traffic is diverted.
        vlans: Vec<Vlan>,
    },
    MemberReplaced {
        bond: String,
        standby: String,
    },
    DiversionBypassed {
        bond: String,
        packets_per_second: u64,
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
    ProbesUnsafe {
        #[serde(flatten)]
        cause: AddressingError,
    },
    ProbesUnanswered {
        method: ProbeMethod,
        ever_answered: bool,
        ports: Vec<String>,
    },
    VlanUnanswered {
        /// The first of `vlans`.
        vlan: Vlan,
        vlans: Vec<Vlan>,
    },
    VlansUnprobed {
        vlans: Vec<Vlan>,
        limit: usize,
    },
    ProbesSlowed {
        peer: Option<IpAddr>,
    },
    EchoesUnanswered {
        peer: Option<IpAddr>,
    },
    ProbesInconclusive {
        ports: Vec<String>,
    },
    ProbesRefused {
        ports: Vec<String>,
    },
    /// Probes still reach the peer by a MAC address that nothing confirms any more.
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
    ProtectionImpossible {
        /// The driver that would have to fail over. `None` for routed links.
        #[serde(skip_serializing_if = "Option::is_none")]
        driver: Option<&'static str>,
    },
    ProtectionPartial {
        bypasses: Vec<Bypass>,
    },
    ReflectorNoAddress {},
    ReflectorTooManyAddresses {
        limit: usize,
    },
}

/// A condition with its subject: a bundle, a port, or the probes as a whole.
pub type SubjectCondition = (String, ProbeCondition);
