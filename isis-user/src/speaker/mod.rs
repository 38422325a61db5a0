//! A small IS-IS speaker on one point-to-point link. It is a pure function of the PDUs it is given
//! and a clock; [`socket`] and the daemon do the I/O.
//!
//! It computes no routes and floods only its own LSPs. Those of others enter through the kernel
//! program like any, and the speaker only asks for them and acknowledges them.

mod adjacency;
pub mod advertise;
mod fragments;
mod origin;
pub mod socket;

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{
    ids::{LspId, SystemId},
    layout::lsp::{DatabaseId, LspKey},
    wire::ethernet::OSI_LLC,
};
use tracing::{error, info};

use self::{adjacency::Adjacency, fragments::Fragments, origin::Origin};
use crate::{
    bundle::Bundle,
    clock::{self, NEVER, Nanos, SECOND, Throttle},
    config::SpeakerConfig,
    database::{Lsdb, Router, completeness::satisfies},
    links::Link,
    protocol::{
        Pdu,
        auth::Keys,
        control::Control,
        hello::{AdjacencyState, Hello},
        lsp,
        snp::{self, Entry, Snp},
    },
};

const HOLD_MULTIPLIER: u64 = 10;
const MAX_HELLO_LEN: usize = 1497;
const CSNP_RETRY: Nanos = 3 * SECOND;
/// How long an LSP may take to be stored. After that, the neighbour's retransmission starts afresh.
const STORE_PATIENCE: Nanos = 4 * SECOND;
/// Bounds what a flood can make us remember; the neighbour retransmits the rest.
const MAX_UNACKNOWLEDGED: usize = 1 << 16;

/// What the daemon is to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Send(Vec<u8>),
    /// Put one of our own LSPs into the database.
    Store(Vec<u8>),
}

/// What the speaker needs to know of its link.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Circuit {
    max_pdu_len: usize,
    addresses: Vec<IpAddr>,
}

#[derive(Clone, Debug, Default)]
pub struct SpeakerStatus {
    pub adjacent_to: Option<SystemId>,
    pub id_conflict: bool,
    /// Why the speaker cannot do its job.
    pub problem: Option<String>,
}

pub struct Speaker {
    config: SpeakerConfig,
    keys: Keys,
    circuit: Option<Circuit>,
    adjacency: Adjacency,
    origin: Origin,
    fragments: Fragments,
    /// LSPs that were received, until they are found stored.
    unacknowledged: BTreeMap<LspId, (Entry, Nanos)>,
    /// Acknowledgements and requests for the next PSNP.
    to_list: BTreeMap<LspId, Entry>,
    hello_at: Nanos,
    hello_throttle: Throttle,
    csnp_at: Nanos,
}

impl Speaker {
    /// `labels` is the range to advertise as the SR local block. Whatever of ours `lsdb` holds from
    /// an earlier run gives the sequence numbers to go on from.
    pub fn new(
        config: &SpeakerConfig,
        keys: &Keys,
        labels: Option<[u32; 2]>,
        lsdb: &Lsdb,
        now: Nanos,
    ) -> Self {
        let keys = keys.at_level(config.level);
        let mut origin = Origin::new(config);
        let us = Router { database: DatabaseId::standard(config.level), system: config.net.system };
        lsdb.lsps_of(us).for_each(|held| origin.compare(&held.entry(now), now));
        Self {
            config: config.clone(),
            fragments: Fragments::new(config, labels, keys.lsp_overhead(config.level)),
            keys,
            circuit: None,
            adjacency: Adjacency::default(),
            origin,
            unacknowledged: BTreeMap::new(),
            to_list: BTreeMap::new(),
            hello_at: now,
            hello_throttle: Throttle::new(5, SECOND / 5),
            csnp_at: NEVER,
        }
    }

    fn database(&self) -> DatabaseId {
        DatabaseId::standard(self.config.level)
    }

    pub fn adjacent_to(&self) -> Option<SystemId> {
        self.adjacency.neighbor_if_up()
    }

    pub fn status(&self, now: Nanos) -> SpeakerStatus {
        let adjacent_to = self.adjacent_to();
        let refusal = self.adjacency.refusal(now).filter(|_| adjacent_to.is_none());
        let no_adjacency =
            || adjacent_to.is_none().then(|| format!("no adjacency on {}", self.config.interface));
        SpeakerStatus {
            adjacent_to,
            id_conflict: self.origin.is_in_conflict()
                || refusal == Some(&adjacency::Refusal::OwnId),
            problem: self
                .origin
                .problem()
                .or(self.fragments.problem())
                .or(refusal.map(ToString::to_string))
                .or_else(no_adjacency),
        }
    }

