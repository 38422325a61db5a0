//! The `lsps` map, and which of two versions of an LSP wins.

use core::cmp::Ordering;

use bytemuck::{Pod, Zeroable};

use super::records::Records;
use crate::ids::LspId;

pub const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// How long a purged or expired LSP is remembered: ISO 10589's ZeroAgeLifetime.
pub const ZERO_AGE_NANOS: u64 = 60 * NANOS_PER_SECOND;
/// A copy of the stored version replaces that version if the copy lives this much longer. No
/// checksum covers the lifetime, so the first copy's lifetime may have been corrupted on the way.
pub const LIFETIME_SLACK_NANOS: u64 = 60 * NANOS_PER_SECOND;

/// One link state database: a level, and an instance and topology of RFC 8202.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct DatabaseId {
    pub level: u32,
    pub instance: u16,
    pub topology: u16,
}

impl DatabaseId {
    pub const fn new(level: u8, instance: u16, topology: u16) -> Self {
        Self { level: level as u32, instance, topology }
    }

    /// The database of the standard instance.
    pub const fn standard(level: u8) -> Self {
        Self::new(level, 0, 0)
    }
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct LspKey {
    pub database: DatabaseId,
    pub lsp_id: LspId,
}

/// Compares the fields in order, packed into one number. Comparing keys is the most frequent
/// operation of the host's database.
impl Ord for LspKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let number = |Self { database, lsp_id }: &Self| {
            u128::from(database.level) << 96
                | u128::from(database.instance) << 80
                | u128::from(database.topology) << 64
                | u128::from(u64::from_be_bytes(bytemuck::must_cast(*lsp_id)))
        };
        number(self).cmp(&number(other))
    }
}

impl PartialOrd for LspKey {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl LspKey {
    /// `==` without a call to `memcmp`, which may not be made under a spin lock.
    #[inline(always)]
    pub fn is(&self, other: &Self) -> bool {
        let [[a, b], [c, d]]: [[u64; 2]; 2] = bytemuck::cast([*self, *other]);
        a == c && b == d
    }
}

/// How much an LSP is trusted. A more trusted copy replaces a less trusted copy, whatever their
/// sequence numbers.
pub mod trust {
    /// Read from saved state, or contradicted by a neighbour.
    pub const UNCONFIRMED: u8 = 0;
    pub const HEARD: u8 = 1;
    /// Authenticated, or our own.
    pub const VERIFIED: u8 = 2;
}

/// Flags on a stored version.
pub mod mark {
    /// CSNPs list a newer version.
    pub const OUTDATED: u8 = 1;
    /// The LSP's links were stored. Layout 1 stored no links, so LSPs taken over from it lack this
    /// mark.
    pub const LINKS: u8 = 2;
}

/// One version of an LSP.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Lsp {
    pub key: LspKey,
    /// On `CLOCK_MONOTONIC_COARSE`.
    pub received_ns: u64,
    pub sequence: u32,
    pub checksum: u16,
    /// In seconds, as received; 0 is a purge.
    pub lifetime: u16,
    pub records: Records,
    /// The header's last octet: partition repair, attached, overload and IS type.
    pub flags: u8,
    /// One of [`trust`].
    pub trust: u8,
    /// 1 if a full map left some of its records unwritten.
    pub incomplete: u8,
    /// Any of [`mark`].
    pub marks: u8,
    /// The length of the PDU that this version was stored from.
    pub length: u16,
    pub reserved: [u16; 3],
}

/// How a received LSP compares with the stored version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Newer,
    Duplicate,
    Older,
    /// The same sequence number with other contents; the first to arrive stays.
    Conflict,
}

impl Lsp {
    /// What is known of an LSP before its PDU is read.
    #[inline(always)]
    pub fn arriving(trust: u8, received_ns: u64) -> Self {
        Self { trust, received_ns, marks: mark::LINKS, ..Self::default() }
    }

    #[inline(always)]
    pub const fn is_purge(&self) -> bool {
        self.lifetime == 0
    }

    /// A purge that no router sent. The daemon makes one to remove a version that the neighbours
    /// contradict.
    #[inline(always)]
    pub const fn is_retraction(&self) -> bool {
        self.is_purge() && self.trust == trust::UNCONFIRMED
    }

    #[inline(always)]
    pub const fn expires_ns(&self) -> u64 {
        self.received_ns.wrapping_add(self.lifetime as u64 * NANOS_PER_SECOND)
    }

    #[inline(always)]
    pub const fn forgotten_ns(&self) -> u64 {
        self.expires_ns().wrapping_add(ZERO_AGE_NANOS)
    }

    /// Whole seconds left at `now_ns`, rounded up so that only a dead LSP has none.
    pub fn remaining_lifetime(&self, now_ns: u64) -> u16 {
        let left = self.expires_ns().saturating_sub(now_ns).div_ceil(NANOS_PER_SECOND);
        left.min(self.lifetime.into()) as u16
    }

    /// Whether the headers are so alike that the two are surely copies of one PDU.
    #[inline(always)]
    pub const fn looks_like(&self, held: &Self) -> bool {
        self.checksum == held.checksum && self.length == held.length && !self.is_purge()
    }

    /// Compares this LSP with the stored version by ISO 10589 section 7.3.16, at the time when this
    /// LSP was received.
    #[inline(always)]
    pub const fn against(&self, held: &Self) -> Standing {
        if self.trust == trust::UNCONFIRMED {
            // An unconfirmed copy applies only to the same version. It must not replace a version
            // that has arrived since.
            let is_same_version = self.sequence == held.sequence && self.checksum == held.checksum;
            return if is_same_version { Standing::Newer } else { Standing::Older };
        }
        let has_expired = self.received_ns >= held.expires_ns();
        // The kernel program checks the age itself, so that it accepts a restarted router's LSPs
        // even with no daemon running.
        if self.sequence > held.sequence
            || self.trust > held.trust
            || self.received_ns >= held.forgotten_ns()
        {
            Standing::Newer
        } else if self.sequence < held.sequence {
            Standing::Older
        } else if self.is_purge() {
            if held.is_purge() || has_expired { Standing::Duplicate } else { Standing::Newer }
        } else if held.is_purge() {
            Standing::Older
        } else if self.checksum != held.checksum {
            if has_expired { Standing::Older } else { Standing::Conflict }
        } else if self.expires_ns() > held.expires_ns().wrapping_add(LIFETIME_SLACK_NANOS) {
            Standing::Newer
        } else if has_expired {
            Standing::Older
        } else if held.marks & !self.marks & mark::LINKS != 0 {
            Standing::Duplicate
        } else if held.incomplete != 0 || self.marks != held.marks {
            // The maps may have room for the missing records by now, or the marks have changed.
            Standing::Newer
        } else {
            Standing::Duplicate
        }
    }
}

/// The kernel recognises a lock by this name in the map's BTF.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct bpf_spin_lock {
    pub val: u32,
}

/// The value of the `lsps` map.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct LspEntry {
    pub lock: bpf_spin_lock,
    /// Counts commits from 1, since two CPUs may announce theirs out of order. 0 marks an entry
    /// that is being deleted.
    pub revision: u32,
    pub lsp: Lsp,
}

/// [`LspEntry`] in layout 1, which ended before `length`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct LspEntryV1([u64; 7]);

impl From<LspEntryV1> for LspEntry {
    fn from(LspEntryV1([a, b, c, d, e, f, g]): LspEntryV1) -> Self {
        bytemuck::must_cast([a, b, c, d, e, f, g, 0])
    }
}
