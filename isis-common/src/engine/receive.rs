//! Receiving one PDU. The steps check that it is an LSP, that it is newer, that it is valid and
//! that it has changed, and then store it.

use core::ops::ControlFlow;

use super::{Commit, Scratch, Store, buffer::SPARE_AT, bundles, go_on_if};
use crate::{
    counters::{Outcome, Reason},
    layout::{
        lsp::{DatabaseId, Lsp, LspKey, Standing, mark, trust},
        records::{CHUNK_LEN, Records},
    },
    wire::{
        Packet,
        checksum::{self, Fletcher},
        pdu::{self, LSP_HEADER_LEN, LSP_ID_AT, LspHeader, MAX_PDU_LEN, kind, tlv},
    },
};

/// How many TLVs are stepped over in place, in search of TLV 7, before the slow path is taken.
const TLVS_IN_PLACE: usize = 40;
const MAX_TLV_LEN: usize = 2 + 255;
const MAX_CHUNKS: u32 = (MAX_PDU_LEN / CHUNK_LEN) as u32;
/// The checksum is taken over copies of this many octets of the PDU at a time.
const PIECE_LEN: usize = 3 * CHUNK_LEN;

/// How a PDU reached the engine.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub now_ns: u64,
    /// Bit 1 or 2 is set if LSPs of that level must be authenticated before they are stored.
    pub keyed_levels: u8,
    /// See [`crate::wire::ethernet::is_to_standard_group`].
    pub to_standard_group: bool,
    /// `None` for a PDU from the wire.
    pub vouched: Option<Vouched>,
}

/// What the daemon knows of an LSP that it submits. The checksum of such an LSP is not checked.
#[derive(Clone, Copy, Debug)]
pub struct Vouched {
    trust: u8,
    marks: u8,
    incomplete: u8,
}

impl Policy {
    /// For an LSP from the daemon, which is to have the arrival time, trust and marks of `header`.
    #[inline(always)]
    pub const fn vouching(header: &Lsp) -> Self {
        let Lsp { received_ns, trust, marks, incomplete, .. } = *header;
        Self {
            now_ns: received_ns,
            keyed_levels: 0,
            to_standard_group: false,
            vouched: Some(Vouched { trust, marks, incomplete }),
        }
    }
}

/// What the caller still has to do with the PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Nothing,
    /// A hello or CSNP: the daemon wants to see it.
    Observe,
    /// An LSP that would be newer, once authenticated.
    Authenticate,
}

/// Takes in the IS-IS PDU at offset `at` of `packet`.
#[inline(always)]
pub fn receive<S: Store>(
    packet: &(impl Packet + ?Sized),
    at: usize,
    policy: Policy,
    store: &mut S,
    scratch: &mut Scratch,
) -> Next {
    let (outcome, next) = match packet.read(at + pdu::TYPE_AT).map(|[kind]| kind & pdu::TYPE_MASK) {
        Some(kind::L1_LSP | kind::L2_LSP) | None => {
            return receive_lsp(packet, at, policy, store, scratch);
        }
        Some(kind::L1_LAN_HELLO..=kind::P2P_HELLO) => (Outcome::Hello, Next::Observe),
        Some(kind::L1_CSNP | kind::L2_CSNP) => (Outcome::Csnp, Next::Observe),
        Some(_) => (Outcome::Other, Next::Nothing),
    };
    store.count(outcome);
    next
}

