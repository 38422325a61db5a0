//! Telling the daemon of the answers to our probes, and of the neighbours that are heard.

use aya_ebpf::{Global, bindings::BPF_RB_NO_WAKEUP, helpers::generated::bpf_ktime_get_ns};
use isis_common::{
    layout::probes::{OVERHEARD_LEN, ReturnKind},
    wire::{
        echo,
        ethernet::{Mac, as_number},
        icmp::{self, v4, v6},
        udp::{HEAD_PAYLOAD_LEN, Head, ipv4, ipv6},
    },
};

use crate::{checksum, endpoint::Probed, maps, packet::Ingress};

/// A random number that this run's probes carry. It is 0 on a host that sends none, and the verifier
/// then removes this module.
#[unsafe(no_mangle)]
static TOKEN: Global<u64> = Global::new(0);

/// Like the three functions below, this returns `None` for a packet that does not concern the probes.
#[inline(always)]
pub fn icmp_v4(packet: impl Ingress, ip_at: usize) -> Option<Probed> {
    let icmp_at = ip_at + ipv4::HEADER_LEN;
    match packet.read(icmp_at)? {
        [v4::ECHO_REPLY] if has_token(packet, icmp_at + icmp::HEADER_LEN) => {
            let total_len = usize::from(packet.read_u16(ip_at + 2)?);
            ping_reply(packet, icmp_at, total_len.checked_sub(ipv4::HEADER_LEN)?)
        }
        [v4::REDIRECT] => neighbor_message(packet),
        _ => None,
    }
}

#[inline(always)]
pub fn icmp_v6(packet: impl Ingress, ip_at: usize) -> Option<Probed> {
    let icmp_at = ip_at + ipv6::HEADER_LEN;
    match packet.read(icmp_at)? {
        [v6::ECHO_REPLY] if has_token(packet, icmp_at + icmp::HEADER_LEN) => {
            ping_reply(packet, icmp_at, packet.read_u16(ip_at + 4)?.into())
        }
        [v6::NEIGHBOR_SOLICITATION..=v6::REDIRECT] => neighbor_message(packet),
        _ => None,
    }
}

#[inline(always)]
pub fn broadcast(packet: impl Ingress, at: usize) -> Option<Probed> {
    let len = has_token(packet, at).then(|| packet.length())?.checked_sub(at)?;
    Some(consume(packet, ReturnKind::Broadcast, at, len.min(HEAD_PAYLOAD_LEN)))
}

/// For ARP, neighbour discovery and redirects.
#[inline(always)]
pub fn neighbor_message(packet: impl Ingress) -> Option<Probed> {
    (TOKEN.load() != 0).then(|| overhear(packet))
}

#[inline(always)]
fn ping_reply(packet: impl Ingress, icmp_at: usize, len: usize) -> Option<Probed> {
    let len = len.checked_sub(icmp::HEADER_LEN)?;
    Some(consume(packet, ReturnKind::Ping, icmp_at + icmp::HEADER_LEN, len))
}

#[inline(always)]
pub fn has_token(packet: impl Ingress, payload_at: usize) -> bool {
    let token = TOKEN.load();
    token != 0 && packet.read(payload_at + echo::TOKEN_AT).map(u64::from_ne_bytes) == Some(token)
}

/// Reports a probe of ours whose payload has `len` octets from `at`.
#[inline(never)]
pub fn consume(packet: impl Ingress, kind: ReturnKind, at: usize, len: usize) -> Probed {
    // SAFETY: the helper takes no arguments.
    let received_ns = unsafe { bpf_ktime_get_ns() };
    let sum = checksum::sum(packet, at, len, &mut Head::default()).folded();
    if let Some(mut entry) = maps::returns.reserve(0) {
        let message = entry.write(bytemuck::Zeroable::zeroed());
        (message.received_ns, message.ifindex) = (received_ns, packet.ifindex());
        (message.kind, message.len, message.sum) = (kind as u32, len as u32, sum.into());
        message.source = packet.peek(size_of::<Mac>()).map_or(0, |&mac| as_number(mac));
        packet.copy(at, len.min(HEAD_PAYLOAD_LEN), &mut message.payload);
        // The daemon reads the ring at each round, and can tell when it has been full.
        entry.submit(BPF_RB_NO_WAKEUP.into());
    }
    Probed::Consumed
}

/// The frame goes on to the kernel. Even the answer to our own ARP probe
/// does, since it looks like the answer to the host's own check for a duplicate address.
#[inline(never)]
fn overhear(packet: impl Ingress) -> Probed {
    if let Some(mut entry) = maps::overheard.reserve(0) {
        let message = entry.write(bytemuck::Zeroable::zeroed());
        // SAFETY: the helper takes no arguments.
        message.received_ns = unsafe { bpf_ktime_get_ns() };
        (message.ifindex, message.stripped_vlan) = (packet.ifindex(), packet.stripped_vlan());
        packet.copy(0, packet.length().min(OVERHEARD_LEN), &mut message.frame);
        entry.submit(BPF_RB_NO_WAKEUP.into());
    }
    Probed::NotOurs
}
