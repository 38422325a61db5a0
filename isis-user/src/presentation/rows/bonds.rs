//! A bond as `show bonds` has it, in JSON and in its table.

use std::sync::Arc;

use isis_common::ids::SystemId;
use serde::{Deserialize, Serialize};

use crate::{
    decision::{
        bond::{Bond, BondMember, Compared, MatchedBy, Verdict},
        finding::{Condition, Finding, Status},
    },
    model::{
        host_bond::{Driver, LacpPartner},
        interface::{BondMode, Lacp},
        label::Steered,
        port_state::PortState,
        probe::{MemberProbe, Reflector},
    },
    presentation::{Snapshot, check::status_word, finding::verdict::explanation},
    protocol::lldp::SwitchPort,
};

/// The keys that have a default are not sent by the daemons of earlier releases.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BondRow {
    pub name: String,
    #[serde(default)]
    pub driver: Driver,
    pub mode: Option<BondMode>,
    /// The gravest of the findings about the bond and its members.
    pub status: Option<Status>,
    /// The codes of the findings about the bond that are not OK, but for its verdict.
    #[serde(default)]
    pub findings: Vec<String>,
    /// No IS-IS is heard on it, and none is expected.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub without_isis: bool,
    #[serde(flatten)]
    pub neighbor: NeighborKeys,
    pub usable: usize,
    pub advertised: Option<usize>,
    pub usable_bps: Option<u64>,
    pub advertised_bps: Option<u64>,
    pub verdict: Verdict,
    pub settling: Option<Verdict>,
    pub compared: Option<Compared>,
    pub members: Vec<BondMemberRow>,
    pub explanation: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighborKeys {
    #[serde(rename = "neighbor")]
    pub system: Option<SystemId>,
    #[serde(rename = "neighbor_hostname")]
    pub hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    #[serde(rename = "neighbor_hostname_shared")]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_shared: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BondMemberRow {
    pub name: String,
    pub usable: bool,
    pub state: PortState,
    #[serde(default)]
    pub findings: Vec<String>,
    pub speed_bps: Option<u64>,
    pub link_id: u32,
    #[serde(flatten)]
    pub neighbor: NeighborKeys,
    pub neighbor_link_id: Option<u32>,
    pub tied_by: Option<MatchedBy>,
    pub lldp: Option<SwitchPort>,
    pub link_failures: Option<u32>,
    pub receive_errors: Option<u64>,
    pub lacp: Option<Lacp>,
    pub lacp_partner: Option<LacpPartner>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probe: Option<MemberProbe>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reflector: Option<Reflector>,
    #[serde(flatten)]
    pub steered: Option<Steered>,
}

impl BondRow {
    pub fn all(snapshot: &Snapshot) -> Vec<Self> {
        snapshot.bonds.iter().map(|bond| Self::of(bond, snapshot)).collect()
    }

    pub fn of(bond: &Bond, snapshot: &Snapshot) -> Self {
        Self {
            name: bond.name.clone(),
            driver: bond.driver,
            mode: bond.mode,
            status: Some(snapshot.status_of(bond)),
            findings: faults_of(&bond.name, snapshot),
            without_isis: !bond.has_isis(),
            neighbor: NeighborKeys::of(bond, bond.neighbor),
            usable: bond.usable,
            advertised: bond.advertised,
            usable_bps: bond.usable_bps,
            advertised_bps: bond.advertised_bps,
            verdict: bond.verdict,
            settling: bond.settling,
            compared: bond.compared,
            members: bond
                .members
                .iter()
                .map(|member| BondMemberRow::of(bond, member, snapshot))
                .collect(),
            explanation: explanation(bond),
        }
    }

    /// The verdict, or the status where the verdict would only speak of IS-IS that is not there.
    pub fn label(&self) -> String {
        match (self.verdict, self.status) {
            (Verdict::InSync | Verdict::NoNeighbor, Some(status)) if self.without_isis => {
                status_word(status)
            }
            (verdict, _) => verdict.name().to_owned(),
        }
    }

    /// `active-backup`, or `802.3ad (LACP) in Open vSwitch`.
    pub fn mode_words(&self) -> Option<String> {
        let mode = match (self.mode, self.driver) {
            (_, Driver::Declared) => return None,
            (None, _) => "unknown",
            (Some(BondMode::Lacp), _) => "802.3ad (LACP)",
            (Some(BondMode::Xor), Driver::Team) => "loadbalance",
            (Some(mode), _) => mode.into(),
        };
        Some(match self.driver {
            Driver::Team => format!("{mode} in team"),
            Driver::OpenVSwitch => format!("{mode} in Open vSwitch"),
            Driver::Bonding | Driver::Declared => mode.to_owned(),
        })
    }
}

impl BondMemberRow {
    fn of(bond: &Bond, member: &BondMember, snapshot: &Snapshot) -> Self {
        Self {
            name: member.name.clone(),
            usable: member.usable,
            state: member.state,
            findings: faults_of(&member.name, snapshot),
            speed_bps: member.speed_bps,
            link_id: member.link_id,
            neighbor: NeighborKeys::of(bond, member.neighbor),
            neighbor_link_id: member.link.map(|link| link.link_id),
            tied_by: member.link.map(|link| link.matched_by),
            lldp: member.switch_port.clone(),
            link_failures: member.link_failures,
            receive_errors: member.receive_errors.as_ref().map(|errors| errors.total),
            lacp: member.lacp,
            lacp_partner: member.partner.clone(),
            probe: member.probe.clone(),
            reflector: member.ifindex.and_then(|index| snapshot.reflectors.get(&index)).cloned(),
            steered: snapshot.steered.get(&member.link_id).cloned(),
        }
    }
}

impl NeighborKeys {
    fn of(bond: &Bond, system: Option<SystemId>) -> Self {
        let name = system.and_then(|system| bond.router(system));
        Self {
            system,
            hostname: name.and_then(|name| name.hostname.clone()),
            is_shared: name.is_some_and(|name| name.hostname_shared),
        }
    }
}

fn faults_of(subject: &str, snapshot: &Snapshot) -> Vec<String> {
    let is_fault = |finding: &&Finding| {
        finding.status() != Status::Ok && !matches!(finding.condition, Condition::Verdict(_))
    };
    let faults = snapshot.findings_about(subject).filter(is_fault);
    faults.map(|finding| finding.condition.code().to_owned()).collect()
}
