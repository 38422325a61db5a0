//! Counters that all CPUs share.

/// Adds one atomically, and returns the count before. `core` has no such operation for BPF.
///
/// # Safety
/// `count` must be valid and aligned.
#[inline(always)]
pub unsafe fn count_one(count: *mut u64) -> u64 {
    let mut value = 1;
    // SAFETY: the caller vouches for the pointer.
    unsafe {
        core::arch::asm!(
            "{0} = atomic_fetch_add((u64 *)({1} + 0), {0})",
            inout(reg) value,
            in(reg) count,
            options(nostack),
        )
    };
    value
}
