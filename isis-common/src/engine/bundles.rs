//! The TLV 25 parser (RFC 8668 section 3): TLVs, descriptors, sub-TLVs and members, flattened into
//! one state machine that takes a bounded step at a time.
//!
//! A TLV is read twice. The first pass checks the framing, because an error anywhere drops the
//! whole TLV. The second pass writes the records. That pass reads a descriptor's sub-TLVs twice,
//! because a repeated sub-TLV also makes the earlier copy invalid.

use core::ops::ControlFlow;

use bytemuck::{Pod, Zeroable};

use super::{Scratch, Store, go_on_if, sids::SidList};
use crate::{
    counters::Reason,
    layout::records::{INLINE_SIDS, MemberRecord, SidRecord},
    wire::{
        pdu::{MAX_PDU_LEN, tlv},
        sub_tlv::{self, Census},
        validity::{Check, Progress},
    },
};

/// The neighbour's id and the flags.
const PARENT_LEN: usize = 8;
const PARENT_FLAG: u8 = 0x80;
const LINK_ID_LEN: usize = 4;
const MEMBERS_IN_A_STEP: usize = 4;

/// No octet takes more than three steps: the worst is a PDU of empty descriptors, with five steps
/// for two octets. So this bound, which the verifier needs, never cuts a walk short.
const MAX_STEPS: u32 = 3 * MAX_PDU_LEN as u32;

