//! How this host hands a packet to the first router of a path.

use std::net::IpAddr;

use isis_common::wire::ethernet::Mac;
use serde::{Deserialize, Serialize};

use super::IpFamily;
use crate::model::{neighbors::Neighbor, subnet::Prefix};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gateway {
    /// The interface that has this host's address: a bond or VLAN, and never a member of a bond.
    pub interface: String,
    /// This host's address on that interface.
    pub source: IpAddr,
    /// The router's addresses, from its hellos.
    pub address: IpAddr,
    pub mac: Mac,
}

impl Gateway {
    /// `circuit` is the bundle or port that the router is heard on, and `addresses` are this
    /// host's, each with the name of its interface.
    pub fn towards(
        circuit: &str,
        heard: &Neighbor,
        addresses: &[(String, Prefix)],
        family: IpFamily,
    ) -> Option<Self> {
        let theirs = &heard.hello.addresses;
        let routable = || addresses.iter().filter(|(_, prefix)| !prefix.is_link_local());
        let in_subnet = routable().filter(|(_, prefix)| theirs.iter().any(|&a| prefix.contains(a)));
        let shared = in_subnet.map(|(name, _)| name.as_str()).min_by_key(|&name| name != circuit);
        let interface = shared.or((heard.vlan == 0).then_some(circuit))?;

        let mut ours = Vec::from_iter(
            routable().filter(|(name, prefix)| name == interface && family.has(prefix.address)),
        );
        ours.sort_by_key(|(_, prefix)| !theirs.iter().any(|&address| prefix.contains(address)));
        let &(_, prefix) = *ours.first()?;
        let of_family = theirs.iter().copied().filter(|&address| family.has(address));
        let address = of_family.min_by_key(|&address| !prefix.contains(address))?;
        Some(Self { interface: interface.into(), source: prefix.address, address, mac: heard.mac })
    }
}
