//! Checking that our programs, pins and multicast groups are still in place.

use anyhow::Result;

use super::Ports;
use crate::{
    edge::{
        bpf::pins::{PinFolder, PinnedMaps},
        clock,
        multicast::Memberships,
    },
    model::{
        attachment::{Damage, Restorations},
        time::{MILLISECOND, Nanos},
        topology::Topology,
    },
};

/// Every second round of the monitor.
const INTERVAL: Nanos = 900 * MILLISECOND;
/// A port is in a multicast group for each IPv6 address of its bond. Reading thousands of groups is
/// slow, so each group delays the next read by this much, unless a client asks for a check.
const REST_PER_GROUP: Nanos = MILLISECOND;

pub struct Verifier {
    maps: PinnedMaps,
    pub restorations: Restorations,
    pub pin_failure: Option<String>,
    due: Nanos,
    groups_due: Nanos,
}

impl Verifier {
    pub fn new(folder: &PinFolder) -> Result<Self> {
        let (restorations, pin_failure, due, groups_due) = Default::default();
        Ok(Self { maps: PinnedMaps::hold(folder)?, restorations, pin_failure, due, groups_due })
    }
}

impl Ports {
    /// Puts back pins and groups, and marks the ports that have lost their program.
    pub(super) fn verify(&mut self, topology: &Topology, is_asked: bool) {
        let now = clock::now();
        if !is_asked && now < self.verifier.due {
            return;
        }
        self.verifier.due = now + INTERVAL;
        self.verifier.pin_failure = self.restore_pins().err().map(|error| format!("{error:#}"));

        let joined = (is_asked || now >= self.verifier.groups_due)
            .then(|| Memberships::read(self.ports.keys().copied().collect()));
        if let Some(Ok(joined)) = &joined {
            self.verifier.groups_due = now + joined.lines_read as Nanos * REST_PER_GROUP;
        }
        for (&ifindex, port) in &mut self.ports {
            let Some(hook) = port.attachment.hook else { continue };
            let attacher = &mut self.placer.attacher;
            let mut check = || -> Result<()> {
                port.damage = attacher.verify(ifindex, hook)?;
                match &joined {
                    _ if port.damage.is_some() => port.attachment.hook = None,
                    Some(Err(error)) => anyhow::bail!("cannot read its multicast groups: {error}"),
                    Some(Ok(joined)) if attacher.join_groups(ifindex, joined)? => {
                        let name = &port.attachment.name;
                        self.verifier.restorations.record(name, Damage::GroupsLeft, clock::now());
                        self.verifier.restorations.note_gap(port.verified_at, clock::now());
                        port.verified_at = now;
                    }
                    _ => port.verified_at = now,
                }
                Ok(())
            };
            if let Err(error) = check() {
                let cause =
                    format!("cannot verify the program on {}: {error:#}", port.attachment.name);
                port.fail(cause, topology.ports.get(&ifindex).map_or(0, |interface| interface.mtu));
            }
        }
    }

    pub(super) fn restore_pins(&mut self) -> Result<()> {
        self.folder.reclaim()?;
        if self.verifier.maps.restore()? | self.placer.attacher.restore_pins()? {
            let folder = self.folder_name();
            self.verifier.restorations.record(&folder, Damage::Unpinned, clock::now());
        }
        Ok(())
    }
}
