//! The maps for probing, reflecting and diverting. None is pinned: each daemon makes its own.

use bytemuck::{Pod, Zeroable};

use crate::{
    counters::Refusals,
    wire::udp::{Address, HEAD_PAYLOAD_LEN},
};

/// Members that are probed or that reflect, on the whole host.
pub const MAX_MEMBERS: usize = 256;
/// The addresses of one bundle that are answered on.
pub const MAX_ADDRESSES: usize = 8;
/// The VLANs of one bundle that are probed.
pub const MAX_VLANS: usize = 64;
pub const ENDPOINTS: usize = MAX_MEMBERS * (MAX_ADDRESSES + MAX_VLANS);
pub const DIVERSIONS: usize = MAX_MEMBERS * MAX_VLANS;
/// The copies of endpoints that each CPU keeps.
pub const RECENT_ENDPOINTS: usize = 128;
pub const RETURNS_BYTES: usize = 1 << 19;
pub const OVERHEARD_BYTES: usize = 1 << 18;
/// Enough of a frame for a redirect in IPv6, behind a VLAN tag.
pub const OVERHEARD_LEN: usize = 112;
/// Probes to a reflector use this many UDP ports in a row, so that its hash uses every member.
pub const SENDER_PORTS: u16 = 64;
/// The members that one member's traffic is spread over.
pub const MAX_SIBLINGS: usize = 32;

/// A member answers this many requests in each sixteenth of a second.
pub const REFLECTED_PER_WINDOW: u64 = 625;
pub const WINDOWS_PER_SECOND: u64 = 16;

/// The `skb->priority` of our probes and replies, by which they are never diverted. Queueing
/// disciplines go by the low four bits, which say `TC_PRIO_CONTROL`.
pub const PROBE_PRIORITY: u32 = 0x8668_0007;

/// One of our addresses, on one member.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct EndpointKey {
    pub ifindex: u32,
    pub address: Address,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Endpoint {
    /// From the monotonic clock to nanoseconds since 1900.
    pub clock_offset: u64,
    /// Only requests to one of these are answered: the address's interface's, or the member's own.
    pub macs: [u64; 2],
    /// The reflector whose replies are ours; zeros if none is asked.
    pub peer: Address,
    /// That of the address's subnet. Only senders within it are answered.
    pub mask: Address,
    /// The member's index in `reflections`.
    pub slot: u32,
    /// The member's micro session id; 0 if it does not reflect.
    pub reflector_id: u16,
    /// 0 for untagged.
    pub vlan: u16,
    /// 1 if XDP sends replies with `XDP_REDIRECT`, because the bond might hash `XDP_TX` again.
    pub redirects_replies: u64,
}

/// How a probe of ours came back.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReturnKind {
    Echo,
    Reflected,
    Ping,
    Broadcast,
}

/// A message on the `returns` ring: one of our probes has come back.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Return {
    pub received_ns: u64,
    pub ifindex: u32,
    /// A [`ReturnKind`].
    pub kind: u32,
    /// The length of the whole payload and its ones' complement sum, which show whether it is unchanged.
    pub len: u32,
    pub sum: u32,
    /// The frame's source MAC address, as `ethernet::as_number` gives it.
    pub source: u64,
    /// The start of the payload, with zeros for what it lacks.
    pub payload: [u8; HEAD_PAYLOAD_LEN],
}

/// A message on the `overheard` ring: ARP, neighbour discovery or an ICMP redirect has arrived.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Overheard {
    pub received_ns: u64,
    pub ifindex: u32,
    /// The id of a tag that is no longer in `frame`, or 0.
    pub stripped_vlan: u32,
    /// The start of the frame, with zeros for what it lacks.
    pub frame: [u8; OVERHEARD_LEN],
}

/// What one member's reflector has done, on all CPUs.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Reflections {
    /// Requests that were fit to answer, whatever the rate.
    pub offered: u64,
    /// The current sixteenth of a second, and `offered` at its start.
    pub window: u64,
    pub offered_before: u64,
    pub refused: Refusals,
}

/// A member's outgoing traffic in one VLAN, or in all.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct DiversionKey {
    pub ifindex: u32,
    /// 0 for untagged, or [`Self::ALL_VLANS`].
    pub vlan: u32,
}

impl DiversionKey {
    pub const ALL_VLANS: u32 = u32::MAX;
}

/// Where that traffic goes instead.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Diversion {
    /// The program counts the packets that it leaves on the member.
    pub kept: u64,
    /// Where each member sends with a MAC address of its own, this is the member's; otherwise 0.
    pub own_mac: u64,
    pub count: u64,
    /// Interface indexes.
    pub siblings: [u32; MAX_SIBLINGS],
    pub sibling_macs: [u64; MAX_SIBLINGS],
}
