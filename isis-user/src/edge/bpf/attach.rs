//! Putting a program on a port so that it outlives the daemon, and taking everything off again.

use std::{
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow};
use isis_common::{
    layout::daemon::{PortKey, PortRecord},
    wire::ethernet::GROUPS,
};
use nix::net::if_::if_indextoname;
use tracing::warn;

use super::{
    clsact,
    map::Map,
    pins::{PinFolder, remove_if_present},
    programs::Programs,
    sys,
};
use crate::{
    edge::ioctl,
    model::{attachment::Hook, interface::Interface},
};

const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_INGRESS: u32 = 46;
const XDP_GENERIC: u32 = 1 << 1;
const XDP_NATIVE: u32 = 1 << 2;
/// Ahead of other TC programs, which may consume the frame.
const TCX_FIRST: u32 = 1 << 3;
/// Each priority holds one kind of filter, so another kind may have taken the first few.
const FILTER_PRIORITIES: std::ops::RangeInclusive<u8> = 1..=16;

pub struct Attacher<'a> {
    folder: &'a PinFolder,
    ports: Map<PortKey, PortRecord>,
    netns_cookie: u64,
}

impl<'a> Attacher<'a> {
    pub fn new(folder: &'a PinFolder) -> Result<Self> {
        Ok(Self {
            ports: Map::open(folder.path(), "ports")?,
            folder,
            netns_cookie: ioctl::netns_cookie()?,
        })
    }

    fn key(&self, ifindex: u32) -> PortKey {
        PortKey { netns_cookie: self.netns_cookie, ifindex, reserved: 0 }
    }

    fn pin(&self, key: &PortKey, hook: Hook) -> PathBuf {
        self.folder.link(&format!("{}-{}-{}", key.netns_cookie, key.ifindex, hook.name()))
    }

    /// Changes a port's record, which must be done before the change that it records.
    fn record(&self, key: &PortKey, change: impl FnOnce(&mut PortRecord)) -> Result<PortRecord> {
        let mut record = self.ports.get(key)?.unwrap_or_default();
        change(&mut record);
        self.ports
            .insert(key, record)
            .with_context(|| format!("cannot attach to more than {} ports", self.ports.capacity))?;
        Ok(record)
    }

    /// Attaches at `hook`, or swaps the program if ours is there, and then leaves any other hook.
    pub fn attach(
        &self,
        programs: &mut Programs,
        link: &Interface,
        hook: Hook,
        steers: bool,
    ) -> Result<()> {
        let key = self.key(link.index);
        let record = self.record(&key, |_| ())?;
        let name = format!(
            "isis_{}{}",
            if hook == Hook::Tc { "tc" } else { "xdp" },
            if steers { "_steer" } else { "" }
        );
        let (pin, program) = (self.pin(&key, hook), programs.fd(&name)?);
        if sys::open_pinned(&pin)
            .and_then(|pinned| sys::update_link(pinned.as_fd(), program))
            .is_err()
        {
            unpin_link(&pin)?;
            let created = match hook {
                Hook::Tc => sys::create_link(program, link.index, ATTACH_TCX_INGRESS, TCX_FIRST),
                Hook::Native | Hook::Generic => {
                    // An interface cannot have both at once.
                    let (flags, rival) = if hook == Hook::Native {
                        (XDP_NATIVE, Hook::Generic)
                    } else {
                        (XDP_GENERIC, Hook::Native)
                    };
                    unpin_link(&self.pin(&key, rival))?;
                    sys::create_link(program, link.index, ATTACH_XDP, flags)
                }
            };
            match created {
                Ok(created) => sys::pin(created.as_fd(), &pin)?,
                Err(error) if hook == Hook::Tc && error.raw_os_error() == Some(libc::EINVAL) => {
                    self.attach_filter(programs, &name, link, record)?
                }
                Err(error) => return Err(explain(error, link)),
            }
        }
        for other in Hook::ALL.into_iter().filter(|&other| other != hook) {
            unpin_link(&self.pin(&key, other))?;
        }
        if hook != Hook::Tc {
            remove_filter(&link.name, link.index, record);
            self.record(&key, |record| (record.filter_priority, record.qdisc) = (0, 0))?;
        }
        self.join_groups(link)
    }

