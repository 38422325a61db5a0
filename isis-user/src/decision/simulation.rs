//! A simulated neighbour against the decision code: losses, reordering, corrupt lifetimes, restarts
//! at either end and link faults, drawn from a seed.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use isis_common::{
    ids::LspId,
    layout::lsp::{DatabaseId, Lsp, LspKey},
    wire::pdu::{LSP_LIFETIME_AT, tlv},
};

use super::{
    HostState,
    bond::{
        Bond, Reception, judge,
        testbed::{HOST, hello_from, system},
    },
    finding::{self, Status},
};
use crate::{
    model::{
        config::{BundleConfig, Capacity, Config},
        interface::{IfIndex, Interface, Interfaces},
        losses::Losses,
        lsdb::Database,
        neighbors::Neighbors,
        time::{MILLISECOND, Nanos, SECOND},
        topology::Topology,
    },
    protocol::{
        Pdu,
        auth::Keys,
        bundle::{Bundle, BundleMember, encode},
        lsp,
        snp::{Snp, SnpEntry, whole_range},
    },
};

const PORTS: usize = 4;
const NEIGHBOR: u8 = 1;
const REMOTE: u8 = 2;
const TICK: Nanos = 500 * MILLISECOND;
const CSNP_INTERVAL: Nanos = 5 * SECOND;
const LONGEST_DELAY: Nanos = 2 * SECOND;
const LIFETIME: u16 = 1200;

/// The domain as its routers have it. Odd and even members are in fragments of their own.
#[derive(Default)]
struct Domain {
    members: BTreeSet<(u8, u32)>,
    /// Each LSP's header, whose `received_ns` is when it was issued, and its TLVs.
    lsps: BTreeMap<LspId, (Lsp, Vec<u8>)>,
}

impl Domain {
    fn tlvs_of(&self, router: u8, fragment: u8) -> Vec<u8> {
        let mut bundle =
            Bundle::new(system(if router == NEIGHBOR { HOST } else { NEIGHBOR }).node());
        let own = self
            .members
            .iter()
            .filter(|&&(of, id)| of == router && id % 2 + 1 == u32::from(fragment));
        bundle.members = own.map(|&(_, id)| BundleMember::new(id)).collect();
        if fragment == 0 {
            vec![tlv::HOSTNAME, 1, b'a' + router]
        } else {
            encode(&[bundle]).unwrap().concat()
        }
    }

    /// The LSPs that have changed or are due for a refresh.
    fn issue(&mut self, now: Nanos) -> Vec<Vec<u8>> {
        self.lsps.retain(|_, (lsp, _)| now < lsp.forgotten_ns());
        let mut issued = Vec::new();
        for (router, fragment) in
            [NEIGHBOR, REMOTE].into_iter().flat_map(|router| (0..3).map(move |n| (router, n)))
        {
            let (lsp_id, tlvs) =
                (LspId { node: system(router).node(), fragment }, self.tlvs_of(router, fragment));
            let last = self.lsps.get(&lsp_id);
            let is_due = |(lsp, issued): &(Lsp, Vec<u8>)| {
                *issued != tlvs || now >= lsp.received_ns + 900 * SECOND
            };
            if last.map_or(!tlvs.is_empty(), is_due) {
                let lsp = Lsp {
                    key: LspKey { database: DatabaseId::standard(2), lsp_id },
                    sequence: last.map_or(1, |(lsp, _)| lsp.sequence + 1),
                    lifetime: if tlvs.is_empty() { 0 } else { LIFETIME },
                    received_ns: now,
                    ..Lsp::default()
                };
                let pdu = lsp::originate(&lsp, &tlvs, &Keys::default());
                let checksum = Pdu::parse(&pdu).unwrap().lsp_header().unwrap().checksum;
                self.lsps.insert(lsp_id, (Lsp { checksum, ..lsp }, tlvs));
                issued.push(pdu);
            }
        }
        issued
    }

