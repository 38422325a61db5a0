//! Reading the interfaces that concern us, and no others: a host may have thousands.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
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
    edge::{
        bonds::{bonding, ovs::OvsReader, team},
        clock, ethtool,
    },
    model::{
        config::Config,
        host_bond::{Driver, ReadFailure},
        interface::{IfIndex, Interface, Interfaces, Kind},
        time::{Nanos, SECOND},
    },
};

/// A port's speed may change without a notification, but seldom does, and asking may wake its
/// firmware. Its error counters are read as often.
const DRIVER_INTERVAL: Nanos = 2 * SECOND;
/// Listing all interfaces is expensive on a large host. It may take one part in so many of the time.
const LISTING_SHARE: u64 = 50;

pub struct InterfaceReader {
    links: Links,
    notifications: Notifications,
    /// Each configured name, and the interface that last had it.
    names: BTreeMap<String, Option<IfIndex>>,
    watches_every_bond: bool,
    virtual_links: VirtualLinks,
    ovs: OvsReader,
    /// Kept until the kernel tells of a change, since an interface may have thousands. `None` if
    /// nothing needs them.
    addresses: Option<BTreeMap<IfIndex, Vec<IpAddr>>>,
    /// The names of the mirror ports.
    mirrors: Vec<String>,
    watches: BTreeMap<IfIndex, UseWatch>,
    /// The last full reading and its time, unless there has been news since.
    last: Option<(Interfaces, Nanos)>,
}

/// Every bond, team, bridge, VRF and VLAN of the host. They are listed again only after a change.
#[derive(Default)]
struct VirtualLinks {
    links: Vec<Interface>,
    is_current: bool,
    next_listing: Nanos,
}

impl VirtualLinks {
    fn get(&mut self, links: &mut Links) -> io::Result<&[Interface]> {
        let began = clock::now();
        if !self.is_current && began >= self.next_listing {
            self.links = links.all()?;
            self.links.retain(|link| link.kind != Kind::Plain);
            self.links.shrink_to_fit();
            self.is_current = true;
            let rest = (clock::now() - began) * LISTING_SHARE;
            self.next_listing = began + rest.min(5 * SECOND);
        }
        Ok(&self.links)
    }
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
            watches_every_bond: config.watches_every_bond(),
            virtual_links: VirtualLinks::default(),
            ovs: OvsReader::new(),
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

    /// Makes the next reading a full one.
    pub fn forget(&mut self) {
        self.last = None;
        self.virtual_links.is_current = false;
        self.ovs.note_change();
    }

    pub fn read(&mut self) -> io::Result<Interfaces> {
        let now = clock::now();
        self.last.take_if(|(_, at)| now >= *at + DRIVER_INTERVAL);
        // Only a bond's state and a mirror port's use change often without a notification.
        if let Some((last, _)) = &self.last
            && last.bonds.is_empty()
            && self.mirrors.is_empty()
            && !self.watches_every_bond
        {
            return Ok(last.clone());
        }
        let mut all = Interfaces::default();
        let mut pending = self.read_named(&mut all)?;
        if self.watches_every_bond {
            let links = self.virtual_links.get(&mut self.links)?;
            for bond in links.iter().filter(|link| link.kind.is_bond_or_team()) {
                pending.extend(self.links.by_index(bond.index)?);
            }
        }
        self.read_beneath(pending, &mut all)?;
        self.read_ovs(&mut all)?;
        all.bonds.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        self.ask_drivers(&mut all)?;
        self.read_addresses(&mut all)?;
        let mirrors = self.mirrors.iter().filter_map(|name| all.named.get(name).copied());
        all.users = other_use::users(&mut self.watches, &Vec::from_iter(mirrors))?;
        self.last.get_or_insert_with(|| (all.clone(), now));
        Ok(all)
    }

    /// The interfaces that the configuration names, and the bonds that those are members of.
    fn read_named(&mut self, all: &mut Interfaces) -> io::Result<Vec<Interface>> {
        let mut found = Vec::new();
        for (name, known) in &mut self.names {
            let link = match (self.links.by_name(name)?, *known) {
                (None, Some(renamed)) => self.links.by_index(renamed)?,
                (link, _) => link,
            };
            *known = link.as_ref().map(|link| link.index);
            let Some(link) = link else { continue };
            all.named.insert(name.clone(), link.index);
            if let Some(master) = link.master {
                found.extend(
                    self.links.by_index(master)?.filter(|link| link.kind.is_bond_or_team()),
                );
            }
            found.push(link);
        }
        Ok(found)
    }

