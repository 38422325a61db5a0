//! Which port is which of the neighbour's links. This is the only place that decides it.
//!
//! A router numbers its links as it likes. So only a probe, the operator or the router itself can
//! tell which port a link id belongs to.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use isis_common::ids::SystemId;
use serde::{Deserialize, Serialize};

use super::Advertised;
use crate::{
    decision::HostState,
    model::{
        interface::IfIndex,
        lsdb::Member,
        topology::{LocalBundle, LocalPort, link_id_of},
    },
    protocol::lldp::Lldp,
};

/// The ways in which LLDP may reveal a link id. The last is how isis-xdp itself makes link ids.
const LLDP_HINTS: [fn(&Lldp) -> Option<u32>; 3] = [
    |lldp| lldp.port_number,
    |lldp| lldp.ifindex,
    |lldp| lldp.port_name.as_deref().map(link_id_of),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MatchedBy {
    /// Probes with the link's label come back by the port.
    Label,
    Config,
    RemoteId,
    Lldp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortLink {
    pub router: SystemId,
    pub link_id: u32,
    pub matched_by: MatchedBy,
}

impl PortLink {
    /// LLDP's numbers may match link ids by chance.
    pub fn is_guess(self) -> bool {
        self.matched_by == MatchedBy::Lldp
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum PortKey {
    Present(IfIndex),
    /// A declared member that does not exist may still have a configured link id.
    Missing(String),
}

impl PortKey {
    fn of(port: &LocalPort) -> Self {
        port.ifindex().map_or_else(|| Self::Missing(port.name.clone()), Self::Present)
    }
}

/// The link id that one means of matching proposes for each port.
type Proposal = BTreeMap<PortKey, u32>;

#[derive(Default)]
pub struct LinkIds(BTreeMap<PortKey, PortLink>);

impl LinkIds {
    pub fn new(host: HostState<'_>, bundle: &LocalBundle, routers: &[Advertised]) -> Self {
        let mut links = BTreeMap::new();
        for Advertised { heard, links: advertised, .. } in routers {
            let router = heard.router.system_id;
            let leads_there = |port: &&LocalPort| host.neighbor_on(bundle, port) == Some(router);
            let ports = Vec::from_iter(bundle.ports.iter().filter(leads_there));
            let mut taken = BTreeSet::new();
            for (matched_by, proposal) in proposals(host, bundle, router, &ports, advertised) {
                for (port, &link_id) in &proposal {
                    // An id that several ports would get identifies none of them.
                    let is_unique = proposal.values().filter(|&&id| id == link_id).count() == 1;
                    if is_unique && !links.contains_key(port) && taken.insert(link_id) {
                        links.insert(port.clone(), PortLink { router, link_id, matched_by });
                    }
                }
            }
        }
        Self(links)
    }

    pub fn of(&self, port: &LocalPort) -> Option<PortLink> {
        self.0.get(&PortKey::of(port)).copied()
    }

    /// The link that the port is known for certain to be. If there is none, the link that it was
    /// `before`, unless another port is now known to be that link.
    pub fn certain(
        &self,
        port: &LocalPort,
        before: Option<(SystemId, u32)>,
    ) -> Option<(SystemId, u32)> {
        let if_certain = |link: PortLink| (!link.is_guess()).then_some((link.router, link.link_id));
        let is_taken = || self.0.values().any(|&link| if_certain(link) == before);
        self.of(port).and_then(if_certain).or_else(|| before.filter(|_| !is_taken()))
    }
}

/// The surest means first.
fn proposals(
    host: HostState<'_>,
    bundle: &LocalBundle,
    router: SystemId,
    ports: &[&LocalPort],
    advertised: &[Member],
) -> [(MatchedBy, Proposal); 4] {
    let by_label = |port: &LocalPort| {
        let (advertiser, link_id) = host.measured(port)?.link?;
        (advertiser == router).then_some(link_id)
    };
    let configured = |port: &LocalPort| bundle.options.neighbor_link_ids.get(&port.name).copied();
    let may_be_ifindex = remote_ids_are_ifindexes(bundle, advertised);
    let by_remote_id = |port: &LocalPort| {
        let ifindex = port.ifindex().filter(|_| may_be_ifindex).map(|index| index.0);
        let mut naming = advertised.iter().filter(|member| {
            member
                .attributes
                .link_remote_id
                .is_some_and(|id| id == port.link_id || Some(id) == ifindex)
        });
        naming.next().filter(|_| naming.next().is_none()).map(|member| member.link_id)
    };
    [
        (MatchedBy::Label, propose(ports, by_label)),
        (MatchedBy::Config, propose(ports, configured)),
        (MatchedBy::RemoteId, propose(ports, by_remote_id)),
        (MatchedBy::Lldp, guess_from_lldp(host, ports, advertised)),
    ]
}

fn propose(ports: &[&LocalPort], id_of: impl Fn(&LocalPort) -> Option<u32>) -> Proposal {
    ports.iter().filter_map(|port| Some((PortKey::of(port), id_of(port)?))).collect()
}

/// Small numbers overlap by chance. If one remote id is no port's, the router numbers them otherwise.
fn remote_ids_are_ifindexes(bundle: &LocalBundle, advertised: &[Member]) -> bool {
    let is_a_port = |id: u32| {
        bundle.listed().any(|port| port.link_id == id || port.ifindex() == Some(IfIndex(id)))
    };
    // RFC 5307 gives 0 for an id that is not known.
    let mut ids = advertised.iter().filter_map(|member| member.attributes.link_remote_id);
    ids.all(|id| id == 0 || is_a_port(id))
}

/// The numbering of one chassis, by one hint, that accounts best for the advertised ids.
fn guess_from_lldp(host: HostState<'_>, ports: &[&LocalPort], advertised: &[Member]) -> Proposal {
    let advertised = &BTreeSet::from_iter(advertised.iter().map(|member| member.link_id));
    let agents = ports.iter().flat_map(|port| host.neighbors.lldp_on(port));
    let chassis: BTreeSet<&[u8]> = agents.map(|lldp| &lldp.chassis_id[..]).collect();
    let numberings = LLDP_HINTS.iter().flat_map(|hint| {
        chassis.iter().map(move |&chassis| {
            propose(ports, |port| {
                let agents = host.neighbors.lldp_on(port);
                let ids = agents.filter(|lldp| lldp.chassis_id == chassis).filter_map(hint);
                let ids = Vec::from_iter(ids);
                ids.iter().find(|id| advertised.contains(id)).or(ids.first()).copied()
            })
        })
    });
    let matches = |numbering: &Proposal| {
        let hinted = BTreeSet::from_iter(numbering.values().copied());
        let matches = hinted.intersection(advertised).count();
        // Ids left over on both sides show two numberings that merely overlap.
        let is_nested = matches == hinted.len().min(advertised.len());
        Some(matches).filter(|_| is_nested && matches > 0 && 2 * matches >= hinted.len())
    };
    let plausible = numberings.filter_map(|numbering| Some((matches(&numbering)?, numbering)));
    let best = plausible.min_by_key(|&(matches, _)| Reverse(matches));
    best.map(|(_, numbering)| numbering).unwrap_or_default()
}
