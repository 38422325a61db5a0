//! One bundle's protection over time: the plan as the kernel program wants it, failovers, and whether
//! traffic really leaves a diverted member.

use std::collections::BTreeMap;

use isis_common::{
    layout::probes::{Diversion, DiversionKey},
    wire::ethernet::as_number,
};

use super::{
    addressing::{self, Sharing},
    condition::{ProbeCondition, SubjectCondition},
    prober::{LEAST_PACKETS_A_SECOND, Prober, names},
    protect::{self, Candidate, FarEndState, Plan},
};
use crate::{
    decision::bond::Bond,
    model::{
        host_bond::Driver,
        interface::{BondMode, IfIndex, Interface},
        probe::{Direction, Measurements},
        time::{Nanos, SECOND},
        topology::LocalBundle,
    },
};

/// The least time between two failovers of a bond. Each costs the switch a round of announcements.
const FAILOVER_GAP: Nanos = 30 * SECOND;
/// A driver may update its counters only every second or two.
const BYPASS_WINDOW: Nanos = 4 * SECOND;

/// The bonding driver is to make `standby` its active member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failover {
    pub bond: IfIndex,
    pub standby: IfIndex,
}

#[derive(Clone, Copy)]
struct BypassWatch {
    since: Nanos,
    /// The packets that the port had sent by then, less those that our program had let pass.
    unseen: u64,
    packets_per_second: u64,
}

#[derive(Default)]
pub struct Protector {
    plan: Plan,
    is_routed: bool,
    /// The member that was last replaced, the standby that replaced it, and when.
    replaced: Option<(IfIndex, IfIndex, Nanos)>,
    watches: BTreeMap<IfIndex, BypassWatch>,
}

fn link_of(bundle: &LocalBundle, port: IfIndex) -> Option<&Interface> {
    bundle.ports.iter().filter_map(|port| port.interface.as_ref()).find(|link| link.index == port)
}

impl Protector {
    /// `has_program` says which ports can divert at all.
    pub fn update(
        &mut self,
        bundle: &LocalBundle,
        bond: &Bond,
        prober: &Prober,
        measurements: &Measurements,
        has_program: impl Fn(IfIndex) -> bool,
    ) {
        self.is_routed = bundle.driver == Driver::Declared && !prober.is_one_link();
        let candidate = |link: &Interface| {
            let (member, probe) = (bond.member(link.index)?, &measurements.get(&link.index)?.probe);
            let far_end = match member.certain_link {
                _ if member.is_withdrawn => FarEndState::Withdrawn,
                Some(_) => FarEndState::Advertised,
                None => FarEndState::Unknown,
            };
            let fails_inward = probe.health.direction == Some(Direction::In);
            Some(Candidate {
                ifindex: link.index,
                mtu: link.mtu,
                outward: probe.outward.clone(),
                fails_inward,
                far_end,
            })
        };
        // A broadcast bond already sends every frame by every member.
        let may_divert = !self.is_routed
            && addressing::sharing(bundle).is_ok()
            && bundle.mode != Some(BondMode::Broadcast);
        let usable =
            bundle.usable().filter_map(|port| port.interface.as_ref()).filter(|_| may_divert);
        let mut plan = protect::plan(&Vec::from_iter(usable.filter_map(candidate)), &self.plan);
        plan.retain(|&(port, _), _| has_program(port));
        self.watches.retain(|&port, _| {
            plan.get(&(port, None)).is_some_and(|new| self.plan.get(&(port, None)) == Some(new))
        });
        self.plan = plan;
    }

