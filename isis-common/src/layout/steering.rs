//! The `routes` and `traffic` maps: forwarding by member Adj-SID.

use bytemuck::{Pod, Zeroable};

use crate::{counters::Discards, ids::SystemId, wire::ethernet::Mac};

/// The key includes the port, so one lookup tells both that the label is ours and that this port
/// may use it.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct RouteKey {
    pub from_ifindex: u32,
    pub label: u32,
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Route {
    pub destination: Mac,
    pub source: Mac,
    /// The member to leave by; 0 while it is not usable.
    pub ifindex: u32,
    /// The address of the ingress port. Frames sent to any other are not ours to forward.
    pub addressed_to: Mac,
    /// 0 for untagged.
    pub vlan: u16,
    pub mtu: u32,
    /// The member's index in `traffic`.
    pub slot: u32,
    /// This field and the next two say what the label stands for. The next daemon reads them back.
    pub link_id: u32,
    /// Zeros on a point-to-point link.
    pub lan_neighbor: SystemId,
    /// 4 or 6.
    pub ip_version: u8,
    pub reserved: [u8; 5],
}

/// What was steered to one member, on one CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Traffic {
    pub packets: u64,
    /// Of the frames as they leave.
    pub bytes: u64,
    pub dropped: Discards,
}
