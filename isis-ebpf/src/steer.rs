//! Forwarding by member Adj-SID: pop the label, and leave by exactly that member.

use aya_ebpf::bindings::BPF_F_RECOMPUTE_CSUM;
use aya_ebpf::helpers::generated::{
    bpf_redirect, bpf_skb_store_bytes, bpf_skb_vlan_pop, bpf_skb_vlan_push, bpf_xdp_adjust_head,
};
use isis_common::{
    counters::Discard,
    layout::steering::{Route, RouteKey},
    wire::{
        Packet,
        ethernet::{HEADER_LEN, TAG_LEN, TYPE_AT, TYPE_MPLS, TYPE_VLAN, as_number},
        mpls::{self, HEAD_LEN, LABEL_LEN, PAYLOAD_AT},
    },
};

use crate::{
    maps,
    packet::{Ingress, Skb, Xdp},
    recent,
};

pub enum Steered {
    NotOurs,
    Redirected,
    Dropped,
}

/// The part of a pop that differs between the hooks.
pub trait Pop: Ingress {
    /// Replaces the Ethernet header and top label with the route's header.
    fn pop(self, route: &Route) -> Result<(), Discard>;
    /// Whether the kernel will later cut the packet into segments that fit the MTU.
    fn will_be_segmented(self) -> bool;
}

#[inline(always)]
pub fn steer(packet: impl Pop) -> Steered {
    let Some(route) = route_for(packet) else { return Steered::NotOurs };
    let Some(traffic) = maps::traffic.get_ptr_mut(route.slot) else { return Steered::Dropped };
    // SAFETY: the counters are this CPU's.
    let traffic = unsafe { &mut *traffic };
    match forward(packet, route) {
        Ok(length) => {
            traffic.packets += 1;
            traffic.bytes += length as u64;
            Steered::Redirected
        }
        Err(discard) => {
            traffic.dropped.bump(discard);
            Steered::Dropped
        }
    }
}

#[inline(always)]
fn route_for(packet: impl Pop) -> Option<&'static Route> {
    if packet.peek_u16(TYPE_AT)? != TYPE_MPLS {
        return None;
    }
    let (destination, label) = mpls::top_label(&packet.read(0)?);
    let route = recent::route(RouteKey { from_ifindex: packet.ifindex(), label })?;
    // A tagged frame belongs to a VLAN interface, not to this port.
    (as_number(destination) == as_number(route.addressed_to) && packet.stripped_vlan() == 0)
        .then_some(route)
}

/// Returns the length of the frame as it leaves.
#[inline(always)]
fn forward(packet: impl Pop, route: &Route) -> Result<usize, Discard> {
    let (ifindex @ 1.., payload_len) = (route.ifindex, packet.length().wrapping_sub(PAYLOAD_AT))
    else {
        return Err(Discard::MemberDown);
    };
    // Otherwise the kernel would drop the packet later, and nothing would count it.
    if payload_len > route.mtu as usize && !packet.will_be_segmented() {
        return Err(Discard::TooBig);
    }
    packet.pop(route)?;
    // SAFETY: the helper only notes the interface.
    unsafe { bpf_redirect(ifindex, 0) };
    Ok(payload_len + if route.vlan == 0 { HEADER_LEN } else { HEADER_LEN + TAG_LEN })
}

#[inline(always)]
fn write_addresses(header: &mut [u8], route: &Route) {
    header[..6].copy_from_slice(&route.destination);
    header[6..TYPE_AT].copy_from_slice(&route.source);
}

/// Overwrites the label with a VLAN tag, which has the same length.
#[inline(always)]
fn write_tagged_header(head: &mut [u8; HEAD_LEN], route: &Route, ether_type: u16) {
    write_addresses(head, route);
    for (slot, word) in head[TYPE_AT..PAYLOAD_AT]
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip([TYPE_VLAN, route.vlan, ether_type])
    {
        *slot = word.to_be_bytes();
    }
}

impl Pop for Xdp {
    #[inline(always)]
    fn pop(self, route: &Route) -> Result<(), Discard> {
        // SAFETY: `at` checked the bounds, and `head` is not used after the frame is resized.
        let head = unsafe { &mut *self.at::<HEAD_LEN>(0).ok_or(Discard::BadPayload)? };
        let ether_type = mpls::expose_payload(head, route)?;
        if route.vlan != 0 {
            write_tagged_header(head, route, ether_type);
            return Ok(());
        }
        write_addresses(&mut head[LABEL_LEN..], route);
        head[PAYLOAD_AT - 2..PAYLOAD_AT].copy_from_slice(&ether_type.to_be_bytes());
        // SAFETY: the helper takes the program's own context.
        succeeded(unsafe { bpf_xdp_adjust_head(self.0, LABEL_LEN as i32) })
    }

    #[inline(always)]
    fn will_be_segmented(self) -> bool {
        false
    }
}

impl Pop for Skb {
    /// `bpf_skb_adjust_room` refuses anything but IP, and no helper sets `skb->protocol`. The VLAN
    /// helpers do both jobs, so the label is disguised as a tag and popped as one.
    #[inline(always)]
    fn pop(self, route: &Route) -> Result<(), Discard> {
        let mut head: [u8; HEAD_LEN] = self.read(0).ok_or(Discard::BadPayload)?;
        let ether_type = mpls::expose_payload(&mut head, route)?;
        write_tagged_header(&mut head, route, ether_type);
        let (addresses, rest) = head.split_at(TYPE_AT);
        // SAFETY: each helper takes the program's own context, and reads only the slice given.
        unsafe {
            let push = || succeeded(bpf_skb_vlan_push(self.0, TYPE_VLAN.to_be(), 0));
            let pop = || succeeded(bpf_skb_vlan_pop(self.0));
            let store = |at: usize, octets: &[u8], flags: u32| {
                succeeded(bpf_skb_store_bytes(
                    self.0,
                    at as u32,
                    octets.as_ptr().cast(),
                    octets.len() as u32,
                    flags.into(),
                ))
            };
            // The first tag is stored in the packet's metadata. The second push moves that tag into
            // the frame, so the kernel now believes that the frame starts with a tag.
            push()?;
            push()?;
            store(0, addresses, 0)?;
            store(TYPE_AT + TAG_LEN, rest, BPF_F_RECOMPUTE_CSUM)?;
            // Each pop drops the tag in the metadata, and moves the frame's next tag there.
            pop()?;
            pop()?;
            if route.vlan == 0 { pop() } else { Ok(()) }
        }
    }

    #[inline(always)]
    fn will_be_segmented(self) -> bool {
        self.segment_len() != 0
    }
}

#[inline(always)]
fn succeeded(status: i64) -> Result<(), Discard> {
    if status == 0 { Ok(()) } else { Err(Discard::RewriteFailed) }
}
