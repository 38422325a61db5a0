//! Checking each of the host's bundles against what its neighbour advertises. All of it is a pure
//! function of the interfaces, the hellos, the database and a clock.

mod compare;
mod facing;
pub mod neighbors;
mod settle;

use std::sync::Arc;

pub use compare::judge;
pub use facing::World;
use isis_common::ids::SystemId;
use serde::{Deserialize, Serialize};
pub use settle::{Settler, VerdictChange};

use crate::{links::PortState, steering::Steered};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    InSync,
    AdvertisedMore,
    AdvertisedFewer,
    MemberMismatch,
    BandwidthMismatch,
    NotAdvertised,
    NoNeighbor,
    Ambiguous,
}

impl Verdict {
    pub const NAMED: [(Self, &str); 8] = [
        (Self::InSync, "in-sync"),
        (Self::AdvertisedMore, "advertised-more"),
        (Self::AdvertisedFewer, "advertised-fewer"),
        (Self::MemberMismatch, "member-mismatch"),
        (Self::BandwidthMismatch, "bandwidth-mismatch"),
        (Self::NotAdvertised, "not-advertised"),
        (Self::NoNeighbor, "no-neighbor"),
        (Self::Ambiguous, "ambiguous"),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].1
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Compared {
    LinkIds,
    Counts,
}

/// How a port was tied to one of the neighbour's link ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tie {
    Config,
    RemoteId,
    Lldp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bond {
    pub name: String,
    pub neighbor: Option<SystemId>,
    pub neighbor_hostname: Option<Arc<str>>,
    pub usable: usize,
    /// `None` until the neighbour's bundle, or the lack of one, is known.
    pub advertised: Option<usize>,
    pub usable_bps: Option<u64>,
    pub advertised_bps: Option<u64>,
    pub verdict: Verdict,
    /// A disagreement that has not yet lasted for `settle`.
    pub settling: Option<Verdict>,
    pub compared: Option<Compared>,
    pub explanation: String,
    pub members: Vec<BondMember>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BondMember {
    pub name: String,
    pub usable: bool,
    pub state: PortState,
    pub speed_bps: Option<u64>,
    /// This host's own id for the link.
    pub link_id: u32,
    pub neighbor_link_id: Option<u32>,
    pub tied_by: Option<Tie>,
    #[serde(flatten)]
    pub steered: Option<Steered>,
}
