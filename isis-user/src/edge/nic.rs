//! Gathering what matters to XDP about a port's driver and device.

use std::fs;

use super::{ethtool, netlink::features::NetdevFamily};
use crate::model::{
    interface::IfIndex,
    nic::{Nic, VIRTIO},
};

const LOOPBACK_IFINDEX: u32 = 1;
/// `VIRTIO_NET_F_GUEST_CSUM`, on which every other receive offload depends.
const GUEST_CHECKSUM_BIT: usize = 1;

pub struct NicReader(Option<NetdevFamily>);

impl NicReader {
    pub fn new() -> Self {
        Self(NetdevFamily::open())
    }

    pub fn read(&mut self, ifindex: IfIndex) -> Nic {
        let unnamed =
            if ifindex == IfIndex(LOOPBACK_IFINDEX) { "loopback" } else { "an unnamed driver" };
        let (driver, device) =
            ethtool::driver(ifindex).unwrap_or_else(|| (unnamed.to_owned(), String::new()));
        Nic {
            xdp: self.0.as_mut().and_then(|family| family.xdp_features(ifindex)),
            vlan_offload: ethtool::vlan_offload(ifindex),
            has_guest_offloads: driver == VIRTIO && has_guest_offloads(&device).unwrap_or(true),
            driver,
        }
    }
}

/// Only /sys tells. The way there is by the bus, since /sys/class/net may be another namespace's.
fn has_guest_offloads(device: &str) -> Option<bool> {
    let mut devices = fs::read_dir("/sys/bus/virtio/devices").ok()?.flatten();
    let path = devices.find_map(|entry| {
        let path = entry.path().canonicalize().ok()?;
        (path.parent()?.file_name()? == device).then_some(path)
    })?;
    Some(*fs::read(path.join("features")).ok()?.get(GUEST_CHECKSUM_BIT)? == b'1')
}
