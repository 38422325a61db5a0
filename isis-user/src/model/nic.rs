//! What XDP does to a port.

/// The kernel's `NETDEV_XDP_ACT_*` flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures(pub u64);

impl XdpFeatures {
    pub const TRANSMITS: u64 = 1 << 2;
    pub const TRANSMITS_FRAGMENTS: u64 = 1 << 6;

    pub fn has(self, flags: u64) -> bool {
        self.0 & flags == flags
    }
}
