//! Checking each of the host's bundles against what its neighbours advertise.

mod bandwidth;
mod basis;
mod compare;
mod doubt;
mod facing;
mod hold_down;
mod judge;
mod ties;

use std::sync::Arc;

pub use basis::{Advertised, Basis, Comparison, Doubt, ParentLink, PortFault, Share, Uneven};
pub use doubt::Reception;
pub use facing::departed_advertiser;
pub use hold_down::{HoldDown, VerdictChange};
use isis_common::ids::SystemId;
pub use judge::judge;
use serde::{Deserialize, Serialize};

use super::finding::Status;
use crate::model::{
    interface::Lacp,
    label::Steered,
    port_state::PortState,
    probe::{MemberProbe, ProbeState, Reflector},
};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::VariantArray,
    strum::VariantNames,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Verdict {
    InSync,
    AdvertisedMore,
    AdvertisedFewer,
    MemberMismatch,
    BandwidthMismatch,
    NotAdvertised,
    NoNeighbor,
    Ambiguous,
    /// No port is usable, and there is no disagreement to report instead.
    Down,
    /// A member fails its probes, and there is no disagreement to report instead.
    MemberFailing,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn is_disagreement(self) -> bool {
        matches!(
            self,
            Self::AdvertisedMore
                | Self::AdvertisedFewer
                | Self::MemberMismatch
                | Self::BandwidthMismatch
        )
    }
}

/// What the two sides were compared by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Compared {
    LinkIds,
    Counts,
    /// That of the neighbour's link, which an operator may have set by hand.
    Bandwidth,
    /// There is no IS-IS to compare with, and every usable member passes its probes.
    Probes,
}

/// How a port was tied to one of the neighbour's link ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tie {
    Config,
    RemoteId,
    /// Probes with its label come back by the port.
    Label,
    Lldp,
}

impl Tie {
    /// LLDP's numbers may match link ids by chance.
    pub fn is_guess(self) -> bool {
        self == Self::Lldp
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bond {
    pub name: String,
    /// `None` unless there is exactly one.
    pub neighbor: Option<SystemId>,
    pub neighbor_hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub neighbor_hostname_shared: bool,
    pub usable: usize,
    /// `None` until the neighbour's bundle, or the lack of one, is known.
    pub advertised: Option<usize>,
    pub usable_bps: Option<u64>,
    pub advertised_bps: Option<u64>,
    pub verdict: Verdict,
    /// A disagreement that has not yet lasted for `settle`.
    pub settling: Option<Verdict>,
    pub compared: Option<Compared>,
    #[serde(skip)]
    pub basis: Basis,
    /// `expect_members = false`.
    #[serde(skip)]
    pub members_optional: bool,
    /// Looked for only where no members are advertised.
    #[serde(skip)]
    pub parent_link: Option<ParentLink>,
    pub members: Vec<BondMember>,
}

impl Bond {
    pub fn status(&self) -> Status {
        match self.verdict {
            Verdict::InSync => Status::Ok,
            Verdict::NotAdvertised | Verdict::NoNeighbor
                if self.members_optional && self.usable > 0 =>
            {
                Status::Ok
            }
            Verdict::BandwidthMismatch if self.compared == Some(Compared::Bandwidth) => {
                Status::Warning
            }
            Verdict::NotAdvertised | Verdict::NoNeighbor | Verdict::Ambiguous => Status::Warning,
            _ => Status::Critical,
        }
    }

    pub fn failing(&self) -> impl Iterator<Item = (&BondMember, &MemberProbe)> {
        let probed =
            self.members.iter().filter_map(|member| Some((member, member.probe.as_ref()?)));
        probed.filter(|(_, probe)| probe.health.is_failing())
    }

    pub fn passes_probes(&self) -> bool {
        let is_up = |member: &BondMember| {
            member.probe.as_ref().is_some_and(|its| its.health.state == ProbeState::Up)
        };
        self.usable > 0 && self.members.iter().filter(|member| member.usable).all(is_up)
    }

    /// Whether it is known which router each live port leads to.
    fn has_every_port_placed(&self) -> bool {
        self.members.iter().all(|port| port.neighbor.is_some() || !port.state.is_live())
    }

    /// A bond that has never existed may be a slip of the pen, and is not known to be down.
    pub fn is_down(&self) -> bool {
        self.usable == 0 && self.basis != Basis::NoSuchBond
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BondMember {
    pub name: String,
    pub usable: bool,
    pub state: PortState,
    pub speed_bps: Option<u64>,
    /// This host's own id for the link.
    pub link_id: u32,
    /// The router at its far end, which on an MC-LAG differs from port to port.
    pub neighbor: Option<SystemId>,
    pub neighbor_hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub neighbor_hostname_shared: bool,
    pub neighbor_link_id: Option<u32>,
    pub tied_by: Option<Tie>,
    pub link_failures: Option<u32>,
    pub lacp: Option<Lacp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probe: Option<MemberProbe>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reflector: Option<Reflector>,
    #[serde(flatten)]
    pub steered: Option<Steered>,
}
