//! The part of answering a probe that differs between the hooks.

use aya_ebpf::{
    bindings::BPF_F_MARK_MANGLED_0,
    helpers::generated::{
        bpf_l4_csum_replace, bpf_redirect, bpf_skb_change_tail, bpf_skb_store_bytes,
        bpf_xdp_adjust_head, bpf_xdp_store_bytes,
    },
};
use isis_common::{
    layout::probes::PROBE_PRIORITY,
    wire::{
        Packet,
        ethernet::{Mac, TAG_LEN, TYPE_AT, TYPE_VLAN},
        stamp::BASE_LEN,
        udp::{CHECKSUM_AT, Head, Sum, UDP_HEADER_LEN},
    },
};

use crate::{
    checksum,
    endpoint::{Addressed, Probed},
    packet::{Ingress, Skb, Xdp, opaque, succeeded},
};

pub trait Rewrite: Ingress {
    /// Whether a NIC may have taken a VLAN tag off without a trace.
    fn may_have_lost_tag(self) -> bool;
    fn put<const N: usize>(self, at: usize, octets: [u8; N]) -> Option<()>;
    /// Writes the reply's `head`, whose checksum lacks `change`, and readies the frame to leave by
    /// the port that it came by.
    fn send_back(self, request: Addressed, head: &mut Head, change: Sum) -> Option<Probed>;
}

/// Stores the headers and the reply, by calling `helper`.
#[inline(always)]
fn store(
    Addressed { datagram, payload_len, .. }: Addressed,
    head: &Head,
    helper: impl FnOnce(u32, *const u32, u32) -> i64,
) -> Option<()> {
    let len = (datagram.headers_len() + opaque(payload_len).min(BASE_LEN)) as u32;
    succeeded(helper(datagram.ip_at as u32, head.words(datagram, BASE_LEN).as_ptr(), len))
}

impl Rewrite for Xdp {
    #[inline(always)]
    fn may_have_lost_tag(self) -> bool {
        true
    }

    /// Headers, and the TLVs that matter, are in the first buffer.
    #[inline(always)]
    fn put<const N: usize>(self, at: usize, octets: [u8; N]) -> Option<()> {
        // SAFETY: `at` checked the bounds.
        self.at(at).map(|place| unsafe { *place = octets })
    }

    #[inline(always)]
    fn send_back(self, request: Addressed, head: &mut Head, change: Sum) -> Option<Probed> {
        let Addressed { datagram, payload_len, endpoint } = request;
        // A sender across a veth sums only the pseudo-header. It leaves the rest of the checksum to
        // the NIC, but a veth has none.
        let is_partial =
            head.checksum == head.pseudo_header(datagram.is_ipv6).folded().to_ne_bytes();
        if !is_partial && head.checksum != [0; 2] {
            head.checksum = change.applied_to(head.checksum);
        }
        self.swap_macs()?;
        if !(payload_len >= BASE_LEN
            && self.put_words(datagram.ip_at, head.words(datagram, BASE_LEN)))
        {
            // SAFETY: `store` bounds the length, and the helper only reads.
            store(request, head, |at, from, len| unsafe {
                bpf_xdp_store_bytes(self.0, at, from.cast_mut().cast(), len)
            })?;
        }
        if is_partial {
            let sum = checksum::sum(self, datagram.udp_at(), UDP_HEADER_LEN + payload_len, head);
            self.put(datagram.udp_at() + CHECKSUM_AT, sum.checksum())?;
        }
        if endpoint.vlan != 0 && !datagram.is_tagged() {
            self.push_tag(endpoint.vlan)?;
        }
        // As soon as any bond on the machine has an XDP program, the kernel lets a member's bond
        // choose the port for `XDP_TX`. It leaves a redirect alone. But many drivers, and all before
        // Linux 6.3, cannot redirect a frame that has several buffers.
        if endpoint.redirects_replies != 0 && self.is_single_buffer() {
            // SAFETY: the helper only notes the interface.
            unsafe { bpf_redirect(self.ifindex(), 0) };
            return Some(Probed::Redirected);
        }
        Some(Probed::Reflected)
    }
}

impl Xdp {
    #[inline(always)]
    fn is_single_buffer(self) -> bool {
        let len = opaque(self.length());
        // The verifier needs a bound on the offset.
        len < 1 << 14 && self.at::<0>(len).is_some()
    }

    /// The header's aligned words start two octets in, and end with the type.
    #[inline(always)]
    fn swap_macs(self) -> Option<()> {
        let (start, words) = (u32::from(u16::from_le_bytes(*self.peek(0)?)), &mut [0; 3]);
        self.peek_words(2, words).then_some(())?;
        let [ours, theirs, last] = *words;
        self.put(0, (theirs as u16).to_le_bytes())?;
        let swapped =
            [theirs >> 16 | last << 16, start | ours << 16, ours >> 16 | last & 0xffff_0000];
        self.put_words(2, &swapped).then_some(())
    }

    #[inline(always)]
    fn push_tag(self, vlan: u16) -> Option<()> {
        // SAFETY: the helper takes the program's own context.
        succeeded(unsafe { bpf_xdp_adjust_head(self.0, -(TAG_LEN as i32)) })?;
        self.put::<TYPE_AT>(0, *self.peek(TAG_LEN)?)?;
        self.put::<TAG_LEN>(TYPE_AT, bytemuck::must_cast([TYPE_VLAN.to_be(), vlan.to_be()]))
    }
}

/// This writes only through helpers. If the program had even one direct write, the kernel would
/// copy every cloned packet before running the program.
impl Rewrite for Skb {
    #[inline(always)]
    fn may_have_lost_tag(self) -> bool {
        false
    }

    #[inline(always)]
    fn put<const N: usize>(self, at: usize, octets: [u8; N]) -> Option<()> {
        // SAFETY: the helper takes the program's own context, and reads only the octets given.
        succeeded(unsafe {
            bpf_skb_store_bytes(self.0, at as u32, octets.as_ptr().cast(), N as u32, 0)
        })
    }

    /// A VLAN tag that was taken off is still in the packet's metadata, and leaves with the reply.
    #[inline(always)]
    fn send_back(self, request: Addressed, head: &mut Head, change: Sum) -> Option<Probed> {
        let checksum_at = (request.datagram.udp_at() + CHECKSUM_AT) as u32;
        let [ours, theirs]: [Mac; 2] = bytemuck::must_cast(*self.peek::<TYPE_AT>(0)?);
        self.put::<TYPE_AT>(0, bytemuck::must_cast([theirs, ours]))?;
        // SAFETY: each helper takes the program's own context, which outlives the run, and `store`
        // bounds the length.
        unsafe {
            // A request that was split from a burst has the rest of the burst behind it.
            let end = request.datagram.payload_at() + request.payload_len;
            if self.length() > end {
                succeeded(bpf_skb_change_tail(self.0, end as u32, 0))?;
            }
            store(request, head, |at, from, len| {
                bpf_skb_store_bytes(self.0, at, from.cast(), len, 0)
            })?;
            // This leaves alone a checksum that is zero, or that is yet to be completed.
            let (change, flags) = (change.folded().into(), BPF_F_MARK_MANGLED_0.into());
            succeeded(bpf_l4_csum_replace(self.0, checksum_at, 0, change, flags))?;
            (*self.0).priority = PROBE_PRIORITY;
            bpf_redirect(self.ifindex(), 0);
        }
        Some(Probed::Redirected)
    }
}
