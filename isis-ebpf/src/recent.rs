//! The routes and endpoints that this CPU has used lately.
//!
//! They are in hash maps so that the daemon can swap one whole, but such a lookup is a third of what
//! steering or reflecting costs. A copy is believed until the daemon next changes either map, or for
//! at most a second in case someone else has.

use aya_ebpf::{Global, helpers::generated::bpf_jiffies64};
use isis_common::layout::{
    probes::{Endpoint, EndpointKey, RECENT_ENDPOINTS},
    steering::{Route, RouteKey},
};

use crate::{maps, probe::differences};

/// One less than the number of slots for routes, which is a power of two.
#[unsafe(no_mangle)]
static RECENT_MASK: Global<u32> = Global::new(0);

const JIFFIES_BELIEVED: u64 = 64;
/// Odd, and large, so that each port's run of keys starts somewhere else.
const SPREAD: u32 = 0x9e37_79b1;

#[repr(C)]
pub struct Recent<Key, Value> {
    /// Both of its terms only grow, so it never comes back to a value.
    epoch: u64,
    key: Key,
    value: Value,
}

impl<Key: Copy, Value: Copy + 'static> Recent<Key, Value> {
    #[inline(always)]
    fn get(
        &mut self,
        key: &Key,
        is_same: impl FnOnce(&Key) -> bool,
        look_up: impl FnOnce(&Key) -> Option<&'static Value>,
    ) -> Option<&Value> {
        // SAFETY: the helper takes no arguments.
        let epoch = maps::recent_version.get(0)? + unsafe { bpf_jiffies64() } / JIFFIES_BELIEVED;
        if self.epoch != epoch || !is_same(&self.key) {
            self.value = *look_up(key)?;
            (self.key, self.epoch) = (*key, epoch);
        }
        Some(&self.value)
    }
}

#[inline(always)]
pub fn route(key: RouteKey) -> Option<&'static Route> {
    let slot = key.label.wrapping_add(key.from_ifindex.wrapping_mul(SPREAD)) & RECENT_MASK.load();
    // SAFETY: this CPU's slots belong to this run. Map memory stays valid for all of it, and an
    // update swaps in a new element.
    unsafe {
        (*maps::recent.get_ptr_mut(slot)?).get(&key, |its| *its == key, |key| maps::routes.get(key))
    }
}

#[inline(always)]
pub fn endpoint(key: EndpointKey) -> Option<&'static Endpoint> {
    let host = u32::from_be(key.address[3]);
    let slot = host.wrapping_add(key.ifindex.wrapping_mul(SPREAD)) % RECENT_ENDPOINTS as u32;
    let is_same = |its: &EndpointKey| {
        (its.ifindex ^ key.ifindex) | differences(&its.address, &key.address, &[u32::MAX; 4]) == 0
    };
    // SAFETY: as for a route.
    unsafe {
        (*maps::recent_ends.get_ptr_mut(slot)?).get(&key, is_same, |key| maps::endpoints.get(key))
    }
}
