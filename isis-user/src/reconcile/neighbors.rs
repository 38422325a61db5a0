//! Who has been heard on each bundle, for as long as they asked to be remembered.

use std::collections::{BTreeMap, BTreeSet};

use isis_common::{ids::SystemId, wire::ethernet::Mac};

use crate::{
    clock::{self, Nanos},
    config::Config,
    links::topology::{LocalBundle, Topology},
    protocol::{hello::Hello, lldp::Lldp},
};

/// Bounds what forged hellos can make us remember. Those already heard are never displaced.
pub const MAX_PER_BUNDLE: usize = 256;

/// After a restart, how long what the last daemon knew stands in for hellos: a usual hold time.
pub const RESTART_GRACE: Nanos = 30 * clock::SECOND;

#[derive(Clone, Debug)]
pub struct Heard {
    pub hello: Hello,
    pub mac: Mac,
    /// 0 for none, or for one that the NIC took off.
    pub vlan: u16,
    pub port: String,
    pub expires: Nanos,
}

impl Heard {
    /// The system id that a point-to-point neighbour knows this host by.
    pub fn names_us(&self) -> Option<SystemId> {
        self.hello.three_way?.neighbor
    }
}

/// One router's hellos of one kind: by sender, VLAN, instance, and on a LAN the level.
type Source = (SystemId, u16, u16, Option<u8>);

#[derive(Default)]
pub struct Neighbors {
    /// By bundle and not by port, since a hello may come by any member and outlives it. Ports
    /// outside bundles share the empty name.
    hellos: BTreeMap<String, BTreeMap<Source, Heard>>,
    lldp: BTreeMap<u32, (Lldp, Nanos)>,
}

impl Neighbors {
    /// Returns false if there was no room.
    pub fn hear(
        &mut self,
        topology: &Topology,
        ifindex: u32,
        hello: Hello,
        mac: Mac,
        vlan: u16,
        at: Nanos,
    ) -> bool {
        let (place, port) = match topology.bundle_of(ifindex) {
            Some((bundle, _)) if bundle.vlan.is_some_and(|ours| vlan != 0 && vlan != ours) => {
                return true;
            }
            Some((bundle, port)) => (bundle.name(), port.name.as_str()),
            None => ("", ""),
        };
        let heard = self.hellos.entry(place.to_owned()).or_default();
        let source = (hello.source, vlan, hello.instance, hello.lan.map(|_| hello.levels));
        let has_room = heard.len() < MAX_PER_BUNDLE || heard.contains_key(&source);
        if has_room {
            heard.insert(
                source,
                Heard {
                    expires: at + clock::seconds(hello.hold_seconds),
                    hello,
                    mac,
                    vlan,
                    port: port.to_owned(),
                },
            );
        }
        has_room
    }

    pub fn hear_lldp(&mut self, ifindex: u32, lldp: Lldp, at: Nanos) {
        let expires = at + clock::seconds(lldp.hold_seconds);
        self.lldp.insert(ifindex, (lldp, expires));
    }

    pub fn expire(&mut self, now: Nanos) {
        self.hellos.retain(|_, heard| {
            heard.retain(|_, heard| now < heard.expires);
            !heard.is_empty()
        });
        self.lldp.retain(|_, (_, expires)| now < *expires);
    }

    /// The hellos of others on a bundle. A mirror port or a loop also brings our own.
    pub fn on(&self, bundle: &LocalBundle, config: &Config) -> Vec<&Heard> {
        let heard = self.hellos.get(bundle.name()).into_iter().flat_map(BTreeMap::values);
        heard.filter(|heard| config.own_ids().all(|own| own != heard.hello.source)).collect()
    }

    pub fn lldp(&self, ifindex: u32) -> Option<&Lldp> {
        self.lldp.get(&ifindex).map(|(lldp, _)| lldp)
    }

    /// This host's system ids: as configured, or else as its neighbours' hellos give them. An id
    /// that itself sends hellos here is another router's, seen on a mirror port.
    pub fn own_ids(&self, config: &Config) -> BTreeSet<SystemId> {
        let all = || self.hellos.values().flat_map(BTreeMap::values);
        let senders: BTreeSet<SystemId> = all().map(|heard| heard.hello.source).collect();
        let learnt = all()
            .filter_map(Heard::names_us)
            .filter(|id| config.system_id.is_none() && !senders.contains(id));
        config.own_ids().chain(learnt).collect()
    }
}