    fn csnp(&self, now: Nanos) -> Vec<u8> {
        let entry = |(&id, (lsp, _)): (&LspId, &(Lsp, _))| SnpEntry {
            lifetime: lsp.remaining_lifetime(now),
            id,
            sequence: lsp.sequence,
            checksum: lsp.checksum,
        };
        let (database, entries) = (DatabaseId::standard(2), self.lsps.iter().map(entry).collect());
        Snp { source: system(NEIGHBOR), database, range: Some(whole_range()), entries }
            .write(&Keys::default())
    }
}

#[derive(Default)]
struct Listener {
    database: Database,
    neighbors: Neighbors,
    bond: Option<Bond>,
}

struct Simulation {
    rng: Rng,
    now: Nanos,
    config: Config,
    domain: Domain,
    carrier: [bool; PORTS],
    in_flight: Vec<(Nanos, Vec<u8>)>,
    listener: Listener,
    loses_csnps: bool,
    healthy_since: Option<Nanos>,
    status: Status,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let members = (0..PORTS).map(|port| format!("eth{port}")).collect();
        let mut config = Config::default();
        config.bundles.push(BundleConfig { members, ..BundleConfig::named("lag0") });
        let all = [NEIGHBOR, REMOTE]
            .into_iter()
            .flat_map(|router| (0..PORTS as u32).map(move |id| (router, id)));
        Self {
            rng: Rng::with_seed(seed),
            now: 0,
            config,
            domain: Domain { members: all.collect(), ..Domain::default() },
            carrier: [true; PORTS],
            in_flight: Vec::new(),
            listener: Listener::default(),
            loses_csnps: seed.is_multiple_of(2),
            healthy_since: None,
            status: Status::Ok,
        }
    }

    /// Port 0 never fails, and carries the PDUs.
    fn disturb(&mut self) {
        let (port, is_up) = (self.rng.usize(1..PORTS), self.rng.bool());
        let mut advertise = |router| {
            let member = (router, port as u32);
            if is_up {
                self.domain.members.insert(member)
            } else {
                self.domain.members.remove(&member)
            };
        };
        match self.rng.u8(..16) {
            0..=6 => (advertise(NEIGHBOR), self.carrier[port] = is_up).0,
            7 => advertise(NEIGHBOR),
            8 => self.carrier[port] = is_up,
            9..=11 => advertise(REMOTE),
            12..=14 => {
                let restarted = system(if is_up { NEIGHBOR } else { REMOTE });
                self.domain.lsps.retain(|id, _| id.node.system != restarted);
            }
            _ => self.listener = Listener::default(),
        }
    }

    fn transmit(&mut self, mut pdu: Vec<u8>, is_stormy: bool) {
        let is_lsp = Pdu::parse(&pdu).unwrap().lsp_header().is_some();
        let mut delay = 0;
        if is_stormy {
            delay = self.rng.u64(..LONGEST_DELAY);
            match self.rng.u8(..10) {
                0..=2 if is_lsp || self.loses_csnps => return,
                3 if is_lsp && pdu[LSP_LIFETIME_AT] != 0 => {
                    pdu[LSP_LIFETIME_AT..][..2].copy_from_slice(&[0, self.rng.u8(1..)])
                }
                4 => self.in_flight.push((self.now + self.rng.u64(..LONGEST_DELAY), pdu.clone())),
                _ => {}
            }
        }
        self.in_flight.push((self.now + delay, pdu));
    }

    fn topology(&self) -> Topology {
        let mut interfaces = Interfaces::default();
        for (port, &carrier) in self.carrier.iter().enumerate() {
            let (index, name) = (port as u32 + 1, format!("eth{port}"));
            interfaces.named.insert(name.clone(), IfIndex(index));
            interfaces.by_index.insert(
                IfIndex(index),
                Interface {
                    index: IfIndex(index),
                    name,
                    admin_up: true,
                    carrier,
                    ..Interface::default()
                },
            );
        }
        Topology::new(&self.config, &interfaces)
    }

    /// What the daemon does in a step. Returns what `check` would exit with.
    fn listen(&mut self) -> Status {
        let (topology, now) = (self.topology(), self.now);
        let Listener { database, neighbors, bond } = &mut self.listener;
        database.advance(now);
        self.in_flight.sort_by_key(|&(due, _)| due);
        for (_, pdu) in self.in_flight.extract_if(.., |(due, _)| *due <= now) {
            database.receive_pdu(&pdu);
        }
        neighbors.hear(&topology, IfIndex(1), hello_from(NEIGHBOR, 30), Default::default(), now);

        let (completeness, lsdb, losses) =
            (database.completeness(), database.aging().lsdb().clone(), &Losses::default());
        let host = HostState {
            config: &self.config,
            topology: &topology,
            neighbors,
            lsdb: &lsdb,
            measurements: &Default::default(),
        };
        let reception = Reception { ports: &Default::default(), csnps: database.csnps(), losses };
        let bonds = [judge(host, reception, &topology.bundles[0], false, bond.as_ref(), now)];
        *bond = bonds.first().cloned();
        let of_database =
            finding::database::assess(&lsdb, Capacity::DEFAULT, completeness, losses, now);
        let findings =
            finding::circuit::assess(host, reception, &bonds, now).into_iter().chain(of_database);
        // A port without carrier is a warning by itself, which would hide a verdict that is wrongly OK.
        let findings = findings.filter(|finding| finding.condition.code() != "member-down");
        findings.map(|finding| finding.status()).max().unwrap()
    }

    fn run(&mut self, seconds: u64, is_stormy: bool) {
        for _ in 0..seconds * SECOND / TICK {
            self.now += TICK;
            if is_stormy && self.rng.u8(..8) == 0 {
                self.disturb();
            }
            let csnp = self.now.is_multiple_of(CSNP_INTERVAL);
            let mut pdus = self.domain.issue(self.now);
            pdus.extend(csnp.then(|| self.domain.csnp(self.now)));
            for pdu in pdus {
                self.transmit(pdu, is_stormy);
            }
            self.status = self.listen();

            let agrees = |port: usize| {
                self.carrier[port] == self.domain.members.contains(&(NEIGHBOR, port as u32))
            };
            self.healthy_since =
                (0..PORTS).all(agrees).then(|| self.healthy_since.unwrap_or(self.now));
            // Until a CSNP has got through, a lost LSP cannot be told from one that was never sent.
            let is_told =
                |since| !self.loses_csnps && self.now > since + CSNP_INTERVAL + 2 * LONGEST_DELAY;
            assert!(
                self.status != Status::Critical || !self.healthy_since.is_some_and(is_told),
                "critical at {} with {:?}",
                self.now,
                self.shown()
            );
        }
    }

    /// The members that are shown, and those of them that are shown as current.
    fn shown(&self) -> [BTreeSet<(u8, u32)>; 2] {
        [true, false].map(|with_outdated| {
            let members =
                self.listener.database.members().filter(|member| with_outdated || !member.outdated);
            members.map(|member| (member.originator.octets[5], member.link_id)).collect()
        })
    }
}

