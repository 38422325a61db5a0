//! Who has been heard on each circuit, for as long as they asked to be remembered. A circuit is a
//! bundle, or a port that is in none.

use std::collections::{BTreeMap, BTreeSet};

use isis_common::{ids::SystemId, wire::ethernet::Mac};

use super::{
    config::Config,
    flaps::Flaps,
    time::{self, Nanos},
    topology::{LocalPort, Topology},
};
use crate::{
    model::interface::IfIndex,
    protocol::{
        hello::{AdjacencyState, Hello},
        lldp::Lldp,
    },
};

/// Bounds what forged hellos can make us remember. Those already heard are never displaced.
pub const MAX_PER_CIRCUIT: usize = 256;
const MAX_LLDP_AGENTS_PER_PORT: usize = 8;

/// After a restart, how long what the last daemon knew stands in for hellos: a usual hold time.
pub const RESTART_GRACE: Nanos = 30 * time::SECOND;

#[derive(Clone, Debug)]
pub struct Neighbor {
    pub hello: Hello,
    pub mac: Mac,
    /// 0 for none, or for one that the NIC took off.
    pub vlan: u16,
    pub expires: Nanos,
    /// Since when its hellos have not said that the adjacency is up.
    pub down_since: Option<Nanos>,
    /// Whether they ever said so. A listener's neighbour may have no adjacency to lose.
    pub was_up: bool,
    /// When the adjacency last came back, as it does after its router's restart.
    pub back_since: Option<Nanos>,
}

impl Neighbor {
    /// The system id that a point-to-point neighbour knows this host by.
    pub fn names_us(&self) -> Option<SystemId> {
        self.hello.three_way?.neighbor
    }

    fn is_up(&self) -> bool {
        self.hello.three_way.is_none_or(|three_way| three_way.state == AdjacencyState::Up)
    }
}

/// One router's hellos of one kind: by sender, VLAN, instance, and on a LAN the level.
type HelloKey = (SystemId, u16, u16, Option<u8>);

/// A hello may come by any member of a bundle and outlives it, so hellos are kept by circuit.
#[derive(Default)]
pub struct CircuitNeighbors {
    neighbors: BTreeMap<HelloKey, Neighbor>,
    /// Each router's adjacency going down, or its hellos running out.
    pub drops: BTreeMap<SystemId, Flaps>,
    /// The routers that have ever had a drop.
    dropped: BTreeSet<SystemId>,
    /// Until when hellos that found no room would have been held.
    pub crowded_until: Nanos,
}

impl CircuitNeighbors {
    pub fn is_silent(&self) -> bool {
        self.neighbors.is_empty()
    }

    /// The routers that were heard here, and are no more.
    pub fn departed(&self) -> impl Iterator<Item = SystemId> {
        let is_gone =
            |router: &SystemId| self.neighbors.keys().all(|&(sender, ..)| sender != *router);
        self.dropped.iter().copied().filter(is_gone)
    }

    fn note_drop(&mut self, hello: &Hello, at: Nanos) {
        if self.dropped.len() < MAX_PER_CIRCUIT {
            self.dropped.insert(hello.source);
        }
        if self.drops.len() < MAX_PER_CIRCUIT || self.drops.contains_key(&hello.source) {
            self.drops.entry(hello.source).or_default().note(time::seconds(hello.hold_seconds), at);
        }
    }

    fn expire(&mut self, now: Nanos) {
        let expired: Vec<_> =
            self.neighbors.extract_if(.., |_, neighbor| now >= neighbor.expires).collect();
        for (_, neighbor) in
            expired.iter().filter(|(_, neighbor)| neighbor.is_up() || !neighbor.was_up)
        {
            self.note_drop(&neighbor.hello, neighbor.expires);
        }
        self.drops.retain(|_, drops| drops.recent(now) > 0);
    }
}

#[derive(Default)]
pub struct Neighbors {
    /// When the listening began, by the coarse clock that stamps received frames.
    pub since: Nanos,
    /// Each that has ever been heard on, by name.
    circuits: BTreeMap<String, CircuitNeighbors>,
    /// By ifindex, the routers heard on a port and until when.
    senders: BTreeMap<IfIndex, BTreeMap<SystemId, Nanos>>,
    lldp: BTreeMap<IfIndex, Vec<(Lldp, Nanos)>>,
}

impl Neighbors {
    pub fn new(since: Nanos) -> Self {
        Self { since, ..Self::default() }
    }

