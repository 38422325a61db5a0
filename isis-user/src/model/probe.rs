//! What the probes have found out about each member.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{counters::Refusal, ids::SystemId, layout::probes::Reflections};
use serde::{Deserialize, Serialize};

use super::time::Nanos;

use crate::model::interface::IfIndex;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum ProbeState {
    #[default]
    Unknown,
    Up,
    Lossy,
    Down,
}

/// As seen from this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    Out,
    In,
    Both,
}

/// A VLAN's id on the wire. It is 0 for untagged frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Vlan(pub u16);

impl Vlan {
    pub const UNTAGGED: Self = Self(0);

    pub fn of_tag(tag: Option<u16>) -> Self {
        Self(tag.unwrap_or(0))
    }

    pub fn tag(self) -> Option<u16> {
        (self != Self::UNTAGGED).then_some(self.0)
    }
}

/// What is known of a member's outgoing direction alone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Outward {
    #[default]
    Unknown,
    Works,
    Lossy,
    /// It drops all frames, or all of full size.
    Dead,
    DeadInVlans(Vec<Vlan>),
}

/// Hardware that sends by a member without the host's network stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Bypass {
    Rdma,
    VirtualFunctions,
}

/// The counts that proved a fault.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FaultEvidence {
    pub lost: u32,
    pub sent: u32,
    /// The members that it was compared with, and what they lost in the same rounds.
    pub siblings: Vec<String>,
    pub siblings_lost: u32,
    pub siblings_sent: u32,
    /// Only probes of full size were counted.
    pub full_size: bool,
    /// The only VLAN that is probed, if that has a tag.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub probed_in: Option<Vlan>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub state: ProbeState,
    /// `None` if there is no fault, or it cannot be told.
    pub direction: Option<Direction>,
    /// It is lossy because it drops frames of full size, and passes small ones.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub large_only: bool,
    /// It is lossy because it drops this VLAN, and passes another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vlan: Option<Vlan>,
}

impl Health {
    pub fn is_failing(self) -> bool {
        matches!(self.state, ProbeState::Lossy | ProbeState::Down)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MemberProbe {
    #[serde(flatten)]
    pub health: Health,
    /// By this member, and how many of those came back.
    pub sent: u64,
    pub received: u64,
    /// Lately, and without what a failing sibling lost.
    pub loss_percent: f64,
    pub round_trip_us: Option<u64>,
    pub diverted: bool,
    /// Those of the sent probes that came back with a changed payload. They count as lost.
    #[serde(default)]
    pub corrupted: u64,
    /// The VLANs that it drops, if it passes others.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dropped_vlans: Vec<Vlan>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<FaultEvidence>,
    #[serde(skip)]
    pub outward: Outward,
    /// Its port has long refused all that this host gives it.
    #[serde(skip)]
    pub is_stuck: bool,
    #[serde(skip)]
    pub round_trips: Histogram,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    /// One for each bound, and one for the rest.
    pub counts: [u64; Self::BOUNDS_US.len() + 1],
    pub total: Nanos,
}

impl Histogram {
    pub const BOUNDS_US: [u64; 12] =
        [25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 500_000];

    pub fn add(&mut self, round_trip: Nanos) {
        self.counts[Self::BOUNDS_US.partition_point(|&bound| bound * 1000 < round_trip)] += 1;
        self.total += round_trip;
    }
}

/// One-way values, as they are advertised (RFC 8570).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Performance {
    pub delay_us: u32,
    pub min_delay_us: u32,
    pub max_delay_us: u32,
    pub delay_variation_us: u32,
    pub delay_anomalous: bool,
    pub loss_percent: f64,
    pub loss_anomalous: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Measured {
    pub probe: MemberProbe,
    /// The router, and its link id, whose label comes back by this member.
    pub link: Option<(SystemId, u32)>,
    pub performance: Option<Performance>,
}

/// By interface index, each member of a probed bundle.
pub type Measurements = BTreeMap<IfIndex, Measured>;

/// What a member's reflector has done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reflector {
    pub micro_session_id: u16,
    pub addresses: Vec<IpAddr>,
    pub answered: u64,
    pub refused: BTreeMap<String, u64>,
}

impl Reflector {
    pub fn new(micro_session_id: u16, addresses: Vec<IpAddr>, counts: &Reflections) -> Self {
        let refused = |&why: &Refusal| (why.name().to_owned(), counts.refused.get(why));
        Self {
            micro_session_id,
            addresses,
            answered: counts.offered.saturating_sub(counts.refused.rate),
            refused: Refusal::ALL.iter().map(refused).collect(),
        }
    }
}
