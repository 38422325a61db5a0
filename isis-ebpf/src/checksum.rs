//! Summing a whole datagram, where its checksum cannot be updated from the changes alone.

use isis_common::wire::{
    Packet,
    udp::{HEAD_PAYLOAD_LEN, Head, Sum},
};

use crate::repeat::repeat_with_index;

/// The sum of `len` octets from `at`. It overwrites the payload in `buffer`, to save stack.
#[inline(always)]
pub fn sum(packet: impl Packet + Copy, at: usize, len: usize, buffer: &mut Head) -> Sum {
    let mut sum = Sum::default();
    let (total, words) = (&mut sum, &mut buffer.payload);
    let (at, len) = (at as u32, len as u32);
    repeat_with_index(len.div_ceil(HEAD_PAYLOAD_LEN as u32), move |index| {
        let done = index as usize * HEAD_PAYLOAD_LEN;
        let len = (len as usize).saturating_sub(done).min(HEAD_PAYLOAD_LEN);
        *words = Default::default();
        packet.copy::<HEAD_PAYLOAD_LEN>(at as usize + done, len, bytemuck::must_cast_mut(words));
        *total = total.with(words);
    });
    sum
}
