//! Whether a member carries traffic, and if not, why.

use serde::{Deserialize, Serialize};

use super::{BondMode, Kind, Link};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PortState {
    Usable,
    /// Ready to take over in an active-backup bond.
    Standby,
    Missing,
    AdminDown,
    NoCarrier,
    MiiDown,
    OtherAggregator,
    NotDistributing,
    NotCollecting,
}

impl PortState {
    /// Its name, and how a sentence about a port in this state ends.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Usable => ("usable", "is usable"),
            Self::Standby => ("standby", "is on standby"),
            Self::Missing => ("missing", "does not exist"),
            Self::AdminDown => ("admin-down", "is administratively down"),
            Self::NoCarrier => ("no-carrier", "has no carrier"),
            Self::MiiDown => ("mii-down", "is down by the bond's link monitor"),
            Self::OtherAggregator => {
                ("other-aggregator", "is up but not distributing (outside the active aggregator)")
            }
            Self::NotDistributing => ("not-distributing", "is up but not distributing"),
            Self::NotCollecting => ("not-collecting", "is up but not collecting"),
        }
    }

    pub(super) fn of(link: &Link, bond: Option<&Link>) -> Self {
        if !link.admin_up || bond.is_some_and(|bond| !bond.admin_up) {
            return Self::AdminDown;
        }
        if !link.carrier {
            return Self::NoCarrier;
        }
        let (Some(port), Some(Kind::Bond { mode, active_aggregator })) =
            (link.bond_port, bond.map(|bond| bond.kind))
        else {
            return Self::Usable;
        };
        match mode {
            _ if !port.mii_up => Self::MiiDown,
            BondMode::ActiveBackup if !port.active => Self::Standby,
            BondMode::Lacp if port.aggregator != active_aggregator => Self::OtherAggregator,
            BondMode::Lacp if !port.distributing => Self::NotDistributing,
            BondMode::Lacp if !port.collecting => Self::NotCollecting,
            _ => Self::Usable,
        }
    }
}
