//! Probes on their way in: our own coming back, and those of others that want an answer.

use aya_ebpf::Global;
use isis_common::{
    layout::probes::{ReturnKind, SENDER_PORTS},
    wire::{
        echo,
        ethernet::{HEADER_LEN, TAG_LEN, TYPE_AT, TYPE_IPV4, TYPE_IPV6, TYPE_MPLS, TYPE_VLAN},
        icmp,
        stamp::BASE_LEN,
        udp::{self, Datagram, Head, LENGTH_AT, UDP_HEADER_LEN, differences, ipv4, ipv6},
    },
};

use crate::{
    answer,
    endpoint::{Addressed, Probed},
    listen::listen,
    reflect::reflect,
    rewrite::Rewrite,
    split::split,
    steer::{Pop, Steered, steer},
};

/// The UDP ports at which echoes, replies and requests arrive; 0 for what is off. They are fixed at
/// load time, so the verifier removes the reflector from a host that only probes.
#[unsafe(no_mangle)]
static ECHO_PORT: Global<u16> = Global::new(0);
#[unsafe(no_mangle)]
static SENDER_PORT: Global<u16> = Global::new(0);
#[unsafe(no_mangle)]
static REFLECTOR_PORT: Global<u16> = Global::new(0);

/// This runs on every packet of the host. Each branch is compiled with its offsets as constants, and
/// reads only the type, the protocol and a port before it lets other traffic go.
#[inline(always)]
pub fn probe_or_listen(packet: impl Rewrite) -> Probed {
    by_tag(packet).unwrap_or(Probed::NotOurs)
}

#[inline(always)]
fn by_tag(packet: impl Rewrite) -> Option<Probed> {
    match packet.peek_u16(TYPE_AT)? {
        TYPE_VLAN => by_type(packet, packet.read_u16(TYPE_AT + TAG_LEN)?, HEADER_LEN + TAG_LEN),
        ether_type => by_type(packet, ether_type, HEADER_LEN),
    }
}

#[inline(always)]
fn by_type(packet: impl Rewrite, ether_type: u16, at: usize) -> Option<Probed> {
    match ether_type {
        TYPE_IPV4 => match packet.read(at + ipv4::PROTOCOL_AT)? {
            [udp::PROTOCOL] => by_port(packet, Datagram { ip_at: at, is_ipv6: false }),
            [icmp::v4::PROTOCOL] => answer::icmp_v4(packet, at),
            _ => None,
        },
        TYPE_IPV6 => match packet.read(at + ipv6::NEXT_HEADER_AT)? {
            [udp::PROTOCOL] => by_port(packet, Datagram { ip_at: at, is_ipv6: true }),
            [icmp::v6::PROTOCOL] => answer::icmp_v6(packet, at),
            _ => None,
        },
        icmp::TYPE_ARP => answer::neighbor_message(packet),
        echo::TYPE_BROADCAST => answer::broadcast(packet, at),
        _ => Some(listen_apart(packet)),
    }
}

#[inline(always)]
fn by_port(packet: impl Rewrite, datagram: Datagram) -> Option<Probed> {
    let port = datagram.destination_port(&packet).filter(|&port| port != 0)?;
    let (echo, sender, reflector) = (ECHO_PORT.load(), SENDER_PORT.load(), REFLECTOR_PORT.load());
    let is_request = reflector != 0 && port == reflector;
    if !(is_request || port == echo || (sender != 0 && port.wrapping_sub(sender) < SENDER_PORTS)) {
        return None;
    }
    // A function for each family has its offsets as constants, and fits the stack.
    Some(match (packet.as_burst(), datagram.is_ipv6) {
        (Some(burst), false) => split::<false>(burst, datagram.ip_at),
        (Some(burst), true) => split::<true>(burst, datagram.ip_at),
        (None, false) if is_request => request::<false>(packet, datagram.ip_at),
        (None, true) if is_request => request::<true>(packet, datagram.ip_at),
        (None, false) => returned::<false>(packet, datagram.ip_at, port == echo),
        (None, true) => returned::<true>(packet, datagram.ip_at, port == echo),
    })
}

/// Listening, steering and reflecting each take much of the stack, so none may run on top of another.
#[inline(always)]
pub fn steer_apart(packet: impl Pop) -> Steered {
    #[inline(never)]
    fn labelled(packet: impl Pop) -> Steered {
        steer(packet)
    }
    match packet.peek_u16(TYPE_AT) {
        Some(TYPE_MPLS) => labelled(packet),
        _ => Steered::NotOurs,
    }
}

#[inline(never)]
fn listen_apart(packet: impl Rewrite) -> Probed {
    listen(packet);
    Probed::NotOurs
}

#[inline(never)]
fn request<const IPV6: bool>(packet: impl Rewrite, ip_at: usize) -> Probed {
    let head = &mut Head::default();
    match Addressed::load(packet, Datagram { ip_at, is_ipv6: IPV6 }, head, BASE_LEN) {
        Some(request) if request.endpoint.reflector_id != 0 => {
            reflect(packet, request, head).unwrap_or(Probed::NotOurs)
        }
        _ => Probed::NotOurs,
    }
}

/// A reflector's reply has no room for our token, so it is known by its port and its two addresses.
#[inline(never)]
fn is_reply<const IPV6: bool>(packet: impl Rewrite, ip_at: usize) -> bool {
    let head = &mut Head::default();
    Addressed::load(packet, Datagram { ip_at, is_ipv6: IPV6 }, head, 0).is_some_and(|reply| {
        differences(&head.source(IPV6), &reply.endpoint.peer, &[u32::MAX; 4]) == 0
    })
}

#[inline(never)]
fn returned<const IPV6: bool>(packet: impl Rewrite, ip_at: usize, is_echo: bool) -> Probed {
    let datagram = Datagram { ip_at, is_ipv6: IPV6 };
    let (kind, is_ours) = match is_echo {
        true => (ReturnKind::Echo, answer::has_token(packet, datagram.payload_at())),
        false => (ReturnKind::Reflected, is_reply::<IPV6>(packet, ip_at)),
    };
    let len = packet.read_u16(datagram.udp_at() + LENGTH_AT);
    match len.and_then(|len| usize::from(len).checked_sub(UDP_HEADER_LEN)) {
        Some(len) if is_ours => answer::consume(packet, kind, datagram.payload_at(), len),
        _ => Probed::NotOurs,
    }
}
