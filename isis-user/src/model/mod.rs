//! What is known: the database, the host's interfaces, its neighbours and the configuration.

pub mod attachment;
pub mod config;
pub mod flaps;
pub mod host_bond;
pub mod interface;
pub mod label;
pub mod losses;
pub mod lsdb;
pub mod mirror;
pub mod neighbors;
pub mod nic;
pub mod port_state;
pub mod probe;
pub mod receive_errors;
pub mod router_query;
pub mod statistics;
pub mod subnet;
pub mod time;
pub mod topology;

/// The sum, if every part is known.
pub fn total_bps(mut parts: impl Iterator<Item = Option<u64>>) -> Option<u64> {
    parts.try_fold(0u64, |sum, part| Some(sum.saturating_add(part?)))
}

/// Within what a float's rounding, and a router's own, can explain.
pub fn same_bandwidth(a: u64, b: u64) -> bool {
    a.abs_diff(b) <= a.max(b) / 200
}
