//! A small IS-IS speaker on one point-to-point link. It is a pure function of the PDUs it is given
//! and a clock.
//!
//! It computes no routes and floods only its own LSPs. Those of others enter through the kernel
//! program like any, and the speaker only asks for them and acknowledges them.

mod adjacency;
pub mod advertise;
mod circuit;
mod fragment_zero;
mod fragments;
mod originator;
mod synchronizer;

use std::{collections::BTreeMap, net::IpAddr};

pub use fragment_zero::router_id;
use isis_common::{
    ids::SystemId,
    layout::lsp::{DatabaseId, trust},
    wire::pdu::LSP_HEADER_LEN,
};

use self::{
    adjacency::Adjacency, circuit::SpeakerCircuit, fragment_zero::FragmentZero,
    fragments::Fragments, originator::Originator, synchronizer::Synchronizer,
};
use super::finding::speaker::SpeakerCondition;
use crate::{
    model::{
        config::{Config, SpeakerConfig},
        interface::Interface,
        lsdb::{Lsdb, Router, csnp::Correction},
        time::{self, Nanos, SECOND, Throttle},
    },
    protocol::{
        Class, Pdu,
        auth::{KeyForm, Keys},
        bundle::Bundle,
        control::Control,
        hello::Hello,
        lsp,
        snp::{self, Snp, SnpEntry},
    },
};

const HOLD_MULTIPLIER: u16 = 10;
/// A neighbour's adjacency comes up before ours, so its one set of CSNPs may precede the hello that
/// tells us so. They are kept for this long, and this many of them.
const EARLY_CSNP_LIFETIME: Nanos = 10 * SECOND;
const MAX_EARLY_CSNPS: usize = 2048;

/// What the daemon is to do.
#[derive(Debug, PartialEq)]
pub enum Action {
    Send(Vec<u8>),
    /// Put an LSP into the database, with this trust.
    Store(Vec<u8>, u8),
    Correct(Correction),
}

#[derive(Clone, Debug, Default)]
pub struct SpeakerStatus {
    pub adjacent_to: Option<SystemId>,
    pub id_conflict: bool,
}

pub struct Speaker {
    config: SpeakerConfig,
    keys: Keys,
    circuit: Option<SpeakerCircuit>,
    adjacency: Adjacency,
    originator: Originator,
    fragment_zero: FragmentZero,
    fragments: Fragments,
    /// While there is no adjacency, this is the last adjacency's.
    synchronizer: Option<Synchronizer>,
    early_csnps: Vec<(Snp, Nanos)>,
    /// The classes of the neighbour's PDUs that verify only in the key form that we do not sign with.
    other_key_forms: BTreeMap<Class, KeyForm>,
    actions: Vec<Action>,
    hello_at: Nanos,
    hello_throttle: Throttle,
}

impl Speaker {
    /// `None` unless one is configured. Whatever of ours `lsdb` holds from an earlier run gives the
    /// sequence numbers to go on from.
    pub fn new(all: &Config, host_name: &str, lsdb: &Lsdb, now: Nanos) -> Option<Self> {
        let config = all.speaker.as_ref()?;
        let mut originator = Originator::new(config);
        let us = Router { database: DatabaseId::standard(config.level), system: config.net.system };
        lsdb.lsps_of(us).for_each(|held| originator.compare(&held.snp_entry(now), now));
        let labels = all.steering.as_ref().map(|steering| steering.labels);
        Some(Self {
            config: config.clone(),
            keys: all.keys.at_level(config.level),
            circuit: None,
            adjacency: Adjacency::default(),
            originator,
            fragment_zero: FragmentZero::new(config, host_name, labels),
            fragments: Fragments::default(),
            synchronizer: None,
            early_csnps: Vec::new(),
            other_key_forms: BTreeMap::new(),
            actions: Vec::new(),
            hello_at: now,
            hello_throttle: Throttle::new(5, SECOND / 5),
        })
    }

    fn database(&self) -> DatabaseId {
        DatabaseId::standard(self.config.level)
    }

    pub fn adjacent_to(&self) -> Option<SystemId> {
        self.adjacency.neighbor_if_up()
    }

    pub fn status(&self, now: Nanos) -> SpeakerStatus {
        let is_looped =
            self.adjacency.refusal(now) == Some(SpeakerCondition::SpeakerHearsItself {});
        SpeakerStatus {
            adjacent_to: self.adjacent_to(),
            id_conflict: self.originator.is_in_conflict() || is_looped,
        }
    }

    pub fn conditions(&self, now: Nanos) -> Vec<SpeakerCondition> {
        let mut conditions = self.adjacency.conditions(&self.config, now);
        conditions.extend(self.originator.conditions(self.adjacent_to()));
        if let Some(neighbor) = self.adjacency.peer_hello().map(|hello| hello.source) {
            for condition in &mut conditions {
                let class = match condition {
                    SpeakerCondition::SpeakerNoAdjacency {} => Class::Hello,
                    SpeakerCondition::SpeakerUnacknowledged { .. } => Class::Snp,
                    _ => continue,
                };
                if let Some(&key_form) = self.other_key_forms.get(&class) {
                    *condition = SpeakerCondition::SpeakerKeyForm { neighbor, key_form };
                }
            }
        }
        conditions.extend(self.fragments.condition());
        conditions.extend(self.fragment_zero.condition());
        conditions
    }