    fn attach_filter(
        &self,
        programs: &mut Programs,
        name: &str,
        link: &Interface,
        record: PortRecord,
    ) -> Result<()> {
        let (key, program) = (self.key(link.index), programs.classifier(name)?);
        if record.filter_priority != 0
            && clsact::replace_filter(program, &link.name, record.filter_priority).is_ok()
        {
            return Ok(());
        }
        if !clsact::has_qdisc(link.index)? {
            self.record(&key, |record| record.qdisc = 1)?;
            clsact::add_qdisc(&link.name)
                .context("cannot add a clsact qdisc; load the sch_ingress module")?;
        }
        let mut result = Ok(());
        for priority in FILTER_PRIORITIES {
            self.record(&key, |record| record.filter_priority = priority)?;
            result = clsact::add_filter(program, &link.name, priority);
            if result.is_ok() {
                break;
            }
        }
        result.context("cannot add a TC filter; load the cls_bpf module")
    }

    fn join_groups(&self, link: &Interface) -> Result<()> {
        let joined = ioctl::joined_groups(link.index)?;
        for (bit, group) in
            GROUPS.into_iter().enumerate().filter(|(_, group)| !joined.contains(group))
        {
            self.record(&self.key(link.index), |record| record.groups |= 1 << bit)?;
            ioctl::join_group(&link.name, group)
                .context("cannot join the IS-IS multicast groups")?;
        }
        Ok(())
    }

    /// Leaves every port but those for which `keep` holds, whichever daemon attached to it.
    pub fn release_unless(&self, keep: impl Fn(u32) -> bool) -> Result<()> {
        for (key, record) in self.ports.entries()? {
            let is_here = key.netns_cookie == self.netns_cookie;
            if is_here && keep(key.ifindex) {
                continue;
            }
            Hook::ALL.iter().try_for_each(|&hook| unpin_link(&self.pin(&key, hook)))?;
            if !is_here {
                warn!(
                    "interface {} is in another network namespace; if that still exists, its multicast groups and any TC filter stay",
                    key.ifindex
                );
            } else if let Ok(name) = if_indextoname(key.ifindex) {
                let name = name.to_string_lossy();
                remove_filter(&name, key.ifindex, record);
                // A record may tell of a step that a crash kept from being made, so failures mean nothing.
                GROUPS
                    .into_iter()
                    .enumerate()
                    .filter(|(bit, _)| record.groups >> bit & 1 != 0)
                    .for_each(|(_, group)| drop(ioctl::leave_group(&name, group)));
            }
            self.ports.remove(&key)?;
        }
        Ok(())
    }
}

/// Removes every program and map of ours, however far a start-up got and whatever its layout.
pub fn detach_all(folder: &PinFolder) -> Result<()> {
    if let Ok(attacher) = Attacher::new(folder) {
        attacher.release_unless(|_| false)?;
    }
    folder.links()?.iter().try_for_each(|pin| unpin_link(pin))?;
    Ok(folder.unpin_maps()?)
}

fn remove_filter(interface: &str, ifindex: u32, record: PortRecord) {
    if record.filter_priority != 0 {
        let _ = clsact::remove_filter(interface, record.filter_priority);
    }
    if record.qdisc != 0 {
        let _ = clsact::remove_qdisc(ifindex);
    }
}

fn unpin_link(pin: &Path) -> io::Result<()> {
    // The link is already detached if its interface is gone.
    let _ = sys::open_pinned(pin).and_then(|link| sys::detach_link(link.as_fd()));
    remove_if_present(pin)
}

fn explain(error: io::Error, link: &Interface) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EBUSY | libc::EEXIST) => {
            anyhow!("another XDP program is attached to it or to its bond")
        }
        Some(libc::EOPNOTSUPP) => {
            anyhow!("its driver has no native XDP, or none at MTU {}", link.mtu)
        }
        Some(libc::EINVAL | libc::ERANGE) => anyhow!(
            "its driver refuses XDP at MTU {} or with its present queues and offloads",
            link.mtu
        ),
        _ => error.into(),
    }
}
