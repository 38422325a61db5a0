//! Attaching a program to a port so that it outlives the daemon, checking that it stays attached,
//! and detaching it again.

use std::{
    collections::BTreeMap,
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use aya_obj::generated::{
    BPF_F_BEFORE, XDP_FLAGS_DRV_MODE, XDP_FLAGS_SKB_MODE,
    bpf_attach_type::{BPF_TCX_INGRESS, BPF_XDP},
};
use isis_common::layout::daemon::PortKey;
use tracing::warn;

use super::{
    clsact::{self, Filter},
    groups::Groups,
    ledger::Ledger,
    pins::{self, PinFolder, remove_if_present},
    programs::Programs,
    sys,
};
use crate::{
    edge::multicast::Memberships,
    model::{
        attachment::{Damage, Hook},
        interface::{IfIndex, Interface},
    },
};

/// A priority holds only one kind of filter, so other filters may have taken the first few.
const FILTER_PRIORITIES: std::ops::RangeInclusive<u8> = 1..=16;

/// What to do with a clsact qdisc that we added, after our filter is removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EmptyQdisc {
    Remove,
    /// Removing it drops what the port is about to send.
    Keep,
}

/// What holds a program on a hook.
enum IngressAnchor {
    /// Kept open, so that a deleted pin detaches nothing.
    Link(OwnedFd),
    Filter(Filter),
}

struct Attached {
    anchor: IngressAnchor,
    program_id: u32,
}

/// Each hook of a port is attached, verified and detached by itself.
pub struct Attacher {
    folder: Arc<PinFolder>,
    ledger: Ledger,
    groups: Groups,
    attached: BTreeMap<(IfIndex, Hook), Attached>,
}

impl Attacher {
    pub fn new(folder: &Arc<PinFolder>) -> Result<Self> {
        Ok(Self {
            ledger: Ledger::open(folder)?,
            folder: folder.clone(),
            groups: Groups::new(folder.is_transient()),
            attached: BTreeMap::new(),
        })
    }

    /// The path of a link's pin. `None` while we do not hold the pin folder.
    fn pin(&self, key: &PortKey, hook: Hook) -> Option<PathBuf> {
        let name = format!("{}-{}-{}", key.netns_cookie, key.ifindex, hook.name());
        self.folder.is_held().then(|| self.folder.link(&name))
    }

    /// The link that this daemon or an earlier one has on a hook, if it is still attached.
    fn link(&self, ifindex: IfIndex, hook: Hook) -> Option<OwnedFd> {
        let link = match self.attached.get(&(ifindex, hook)) {
            Some(Attached { anchor: IngressAnchor::Link(link), .. }) => link.try_clone(),
            _ => sys::open_pinned(&self.pin(&self.ledger.key(ifindex), hook)?),
        };
        link.ok()
            .filter(|link| sys::link_info(link.as_fd()).is_ok_and(|info| info.ifindex == ifindex))
    }

    /// Whether one of our BPF links is on the hook. A clsact filter is not a link, and does not
    /// count.
    pub fn is_attached(&self, ifindex: IfIndex, hook: Hook) -> bool {
        self.link(ifindex, hook).is_some()
    }

    /// Whether a program of ours is on the port in any way.
    pub fn is_on(&self, ifindex: IfIndex) -> bool {
        Hook::ALL.into_iter().any(|hook| self.is_attached(ifindex, hook))
            || clsact::has_ours(ifindex, clsact::INGRESS).unwrap_or(false)
    }

    /// Attaches the program with this name. If one of our programs is already there, replaces it
    /// atomically.
    pub fn attach(
        &mut self,
        programs: &mut Programs,
        name: &str,
        port: &Interface,
        hook: Hook,
    ) -> Result<()> {
        let program = programs.fd(name)?;
        self.ledger.note(port.index, |_| ())?;
        let anchor = match self.link(port.index, hook) {
            Some(link) => {
                sys::update_link(link.as_fd(), program).map_err(|error| explain(error, port))?;
                IngressAnchor::Link(link)
            }
            None => self.create(program, name, port, hook)?,
        };
        let attached = Attached { anchor, program_id: sys::program_id(program)? };
        self.attached.insert((port.index, hook), attached);
        Ok(())
    }

