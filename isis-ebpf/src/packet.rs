//! Frames as XDP and TC present them, behind one interface.

use core::ffi::c_void;

use aya_ebpf::{
    Global,
    bindings::{__sk_buff, xdp_md},
    helpers::generated::{bpf_skb_load_bytes, bpf_xdp_get_buff_len, bpf_xdp_load_bytes},
};
use isis_common::wire::Packet;

/// Not 0 on the architectures where the verifier may refuse a misaligned load from a packet.
#[unsafe(no_mangle)]
static NEEDS_ALIGNMENT: Global<u8> = Global::new(0);

/// The context of an XDP program.
#[derive(Clone, Copy)]
pub struct Xdp(pub *mut xdp_md);

/// The context of a TC program.
#[derive(Clone, Copy)]
pub struct Skb(pub *mut __sk_buff);

/// What the programs need to know of a frame besides its octets.
pub trait Ingress: Packet + Copy {
    fn ifindex(self) -> u32;
    /// The id of the VLAN tag that was taken off before the program ran, or 0.
    fn stripped_vlan(self) -> u32;
    /// The packet, if GRO has merged several packets into it. XDP runs before GRO.
    fn as_burst(self) -> Option<Skb>;
}

/// Hides a value's origin from the compiler, which otherwise drops or rewrites bounds checks that
/// it can prove and the verifier cannot.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the instruction changes nothing. With none at all, the kernel rejects the line table.
    unsafe {
        core::arch::asm!("{0} += 0", inout(reg) value, options(nomem, nostack, preserves_flags))
    };
    value
}

/// Turns a helper's status into an `Option`.
#[inline(always)]
pub fn succeeded(status: i64) -> Option<()> {
    (status == 0).then_some(())
}

/// The address of the `len` octets at `at`, if they lie between `data` and `data_end`.
#[inline(always)]
fn locate(data: u32, data_end: u32, at: usize, len: usize) -> Option<usize> {
    let start = data as usize + at;
    (opaque(start + len) <= data_end as usize).then_some(start)
}

#[inline(always)]
fn in_place<const N: usize>(data: u32, data_end: u32, at: usize) -> Option<*mut [u8; N]> {
    locate(data, data_end, at, N).map(|start| start as *mut [u8; N])
}

/// Copies whole words. The compiler would copy a word that may be misaligned octet by octet. On
/// every architecture, the verifier allows whole words that are aligned as an IP header is.
///
/// # Safety
/// Each address must be good for `count` words.
#[inline(always)]
unsafe fn move_words(from: usize, to: usize, count: usize) {
    macro_rules! each {
        ($($index:literal)*) => {$(
            if $index < count {
                // SAFETY: the caller vouches for both addresses.
                unsafe {
                    core::arch::asm!(
                        "{word} = *(u32 *)({from} + {at})",
                        "*(u32 *)({to} + {at}) = {word}",
                        word = out(reg) _, from = in(reg) from, to = in(reg) to, at = const 4 * $index,
                        options(nostack),
                    )
                }
            }
        )*};
    }
    assert!(count <= 26);
    each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25);
}

/// # Safety
/// `data` and `data_end` must be a context's.
#[inline(always)]
unsafe fn words_in_place(data: u32, data_end: u32, at: usize, to: &mut [u32]) -> bool {
    let start = locate(data, data_end, at, size_of_val(to));
    // SAFETY: `locate` checked the bounds.
    start.map(|start| unsafe { move_words(start, to.as_mut_ptr() as usize, to.len()) }).is_some()
}

/// One load, where the compiler would make two and join them. Every frame starts at an even address.
#[inline(always)]
fn peek_aligned_u16(packet: &impl Packet, at: usize) -> Option<u16> {
    // SAFETY: `peek` checked the bounds, and the offset is even.
    packet.peek::<2>(at).map(|octets| u16::from_be(unsafe { *octets.as_ptr().cast() }))
}

/// [`Packet::read`] with one load for each eight octets. The compiler would load them one by one,
/// since it cannot tell their alignment.
#[inline(always)]
fn read_wide<const N: usize>(packet: &impl Packet, at: usize) -> Option<[u8; N]> {
    let Some(from) = packet.peek::<N>(at).filter(|_| N < 8 || NEEDS_ALIGNMENT.load() == 0) else {
        // The helper gets an array of its own, so that the other one can stay in registers.
        let mut copied = [0; N];
        return packet.copy(at, N, &mut copied).then_some(copied);
    };
    let mut octets = *from;
    macro_rules! each {
        ($($offset:literal)*) => {$(
            if let Some(to) = octets.get_mut($offset..$offset + 8) {
                let word: u64;
                // SAFETY: `from` is as long as `octets`, and the load needs no alignment.
                unsafe {
                    core::arch::asm!(
                        "{word} = *(u64 *)({from} + {at})",
                        word = lateout(reg) word, from = in(reg) from, at = const $offset,
                        options(nostack, readonly, pure),
                    )
                }
                to.copy_from_slice(&word.to_ne_bytes());
            }
        )*};
    }
    each!(0 8 16);
    Some(octets)
}

