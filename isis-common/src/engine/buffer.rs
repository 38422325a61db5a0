//! An LSP's kept TLVs, in memory that cannot be indexed out of bounds.

use bytemuck::{Pod, Zeroable};

use crate::{
    layout::records::{CHUNK_LEN, Chunk},
    wire::pdu::MAX_PDU_LEN,
};

const SPAN: usize = MAX_PDU_LEN.next_power_of_two();
/// Room for the longest window at the last offset.
const MARGIN: usize = 2 * CHUNK_LEN;
/// The octets from here on are free for other work, however many TLVs are kept and padded.
pub const SPARE_AT: usize = MAX_PDU_LEN + MARGIN;
const WORDS: usize = (SPAN + MARGIN) / 8;

/// Offsets wrap at a power of two, which proves every access safe to the compiler and to the
/// verifier without a branch. Reading past the TLVs gives stale octets, never a fault.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Buffer {
    words: [u64; WORDS],
}

impl Buffer {
    #[inline(always)]
    pub fn get<const N: usize>(&self, at: usize) -> [u8; N] {
        const { assert!(N <= MARGIN) };
        *bytemuck::from_bytes(&bytemuck::bytes_of(self)[at % SPAN..][..N])
    }

    #[inline(always)]
    pub fn window<const N: usize>(&mut self, at: usize) -> &mut [u8; N] {
        bytemuck::from_bytes_mut(&mut bytemuck::bytes_of_mut(self)[at % SPAN..][..N])
    }

    /// The `N` words from octet `at`, which is a multiple of 8.
    #[inline(always)]
    pub fn words<const N: usize>(&self, at: usize) -> &[u64; N] {
        self.words[at % SPAN / 8..].first_chunk().unwrap_or(&[0; N])
    }

    #[inline(always)]
    pub fn chunk(&self, at: usize) -> &Chunk {
        bytemuck::must_cast_ref(self.words::<{ CHUNK_LEN / 8 }>(at))
    }

    /// Zeroes from `at` to at least the end of its chunk.
    #[inline(always)]
    pub fn pad_from(&mut self, at: usize) {
        let words = &mut self.words[at % SPAN / 8..][..CHUNK_LEN / 8];
        words[0] &= u64::to_le((1 << (at % 8 * 8)) - 1);
        words[1..].fill(0);
    }
}
