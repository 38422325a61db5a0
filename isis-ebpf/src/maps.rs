//! Every map. The loader pins those above `workspace`, under these names.

#![expect(non_upper_case_globals, reason = "the names are what bpftool and the pin folder show")]

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    btf_maps::{Array, HashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use isis_common::{
    engine::Scratch,
    layout::{
        capacity,
        daemon::{CutOff, PortKey, PortRecord, Status},
        lsp::{LspEntry, LspKey},
        messages::{Arrival, ChangeTag, Committed, MAX_FRAME_LEN},
        probes::{Diversion, Endpoint, EndpointKey, Reflections, Return},
        records::{Chunk, MemberRecord, RecordKey, SidRecord},
        stats::{Counters, OFFENDER_SLOTS, Offender},
        steering::{Route, RouteKey, Traffic},
    },
};

use crate::{
    budget::{Budget, Charge},
    clock::Clock,
    journal::Journal,
    recent::Recent,
    store::Swap,
};

/// For maps that are large or mostly empty. The two busiest are preallocated, which halves the cost
/// of a new LSP.
const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;

#[btf_map]
pub static lsps: HashMap<LspKey, LspEntry, { capacity::LSPS }> = HashMap::new();
#[btf_map]
pub static members: HashMap<RecordKey, MemberRecord, { capacity::MEMBERS }> = HashMap::new();
#[btf_map]
pub static sids: HashMap<RecordKey, SidRecord, { capacity::SIDS }, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static octets: HashMap<RecordKey, Chunk, { capacity::OCTETS }, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static counters: PerCpuArray<Counters, WRITERS> = PerCpuArray::new();
#[btf_map]
pub static offenders: PerCpuArray<Offender, OFFENDER_SLOTS> = PerCpuArray::new();

/// Separate rings, so that a flood of forged LSPs cannot crowd out hellos or changes.
#[btf_map]
pub static changes: RingBuf<ChangeTag, { capacity::CHANGES_BYTES }> = RingBuf::new();
/// Commits that keep their records. Nobody waits on this ring.
#[btf_map]
pub static refreshes: RingBuf<Committed, { capacity::REFRESHES_BYTES }> = RingBuf::new();
#[btf_map]
pub static unverified: RingBuf<Arrival, { capacity::UNVERIFIED_BYTES }> = RingBuf::new();
#[btf_map]
pub static control: RingBuf<Arrival, { capacity::CONTROL_BYTES }> = RingBuf::new();

#[btf_map]
pub static routes: HashMap<RouteKey, Route, { capacity::ROUTES }, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static traffic: PerCpuArray<Traffic, { capacity::STEERED_MEMBERS }> = PerCpuArray::new();

#[btf_map]
pub static status: Array<Status, 1> = Array::new();
#[btf_map]
pub static unreachable: HashMap<LspKey, CutOff, { capacity::LSPS }, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static ports: HashMap<PortKey, PortRecord, { capacity::PORTS }, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static workspace: PerCpuArray<Workspace, WRITERS> = PerCpuArray::new();
#[btf_map]
pub static budget: Array<Budget, 1> = Array::new();
/// The loader gives it a slot for each route that there may be.
#[btf_map]
pub static recent: PerCpuArray<Recent<RouteKey, Route>, 1> = PerCpuArray::new();
/// The daemon counts its changes to `routes` and `endpoints` here.
#[btf_map]
pub static recent_version: Array<u64, 1> = Array::new();

/// The loader gives these their room only where probes are configured.
#[btf_map]
pub static endpoints: HashMap<EndpointKey, Endpoint, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static recent_ends: PerCpuArray<Recent<EndpointKey, Endpoint>, 1> = PerCpuArray::new();
#[btf_map]
pub static returns: RingBuf<Return, 4096> = RingBuf::new();
#[btf_map]
pub static reflections: Array<Reflections, 1> = Array::new();
/// By the index of the failing member.
#[btf_map]
pub static diversions: HashMap<u32, Diversion, 1, ON_DEMAND> = HashMap::new();
/// When all diversions lapse, unless the daemon puts it off; 0 while there are none.
#[btf_map]
pub static lease: Array<u64, 1> = Array::new();

/// Who is running on this CPU. Before Linux 6.3 a frame can interrupt a test run, so the daemon's
/// commands have per-CPU state of their own.
#[derive(Clone, Copy)]
pub enum Writer {
    Wire,
    Daemon,
}

const WRITERS: usize = 2;

/// Working memory, far more than the 512 bytes of stack.
#[repr(C)]
pub struct Workspace {
    pub clock: Clock,
    pub charge: Charge,
    pub swap: Swap,
    pub journal: Journal,
    pub scratch: Scratch,
    pub punted: PuntedFrame,
}

/// A frame on its way to the daemon.
#[repr(C)]
pub struct PuntedFrame {
    pub arrival: Arrival,
    pub frame: [u8; MAX_FRAME_LEN],
}

const _: () =
    assert!(size_of::<Workspace>() <= 32 * 1024, "the kernel's limit for a per-CPU value");
