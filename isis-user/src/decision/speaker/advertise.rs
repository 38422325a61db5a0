//! From the host's bundles to the ones it advertises.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{
    ids::{NodeId, SystemId},
    layout::lsp::DatabaseId,
};

use crate::{
    decision::{
        HostState,
        finding::{Finding, speaker::SpeakerCondition},
    },
    model::{
        config::SpeakerConfig,
        lsdb::{Lsdb, Router},
        neighbors::RESTART_GRACE,
        time::{MILLISECOND, NEVER, Nanos, SECOND},
        topology::{LocalBundle, LocalPort, link_id_of},
    },
    protocol::bundle::{Bundle, BundleMember, Parent, Sid, attributes::Attributes},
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
    /// About the members that cannot be advertised for want of a neighbour.
    pub findings: Vec<Finding>,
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

/// What is configured wins over what is measured, sub-TLV by sub-TLV.
fn attributes_of(host: HostState<'_>, bundle: &LocalBundle, port: &LocalPort) -> Attributes {
    let mut attributes =
        Attributes { max_bandwidth_bps: port.speed_bps, ..bundle.options.attributes.clone() };
    let Some(measured) = host.measured(port).and_then(|measured| measured.performance) else {
        return attributes;
    };
    if attributes.delay_us.is_none() {
        (attributes.delay_us, attributes.delay_anomalous) =
            (Some(measured.delay_us), measured.delay_anomalous);
    }
    if attributes.min_delay_us.is_none() {
        (attributes.min_delay_us, attributes.max_delay_us) =
            (Some(measured.min_delay_us), Some(measured.max_delay_us));
        attributes.min_max_delay_anomalous = measured.delay_anomalous;
    }
    attributes.delay_variation_us.get_or_insert(measured.delay_variation_us);
    if attributes.loss_percent.is_none() {
        (attributes.loss_percent, attributes.loss_anomalous) =
            (Some(measured.loss_percent), measured.loss_anomalous);
    }
    attributes
}

impl Advertiser {
    /// What `lsdb` holds of ours stands in for hellos that are yet to come, so that a restart
    /// withdraws nothing.
    pub fn new(config: &SpeakerConfig, lsdb: &Lsdb, now: Nanos) -> Self {
        let us = Router { database: DatabaseId::standard(config.level), system: config.net.system };
        let bodies = lsdb.lsps_of(us).filter_map(|entry| entry.body.as_ref());
        let members = bodies.flat_map(|body| &body.members);
        Self {
            adopted: members.map(|member| (member.link_id, member.neighbor)).collect(),
            adopted_until: now + RESTART_GRACE,
            damping: BTreeMap::new(),
            findings: Vec::new(),
        }
    }

    /// The far end of a port: the LAN, the router, or failing hellos the speaker's own neighbour.
    fn far_end(
        &self,
        host: HostState<'_>,
        (bundle, port): (&LocalBundle, &LocalPort),
        adjacent_to: Option<SystemId>,
        now: Nanos,
    ) -> Option<NodeId> {
        let is_mc_lag = host.neighbors_of(bundle).len() > 1;
        let adjacent_to = adjacent_to.filter(|&neighbor| {
            bundle.carries_speaker
                && !host.config.is_own(neighbor)
                && (!is_mc_lag || host.heard_on(port).any(|heard| heard == neighbor))
        });
        let adopted = |port: &LocalPort| {
            self.adopted.get(&port.link_id).copied().filter(|_| now < self.adopted_until)
        };
        // After a restart, one router of an MC-LAG is heard before the other.
        let unheard = adopted(port)
            .filter(|_| bundle.options.neighbor.is_none() && host.heard_on(port).next().is_none());
        host.lan_of(bundle)
            .or(unheard)
            .or_else(|| host.neighbor_on(bundle, port).or(adjacent_to).map(SystemId::node))
            .or_else(|| bundle.ports.iter().find_map(adopted).filter(|_| !is_mc_lag))
    }

    /// `sids_of` gives the SIDs that are installed for a link id.
    pub fn bundles(
        &mut self,
        host: HostState<'_>,
        adjacent_to: Option<SystemId>,
        sids_of: impl Fn(u32) -> Vec<Sid>,
        now: Nanos,
    ) -> Vec<Bundle> {
        let far_ends_of = |local: &LocalBundle| -> Vec<Option<NodeId>> {
            local
                .ports
                .iter()
                .map(|port| self.far_end(host, (local, port), adjacent_to, now))
                .collect()
        };
        let far_ends: Vec<_> =
            host.topology.bundles.iter().map(|local| (local, far_ends_of(local))).collect();
        let (mut damping, mut bundles) = (BTreeMap::new(), Vec::new());
        self.findings.clear();
        for (local, its_far_ends) in far_ends.iter().filter(|(local, _)| local.options.advertise) {
            let mut by_far_end: BTreeMap<NodeId, Vec<BundleMember>> = BTreeMap::new();
            let mut ports = Vec::new();
            for (port, &far_end) in local.ports.iter().zip(its_far_ends) {
                let its_damping = damping
                    .entry(port.link_id)
                    .or_insert(self.damping.remove(&port.link_id).unwrap_or_default());
                match (its_damping.admits(host.is_working(port), now), far_end) {
                    (false, _) => {}
                    (true, None) => ports.push(port.name.clone()),
                    (true, Some(far_end)) => {
                        by_far_end.entry(far_end).or_default().push(BundleMember {
                            link_id: port.link_id,
                            attributes: attributes_of(host, local, port),
                            sids: sids_of(port.link_id),
                        })
                    }
                }
            }
            if !ports.is_empty() {
                let condition = SpeakerCondition::MembersWithoutNeighbor { ports };
                self.findings.push(Finding::new(local.name(), condition));
            }
            bundles.extend(by_far_end.into_iter().map(|(neighbor, members)| {
                let is_parallel =
                    far_ends.iter().filter(|(_, ends)| ends.contains(&Some(neighbor))).count() > 1;
                let parent = local.options.parent.or(is_parallel.then(|| parent_of(local)));
                Bundle { neighbor, parent, members }
            }));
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
