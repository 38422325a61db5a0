//! What a verdict rests on.

use isis_common::ids::NodeId;
use serde::Serialize;

use crate::{
    decision::RouterName,
    model::{lsdb::Member, port_state::PortState},
    protocol::bundle::Parent,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(tag = "basis", rename_all = "kebab-case")]
pub enum Basis {
    #[default]
    NoSuchBond,
    NoHello,
    /// Some port hears more than one.
    SeveralRouters {
        routers: Vec<Share>,
    },
    NoLsp {
        router: RouterName,
        has_speaker: bool,
    },
    LspTruncated {
        router: RouterName,
    },
    NoMembers {
        router: RouterName,
    },
    OwnIdUnknown {
        router: RouterName,
    },
    NoBundleTowardsUs {
        router: RouterName,
        us: Vec<NodeId>,
    },
    OnlyOtherLinks {
        router: RouterName,
        parents: Vec<Option<Parent>>,
    },
    /// Several bundles here lead to a router that advertises one.
    SharedNeighbor {
        router: RouterName,
        parents: Vec<Option<Parent>>,
    },
    ParallelBundles {
        router: RouterName,
        parents: Vec<Option<Parent>>,
    },
    Compared(Comparison),
    /// No members are expected, and the parent links have a bandwidth.
    Bandwidth {
        routers: Vec<RouterName>,
        advertised_bps: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        uneven: Option<Uneven>,
    },
}

/// A router of an MC-LAG whose link is not as fast as the ports that lead to it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Uneven {
    #[serde(flatten)]
    pub share: Share,
    pub advertised_bps: u64,
    pub usable_bps: u64,
}

/// What the routers at the far end say of their links to this host, taken together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParentLink {
    NotListed,
    /// As without traffic engineering.
    NoBandwidth,
    /// It cannot be told which of several links is this one.
    Parallel,
    Bps(u64),
}

/// A router, and the ports on which it is heard.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Share {
    pub router: RouterName,
    pub ports: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Comparison {
    /// One for each router at the far end, but for those in `uncompared`.
    pub routers: Vec<Advertised>,
    /// The routers of an MC-LAG whose members are not known, where another's disagree.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub uncompared: Vec<Share>,
    pub faults: Vec<PortFault>,
    /// Why a disagreement is not known to be real.
    pub doubt: Option<Doubt>,
}

impl Comparison {
    pub fn has_several_routers(&self) -> bool {
        self.routers.len() + self.uncompared.len() > 1
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Advertised {
    #[serde(flatten)]
    pub share: Share,
    pub members: usize,
    pub bandwidth_bps: Option<u64>,
    #[serde(skip)]
    pub links: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "fault", rename_all = "kebab-case")]
pub enum PortFault {
    /// With the link id under which it is still advertised, if it is.
    NotUsable {
        port: String,
        state: PortState,
        advertised_as: Option<u32>,
    },
    NotAdvertised {
        port: String,
        link_id: u32,
    },
    Speed {
        port: String,
        speed_bps: u64,
        advertised_bps: u64,
    },
    /// Advertised links that are none of the ports.
    Unmatched {
        link_ids: Vec<u32>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "cause", rename_all = "kebab-case")]
pub enum Doubt {
    /// Only LLDP ties the ports to the link ids.
    GuessedTies,
    /// The counts would agree if these ports led to another router, and there are signs that they do.
    PortsLeadElsewhere {
        ports: Vec<String>,
    },
    /// The routers may be behind a switch, whose hash parts their hellos.
    Lan,
    /// Hellos come from another router than the configured one.
    OtherNeighbor,
    /// No adjacency is up, so no LSP would come.
    AdjacencyDown,
    /// It has come back since the neighbour's LSPs came, and a restarted router's are taken for old.
    AdjacencyBounced,
    Restored,
    /// CSNPs list an LSP of the neighbour that we lack, or some fragment seems not to have come.
    Outdated,
    AuthFailed,
    LspsDropped,
    NotAttached,
    /// The program has been off a port since the neighbour's LSPs came.
    Detached,
}
