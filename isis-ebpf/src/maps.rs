//! The maps that the daemon shares with the programs. The loader pins those from `lsps` to `ports`,
//! under these names. A map that only one module uses is declared in that module.

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    btf_maps::{Array, HashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use isis_common::layout::{
    capacity,
    daemon::{CutOff, PortKey, PortRecord, Status},
    lsp::{LspEntry, LspKey},
    messages::{Arrival, ChangeTag, Committed},
    probes::{Diversion, DiversionKey, Endpoint, EndpointKey, Overheard, Reflections, Return},
    records::{Chunk, MemberRecord, RecordKey, SidRecord},
    stats::{Counters, OFFENDER_SLOTS, Offender},
    steering::{Route, RouteKey, Traffic},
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
/// Commits that reuse the records of the version before. Writing here does not wake the daemon.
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

/// The loader enlarges the maps from here on only if probes or a reflector are configured.
#[btf_map]
pub static endpoints: HashMap<EndpointKey, Endpoint, 1, ON_DEMAND> = HashMap::new();
#[btf_map]
pub static returns: RingBuf<Return, 4096> = RingBuf::new();
/// Apart from `returns`, so that a storm of ARP costs no probe.
#[btf_map]
pub static overheard: RingBuf<Overheard, 4096> = RingBuf::new();
#[btf_map]
pub static reflections: Array<Reflections, 1> = Array::new();
#[btf_map]
pub static diversions: HashMap<DiversionKey, Diversion, 1, ON_DEMAND> = HashMap::new();
/// The time at which all diversions end, unless the daemon renews the lease; 0 if there are none.
#[btf_map]
pub static lease: Array<u64, 1> = Array::new();

/// Who is running on this CPU. Before Linux 6.3 a frame can interrupt a test run, so the daemon's
/// commands have per-CPU state of their own.
#[derive(Clone, Copy)]
pub enum Writer {
    Wire,
    Daemon,
}

pub const WRITERS: usize = 2;
