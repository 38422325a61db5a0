//! Finding a bundle's neighbour, and the one among its bundles that faces this host.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use isis_common::ids::{NodeId, SystemId};

use super::{
    Verdict,
    neighbors::{Heard, Neighbors},
};
use crate::{
    bundle::Parent,
    config::Config,
    database::{Lsdb, Member, Router},
    links::topology::{LocalBundle, Topology},
    report::text::{join, router_name},
};

/// All that a verdict depends on.
#[derive(Clone, Copy)]
pub struct World<'a> {
    pub config: &'a Config,
    pub topology: &'a Topology,
    pub neighbors: &'a Neighbors,
    pub lsdb: &'a Lsdb,
}

/// Why there is nothing to compare.
pub struct Unsettled {
    pub verdict: Verdict,
    pub explanation: String,
}

fn unsettled<T>(verdict: Verdict, explanation: String) -> Result<T, Unsettled> {
    Err(Unsettled { verdict, explanation })
}

impl World<'_> {
    pub fn neighbor_of(&self, bundle: &LocalBundle) -> Result<SystemId, Unsettled> {
        let heard = self.neighbors.on(bundle, self.config);
        let senders: BTreeMap<SystemId, &str> =
            heard.iter().map(|heard| (heard.hello.source, heard.port.as_str())).collect();
        match (bundle.options.neighbor, senders.first_key_value()) {
            (Some(configured), _) => Ok(configured),
            (None, Some((&only, _))) if senders.len() == 1 => Ok(only),
            (None, Some(_)) => {
                let senders = join(senders.iter().map(|(&sender, port)| format!("{} on {port}", self.name_of(sender))));
                unsettled(Verdict::Ambiguous, format!("hellos come from {senders}; check the cabling, or set `neighbor` for this bundle"))
            }
            (None, None) if bundle.ports.is_empty() => unsettled(Verdict::NoNeighbor, format!("{} has no members, or does not exist", bundle.name())),
            (None, None) => unsettled(Verdict::NoNeighbor, "no IS-IS hello is heard on its members; if none is sent there, set `neighbor` for this bundle".to_owned()),
        }
    }

    /// The pseudonode of the LAN that a bundle leads to, at the speaker's level.
    pub fn lan_of(&self, bundle: &LocalBundle) -> Option<NodeId> {
        let level = self.config.speaker.as_ref()?.level;
        let hellos = self
            .neighbors
            .on(bundle, self.config)
            .into_iter()
            .filter(|heard| heard.hello.levels & level != 0);
        hellos.filter_map(|heard| heard.hello.lan).filter(|lan| lan.pseudonode != 0).max()
    }

    /// The neighbour in each database, the preferred one first: the standard instance, then level 2.
    fn routers(&self, system: SystemId) -> Vec<Router> {
        let mut routers: Vec<Router> =
            self.lsdb.databases().map(|database| Router { database, system }).collect();
        routers.sort_by_key(|router| {
            (router.database.instance, std::cmp::Reverse(router.database.level))
        });
        routers
    }

    pub fn hostname(&self, system: SystemId) -> Option<Arc<str>> {
        self.routers(system).into_iter().find_map(|router| self.lsdb.hostname(router))
    }

    pub fn name_of(&self, system: SystemId) -> String {
        router_name(system, self.hostname(system).as_deref())
    }

    /// The members of the neighbour's bundle that faces `bundle`.
    pub fn facing(
        &self,
        bundle: &LocalBundle,
        neighbor: SystemId,
    ) -> Result<Vec<Member>, Unsettled> {
        let (name, routers) = (self.name_of(neighbor), self.routers(neighbor));
        let lsps = || routers.iter().flat_map(|&router| self.lsdb.speaking_for(router));
        if lsps().next().is_none() {
            return unsettled(
                Verdict::NotAdvertised,
                format!(
                    "no LSP of {name} is held; it comes with its next refresh, or at once with a [speaker]"
                ),
            );
        }
        if lsps().any(|(held, _)| held.lsp.incomplete != 0) {
            return unsettled(
                Verdict::Ambiguous,
                format!("an LSP of {name} did not fit the maps; raise the [capacity]"),
            );
        }

        let mut bundles: BTreeMap<(NodeId, Option<Parent>), Vec<Member>> = BTreeMap::new();
        for &router in &routers {
            for members in self.lsdb.members_of(router).chunk_by(Member::shares_bundle_with) {
                bundles
                    .entry((members[0].neighbor, members[0].parent))
                    .or_insert_with(|| members.to_vec());
            }
        }
        if bundles.is_empty() {
            return unsettled(
                Verdict::NotAdvertised,
                format!("{name} advertises no bundle members"),
            );
        }

        let mut hellos = self.neighbors.on(bundle, self.config);
        hellos.retain(|heard| heard.hello.source == neighbor);
        let us = self.names_for_us(&hellos);
        if us.is_empty() {
            return unsettled(
                Verdict::Ambiguous,
                format!(
                    "{name} advertises bundles, but no hello gives this host's system id; set `system_id`"
                ),
            );
        }
        bundles.retain(|(far_end, _), _| us.contains(far_end));
        if bundles.is_empty() {
            return unsettled(
                Verdict::NotAdvertised,
                format!("{name} advertises no bundle towards {}", join(us.iter())),
            );
        }
        self.among_parallel(
            bundle,
            neighbor,
            bundles.into_iter().map(|((_, parent), members)| (parent, members)).collect(),
            &hellos,
        )
    }

    /// What the neighbour would call the far end of its bundle.
    fn names_for_us(&self, hellos: &[&Heard]) -> BTreeSet<NodeId> {
        let lans =
            hellos.iter().filter_map(|heard| heard.hello.lan).filter(|lan| lan.pseudonode != 0);
        let told: BTreeSet<SystemId> = hellos
            .iter()
            .filter_map(|heard| heard.names_us())
            .filter(|_| self.config.system_id.is_none())
            .collect();
        let systems = if told.is_empty() { self.neighbors.own_ids(self.config) } else { told };
        lans.chain(systems.into_iter().map(SystemId::node)).collect()
    }

    fn among_parallel(
        &self,
        bundle: &LocalBundle,
        neighbor: SystemId,
        mut candidates: Vec<(Option<Parent>, Vec<Member>)>,
        hellos: &[&Heard],
    ) -> Result<Vec<Member>, Unsettled> {
        let name = self.name_of(neighbor);
        let parents = join(candidates.iter().map(|(parent, _)| {
            parent.map_or("no parent link".to_owned(), |parent| parent.to_string())
        }));
        let is_this_link = |parent: Option<Parent>| match bundle.options.neighbor_parent {
            Some(configured) => Some(parent == Some(configured)),
            None => hellos.iter().filter_map(|heard| describes(parent?, heard)).max(),
        };
        let identified = candidates.iter().any(|(parent, _)| is_this_link(*parent) == Some(true));
        candidates.retain(|(parent, _)| is_this_link(*parent).unwrap_or(!identified));

        let link_ids =
            |members: &[Member]| members.iter().map(|member| member.link_id).collect::<Vec<_>>();
        let has_twin = self.topology.bundles.iter().any(|other| {
            other.name() != bundle.name()
                && self.neighbor_of(other).is_ok_and(|its| its == neighbor)
        });
        let remedy = "set `neighbor_parent` for this bundle";
        match &candidates[..] {
            [] => unsettled(
                Verdict::NotAdvertised,
                format!(
                    "{name} advertises bundles towards this host, but only for other links ({parents})"
                ),
            ),
            // Several adjacencies, as on VLANs, may run over the same members.
            [(_, first), rest @ ..]
                if identified
                    && rest.iter().all(|(_, members)| link_ids(members) == link_ids(first)) =>
            {
                Ok(first.clone())
            }
            [(_, only)] if !has_twin => Ok(only.clone()),
            [_] => unsettled(
                Verdict::Ambiguous,
                format!(
                    "several bundles here lead to {name}, which advertises one ({parents}); have it send parent links, or {remedy}"
                ),
            ),
            _ => unsettled(
                Verdict::Ambiguous,
                format!(
                    "{name} advertises parallel bundles ({parents}), and its hellos do not tell which this is; {remedy}"
                ),
            ),
        }
    }
}

/// Whether a parent link is the one that a hello came by, if the hello can tell.
fn describes(parent: Parent, heard: &Heard) -> Option<bool> {
    let among = |address: IpAddr, comparable: fn(&IpAddr) -> bool| {
        heard.hello.addresses.iter().filter(|its| comparable(its)).map(|&its| its == address).max()
    };
    match parent {
        Parent::Ipv4 { ipv4 } => among(ipv4.into(), IpAddr::is_ipv4),
        Parent::Ipv6 { ipv6 } if heard.hello.addresses.contains(&ipv6.into()) => Some(true),
        Parent::Ipv6 { ipv6 } => among(
            ipv6.into(),
            |address| matches!(address, IpAddr::V6(address) if !address.is_unicast_link_local()),
        ),
        // A circuit id need not be the link id, so one that differs rules nothing out.
        Parent::LinkIds { local_id, .. } => {
            (heard.hello.three_way?.circuit? == local_id).then_some(true)
        }
    }
}
