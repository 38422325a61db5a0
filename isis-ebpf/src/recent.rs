//! The routes that this CPU has used in this jiffy.
//!
//! `routes` is a hash map so that the daemon can swap a route whole, but a lookup in it is a quarter
//! of what steering costs. A copy needs no invalidation, since it is believed for one jiffy only.

use aya_ebpf::helpers::generated::bpf_jiffies64;
use isis_common::layout::steering::{Route, RouteKey};

use crate::maps;

pub const SLOTS: usize = 128;

#[repr(C)]
pub struct Recent {
    jiffies: u64,
    key: RouteKey,
    route: Route,
}

#[inline(always)]
pub fn route(key: RouteKey) -> Option<&'static Route> {
    let slot = key.label.wrapping_add(key.from_ifindex.wrapping_mul(37)) % SLOTS as u32;
    // SAFETY: this CPU's slots belong to this run, and the helper takes no arguments.
    let (recent, jiffies) = unsafe { (&mut *maps::recent.get_ptr_mut(slot)?, bpf_jiffies64()) };
    if recent.jiffies != jiffies || recent.key != key {
        // SAFETY: map memory stays valid for the whole run, and an update swaps in a new element.
        *recent = Recent { jiffies, key, route: *unsafe { maps::routes.get(key) }? };
    }
    Some(&recent.route)
}
