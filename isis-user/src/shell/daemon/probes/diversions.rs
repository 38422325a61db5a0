//! Protection's I/O: putting the planned diversions into the kernel, on a lease.

use std::{collections::BTreeMap, io};

use isis_common::layout::probes::{Diversion, DiversionKey};

use crate::{
    edge::bpf::probes::ProbeMaps,
    model::{
        interface::IfIndex,
        probe::Measurements,
        time::{Nanos, SECOND},
    },
};

/// Nobody would end a diversion whose daemon is dead, even if its siblings failed.
const LEASE: Nanos = 3 * SECOND;
const RENEWAL: Nanos = SECOND / 2;

#[derive(Default)]
pub struct Diversions {
    installed: BTreeMap<DiversionKey, Diversion>,
    lease: Nanos,
    pub failure: Option<String>,
}

impl Diversions {
    /// Says whether the diversions have changed.
    pub fn install(
        &mut self,
        wanted: &BTreeMap<DiversionKey, Diversion>,
        maps: &ProbeMaps,
        now: Nanos,
    ) -> bool {
        let has_changed = *wanted != self.installed;
        self.failure = self.write(wanted, maps, now).err().map(|error| error.to_string());
        has_changed
    }

    fn write(
        &mut self,
        wanted: &BTreeMap<DiversionKey, Diversion>,
        maps: &ProbeMaps,
        now: Nanos,
    ) -> io::Result<()> {
        maps.diversions.make_equal(&mut self.installed, wanted)?;
        let lease = if wanted.is_empty() { 0 } else { now + LEASE };
        if lease.abs_diff(self.lease) >= RENEWAL {
            maps.lease.insert(&0, lease)?;
            self.lease = lease;
        }
        Ok(())
    }

    pub fn mark(&self, measurements: &mut Measurements) {
        for (ifindex, measured) in measurements {
            measured.probe.diverted = self.installed.keys().any(|key| key.ifindex == ifindex.0);
        }
    }

    /// How many packets the program has left on a port since all its traffic was diverted.
    pub fn kept(maps: &ProbeMaps, port: IfIndex) -> Option<u64> {
        let key = DiversionKey { ifindex: port.0, vlan: DiversionKey::ALL_VLANS };
        Some(maps.diversions.get(&key).ok()??.kept)
    }
}
