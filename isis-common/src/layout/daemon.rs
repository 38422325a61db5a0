//! The `status`, `unreachable` and `ports` maps. The kernel program reads none of them: they are
//! where the daemon leaves what the CLI and the next daemon need to know.

use bytemuck::{Pod, Zeroable};

/// The only value of the `status` map.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Status {
    /// The first field in every layout. 0 until start-up has made all the maps.
    pub layout_version: u32,
    pub listen_port: u16,
    /// 1 if CSNPs have covered every database, and we hold every LSP that they list.
    pub compared: u16,
    /// IPv4 addresses are mapped into IPv6.
    pub listen_address: [u8; 16],
    /// When the daemon last wrote this, which it does every second.
    pub updated_ns: u64,
    pub missing_lsps: u32,
    pub outdated_lsps: u32,
}

/// The value of the `unreachable` map. Its keys are the keys of fragment 0 of each node that is cut
/// off. The map is valid only while `status` is fresh.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct CutOff {
    pub since_ns: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct PortKey {
    /// An ifindex means nothing outside its network namespace.
    pub netns_cookie: u64,
    pub ifindex: u32,
    pub reserved: u32,
}

/// The changes to an interface that removing a pinned link does not undo. Each change is written
/// here before it is made, so that `detach` can undo it after a crash at any point.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct PortRecord {
    /// A bit for each of [`crate::wire::ethernet::GROUPS`] that we joined.
    pub groups: u16,
    /// The priority of the TC filter that we added, or 0.
    pub filter_priority: u8,
    /// 1 if we added the clsact qdisc for it.
    pub qdisc: u8,
}