    pub fn set_interface(&mut self, interface: Option<&Interface>, now: Nanos) {
        let circuit = interface.and_then(|interface| SpeakerCircuit::on(interface, &self.config));
        if circuit != self.circuit {
            self.hello_at = now;
            self.circuit = circuit;
        }
        if self.circuit.is_none() {
            self.change_adjacency(now, |adjacency, _| adjacency.reset());
        }
    }

    pub fn set_advertisement(&mut self, bundles: Vec<Bundle>, router_id: Option<IpAddr>) {
        self.fragments.set_bundles(bundles);
        self.fragment_zero.router_id = router_id;
    }

    fn change_adjacency(
        &mut self,
        now: Nanos,
        change: impl FnOnce(&mut Adjacency, &SpeakerConfig),
    ) {
        let (state, before) = (self.adjacency.three_way(), self.adjacent_to());
        change(&mut self.adjacency, &self.config);
        if self.adjacency.three_way() != state {
            self.hello_at = now;
        }
        if let Some(neighbor) = self.adjacent_to().filter(|&neighbor| Some(neighbor) != before) {
            let earlier = self.synchronizer.take();
            self.synchronizer = Some(Synchronizer::new(neighbor, self.database(), earlier, now));
            self.originator.start_adjacency(now);
        }
    }

    /// Takes in a PDU from another member of the declared bundle that the speaker's interface is
    /// in. The neighbour's hash chooses the member for its PDUs.
    pub fn receive_from_sibling(&mut self, octets: &[u8], lsdb: &Lsdb, now: Nanos) {
        let hello = Pdu::parse(octets).and_then(|pdu| Hello::parse(&pdu)).ok();
        if hello.is_none_or(|hello| self.adjacency.may_continue_with(&hello)) {
            self.receive(octets, lsdb, now);
        }
    }

    /// Takes in a PDU from the link. The kernel program has seen it too, and counted any fault.
    pub fn receive(&mut self, octets: &[u8], lsdb: &Lsdb, now: Nanos) {
        let Ok(pdu) = Pdu::parse(octets) else { return };
        let is_ours = pdu.database() == Ok(self.database());
        let lsp = pdu.lsp_header().map(|header| SnpEntry::of(&header));
        if is_ours
            && (lsp.is_some() || pdu.is_csnp())
            && let Some(synchronizer) = &mut self.synchronizer
        {
            synchronizer.note_answer(lsp.map(|lsp| lsp.id));
        }
        if let Some(entry) = lsp {
            if is_ours && entry.sequence != 0 && lsp::is_sound(&pdu) {
                match self.keys.verify(&pdu) {
                    Ok(()) => self.receive_lsp(entry, &pdu, lsdb, now),
                    Err(_) if self.adjacent_to().is_some() => {
                        self.originator.note_unauthenticated(&entry, now)
                    }
                    Err(_) => {}
                }
            }
            return;
        }
        let Ok(other_form) = self.keys.verify_form(&pdu) else { return };
        match other_form {
            Some(form) => self.other_key_forms.insert(pdu.class(), form),
            None => self.other_key_forms.remove(&pdu.class()),
        };
        match Control::parse(&pdu) {
            Ok(Control::Hello(hello)) if hello.instance == 0 && self.circuit.is_some() => {
                self.change_adjacency(now, |adjacency, config| adjacency.hear(hello, config, now));
                for (csnp, heard) in std::mem::take(&mut self.early_csnps) {
                    if now < heard + EARLY_CSNP_LIFETIME {
                        self.receive_snp(csnp, lsdb, heard);
                    }
                }
            }
            Ok(Control::Snp(snp)) if is_ours => self.receive_snp(snp, lsdb, now),
            _ => {}
        }
    }

    fn receive_lsp(&mut self, entry: SnpEntry, pdu: &Pdu<'_>, lsdb: &Lsdb, now: Nanos) {
        let is_up = self.adjacent_to().is_some();
        let Some(synchronizer) = self.synchronizer.as_mut().filter(|_| is_up) else { return };
        if entry.id.node.system == self.config.net.system {
            self.originator.compare(&entry, now);
            if !self.originator.will_answer(&entry.id) {
                synchronizer.acknowledge(entry);
            }
        } else if let Some(correction) = synchronizer.receive_lsp(entry, lsdb, now) {
            let store = Action::Store(pdu.octets.to_vec(), self.keys.trust_at(self.config.level));
            self.actions.extend([Action::Correct(correction), store]);
        }
    }