#[inline(always)]
fn receive_lsp<S: Store>(
    packet: &(impl Packet + ?Sized),
    at: usize,
    policy: Policy,
    store: &mut S,
    scratch: &mut Scratch,
) -> Next {
    let mut lsp = Lsp { received_ns: policy.now_ns, ..Lsp::default() };
    let Some(header) = packet.read(at).as_ref().map(LspHeader::read) else {
        return reject(store, Reason::Truncated, &lsp);
    };
    let keyed = policy.keyed_levels >> header.level() & 1 != 0;
    lsp.key = LspKey { database: DatabaseId::standard(header.level()), lsp_id: header.id };
    lsp.sequence = header.sequence;
    lsp.checksum = header.checksum;
    lsp.lifetime = header.lifetime;
    lsp.flags = header.flags;
    lsp.length = header.length;
    let trust = if keyed { trust::VERIFIED } else { trust::HEARD };
    Vouched { trust: lsp.trust, marks: lsp.marks, incomplete: lsp.incomplete } =
        policy.vouched.unwrap_or(Vouched { trust, marks: mark::LINKS, incomplete: 0 });
    if let Err(reason) = header.check() {
        return reject(store, reason, &lsp);
    }
    let length = usize::from(header.length);

    // Flooding delivers most LSPs several times. The duplicates are recognised here, before the
    // work of reading their TLVs.
    let mut may_be_stale = packet.peek::<1>(at + length - 1).is_some();
    if may_be_stale && policy.to_standard_group {
        match store.held(&lsp.key).map(|held| (lsp.against(held), lsp.looks_like(held))) {
            Some((Standing::Duplicate, true)) => {
                return count_not_newer(store, Standing::Duplicate, &lsp);
            }
            None | Some((Standing::Newer, _)) => may_be_stale = false,
            Some(_) => {}
        }
    }
    if may_be_stale && let Some(database) = database_in_place(packet, at, length, lsp.key.database)
    {
        lsp.key.database = database;
        if let Some(standing @ (Standing::Duplicate | Standing::Older)) =
            store.held(&lsp.key).map(|held| lsp.against(held))
        {
            return count_not_newer(store, standing, &lsp);
        }
    }

    scratch.lsp = lsp;
    scratch.end = length - LSP_ID_AT;
    examine(packet, at + LSP_ID_AT, policy.vouched.is_some(), keyed, store, scratch)
}

/// The LSP's database, if that can be found without a helper call. TLV 7 may be anywhere, so its
/// absence is known only at the PDU's end.
#[inline(always)]
fn database_in_place(
    packet: &(impl Packet + ?Sized),
    at: usize,
    length: usize,
    standard: DatabaseId,
) -> Option<DatabaseId> {
    let end = at + length;
    let mut at = at + LSP_HEADER_LEN;
    for _ in 0..TLVS_IN_PLACE {
        if at >= end {
            return Some(standard);
        }
        let &[kind, len] = packet.peek(at)?;
        if kind == tlv::INSTANCE {
            break;
        }
        at += usize::from(len) + 2;
    }
    // This is outside the loop, so that the loop can keep all its state in registers.
    let &[tlv::INSTANCE, len, value @ ..] = packet.peek::<6>(at).filter(|_| at + 6 <= end)? else {
        return None;
    };
    let (instance, topology) = pdu::instance_of(len.into(), value).ok()?;
    Some(DatabaseId { instance, topology, ..standard })
}

/// The slow path. Offsets count from the LSP id, which is at `base` in the packet.
#[inline(always)]
fn examine<S: Store>(
    packet: &(impl Packet + ?Sized),
    base: usize,
    vouched: bool,
    keyed: bool,
    store: &mut S,
    scratch: &mut Scratch,
) -> Next {
    if !packet.reaches(base + scratch.end) {
        return reject(store, Reason::Truncated, &scratch.lsp);
    }
    keep_tlvs::<S>(packet, base, scratch);
    let overrun = scratch.at != scratch.end;
    if scratch.lsp.is_purge() {
        scratch.kept = 0;
    }
    scratch.buffer.pad_from(scratch.kept);

    (scratch.unchanged, scratch.predicted) = (0, 0);
    let mut standing = Standing::Newer;
    if let Some(held) = store.held(&scratch.lsp.key).filter(|_| scratch.bad_instance == 0) {
        standing = scratch.lsp.against(held);
        scratch.held = held.records;
        scratch.unchanged = u16::from(may_reuse_records(&scratch.lsp, scratch.kept, held));
        scratch.predicted = u16::from(has_predicted_checksum(&scratch.lsp, held));
    }
    // Before the checksum, so that a stale copy gets the same counter here as on the fast path.
    if matches!(standing, Standing::Duplicate | Standing::Older) {
        return count_not_newer(store, standing, &scratch.lsp);
    }
    if scratch.unchanged != 0 {
        scratch.unchanged = u16::from(!keyed && octets_are_held(store, scratch));
    }
    // A refresh needs no pass over the PDU. Whatever the other TLVs hold, they are not stored.
    let is_refresh = scratch.unchanged & scratch.predicted != 0 && !overrun;
    let is_exempt = is_refresh || vouched || scratch.lsp.is_purge();
    if !is_exempt && !checksum_is_valid::<S>(packet, base, scratch) {
        return reject(store, Reason::BadChecksum, &scratch.lsp);
    }
    match standing {
        _ if scratch.bad_instance != 0 => return reject(store, Reason::BadInstance, &scratch.lsp),
        Standing::Conflict => return count_not_newer(store, standing, &scratch.lsp),
        _ if keyed => return Next::Authenticate,
        _ => {}
    }
    if overrun && !scratch.lsp.is_purge() {
        store.reject(Reason::TlvOverrun, &scratch.lsp);
    }
    replace(store, scratch)
}

