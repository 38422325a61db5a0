//! The `ports` map. It records each change to a port that removing a pinned link does not undo.

use std::io;

use anyhow::{Context, Result};
use isis_common::layout::daemon::{PortKey, PortRecord};

use super::{clsact, map::Map, pins::PinFolder};
use crate::{edge::ioctl, model::interface::IfIndex};

pub struct Ledger {
    ports: Map<PortKey, PortRecord>,
    netns_cookie: u64,
}

impl Ledger {
    pub fn open(folder: &PinFolder) -> Result<Self> {
        Ok(Self { ports: Map::open(folder.path(), "ports")?, netns_cookie: ioctl::netns_cookie()? })
    }

    /// The key of a port in our own network namespace.
    pub fn key(&self, ifindex: IfIndex) -> PortKey {
        PortKey { netns_cookie: self.netns_cookie, ifindex: ifindex.0, reserved: 0 }
    }

    pub fn keys(&self) -> io::Result<Vec<PortKey>> {
        Ok(self.ports.entries()?.into_iter().map(|(key, _)| key).collect())
    }

    pub fn get(&self, ifindex: IfIndex) -> io::Result<PortRecord> {
        Ok(self.ports.get(&self.key(ifindex))?.unwrap_or_default())
    }

    /// Changes a port's record. Call this before changing the port, so that a crash leaves no
    /// change unrecorded.
    pub fn note(&self, ifindex: IfIndex, change: impl FnOnce(&mut PortRecord)) -> Result<()> {
        let mut record = self.get(ifindex)?;
        change(&mut record);
        self.ports
            .insert(&self.key(ifindex), record)
            .with_context(|| format!("cannot attach to more than {} ports", self.ports.capacity))
    }

    /// Gives a port a clsact qdisc, unless it has one.
    pub fn need_qdisc(&self, ifindex: IfIndex) -> Result<()> {
        if clsact::qdisc_of(ifindex)?.is_none() {
            self.note(ifindex, |record| record.qdisc = 1)?;
            clsact::add_qdisc(ifindex)
                .context("cannot add a clsact qdisc; load the sch_ingress module")?;
        }
        Ok(())
    }

    pub fn remove(&self, key: &PortKey) -> io::Result<()> {
        self.ports.remove(key)
    }
}
