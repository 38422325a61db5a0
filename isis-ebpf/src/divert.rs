//! At TC egress: sending a failing member's traffic out of its siblings.

use aya_ebpf::helpers::generated::{bpf_get_hash_recalc, bpf_ktime_get_coarse_ns, bpf_redirect};
use isis_common::{
    layout::probes::{MAX_SIBLINGS, PROBE_PRIORITY},
    wire::{Packet, echo, stamp, udp::Datagram},
};

use crate::{
    maps,
    packet::{Ingress, Skb, opaque},
};

/// BFD on each member (RFC 7130).
const MICRO_BFD_PORT: u16 = 6784;
/// 2³² over the golden ratio. The bond has already chosen by the same flow's hash, and mixing keeps
/// the two choices apart.
const MIX: u32 = 0x9e37_79b1;

/// `Some` if the packet is to be redirected.
#[inline(always)]
pub fn divert(packet: Skb) -> Option<()> {
    let lease = *maps::lease.get(0).filter(|&&until| until != 0)?;
    // SAFETY: map memory stays valid for the whole run, and an update swaps in a new element.
    let diversion = unsafe { maps::diversions.get(packet.ifindex()) }?;
    // SAFETY: the helper takes no arguments.
    if unsafe { bpf_ktime_get_coarse_ns() } >= lease || belongs_to_its_link(packet) {
        return None;
    }
    // SAFETY: the helper takes the program's own context.
    let flow = unsafe { bpf_get_hash_recalc(packet.0) }.wrapping_mul(MIX);
    let choice = (u64::from(flow) * u64::from(diversion.count)) >> 32;
    // SAFETY: the helper only notes the interface.
    unsafe { bpf_redirect(diversion.siblings[opaque(choice as usize) % MAX_SIBLINGS], 0) };
    Some(())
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