/// Whether `held` has all its records, and as many octets of kept TLVs as `lsp`.
#[inline(always)]
fn may_reuse_records(lsp: &Lsp, kept: usize, held: &Lsp) -> bool {
    held.incomplete == 0
        && !held.is_purge()
        && !lsp.is_purge()
        && usize::from(held.records.octets) == kept
}

/// Whether `lsp` has the length and checksum that it must have if its TLVs are those of `held`.
#[inline(always)]
fn has_predicted_checksum(lsp: &Lsp, held: &Lsp) -> bool {
    let header_end = |lsp: &Lsp| {
        let ([a, b, c, d], [e, f]) = (lsp.sequence.to_be_bytes(), lsp.checksum.to_be_bytes());
        [a, b, c, d, e, f, lsp.flags]
    };
    lsp.length == held.length
        && lsp.checksum != 0
        && checksum::keeps_sums(header_end(held), header_end(lsp))
}

#[inline(always)]
fn checksum_is_valid<S: Store>(
    packet: &(impl Packet + ?Sized),
    base: usize,
    scratch: &mut Scratch,
) -> bool {
    scratch.checksum = Fletcher::default();
    scratch.at = 0;
    S::repeat(MAX_PDU_LEN.div_ceil(PIECE_LEN) as u32, || {
        let len = scratch.end.wrapping_sub(scratch.at).min(PIECE_LEN);
        let piece = scratch.buffer.window(SPARE_AT);
        go_on_if(packet.copy::<PIECE_LEN>(base + scratch.at, len, piece))?;
        scratch.buffer.pad_from(SPARE_AT + len);
        for chunk_at in (SPARE_AT..SPARE_AT + PIECE_LEN).step_by(CHUNK_LEN) {
            let (blocks, _) = scratch.buffer.words::<{ CHUNK_LEN / 8 }>(chunk_at).as_chunks();
            for block in blocks {
                scratch.checksum.add_block(block);
            }
            scratch.at += CHUNK_LEN;
            go_on_if(scratch.at < scratch.end)?;
        }
        ControlFlow::Continue(())
    });
    scratch.at >= scratch.end && scratch.lsp.checksum != 0 && scratch.checksum.is_valid()
}

/// Steps through the TLV headers in the packet. It finds TLV 7, and copies the TLVs that the database
/// keeps to the buffer. Afterwards `at` is less than `end` if a TLV overran the PDU.
#[inline(always)]
fn keep_tlvs<S: Store>(packet: &(impl Packet + ?Sized), base: usize, scratch: &mut Scratch) {
    scratch.at = LSP_HEADER_LEN - LSP_ID_AT;
    scratch.kept = 0;
    scratch.bad_instance = 0;
    scratch.lsp.key.database.instance = 0;
    S::repeat_by::<4>(MAX_PDU_LEN as u32 / 2, || {
        go_on_if(scratch.at + 2 <= scratch.end)?;
        // The verifier needs a bound on the offset.
        let at = base + scratch.at % MAX_PDU_LEN.next_power_of_two();
        let Some([kind, len]) = packet.read(at) else { return ControlFlow::Break(()) };
        let whole = 2 + usize::from(len);
        go_on_if(scratch.at + whole <= scratch.end)?;
        scratch.at += whole;
        let database = &mut scratch.lsp.key.database;
        if kind == tlv::INSTANCE && database.instance == 0 {
            match pdu::instance_of(len.into(), packet.read(at + 2).unwrap_or_default()) {
                Ok(found) => (database.instance, database.topology) = found,
                Err(_) => scratch.bad_instance = 1,
            }
        } else if tlv::is_kept(kind) {
            go_on_if(packet.copy::<MAX_TLV_LEN>(at, whole, scratch.buffer.window(scratch.kept)))?;
            scratch.kept += whole;
        }
        ControlFlow::Continue(())
    });
}

