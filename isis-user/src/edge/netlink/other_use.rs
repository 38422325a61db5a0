//! What else on this host gets frames by a mirror port, though the port itself shows no sign of it.

use std::{collections::BTreeMap, io};

use isis_common::wire::ethernet::Mac;
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage, neighbour::NeighbourMessage};

use super::{
    links::Links,
    request::Netlink,
    subnets::{HEADER_LEN, SubnetReader, has_routes},
};
use crate::{
    edge::clock,
    model::{
        interface::IfIndex,
        mirror::OtherUse,
        subnet::IpNeighbor,
        time::{Nanos, SECOND},
    },
};

/// A search for routes reads the whole table, which may be the Internet's. It gets one part in so
/// many of the time.
const ROUTE_SEARCH_SHARE: u64 = 200;

/// What is known of one port. Finding it out takes a list of all interfaces, so it is believed for a while.
#[derive(Default)]
pub struct UseWatch {
    user: Option<OtherUse>,
    due: Nanos,
    has_routes: bool,
    routes_due: Nanos,
}

impl UseWatch {
    fn user_of(&mut self, index: IfIndex) -> io::Result<Option<OtherUse>> {
        if clock::now() >= self.due {
            self.user = self.examine(index)?;
            self.due = clock::now() + SECOND;
        }
        Ok(self.user.clone())
    }

    fn examine(&mut self, index: IfIndex) -> io::Result<Option<OtherUse>> {
        if let Some(stacked) = Links::open()?.stacked_on(index)? {
            return Ok(Some(OtherUse::Carries { interface: stacked.name }));
        } else if takes_other_addresses(index)? {
            return Ok(Some(OtherUse::OtherAddresses));
        }
        let began = clock::now();
        if began >= self.routes_due {
            self.has_routes = has_routes(index)?;
            self.routes_due = began + (clock::now() - began) * ROUTE_SEARCH_SHARE;
        }
        let is_in_touch = |peer: &IpNeighbor| peer.is_fresh && !peer.address.is_multicast();
        let is_routed =
            self.has_routes || SubnetReader::open()?.neighbors(index)?.iter().any(is_in_touch);
        Ok(is_routed.then_some(OtherUse::Routes))
    }
}

/// A macvlan in another namespace has its address in the port's filter.
fn takes_other_addresses(index: IfIndex) -> io::Result<bool> {
    let mut question = NeighbourMessage::default();
    (question.header.family, question.header.ifindex) = (AddressFamily::Bridge, index.0);
    let filter = Netlink::route()?.dump(RouteNetlinkMessage::GetNeighbour(question))?;
    let mut addresses = filter
        .iter()
        .filter_map(|reply| reply.split::<HEADER_LEN>()?.1.value::<Mac>(libc::NDA_LLADDR));
    Ok(addresses.any(|address| address[0] & 1 == 0))
}

/// Of these `ports`, those that have another use. A port that is new is examined at once.
pub fn users(
    watches: &mut BTreeMap<IfIndex, UseWatch>,
    ports: &[IfIndex],
) -> io::Result<BTreeMap<IfIndex, OtherUse>> {
    watches.retain(|index, _| ports.contains(index));
    let mut users = BTreeMap::new();
    for &index in ports {
        users.extend(watches.entry(index).or_default().user_of(index)?.map(|user| (index, user)));
    }
    Ok(users)
}
