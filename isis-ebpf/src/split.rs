//! At TC: splitting a burst of probes that UDP GRO has merged into one packet.
//!
//! Each datagram of the burst is received again as a packet of its own, so the other modules never
//! see a burst. To make that packet, the datagram is copied to the front of the burst, the headers
//! get its length, and a clone is queued for the port's ingress. The rest of the burst trails behind
//! the datagram in the clone, where it is ignored like Ethernet padding.

use aya_ebpf::{
    bindings::{BPF_F_INGRESS, BPF_F_MARK_MANGLED_0},
    helpers::generated::{
        bpf_clone_redirect, bpf_l4_csum_replace, bpf_skb_change_tail, bpf_skb_store_bytes,
    },
};
use isis_common::{
    layout::messages::MAX_FRAME_LEN,
    wire::{
        Packet,
        udp::{CHECKSUM_AT, Datagram, Head, UDP_HEADER_LEN},
    },
};

use crate::{
    atomic::count_one,
    checksum,
    endpoint::{Addressed, Probed},
    maps::{self, Writer},
    packet::{Ingress, Skb, opaque, succeeded},
    repeat::repeat_with_index,
    workspace::Workspace,
};

/// `bpf_skb_change_tail` refuses a packet of much more than this. The datagrams beyond it are lost.
const MAX_BURST_LEN: usize = 15_000;

/// Call this only for a packet that holds several datagrams.
#[inline(never)]
pub fn split<const IPV6: bool>(packet: Skb, ip_at: usize) -> Probed {
    let (datagram, head) = (Datagram { ip_at, is_ipv6: IPV6 }, &mut Head::default());
    let Some(burst) = Addressed::load(packet, datagram, head, 0) else { return Probed::NotOurs };
    // All datagrams have this length, except that the last may be shorter.
    let segment_len = packet.segment_len();
    let kept_len = packet.length().min(MAX_BURST_LEN);
    // This also makes the kernel forget that the packet was merged. It must come before any write:
    // older kernels crash when they segment a list of packets that a program has written to.
    // SAFETY: the helper takes the program's own context.
    if unsafe { bpf_skb_change_tail(packet.0, kept_len as u32, 0) } != 0 {
        return Probed::Consumed;
    }
    let count = burst.payload_len.div_ceil(segment_len.max(1)) as u32;
    repeat_with_index(count, |index| {
        let offset = index as usize * segment_len;
        let len = segment_len.min(burst.payload_len.wrapping_sub(offset));
        let datagram = Datagram { ip_at, is_ipv6: IPV6 };
        if receive_alone(packet, datagram, head, offset, len).is_none() {
            count_lost(burst);
        }
    });
    Probed::Consumed
}

/// Queues the `len` octets at `offset` in the burst's payload as a datagram of their own.
#[inline(always)]
fn receive_alone(
    packet: Skb,
    datagram: Datagram,
    head: &mut Head,
    offset: usize,
    len: usize,
) -> Option<()> {
    // SAFETY: this CPU's workspace belongs to this run.
    let buffer = unsafe { &mut (*Workspace::of(Writer::Wire)?).punted.frame };
    packet.copy(datagram.payload_at() + offset, len, buffer).then_some(())?;
    let last = opaque(len.wrapping_sub(1));
    if last >= MAX_FRAME_LEN {
        return None;
    }
    head.set_payload_len(datagram.is_ipv6, len);
    let pseudo_header = head.pseudo_header(datagram.is_ipv6).folded();
    head.checksum = pseudo_header.to_ne_bytes();
    let headers = head.words(datagram, 0);
    // SAFETY: each helper takes the program's own context, and reads only within `buffer` or `headers`.
    unsafe {
        let (at, from) = (datagram.payload_at() as u32, buffer.as_ptr().cast());
        succeeded(bpf_skb_store_bytes(packet.0, at, from, last as u32 + 1, 0))?;
        let (at, from) = (datagram.ip_at as u32, headers.as_ptr().cast());
        succeeded(bpf_skb_store_bytes(packet.0, at, from, size_of_val(headers) as u32, 0))?;
    }
    // The field now holds the pseudo-header's sum P. That is right if the kernel is to complete the
    // checksum later, and the helper then changes nothing. Otherwise the helper writes !(!P + change).
    // The checksum is !sum, where `sum` includes P from the field, so the change is sum + P.
    let sum = checksum::sum(packet, datagram.udp_at(), UDP_HEADER_LEN + len, head);
    let change = sum.with(&[pseudo_header.into()]).folded();
    let at = (datagram.udp_at() + CHECKSUM_AT) as u32;
    // SAFETY: each helper takes the program's own context.
    unsafe {
        succeeded(bpf_l4_csum_replace(
            packet.0,
            at,
            0,
            change.into(),
            BPF_F_MARK_MANGLED_0.into(),
        ))?;
        succeeded(bpf_clone_redirect(packet.0, packet.ifindex(), BPF_F_INGRESS.into()))
    }
}

/// A lost request counts as over the rate. A lost reply shows as a lost probe.
#[inline(always)]
fn count_lost(burst: Addressed) {
    if burst.endpoint.reflector_id != 0
        && let Some(counts) = maps::reflections.get_ptr_mut(burst.endpoint.slot)
    {
        // SAFETY: the counters are map memory.
        unsafe {
            count_one(&raw mut (*counts).offered);
            count_one(&raw mut (*counts).refused.rate);
        }
    }
}
