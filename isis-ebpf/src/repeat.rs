//! Loops that the verifier checks once, and not once for each iteration.

use core::{ffi::c_void, ops::ControlFlow};

use aya_ebpf::helpers::generated::bpf_loop;

/// Calls `step` until it breaks, at most `limit` times.
#[inline(always)]
pub fn repeat(limit: u32, mut step: impl FnMut() -> ControlFlow<()>) {
    extern "C" fn callback<F: FnMut() -> ControlFlow<()>>(_index: u32, step: &mut F) -> u64 {
        u64::from(step().is_break())
    }
    fn callback_for<F: FnMut() -> ControlFlow<()>>(_: &F) -> *mut c_void {
        callback::<F> as *mut c_void
    }
    // SAFETY: the callback is made for the type of `step`, which outlives the loop.
    unsafe { bpf_loop(limit, callback_for(&step), (&raw mut step).cast(), 0) };
}

/// Calls `step` with each index below `count`. The verifier does not track that index, whereas it
/// would follow every value of a counter on the stack.
#[inline(always)]
pub fn repeat_with_index(count: u32, mut step: impl FnMut(u32)) {
    extern "C" fn callback<F: FnMut(u32)>(index: u64, step: &mut F) -> u64 {
        step(index as u32);
        0
    }
    fn callback_for<F: FnMut(u32)>(_: &F) -> *mut c_void {
        callback::<F> as *mut c_void
    }
    // SAFETY: the callback is made for the type of `step`, which outlives the loop.
    unsafe { bpf_loop(count, callback_for(&step), (&raw mut step).cast(), 0) };
}
