//! The routes that this CPU has used lately.
//!
//! `routes` is a hash map so that the daemon can swap a route whole, but a lookup in it is a third
//! of what steering costs. A copy is believed until the daemon next changes a route, or for at most
//! a second in case someone else has.

use aya_ebpf::{Global, helpers::generated::bpf_jiffies64};
use isis_common::layout::steering::{Route, RouteKey};

use crate::maps;

/// One less than the number of slots, which is a power of two.
#[unsafe(no_mangle)]
static RECENT_MASK: Global<u32> = Global::new(0);

const JIFFIES_BELIEVED: u64 = 64;
/// Odd, and large, so that each port's run of labels starts somewhere else.
const SPREAD: u32 = 0x9e37_79b1;

#[repr(C)]
pub struct Recent {
    /// Both of its terms only grow, so it never comes back to a value.
    epoch: u64,
    key: RouteKey,
    route: Route,
}

#[inline(always)]
pub fn route(key: RouteKey) -> Option<&'static Route> {
    let slot = key.label.wrapping_add(key.from_ifindex.wrapping_mul(SPREAD)) & RECENT_MASK.load();
    // SAFETY: this CPU's slots belong to this run, and the helper takes no arguments.
    let (recent, jiffies) = unsafe { (&mut *maps::recent.get_ptr_mut(slot)?, bpf_jiffies64()) };
    let epoch = maps::routes_version.get(0)? + jiffies / JIFFIES_BELIEVED;
    if recent.epoch != epoch || recent.key != key {
        // SAFETY: map memory stays valid for the whole run, and an update swaps in a new element.
        *recent = Recent { epoch, key, route: *unsafe { maps::routes.get(key) }? };
    }
    Some(&recent.route)
}
