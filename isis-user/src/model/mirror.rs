//! What shows that a port is more than a mirror port, so that dropping its frames would do harm.

use std::net::IpAddr;

use serde::Serialize;

use super::interface::{Interface, Kind};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "use", rename_all = "kebab-case")]
pub enum OtherUse {
    Address {
        address: IpAddr,
    },
    Master,
    /// It is a bond or a VLAN, and the program would go on the ports under it.
    NotAPort,
    Carries {
        interface: String,
    },
    /// It takes frames for other unicast addresses than its own.
    OtherAddresses,
    Routes,
    /// The configuration also has it as an interface, in a bundle, or for the speaker or steering.
    Configured,
}

impl OtherUse {
    pub fn of(port: &Interface) -> Option<Self> {
        // The kernel gives every interface one of these.
        let is_automatic =
            |address: &IpAddr| matches!(address, IpAddr::V6(ipv6) if ipv6.is_unicast_link_local());
        let address = port.addresses.iter().find(|address| !is_automatic(address));
        (address.map(|&address| Self::Address { address }))
            .or(port.master.map(|_| Self::Master))
            .or(matches!(port.kind, Kind::Bond(_) | Kind::Vlan { .. }).then_some(Self::NotAPort))
    }
}
