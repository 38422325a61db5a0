//! Unauthenticated test packets of STAMP (RFC 8762, 8972) and TWAMP Light (RFC 5357), with the
//! micro sessions of RFC 9534 and RFC 9533.

use crate::{counters::Refusal, layout::lsp::NANOS_PER_SECOND};

pub const PORT: u16 = 862;

/// STAMP's packets in both directions, without TLVs.
pub const BASE_LEN: usize = 44;
/// TWAMP's reply ends with the sender's TTL.
const SHORTEST_REPLY: usize = SENDER_TTL_AT + 1;

pub const TIMESTAMP_AT: usize = 4;
pub const ERROR_ESTIMATE_AT: usize = 12;
/// In a TWAMP request, followed by the reflector's.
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
    /// A sender sets this flag, and a reflector clears it in each TLV that it knows.
    pub const UNRECOGNIZED: u8 = 0x80;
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
pub enum Form {
    /// TLVs may follow.
    Stamp,
    /// With RFC 9533's ids.
    MicroTwamp,
    /// Padding follows, which may be random.
    Twamp,
}

/// What kind of request this is, or why the member `id` does not answer it.
#[inline(always)]
pub fn form_of(request: &Base, len: usize, id: u16, now: u64) -> Result<Form, Refusal> {
    let word = |at: usize| u32::from_be(request[at / 4]);
    let is_near = |earlier: u32, later: u32| earlier != 0 && later.wrapping_sub(earlier) <= 1;
    // A reply has two timestamps that agree. One to a reply of ours also has our own.
    if is_near(word(RECEIVE_TIMESTAMP_AT), word(TIMESTAMP_AT))
        || is_near(word(SENDER_TIMESTAMP_AT), (now >> 32) as u32)
    {
        return Err(Refusal::Reflector);
    }
    let ids = word(SENDER_MICRO_ID_AT);
    let unused = request[SENDER_MICRO_ID_AT / 4..].iter().fold(0, |all, word| all | word);
    let (form, reply_len) = if word(ERROR_ESTIMATE_AT) as u16 == 0 && ids >> 16 != 0 {
        (Form::MicroTwamp, BASE_LEN)
    } else if unused == 0 && len >= BASE_LEN {
        (Form::Stamp, BASE_LEN)
    } else {
        (Form::Twamp, SHORTEST_REPLY)
    };
    if len < reply_len {
        Err(Refusal::TooShort)
    } else if form == Form::MicroTwamp && !is_for(ids as u16, id) {
        Err(Refusal::OtherMember)
    } else {
        Ok(form)
    }
}

/// A sender that does not know the reflector's id leaves it zero.
#[inline(always)]
const fn is_for(asked: u16, id: u16) -> bool {
    asked == 0 || asked == id
}

/// A stateless reflector's reply, which is stamped and sent at one instant.
#[inline(always)]
pub fn reply(request: &Base, form: Form, id: u16, now: u64, ttl: u8) -> Base {
    let [sequence, sent_seconds, sent_fraction, error_and_session, ids, ..] = *request;
    let (error_and_session, ids) = (u32::from_be(error_and_session), u32::from_be(ids));
    let (session, sender_id, reflector_id) = match form {
        Form::Stamp => (error_and_session & 0xffff, 0, 0),
        Form::MicroTwamp => (0, ids >> 16, id.into()),
        Form::Twamp => (0, 0, 0),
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

/// The first eight octets of a TLV as they go back; `None` if they go back as they came.
#[inline(always)]
pub fn reply_tlv(asked: [u8; 8], id: u16) -> Result<Option<[u8; 8]>, Refusal> {
    let mut reply = asked;
    reply[0] &= !tlv::UNRECOGNIZED;
    match asked {
        [_, tlv::EXTRA_PADDING, ..] => Ok(Some(reply)),
        [_, tlv::MICRO_SESSION, 0, tlv::MICRO_SESSION_LEN, _, _, high, low] => {
            [reply[6], reply[7]] = id.to_be_bytes();
            let is_ours = is_for(u16::from_be_bytes([high, low]), id);
            if is_ours { Ok(Some(reply)) } else { Err(Refusal::OtherMember) }
        }
        _ => Ok(None),
    }
}
