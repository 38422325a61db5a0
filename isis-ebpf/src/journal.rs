//! Telling the daemon what changed.
//!
//! Each message carries the changed records. If the daemon had to read them from the maps, it would
//! miss every version that is replaced before it wakes, and so it would miss a member that flaps.

use core::ptr;

use aya_ebpf::{
    bindings::BPF_RB_NO_WAKEUP, btf_maps::RingBuf, helpers::generated::bpf_ringbuf_output,
};
use bytemuck::Pod;
use isis_common::layout::{
    messages::{ChangeTag, Committed},
    records::{Chunk, Generation},
};

use crate::{maps, packet::opaque};

/// A typical LSP's records fit one message; a larger LSP takes several.
const MESSAGE_LEN: usize = 4096;
const LARGEST_ITEM: usize = size_of::<ChangeTag>() + size_of::<Chunk>();

/// The message being put together.
#[repr(C)]
pub struct Journal {
    len: usize,
    words: [u64; (MESSAGE_LEN + LARGEST_ITEM) / 8],
}

impl Journal {
    #[inline(always)]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds a record. If the ring is full, the message is lost and not counted: the daemon notices
    /// the missing records when the commit arrives, and reads them from the maps.
    #[inline(always)]
    pub fn append<T: Pod>(&mut self, kind: u16, generation: Generation, record: &T) {
        const { assert!(size_of::<(ChangeTag, T)>() <= LARGEST_ITEM && align_of::<T>() == 8) };
        if self.len >= MESSAGE_LEN {
            self.send();
        }
        let at = opaque(self.len) % MESSAGE_LEN / 8;
        // SAFETY: `words` has room for the largest item at any `at`, and the alignment is 8.
        unsafe {
            let tag = self.words.as_mut_ptr().add(at).cast::<ChangeTag>();
            tag.write(ChangeTag { generation, kind });
            tag.add(1).cast::<T>().write(*record);
        }
        self.len += size_of::<ChangeTag>() + size_of::<T>();
    }

    /// Sends the message, and says whether the ring had room.
    #[inline(always)]
    pub fn send(&mut self) -> bool {
        let len = core::mem::take(&mut self.len);
        output(&maps::changes, &self.words, len)
    }
}

/// Reports a refresh without waking the daemon, which reads these reports at its next step.
#[inline(always)]
pub fn note_refresh(entry: &Committed) -> bool {
    maps::refreshes.output(entry, BPF_RB_NO_WAKEUP.into()).is_ok()
}

/// Writes the first `len` bytes of `data` to a ring. The kernel wakes the daemon only if it had
/// caught up, so a flood costs few wake-ups.
#[inline(always)]
pub fn output<M, T, const BYTES: usize>(ring: &RingBuf<M, BYTES>, data: &T, len: usize) -> bool {
    let len = opaque(len);
    let (ring, data) =
        (ptr::from_ref(ring).cast_mut().cast(), ptr::from_ref(data).cast_mut().cast());
    // SAFETY: the helper only reads, and `len` is within `data`.
    len <= size_of::<T>() && unsafe { bpf_ringbuf_output(ring, data, len as u64, 0) } == 0
}
