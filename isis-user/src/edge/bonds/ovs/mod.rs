//! The bonds of Open vSwitch, which have no device in the kernel. Its database lists them, and
//! ovs-vswitchd tells their state.

mod database;
mod rpc;
mod status;

use std::{
    collections::BTreeSet,
    env, io,
    path::{Path, PathBuf},
};

use self::{
    database::{BridgePort, PortInterface},
    status::SwitchStatus,
};
use crate::{
    edge::{clock, netlink::links::Links},
    model::{
        host_bond::{Driver, DriverPort, HostBond, InternalPort, ReadFailure},
        interface::{Interface, Interfaces},
        port_state::PortState,
        time::{MILLISECOND, Nanos, SECOND},
    },
};

const DEFAULT_FOLDER: &str = "/var/run/openvswitch";
/// The master of every interface in the kernel's datapath.
const DATAPATH: &str = "ovs-system";

/// The database may have thousands of ports, so it is read seldom, and sooner if an interface changed.
const DATABASE_INTERVAL: Nanos = 5 * SECOND;
const DATABASE_INTERVAL_AFTER_NEWS: Nanos = SECOND;
/// Keeps a storm of link notifications away from ovs-vswitchd.
const STATUS_INTERVAL: Nanos = 100 * MILLISECOND;
/// Each attempt may take a timeout, during which no other bond is read.
const STATUS_INTERVAL_AFTER_FAILURE: Nanos = 2 * SECOND;

pub struct OvsReader {
    folder: PathBuf,
    /// The ports of each bridge, as last read. A bond goes on working while the database is down.
    bridges: Vec<Vec<BridgePort>>,
    database_read: Option<Nanos>,
    database_failure: Option<io::Error>,
    has_news: bool,
    /// With the time until which it is used.
    status: Option<(io::Result<SwitchStatus>, Nanos)>,
}

impl OvsReader {
    pub fn new() -> Self {
        let folder = env::var_os("OVS_RUNDIR").filter(|folder| !folder.is_empty());
        Self {
            folder: folder.map_or(DEFAULT_FOLDER.into(), PathBuf::from),
            bridges: Vec::new(),
            database_read: None,
            database_failure: None,
            has_news: false,
            status: None,
        }
    }

    pub fn note_change(&mut self) {
        self.has_news = true;
    }

    /// The names of all ports of each bridge that has an internal port with one of these `names`.
    pub fn ports_beside(&self, names: &BTreeSet<String>) -> BTreeSet<String> {
        let is_named =
            |port: &BridgePort| internal_interface(port).is_some() && names.contains(&port.name);
        let bridges = self.bridges.iter().filter(|ports| ports.iter().any(is_named));
        bridges.flatten().map(|port| port.name.clone()).collect()
    }

