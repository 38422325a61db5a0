//! UDP over IPv4 or IPv6, behind at most one VLAN tag.

use bytemuck::{Pod, Zeroable};

use super::{
    Packet,
    ethernet::{HEADER_LEN, TAG_LEN, TYPE_AT, TYPE_IPV4, TYPE_IPV6, TYPE_VLAN},
};

pub const PROTOCOL: u8 = 17;
pub const UDP_HEADER_LEN: usize = 8;
pub const LENGTH_AT: usize = 4;
pub const CHECKSUM_AT: usize = 6;

pub mod ipv4 {
    pub const HEADER_LEN: usize = 20;
    /// Version 4, without options.
    pub const FIRST_OCTET: u8 = 0x45;
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const PROTOCOL_AT: usize = 9;
}

pub mod ipv6 {
    pub const HEADER_LEN: usize = 40;
    pub const NEXT_HEADER_AT: usize = 6;
}

/// An IPv6 address, or an IPv4 address mapped into IPv6, as words in the order of the wire.
pub type Address = [u32; 4];

pub const IPV4_MAPPED: u32 = u32::from_ne_bytes([0, 0, 0xff, 0xff]);

/// The bits in which two addresses differ under a mask; 0 if they are the same.
#[inline(always)]
pub fn differences(a: &Address, b: &Address, mask: &Address) -> u32 {
    (0..4).fold(0, |all, word| all | (a[word] ^ b[word]) & mask[word])
}

/// Where a datagram's headers are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub ip_at: usize,
    pub is_ipv6: bool,
}

impl Datagram {
    /// This may run on every packet that a member sends, so it leaves most checks to [`Head::load`].
    #[inline(always)]
    pub fn find(packet: &(impl Packet + ?Sized)) -> Option<Self> {
        let (mut ether_type, mut ip_at) = (packet.peek_u16(TYPE_AT)?, HEADER_LEN);
        if ether_type == TYPE_VLAN {
            (ether_type, ip_at) = (packet.read_u16(ip_at + 2)?, ip_at + TAG_LEN);
        }
        let (is_ipv6, [protocol]) = match ether_type {
            TYPE_IPV4 => (false, packet.read(ip_at + ipv4::PROTOCOL_AT)?),
            TYPE_IPV6 => (true, packet.read(ip_at + ipv6::NEXT_HEADER_AT)?),
            _ => return None,
        };
        (protocol == PROTOCOL).then_some(Self { ip_at, is_ipv6 })
    }

    #[inline(always)]
    pub const fn udp_at(self) -> usize {
        self.payload_at() - UDP_HEADER_LEN
    }

    /// The length of the IP and UDP headers together.
    #[inline(always)]
    pub const fn headers_len(self) -> usize {
        UDP_HEADER_LEN + if self.is_ipv6 { ipv6::HEADER_LEN } else { ipv4::HEADER_LEN }
    }

    #[inline(always)]
    pub const fn payload_at(self) -> usize {
        self.ip_at + self.headers_len()
    }

    #[inline(always)]
    pub const fn is_tagged(self) -> bool {
        self.ip_at != HEADER_LEN
    }

    #[inline(always)]
    pub fn destination_port(self, packet: &(impl Packet + ?Sized)) -> Option<u16> {
        packet.read_u16(self.udp_at() + 2)
    }

    /// The source port and the destination port.
    #[inline(always)]
    pub fn ports(self, packet: &(impl Packet + ?Sized)) -> Option<[u16; 2]> {
        let [a, b, c, d] = packet.read(self.udp_at())?;
        Some([u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])])
    }
}

/// A copy of a datagram's headers and of the start of its payload, which can be handled a word at a
/// time. In the frame they may be cut short, or spread over several buffers.
#[repr(C, align(8))]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct Head {
    /// An IPv4 header takes the last five words.
    ip: [u32; 10],
    ports: [u16; 2],
    length: u16,
    pub checksum: [u8; 2],
    /// Padded with zeros if the payload is shorter.
    pub payload: [u32; HEAD_PAYLOAD_LEN / 4],
}

pub const HEAD_PAYLOAD_LEN: usize = 56;
const WORDS: usize = size_of::<Head>() / 4;

#[inline(always)]
fn span(datagram: Datagram, payload_len: usize) -> core::ops::Range<usize> {
    let payload_at = WORDS - HEAD_PAYLOAD_LEN / 4;
    payload_at - datagram.headers_len() / 4..payload_at + payload_len / 4
}

impl Head {
    /// Copies the headers and up to `wanted` octets of the payload, and returns the payload's full
    /// length. It refuses a fragment and a header with options. No probe is either, and in such a
    /// packet the ports are not where [`Datagram::ports`] reads them.
    #[inline(always)]
    pub fn load(
        &mut self,
        packet: &(impl Packet + ?Sized),
        datagram: Datagram,
        wanted: usize,
    ) -> Option<usize> {
        let (ip_at, udp_at) = (datagram.ip_at, datagram.udp_at());
        let length = usize::from(u16::from_be_bytes(packet.read(udp_at + LENGTH_AT)?));
        let payload_len = length.checked_sub(UDP_HEADER_LEN)?;
        let words = &mut bytemuck::must_cast_mut::<_, [u32; WORDS]>(self)[span(datagram, wanted)];
        if !(payload_len >= wanted && packet.peek_words(ip_at, words)) {
            let len = datagram.headers_len() + payload_len.min(wanted);
            let octets: &mut [u8; 4 * WORDS] = bytemuck::must_cast_mut(self);
            let is_copied = match datagram.is_ipv6 {
                true => packet.copy(ip_at, len, octets),
                false => packet.copy::<84>(ip_at, len, octets.last_chunk_mut()?),
            };
            is_copied.then_some(())?;
        }
        let is_valid = if datagram.is_ipv6 {
            // A destination that starts with zeros could be mistaken for a mapped IPv4 address.
            self.ip[6] != 0
        } else {
            u32::from_be(self.ip[5]) >> 24 == u32::from(ipv4::FIRST_OCTET)
                && u32::from_be(self.ip[6]) as u16 & !ipv4::DONT_FRAGMENT == 0
        };
        (is_valid && packet.reaches(udp_at + length)).then_some(payload_len)
    }