    fn receive_snp(&mut self, snp: Snp, lsdb: &Lsdb, now: Nanos) {
        let is_adjacent = self.adjacent_to() == Some(snp.source);
        let Some(synchronizer) = self.synchronizer.as_mut().filter(|_| is_adjacent) else {
            if snp.range.is_some() && self.early_csnps.len() < MAX_EARLY_CSNPS {
                self.early_csnps.push((snp, now));
            }
            return;
        };
        if let Some(range) = &snp.range {
            synchronizer.note_answer(None);
            self.originator.send_unlisted(range, &snp.entries, now);
            if self.keys.guards_snps_like_lsps(self.config.level) {
                synchronizer.expect_listed(range, lsdb, now);
            }
        }
        for entry in &snp.entries {
            if entry.id.node.system == self.config.net.system {
                self.originator.compare(entry, now);
            } else {
                synchronizer.compare(entry, lsdb, now);
            }
        }
    }

    /// Purges our LSPs. Poll until [`Self::is_flushed`], and then call [`Self::goodbye`].
    pub fn shut_down(&mut self) {
        self.originator.shut_down();
    }

    pub fn is_flushed(&self) -> bool {
        self.adjacent_to().is_none() || self.originator.is_acknowledged()
    }

    /// A last hello, which takes the adjacency down without waiting for the hold time.
    pub fn goodbye(&mut self) -> Option<Vec<u8>> {
        self.adjacent_to()?;
        self.adjacency.reset();
        self.written(self.hello(1))
    }

    fn hello(&self, hold_seconds: u16) -> Option<Hello> {
        Some(self.circuit.as_ref()?.hello(&self.config, &self.adjacency, hold_seconds))
    }

    fn written(&self, hello: Option<Hello>) -> Option<Vec<u8>> {
        Some(hello?.write(&self.keys, self.max_pdu_len()))
    }

    fn max_pdu_len(&self) -> usize {
        self.circuit.as_ref().map_or(self.config.lsp_size.into(), |circuit| circuit.max_pdu_len)
    }

    /// Everything that is due.
    pub fn poll(&mut self, lsdb: &Lsdb, now: Nanos) -> Vec<Action> {
        self.change_adjacency(now, |adjacency, _| adjacency.expire(now));
        let hello = self.hello(self.config.hello_interval.as_secs() as u16 * HOLD_MULTIPLIER);
        let has_ipv6_topology = hello.as_ref().is_some_and(Hello::is_in_ipv6_topology);
        if now >= self.hello_at && self.hello_throttle.take(now) {
            self.hello_at = now + time::nanos(self.config.hello_interval);
            self.actions.extend(self.written(hello).map(Action::Send));
        }

        let overhead = LSP_HEADER_LEN + self.keys.overhead(Class::Lsp, self.config.level);
        let zero = self.fragment_zero.tlvs(self.adjacent_to(), has_ipv6_topology);
        let room = self.max_pdu_len().saturating_sub(overhead);
        let wanted = self.fragments.wanted(zero, room, self.originator.exhausted());
        let issued = self.originator.issue(wanted, &self.keys, now);
        if self.may_flood(now) {
            self.actions.extend(self.originator.due(now).into_iter().map(Action::Send));
            self.synchronize(lsdb, now);
        }
        // Sending comes before storing, since a withdrawal is urgent only for the neighbour.
        self.actions.extend(issued.into_iter().map(|pdu| Action::Store(pdu, trust::VERIFIED)));
        std::mem::take(&mut self.actions)
    }

    /// The neighbour drops what comes before the hello that brings its side up.
    fn may_flood(&self, now: Nanos) -> bool {
        self.adjacent_to().is_some() && now < self.hello_at
    }

    fn synchronize(&mut self, lsdb: &Lsdb, now: Nanos) {
        let (source, database) = (self.config.net.system, self.database());
        let each = snp::entries_that_fit(self.max_pdu_len(), &self.keys, self.config.level);
        let Some(synchronizer) = &mut self.synchronizer else { return };
        let send = |range, entries: &[SnpEntry]| {
            Action::Send(
                Snp { source, database, range, entries: entries.to_vec() }.write(&self.keys),
            )
        };
        self.actions
            .extend(synchronizer.due_retractions(lsdb, now).into_iter().map(Action::Correct));
        let listed = synchronizer.due_entries(lsdb, now);
        self.actions.extend(listed.chunks(each).map(|entries| send(None, entries)));
        if synchronizer.take_csnp(now) {
            // It lists only our own LSPs. So the neighbour floods all of its own at once, and
            // never asks for one that we would not send.
            let own = self.originator.entries(now);
            let csnps = snp::complete_set(&own, each);
            self.actions.extend(csnps.map(|(range, entries)| send(Some(range), entries)));
        }
    }

    /// When [`Self::poll`] next has something urgent to do, unless something arrives first.
    pub fn deadline(&self, now: Nanos) -> Nanos {
        let hello = self.hello_at.max(self.hello_throttle.ready_at());
        hello.min(self.originator.deadline(self.may_flood(now)))
    }
}
