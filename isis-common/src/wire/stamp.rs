//! Unauthenticated test packets of STAMP (RFC 8762, 8972) and TWAMP Light (RFC 5357), with the
//! micro sessions of RFC 9534 and RFC 9533.

use crate::{counters::Refusal, layout::lsp::NANOS_PER_SECOND};

pub const PORT: u16 = 862;
/// Services that answer any packet, such as other reflectors, usually have ports below this.
/// Answering them could start an endless exchange.
pub const FIRST_USER_PORT: u16 = 1024;

/// STAMP's packets in both directions, without TLVs.
pub const BASE_LEN: usize = 44;
/// TWAMP's reply ends with the sender's TTL.
const SHORTEST_REPLY: usize = SENDER_TTL_AT + 1;

pub const TIMESTAMP_AT: usize = 4;
pub const ERROR_ESTIMATE_AT: usize = 12;
/// The sender's id in a TWAMP request. The reflector's id follows it.
pub const SENDER_MICRO_ID_AT: usize = 16;

/// These are in replies only.
pub const RECEIVE_TIMESTAMP_AT: usize = 16;
pub const SENDER_TIMESTAMP_AT: usize = 28;
pub const SENDER_TTL_AT: usize = 40;

/// Not synchronised, in NTP's format, and good to 2⁻¹⁰ s (RFC 4656 section 4.1.2).
pub const ERROR_ESTIMATE: u16 = 22 << 8 | 1;
/// In an error estimate: the timestamps are in PTP's format.
pub const PTP_FORMAT: u16 = 0x4000;

pub mod tlv {
    pub const HEADER_LEN: usize = 4;
    /// The header and the first four octets of the value: all that the reflector reads or changes.
    pub const START_LEN: usize = 8;
    /// The U flag. A sender sets it, and a reflector clears it in each TLV that it knows.
    pub const UNRECOGNIZED: u8 = 0x80;
    /// The M flag.
    pub const MALFORMED: u8 = 0x40;
    /// The I flag.
    pub const FAILED_INTEGRITY: u8 = 0x20;
    /// A sender may not use a TLV that comes back with any of these flags.
    pub const NOT_USABLE: u8 = UNRECOGNIZED | MALFORMED | FAILED_INTEGRITY;
    pub const EXTRA_PADDING: u8 = 1;
    pub const MICRO_SESSION: u8 = 11;
    pub const MICRO_SESSION_LEN: u8 = 4;
}

/// From nanoseconds since 1900. The seconds wrap in 2036, as NTP's do.
#[inline(always)]
pub const fn ntp_timestamp(ns: u64) -> u64 {
    let (seconds, rest) = (ns / NANOS_PER_SECOND, ns % NANOS_PER_SECOND);
    seconds << 32 | (rest * (u64::MAX / NANOS_PER_SECOND)) >> 32
}

/// The first [`BASE_LEN`] octets of a packet, with zeros for those that it lacks. Each word is in
/// the order of the wire.
pub type Base = [u32; BASE_LEN / 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    /// STAMP, or TWAMP that is padded to STAMP's length. The same reply serves both.
    Stamp,
    /// TWAMP with RFC 9533's ids.
    MicroTwamp,
    /// TWAMP that is shorter than any STAMP packet.
    ShortTwamp,
}