    pub fn set_link(&mut self, link: Option<&Link>, now: Nanos) {
        let circuit = link.filter(|link| link.admin_up && link.carrier);
        let circuit = circuit.map(|link| Circuit {
            max_pdu_len: (link.mtu as usize).saturating_sub(OSI_LLC.len()),
            addresses: link.addresses.clone(),
        });
        if circuit != self.circuit {
            self.hello_at = now;
            self.circuit = circuit;
        }
        if self.circuit.is_none() {
            self.change_adjacency(now, |adjacency, _| adjacency.reset());
        }
    }

    pub fn set_bundles(&mut self, bundles: Vec<Bundle>) {
        self.fragments.set_bundles(bundles);
    }

    fn change_adjacency(
        &mut self,
        now: Nanos,
        change: impl FnOnce(&mut Adjacency, &SpeakerConfig),
    ) {
        let (state, neighbor) = (self.adjacency.three_way(), self.adjacent_to());
        change(&mut self.adjacency, &self.config);
        if self.adjacency.three_way() != state {
            self.hello_at = now;
        }
        if self.adjacent_to() != neighbor {
            neighbor.inspect(|neighbor| {
                info!("adjacency with {neighbor} on {} is down", self.config.interface)
            });
            self.unacknowledged.clear();
            self.to_list.clear();
            self.csnp_at = NEVER;
            if let Some(neighbor) = self.adjacent_to() {
                info!("adjacency with {neighbor} on {} is up", self.config.interface);
                self.csnp_at = now;
                self.origin.send_unlisted(&snp::whole_range(), &[], now);
            }
        }
    }

    /// Takes in a PDU from the link. The kernel program has seen it too, and counted any fault.
    pub fn receive(&mut self, octets: &[u8], lsdb: &Lsdb, now: Nanos) {
        let Ok(pdu) = Pdu::parse(octets) else { return };
        let neighbor = self.adjacent_to();
        if let Some(header) = pdu.lsp_header() {
            let acceptable =
                neighbor.is_some() && pdu.database() == Ok(self.database()) && header.sequence != 0;
            if acceptable && lsp::is_sound(&pdu) && self.keys.verify(&pdu).is_ok() {
                self.receive_lsp(
                    Entry {
                        lifetime: header.lifetime,
                        id: header.id,
                        sequence: header.sequence,
                        checksum: header.checksum,
                    },
                    now,
                );
            }
            return;
        }
        match Control::read(octets, &self.keys) {
            Ok(Control::Hello(hello)) if hello.instance == 0 && self.circuit.is_some() => {
                self.change_adjacency(now, |adjacency, config| adjacency.hear(&hello, config, now));
            }
            Ok(Control::Snp(snp))
                if Some(snp.source) == neighbor && snp.database == self.database() =>
            {
                self.receive_snp(&snp, lsdb, now)
            }
            _ => {}
        }
    }

    fn receive_lsp(&mut self, entry: Entry, now: Nanos) {
        if entry.id.node.system == self.config.net.system {
            self.origin.compare(&entry, now);
            if !self.origin.will_answer(&entry.id) {
                self.to_list.insert(entry.id, entry);
            }
        } else if self.unacknowledged.len() < MAX_UNACKNOWLEDGED {
            self.unacknowledged.insert(entry.id, (entry, now + STORE_PATIENCE));
        }
    }

    fn receive_snp(&mut self, snp: &Snp, lsdb: &Lsdb, now: Nanos) {
        // From here on the neighbour's own CSNPs tell what we lack, so ours need not be repeated.
        if snp.range.is_some() && self.csnp_at > now {
            self.csnp_at = NEVER;
        }
        for entry in &snp.entries {
            let held = lsdb.get(&LspKey { database: snp.database, lsp_id: entry.id });
            if entry.id.node.system == self.config.net.system {
                self.origin.compare(entry, now);
            } else if !satisfies(held, entry, now)
                || held.is_some_and(|held| held.lsp.incomplete != 0)
            {
                // Sequence number 0 is older than anything, which makes the neighbour send its copy.
                self.to_list.insert(entry.id, Entry { sequence: 0, ..*entry });
            }
        }
        if let Some(range) = &snp.range {
            self.origin.send_unlisted(range, &snp.entries, now);
        }
    }

