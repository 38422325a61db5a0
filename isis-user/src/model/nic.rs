//! What XDP does to a port: as its driver says now, and as the driver's source tells.

/// The kernel's `NETDEV_XDP_ACT_*` flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures(pub u64);

impl XdpFeatures {
    pub const BASIC: u64 = 1;
    pub const TRANSMITS: u64 = 1 << 2;
    pub const RECEIVES_FRAGMENTS: u64 = 1 << 5;
    pub const TRANSMITS_FRAGMENTS: u64 = 1 << 6;

    pub fn has(self, flags: u64) -> bool {
        self.0 & flags == flags
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Nic {
    /// As `ethtool -i` names it.
    pub driver: String,
    /// `None` before Linux 6.3.
    pub xdp: Option<XdpFeatures>,
    /// The feature, by ethtool's name, that takes VLAN tags off before XDP sees a frame.
    pub vlan_offload: Option<&'static str>,
    /// Of virtio: the hypervisor may send packets with no checksum, or not yet cut into segments.
    pub has_guest_offloads: bool,
}

/// What a driver does when native XDP comes or goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attaching {
    Unsupported,
    /// It sets a pointer.
    Seamless,
    /// As seamless, but it refuses a jumbo MTU for as long as a program is there.
    LimitsMtu,
    /// It takes the link or its queues down, but swaps one program for another in place.
    Resets,
    /// Even to swap programs.
    AlwaysResets,
    Unknown,
}

pub const VETH: &str = "veth";
pub const VIRTIO: &str = "virtio_net";

/// From the source of Linux 6.1 and 6.12. docs/drivers.md has the same table.
pub const DRIVERS: [(Attaching, &[&str]); 5] = [
    (Attaching::Seamless, &["tun", VETH, VIRTIO]),
    (Attaching::LimitsMtu, &["mana", "sfc"]),
    (
        Attaching::Resets,
        &[
            "atlantic",
            "ena",
            "i40e",
            "ice",
            "igb",
            "ixgbe",
            "ixgbevf",
            "mlx4_en",
            "mlx5_core",
            "nfp",
            "vmxnet3",
        ],
    ),
    (Attaching::AlwaysResets, &["bnxt_en", "gve", "igc", "ionic", "qede"]),
    (
        Attaching::Unsupported,
        &[
            "802.1Q VLAN Support",
            "be2net",
            "bnx2x",
            "e1000",
            "e1000e",
            "iavf",
            "igbvf",
            "loopback",
            "r8169",
            "tg3",
        ],
    ),
];

impl Nic {
    pub fn attaching(&self) -> Attaching {
        let driver = self.driver.as_str();
        let listed = DRIVERS.into_iter().find(|(_, drivers)| drivers.contains(&driver));
        match (listed.map_or(Attaching::Unknown, |(attaching, _)| attaching), self.xdp) {
            (Attaching::Unsupported, Some(xdp)) if xdp.has(XdpFeatures::BASIC) => {
                Attaching::Unknown
            }
            // On a kernel too old to tell, these were as they are in 6.1.
            (_, None) if ["gve", "ionic", "vmxnet3"].contains(&driver) => Attaching::Unsupported,
            (attaching, _) => attaching,
        }
    }
}

impl Attaching {
    /// Whether the link may go down when a program comes or goes.
    pub fn resets(self) -> bool {
        self == Self::Resets || self.resets_to_swap()
    }

    pub fn resets_to_swap(self) -> bool {
        matches!(self, Self::AlwaysResets | Self::Unknown)
    }
}
