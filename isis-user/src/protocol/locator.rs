//! SRv6 locators (RFC 9352 section 7.1), which bound the SIDs that their router may advertise.

use std::net::Ipv6Addr;

use super::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Locator {
    algorithm: u8,
    prefix: u128,
    bits: u8,
}

impl Locator {
    /// Those in one TLV 27, up to the first that is malformed.
    pub fn all_in(value: &[u8]) -> impl Iterator<Item = Self> {
        let mut value = Reader::new(value);
        let _topology = value.u16();
        std::iter::from_fn(move || {
            let [.., algorithm, bits @ 1..=128] = value.array::<7>()? else { return None };
            let (mut prefix, len) = ([0; 16], usize::from(bits.div_ceil(8)));
            prefix[..len].copy_from_slice(value.take(len)?);
            value.counted().map(|_| Self { algorithm, prefix: u128::from_be_bytes(prefix), bits })
        })
    }

    pub fn covers(&self, sid: Ipv6Addr, algorithm: u8) -> bool {
        algorithm == self.algorithm
            && (sid.to_bits() ^ self.prefix).leading_zeros() >= self.bits.into()
    }
}
