//! What a router's LSPs say of the router itself: its addresses, label space and limits.

use std::net::{IpAddr, Ipv4Addr};

use isis_common::wire::{mpls::LABEL_MASK, pdu::tlv, tlvs};

use super::{Reader, bundle::SidValue, hello::TOPOLOGY_MASK};

/// RFC 5120: a topology other than the standard one has an overload bit of its own.
pub const TOPOLOGY_OVERLOAD: u16 = 0x8000;
/// RFC 8491: the type of maximum SID depth that counts MPLS labels.
pub const BASE_MPLS_IMPOSITION: u8 = 1;
/// RFC 7981's D flag: the TLV was leaked from level 2, and so describes another router.
const LEAKED: u8 = 0x02;
/// Sub-TLVs of TLV 242, from RFC 8667, RFC 5316 and RFC 8491.
const SR_CAPABILITIES: u8 = 2;
pub const IPV6_ROUTER_ID: u8 = 12;
const NODE_MSD: u8 = 23;

#[derive(Debug, Default)]
pub struct NodeInfo {
    /// Interface addresses first, and then router ids.
    pub addresses: Vec<IpAddr>,
    /// The first label and the size of each range of the SR global block.
    global_block: Vec<(u32, u32)>,
    pub max_sid_depth: Option<u8>,
    pub overloaded_topologies: Vec<u16>,
}

impl NodeInfo {
    /// Reads the TLVs of a router's LSPs, lowest fragment first.
    pub fn read<'a>(fragments: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut info, mut router_ids) = (Self::default(), Vec::new());
        for (kind, value) in fragments.flat_map(tlvs) {
            let value = &mut Reader::new(value);
            match kind {
                tlv::IPV4_ADDRESSES => info
                    .addresses
                    .extend(std::iter::from_fn(|| value.array::<4>()).map(IpAddr::from)),
                // In an LSP, this TLV holds the addresses that are not link-local (RFC 5308).
                tlv::IPV6_LINK_LOCAL_ADDRESSES => info
                    .addresses
                    .extend(std::iter::from_fn(|| value.array::<16>()).map(IpAddr::from)),
                tlv::TOPOLOGIES => info.overloaded_topologies.extend(
                    std::iter::from_fn(|| value.u16())
                        .filter(|topology| topology & TOPOLOGY_OVERLOAD != 0)
                        .map(|topology| topology & TOPOLOGY_MASK),
                ),
                tlv::ROUTER_CAPABILITY => info.read_capability(value, &mut router_ids),
                _ => {}
            }
        }
        info.addresses.extend(router_ids);
        info
    }

    fn read_capability(&mut self, value: &mut Reader<'_>, router_ids: &mut Vec<IpAddr>) {
        let (Some(id), Some(flags)) = (value.u32(), value.u8()) else { return };
        let id = IpAddr::from(Ipv4Addr::from(id));
        if flags & LEAKED != 0 || router_ids.first().is_some_and(|&first| first != id) {
            return;
        }
        router_ids.push(id);
        for (kind, value) in tlvs(value.rest()) {
            let value = &mut Reader::new(value);
            match kind {
                SR_CAPABILITIES if self.global_block.is_empty() => {
                    let _flags = value.u8();
                    self.global_block = value.all(label_range).unwrap_or_default();
                }
                IPV6_ROUTER_ID => router_ids.extend(value.array::<16>().map(IpAddr::from)),
                NODE_MSD if self.max_sid_depth.is_none() => {
                    self.max_sid_depth = std::iter::from_fn(|| value.array())
                        .find_map(|[kind, depth]| (kind == BASE_MPLS_IMPOSITION).then_some(depth));
                }
                _ => {}
            }
        }
    }

    /// The label for one of this router's SIDs. An index counts through the ranges of the global
    /// block in the order advertised (RFC 8667 section 3.1).
    pub fn label_for(&self, sid: SidValue) -> Option<u32> {
        let mut index = match sid {
            SidValue::Label(label) => return Some(label),
            SidValue::Index(index) => index,
        };
        for &(first, size) in &self.global_block {
            if index < size {
                return Some(first + index).filter(|&label| label <= LABEL_MASK);
            }
            index -= size;
        }
        None
    }
}

/// A size, and a SID/Label sub-TLV with the first label.
fn label_range(value: &mut Reader<'_>) -> Option<(u32, u32)> {
    let size = value.u24()?;
    let [1, 3] = value.array()? else { return None };
    Some((value.u24()? & LABEL_MASK, size))
}
