//! Forwarding by member Adj-SID: the routes that are true to the members and neighbours.

mod labels;
mod next_hops;

use std::collections::{BTreeMap, BTreeSet};

use isis_common::{
    layout::{
        capacity,
        steering::{Route, RouteKey},
    },
    wire::ethernet::Mac,
};

use self::labels::Labels;
use super::{HostState, finding::steering::SteeringCondition};
use crate::model::{
    config::SteeringConfig,
    interface::IfIndex,
    label::{Fec, LabelBinding, Routes},
    neighbors::RESTART_GRACE,
    time::Nanos,
};

pub struct RoutePlanner {
    labels: Labels,
    /// Each link id's place in the `traffic` map.
    slots: BTreeMap<u32, u32>,
    adopted: BTreeMap<Fec, Route>,
    grace_until: Nanos,
}

#[derive(Default)]
pub struct RoutePlan {
    pub routes: Routes,
    /// Places in the `traffic` map that have gone to another member, and must start from zero.
    pub fresh_slots: Vec<u32>,
    pub condition: Option<SteeringCondition>,
}

impl RoutePlanner {
    /// Takes over the routes that are `installed`, whose labels count before the `saved` ones.
    pub fn new(
        config: &SteeringConfig,
        installed: &Routes,
        saved: Vec<LabelBinding>,
        now: Nanos,
    ) -> Self {
        let pinned = installed
            .iter()
            .map(|(key, route)| LabelBinding { label: key.label, fec: Fec::of(route) });
        let forwarding = installed.values().filter(|route| route.ifindex != 0);
        Self {
            labels: Labels::new(config.labels, pinned.chain(saved)),
            slots: installed.values().map(|route| (route.link_id, route.slot)).collect(),
            adopted: forwarding.map(|route| (Fec::of(route), *route)).collect(),
            grace_until: now + RESTART_GRACE,
        }
    }

    pub fn bindings(&self) -> Vec<LabelBinding> {
        self.labels.bindings().collect()
    }

    pub fn slot_of(&self, link_id: u32) -> Option<u32> {
        self.slots.get(&link_id).copied()
    }

    /// `ingress` is the ports in `from` that have the steering program, with their addresses.
    pub fn plan(
        &mut self,
        host: HostState<'_>,
        ingress: &[(IfIndex, Mac)],
        now: Nanos,
    ) -> RoutePlan {
        // A bundle's own hellos supersede what was adopted for it.
        let is_heard = |link_id: u32| {
            host.topology.bundles.iter().any(|bundle| {
                bundle.ports.iter().any(|port| port.link_id == link_id)
                    && host.neighbors.on(bundle.name(), host.config).next().is_some()
            })
        };
        self.adopted.retain(|fec, _| {
            now < self.grace_until && (fec.lan_neighbor.is_some() || !is_heard(fec.link_id))
        });
        let routes = next_hops::routes(host, &self.adopted);
        let needed = self.labels.assign(&routes.keys().copied().collect()).len();
        let mut plan = RoutePlan {
            condition: (needed > 0).then_some(SteeringCondition::LabelsExhausted { needed }),
            ..RoutePlan::default()
        };
        let labelled: BTreeSet<u32> =
            self.labels.bindings().map(|binding| binding.fec.link_id).collect();
        self.slots.retain(|link_id, _| labelled.contains(link_id));

        for LabelBinding { label, fec } in self.bindings() {
            let Some(slot) = self.allot_slot(fec.link_id, &mut plan.fresh_slots) else {
                let limit = capacity::STEERED_MEMBERS;
                plan.condition = Some(SteeringCondition::TooManySteeredMembers { limit });
                continue;
            };
            // A label that is only reserved gets a route too, so that its packets are dropped and counted.
            let route = Route {
                slot,
                link_id: fec.link_id,
                lan_neighbor: fec.lan_neighbor.unwrap_or_default(),
                ip_version: if fec.ipv6 { 6 } else { 4 },
                ..routes.get(&fec).copied().unwrap_or_default()
            };
            plan.routes.extend(ingress.iter().map(|&(from_ifindex, addressed_to)| {
                (RouteKey { from_ifindex: from_ifindex.0, label }, Route { addressed_to, ..route })
            }));
        }
        plan
    }

    fn allot_slot(&mut self, link_id: u32, fresh_slots: &mut Vec<u32>) -> Option<u32> {
        if !self.slots.contains_key(&link_id) {
            let mut slots = 0..capacity::STEERED_MEMBERS as u32;
            let free = slots.find(|slot| self.slots.values().all(|taken| taken != slot))?;
            self.slots.insert(link_id, free);
            fresh_slots.push(free);
        }
        self.slot_of(link_id)
    }
}
