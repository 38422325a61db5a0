//! Probes on their way in: our own coming back, and those of others that want an answer.

use aya_ebpf::Global;
use isis_common::{
    layout::probes::{ReturnKind, SENDER_PORTS},
    wire::{
        ethernet::{self, Payload, TYPE_AT, TYPE_MPLS},
        stamp::BASE_LEN,
        udp::{Datagram, Head, LENGTH_AT, UDP_HEADER_LEN, differences},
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

#[inline(always)]
pub fn probe_or_listen(packet: impl Rewrite) -> Probed {
    let Some(datagram) = Datagram::find(&packet) else {
        return match ethernet::classify(&packet) {
            Payload::Other => answer::other_than_udp(packet).unwrap_or(Probed::NotOurs),
            _ => listen_apart(packet),
        };
    };
    let (echo, sender, reflector) = (ECHO_PORT.load(), SENDER_PORT.load(), REFLECTOR_PORT.load());
    let Some([_, port @ 1..=u16::MAX]) = datagram.ports(&packet) else { return Probed::NotOurs };
    let is_request = reflector != 0 && port == reflector;
    let is_return = port == echo || (sender != 0 && port.wrapping_sub(sender) < SENDER_PORTS);
    if (is_request || is_return)
        && let Some(burst) = packet.as_burst()
    {
        return match datagram.is_ipv6 {
            false => split::<false>(burst, datagram.ip_at),
            true => split::<true>(burst, datagram.ip_at),
        };
    }
    // A function for each family has its offsets as constants, and fits the stack.
    match datagram.is_ipv6 {
        false if is_request => request::<false>(packet, datagram.ip_at),
        true if is_request => request::<true>(packet, datagram.ip_at),
        _ if is_return => returned(packet, datagram, port == echo).unwrap_or(Probed::NotOurs),
        _ => Probed::NotOurs,
    }
}

/// Listening, steering and reflecting each take much of the stack, so none may run on top of another.
#[inline(always)]
pub fn steer_apart(packet: impl Pop) -> Steered {
    #[inline(never)]
    fn labelled(packet: impl Pop) -> Steered {
        steer(packet)
    }
    match packet.peek(TYPE_AT).map(|&octets| u16::from_be_bytes(octets)) {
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

#[inline(always)]
fn returned(packet: impl Rewrite, datagram: Datagram, is_echo: bool) -> Option<Probed> {
    let (kind, is_ours) = match (is_echo, datagram.is_ipv6) {
        (true, _) => (ReturnKind::Echo, answer::has_token(packet, datagram.payload_at())),
        (false, false) => (ReturnKind::Reflected, is_reply::<false>(packet, datagram.ip_at)),
        (false, true) => (ReturnKind::Reflected, is_reply::<true>(packet, datagram.ip_at)),
    };
    let len = usize::from(u16::from_be_bytes(packet.read(datagram.udp_at() + LENGTH_AT)?));
    let len = len.checked_sub(UDP_HEADER_LEN)?;
    is_ours.then(|| answer::consume(packet, kind, datagram.payload_at(), len))
}
