//! Asking the kernel's `netdev` family (Linux 6.3) what XDP can do on an interface.

use netlink_packet_core::{DefaultNla, Emitable};
use netlink_packet_generic::{
    GenlFamily, GenlMessage,
    ctrl::{GenlCtrl, GenlCtrlCmd, nlas::GenlCtrlAttrs},
};

use super::request::Netlink;
use crate::model::{interface::IfIndex, nic::XdpFeatures};

const GENERIC_HEADER_LEN: usize = 4;
const DEV_GET: u8 = 1;
const ATTRIBUTE_IFINDEX: u16 = 1;
const ATTRIBUTE_XDP_FEATURES: u16 = 3;

#[derive(Debug)]
struct Question {
    family_id: u16,
    ifindex: DefaultNla,
}

impl GenlFamily for Question {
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

impl Emitable for Question {
    fn buffer_len(&self) -> usize {
        self.ifindex.buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.ifindex.emit(buffer);
    }
}

pub struct NetdevFamily {
    netlink: Netlink,
    family_id: u16,
}

impl NetdevFamily {
    /// `None` on a kernel that cannot tell.
    pub fn open() -> Option<Self> {
        let mut netlink = Netlink::generic().ok()?;
        let question = GenlCtrl {
            cmd: GenlCtrlCmd::GetFamily,
            nlas: vec![GenlCtrlAttrs::FamilyName(Question::family_name().to_owned())],
        };
        let family = netlink.request(GenlMessage::from_payload(question), 0).ok()?.pop()?;
        let (_, attributes) = family.split::<GENERIC_HEADER_LEN>()?;
        Some(Self { netlink, family_id: attributes.value(libc::CTRL_ATTR_FAMILY_ID as u16)? })
    }

    pub fn xdp_features(&mut self, ifindex: IfIndex) -> Option<XdpFeatures> {
        let ifindex = DefaultNla::new(ATTRIBUTE_IFINDEX, ifindex.0.to_ne_bytes().to_vec());
        let question = GenlMessage::from_payload(Question { family_id: self.family_id, ifindex });
        let device = self.netlink.request(question, 0).ok()?.pop()?;
        device.split::<GENERIC_HEADER_LEN>()?.1.value(ATTRIBUTE_XDP_FEATURES).map(XdpFeatures)
    }
}
