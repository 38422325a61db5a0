//! The maps for probes, and the program that diverts a member's traffic.

use std::{
    collections::BTreeMap,
    io,
    os::fd::{AsFd, OwnedFd},
};

use anyhow::{Context, Result, ensure};
use isis_common::layout::probes::{
    Diversion, DiversionKey, Endpoint, EndpointKey, OVERHEARD_BYTES, Overheard, RETURNS_BYTES,
    Reflections, Return,
};

use super::{
    clsact::{self, Filter, Qdisc},
    ledger::Ledger,
    map::Map,
    maps::Ring,
    pins::PinFolder,
    programs::{Programs, RecentVersion},
    sys,
};

use crate::model::interface::IfIndex;

const PROGRAM: &str = "isis_divert";
const ATTACH_TCX_EGRESS: u32 = 47;
/// Behind other filters, so that a diverted packet escapes none. Each priority holds one kind.
const FILTER_PRIORITIES: std::ops::RangeInclusive<u8> = 240..=255;
/// Each message on a ring has this header.
const MESSAGE_HEADER_LEN: usize = 8;

pub struct ProbeMaps {
    endpoints: Map<EndpointKey, Endpoint>,
    version: RecentVersion,
    pub reflections: Map<u32, Reflections>,
    pub diversions: Map<DiversionKey, Diversion>,
    pub lease: Map<u32, u64>,
    returns: Ring,
    overheard: Ring,
}

impl ProbeMaps {
    pub fn open(programs: &Programs) -> Result<Self> {
        Ok(Self {
            endpoints: Map::of(programs.map("endpoints")?, "endpoints")?,
            version: programs.recent_version()?,
            reflections: Map::of(programs.map("reflections")?, "reflections")?,
            diversions: Map::of(programs.map("diversions")?, "diversions")?,
            lease: Map::of(programs.map("lease")?, "lease")?,
            returns: aya::maps::Map::RingBuf(programs.map("returns")?).try_into()?,
            overheard: aya::maps::Map::RingBuf(programs.map("overheard")?).try_into()?,
        })
    }

    pub fn set_endpoints(
        &mut self,
        current: &mut BTreeMap<EndpointKey, Endpoint>,
        wanted: &BTreeMap<EndpointKey, Endpoint>,
    ) -> io::Result<()> {
        if current == wanted {
            return Ok(());
        }
        self.endpoints.make_equal(current, wanted).and(self.version.advance())
    }

    /// Calls `each` for all probes that have come back, and says whether the ring may have lost some.
    pub fn drain_returns(&mut self, each: impl FnMut(Return)) -> bool {
        drain(&mut self.returns, RETURNS_BYTES, each)
    }

    /// The same for ARP, neighbour discovery and redirects.
    pub fn drain_overheard(&mut self, each: impl FnMut(Overheard)) -> bool {
        drain(&mut self.overheard, OVERHEARD_BYTES, each)
    }
}

fn drain<T: bytemuck::Pod>(ring: &mut Ring, bytes: usize, mut each: impl FnMut(T)) -> bool {
    for _ in 1..bytes / (size_of::<T>() + MESSAGE_HEADER_LEN) {
        let Some(message) = ring.next() else { return false };
        if let Ok(message) = bytemuck::try_pod_read_unaligned(&message) {
            each(message);
        }
    }
    true
}

/// Neither is pinned. A link goes with the daemon, and a filter that outlives it has no lease.
enum Anchor {
    Link(OwnedFd),
    Filter(Filter),
}

impl Drop for Anchor {
    fn drop(&mut self) {
        if let Self::Filter(filter) = self {
            let _ = filter.remove();
        }
    }
}

/// Keeps the program at the egress of the protected members.
pub struct Diverter {
    program: OwnedFd,
    ledger: Ledger,
    anchors: BTreeMap<IfIndex, Anchor>,
}

impl Diverter {
    pub fn new(programs: &mut Programs, folder: &PinFolder) -> Result<Self> {
        let program = programs.fd(PROGRAM)?.try_clone_to_owned()?;
        Ok(Self { program, ledger: Ledger::open(folder)?, anchors: BTreeMap::new() })
    }

    /// Attaches to `members`, again if somebody has undone that, and leaves all others. Returns
    /// those that it could not attach to.
    pub fn attach_only(&mut self, members: &[IfIndex]) -> BTreeMap<IfIndex, String> {
        self.anchors.retain(|ifindex, anchor| {
            members.contains(ifindex)
                && match anchor {
                    Anchor::Link(link) => {
                        sys::link_info(link.as_fd()).is_ok_and(|info| info.ifindex == *ifindex)
                    }
                    Anchor::Filter(filter) => !matches!(filter.program_id(), Ok(None)),
                }
        });
        let mut failures = BTreeMap::new();
        for &ifindex in members {
            if !self.anchors.contains_key(&ifindex) {
                match self.attach(ifindex) {
                    Ok(anchor) => drop(self.anchors.insert(ifindex, anchor)),
                    Err(error) => drop(failures.insert(ifindex, format!("{error:#}"))),
                }
            }
        }
        failures
    }

    fn attach(&self, ifindex: IfIndex) -> Result<Anchor> {
        match sys::create_link(self.program.as_fd(), ifindex, ATTACH_TCX_EGRESS, 0) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
            created => return Ok(Anchor::Link(created?)),
        }
        self.ledger.need_qdisc(ifindex)?;
        ensure!(
            clsact::qdisc_of(ifindex)? == Some(Qdisc::Clsact),
            "its ingress qdisc takes no filter at egress; replace that with clsact"
        );
        let set = |priority| {
            let filter = Filter { ifindex, side: clsact::EGRESS, priority };
            filter.add(self.program.as_fd(), PROGRAM).map(|()| Anchor::Filter(filter))
        };
        let first = Err(io::ErrorKind::AlreadyExists.into());
        FILTER_PRIORITIES
            .fold(first, |earlier, priority| earlier.or_else(|_| set(priority)))
            .context("cannot add a TC filter at egress; load the cls_bpf module")
    }
}
