//! Telling the daemon of the answers to our probes, and of the neighbours that are heard.

use aya_ebpf::{Global, bindings::BPF_RB_NO_WAKEUP, helpers::generated::bpf_ktime_get_ns};
use isis_common::{
    layout::probes::{OVERHEARD_LEN, ReturnKind},
    wire::{
        echo,
        ethernet::{self, TAG_LEN, TYPE_AT, TYPE_IPV4, TYPE_IPV6, TYPE_VLAN},
        icmp::{self, TYPE_ARP, v4, v6},
        udp::{HEAD_PAYLOAD_LEN, Head, ipv4, ipv6},
    },
};

use crate::{checksum, endpoint::Probed, maps, packet::Ingress};

/// A random number that this run's probes carry. It is 0 on a host that sends none, and the verifier
/// then removes this module.
#[unsafe(no_mangle)]
static TOKEN: Global<u64> = Global::new(0);

/// For a packet that is not UDP. `None` unless it is one of the few kinds that concern the probes.
#[inline(always)]
pub fn other_than_udp(packet: impl Ingress) -> Option<Probed> {
    if TOKEN.load() == 0 {
        return None;
    }
    let (mut ether_type, mut at) =
        (u16::from_be_bytes(*packet.peek(TYPE_AT)?), ethernet::HEADER_LEN);
    if ether_type == TYPE_VLAN {
        (ether_type, at) = (u16::from_be_bytes(packet.read(at + 2)?), at + TAG_LEN);
    }
    match ether_type {
        TYPE_IPV4 if packet.read(at + ipv4::PROTOCOL_AT)? == [v4::PROTOCOL] => {
            match packet.read(at + ipv4::HEADER_LEN)? {
                [v4::ECHO_REPLY] => {
                    let total_len = usize::from(u16::from_be_bytes(packet.read(at + 2)?));
                    ping_reply(
                        packet,
                        at + ipv4::HEADER_LEN,
                        total_len.checked_sub(ipv4::HEADER_LEN)?,
                    )
                }
                [v4::REDIRECT] => Some(overhear(packet)),
                _ => None,
            }
        }
        TYPE_IPV6 if packet.read(at + ipv6::NEXT_HEADER_AT)? == [v6::PROTOCOL] => {
            match packet.read(at + ipv6::HEADER_LEN)? {
                [v6::ECHO_REPLY] => {
                    let len = u16::from_be_bytes(packet.read(at + 4)?);
                    ping_reply(packet, at + ipv6::HEADER_LEN, len.into())
                }
                [v6::NEIGHBOR_SOLICITATION..=v6::REDIRECT] => Some(overhear(packet)),
                _ => None,
            }
        }
        TYPE_ARP => Some(overhear(packet)),
        echo::TYPE_BROADCAST if has_token(packet, at) => {
            let len = packet.length().checked_sub(at)?.min(HEAD_PAYLOAD_LEN);
            Some(consume(packet, ReturnKind::Broadcast, at, len))
        }
        _ => None,
    }
}

#[inline(always)]
fn ping_reply(packet: impl Ingress, icmp_at: usize, len: usize) -> Option<Probed> {
    let (at, len) = (icmp_at + icmp::HEADER_LEN, len.checked_sub(icmp::HEADER_LEN)?);
    has_token(packet, at).then(|| consume(packet, ReturnKind::Ping, at, len))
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
        packet.copy(at, len.min(HEAD_PAYLOAD_LEN), &mut message.payload);
        // The daemon reads the ring at each round, and can tell when it has been full.
        entry.submit(BPF_RB_NO_WAKEUP.into());
    }
    Probed::Consumed
}

/// ARP, neighbour discovery and redirects go on to the kernel. Even the answer to our own ARP probe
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
