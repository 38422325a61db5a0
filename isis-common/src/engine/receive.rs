//! Receiving one PDU. The steps check that it is an LSP, that it is newer, that it is valid and
//! that it has changed, and then store it.

use core::ops::ControlFlow;

use super::{Commit, Scratch, Store, bundles, go_on_if};
use crate::{
    counters::{Outcome, Reason},
    layout::{
        lsp::{DatabaseId, Lsp, LspKey, Standing, mark, trust},
        records::{CHUNK_LEN, Records},
    },
    wire::{
        Packet,
        checksum::Fletcher,
        pdu::{self, LSP_HEADER_LEN, LSP_ID_AT, LspHeader, MAX_PDU_LEN, kind, tlv},
    },
};

/// How many TLVs are stepped over in place, in search of TLV 7, before the PDU is copied instead.
const TLVS_IN_PLACE: usize = 40;
const MAX_TLV_LEN: usize = 2 + 255;
const MAX_CHUNKS: u32 = (MAX_PDU_LEN / CHUNK_LEN) as u32;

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
    // work of copying and checksumming them.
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

/// The LSP's database, if that can be found without copying the PDU. TLV 7 may be anywhere, so its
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

/// The slow path. The buffer holds the PDU from its LSP id on, which is at `base` in the packet.
#[inline(always)]
fn examine<S: Store>(
    packet: &(impl Packet + ?Sized),
    base: usize,
    vouched: bool,
    keyed: bool,
    store: &mut S,
    scratch: &mut Scratch,
) -> Next {
    if !packet.copy::<MAX_PDU_LEN>(base, scratch.end, scratch.buffer.window(0)) {
        return reject(store, Reason::Truncated, &scratch.lsp);
    }
    let is_valid = vouched || scratch.lsp.is_purge() || checksum_is_valid::<S>(scratch);
    keep_tlvs::<S>(packet, base, scratch);
    let overrun = scratch.at != scratch.end;
    if scratch.bad_instance != 0 {
        return reject(
            store,
            if is_valid { Reason::BadInstance } else { Reason::BadChecksum },
            &scratch.lsp,
        );
    }

    scratch.unchanged = 0;
    let mut standing = Standing::Newer;
    if let Some(held) = store.held(&scratch.lsp.key) {
        standing = scratch.lsp.against(held);
        scratch.held = held.records;
        scratch.unchanged = u32::from(held.incomplete == 0 && !held.is_purge());
    }
    // In this order, a stale copy gets the same counter here as on the fast path.
    match standing {
        Standing::Duplicate | Standing::Older => {
            return count_not_newer(store, standing, &scratch.lsp);
        }
        _ if !is_valid => return reject(store, Reason::BadChecksum, &scratch.lsp),
        Standing::Conflict => return count_not_newer(store, standing, &scratch.lsp),
        Standing::Newer if keyed => return Next::Authenticate,
        Standing::Newer => {}
    }
    if scratch.lsp.is_purge() {
        scratch.kept = 0;
        scratch.unchanged = 0;
    } else if overrun {
        store.reject(Reason::TlvOverrun, &scratch.lsp);
    }
    replace(store, scratch)
}

#[inline(always)]
fn checksum_is_valid<S: Store>(scratch: &mut Scratch) -> bool {
    scratch.buffer.pad_from(scratch.end);
    scratch.checksum = Fletcher::default();
    scratch.at = 0;
    S::repeat_by::<3>(MAX_CHUNKS, || {
        let (blocks, _) = scratch.buffer.words::<{ CHUNK_LEN / 8 }>(scratch.at).as_chunks();
        for block in blocks {
            scratch.checksum.add_block(block);
        }
        scratch.at += CHUNK_LEN;
        go_on_if(scratch.at < scratch.end)
    });
    scratch.lsp.checksum != 0 && scratch.checksum.is_valid()
}

/// Finds TLV 7, and moves the TLVs that the database keeps to the front of the buffer, over octets
/// that were already read. Afterwards `at` is less than `end` if a TLV overran the PDU.
#[inline(always)]
fn keep_tlvs<S: Store>(packet: &(impl Packet + ?Sized), base: usize, scratch: &mut Scratch) {
    scratch.at = LSP_HEADER_LEN - LSP_ID_AT;
    scratch.kept = 0;
    scratch.bad_instance = 0;
    scratch.lsp.key.database.instance = 0;
    S::repeat_by::<8>(MAX_PDU_LEN as u32 / 2, || {
        let [kind, len] = scratch.buffer.get(scratch.at);
        let (at, whole) = (scratch.at, 2 + usize::from(len));
        go_on_if(at + whole <= scratch.end)?;
        scratch.at += whole;
        let database = &mut scratch.lsp.key.database;
        match kind {
            tlv::INSTANCE if database.instance == 0 => {
                match pdu::instance_of(len.into(), scratch.buffer.get(at + 2)) {
                    Ok(found) => (database.instance, database.topology) = found,
                    Err(_) => scratch.bad_instance = 1,
                }
            }
            _ if tlv::is_kept(kind) => {
                // From the packet, since BPF has no memmove.
                go_on_if(packet.copy::<MAX_TLV_LEN>(
                    base + at,
                    whole,
                    scratch.buffer.window(scratch.kept),
                ))?;
                scratch.kept += whole;
            }
            _ => {}
        }
        ControlFlow::Continue(())
    });
}

/// Stores a newer LSP, with the held version's records if the kept TLVs are the same to the octet.
#[inline(always)]
fn replace<S: Store>(store: &mut S, scratch: &mut Scratch) -> Next {
    scratch.buffer.pad_from(scratch.kept);
    if scratch.unchanged != 0
        && usize::from(scratch.held.octets) == scratch.kept
        && octets_are_held(store, scratch)
    {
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
