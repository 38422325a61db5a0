//! Recognising a datagram that is addressed to one of our probe or reflector addresses.

use isis_common::{
    layout::probes::{Endpoint, EndpointKey},
    wire::udp::{Datagram, Head},
};

use crate::{packet::Ingress, recent};

/// What was done with a packet that might be a probe.
#[repr(u32)]
#[derive(Clone, Copy)]
pub enum Probed {
    NotOurs,
    Consumed,
    /// The request has been turned into its reply, which the hook must send back.
    Reflected,
    /// The same, but `bpf_redirect` has already named the port.
    Redirected,
}

/// A datagram to one of our addresses.
#[derive(Clone, Copy)]
pub struct Addressed {
    pub datagram: Datagram,
    pub payload_len: usize,
    pub endpoint: &'static Endpoint,
}

impl Addressed {
    /// Copies the headers and `wanted` octets of the payload to `head`, and looks the address up.
    #[inline(always)]
    pub fn load(
        packet: impl Ingress,
        datagram: Datagram,
        head: &mut Head,
        wanted: usize,
    ) -> Option<Self> {
        let payload_len = head.load(&packet, datagram, wanted)?;
        let address = head.destination(datagram.is_ipv6);
        let endpoint = recent::endpoint(EndpointKey { ifindex: packet.ifindex(), address })?;
        Some(Self { datagram, payload_len, endpoint })
    }
}