/// Stores a newer LSP, with the held version's records if the kept TLVs are the same to the octet.
#[inline(always)]
fn replace<S: Store>(store: &mut S, scratch: &mut Scratch) -> Next {
    if scratch.unchanged != 0 {
        scratch.lsp.records = scratch.held;
        match store.commit(&scratch.lsp, true) {
            Commit::RecordsGone => {}
            commit => return count_commit(store, commit, Outcome::Refreshed, &scratch.lsp),
        }
    }

    if !store.may_write(scratch.kept, scratch.lsp.received_ns) {
        return reject(store, Reason::OverBudget, &scratch.lsp);
    }
    scratch.lsp.records = Records { generation: store.new_generation(), ..Records::default() };
    if put_octets(store, scratch) {
        bundles::walk(store, scratch);
    }
    let commit = store.commit(&scratch.lsp, false);
    if commit == Commit::Done && scratch.lsp.incomplete != 0 {
        store.reject(Reason::RecordsFull, &scratch.lsp);
    }
    count_commit(
        store,
        commit,
        if scratch.lsp.is_purge() { Outcome::Purged } else { Outcome::Stored },
        &scratch.lsp,
    )
}

#[inline(always)]
fn octets_are_held<S: Store>(store: &S, scratch: &mut Scratch) -> bool {
    scratch.at = 0;
    S::repeat(MAX_CHUNKS, || {
        let key = scratch.held.generation.key((scratch.at / CHUNK_LEN) as u16);
        go_on_if(
            scratch.at < scratch.kept
                && store.holds_chunk(&scratch.lsp.key, key, scratch.buffer.chunk(scratch.at)),
        )?;
        scratch.at += CHUNK_LEN;
        go_on_if(scratch.at < scratch.kept)
    });
    scratch.at >= scratch.kept
}

/// Returns whether there was room for all.
#[inline(always)]
fn put_octets<S: Store>(store: &mut S, scratch: &mut Scratch) -> bool {
    scratch.at = 0;
    S::repeat(MAX_CHUNKS, || {
        let key = scratch.lsp.records.generation.key((scratch.at / CHUNK_LEN) as u16);
        go_on_if(
            scratch.at < scratch.kept && store.put_chunk(key, scratch.buffer.chunk(scratch.at)),
        )?;
        scratch.at += CHUNK_LEN;
        go_on_if(scratch.at < scratch.kept)
    });
    scratch.lsp.records.octets = scratch.at.min(scratch.kept) as u16;
    scratch.lsp.incomplete |= u8::from(scratch.at < scratch.kept);
    scratch.at >= scratch.kept
}

#[inline(always)]
fn count_commit(store: &mut impl Store, commit: Commit, outcome: Outcome, lsp: &Lsp) -> Next {
    match commit {
        Commit::Done => {
            store.count(outcome);
            Next::Nothing
        }
        Commit::Lost(standing) => count_not_newer(store, standing, lsp),
        Commit::Full => reject(store, Reason::LspsFull, lsp),
        Commit::Contended | Commit::RecordsGone => reject(store, Reason::Contended, lsp),
    }
}

#[inline(always)]
fn count_not_newer(store: &mut impl Store, standing: Standing, lsp: &Lsp) -> Next {
    match standing {
        Standing::Conflict => return reject(store, Reason::Conflict, lsp),
        Standing::Duplicate => store.count(Outcome::Duplicate),
        Standing::Older | Standing::Newer => store.count(Outcome::Older),
    }
    Next::Nothing
}

#[inline(always)]
fn reject(store: &mut impl Store, reason: Reason, lsp: &Lsp) -> Next {
    store.count(Outcome::Rejected);
    store.reject(reason, lsp);
    Next::Nothing
}