    fn create(
        &self,
        program: BorrowedFd<'_>,
        name: &str,
        port: &Interface,
        hook: Hook,
    ) -> Result<IngressAnchor> {
        let (attach_type, flags) = match hook {
            Hook::Native => (BPF_XDP as u32, XDP_FLAGS_DRV_MODE),
            Hook::Generic => (BPF_XDP as u32, XDP_FLAGS_SKB_MODE),
            // Ahead of other TC programs, which may consume the frame.
            Hook::Tc => (BPF_TCX_INGRESS as u32, BPF_F_BEFORE),
        };
        let pin = self.pin(&self.ledger.key(port.index), hook);
        if let Some(stale) = &pin {
            unpin_link(stale)?;
        }
        match sys::create_link(program, port.index, attach_type, flags) {
            Ok(link) => {
                // The link works without its pin, and `restore_pins` tries again and reports.
                if let Some(pin) = &pin {
                    let _ = sys::pin(link.as_fd(), pin);
                }
                Ok(IngressAnchor::Link(link))
            }
            Err(error) if hook != Hook::Tc => Err(explain(error, port)),
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                self.set_filter(program, name, port.index).map(IngressAnchor::Filter)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn set_filter(&self, program: BorrowedFd<'_>, name: &str, ifindex: IfIndex) -> Result<Filter> {
        ensure!(
            !self.folder.is_transient(),
            "this kernel has no TCX, and a TC filter would outlive this command"
        );
        self.ledger.need_qdisc(ifindex)?;
        let at = |priority| Filter { ifindex, side: clsact::INGRESS, priority };
        let earlier = at(self.ledger.get(ifindex)?.filter_priority);
        if earlier.priority != 0 && earlier.replace(program, name).is_ok() {
            return Ok(earlier);
        }
        let mut failure = io::ErrorKind::AlreadyExists.into();
        for filter in FILTER_PRIORITIES.map(at) {
            self.ledger.note(ifindex, |record| record.filter_priority = filter.priority)?;
            match filter.add(program, name) {
                Ok(()) => return Ok(filter),
                Err(error) => failure = error,
            }
        }
        Err(failure).context("cannot add a TC filter; load the cls_bpf module")
    }

    /// Asks the kernel whether the program that was attached to a hook is still there.
    pub fn verify(&self, ifindex: IfIndex, hook: Hook) -> io::Result<Option<Damage>> {
        let Some(attached) = self.attached.get(&(ifindex, hook)) else {
            return Ok(Some(Damage::Detached));
        };
        let running = match &attached.anchor {
            IngressAnchor::Link(link) => {
                let info = sys::link_info(link.as_fd())?;
                (info.ifindex == ifindex).then_some(info.program_id)
            }
            IngressAnchor::Filter(filter) => filter.program_id()?,
        };
        Ok(match running {
            None => Some(Damage::Detached),
            Some(id) => (id != attached.program_id).then_some(Damage::Replaced),
        })
    }

    /// Joins the multicast groups. Returns whether the port was missing any of IS-IS's groups.
    pub fn join_groups(&mut self, ifindex: IfIndex, joined: &Memberships) -> Result<bool> {
        self.groups.join(&self.ledger, ifindex, joined)
    }

    /// Pins each link whose pin is gone. Returns whether any pin was gone.
    pub fn restore_pins(&self) -> io::Result<bool> {
        let mut lacked_any = false;
        for (&(ifindex, hook), attached) in &self.attached {
            if let (IngressAnchor::Link(link), Some(pin)) =
                (&attached.anchor, self.pin(&self.ledger.key(ifindex), hook))
            {
                lacked_any |= pins::restore(link, &pin)?;
            }
        }
        Ok(lacked_any)
    }

    /// Detaches from a hook, whichever daemon attached to it.
    pub fn detach(&mut self, ifindex: IfIndex, hook: Hook) -> io::Result<()> {
        if let Some(Attached { anchor: IngressAnchor::Link(link), .. }) =
            self.attached.remove(&(ifindex, hook))
        {
            let _ = sys::detach_link(link.as_fd());
        }
        let priority = self.ledger.get(ifindex)?.filter_priority;
        if hook == Hook::Tc && priority != 0 {
            // The filter may be gone already, or a crash may have prevented its creation.
            let _ = Filter { ifindex, side: clsact::INGRESS, priority }.remove();
        }
        self.pin(&self.ledger.key(ifindex), hook).map_or(Ok(()), |pin| unpin_link(&pin))
    }

    /// The ports of this network namespace that this daemon or an earlier one has touched.
    pub fn ports(&self) -> io::Result<Vec<IfIndex>> {
        let keys = self.ledger.keys()?.into_iter();
        Ok(keys
            .filter(|key| *key == self.ledger.key(IfIndex(key.ifindex)))
            .map(|key| IfIndex(key.ifindex))
            .collect())
    }

    /// Removes an earlier daemon's egress filter. A TCX link would have ended with that daemon. The
    /// filter diverts nothing by now, because its lease has expired.
    pub fn remove_diverter(&self, ifindex: IfIndex) {
        let _ = clsact::remove_ours(ifindex, clsact::EGRESS);
    }

    /// Undoes all that was done to a port, and says whether that left an empty qdisc.
    pub fn release(&mut self, ifindex: IfIndex, qdisc: EmptyQdisc) -> io::Result<bool> {
        Hook::ALL.into_iter().try_for_each(|hook| self.detach(ifindex, hook))?;
        self.remove_diverter(ifindex);
        let record = self.ledger.get(ifindex)?;
        if record.qdisc != 0 && qdisc == EmptyQdisc::Remove {
            let _ = clsact::remove_qdisc(ifindex);
        }
        self.groups.leave(ifindex, record.groups);
        self.ledger.remove(&self.ledger.key(ifindex))?;
        Ok(record.qdisc != 0 && qdisc == EmptyQdisc::Keep)
    }

    /// Releases the ports of a daemon in another network namespace. From here, only their links can
    /// be removed.
    pub fn release_other_namespaces(&self) -> io::Result<()> {
        for key in
            self.ledger.keys()?.iter().filter(|&key| *key != self.ledger.key(IfIndex(key.ifindex)))
        {
            let mut pins = Hook::ALL.into_iter().filter_map(|hook| self.pin(key, hook));
            pins.try_for_each(|pin| unpin_link(&pin))?;
            warn!(
                "interface {} is in another network namespace; if that still exists, its multicast groups and any TC filter stay",
                key.ifindex
            );
            self.ledger.remove(key)?;
        }
        Ok(())
    }
}

/// Removes every pin of ours, however far a start-up got and whatever its layout.
pub fn unpin_all(folder: &PinFolder) -> io::Result<()> {
    folder.links()?.iter().try_for_each(|pin| unpin_link(pin))?;
    folder.unpin_maps()
}

fn unpin_link(pin: &Path) -> io::Result<()> {
    // The link is already detached if its interface is gone.
    let _ = sys::open_pinned(pin).and_then(|link| sys::detach_link(link.as_fd()));
    remove_if_present(pin)
}

fn explain(error: io::Error, port: &Interface) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EBUSY | libc::EEXIST) => {
            anyhow!("another XDP program is attached to it or to its bond")
        }
        Some(libc::EOPNOTSUPP) => {
            anyhow!("its driver has no native XDP, or none at MTU {}", port.mtu)
        }
        Some(libc::EINVAL | libc::ERANGE) => anyhow!(
            "its driver refuses XDP at MTU {} or with its present queues and offloads",
            port.mtu
        ),
        _ => error.into(),
    }
}
