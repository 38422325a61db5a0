//! Asking the kernel's `netdev` family (Linux 6.3) what XDP can do on an interface.

use super::family::Family;
use crate::model::{interface::IfIndex, nic::XdpFeatures};

const DEV_GET: u8 = 1;
const ATTRIBUTE_IFINDEX: u16 = 1;
const ATTRIBUTE_XDP_FEATURES: u16 = 3;

pub struct NetdevFamily(Family);

impl NetdevFamily {
    /// `None` on a kernel that cannot tell.
    pub fn open() -> Option<Self> {
        Family::open("netdev").ok().map(Self)
    }

    pub fn xdp_features(&mut self, ifindex: IfIndex) -> Option<XdpFeatures> {
        let device = self.0.ask(DEV_GET, ATTRIBUTE_IFINDEX, ifindex).ok()?.pop()?;
        Family::attributes(&device).value(ATTRIBUTE_XDP_FEATURES).map(XdpFeatures)
    }
}
