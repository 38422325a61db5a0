//! What a verdict rests on.

use std::sync::Arc;

use isis_common::ids::{NodeId, SystemId};
use serde::Serialize;

use crate::{
    decision::RouterName,
    model::{
        lsdb::Member,
        port_state::PortState,
        topology::{LocalBundle, LocalPort},
        total_bps,
    },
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
        routers: Vec<RouterPorts>,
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

impl Basis {
    /// Why a disagreement is not known to be real.
    pub fn doubt(&self) -> Option<&Doubt> {
        let Self::Compared(comparison) = self else { return None };
        comparison.doubt.as_ref()
    }

    pub fn advertised_by(&self, router: SystemId) -> &[Member] {
        let Self::Compared(Comparison { routers, .. }) = self else { return &[] };
        let found = routers.iter().find(|advertised| advertised.heard.router.system_id == router);
        found.map_or(&[], |advertised| &advertised.links)
    }
}

/// A router of an MC-LAG whose link is not as fast as the ports that lead to it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Uneven {
    #[serde(flatten)]
    pub heard: RouterPorts,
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
pub struct RouterPorts {
    pub router: RouterName,
    pub ports: Vec<String>,
}

impl RouterPorts {
    pub fn has(&self, port: &LocalPort) -> bool {
        self.ports.contains(&port.name)
    }

    /// How many of these ports are usable.
    pub fn usable_in(&self, bundle: &LocalBundle) -> usize {
        bundle.usable().filter(|port| self.has(port)).count()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Comparison {
    /// One for each router at the far end, but for those in `uncompared`.
    pub routers: Vec<Advertised>,
    /// The routers of an MC-LAG whose members are not known, where another's disagree.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub uncompared: Vec<RouterPorts>,
    pub faults: Vec<PortFault>,
    /// Why a disagreement is not known to be real.
    pub doubt: Option<Doubt>,
}

impl Comparison {
    /// The members that all routers together advertise.
    pub fn advertised(&self) -> usize {
        self.routers.iter().map(|router| router.members).sum()
    }

    /// Whether one of the compared routers is heard on a port.
    pub fn is_heard_on(&self, port: &LocalPort) -> bool {
        self.routers.iter().any(|router| router.heard.has(port))
    }

    pub fn has_several_routers(&self) -> bool {
        self.routers.len() + self.uncompared.len() > 1
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Advertised {
    #[serde(flatten)]
    pub heard: RouterPorts,
    pub members: usize,
    pub bandwidth_bps: Option<u64>,
    /// Shared, because each finding and each snapshot holds a copy of the verdict.
    #[serde(skip)]
    pub links: Arc<[Member]>,
}

impl Advertised {
    pub fn new(heard: &RouterPorts, links: Vec<Member>) -> Self {
        let bandwidth_bps = total_bps(links.iter().map(|link| link.attributes.max_bandwidth_bps));
        Self { heard: heard.clone(), members: links.len(), bandwidth_bps, links: links.into() }
    }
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
    /// Only LLDP matches the ports to the link ids.
    #[serde(rename = "guessed-ties")]
    GuessedLinkIds,
    /// The counts would agree if these ports led to another router, and there are signs that they do.
    PortsLeadElsewhere {
        ports: Vec<String>,
    },
    /// The routers may be behind a switch, whose hash sends their hellos by different ports.
    Lan,
    /// Hellos come from another router than the configured one.
    OtherNeighbor,
    /// No adjacency is up, so no LSP would come.
    AdjacencyDown,
    /// The adjacency has come back since the neighbour's LSPs came. If the router has restarted, its
    /// new LSPs have low sequence numbers, and are taken for old ones.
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
