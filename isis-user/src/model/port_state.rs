//! Whether a member carries traffic, and if not, why.

use serde::{Deserialize, Serialize};

use super::interface::{BondMode, BondSettings, Interface, Kind, LacpState};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr,
)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum PortState {
    Usable,
    /// Ready to take over in an active-backup bond.
    Standby,
    /// It does not exist, or has lately left its bond.
    #[default]
    Missing,
    AdminDown,
    NoCarrier,
    MiiDown,
    OtherAggregator,
    NotDistributing,
    NotCollecting,
}

impl PortState {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it carries traffic, or is ready to.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Usable | Self::Standby)
    }

    pub fn of(link: &Interface, bond: Option<&Interface>) -> Self {
        if !link.admin_up || bond.is_some_and(|bond| !bond.admin_up) {
            return Self::AdminDown;
        }
        if !link.carrier {
            return Self::NoCarrier;
        }
        let (Some(port), Some(Kind::Bond(BondSettings { mode, active_aggregator, .. }))) =
            (link.bond_port, bond.map(|bond| bond.kind))
        else {
            return Self::Usable;
        };
        let has = |flag: u8| port.lacp.is_some_and(|lacp| lacp.actor.has(flag));
        match mode {
            _ if !port.mii_up => Self::MiiDown,
            Some(BondMode::ActiveBackup) if !port.active => Self::Standby,
            Some(BondMode::Lacp) if port.aggregator != active_aggregator => Self::OtherAggregator,
            // With no partner at all, the kernel sends on one member, whatever its LACP flags say.
            Some(BondMode::Lacp) if port.active && has(LacpState::DEFAULTED) => Self::Usable,
            Some(BondMode::Lacp) if !has(LacpState::DISTRIBUTING) => Self::NotDistributing,
            Some(BondMode::Lacp) if !has(LacpState::COLLECTING) => Self::NotCollecting,
            // With fewer members than `min_links`, the bond turns its own carrier off.
            Some(BondMode::Lacp) if bond.is_some_and(|bond| !bond.carrier) => Self::NotDistributing,
            _ => Self::Usable,
        }
    }
}