    pub fn diversions<'a>(
        &'a self,
        bundle: &'a LocalBundle,
    ) -> impl Iterator<Item = (DiversionKey, Diversion)> + 'a {
        let has_own_macs = addressing::sharing(bundle) == Ok(Sharing::PerMember);
        let mac_of = move |port: IfIndex| {
            link_of(bundle, port)
                .and_then(|link| link.mac)
                .filter(|_| has_own_macs)
                .map_or(0, as_number)
        };
        self.plan.iter().map(move |(&(port, vlan), moved)| {
            let key = DiversionKey {
                ifindex: port.0,
                vlan: vlan.map_or(DiversionKey::ALL_VLANS, |vlan| vlan.0.into()),
            };
            let mut diversion = Diversion {
                own_mac: mac_of(port),
                count: moved.siblings.len() as u64,
                ..bytemuck::Zeroable::zeroed()
            };
            for (slot, &sibling) in moved.siblings.iter().enumerate() {
                (diversion.siblings[slot], diversion.sibling_macs[slot]) =
                    (sibling.0, mac_of(sibling));
            }
            (key, diversion)
        })
    }

    /// The failover to make now. The caller must make it.
    pub fn take_failover(
        &mut self,
        bundle: &LocalBundle,
        prober: &Prober,
        now: Nanos,
    ) -> Option<Failover> {
        let (active, standby) = prober.failover()?;
        let bond = bundle.device.filter(|_| bundle.driver == Driver::Bonding)?;
        let replaced = match self.replaced {
            // The last failover has not helped, so it is not left in place.
            Some((old, new, _)) if new == active && !prober.is_dead(active) => old,
            Some((.., at)) if now < at + FAILOVER_GAP => return None,
            _ => active,
        };
        self.replaced = Some((replaced, standby, now));
        Some(Failover { bond, standby })
    }

    /// Whatever a diverted port sends without our program having seen it has bypassed the diversion.
    /// `unseen` gives a port's count of such packets.
    pub fn watch_for_bypass(&mut self, mut unseen: impl FnMut(IfIndex) -> Option<u64>, now: Nanos) {
        for &(port, _) in self.plan.keys().filter(|(_, vlan)| vlan.is_none()) {
            let last = self.watches.get(&port).copied();
            if last.is_none_or(|last| now >= last.since + BYPASS_WINDOW)
                && let Some(unseen) = unseen(port)
            {
                let rate = |last: BypassWatch| {
                    unseen.saturating_sub(last.unseen) / ((now - last.since) / SECOND)
                };
                self.watches.insert(
                    port,
                    BypassWatch { since: now, unseen, packets_per_second: last.map_or(0, rate) },
                );
            }
        }
    }

    pub fn conditions(&self, bundle: &LocalBundle, prober: &Prober) -> Vec<SubjectCondition> {
        let bond = || bundle.name().to_owned();
        let mut conditions = Vec::new();
        if self.is_routed {
            conditions.push((bond(), ProbeCondition::ProtectionImpossible { driver: None }));
        } else if bundle.mode == Some(BondMode::ActiveBackup) && bundle.driver != Driver::Bonding {
            conditions.push((
                bond(),
                ProbeCondition::ProtectionImpossible { driver: Some(bundle.driver.into()) },
            ));
        }
        // What must stay on a member with its own MAC address may be split into several packets.
        let can_see_bypass = addressing::sharing(bundle) == Ok(Sharing::Shared);
        for port in &bundle.ports {
            let Some(ifindex) = port.ifindex() else { continue };
            let moves = self.plan.iter().filter(|((own, _), _)| *own == ifindex);
            let vlans = Vec::from_iter(moves.clone().filter_map(|((_, vlan), _)| *vlan));
            let siblings = names(bundle, |sibling| {
                moves.clone().any(|(_, moved)| moved.siblings.contains(&sibling))
            });
            let diverted = moves.clone().next().map(|(_, moved)| ProbeCondition::MemberDiverted {
                bond: bond(),
                cause: moved.cause,
                siblings,
                vlan: vlans.first().copied(),
                vlans,
            });
            let watch = self.watches.get(&ifindex).filter(|_| can_see_bypass);
            let bypassed = watch
                .map(|watch| watch.packets_per_second)
                .filter(|&rate| rate >= LEAST_PACKETS_A_SECOND);
            let bypassed = bypassed.map(|packets_per_second| ProbeCondition::DiversionBypassed {
                bond: bond(),
                packets_per_second,
            });
            let replaced = self
                .replaced
                .filter(|&(old, ..)| old == ifindex && prober.is_dead_standby(ifindex));
            let standby =
                replaced.and_then(|(_, standby, _)| names(bundle, |own| own == standby).pop());
            let replaced =
                standby.map(|standby| ProbeCondition::MemberReplaced { bond: bond(), standby });
            conditions.extend(
                [diverted, bypassed, replaced]
                    .into_iter()
                    .flatten()
                    .map(|condition| (port.name.clone(), condition)),
            );
        }
        conditions
    }
}
