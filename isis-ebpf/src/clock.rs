//! The time, without a function call for most frames of a flood.

use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_coarse_ns};

/// Lifetimes are in seconds, so the coarse clock is precise enough. That clock changes once a
/// jiffy, so its value is cached until the next jiffy. Reading the jiffies is cheap, because the
/// verifier turns the call into a plain load.
#[repr(C)]
pub struct Clock {
    jiffies: u64,
    ns: u64,
}

impl Clock {
    #[inline(always)]
    pub fn now_ns(&mut self) -> u64 {
        // SAFETY: neither helper takes an argument.
        unsafe {
            let jiffies = bpf_jiffies64();
            if jiffies != self.jiffies {
                *self = Self { jiffies, ns: bpf_ktime_get_coarse_ns() };
            }
        }
        self.ns
    }
}
