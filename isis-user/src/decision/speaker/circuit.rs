//! The speaker's link, and the hellos that describe it.

use std::net::IpAddr;

use isis_common::wire::ethernet::OSI_LLC;

use super::adjacency::Adjacency;
use crate::{
    model::{config::SpeakerConfig, interface::Interface},
    protocol::hello::{Hello, TOPOLOGY_IPV6, TOPOLOGY_STANDARD},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpeakerCircuit {
    /// `lsp_size`, or less if the MTU is. Hellos are padded to it, and no PDU is longer, so an
    /// adjacency that is up has shown that all we send gets through.
    pub max_pdu_len: usize,
    addresses: Vec<IpAddr>,
}

impl SpeakerCircuit {
    /// `None` while the interface is down.
    pub fn on(interface: &Interface, config: &SpeakerConfig) -> Option<Self> {
        let fits = (interface.mtu as usize).saturating_sub(OSI_LLC.len());
        (interface.admin_up && interface.carrier).then(|| Self {
            max_pdu_len: fits.min(config.lsp_size.into()),
            addresses: interface.addresses.clone(),
        })
    }

    pub fn hello(&self, config: &SpeakerConfig, adjacency: &Adjacency, hold_seconds: u16) -> Hello {
        let mut hello = Hello {
            source: config.net.system,
            levels: config.level,
            hold_seconds,
            areas: vec![config.net.area.clone()],
            addresses: self.addresses.clone(),
            topologies: vec![TOPOLOGY_STANDARD],
            three_way: Some(adjacency.three_way()),
            ..Hello::default()
        };
        // A neighbour without it runs IPv6, if at all, in the standard topology.
        if hello.has_ipv6() && adjacency.peer_hello().is_none_or(Hello::is_in_ipv6_topology) {
            hello.topologies.push(TOPOLOGY_IPV6);
        }
        hello
    }
}