/// Runs a copying helper with a length that the verifier can see to be in `1..=MAX`.
#[inline(always)]
fn load<const MAX: usize>(
    len: usize,
    to: &mut [u8; MAX],
    helper: impl FnOnce(*mut c_void, u32) -> i64,
) -> bool {
    let last = opaque(len.wrapping_sub(1));
    last < MAX && helper(to.as_mut_ptr().cast(), (last + 1) as u32) == 0
}

impl Xdp {
    /// Valid until the next helper that resizes the frame.
    #[inline(always)]
    pub fn at<const N: usize>(self, at: usize) -> Option<*mut [u8; N]> {
        // SAFETY: the context outlives the program's run.
        unsafe { in_place((*self.0).data, (*self.0).data_end, at) }
    }

    /// The reverse of [`Packet::peek_words`].
    #[inline(always)]
    pub fn put_words(self, at: usize, words: &[u32]) -> bool {
        // SAFETY: the context outlives the program's run, and `locate` checks the bounds.
        unsafe {
            let start = locate((*self.0).data, (*self.0).data_end, at, size_of_val(words));
            start.map(|start| move_words(words.as_ptr() as usize, start, words.len())).is_some()
        }
    }
}

impl Packet for Xdp {
    #[inline(always)]
    fn peek_words(&self, at: usize, to: &mut [u32]) -> bool {
        // SAFETY: the context outlives the program's run.
        unsafe { words_in_place((*self.0).data, (*self.0).data_end, at, to) }
    }

    #[inline(always)]
    fn length(&self) -> usize {
        // SAFETY: the helper takes the program's own context.
        unsafe { bpf_xdp_get_buff_len(self.0) as usize }
    }

    #[inline(always)]
    fn peek<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        // SAFETY: `at` checked the bounds.
        self.at(at).map(|octets| unsafe { &*octets })
    }

    #[inline(always)]
    fn peek_u16(&self, at: usize) -> Option<u16> {
        peek_aligned_u16(self, at)
    }

    #[inline(always)]
    fn read<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        read_wide(self, at)
    }

    #[inline(always)]
    fn copy<const MAX: usize>(&self, at: usize, len: usize, to: &mut [u8; MAX]) -> bool {
        // SAFETY: `load` bounds the destination, and the helper the source.
        load(len, to, |to, len| unsafe { bpf_xdp_load_bytes(self.0, at as u32, to, len) })
    }
}

impl Ingress for Xdp {
    #[inline(always)]
    fn ifindex(self) -> u32 {
        // SAFETY: the context outlives the program's run.
        unsafe { (*self.0).ingress_ifindex }
    }

    #[inline(always)]
    fn stripped_vlan(self) -> u32 {
        0
    }

    #[inline(always)]
    fn as_burst(self) -> Option<Skb> {
        None
    }
}

impl Skb {
    /// The payload length of each packet that is merged into this one; 0 for a single packet.
    #[inline(always)]
    pub fn segment_len(self) -> usize {
        // SAFETY: the context outlives the program's run.
        unsafe { (*self.0).gso_size as usize }
    }
}

impl Packet for Skb {
    #[inline(always)]
    fn peek_words(&self, at: usize, to: &mut [u32]) -> bool {
        // SAFETY: the context outlives the program's run.
        unsafe { words_in_place((*self.0).data, (*self.0).data_end, at, to) }
    }

    #[inline(always)]
    fn length(&self) -> usize {
        // SAFETY: the context outlives the program's run.
        unsafe { (*self.0).len as usize }
    }

    #[inline(always)]
    fn peek<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        // SAFETY: the context outlives the program's run, and `in_place` checks the bounds.
        unsafe { in_place((*self.0).data, (*self.0).data_end, at).map(|octets| &*octets) }
    }

    #[inline(always)]
    fn peek_u16(&self, at: usize) -> Option<u16> {
        peek_aligned_u16(self, at)
    }

    #[inline(always)]
    fn read<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        read_wide(self, at)
    }

    #[inline(always)]
    fn copy<const MAX: usize>(&self, at: usize, len: usize, to: &mut [u8; MAX]) -> bool {
        // SAFETY: `load` bounds the destination, and the helper the source.
        load(len, to, |to, len| unsafe { bpf_skb_load_bytes(self.0.cast(), at as u32, to, len) })
    }
}

impl Ingress for Skb {
    #[inline(always)]
    fn ifindex(self) -> u32 {
        // SAFETY: the context outlives the program's run.
        unsafe { (*self.0).ifindex }
    }

    #[inline(always)]
    fn stripped_vlan(self) -> u32 {
        // SAFETY: the context outlives the program's run.
        unsafe { if (*self.0).vlan_present != 0 { (*self.0).vlan_tci & 0xfff } else { 0 } }
    }

    #[inline(always)]
    fn as_burst(self) -> Option<Skb> {
        (self.segment_len() != 0).then_some(self)
    }
}
