//! The conditions that each of the host's ports has been in.

use std::collections::{BTreeMap, VecDeque};

use crate::{
    decision::bond::{Basis, Bond, BondMember, PortFault},
    model::{
        port_state::PortState,
        probe::{Health, ProbeState},
        time::Nanos,
    },
};

const MOST_SPELLS: usize = 256;

/// The gravest thing that the bond, the probes and the neighbour say of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortCondition {
    /// It is not probed, or else it is not usable.
    State(PortState),
    Probed(Health),
    NotAdvertised,
    WrongSpeed,
}

impl PortCondition {
    pub fn of(bond: &Bond, member: &BondMember) -> Self {
        let faults = match &bond.basis {
            Basis::Compared(comparison) if bond.verdict.is_disagreement() => &comparison.faults[..],
            _ => &[],
        };
        let disputed = faults.iter().find_map(|fault| match fault {
            PortFault::NotAdvertised { port, .. } if *port == member.name => {
                Some(Self::NotAdvertised)
            }
            PortFault::Speed { port, .. } if *port == member.name => Some(Self::WrongSpeed),
            _ => None,
        });
        match (member.probe.as_ref().map(|probe| probe.health), disputed) {
            (Some(health), _)
                if member.state.is_live() && !member.usable && health.is_failing() =>
            {
                Self::Probed(health)
            }
            _ if !member.usable => Self::State(member.state),
            (Some(health @ Health { state: ProbeState::Down, .. }), _) => Self::Probed(health),
            (_, Some(disputed)) => disputed,
            (Some(health), None) => Self::Probed(health),
            (None, None) => Self::State(member.state),
        }
    }
}

/// A period in one condition. It lasts until the next period begins.
#[derive(Clone, Copy)]
pub struct Spell {
    pub since: Nanos,
    pub condition: PortCondition,
}

/// By the names of the bond and the port, since a port that has moved is listed in both bonds.
#[derive(Clone, Default)]
pub struct PortHistories(BTreeMap<(String, String), VecDeque<Spell>>);

impl PortHistories {
    pub fn note(&mut self, bonds: &[Bond], now: Nanos) {
        let mut earlier = std::mem::take(&mut self.0);
        for bond in bonds {
            for member in &bond.members {
                let names = (bond.name.clone(), member.name.clone());
                let mut spells = earlier.remove(&names).unwrap_or_default();
                let condition = PortCondition::of(bond, member);
                if spells.back().is_none_or(|last| last.condition != condition) {
                    spells.drain(..spells.len().saturating_sub(MOST_SPELLS - 1));
                    spells.push_back(Spell { since: now, condition });
                }
                self.0.insert(names, spells);
            }
        }
    }

    /// The oldest first.
    pub fn of(&self, bond: &str, port: &str) -> Vec<Spell> {
        self.0.get(&(bond.to_owned(), port.to_owned())).into_iter().flatten().copied().collect()
    }
}