#[test]
fn what_is_shown_is_true_or_flagged_and_a_healthy_bond_is_never_critical() {
    let mut seen = BTreeMap::new();
    for seed in 0..100 {
        println!("seed {seed}");
        let simulation = &mut Simulation::new(seed);
        for _ in 0..8 {
            simulation.run(20, true);
            simulation.run(40, false);
            let ([all, current], truth) = (simulation.shown(), &simulation.domain.members);
            assert!(current.is_subset(truth), "{current:?} is not within {truth:?}");
            assert!(all == *truth || simulation.status != Status::Ok, "{all:?} is not {truth:?}");
            assert!(simulation.healthy_since.is_none() || simulation.status != Status::Critical);
            *seen.entry(simulation.status).or_insert(0) += 1;
        }
        // One round of refreshes mends everything, and then a miscount is known.
        simulation.run(1000, false);
        assert_eq!(simulation.shown()[1], simulation.domain.members);
        let advertised = simulation.domain.members.iter().filter(|(of, _)| *of == NEIGHBOR).count();
        let usable = simulation.carrier.iter().filter(|&&is_up| is_up).count();
        assert_eq!(
            simulation.status,
            if advertised == usable { Status::Ok } else { Status::Critical }
        );
    }
    assert!(seen.len() == 3 && seen.values().all(|&episodes| episodes >= 5), "{seen:?}");
}
