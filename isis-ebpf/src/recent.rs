//! A per-CPU cache of the routes and endpoints that were used last.
//!
//! Routes and endpoints are in hash maps, so that the daemon can replace an entry atomically. But a
//! hash lookup is a third of the cost of steering or reflecting. A cached copy is used until the
//! daemon next changes either map. It also expires within a second, in case someone else has
//! changed the map.

use aya_ebpf::{
    Global,
    btf_maps::{Array, PerCpuArray},
    helpers::generated::bpf_jiffies64,
    macros::btf_map,
};
use isis_common::{
    layout::{
        probes::{Endpoint, EndpointKey, RECENT_ENDPOINTS},
        steering::{Route, RouteKey},
    },
    wire::udp::differences,
};

use crate::maps;

/// The loader gives this map a slot for each route that there may be.
#[btf_map]
static recent: PerCpuArray<Recent<RouteKey, Route>, 1> = PerCpuArray::new();
/// The loader enlarges this map only if probes or a reflector are configured.
#[btf_map]
static recent_ends: PerCpuArray<Recent<EndpointKey, Endpoint>, 1> = PerCpuArray::new();
/// The daemon counts its changes to `routes` and `endpoints` here.
#[btf_map]
static recent_version: Array<u64, 1> = Array::new();

/// One less than the number of slots for routes, which is a power of two.
#[unsafe(no_mangle)]
static RECENT_MASK: Global<u32> = Global::new(0);

const JIFFIES_CACHED: u64 = 64;
/// Odd, and large, so that each port's run of keys starts somewhere else.
const SPREAD: u32 = 0x9e37_79b1;

#[repr(C)]
struct Recent<Key, Value> {
    /// The sum of `recent_version` and a slow clock. Both only grow, so no sum ever repeats.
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
        let epoch = recent_version.get(0)? + unsafe { bpf_jiffies64() } / JIFFIES_CACHED;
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
        (*recent.get_ptr_mut(slot)?).get(&key, |cached| *cached == key, |key| maps::routes.get(key))
    }
}

#[inline(always)]
pub fn endpoint(key: EndpointKey) -> Option<&'static Endpoint> {
    let host = u32::from_be(key.address[3]);
    let slot = host.wrapping_add(key.ifindex.wrapping_mul(SPREAD)) % RECENT_ENDPOINTS as u32;
    let is_same = |cached: &EndpointKey| {
        (cached.ifindex ^ key.ifindex) | differences(&cached.address, &key.address, &[u32::MAX; 4])
            == 0
    };
    // SAFETY: as for a route.
    unsafe { (*recent_ends.get_ptr_mut(slot)?).get(&key, is_same, |key| maps::endpoints.get(key)) }
}
