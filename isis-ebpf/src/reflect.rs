//! The STAMP and TWAMP Light reflector. Each request is rewritten in place into its reply, so a
//! reply is never longer than its request.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use isis_common::{
    counters::Refusal,
    layout::probes::{REFLECTED_PER_WINDOW, Reflections, WINDOWS_PER_SECOND},
    wire::{
        ethernet::HEADER_LEN,
        stamp::{self, BASE_LEN, FIRST_USER_PORT, RequestKind, tlv},
        udp::{Datagram, Head, Sum, differences},
    },
};

use crate::{
    atomic::count_one,
    endpoint::{Addressed, Probed},
    maps,
    packet::opaque,
    rewrite::Rewrite,
};

/// Later TLVs go back unchanged. The sender has set their U flags, so they count as not recognised.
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
        Ok(change) => Some(packet.send_back(request, head, change).unwrap_or(Probed::Consumed)),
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
        true => packet.read_u16(HEADER_LEN)? & 0xfff,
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
    let has_tlv = starts_with_tlv(packet, request);
    let kind = stamp::kind_of(base, payload_len, has_tlv, endpoint.reflector_id, now)?;
    let change = match has_tlv || kind == RequestKind::Stamp {
        true => answer_tlvs(packet, request)?,
        false => Sum::default(),
    };
    check_rate(counts, now)?;

    let ttl = head.reverse(is_ipv6, REPLY_TTL);
    let [base @ .., _, _, _] = &mut head.payload;
    let change = change.without(base);
    *base = stamp::reply(base, kind, endpoint.reflector_id, now, ttl);
    Ok(change.with(base))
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

/// Whether the octet after the base packet has the U flag, which a STAMP sender sets on every TLV.
#[inline(always)]
fn starts_with_tlv(packet: impl Rewrite, request: Addressed) -> bool {
    request.payload_len >= BASE_LEN + tlv::HEADER_LEN
        && packet
            .read(request.datagram.payload_at() + BASE_LEN)
            .is_some_and(|[flags]| flags & tlv::UNRECOGNIZED != 0)
}

/// Rewrites the request's TLVs in the packet. Returns the sum of the changes.
#[inline(always)]
fn answer_tlvs(packet: impl Rewrite, request: Addressed) -> Result<Sum, Refusal> {
    let (payload_at, mut at, mut change) =
        (request.datagram.payload_at(), BASE_LEN, Sum::default());
    for _ in 0..MOST_TLVS {
        if at >= FARTHEST_TLV || at >= request.payload_len {
            break;
        }
        // The mask changes nothing. The verifier of Linux 6.1 loses the bound without it.
        at = opaque(at) % FARTHEST_TLV;
        let (left, mut asked) = (request.payload_len - at, [0; tlv::START_LEN]);
        match packet.peek(payload_at + at) {
            Some(octets) if left >= tlv::START_LEN => asked = *octets,
            _ if packet.copy(payload_at + at, left.min(tlv::START_LEN), &mut asked) => {}
            _ => break,
        }
        let Some(reply) = stamp::reply_tlv(asked, left, request.endpoint.reflector_id)? else {
            break;
        };
        // In a TLV that is shorter than `START_LEN`, only the flags can change.
        let written = match left >= tlv::START_LEN {
            true => packet.put(payload_at + at, reply),
            false => packet.put(payload_at + at, [reply[0]]),
        };
        if written.is_none() {
            break;
        }
        // At an odd offset, each octet lies in the other half of its word.
        let words = |octets| {
            bytemuck::must_cast::<_, [u32; 2]>(
                u64::from_ne_bytes(octets).rotate_left(at as u32 % 2 * 8),
            )
        };
        change = change.without(&words(asked)).with(&words(reply));
        if reply[0] & tlv::MALFORMED != 0 {
            break;
        }
        at += tlv::HEADER_LEN + usize::from(u16::from_be_bytes([asked[2], asked[3]]));
    }
    Ok(change)
}
