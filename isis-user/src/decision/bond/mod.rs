//! The verdict on each of the host's bundles.
//!
//! [`judge`] is one pure function. It takes these steps, each of which returns a value:
//!
//! 1. `facing` finds the bundle that each router at the far end advertises towards this one.
//! 2. `link_ids` matches our ports to the link ids of those bundles.
//! 3. `compare` compares the two sides. `bandwidth` does so where a router advertises no members.
//! 4. `doubt` asks whether a disagreement might come from an LSP that we have missed.
//! 5. `hold_down` holds a disagreement back until it has lasted.
//!
//! All that a verdict remembers is in the previous verdict, which `judge` is given.

mod assess;
mod bandwidth;
mod basis;
mod compare;
mod doubt;
mod facing;
mod hold_down;
mod judge;
mod link_ids;
#[cfg(test)]
pub mod testbed;
#[cfg(test)]
mod tests;

pub use basis::{Advertised, Basis, Comparison, Doubt, ParentLink, PortFault, RouterPorts, Uneven};
pub use doubt::Reception;
pub use facing::departed_advertiser;
use isis_common::ids::SystemId;
pub use judge::{VerdictChange, changes, judge};
pub use link_ids::{MatchedBy, PortLink};
use serde::{Deserialize, Serialize};

use self::hold_down::HoldDown;
use super::RouterName;
use crate::{
    model::{
        host_bond::{Driver, LacpPartner},
        interface::{BondMode, IfIndex, Lacp},
        lsdb::Member,
        port_state::PortState,
        probe::{MemberProbe, ProbeState},
        receive_errors::ReceiveErrors,
    },
    protocol::lldp::SwitchPort,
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
    /// The bandwidth of the neighbour's link, which an operator may have set by hand.
    Bandwidth,
    /// There is no IS-IS to compare with, and every usable member passes its probes.
    Probes,
}

/// The verdict on one bundle, with all that it rests on.
#[derive(Clone, Debug, PartialEq)]
pub struct Bond {
    pub name: String,
    pub driver: Driver,
    pub mode: Option<BondMode>,
    /// Every router at the far end.
    pub routers: Vec<RouterName>,
    /// `None` unless there is exactly one router.
    pub neighbor: Option<SystemId>,
    pub usable: usize,
    pub usable_bps: Option<u64>,
    /// `None` until the neighbour's bundle, or the lack of one, is known.
    pub advertised: Option<usize>,
    pub advertised_bps: Option<u64>,
    pub verdict: Verdict,
    /// A disagreement that has not yet lasted for `settle`.
    pub settling: Option<Verdict>,
    pub compared: Option<Compared>,
    pub basis: Basis,
    /// Looked for only where no members are advertised.
    pub parent_link: Option<ParentLink>,
    /// Whether a lack of hellos, or of advertised members, is a fault here.
    pub expects_isis: bool,
    pub is_probed: bool,
    /// The probes have a warning about the whole bundle, such as loss on all members alike.
    pub has_probe_warning: bool,
    pub members: Vec<BondMember>,
    /// Whether a router at the far end has ever sent TLV 25.
    has_seen_members: bool,
    hold_down: HoldDown,
}

impl Bond {
    pub fn member(&self, ifindex: IfIndex) -> Option<&BondMember> {
        self.members.iter().find(|member| member.ifindex == Some(ifindex))
    }

    pub fn router(&self, system: SystemId) -> Option<&RouterName> {
        self.routers.iter().find(|router| router.system_id == system)
    }

    /// The links that a router advertises towards this bundle, with their SIDs.
    pub fn advertised_by(&self, router: SystemId) -> &[Member] {
        self.basis.advertised_by(router)
    }

    /// False for the ordinary bond, on which no IS-IS is heard and none is expected.
    pub fn has_isis(&self) -> bool {
        self.expects_isis || !self.routers.is_empty()
    }

    pub fn failing(&self) -> impl Iterator<Item = (&BondMember, &MemberProbe)> {
        let probed =
            self.members.iter().filter_map(|member| Some((member, member.probe.as_ref()?)));
        probed.filter(|(_, probe)| probe.health.is_failing())
    }

    pub fn passes_probes(&self) -> bool {
        pass_probes(&self.members)
    }

    /// A bond that has never existed may be a typing mistake, and is not known to be down.
    pub fn is_down(&self) -> bool {
        self.usable == 0 && self.basis != Basis::NoSuchBond
    }
}

/// Whether some member is usable, and every usable member passes its probes.
fn pass_probes(members: &[BondMember]) -> bool {
    let mut usable = members.iter().filter(|member| member.usable).peekable();
    usable.peek().is_some() && usable.all(|member| member.probe_state() == ProbeState::Up)
}

#[derive(Clone, Debug, PartialEq)]
pub struct BondMember {
    /// `None` if the port is missing.
    pub ifindex: Option<IfIndex>,
    pub name: String,
    pub usable: bool,
    pub state: PortState,
    pub speed_bps: Option<u64>,
    /// This host's own id for the link.
    pub link_id: u32,
    /// The router at its far end, which on an MC-LAG differs from port to port.
    pub neighbor: Option<SystemId>,
    /// Which of that router's links it is.
    pub link: Option<PortLink>,
    /// The router and link id that it was last known for certain to have. A withdrawn link no
    /// longer says which port it leads to, so this outlives `link`.
    pub certain_link: Option<(SystemId, u32)>,
    /// That router, beyond doubt, advertises other members and not this one.
    pub is_withdrawn: bool,
    /// From LLDP. A port that has lost its link keeps the last that it heard.
    pub switch_port: Option<SwitchPort>,
    pub lacp: Option<Lacp>,
    pub partner: Option<LacpPartner>,
    pub link_failures: Option<u32>,
    pub receive_errors: Option<ReceiveErrors>,
    pub probe: Option<MemberProbe>,
}

impl BondMember {
    pub fn probe_state(&self) -> ProbeState {
        self.probe.as_ref().map_or(ProbeState::Unknown, |probe| probe.health.state)
    }
}
