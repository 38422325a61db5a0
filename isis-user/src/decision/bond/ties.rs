//! Which port is which of the neighbour's links. Link ids are the advertiser's own, so it takes a
//! probe, or a word from the operator or the neighbour, to tell.

use std::collections::BTreeSet;

use super::{BondMember, Tie};
use crate::{
    decision::HostState,
    model::{
        lsdb::Member,
        topology::{LocalBundle, LocalPort, link_id_of},
    },
    protocol::lldp::Lldp,
};

/// The ways in which LLDP may give away a link id. The last is how isis-xdp itself makes them.
const LLDP_HINTS: [fn(&Lldp) -> Option<u32>; 3] = [
    |lldp| lldp.port_number,
    |lldp| lldp.ifindex,
    |lldp| lldp.port_name.as_deref().map(link_id_of),
];

type Ports<'a> = [(&'a LocalPort, &'a mut BondMember)];

/// By the surest means first.
pub fn tie(
    host: HostState<'_>,
    bundle: &LocalBundle,
    advertised: &[Member],
    ports: &mut Ports<'_>,
) {
    let pinned = |port: &LocalPort| {
        let (router, link_id) = host.measured(port)?.link?;
        (host.neighbor_on(bundle, port) == Some(router)).then_some(link_id)
    };
    apply(Tie::Label, &for_each(ports, pinned), ports);

    let configured = |port: &LocalPort| bundle.options.neighbor_link_ids.get(&port.name).copied();
    apply(Tie::Config, &for_each(ports, configured), ports);

    let by_ifindex = remote_ids_are_ifindexes(bundle, advertised);
    let naming = |port: &LocalPort| {
        let ours =
            [Some(port.link_id), port.ifindex().filter(|_| by_ifindex).map(|ifindex| ifindex.0)];
        let mut naming = advertised.iter().filter(|member| {
            member.attributes.link_remote_id.is_some_and(|id| ours.contains(&Some(id)))
        });
        naming.next().filter(|_| naming.next().is_none()).map(|member| member.link_id)
    };
    apply(Tie::RemoteId, &for_each(ports, naming), ports);

    if let Some(ids) = lldp_guess(host, advertised, ports) {
        apply(Tie::Lldp, &ids, ports);
    }
}

/// Small numbers overlap by chance, and one that is no port's shows another numbering.
fn remote_ids_are_ifindexes(bundle: &LocalBundle, advertised: &[Member]) -> bool {
    let ours = BTreeSet::from_iter(
        bundle
            .listed()
            .flat_map(|port| [port.ifindex().map(|ifindex| ifindex.0), Some(port.link_id)]),
    );
    // RFC 5307 gives 0 for an id that is not known.
    let mut ids = advertised.iter().map(|member| member.attributes.link_remote_id);
    ids.all(|id| id.is_none_or(|id| id == 0) || ours.contains(&id))
}

fn for_each(ports: &Ports<'_>, id_of: impl Fn(&LocalPort) -> Option<u32>) -> Vec<Option<u32>> {
    ports.iter().map(|(port, _)| id_of(port)).collect()
}

fn apply(means: Tie, ids: &[Option<u32>], ports: &mut Ports<'_>) {
    for (index, &id) in ids.iter().enumerate() {
        // An id that several ports would get identifies none of them.
        let is_unique = id.is_some() && ids.iter().filter(|&&other| other == id).count() == 1;
        if is_unique
            && ports[index].1.tied_by.is_none()
            && ports.iter().all(|(_, port)| port.neighbor_link_id != id)
        {
            (ports[index].1.neighbor_link_id, ports[index].1.tied_by) = (id, Some(means));
        }
    }
}

/// The numbering of one chassis, by one hint, that accounts best for the advertised ids.
fn lldp_guess(
    host: HostState<'_>,
    advertised: &[Member],
    ports: &Ports<'_>,
) -> Option<Vec<Option<u32>>> {
    let advertised = &BTreeSet::from_iter(advertised.iter().map(|member| member.link_id));
    let agents = ports.iter().flat_map(|(port, _)| host.neighbors.lldp_on(port));
    let chassis: BTreeSet<&[u8]> = agents.map(|lldp| &lldp.chassis_id[..]).collect();
    let numberings = LLDP_HINTS.iter().flat_map(|hint| {
        chassis.iter().map(move |&chassis| {
            for_each(ports, |port| {
                let agents = host.neighbors.lldp_on(port);
                let ids = agents.filter(|lldp| lldp.chassis_id == chassis).filter_map(hint);
                ids.min_by_key(|id| !advertised.contains(id))
            })
        })
    });
    let matches = |ids: &[Option<u32>]| {
        let hinted: BTreeSet<u32> = ids.iter().flatten().copied().collect();
        let matches = hinted.intersection(advertised).count();
        // Ids left over on both sides show two numberings that merely overlap.
        let is_nested = matches == hinted.len().min(advertised.len());
        Some(matches).filter(|_| is_nested && matches > 0 && 2 * matches >= hinted.len())
    };
    let plausible = numberings.filter_map(|ids| Some((matches(&ids)?, ids)));
    plausible.min_by_key(|&(matches, _)| std::cmp::Reverse(matches)).map(|(_, ids)| ids)
}
