//! A bound on the CPU time that writing records can take, whatever is sent to the host.
//!
//! A first burst of writes is free. The burst is counted in records, so that a whole database fits
//! it on any machine. After the burst, each write is timed, and further writes are refused for nine
//! times as long as that write took.

use aya_ebpf::{Global, btf_maps::Array, helpers::generated::bpf_ktime_get_ns, macros::btf_map};

#[btf_map]
static budget: Array<Budget, 1> = Array::new();

/// The size of the free burst. The loader sets it to twice what the maps hold.
#[unsafe(no_mangle)]
static BURST_RECORDS: Global<u64> = Global::new(u64::MAX);

const SHARE_OF_A_CPU: u64 = 10;
/// While idle, the burst regains one record this often. The most expensive record takes less than a
/// tenth of this time to write.
const NS_FOR_EACH_RECORD: u64 = 1 << 16;
/// LSPs of an ordinary size may run this far into debt, so that jumbo ones cannot starve them.
const ORDINARY_LEN: usize = 1500;
const ORDINARY_DEBT_NS: u64 = 100_000_000;

/// Shared by all CPUs without a lock: a race loses the count of one write, and nothing else.
#[repr(C)]
struct Budget {
    burst_spent: u64,
    /// The time up to this moment is spent: on writes, or on refilling the burst.
    used_until_ns: u64,
}

/// What one write is charged to the budget.
#[repr(C)]
pub struct Charge {
    /// 0 if the write is part of the free burst, and so is not timed.
    started_ns: u64,
}

#[inline(always)]
fn shared_budget() -> Option<&'static mut Budget> {
    // SAFETY: map memory stays valid for the whole run, and any bits are a valid budget.
    budget.get_ptr_mut(0).map(|shared| unsafe { &mut *shared })
}

#[inline(always)]
fn precise_ns() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}

impl Charge {
    /// Says whether `octets` of TLVs may be written now.
    #[inline(always)]
    pub fn open(&mut self, octets: usize, coarse_ns: u64) -> bool {
        self.started_ns = 0;
        let Some(shared) = shared_budget() else { return true };
        if coarse_ns > shared.used_until_ns {
            let earned = (coarse_ns - shared.used_until_ns) / NS_FOR_EACH_RECORD;
            shared.burst_spent = shared.burst_spent.saturating_sub(earned);
            shared.used_until_ns = coarse_ns;
        }
        if shared.burst_spent < BURST_RECORDS.load() {
            return true;
        }
        self.started_ns = precise_ns();
        let allowed_debt = if octets <= ORDINARY_LEN { ORDINARY_DEBT_NS } else { 0 };
        shared.used_until_ns <= self.started_ns + allowed_debt
    }

    #[inline(always)]
    pub fn close(&self, records: u64) {
        let Some(shared) = shared_budget() else { return };
        if self.started_ns == 0 {
            shared.burst_spent += records;
        } else {
            let taken = precise_ns() - self.started_ns;
            shared.used_until_ns =
                shared.used_until_ns.max(self.started_ns) + taken * SHARE_OF_A_CPU;
        }
    }
}
