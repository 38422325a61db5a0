//! Resetting links one at a time: each link waits until the link before it is usable again.

use crate::model::{
    interface::{IfIndex, Interface, LacpState},
    port_state::PortState,
    time::{Nanos, SECOND},
};

/// How long a port must stay usable to count as recovered. A bond and its far end notice a reset
/// late, so a port that looks usable may be about to go down.
const STEADY: Nanos = 2 * SECOND;
/// Twice LACP's slow period.
pub const PATIENCE: Nanos = 60 * SECOND;
/// How long the last usable link waits for a sibling. A daemon that crashed may just have reset
/// that sibling.
const SIBLING_PATIENCE: Nanos = 5 * SECOND;

/// What would carry a port's traffic during a reset.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cover {
    /// The port carries no traffic.
    Needless,
    BySibling,
    /// The port has siblings, but none of them is usable now.
    SiblingsDown,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Wait,
    Go,
    GoAsLastLink,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecoveryState {
    Settled,
    Recovering,
    /// The port did not recover in time. This is reported once, and `Settled` follows.
    Overdue,
}

struct Recovery {
    ifindex: IfIndex,
    deadline: Nanos,
    usable_since: Option<Nanos>,
}

#[derive(Default)]
pub struct Pacing {
    recovery: Option<Recovery>,
    uncovered_since: Option<Nanos>,
}

/// Which ends use a port. After a reset, the port must return to the usage that it had before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Usage {
    #[default]
    Unused,
    /// The far end's LACP has not confirmed the port yet, or the far end runs no LACP.
    ByThisEnd,
    ByBothEnds,
}

impl Usage {
    pub fn of(port: &Interface, bond: Option<&Interface>) -> Self {
        const IN_USE: u8 = LacpState::COLLECTING | LacpState::DISTRIBUTING;
        match port.bond_port.and_then(|port| port.lacp) {
            _ if !PortState::of(port, bond).is_live() => Self::Unused,
            Some(lacp) if lacp.partner.0 & IN_USE != IN_USE => Self::ByThisEnd,
            _ => Self::ByBothEnds,
        }
    }
}

impl Pacing {
    pub fn recovering(&self) -> Option<IfIndex> {
        self.recovery.as_ref().map(|recovery| recovery.ifindex)
    }

    /// Takes in the state of the port that is recovering.
    pub fn observe(&mut self, is_ready: bool, now: Nanos) -> RecoveryState {
        let Some(recovery) = &mut self.recovery else { return RecoveryState::Settled };
        recovery.usable_since = is_ready.then(|| recovery.usable_since.unwrap_or(now));
        let progress = match recovery.usable_since {
            Some(since) if now >= since + STEADY => RecoveryState::Settled,
            None if now >= recovery.deadline => RecoveryState::Overdue,
            _ => return RecoveryState::Recovering,
        };
        self.recovery = None;
        progress
    }

    /// Unless told to wait, the caller resets the port at once.
    pub fn ask(&mut self, ifindex: IfIndex, cover: Cover, now: Nanos) -> Turn {
        let turn = match cover {
            Cover::Needless => return Turn::Go,
            _ if self.recovery.is_some() => return Turn::Wait,
            Cover::SiblingsDown
                if now < *self.uncovered_since.get_or_insert(now) + SIBLING_PATIENCE =>
            {
                return Turn::Wait;
            }
            Cover::BySibling => Turn::Go,
            Cover::SiblingsDown | Cover::None => Turn::GoAsLastLink,
        };
        self.uncovered_since = None;
        self.recovery = Some(Recovery { ifindex, deadline: now + PATIENCE, usable_since: None });
        turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::interface::{BondMode, BondPort, BondSettings, Kind, Lacp};

    #[test]
    fn a_member_is_in_use_even_if_the_far_end_runs_no_lacp() {
        let kind = Kind::Bond(BondSettings { mode: Some(BondMode::Lacp), ..Default::default() });
        let bond = Interface { admin_up: true, carrier: true, kind, ..Interface::default() };
        let usage = |actor, partner| {
            let lacp = Some(Lacp { actor: LacpState(actor), partner: LacpState(partner) });
            let bond_port = Some(BondPort { mii_up: true, lacp, ..BondPort::default() });
            Usage::of(&Interface { kind: Kind::Plain, bond_port, ..bond.clone() }, Some(&bond))
        };
        assert_eq!(
            [usage(0x0f, 0x3f), usage(0x7f, 0x01), usage(0x3f, 0x3f)],
            [Usage::Unused, Usage::ByThisEnd, Usage::ByBothEnds]
        );
    }

    #[test]
    fn the_next_port_waits_until_the_last_has_been_usable_for_a_while() {
        let mut pacing = Pacing::default();
        assert_eq!(pacing.ask(IfIndex(1), Cover::BySibling, 0), Turn::Go);
        // The reset shows only after a second.
        for (second, is_ready) in [(0, true), (1, false), (4, true), (5, true)] {
            assert_eq!(pacing.observe(is_ready, second * SECOND), RecoveryState::Recovering);
            assert_eq!(pacing.ask(IfIndex(2), Cover::BySibling, second * SECOND), Turn::Wait);
        }
        assert_eq!(pacing.ask(IfIndex(3), Cover::Needless, 5 * SECOND), Turn::Go);
        assert_eq!(pacing.observe(true, 6 * SECOND), RecoveryState::Settled);
        assert_eq!(pacing.ask(IfIndex(2), Cover::BySibling, 6 * SECOND), Turn::Go);
        assert_eq!(pacing.observe(false, 66 * SECOND), RecoveryState::Overdue);
        assert_eq!(pacing.ask(IfIndex(4), Cover::SiblingsDown, 66 * SECOND), Turn::Wait);
        assert_eq!(pacing.ask(IfIndex(4), Cover::SiblingsDown, 71 * SECOND), Turn::GoAsLastLink);
    }
}
