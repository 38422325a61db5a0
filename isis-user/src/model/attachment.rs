//! Where the kernel program runs on each port, why there, and what had to be put back.

use std::collections::BTreeMap;

use isis_common::wire::ethernet::Mac;
use serde::Serialize;

use super::{
    time::{Nanos, SECOND},
    topology::Topology,
};

use crate::model::interface::IfIndex;

/// If the same damage comes back within this time, some tool is probably causing it regularly.
pub const RECURRENCE: Nanos = 300 * SECOND;
/// Pins and groups are removed one by one, so one command may show in two verifications.
const ONE_COMMAND: Nanos = 3 * SECOND / 2;
/// The most that passes between two verifications and a restoration, unless something else is amiss.
const BRIEF_GAP: Nanos = 5 * SECOND;
/// A gap is noted a little after its end, and LSPs are dated by a coarse clock.
const GAP_NOTED_WITHIN: Nanos = SECOND / 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Native,
    Generic,
    Tc,
}

impl Hook {
    pub const ALL: [Self; 3] = [Self::Native, Self::Generic, Self::Tc];

    pub fn name(self) -> &'static str {
        ["native", "generic", "tc"][self as usize]
    }
}

/// What a port's program does besides reading IS-IS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Listen,
    /// It obeys labels.
    Steer,
    /// It drops every frame.
    Mirror,
}

/// What rules XDP out on a port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "obstacle", rename_all = "kebab-case")]
pub enum Obstacle {
    NoNativeXdp {
        driver: String,
    },
    ResetsLink {
        driver: String,
    },
    LimitsMtu {
        driver: String,
    },
    DropsQueuedPackets {
        driver: String,
    },
    UnknownDriver {
        driver: String,
    },
    /// Steering could not tell one VLAN from another.
    HiddenVlanTags {
        driver: String,
        feature: &'static str,
    },
    NoRedirect {
        member: String,
    },
    RedirectUnknown {
        member: String,
    },
    /// The reflector's replies might be dropped.
    NoReflection,
    /// The kernel refused to attach it.
    Refused {
        cause: String,
    },
}

/// Why a port has its hook, or none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    Configured,
    Harmless,
    /// An earlier run attached native XDP, and leaving it would reset the link.
    Inherited {
        driver: String,
    },
    Avoided(Obstacle),
    /// The port waits for its turn to be reset.
    Waiting,
    Failed {
        cause: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub ifindex: IfIndex,
    pub name: String,
    /// `None` if the program is not attached.
    pub hook: Option<Hook>,
    pub role: Role,
    pub reason: Reason,
}

/// What another program did to our program, multicast groups or pins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Damage {
    Detached,
    Replaced,
    GroupsLeft,
    Unpinned,
}

impl Damage {
    pub const ALL: [Self; 4] = [Self::Detached, Self::Replaced, Self::GroupsLeft, Self::Unpinned];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restoration {
    pub damage: Damage,
    pub at: Nanos,
    pub is_repeated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restorations {
    /// By port, or pin folder.
    pub latest: BTreeMap<String, Restoration>,
    pub counts: [u64; Damage::ALL.len()],
    /// When a port was last heard again after a gap, and after one that was not brief.
    pub gap_ended: Option<Nanos>,
    pub long_gap_ended: Option<Nanos>,
}

impl Restorations {
    pub fn note_gap(&mut self, began: Nanos, now: Nanos) {
        self.gap_ended = Some(now.saturating_sub(GAP_NOTED_WITHIN));
        if began == 0 || now > began + BRIEF_GAP {
            self.long_gap_ended = self.gap_ended;
        }
    }

    pub fn record(&mut self, subject: &str, damage: Damage, now: Nanos) {
        self.counts[damage as usize] += 1;
        self.latest.retain(|_, earlier| now < earlier.at + RECURRENCE);
        let is_piecemeal = matches!(damage, Damage::GroupsLeft | Damage::Unpinned);
        let is_repeated = self.latest.get(subject).is_some_and(|earlier| {
            earlier.is_repeated || !is_piecemeal || now >= earlier.at + ONE_COMMAND
        });
        self.latest.insert(subject.to_owned(), Restoration { damage, at: now, is_repeated });
    }
}

/// All that was found when the ports were last verified.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortReport {
    pub attachments: Vec<Attachment>,
    pub restorations: Restorations,
    /// The pin folder, and why what is missing from it cannot be put back.
    pub pin_failure: Option<(String, String)>,
    /// Why the interfaces cannot be read.
    pub read_failure: Option<String>,
}

impl PortReport {
    /// The ports that have the steering program, with the address that their frames are sent to.
    pub fn steering_ingress(&self, topology: &Topology) -> Vec<(IfIndex, Mac)> {
        let steering =
            self.attachments.iter().filter(|port| port.role == Role::Steer && port.hook.is_some());
        steering
            .filter_map(|port| Some((port.ifindex, *topology.steering_from.get(&port.ifindex)?)))
            .collect()
    }
}
