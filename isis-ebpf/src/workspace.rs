//! Each CPU's working memory. The programs need far more than the 512 bytes of their stack.

use aya_ebpf::{btf_maps::PerCpuArray, macros::btf_map};
use isis_common::{
    engine::Scratch,
    layout::messages::{Arrival, MAX_FRAME_LEN},
};

use crate::{
    budget::Charge,
    clock::Clock,
    journal::Journal,
    maps::{WRITERS, Writer},
    swap::Swap,
};

#[btf_map]
static workspace: PerCpuArray<Workspace, WRITERS> = PerCpuArray::new();

#[repr(C)]
pub struct Workspace {
    pub clock: Clock,
    pub charge: Charge,
    pub swap: Swap,
    pub journal: Journal,
    pub scratch: Scratch,
    pub punted: PuntedFrame,
}

/// A frame on its way to the daemon.
#[repr(C)]
pub struct PuntedFrame {
    pub arrival: Arrival,
    pub frame: [u8; MAX_FRAME_LEN],
}

const _: () =
    assert!(size_of::<Workspace>() <= 32 * 1024, "the kernel's limit for a per-CPU value");

impl Workspace {
    #[inline(always)]
    pub fn of(writer: Writer) -> Option<*mut Self> {
        workspace.get_ptr_mut(writer as u32)
    }
}