    /// Adds the `pending` interfaces, and all that is beneath them down to the members of bonds.
    fn read_beneath(
        &mut self,
        mut pending: Vec<Interface>,
        all: &mut Interfaces,
    ) -> io::Result<()> {
        while let Some(link) = pending.pop() {
            if all.by_index.contains_key(&link.index) {
                continue;
            }
            match link.kind {
                Kind::Plain => {}
                Kind::Vlan { parent, .. } if all.by_index.contains_key(&parent) => {}
                Kind::Vlan { parent, .. } => pending.extend(self.links.by_index(parent)?),
                Kind::Bridge | Kind::Vrf => {
                    let links = self.virtual_links.get(&mut self.links)?;
                    for port in links.iter().filter(|port| port.master == Some(link.index)) {
                        // A bond's state changes without a notification, so the list's copy will not do.
                        match port.kind {
                            Kind::Bond(_) => pending.extend(self.links.by_index(port.index)?),
                            _ => pending.push(port.clone()),
                        }
                    }
                }
                Kind::Bond(settings) => {
                    let members = self.links.members(link.index)?;
                    all.bonds.push(bonding::read(&link, settings, &members));
                    pending.extend(members);
                }
                Kind::Team => {
                    let members = self.links.members(link.index)?;
                    let (bond, failure) = team::read(&link, &members);
                    all.read_failures.extend(failure.map(|error| ReadFailure {
                        driver: Driver::Team,
                        subject: link.name.clone(),
                        cause: error.to_string(),
                        hides_bonds: true,
                    }));
                    all.bonds.push(bond);
                    pending.extend(members);
                }
            }
            all.by_index.insert(link.index, link);
        }
        Ok(())
    }

    fn read_ovs(&mut self, all: &mut Interfaces) -> io::Result<()> {
        let found = all.by_index.values().map(|link| &link.name);
        let names = BTreeSet::from_iter(self.names.keys().chain(found).cloned());
        let is_every_bond = self.watches_every_bond;
        self.ovs.read_database();
        // A named internal port may lead to a bond or a team, which is a port of the same bridge.
        let neighbors = self.ovs.ports_beside(&names);
        if !neighbors.is_empty() {
            let mut devices = Vec::new();
            for link in self.virtual_links.get(&mut self.links)? {
                if link.kind.is_bond_or_team() && neighbors.contains(&link.name) {
                    devices.extend(self.links.by_index(link.index)?);
                }
            }
            self.read_beneath(devices, all)?;
        }
        let is_wanted =
            |name: &str| is_every_bond || names.contains(name) || neighbors.contains(name);
        self.ovs.read_bonds(&mut self.links, all, is_wanted)
    }

    /// Adds each port's speed, duplex and errors, which are taken from the last reading if it is recent.
    fn ask_drivers(&mut self, all: &mut Interfaces) -> io::Result<()> {
        let last = self.last.as_ref().map(|(last, _)| last);
        let may_be_port =
            |link: &&mut Interface| !matches!(link.kind, Kind::Bond(_) | Kind::Vlan { .. });
        for link in all.by_index.values_mut().filter(may_be_port) {
            let known = last.and_then(|last| last.by_index.get(&link.index));
            if let Some(known) = known.filter(|known| known.carrier == link.carrier) {
                (link.speed_bps, link.is_half_duplex) = (known.speed_bps, known.is_half_duplex);
                link.receive_errors = known.receive_errors;
            } else {
                (link.speed_bps, link.is_half_duplex) = ethtool::speed_and_half_duplex(link.index);
                link.receive_errors = self.links.receive_errors(link.index)?;
            }
        }
        Ok(())
    }

    fn read_addresses(&mut self, all: &mut Interfaces) -> io::Result<()> {
        let Some(addresses) = &mut self.addresses else { return Ok(()) };
        addresses.retain(|index, _| all.by_index.contains_key(index));
        for link in all.by_index.values_mut() {
            link.addresses.clone_from(match addresses.entry(link.index) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => unknown.insert(self.links.addresses(link.index)?),
            });
        }
        Ok(())
    }
}