    /// Adds to `all` each bond whose name, or the name of one of whose members, `is_wanted`. A bond
    /// or team that is already there gets the internal ports of the bridge that it is in.
    pub fn read_bonds(
        &mut self,
        links: &mut Links,
        all: &mut Interfaces,
        is_wanted: impl Fn(&str) -> bool,
    ) -> io::Result<()> {
        let datapath = links.by_name(DATAPATH)?.map(|datapath| datapath.index);
        // The sockets may be those of another network namespace, whose interfaces have the same names.
        let mut find = |listed: &PortInterface| -> io::Result<Option<Interface>> {
            Ok(links.by_name(&listed.name)?.filter(|link| {
                listed.index == Some(link.index) || (datapath.is_some() && link.master == datapath)
            }))
        };
        let mut has_bonds = false;
        for bridge in &self.bridges {
            for port in bridge {
                if port.interfaces.len() < 2 {
                    let is_this_port = |bond: &&mut HostBond| {
                        port.interfaces.iter().any(|listed| listed.name == bond.name)
                    };
                    if let Some(bond) = all.bonds.iter_mut().find(is_this_port) {
                        bond.internal_ports = internal_ports(bridge, port);
                    }
                    continue;
                }
                let has_wanted_member =
                    port.interfaces.iter().any(|listed| is_wanted(&listed.name));
                if !is_wanted(&port.name) && !has_wanted_member {
                    continue;
                }
                let mut members = Vec::new();
                for listed in &port.interfaces {
                    members.push((listed.name.as_str(), find(listed)?));
                }
                // A bond of DPDK ports has no interface that we could watch.
                if members.iter().all(|(_, link)| link.is_none()) {
                    continue;
                }
                has_bonds = true;
                let status = current_status(&mut self.status, &self.folder).as_ref().ok();
                all.bonds.push(HostBond {
                    name: port.name.clone(),
                    driver: Driver::OpenVSwitch,
                    mode: status.and_then(|status| status.mode(&port.name)),
                    members: (members.iter())
                        .map(|(name, link)| member(&port.name, name, link.as_ref(), status))
                        .collect(),
                    internal_ports: internal_ports(bridge, port),
                    ..HostBond::default()
                });
                for link in members.into_iter().filter_map(|(_, link)| link) {
                    all.by_index.insert(link.index, link);
                }
            }
        }
        if !has_bonds {
            self.status = None;
        }
        let status_failure = self.status.as_ref().and_then(|(status, _)| status.as_ref().err());
        let failure = status_failure.or(self.database_failure.as_ref());
        if let Some(error) = failure.filter(|_| has_bonds || datapath.is_some()) {
            all.read_failures.push(ReadFailure {
                driver: Driver::OpenVSwitch,
                subject: <&str>::from(Driver::OpenVSwitch).to_owned(),
                cause: error.to_string(),
                hides_bonds: has_bonds || error.kind() != io::ErrorKind::NotFound,
            });
        }
        Ok(())
    }

    pub fn read_database(&mut self) {
        let interval = if self.has_news { DATABASE_INTERVAL_AFTER_NEWS } else { DATABASE_INTERVAL };
        if self.database_read.is_some_and(|at| clock::now() < at + interval) {
            return;
        }
        self.database_failure = match database::read(&self.folder.join("db.sock")) {
            Ok(bridges) => {
                self.bridges = bridges;
                None
            }
            Err(error) => Some(error),
        };
        (self.database_read, self.has_news) = (Some(clock::now()), false);
    }
}

fn current_status<'a>(
    cached: &'a mut Option<(io::Result<SwitchStatus>, Nanos)>,
    folder: &Path,
) -> &'a io::Result<SwitchStatus> {
    cached.take_if(|(_, until)| clock::now() >= *until);
    let (status, _) = cached.get_or_insert_with(|| {
        let status = SwitchStatus::read(folder);
        let interval = if status.is_ok() { STATUS_INTERVAL } else { STATUS_INTERVAL_AFTER_FAILURE };
        (status, clock::now() + interval)
    });
    status
}

fn member(
    bond: &str,
    name: &str,
    link: Option<&Interface>,
    status: Option<&SwitchStatus>,
) -> DriverPort {
    let state = link.map_or(PortState::Missing, |link| PortState::of(link, None));
    DriverPort {
        name: name.to_owned(),
        index: link.map(|link| link.index),
        state: match status {
            Some(status) if state == PortState::Usable => status.state(bond, name),
            _ => state,
        },
        lacp: status.and_then(|status| status.lacp(bond, name)),
        partner: status.and_then(|status| status.partner(bond, name)),
    }
}

fn internal_interface(port: &BridgePort) -> Option<&PortInterface> {
    port.interfaces.first().filter(|listed| listed.is_internal)
}

/// The internal ports of `bridge` whose frames leave by `uplink`.
fn internal_ports(bridge: &[BridgePort], uplink: &BridgePort) -> Vec<InternalPort> {
    let internal_port = |port: &BridgePort| {
        Some(InternalPort {
            index: internal_interface(port)?.index?,
            vlan: uplink.tag_on_wire(port)?,
        })
    };
    let mut ports = Vec::from_iter(bridge.iter().filter_map(internal_port));
    ports.sort_by_key(|port| (port.vlan, port.index));
    ports
}
