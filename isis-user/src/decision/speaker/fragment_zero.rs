//! Our fragment 0: all that routing needs to know of the speaker.

use std::net::IpAddr;

use isis_common::{ids::SystemId, wire::pdu::tlv};

use crate::{
    decision::{HostState, finding::speaker::SpeakerCondition},
    model::config::SpeakerConfig,
    protocol::{
        hello::{NLPID_IPV4, NLPID_IPV6, TOPOLOGY_IPV6, TOPOLOGY_STANDARD},
        node_info::{IPV6_ROUTER_ID, TOPOLOGY_OVERLOAD},
    },
};

/// The highest metric that still counts as a link (RFC 5305), and what RFC 5311 asks for.
const METRIC: [u8; 3] = [0xff, 0xff, 0xfe];
/// RFC 8667's SR local block, which is a sub-TLV of TLV 242, and the label inside the block.
const SR_LOCAL_BLOCK: u8 = 22;
const SID_LABEL: u8 = 1;

pub struct FragmentZero {
    area: Vec<u8>,
    alias: Option<SystemId>,
    hostname: String,
    labels: Option<[u32; 2]>,
    pub router_id: Option<IpAddr>,
}

/// An address that is this host's alone in the domain: as configured, or else one of the speaker's
/// interface or of a bundle, IPv4 first.
pub fn router_id(host: HostState<'_>) -> Option<IpAddr> {
    let is_routable = |address: &IpAddr| match address {
        IpAddr::V4(address) => !address.is_link_local() && !address.is_loopback(),
        IpAddr::V6(address) => !address.is_unicast_link_local() && !address.is_loopback(),
    };
    let own = host.topology.speaker_interface.iter().flat_map(|interface| &interface.addresses);
    let bundles = host.topology.bundles.iter().flat_map(|bundle| &bundle.addresses);
    let found = own.chain(bundles).copied().filter(is_routable).min_by_key(IpAddr::is_ipv6);
    host.config.speaker.as_ref()?.router_id.filter(|id| !id.is_unspecified()).or(found)
}

fn tlv_of(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    [&[kind, value.len() as u8], &value[..]].concat()
}

impl FragmentZero {
    /// `labels` is the range to advertise as the SR local block.
    pub fn new(config: &SpeakerConfig, host_name: &str, labels: Option<[u32; 2]>) -> Self {
        // The router that we stand for has the plain name.
        let suffix = if config.alias.is_some() { "-members" } else { "" };
        Self {
            area: config.net.area.clone(),
            alias: config.alias,
            hostname: config.hostname.clone().unwrap_or_else(|| format!("{host_name}{suffix}")),
            labels,
            router_id: None,
        }
    }

    pub fn condition(&self) -> Option<SpeakerCondition> {
        (self.labels.is_some() && self.router_id.is_none())
            .then_some(SpeakerCondition::SpeakerNoRouterId {})
    }

    pub fn tlvs(&self, neighbor: Option<SystemId>, has_ipv6_topology: bool) -> Vec<u8> {
        let mut tlvs = vec![
            tlv_of(tlv::AREAS, &[&[self.area.len() as u8], &self.area]),
            tlv_of(tlv::PROTOCOLS, &[&[NLPID_IPV4, NLPID_IPV6]]),
        ];
        tlvs.extend(
            (!self.hostname.is_empty()).then(|| tlv_of(tlv::HOSTNAME, &[self.hostname.as_bytes()])),
        );
        tlvs.extend(self.alias.map(|alias| tlv_of(tlv::ALIAS, &[&alias.octets, &[0]])));
        // RFC 5311 section 4.2.3: an extended LSP set always links to its router, and to no other.
        if let Some(far_end) = self.alias.or(neighbor) {
            let link = [&far_end.octets[..], &[0], &METRIC, &[0]].concat();
            tlvs.push(tlv_of(tlv::IS_REACHABILITY, &[&link]));
            if has_ipv6_topology && neighbor.is_some() {
                let overload = if self.alias.is_none() { TOPOLOGY_OVERLOAD } else { 0 };
                let topologies =
                    [TOPOLOGY_STANDARD, TOPOLOGY_IPV6 | overload].map(u16::to_be_bytes);
                tlvs.push(tlv_of(tlv::TOPOLOGIES, &[topologies.as_flattened()]));
                tlvs.push(tlv_of(tlv::MT_IS_REACHABILITY, &[&TOPOLOGY_IPV6.to_be_bytes(), &link]));
            }
        }
        tlvs.extend(
            self.labels.zip(self.router_id).map(|(labels, id)| router_capability(id, labels)),
        );
        tlvs.concat()
    }
}

/// RFC 7981 section 3: the router id may be 0.0.0.0 only beside an IPv6 one.
fn router_capability(router_id: IpAddr, [first, last]: [u32; 2]) -> Vec<u8> {
    let (ipv4, ipv6) = match router_id {
        IpAddr::V4(id) => (id.octets(), Vec::new()),
        IpAddr::V6(id) => ([0; 4], tlv_of(IPV6_ROUTER_ID, &[&id.octets()])),
    };
    let (count, first) = ((last - first + 1).to_be_bytes(), first.to_be_bytes());
    let block = tlv_of(SR_LOCAL_BLOCK, &[&[0], &count[1..], &tlv_of(SID_LABEL, &[&first[1..]])]);
    tlv_of(tlv::ROUTER_CAPABILITY, &[&ipv4, &[0], &ipv6, &block])
}
