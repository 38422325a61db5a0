//! Octets on the wire: a file for each layer, and no policy.

pub mod checksum;
pub mod echo;
pub mod ethernet;
pub mod icmp;
pub mod mpls;
pub mod pdu;
pub mod stamp;
pub mod sub_tlv;
pub mod udp;
pub mod validity;

/// A frame, wherever its octets are: an XDP buffer, a socket buffer or a slice.
pub trait Packet {
    fn length(&self) -> usize;

    /// The `N` octets at `at`, if they can be read in place. This is the cheap way, but it does
    /// not reach past the first buffer of a fragmented frame.
    fn peek<const N: usize>(&self, at: usize) -> Option<&[u8; N]>;

    /// The 16-bit number at `at`, if it can be read in place. `at` must be even.
    #[inline(always)]
    fn peek_u16(&self, at: usize) -> Option<u16> {
        self.peek(at).copied().map(u16::from_be_bytes)
    }

    /// Copies `len` octets from `at` to the start of `to`. Fails if `len` is 0 or over `MAX`.
    fn copy<const MAX: usize>(&self, at: usize, len: usize, to: &mut [u8; MAX]) -> bool;

    /// Whether the frame has at least `len` octets. For a short frame this is cheaper than
    /// [`Self::length`].
    #[inline(always)]
    fn reaches(&self, len: usize) -> bool {
        // The verifier needs a bound on the offset.
        (len < 1 << 14 && self.peek::<0>(len).is_some()) || len <= self.length()
    }

    /// Fills `to` from the IP header at `at`, if that much can be read in place.
    #[inline(always)]
    fn peek_words(&self, at: usize, to: &mut [u32]) -> bool {
        let word_at = |index: usize| self.peek(at + 4 * index).copied().map(u32::from_ne_bytes);
        to.iter_mut().enumerate().all(|(index, to)| word_at(index).map(|word| *to = word).is_some())
    }

    /// The `N` octets at `at`: read in place if possible, and otherwise copied.
    #[inline(always)]
    fn read<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.peek(at).copied().or_else(|| {
            let mut octets = [0; N];
            self.copy(at, N, &mut octets).then_some(octets)
        })
    }

    /// [`Self::read`] for a 16-bit number at an even offset.
    #[inline(always)]
    fn read_u16(&self, at: usize) -> Option<u16> {
        if let Some(number) = self.peek_u16(at) {
            return Some(number);
        }
        let mut octets = [0; 2];
        self.copy(at, 2, &mut octets).then_some(u16::from_be_bytes(octets))
    }
}

impl Packet for [u8] {
    fn length(&self) -> usize {
        self.len()
    }

    fn peek<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        self.get(at..)?.first_chunk()
    }

    fn copy<const MAX: usize>(&self, at: usize, len: usize, to: &mut [u8; MAX]) -> bool {
        match (self.get(at..at + len), to.get_mut(..len)) {
            (Some(from @ [_, ..]), Some(to)) => {
                to.copy_from_slice(from);
                true
            }
            _ => false,
        }
    }
}

/// The type and value of each TLV in `octets`, up to the first that overruns. For the host only:
/// the verifier cannot follow slices.
pub fn tlvs(mut octets: &[u8]) -> impl Iterator<Item = (u8, &[u8])> + Clone {
    core::iter::from_fn(move || {
        let (&[kind, len], rest) = octets.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(len.into())?;
        octets = rest;
        Some((kind, value))
    })
}
