//! Asking the kernel's `netdev` family (Linux 6.3) whether XDP can redirect to an interface.

use netlink_packet_core::{DecodeError, DefaultNla, Emitable, NlasIterator, ParseableParametrized};
use netlink_packet_generic::{
    GenlFamily, GenlHeader, GenlMessage,
    ctrl::{GenlCtrl, GenlCtrlCmd, nlas::GenlCtrlAttrs},
};

use super::request::Netlink;

const DEV_GET: u8 = 1;
const ATTRIBUTE_IFINDEX: u16 = 1;
const ATTRIBUTE_XDP_FEATURES: u16 = 3;
const TRANSMITS: u64 = 1 << 2;
const TRANSMITS_FRAGMENTS: u64 = 1 << 6;
/// Above this, a frame may take more than one buffer.
const SINGLE_BUFFER_MTU: u32 = 1500;

#[derive(Clone, Debug, Default)]
struct Device {
    family_id: u16,
    ifindex: u32,
    xdp_features: u64,
}

impl Device {
    fn question(&self) -> DefaultNla {
        DefaultNla::new(ATTRIBUTE_IFINDEX, self.ifindex.to_ne_bytes().to_vec())
    }
}

impl GenlFamily for Device {
    fn family_name() -> &'static str {
        "netdev"
    }

    fn family_id(&self) -> u16 {
        self.family_id
    }

    fn command(&self) -> u8 {
        DEV_GET
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for Device {
    fn buffer_len(&self) -> usize {
        self.question().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.question().emit(buffer);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Device {
    fn parse_with_param(buffer: &[u8], _: GenlHeader) -> Result<Self, DecodeError> {
        let attribute = NlasIterator::new(buffer)
            .flatten()
            .find(|attribute| attribute.kind() == ATTRIBUTE_XDP_FEATURES);
        let xdp_features = attribute
            .and_then(|attribute| attribute.value().try_into().ok())
            .map_or(0, u64::from_ne_bytes);
        Ok(Self { xdp_features, ..Self::default() })
    }
}

pub struct XdpFeatures {
    netlink: Netlink,
    family_id: u16,
}

impl XdpFeatures {
    /// `None` on a kernel that cannot tell.
    pub fn open() -> Option<Self> {
        let mut netlink = Netlink::generic().ok()?;
        let question = GenlCtrl {
            cmd: GenlCtrlCmd::GetFamily,
            nlas: vec![GenlCtrlAttrs::FamilyName(Device::family_name().to_owned())],
        };
        let family = netlink.request(GenlMessage::from_payload(question)).ok()?.pop()?;
        let family_id = family.payload.nlas.iter().find_map(|attribute| {
            if let GenlCtrlAttrs::FamilyId(id) = attribute { Some(*id) } else { None }
        })?;
        Some(Self { netlink, family_id })
    }

    pub fn takes_redirects(&mut self, ifindex: u32, mtu: u32) -> Option<bool> {
        let question = Device { family_id: self.family_id, ifindex, xdp_features: 0 };
        let device = self.netlink.request(GenlMessage::from_payload(question)).ok()?.pop()?.payload;
        let needed =
            if mtu > SINGLE_BUFFER_MTU { TRANSMITS | TRANSMITS_FRAGMENTS } else { TRANSMITS };
        Some(device.xdp_features & needed == needed)
    }
}
