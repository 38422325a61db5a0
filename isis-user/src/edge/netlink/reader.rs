//! Reading the interfaces that concern us, and no others: a host may have thousands.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    io,
    net::IpAddr,
    os::fd::BorrowedFd,
    time::Duration,
};

use super::{
    links::Links,
    notifications::{AddressChanges, Notifications},
    other_use::{self, UseWatch},
};
use crate::{
    edge::{clock, ethtool},
    model::{
        config::Config,
        interface::{IfIndex, Interface, Interfaces, Kind},
        time::{Nanos, SECOND},
    },
};

/// A port's speed may change without a notification, but seldom does, and asking may wake its firmware.
const SPEEDS_BELIEVED: Nanos = 2 * SECOND;

pub struct InterfaceReader {
    links: Links,
    notifications: Notifications,
    /// Each configured name, and the interface that last bore it.
    names: BTreeMap<String, Option<IfIndex>>,
    /// Kept until the kernel tells of a change, since an interface may have thousands. `None` if
    /// nothing needs them.
    addresses: Option<BTreeMap<IfIndex, Vec<IpAddr>>>,
    /// The names of the mirror ports.
    mirrors: Vec<String>,
    watches: BTreeMap<IfIndex, UseWatch>,
    /// The last full reading and its time, unless there has been news since.
    last: Option<(Interfaces, Nanos)>,
}

impl InterfaceReader {
    pub fn new(config: &Config) -> io::Result<Self> {
        let reads_addresses = config.speaker.is_some() || !config.mirrors.is_empty();
        Ok(Self {
            links: Links::open()?,
            notifications: Notifications::subscribe(reads_addresses)?,
            names: config
                .required_interfaces()
                .chain(config.bundle_interfaces())
                .map(|name| (name.to_owned(), None))
                .collect(),
            addresses: reads_addresses.then(BTreeMap::new),
            mirrors: config.mirrors.clone(),
            watches: BTreeMap::new(),
            last: None,
        })
    }

    /// Waits until an interface may have changed, `bell` can be read, or the time is up.
    pub fn wait(&mut self, bell: BorrowedFd<'_>, timeout: Duration) {
        let Some(changes) = self.notifications.wait(bell, timeout) else { return };
        self.forget();
        if let Some(addresses) = &mut self.addresses {
            match changes {
                AddressChanges::Lost => addresses.clear(),
                AddressChanges::Of(changed) => {
                    addresses.retain(|index, _| !changed.contains(index))
                }
            }
        }
    }

    /// Has the next reading take nothing on trust.
    pub fn forget(&mut self) {
        self.last = None;
    }

    pub fn read(&mut self) -> io::Result<Interfaces> {
        let now = clock::now();
        self.last.take_if(|(_, at)| now >= *at + SPEEDS_BELIEVED);
        let last = self.last.as_ref().map(|(last, _)| last);
        // Only a bond's state and a mirror port's use change often without a notification.
        let is_bond = |link: &Interface| matches!(link.kind, Kind::Bond { .. });
        if let Some(last) =
            last.filter(|its| self.mirrors.is_empty() && !its.by_index.values().any(is_bond))
        {
            return Ok(last.clone());
        }
        let mut all = Interfaces::default();
        for (name, known) in &mut self.names {
            let mut next = match (self.links.by_name(name)?, *known) {
                (None, Some(renamed)) => self.links.by_index(renamed)?,
                (link, _) => link,
            };
            *known = next.as_ref().map(|link| link.index);
            all.named.extend(known.map(|index| (name.clone(), index)));
            while let Some(link) =
                next.take().filter(|link| !all.by_index.contains_key(&link.index))
            {
                match link.kind {
                    Kind::Vlan { parent, .. } => next = self.links.by_index(parent)?,
                    Kind::Bond { .. } => {
                        let members = self.links.members(link.index)?;
                        all.by_index.extend(members.into_iter().map(|its| (its.index, its)));
                    }
                    Kind::Plain => {}
                }
                all.by_index.insert(link.index, link);
            }
        }
        for link in all.by_index.values_mut().filter(|link| link.kind == Kind::Plain) {
            let known = last.and_then(|last| last.by_index.get(&link.index));
            link.speed_bps = match known.filter(|known| known.carrier == link.carrier) {
                Some(known) => known.speed_bps,
                None => ethtool::speed_bps(link.index),
            };
        }
        if let Some(addresses) = &mut self.addresses {
            addresses.retain(|index, _| all.by_index.contains_key(index));
            for link in all.by_index.values_mut() {
                link.addresses.clone_from(match addresses.entry(link.index) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(unknown) => unknown.insert(self.links.addresses(link.index)?),
                });
            }
        }
        let mirrors = self.mirrors.iter().filter_map(|name| all.named.get(name).copied());
        all.users = other_use::users(&mut self.watches, &Vec::from_iter(mirrors))?;
        self.last.get_or_insert_with(|| (all.clone(), now));
        Ok(all)
    }
}
