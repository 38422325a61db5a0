//! At TC egress: sending a failing member's traffic out of its siblings.

use aya_ebpf::helpers::generated::{
    bpf_get_hash_recalc, bpf_ktime_get_coarse_ns, bpf_redirect, bpf_skb_store_bytes,
};
use isis_common::{
    layout::probes::{DiversionKey, MAX_SIBLINGS, PROBE_PRIORITY},
    wire::{
        Packet, echo,
        ethernet::{self, Mac, TAG_LEN, TYPE_AT, TYPE_IPV4, TYPE_IPV6, TYPE_VLAN},
        icmp::v6,
        stamp,
        udp::{Datagram, ipv6},
    },
};

use crate::{
    atomic::count_one,
    maps,
    packet::{Ingress, Skb, opaque, succeeded},
};

const SOURCE_MAC_AT: usize = size_of::<Mac>();
/// BFD on each member (RFC 7130).
const MICRO_BFD_PORT: u16 = 6784;
/// 2³² over the golden ratio. The bond has already chosen by the same flow's hash, and mixing keeps
/// the two choices apart.
const MIX: u32 = 0x9e37_79b1;

/// `Some` if the packet is to be redirected.
#[inline(always)]
pub fn divert(packet: Skb) -> Option<()> {
    let lease = *maps::lease.get(0).filter(|&&until| until != 0)?;
    let (vlan, type_at) = match packet.read(TYPE_AT).map(u32::from_be_bytes) {
        _ if packet.stripped_vlan() != 0 => (packet.stripped_vlan(), TYPE_AT),
        Some(tag) if tag >> 16 == TYPE_VLAN.into() => (tag & 0xfff, TYPE_AT + TAG_LEN),
        _ => (0, TYPE_AT),
    };
    let find =
        |vlan| maps::diversions.get_ptr_mut(DiversionKey { ifindex: packet.ifindex(), vlan });
    let entry = find(DiversionKey::ALL_VLANS).or_else(|| find(vlan))?;
    // SAFETY: map memory stays valid for the whole run, and an update swaps in a new element.
    let (own_mac, count) = unsafe { ((*entry).own_mac, (*entry).count) };
    // SAFETY: the helper takes no arguments.
    if unsafe { bpf_ktime_get_coarse_ns() } >= lease
        || belongs_to_its_link(packet)
        || (own_mac != 0 && !may_change_source(packet, own_mac, type_at))
    {
        // SAFETY: as above.
        unsafe { count_one(&raw mut (*entry).kept) };
        return None;
    }
    // SAFETY: the helper takes the program's own context.
    let flow = unsafe { bpf_get_hash_recalc(packet.0) }.wrapping_mul(MIX);
    let choice = opaque(((u64::from(flow) * count) >> 32) as usize) % MAX_SIBLINGS;
    // SAFETY: the entry is map memory, and the helpers read only the six octets that they are given.
    unsafe {
        if own_mac != 0 {
            let mac = (&raw const (*entry).sibling_macs[choice]).cast();
            succeeded(bpf_skb_store_bytes(packet.0, SOURCE_MAC_AT as u32, mac, 6, 0))?;
        }
        bpf_redirect((*entry).siblings[choice], 0);
    }
    Some(())
}

/// In balance-tlb and balance-alb the switch knows each MAC address on one port only. The bond itself
/// sends unicast IP out of any member, under that member's address, so that traffic may move. ARP,
/// neighbour discovery and frames with a guest's address must stay.
#[inline(always)]
fn may_change_source(packet: Skb, own_mac: u64, type_at: usize) -> bool {
    let ip_at = type_at + 2;
    let is_discovery = || {
        packet.read(ip_at + ipv6::NEXT_HEADER_AT) == Some([v6::PROTOCOL])
            && packet.read(ip_at + ipv6::HEADER_LEN).is_none_or(|[kind]| kind > v6::ECHO_REPLY)
    };
    let is_ip = match packet.read(type_at).map(u16::from_be_bytes) {
        Some(TYPE_IPV4) => true,
        Some(TYPE_IPV6) => !is_discovery(),
        _ => false,
    };
    is_ip
        && packet.read(0).is_some_and(|[first]| first & 1 == 0)
        && packet.read(SOURCE_MAC_AT).map(ethernet::as_number) == Some(own_mac)
}

/// What tests or describes one link would lie on any other. That includes a neighbour's probes,
/// which this host may be forwarding or answering.
#[inline(always)]
fn belongs_to_its_link(packet: Skb) -> bool {
    let is_probe = |datagram: Datagram| match datagram.ports(&packet) {
        Some([stamp::PORT, _] | [_, stamp::PORT | MICRO_BFD_PORT]) => true,
        Some([_, echo::PORT]) => packet
            .read(datagram.payload_at())
            .is_some_and(|start| u64::from_ne_bytes(start) == u64::from_ne_bytes(echo::MAGIC)),
        _ => false,
    };
    // SAFETY: the context outlives the program's run.
    let priority = unsafe { (*packet.0).priority };
    priority == PROBE_PRIORITY
        // The groups that no bridge forwards: LACP, LLDP, 802.1X and their like.
        || matches!(packet.read(0), Some([0x01, 0x80, 0xc2, 0, 0, 0..=0x0f]))
        || Datagram::find(&packet).is_some_and(is_probe)
}