    pub fn hear(
        &mut self,
        topology: &Topology,
        ifindex: IfIndex,
        hello: Hello,
        (mac, vlan): (Mac, u16),
        at: Nanos,
    ) {
        let name = match (topology.bundle_of(ifindex), topology.ports.get(&ifindex)) {
            (Some(bundle), _) if bundle.vlan.is_some_and(|ours| vlan != 0 && vlan != ours) => {
                return;
            }
            (Some(bundle), _) => bundle.name(),
            (None, Some(port)) => &port.name,
            (None, None) => return,
        };
        let circuit = self.circuits.entry(name.to_owned()).or_default();
        let source = (hello.source, vlan, hello.instance, hello.lan.map(|_| hello.levels));
        let expires = at + time::seconds(hello.hold_seconds);
        let last = circuit.neighbors.remove(&source);
        if circuit.neighbors.len() >= MAX_PER_CIRCUIT {
            circuit.crowded_until = expires;
            return;
        }
        self.senders.entry(ifindex).or_default().insert(hello.source, expires);
        let mut neighbor = Neighbor {
            hello,
            mac,
            vlan,
            expires,
            down_since: None,
            was_up: false,
            back_since: None,
        };
        let (is_up, last) = (neighbor.is_up(), last.as_ref());
        neighbor.was_up = is_up || last.is_some_and(|last| last.was_up);
        neighbor.down_since = (!is_up).then(|| last.and_then(|last| last.down_since).unwrap_or(at));
        let is_back = is_up
            && !last.is_some_and(Neighbor::is_up)
            && circuit.dropped.contains(&neighbor.hello.source);
        neighbor.back_since = is_back.then_some(at).or(last.and_then(|last| last.back_since));
        if !is_up && last.is_some_and(Neighbor::is_up) {
            circuit.note_drop(&neighbor.hello, at);
        }
        circuit.neighbors.insert(source, neighbor);
    }

    /// A port may hear several agents: the router's, and those of a NIC or a converter.
    pub fn hear_lldp(&mut self, ifindex: IfIndex, lldp: Lldp, at: Nanos) {
        let agents = self.lldp.entry(ifindex).or_default();
        let expires = at + time::seconds(lldp.hold_seconds);
        if let Some(known) = agents.iter_mut().find(|(other, _)| other.is_same_agent(&lldp)) {
            *known = (lldp, expires);
        } else if agents.len() < MAX_LLDP_AGENTS_PER_PORT {
            agents.push((lldp, expires));
        }
    }

    pub fn expire(&mut self, topology: &Topology, now: Nanos) {
        self.circuits.retain(|name, circuit| {
            circuit.expire(now);
            topology.circuits().any(|(circuit, _)| circuit == name)
        });
        // A port's last router is remembered for as long as the cable stays in.
        self.senders.retain(|ifindex, senders| {
            let latest = senders.values().copied().max();
            senders.retain(|_, &mut expires| now < expires || Some(expires) == latest);
            topology.ports.get(ifindex).is_some_and(|port| port.carrier)
        });
        self.lldp.retain(|_, agents| {
            agents.retain(|(_, expires)| now < *expires);
            !agents.is_empty()
        });
    }

    /// `None` until a hello has been heard on it.
    pub fn circuit(&self, name: &str) -> Option<&CircuitNeighbors> {
        self.circuits.get(name)
    }

    /// The hellos of others on a circuit. A mirror port or a loop also brings our own.
    pub fn on<'a>(
        &'a self,
        circuit: &str,
        config: &'a Config,
    ) -> impl DoubleEndedIterator<Item = &'a Neighbor> + Clone + use<'a> {
        let all = self.circuit(circuit).into_iter().flat_map(|circuit| circuit.neighbors.values());
        all.filter(|neighbor| !config.is_own(neighbor.hello.source))
    }

    pub fn all(&self) -> impl Iterator<Item = &Neighbor> {
        self.circuits.values().flat_map(|circuit| circuit.neighbors.values())
    }

    /// The routers that are heard, but on no circuit together with `router`.
    pub fn never_beside(&self, router: SystemId) -> BTreeSet<SystemId> {
        let routers = |circuit: &CircuitNeighbors| {
            Vec::from_iter(circuit.neighbors.keys().map(|&(sender, ..)| sender))
        };
        let (with, without): (Vec<_>, Vec<_>) =
            self.circuits.values().map(routers).partition(|routers| routers.contains(&router));
        let with = with.concat();
        without.into_iter().flatten().filter(|other| !with.contains(other)).collect()
    }

    pub fn senders_on(&self, port: &LocalPort) -> impl Iterator<Item = SystemId> + use<'_> {
        let senders = port.ifindex().and_then(|ifindex| self.senders.get(&ifindex));
        senders.into_iter().flat_map(BTreeMap::keys).copied()
    }

    pub fn lldp_on(&self, port: &LocalPort) -> impl Iterator<Item = &Lldp> + use<'_> {
        let agents = port.ifindex().and_then(|ifindex| self.lldp.get(&ifindex));
        agents.into_iter().flatten().map(|(lldp, _)| lldp)
    }

    /// The agent that is most likely the switch. After recabling, that is the newest of two equals.
    pub fn switch_on(&self, port: &LocalPort) -> Option<&Lldp> {
        self.lldp_on(port).max_by_key(|lldp| (lldp.is_switch, lldp.system_name.is_some()))
    }

    /// This host's system ids: as configured, or else as its neighbours' hellos give them. An id
    /// that itself sends hellos here is another router's, seen on a mirror port.
    pub fn own_ids(&self, config: &Config) -> BTreeSet<SystemId> {
        let senders: BTreeSet<SystemId> =
            self.all().map(|neighbor| neighbor.hello.source).collect();
        let learnt = self
            .all()
            .filter_map(Neighbor::names_us)
            .filter(|id| config.system_id.is_none() && !senders.contains(id));
        config.own_ids().chain(learnt).collect()
    }
}
