//! A made-up host with one bond, for table tests that need no kernel.

use std::collections::BTreeMap;

use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, Lsp, LspKey},
    wire::pdu::tlv,
};

use super::{Bond, Reception, judge};
use crate::{
    decision::HostState,
    model::{
        config::Config,
        host_bond::{Driver, DriverPort, HostBond},
        interface::{BondMode, IfIndex, Interface, Interfaces},
        lsdb::Database,
        neighbors::Neighbors,
        port_state::PortState,
        probe::Measurements,
        time::{Nanos, SECOND},
        topology::Topology,
    },
    protocol::{
        auth::Keys,
        bundle::{Bundle, BundleMember, encode},
        hello::{AdjacencyState, Hello, ThreeWay},
        lsp,
    },
};

pub const HOST: u8 = 0xaa;
pub const TEN_GIGABITS: u64 = 10_000_000_000;

pub fn system(number: u8) -> SystemId {
    SystemId { octets: [0, 0, 0, 0, 0, number] }
}

/// A point-to-point hello whose adjacency with [`HOST`] is up.
pub fn hello_from(router: u8, hold_seconds: u16) -> Hello {
    let three_way = ThreeWay {
        state: AdjacencyState::Up,
        circuit: None,
        neighbor: Some(system(HOST)),
        neighbor_circuit: None,
    };
    Hello {
        source: system(router),
        levels: 2,
        hold_seconds,
        three_way: Some(three_way),
        ..Hello::default()
    }
}

/// That of `eth0` is 1, and so on.
pub fn ifindex(port: usize) -> IfIndex {
    IfIndex(port as u32 + 1)
}

pub struct Testbed {
    pub config: Config,
    pub interfaces: Interfaces,
    pub neighbors: Neighbors,
    pub measurements: Measurements,
    pub now: Nanos,
    database: Database,
    sequences: BTreeMap<u8, u32>,
    last: Option<Bond>,
}

impl Testbed {
    /// A healthy `bond0` in balance-xor, whose ports run at 10G.
    pub fn new(ports: usize, config: &str) -> Self {
        let mut interfaces = Interfaces::default();
        let mut members = Vec::new();
        for port in 0..ports {
            let (index, name) = (ifindex(port), format!("eth{port}"));
            let (state, lacp, partner) = (PortState::Usable, None, None);
            members.push(DriverPort {
                name: name.clone(),
                index: Some(index),
                state,
                lacp,
                partner,
            });
            let link = Interface {
                index,
                name,
                mac: Some([2, 0, 0, 0, 0, 1]),
                mtu: 1500,
                admin_up: true,
                carrier: true,
                speed_bps: Some(TEN_GIGABITS),
                ..Interface::default()
            };
            interfaces.by_index.insert(index, link);
        }
        interfaces.bonds.push(HostBond {
            name: "bond0".to_owned(),
            driver: Driver::Bonding,
            mode: Some(BondMode::Xor),
            members,
            ..HostBond::default()
        });
        Self {
            config: toml::from_str(config).unwrap(),
            interfaces,
            neighbors: Neighbors::default(),
            measurements: Measurements::new(),
            now: SECOND,
            database: Database::default(),
            sequences: BTreeMap::new(),
            last: None,
        }
    }

    pub fn link(&mut self, port: usize) -> &mut Interface {
        self.interfaces.by_index.get_mut(&ifindex(port)).unwrap()
    }

    pub fn bond(&mut self) -> &mut HostBond {
        &mut self.interfaces.bonds[0]
    }

    pub fn set_state(&mut self, port: usize, state: PortState) {
        self.bond().members[port].state = state;
        self.link(port).carrier = state != PortState::NoCarrier;
    }

    /// A hello that holds for 600 s.
    pub fn hello(&mut self, router: u8, port: usize) {
        let hello = hello_from(router, 600);
        let topology = Topology::new(&self.config, &self.interfaces);
        self.neighbors.hear(&topology, ifindex(port), hello, Default::default(), self.now);
    }

    /// The router's next LSP. With no members, it has no TLV 25.
    pub fn advertise(&mut self, router: u8, members: impl IntoIterator<Item = BundleMember>) {
        let mut bundle = Bundle::new(system(HOST).node());
        bundle.members.extend(members);
        let mut tlvs = vec![tlv::HOSTNAME, 2, b'r', b'0' + router];
        if !bundle.members.is_empty() {
            tlvs.extend(encode(&[bundle]).unwrap().concat());
        }
        let sequence = self.sequences.entry(router).or_default();
        *sequence += 1;
        let lsp_id = LspId { node: system(router).node(), fragment: 0 };
        let header = Lsp {
            key: LspKey { database: DatabaseId::standard(2), lsp_id },
            sequence: *sequence,
            lifetime: 1200,
            ..Lsp::default()
        };
        self.database.advance(self.now);
        self.database.receive_pdu(&lsp::originate(&header, &tlvs, &Keys::default()));
    }

    /// Judges the bond, and gives the verdict to `read` with all that it was reached from.
    pub fn review<T>(&mut self, read: impl FnOnce(HostState<'_>, Reception<'_>, &Bond) -> T) -> T {
        let topology = Topology::new(&self.config, &self.interfaces);
        self.neighbors.expire(&topology, self.now);
        let lsdb = self.database.aging().lsdb().clone();
        let Self { config, neighbors, measurements, .. } = &*self;
        let host = HostState { config, topology: &topology, neighbors, lsdb: &lsdb, measurements };
        let (ports, losses) = (&Default::default(), &Default::default());
        let reception = Reception { ports, csnps: self.database.csnps(), losses };
        let bond =
            judge(host, reception, &topology.bundles[0], false, self.last.as_ref(), self.now);
        let result = read(host, reception, &bond);
        self.last = Some(bond);
        result
    }

    pub fn judge(&mut self) -> Bond {
        self.review(|_, _, bond| bond.clone())
    }
}
