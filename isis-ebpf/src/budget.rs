//! A bound on the CPU time that writing records can take, whatever is sent to the host.
//!
//! A burst is counted in records, so that a whole database fits it on any machine. Past that, each
//! write is timed, and keeps the next ones out for nine times as long.

use aya_ebpf::{Global, helpers::generated::bpf_ktime_get_ns};

use crate::maps;

/// Twice what the maps hold.
#[unsafe(no_mangle)]
static BURST_RECORDS: Global<u64> = Global::new(u64::MAX);

const SHARE_OF_A_CPU: u64 = 10;
/// Idle time gives a record back to the burst this often. The dearest takes under a tenth of that.
const NS_FOR_EACH_RECORD: u64 = 1 << 16;
/// LSPs of an ordinary size may run this far into debt, so that jumbo ones cannot starve them.
const ORDINARY_LEN: usize = 1500;
const ORDINARY_DEBT_NS: u64 = 100_000_000;

/// Shared by all CPUs without a lock: a race loses the count of one write, and nothing else.
#[repr(C)]
pub struct Budget {
    burst_spent: u64,
    /// Up to when time has been used for writes, or given back to the burst.
    used_until_ns: u64,
}

/// One write's part in the budget.
#[repr(C)]
pub struct Charge {
    /// 0 within the burst.
    started_ns: u64,
}

#[inline(always)]
fn budget() -> Option<&'static mut Budget> {
    // SAFETY: map memory stays valid for the whole run, and any bits are a valid budget.
    maps::budget.get_ptr_mut(0).map(|budget| unsafe { &mut *budget })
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
        let Some(budget) = budget() else { return true };
        if coarse_ns > budget.used_until_ns {
            let earned = (coarse_ns - budget.used_until_ns) / NS_FOR_EACH_RECORD;
            budget.burst_spent = budget.burst_spent.saturating_sub(earned);
            budget.used_until_ns = coarse_ns;
        }
        if budget.burst_spent < BURST_RECORDS.load() {
            return true;
        }
        self.started_ns = precise_ns();
        let allowed_debt = if octets <= ORDINARY_LEN { ORDINARY_DEBT_NS } else { 0 };
        budget.used_until_ns <= self.started_ns + allowed_debt
    }

    #[inline(always)]
    pub fn close(&self, records: u64) {
        let Some(budget) = budget() else { return };
        if self.started_ns == 0 {
            budget.burst_spent += records;
        } else {
            let taken = precise_ns() - self.started_ns;
            budget.used_until_ns =
                budget.used_until_ns.max(self.started_ns) + taken * SHARE_OF_A_CPU;
        }
    }
}