/// What the next step does. Numbers, not an enum, since the state is plain memory.
mod phase {
    pub const TLV: usize = 0;
    pub const FRAMING: usize = 1;
    pub const DESCRIPTOR: usize = 2;
    pub const CENSUS: usize = 3;
    pub const SUB_TLV: usize = 4;
    pub const EXTRA_SID: usize = 5;
    pub const MEMBER: usize = 6;
    pub const NESTED: usize = 7;
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Walk {
    phase: usize,
    tlv_end: usize,
    first_descriptor: usize,
    descriptor_end: usize,
    link_ids_at: usize,
    /// Which of the descriptor's members is next.
    member: usize,
    census: Census,
    check: Check,
    inline_sids: [SidList; INLINE_SIDS],
    extra_sids: SidList,
    /// Filled in from the outside in: LSP, TLV, descriptor, member.
    record: MemberRecord,
    sid_record: SidRecord,
}

/// Writes the member and SID records of the TLVs kept in the buffer.
#[inline(always)]
pub fn walk<S: Store>(store: &mut S, scratch: &mut Scratch) {
    let (walk, key) = (&mut scratch.walk, &scratch.lsp.key);
    walk.phase = phase::TLV;
    walk.tlv_end = 0;
    walk.record.lsp_id = key.lsp_id;
    walk.record.level = key.database.level as u8;
    walk.record.instance = key.database.instance;
    S::repeat(MAX_STEPS, || {
        match scratch.walk.phase {
            phase::MEMBER => return put_members(store, scratch),
            phase::TLV => return enter_tlv(store, scratch),
            phase::FRAMING => check_framing(store, scratch),
            phase::DESCRIPTOR => enter_descriptor(scratch),
            phase::CENSUS => take_census(scratch),
            phase::SUB_TLV => read_sub_tlv(store, scratch),
            phase::NESTED => check_nested(store, scratch),
            _ => return put_extra_sid(store, scratch),
        }
        ControlFlow::Continue(())
    });
}

#[inline(always)]
fn enter_tlv(store: &mut impl Store, scratch: &mut Scratch) -> ControlFlow<()> {
    let Scratch { walk, buffer, lsp, .. } = scratch;
    go_on_if(walk.tlv_end < scratch.kept)?;
    let [kind, len] = buffer.get(walk.tlv_end);
    let value_at = walk.tlv_end + 2;
    walk.tlv_end = value_at + usize::from(len);
    if kind != tlv::BUNDLE_MEMBERS {
        return ControlFlow::Continue(());
    }
    if usize::from(len) < PARENT_LEN {
        store.reject(Reason::ShortParent, lsp);
        return ControlFlow::Continue(());
    }

    let [neighbor @ .., flags]: [u8; PARENT_LEN] = buffer.get(value_at);
    walk.record.neighbor = bytemuck::cast(neighbor);
    walk.record.parent = [0; 16];
    walk.record.parent_sub_tlv = 0;
    let mut at = value_at + PARENT_LEN;
    if flags & PARENT_FLAG != 0 {
        // Section 3.1: exactly one of three sub-TLVs follows.
        let [kind, len] = buffer.get(at);
        let (link_at, parent) = (at + 2, &mut walk.record.parent);
        at = link_at + usize::from(len);
        match (kind, len) {
            (sub_tlv::IPV4_INTERFACE, 4) if at <= walk.tlv_end => {
                parent[..4].copy_from_slice(&buffer.get::<4>(link_at))
            }
            (sub_tlv::LINK_IDS, 8) if at <= walk.tlv_end => {
                parent[..8].copy_from_slice(&buffer.get::<8>(link_at))
            }
            (sub_tlv::IPV6_INTERFACE, 16) if at <= walk.tlv_end => *parent = buffer.get(link_at),
            _ => {
                store.reject(Reason::BadParentLink, lsp);
                return ControlFlow::Continue(());
            }
        }
        walk.record.parent_sub_tlv = kind.into();
    }
    (scratch.at, walk.descriptor_end, walk.first_descriptor) = (at, at, at);
    walk.phase = phase::FRAMING;
    ControlFlow::Continue(())
}

/// Steps over one descriptor's members or one sub-TLV.
#[inline(always)]
fn check_framing(store: &mut impl Store, scratch: &mut Scratch) {
    let Scratch { walk, buffer, lsp, at, .. } = scratch;
    let [first, second] = buffer.get(*at).map(usize::from);
    if *at < walk.descriptor_end {
        *at += 2 + second;
        if *at > walk.descriptor_end {
            store.reject(Reason::SubTlvOverrun, lsp);
            walk.phase = phase::TLV;
        }
    } else if *at < walk.tlv_end {
        // A descriptor's length octet does not count itself.
        walk.descriptor_end = *at + 1 + first;
        *at += 2 + second * LINK_ID_LEN;
        if *at > walk.descriptor_end || walk.descriptor_end > walk.tlv_end {
            store.reject(Reason::DescriptorOverrun, lsp);
            walk.phase = phase::TLV;
        }
    } else {
        walk.descriptor_end = walk.first_descriptor;
        walk.phase = phase::DESCRIPTOR;
    }
}

#[inline(always)]
fn enter_descriptor(scratch: &mut Scratch) {
    let Scratch { walk, buffer, at, .. } = scratch;
    let start = walk.descriptor_end;
    if start >= walk.tlv_end {
        walk.phase = phase::TLV;
        return;
    }
    let [len, members] = buffer.get(start);
    walk.descriptor_end = start + 1 + usize::from(len);
    walk.link_ids_at = start + 2;
    *at = walk.link_ids_at + usize::from(members) * LINK_ID_LEN;
    walk.record.shared_by = members;
    walk.record.sub_tlvs_at = *at as u16;
    walk.record.sub_tlvs_len = (walk.descriptor_end - *at) as u8;
    walk.record.max_bandwidth_mbps = 0;
    walk.inline_sids = Default::default();
    walk.census = Census::default();
    walk.member = 0;
    if members > 0 {
        walk.phase = phase::CENSUS;
    }
}

#[inline(always)]
fn take_census(scratch: &mut Scratch) {
    let Scratch { walk, buffer, at, .. } = scratch;
    if *at < walk.descriptor_end {
        let [kind, len] = buffer.get(*at);
        walk.census.note(kind);
        *at += 2 + usize::from(len);
    } else {
        *at = walk.record.sub_tlvs_at.into();
        walk.phase = phase::SUB_TLV;
    }
}

#[inline(always)]
fn read_sub_tlv(store: &mut impl Store, scratch: &mut Scratch) {
    let Scratch { walk, buffer, lsp, at, .. } = scratch;
    if *at >= walk.descriptor_end {
        walk.phase = phase::MEMBER;
        return;
    }
    let [kind, len] = buffer.get(*at);
    let (value_at, members) = (*at + 2, walk.record.shared_by);
    *at = value_at + usize::from(len);
    if let Err(reason) = walk.census.judge(kind, len, members) {
        return store.reject(reason, lsp);
    }
    match kind {
        sub_tlv::MAX_BANDWIDTH => {
            walk.record.max_bandwidth_mbps = megabits(u32::from_be_bytes(buffer.get(value_at)))
        }
        sub_tlv::ADJ_SID | sub_tlv::LAN_ADJ_SID => {
            match (SidList::check(buffer, kind, value_at, len, members), &mut walk.inline_sids) {
                (Err(reason), _) => store.reject(reason, lsp),
                (Ok(sids), [free, _] | [_, free]) if kind == sub_tlv::ADJ_SID && free.is_none() => {
                    *free = sids
                }
                (Ok(sids), _) => {
                    walk.extra_sids = sids;
                    walk.phase = phase::EXTRA_SID;
                }
            }
        }
        _ => match walk.check.start(kind, value_at, *at, |at| buffer.get(at)) {
            Progress::Valid => {}
            Progress::Invalid => store.reject(Reason::SubTlvInvalid, lsp),
            Progress::More => walk.phase = phase::NESTED,
        },
    }
}

#[inline(always)]
fn check_nested(store: &mut impl Store, scratch: &mut Scratch) {
    let Scratch { walk, buffer, lsp, .. } = scratch;
    match walk.check.step(|at| buffer.get(at)) {
        Progress::More => return,
        Progress::Invalid => store.reject(Reason::SubTlvInvalid, lsp),
        Progress::Valid => {}
    }
    walk.phase = phase::SUB_TLV;
}

#[inline(always)]
fn put_extra_sid(store: &mut impl Store, scratch: &mut Scratch) -> ControlFlow<()> {
    let Scratch { walk, buffer, lsp, .. } = scratch;
    walk.sid_record.sid = walk.extra_sids.sid(buffer, walk.member);
    walk.sid_record.lan_neighbor = walk.extra_sids.lan_neighbor(buffer);
    walk.sid_record.link_id =
        u32::from_be_bytes(buffer.get(walk.link_ids_at + walk.member * LINK_ID_LEN));
    walk.sid_record.member = u32::from(lsp.records.members) + walk.member as u32;
    if !store.put_sid(lsp.records.generation.key(lsp.records.sids), &walk.sid_record) {
        lsp.incomplete = 1;
        return ControlFlow::Break(());
    }
    lsp.records.sids += 1;
    walk.next_member_or(phase::SUB_TLV)
}

/// Writes several members in one step, which saves the kernel a call for each.
#[inline(always)]
fn put_members(store: &mut impl Store, scratch: &mut Scratch) -> ControlFlow<()> {
    for _ in 0..MEMBERS_IN_A_STEP {
        put_member(store, scratch)?;
        if scratch.walk.phase != phase::MEMBER {
            break;
        }
    }
    ControlFlow::Continue(())
}

#[inline(always)]
fn put_member(store: &mut impl Store, scratch: &mut Scratch) -> ControlFlow<()> {
    let Scratch { walk, buffer, lsp, .. } = scratch;
    walk.record.link_id =
        u32::from_be_bytes(buffer.get(walk.link_ids_at + walk.member * LINK_ID_LEN));
    for (sid, list) in walk.record.sids.iter_mut().zip(&walk.inline_sids) {
        *sid = list.sid(buffer, walk.member);
    }
    if !store.put_member(lsp.records.generation.key(lsp.records.members), &walk.record) {
        lsp.incomplete = 1;
        return ControlFlow::Break(());
    }
    lsp.records.members += 1;
    walk.next_member_or(phase::DESCRIPTOR)
}

impl Walk {
    #[inline(always)]
    fn next_member_or(&mut self, phase: usize) -> ControlFlow<()> {
        self.member += 1;
        if self.member >= self.record.shared_by.into() {
            self.member = 0;
            self.phase = phase;
        }
        ControlFlow::Continue(())
    }
}

/// An IEEE 754 single of bytes a second, as rounded Mbit/s; BPF has no floating point. What is
/// negative, not a number or beyond 2^48 gives 0.
#[inline(always)]
fn megabits(float: u32) -> u32 {
    const BIAS: u32 = 127;
    let (exponent, mantissa) =
        ((float >> 23).wrapping_sub(BIAS), u64::from(float & 0x7f_ffff | 1 << 23));
    if exponent >= 48 {
        return 0;
    }
    let bytes = (mantissa << 24) >> (47 - exponent);
    ((bytes + 62_500) / 125_000) as u32
}

#[cfg(test)]
mod tests {
    #[test]
    fn megabits_round_the_float() {
        for (bytes, megabits) in [
            (1.25e5, 1),
            (1.25e8, 1000),
            (1.25e10, 100_000),
            (1e11, 800_000),
            (0.0, 0),
            (-1.25e8, 0),
            (f32::NAN, 0),
            (f32::MAX, 0),
        ] {
            assert_eq!(super::megabits(f32::to_bits(bytes)), megabits, "{bytes}");
        }
    }
}