    /// From the IP header on, to the end of `payload_len` octets of the payload.
    #[inline(always)]
    pub fn words(&self, datagram: Datagram, payload_len: usize) -> &[u32] {
        &bytemuck::must_cast_ref::<_, [u32; WORDS]>(self)[span(datagram, payload_len)]
    }

    #[inline(always)]
    pub fn source(&self, is_ipv6: bool) -> Address {
        let [_, _, a, b, c, d, _, _, ipv4, _] = self.ip;
        if is_ipv6 { [a, b, c, d] } else { [0, 0, IPV4_MAPPED, ipv4] }
    }

    #[inline(always)]
    pub fn destination(&self, is_ipv6: bool) -> Address {
        let [.., a, b, c, last] = self.ip;
        if is_ipv6 { [a, b, c, last] } else { [0, 0, IPV4_MAPPED, last] }
    }

    /// The source port and the destination port.
    #[inline(always)]
    pub fn ports(&self) -> [u16; 2] {
        [u16::from_be(self.ports[0]), u16::from_be(self.ports[1])]
    }

    /// The sum of UDP's pseudo-header. The prefix of a mapped IPv4 address adds nothing to it.
    #[inline(always)]
    pub fn pseudo_header(&self, is_ipv6: bool) -> Sum {
        let rest = [u32::from(PROTOCOL).to_be(), self.length.into()];
        Sum::default().with(&self.source(is_ipv6)).with(&self.destination(is_ipv6)).with(&rest)
    }

    /// Swaps the addresses and the ports, which changes no checksum. Sets the TTL, and returns the
    /// old TTL.
    #[inline(always)]
    pub fn reverse(&mut self, is_ipv6: bool, ttl: u8) -> u8 {
        self.ports.swap(0, 1);
        if is_ipv6 {
            for word in 2..6 {
                self.ip.swap(word, word + 4);
            }
            let old = u32::from_be(self.ip[1]);
            self.ip[1] = (old & !0xff | u32::from(ttl)).to_be();
            return old as u8;
        }
        self.ip.swap(8, 9);
        let old = u32::from_be(self.ip[7]) >> 24;
        self.set_ipv4_ttl(ttl);
        old as u8
    }

    /// Sets the lengths in both headers. UDP's checksum is left to the caller.
    #[inline(always)]
    pub fn set_payload_len(&mut self, is_ipv6: bool, payload_len: usize) {
        let udp_len = (UDP_HEADER_LEN + payload_len) as u16;
        self.length = udp_len.to_be();
        if is_ipv6 {
            self.ip[1] = (u32::from(udp_len) << 16 | u32::from_be(self.ip[1]) & 0xffff).to_be();
        } else {
            let total_len = u32::from(udp_len) + ipv4::HEADER_LEN as u32;
            self.ip[5] = (u32::from_be(self.ip[5]) & !0xffff | total_len).to_be();
            self.set_ipv4_ttl(self.ip[7].to_ne_bytes()[0]);
        }
    }

    /// Also computes the header's checksum, which is in the same word.
    #[inline(always)]
    fn set_ipv4_ttl(&mut self, ttl: u8) {
        self.ip[7] = u32::from_ne_bytes([ttl, PROTOCOL, 0, 0]);
        let [.., a, b, c, d, e] = self.ip;
        let [high, low] = (!Sum::default().with(&[a, b, c, d, e]).folded()).to_ne_bytes();
        self.ip[7] = u32::from_ne_bytes([ttl, PROTOCOL, high, low]);
    }
}

/// A ones' complement sum (RFC 1071). It is the same in either byte order, so words are added as
/// they lie in memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    #[inline(always)]
    pub fn with<const N: usize>(self, words: &[u32; N]) -> Self {
        Self(words.iter().fold(self.0, |sum, &word| sum + u64::from(word)))
    }

    #[inline(always)]
    pub fn without<const N: usize>(self, words: &[u32; N]) -> Self {
        Self(words.iter().fold(self.0, |sum, &word| sum + u64::from(!word)))
    }

    #[inline(always)]
    pub fn folded(self) -> u16 {
        let sum = (self.0 & 0xffff_ffff) + (self.0 >> 32);
        let sum = (sum & 0xffff) + (sum >> 16);
        let sum = (sum & 0xffff) + (sum >> 16);
        (sum + (sum >> 16)) as u16
    }

    /// The checksum field of all that was summed. In UDP a zero would mean that there is none.
    #[inline(always)]
    pub fn checksum(self) -> [u8; 2] {
        match !self.folded() {
            0 => [0xff; 2],
            checksum => checksum.to_ne_bytes(),
        }
    }

    /// A checksum field after a change that has this sum (RFC 1624, equation 3).
    #[inline(always)]
    pub fn applied_to(self, checksum: [u8; 2]) -> [u8; 2] {
        self.with(&[(!u16::from_ne_bytes(checksum)).into()]).checksum()
    }
}
