//! Steering's I/O: putting the planned routes into the kernel, and reading what they carried.

use std::io;

use isis_common::{layout::steering::Traffic, wire::ethernet::Mac};

use crate::{
    decision::{
        HostState,
        finding::{Finding, steering::SteeringCondition},
        steering::{RoutePlan, RoutePlanner},
    },
    edge::bpf::{maps::Maps, programs::RecentVersion},
    model::{
        config::SteeringConfig,
        interface::IfIndex,
        label::{self, LabelBinding, Routes, Steered},
        time::Nanos,
    },
};

pub struct Steering {
    pub planner: RoutePlanner,
    pub installed: Routes,
    version: RecentVersion,
    condition: Option<SteeringCondition>,
}

impl Steering {
    pub fn new(
        config: &SteeringConfig,
        maps: &Maps,
        version: RecentVersion,
        saved: Vec<LabelBinding>,
        now: Nanos,
    ) -> io::Result<Self> {
        let installed: Routes = maps.routes.entries()?.into_iter().collect();
        Ok(Self {
            planner: RoutePlanner::new(config, &installed, saved, now),
            installed,
            version,
            condition: None,
        })
    }

    pub fn sync(
        &mut self,
        host: HostState<'_>,
        ingress: &[(IfIndex, Mac)],
        maps: &Maps,
        now: Nanos,
    ) {
        let plan = self.planner.plan(host, ingress, now);
        self.condition = match self.install(&plan, maps) {
            Ok(()) => plan.condition,
            Err(error) => Some(SteeringCondition::RouteNotInstalled { cause: error.to_string() }),
        };
    }

    fn install(&mut self, plan: &RoutePlan, maps: &Maps) -> io::Result<()> {
        plan.fresh_slots
            .iter()
            .try_for_each(|slot| maps.traffic.insert(slot, Traffic::default()))?;
        if self.installed == plan.routes {
            return Ok(());
        }
        maps.routes.make_equal(&mut self.installed, &plan.routes).and(self.version.advance())
    }

    pub fn finding(&self) -> Option<Finding> {
        self.condition.clone().map(|condition| Finding::new("steering", condition))
    }

    pub fn steered(&self, link_id: u32, maps: &Maps) -> Option<Steered> {
        let per_cpu = maps.traffic.copies(&self.planner.slot_of(link_id)?).ok()?;
        Some(Steered::new(label::sids_of(&self.installed, link_id), &per_cpu))
    }
}
