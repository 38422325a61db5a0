//! The STAMP and TWAMP Light reflector. Each request is rewritten in place into its reply, so a
//! reply is never longer than its request.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use isis_common::{
    counters::Refusal,
    layout::probes::{REFLECTED_PER_WINDOW, Reflections, WINDOWS_PER_SECOND},
    wire::{
        ethernet::HEADER_LEN,
        stamp::{self, BASE_LEN, Form, tlv},
        udp::{Datagram, Head, Sum, differences},
    },
};

use crate::{
    endpoint::{Addressed, Probed},
    maps,
    packet::opaque,
    rewrite::Rewrite,
};

/// Services that answer any packet, such as other reflectors, have ports below this. Answering them
/// could start an endless exchange.
const FIRST_USER_PORT: u16 = 1024;
/// TLVs after these go back as they came, which says that they were not recognised.
const MOST_TLVS: usize = 8;
/// Larger than any frame. The verifier needs a bound on the offset.
const FARTHEST_TLV: usize = 1 << 14;
const REPLY_TTL: u8 = 255;

/// `None` leaves the frame, unchanged, to the kernel.
#[inline(always)]
pub fn reflect(packet: impl Rewrite, request: Addressed, head: &mut Head) -> Option<Probed> {
    let endpoint = request.endpoint;
    if !is_for_us(packet, request)? {
        return None;
    }
    let counts = maps::reflections.get_ptr_mut(endpoint.slot)?;
    // SAFETY: the helper takes no arguments.
    let now =
        stamp::ntp_timestamp(unsafe { bpf_ktime_get_ns() }.wrapping_add(endpoint.clock_offset));
    match answer(packet, request, head, counts, now) {
        Ok(change) => Some(
            packet
                .send_back(request, head, change)
                .map_or(Probed::Consumed, |()| Probed::Reflected),
        ),
        Err(refusal) => {
            // SAFETY: the counters are map memory, one for each refusal and in their order.
            unsafe { count_one((&raw mut (*counts).refused).cast::<u64>().add(refusal as usize)) };
            // The other refused packets may be meant for a program on this host.
            matches!(refusal, Refusal::OtherMember | Refusal::Rate).then_some(Probed::Consumed)
        }
    }
}

/// Whether the frame is unicast to this host, on the VLAN of the address. If we answered a frame
/// that was only flooded here, the switch would learn another host's MAC address on our port.
#[inline(always)]
fn is_for_us(
    packet: impl Rewrite,
    Addressed { datagram, endpoint, .. }: Addressed,
) -> Option<bool> {
    let &[a, b, _, _, _, _, source] = packet.peek(0)?;
    let rest = &mut [0];
    let destination = packet
        .peek_words(2, rest)
        .then(|| u64::from(rest[0]) << 16 | u64::from(u16::from_le_bytes([a, b])))?;
    let is_between_stations =
        source & 1 == 0 && (destination == endpoint.macs[0] || destination == endpoint.macs[1]);
    let vlan = match datagram.is_tagged() {
        true => u16::from_be_bytes(packet.read(HEADER_LEN)?) & 0xfff,
        false if packet.may_have_lost_tag() => endpoint.vlan,
        false => 0,
    };
    Some(is_between_stations && vlan | packet.stripped_vlan() as u16 == endpoint.vlan)
}

/// Turns `head` into the reply's. Returns the sum of the changes that UDP's checksum covers.
#[inline(always)]
fn answer(
    packet: impl Rewrite,
    request: Addressed,
    head: &mut Head,
    counts: *mut Reflections,
    now: u64,
) -> Result<Sum, Refusal> {
    let Addressed { datagram: Datagram { is_ipv6, .. }, payload_len, endpoint } = request;
    let (source, ours) = (&head.source(is_ipv6), &head.destination(is_ipv6));
    if differences(source, ours, &endpoint.mask) != 0 {
        return Err(Refusal::OffLink);
    } else if head.ports()[0] < FIRST_USER_PORT || differences(source, ours, &[u32::MAX; 4]) == 0 {
        return Err(Refusal::Reflector);
    }
    let [base @ .., _, _, _] = &head.payload;
    let form = stamp::form_of(base, payload_len, endpoint.reflector_id, now)?;
    let change = if form == Form::Stamp { answer_tlvs(packet, request)? } else { Sum::default() };
    check_rate(counts, now)?;

    let ttl = head.reverse(is_ipv6, REPLY_TTL);
    let [base @ .., _, _, _] = &mut head.payload;
    let change = change.without(base);
    *base = stamp::reply(base, form, endpoint.reflector_id, now, ttl);
    Ok(change.with(base))
}

/// Adds one atomically, and returns the count before. `core` has no such operation for BPF.
///
/// # Safety
/// `count` must be valid and aligned.
#[inline(always)]
unsafe fn count_one(count: *mut u64) -> u64 {
    let mut value = 1;
    // SAFETY: the caller vouches for the pointer.
    unsafe {
        core::arch::asm!(
            "{0} = atomic_fetch_add((u64 *)({1} + 0), {0})",
            inout(reg) value,
            in(reg) count,
            options(nostack),
        )
    };
    value
}

/// Limits the rate of a member's replies. If several CPUs start a new window at the same moment,
/// the limit is off by one request for each.
#[inline(always)]
fn check_rate(counts: *mut Reflections, now: u64) -> Result<(), Refusal> {
    // SAFETY: the fields are map memory, aligned, and each is read and written whole.
    unsafe {
        let turn = count_one(&raw mut (*counts).offered);
        let window = now / ((1 << 32) / WINDOWS_PER_SECOND);
        if (*counts).window != window {
            ((*counts).offered_before, (*counts).window) = (turn, window);
        }
        if turn < (*counts).offered_before + REFLECTED_PER_WINDOW {
            Ok(())
        } else {
            Err(Refusal::Rate)
        }
    }
}

/// Returns the sum of what it changed.
#[inline(always)]
fn answer_tlvs(packet: impl Rewrite, request: Addressed) -> Result<Sum, Refusal> {
    let (payload_at, mut at, mut change) =
        (request.datagram.payload_at(), BASE_LEN, Sum::default());
    for _ in 0..MOST_TLVS {
        at = opaque(at);
        if at > FARTHEST_TLV || at + 8 > request.payload_len {
            break;
        }
        let Some(asked) = packet.read(payload_at + at) else { break };
        if let Some(reply) = stamp::reply_tlv(asked, request.endpoint.reflector_id)?
            && packet.put(payload_at + at, reply).is_some()
        {
            // At an odd offset, each octet lies in the other half of its word.
            let words = |octets| {
                bytemuck::must_cast::<_, [u32; 2]>(
                    u64::from_ne_bytes(octets).rotate_left(at as u32 % 2 * 8),
                )
            };
            change = change.without(&words(asked)).with(&words(reply));
        }
        at += tlv::HEADER_LEN + usize::from(u16::from_be_bytes([asked[2], asked[3]]));
    }
    Ok(change)
}
