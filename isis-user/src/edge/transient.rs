//! Attaching so that nothing outlives this process, however it ends.
//!
//! The maps and links are pinned on a bpffs in a mount namespace that no other process is in. When
//! the process ends, the kernel unmounts it, and that detaches every program.

use std::path::PathBuf;

use anyhow::{Context, Result};
use aya::programs::{SchedClassifier, TcAttachType};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};

use super::{bpf::pins::TRANSIENT_SOURCE, ethtool};
use crate::model::interface::IfIndex;

const MOUNT_POINT: &str = "/sys/fs/bpf";
/// The kernel's name for each, and `ethtool -K`'s.
const MERGING_OFFLOADS: [(&str, &str); 2] = [("rx-lro", "lro"), ("rx-gro-hw", "rx-gro-hw")];

/// Moves the calling thread, and the threads that it starts later, into a new mount namespace.
/// Returns the pin folder there.
pub fn private_pin_folder() -> Result<PathBuf> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)
        .context("missing privilege: run as root (sudo), or grant CAP_SYS_ADMIN")?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)
        .and_then(|()| {
            mount(
                Some(TRANSIENT_SOURCE),
                MOUNT_POINT,
                Some("bpf"),
                MsFlags::empty(),
                Some("mode=0700"),
            )
        })
        .with_context(|| format!("cannot mount a private bpffs on {MOUNT_POINT}"))?;
    Ok(MOUNT_POINT.into())
}

/// Whether TC programs can be attached by a link (Linux 6.6). Without TCX they need a qdisc, which
/// drops queued packets when it is added, and a filter, which outlives the process.
pub fn has_tcx() -> bool {
    SchedClassifier::query_tcx("lo", TcAttachType::Ingress).is_ok()
}

/// The offload that generic XDP would turn off. It would stay off, and many drivers reset the link
/// to change it.
pub fn offload_in_the_way_of_generic_xdp(port: IfIndex) -> Option<&'static str> {
    ethtool::first_active(port, &MERGING_OFFLOADS)
}