/// What kind of request this is, or why the member `id` does not answer it.
///
/// The three kinds share a port and have no type field. RFC 9533's ids lie in octets that STAMP
/// must ignore and that are padding in TWAMP. So ids that fit this member are answered, in reply
/// octets that the other senders ignore. Ids of another member cause a refusal only if nothing
/// else in the request looks like STAMP or padding.
#[inline(always)]
pub fn kind_of(
    request: &Base,
    len: usize,
    starts_with_tlv: bool,
    id: u16,
    now: u64,
) -> Result<RequestKind, Refusal> {
    let word = |at: usize| u32::from_be(request[at / 4]);
    let is_near = |earlier: u32, later: u32| earlier != 0 && later.wrapping_sub(earlier) <= 1;
    // Two reflectors must not answer each other for ever. A reply has a receive timestamp just
    // before its transmit timestamp. A reply to one of our replies also repeats our own time.
    if is_near(word(RECEIVE_TIMESTAMP_AT), word(TIMESTAMP_AT))
        || is_near(word(SENDER_TIMESTAMP_AT), (now >> 32) as u32)
    {
        return Err(Refusal::Reflector);
    }
    let (session_id, ids) = (word(ERROR_ESTIMATE_AT) as u16, word(SENDER_MICRO_ID_AT));
    let may_have_ids = session_id == 0 && ids >> 16 != 0;
    let after_ids = request[SENDER_MICRO_ID_AT / 4 + 1..].iter().fold(0, |all, word| all | word);
    if len < SHORTEST_REPLY || (may_have_ids && after_ids == 0 && len < BASE_LEN) {
        Err(Refusal::TooShort)
    } else if len < BASE_LEN {
        Ok(RequestKind::ShortTwamp)
    } else if may_have_ids && is_for(ids as u16, id) {
        Ok(RequestKind::MicroTwamp)
    } else if may_have_ids && after_ids == 0 && !starts_with_tlv {
        Err(Refusal::OtherMember)
    } else {
        Ok(RequestKind::Stamp)
    }
}

/// A sender that does not know the reflector's id leaves it zero.
#[inline(always)]
const fn is_for(asked: u16, id: u16) -> bool {
    asked == 0 || asked == id
}

/// A stateless reflector's reply. Its receive and transmit timestamps are the same.
#[inline(always)]
pub fn reply(request: &Base, kind: RequestKind, id: u16, now: u64, ttl: u8) -> Base {
    let [sequence, sent_seconds, sent_fraction, error_and_session, ids, ..] = *request;
    let (error_and_session, ids) = (u32::from_be(error_and_session), u32::from_be(ids));
    let (session, sender_id, reflector_id) = match kind {
        RequestKind::Stamp => (error_and_session & 0xffff, 0, 0),
        RequestKind::MicroTwamp => (0, ids >> 16, id.into()),
        RequestKind::ShortTwamp => (0, 0, 0),
    };
    let (seconds, fraction) = (((now >> 32) as u32).to_be(), (now as u32).to_be());
    [
        sequence,
        seconds,
        fraction,
        (u32::from(ERROR_ESTIMATE) << 16 | session).to_be(),
        seconds,
        fraction,
        sequence,
        sent_seconds,
        sent_fraction,
        (error_and_session & 0xffff_0000 | sender_id).to_be(),
        (u32::from(ttl) << 24 | reflector_id).to_be(),
    ]
}

/// The start of a TLV as it goes back (RFC 8972 section 4). `left` octets of the packet remain from
/// the TLV on, and `asked` has zeros beyond them. `None` if this is no TLV, but padding of zeros.
#[inline(always)]
pub fn reply_tlv(
    asked: [u8; tlv::START_LEN],
    left: usize,
    id: u16,
) -> Result<Option<[u8; tlv::START_LEN]>, Refusal> {
    let [flags, kind, len_high, len_low, _, _, id_high, id_low] = asked;
    if flags | kind | len_high | len_low == 0 {
        return Ok(None);
    }
    let len = usize::from(u16::from_be_bytes([len_high, len_low]));
    let is_known = kind == tlv::EXTRA_PADDING || kind == tlv::MICRO_SESSION;
    let is_malformed = tlv::HEADER_LEN + len > left
        || (kind == tlv::MICRO_SESSION && len != tlv::MICRO_SESSION_LEN.into());
    let mut reply = asked;
    reply[0] =
        (u8::from(!is_known) * tlv::UNRECOGNIZED) | (u8::from(is_malformed) * tlv::MALFORMED);
    if kind == tlv::MICRO_SESSION && !is_malformed {
        if !is_for(u16::from_be_bytes([id_high, id_low]), id) {
            return Err(Refusal::OtherMember);
        }
        [reply[6], reply[7]] = id.to_be_bytes();
    }
    Ok(Some(reply))
}
