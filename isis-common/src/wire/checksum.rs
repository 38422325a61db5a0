//! The Fletcher checksum of ISO 8473, taken eight octets at a time.

use bytemuck::{Pod, Zeroable};

pub const BLOCK_LEN: usize = 64;

/// The two running sums. They are reduced modulo 255 only at the end; 64 bits hold any PDU's.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct Fletcher {
    plain: u64,
    weighted: u64,
}

const EVEN_OCTETS: u64 = 0x00ff_00ff_00ff_00ff;
const EVEN_LANES: u64 = 0x0000_ffff_0000_ffff;
/// Multiplying by one of these leaves a weighted sum of the four 16-bit lanes in the top lane.
const EACH_LANE_ONCE: u64 = 0x0001_0001_0001_0001;
const EACH_LANE_BY_ITS_INDEX: u64 = 0x0000_0001_0002_0003;

impl Fletcher {
    /// Adds 64 octets. Octet `k` of word `j` weighs `8 * (8 - j) - k`, and each half of that is
    /// summed in 16-bit lanes, two octets to a lane, where it cannot overflow.
    #[inline(always)]
    pub fn add_block(&mut self, words: &[u64; BLOCK_LEN / 8]) {
        let (mut pairs, mut odd, mut by_word) = (0u64, 0u64, 0u64);
        for &word in words {
            let word = u64::from_le(word);
            let high = (word >> 8) & EVEN_OCTETS;
            odd += high;
            pairs += high + (word & EVEN_OCTETS);
            by_word += pairs;
        }
        let top = |lanes: u64, weights: u64| lanes.wrapping_mul(weights) >> 48;
        let by_word = (by_word & EVEN_LANES) + ((by_word >> 16) & EVEN_LANES);
        let by_word = (by_word & 0xffff_ffff) + (by_word >> 32);
        let by_column = 2 * top(pairs, EACH_LANE_BY_ITS_INDEX) + top(odd, EACH_LANE_ONCE);
        self.weighted += BLOCK_LEN as u64 * self.plain + 8 * by_word - by_column;
        self.plain += top(pairs, EACH_LANE_ONCE);
    }

    /// Whether the octets carried a correct checksum. Trailing zeros do not change the answer, so
    /// the last block may be padded with them.
    #[inline(always)]
    pub fn is_valid(&self) -> bool {
        self.plain.is_multiple_of(255) && self.weighted.is_multiple_of(255)
    }
}

/// Whether a valid checksum stays valid when the adjacent octets `old` become `new`, wherever they
/// are. Both sums are linear, so it does if the changes add up to 0 in each.
#[inline(always)]
pub fn keeps_sums<const N: usize>(old: [u8; N], new: [u8; N]) -> bool {
    let (mut plain, mut weighted) = (0u32, 0u32);
    for (old, new) in old.into_iter().zip(new) {
        plain += u32::from(new) + 255 - u32::from(old);
        weighted += plain;
    }
    plain.is_multiple_of(255) && weighted.is_multiple_of(255)
}

/// The two octets that make `octets` valid when put at `at`, where it now holds zeros.
pub fn check_octets(octets: &[u8], at: usize) -> [u8; 2] {
    let (plain, weighted) = octets.iter().fold((0i64, 0i64), |(plain, weighted), &octet| {
        let plain = plain + i64::from(octet);
        (plain, weighted + plain)
    });
    let after = octets.len() as i64 - at as i64;
    // 255 stands for 0, since a checksum of zero means "none".
    [(after - 1) * plain - weighted, weighted - after * plain]
        .map(|sum| ((sum - 1).rem_euclid(255) + 1) as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_valid(octets: &[u8]) -> bool {
        let mut sum = Fletcher::default();
        for block in octets.chunks(BLOCK_LEN) {
            let mut words = [0u64; 8];
            bytemuck::bytes_of_mut(&mut words)[..block.len()].copy_from_slice(block);
            sum.add_block(&words);
        }
        sum.is_valid()
    }

    #[test]
    fn the_sums_are_kept_by_exactly_the_checksums_that_are_valid() {
        let mut old: Vec<u8> = (0..100).map(|i: usize| (i * i + 7 * i) as u8).collect();
        old[12..14].fill(0);
        let check = check_octets(&old, 12);
        old[12..14].copy_from_slice(&check);
        let header_end = |octets: &[u8]| *octets[8..].first_chunk::<7>().unwrap();
        for sequence in [0x100, 0x1ff, u32::MAX] {
            let (mut new, mut valid) = (old.clone(), 0);
            new[8..12].copy_from_slice(&sequence.to_be_bytes());
            for checksum in 0..=u16::MAX {
                new[12..14].copy_from_slice(&checksum.to_be_bytes());
                assert_eq!(keeps_sums(header_end(&old), header_end(&new)), is_valid(&new));
                valid += u32::from(is_valid(&new));
            }
            assert!(valid > 0);
        }
    }

    #[test]
    fn word_sums_agree_with_octet_sums_at_every_length() {
        for len in (15..300).chain([9204]) {
            for fill in [|_| 0xff, |i: usize| (i * i + 7 * i) as u8] {
                let mut octets: Vec<u8> = (0..len).map(fill).collect();
                octets[12..14].fill(0);
                let check = check_octets(&octets, 12);
                octets[12..14].copy_from_slice(&check);
                assert!(is_valid(&octets), "length {len}");

                // Keeps the plain sum, so only the weighted one can notice.
                octets[0] = ((u16::from(octets[0]) + 1) % 255) as u8;
                octets[1] = ((u16::from(octets[1]) + 254) % 255) as u8;
                assert!(!is_valid(&octets), "length {len}");
            }
        }
    }
}
