//! Probes on their way in: our own coming back, and those of others that want an answer.

use aya_ebpf::{Global, bindings::BPF_RB_NO_WAKEUP, helpers::generated::bpf_ktime_get_ns};
use isis_common::{
    layout::probes::Return,
    wire::{
        echo,
        ethernet::{self, Payload, TYPE_AT, TYPE_MPLS},
        stamp::BASE_LEN,
        udp::{Datagram, HEAD_PAYLOAD_LEN, Head, differences},
    },
};

use crate::{
    endpoint::{Addressed, Probed},
    listen::listen,
    maps,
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
            Payload::Other => Probed::NotOurs,
            _ => listen_apart(packet),
        };
    };
    let (echo, sender, reflector) = (ECHO_PORT.load(), SENDER_PORT.load(), REFLECTOR_PORT.load());
    let Some([_, port @ 1..=u16::MAX]) = datagram.ports(&packet) else { return Probed::NotOurs };
    let is_request = reflector != 0 && port == reflector;
    let is_return = port == echo || port == sender;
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
        false if is_return => returned::<false>(packet, datagram.ip_at),
        true if is_return => returned::<true>(packet, datagram.ip_at),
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

#[inline(never)]
fn returned<const IPV6: bool>(packet: impl Rewrite, ip_at: usize) -> Probed {
    let head = &mut Head::default();
    let Some(Addressed { endpoint, .. }) =
        Addressed::load(packet, Datagram { ip_at, is_ipv6: IPV6 }, head, HEAD_PAYLOAD_LEN)
    else {
        return Probed::NotOurs;
    };
    let token = [head.payload[echo::TOKEN_AT / 4], head.payload[echo::TOKEN_AT / 4 + 1]];
    let is_ours = match head.ports() {
        [_, echo::PORT] => {
            endpoint.token != 0 && endpoint.token == bytemuck::must_cast::<_, u64>(token)
        }
        _ => differences(&head.source(IPV6), &endpoint.peer, &[u32::MAX; 4]) == 0,
    };
    if !is_ours {
        return Probed::NotOurs;
    }
    if let Some(mut entry) = maps::returns.reserve(0) {
        entry.write(Return {
            // SAFETY: the helper takes no arguments.
            received_ns: unsafe { bpf_ktime_get_ns() },
            ifindex: packet.ifindex(),
            port: head.ports()[1].into(),
            payload: head.payload,
        });
        // The daemon reads the ring at each round, and can tell when it has been full.
        entry.submit(BPF_RB_NO_WAKEUP.into());
    }
    Probed::Consumed
}