    /// Purges our LSPs. Poll until [`Self::is_flushed`], and then call [`Self::goodbye`].
    pub fn shut_down(&mut self) {
        self.origin.shut_down();
    }

    pub fn is_flushed(&self) -> bool {
        self.adjacent_to().is_none() || self.origin.is_acknowledged()
    }

    /// A last hello, which takes the adjacency down without waiting for the hold time.
    pub fn goodbye(&mut self) -> Option<Vec<u8>> {
        self.adjacent_to()?;
        self.adjacency.reset();
        self.hello(1)
    }

    fn hello(&self, hold_seconds: u64) -> Option<Vec<u8>> {
        let (circuit, three_way) = (self.circuit.as_ref()?, self.adjacency.three_way());
        let hello = Hello {
            source: self.config.net.system,
            levels: self.config.level,
            hold_seconds: hold_seconds as u16,
            areas: vec![self.config.net.area.clone()],
            addresses: circuit.addresses.clone(),
            three_way: Some(three_way),
            ..Hello::default()
        };
        // Padding proves the MTU before the adjacency comes up, and is waste afterwards.
        Some(hello.write(
            &self.keys,
            if three_way.state == AdjacencyState::Up {
                0
            } else {
                circuit.max_pdu_len.min(MAX_HELLO_LEN)
            },
        ))
    }

    /// Everything that is due.
    pub fn poll(&mut self, lsdb: &Lsdb, now: Nanos) -> Vec<Action> {
        self.change_adjacency(now, |adjacency, _| adjacency.expire(now));
        let neighbor = self.adjacent_to();
        let mut actions = Vec::new();
        if now >= self.hello_at && self.hello_throttle.take(now) {
            self.hello_at = now + clock::nanos(self.config.hello_interval);
            actions.extend(
                self.hello(self.config.hello_interval.as_secs() * HOLD_MULTIPLIER)
                    .map(Action::Send),
            );
        }

        let wanted = self.fragments.wanted(neighbor, self.circuit.as_ref());
        let issued = self.origin.issue(wanted, &self.keys, now);
        if neighbor.is_some() {
            actions.extend(self.origin.due(now).into_iter().map(Action::Send));
            self.acknowledge_stored(lsdb, now);
            actions.extend(self.snps(now).iter().map(|snp| Action::Send(snp.write(&self.keys))));
        }
        // The wire first: a withdrawal is urgent there, and not here.
        actions.extend(issued.into_iter().map(Action::Store));
        if let Some(problem) = self.origin.take_new_problem() {
            error!("{problem}");
        }
        actions
    }

    fn acknowledge_stored(&mut self, lsdb: &Lsdb, now: Nanos) {
        let database = self.database();
        self.unacknowledged.retain(|&lsp_id, &mut (entry, patience)| {
            let held = lsdb
                .get(&LspKey { database, lsp_id })
                .filter(|held| held.lsp.incomplete == 0 && !held.is_restored());
            let stored = held.is_some() && satisfies(held, &entry, now);
            if stored {
                self.to_list.insert(lsp_id, entry);
            }
            !stored && now < patience
        });
    }

    fn snps(&mut self, now: Nanos) -> Vec<Snp> {
        let (source, database) = (self.config.net.system, self.database());
        let snp =
            |range, entries: &[Entry]| Snp { source, database, range, entries: entries.to_vec() };
        let listed: Vec<Entry> = std::mem::take(&mut self.to_list).into_values().collect();
        let mut snps: Vec<Snp> =
            listed.chunks(snp::MAX_ENTRIES).map(|entries| snp(None, entries)).collect();
        if now >= self.csnp_at {
            self.csnp_at = now + CSNP_RETRY;
            // It lists only our own LSPs. So the neighbour floods all of its own at once, and
            // never asks for one that we would not send.
            snps.extend(
                snp::complete_set(&self.origin.entries(now))
                    .map(|(range, entries)| snp(Some(range), entries)),
            );
        }
        snps
    }

    /// When [`Self::poll`] next has something to do, unless something arrives first.
    pub fn deadline(&self) -> Nanos {
        let hello = self.hello_at.max(self.hello_throttle.ready_at());
        hello.min(self.csnp_at).min(self.origin.deadline(self.adjacent_to().is_some()))
    }
}
