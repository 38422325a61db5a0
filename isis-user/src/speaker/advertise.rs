//! From the host's bundles to the ones it advertises.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::ids::{NodeId, SystemId};

use crate::{
    bundle::{Bundle, BundleMember, Parent, Sid, attributes::Attributes},
    clock::{MILLISECOND, NEVER, Nanos, SECOND},
    links::topology::{LocalBundle, link_id_of},
    reconcile::{World, neighbors::RESTART_GRACE},
};

/// A member that comes back waits this long the second time, and twice as long each time after.
const FIRST_HOLD: Nanos = 100 * MILLISECOND;
const LONGEST_HOLD: Nanos = 2 * SECOND;
/// Advertised for this long, it is forgiven.
const STABLE: Nanos = 5 * SECOND;

/// Withdrawal is never delayed. What is damped is the return, and that bounds the withdrawals too.
#[derive(Default)]
struct Damping {
    /// When it may be advertised; `None` while it is down.
    usable_from: Option<Nanos>,
    flaps: u32,
}

impl Damping {
    fn admits(&mut self, usable: bool, now: Nanos) -> bool {
        match (self.usable_from, usable) {
            (None, true) => {
                let hold = self
                    .flaps
                    .checked_sub(2)
                    .map_or(0, |doublings| (FIRST_HOLD << doublings.min(8)).min(LONGEST_HOLD));
                self.usable_from = Some(now + hold);
            }
            (Some(from), false) => {
                self.flaps = if now >= from + STABLE { 1 } else { self.flaps.saturating_add(1) };
                self.usable_from = None;
            }
            _ => {}
        }
        self.usable_from.is_some_and(|from| now >= from)
    }
}

pub struct Advertiser {
    /// Each link id's far end, as the last daemon advertised it, and how long that is believed.
    adopted: BTreeMap<u32, NodeId>,
    adopted_until: Nanos,
    damping: BTreeMap<u32, Damping>,
    /// The bundles that cannot be advertised for want of a neighbour.
    pub without_neighbor: Vec<String>,
}

/// The far end of a bundle: the LAN, the router, or failing hellos the speaker's own neighbour.
fn far_end(
    world: World<'_>,
    bundle: &LocalBundle,
    adjacent_to: Option<SystemId>,
) -> Option<NodeId> {
    let adjacent_to = adjacent_to.filter(|&neighbor| {
        bundle.carries_speaker && world.config.own_ids().all(|own| own != neighbor)
    });
    world
        .lan_of(bundle)
        .or_else(|| world.neighbor_of(bundle).ok().or(adjacent_to).map(SystemId::node))
}

/// RFC 8668 section 3.1, by the bundle's own address where it has one.
fn parent_of(bundle: &LocalBundle) -> Parent {
    let by_address = bundle.addresses.iter().filter_map(|address| match *address {
        IpAddr::V4(ipv4) => Some(Parent::Ipv4 { ipv4 }),
        IpAddr::V6(ipv6) => (!ipv6.is_unicast_link_local()).then_some(Parent::Ipv6 { ipv6 }),
    });
    by_address
        .min()
        .unwrap_or(Parent::LinkIds { local_id: link_id_of(bundle.name()), remote_id: 0 })
}

impl Advertiser {
    /// `advertised` is what the database holds of ours. It stands in for hellos that are yet to
    /// come, so that a restart withdraws nothing.
    pub fn new(advertised: impl Iterator<Item = (u32, NodeId)>, now: Nanos) -> Self {
        Self {
            adopted: advertised.collect(),
            adopted_until: now + RESTART_GRACE,
            damping: BTreeMap::new(),
            without_neighbor: Vec::new(),
        }
    }

    /// `sids_of` gives the SIDs that are installed for a link id.
    pub fn bundles(
        &mut self,
        world: World<'_>,
        adjacent_to: Option<SystemId>,
        sids_of: impl Fn(u32) -> Vec<Sid>,
        now: Nanos,
    ) -> Vec<Bundle> {
        let adopted = |local: &LocalBundle| {
            local
                .ports
                .iter()
                .find_map(|port| self.adopted.get(&port.link_id).copied())
                .filter(|_| now < self.adopted_until)
        };
        let far_ends: Vec<_> = world
            .topology
            .bundles
            .iter()
            .map(|local| (local, far_end(world, local, adjacent_to).or_else(|| adopted(local))))
            .collect();
        let mut damping = BTreeMap::new();
        let mut bundles = Vec::new();
        self.without_neighbor.clear();
        for &(local, neighbor) in far_ends.iter().filter(|(local, _)| local.options.advertise) {
            let mut members = Vec::new();
            for port in &local.ports {
                let its_damping = damping
                    .entry(port.link_id)
                    .or_insert(self.damping.remove(&port.link_id).unwrap_or_default());
                if its_damping.admits(port.is_usable(), now) {
                    let attributes = Attributes {
                        max_bandwidth_bps: port.speed_bps,
                        ..local.options.attributes.clone()
                    };
                    members.push(BundleMember {
                        link_id: port.link_id,
                        attributes,
                        sids: sids_of(port.link_id),
                    });
                }
            }
            let Some(neighbor) = neighbor else {
                self.without_neighbor.push(local.name().to_owned());
                continue;
            };
            let is_parallel =
                far_ends.iter().filter(|(_, other)| *other == Some(neighbor)).count() > 1;
            bundles.push(Bundle {
                neighbor,
                parent: local.options.parent.or(is_parallel.then(|| parent_of(local))),
                members,
            });
        }
        self.damping = damping;
        bundles
    }

    /// When a damped member is next due back.
    pub fn deadline(&self, now: Nanos) -> Nanos {
        self.damping
            .values()
            .filter_map(|damping| damping.usable_from)
            .filter(|&from| from > now)
            .min()
            .unwrap_or(NEVER)
    }
}
