//! What a Linux bridge sends out of one of its ports.

use std::{collections::BTreeMap, io};

use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    link::{LinkAttribute, LinkExtentMask, LinkMessage},
};

use super::request::{Attributes, Netlink};
use crate::model::interface::IfIndex;

/// The size of `struct ifinfomsg`.
const HEADER_LEN: usize = 16;
const IFLA_BR_VLAN_FILTERING: u16 = 7;
const IFLA_BRPORT_STATE: u16 = 1;
const BR_STATE_DISABLED: u8 = 0;
const BR_STATE_FORWARDING: u8 = 3;
const IFLA_BRIDGE_VLAN_INFO: u16 = 2;
/// The flags of `struct bridge_vlan_info`.
const PVID: u16 = 1 << 1;
const UNTAGGED: u16 = 1 << 2;
const RANGE_END: u16 = 1 << 4;

pub struct BridgePort {
    /// False while the spanning tree blocks it. A port without carrier counts as forwarding, since
    /// the members' own states already tell of that.
    pub is_forwarding: bool,
    /// `None` if the bridge ignores tags.
    filter: Option<VlanFilter>,
}

struct VlanFilter {
    /// The VLAN of the bridge's own untagged frames.
    bridge_vlan: Option<u16>,
    /// The port's VLANs, each with its flags.
    port_vlans: BTreeMap<u16, u16>,
}

impl BridgePort {
    pub fn read(netlink: &mut Netlink, bridge: IfIndex, port: IfIndex) -> io::Result<Self> {
        let mut question = LinkMessage::default();
        question.header.index = bridge.0;
        let settings = netlink.request(RouteNetlinkMessage::GetLink(question), 0)?;
        let is_filtering =
            settings.iter().filter_map(|reply| reply.split::<HEADER_LEN>()).any(|(_, link)| {
                let data = link.nested(libc::IFLA_LINKINFO).nested(libc::IFLA_INFO_DATA);
                data.value::<u8>(IFLA_BR_VLAN_FILTERING) == Some(1)
            });

        let mut question = LinkMessage::default();
        question.header.interface_family = AddressFamily::Bridge;
        question.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::BrvlanCompressed]));
        let replies = netlink.dump(RouteNetlinkMessage::GetLink(question))?;
        let attributes_of = |wanted: IfIndex| {
            let mut links = replies.iter().filter_map(|reply| reply.split::<HEADER_LEN>());
            let found =
                links.find(|(header, _)| bytemuck::cast::<_, [u32; 4]>(**header)[1] == wanted.0);
            found.map(|(_, attributes)| attributes).unwrap_or_default()
        };
        let state = attributes_of(port).nested(libc::IFLA_PROTINFO).value(IFLA_BRPORT_STATE);
        let filter = is_filtering.then(|| {
            let mut own = vlans_of(attributes_of(bridge)).into_iter();
            VlanFilter {
                bridge_vlan: own.find(|(_, flags)| flags & PVID != 0).map(|(id, _)| id),
                port_vlans: vlans_of(attributes_of(port)),
            }
        });
        Ok(Self {
            is_forwarding: matches!(state, Some(BR_STATE_FORWARDING | BR_STATE_DISABLED)),
            filter,
        })
    }

    /// The tag with which a frame leaves the port, if the host gives it to the bridge with `tag`.
    /// `None` if such a frame does not leave by this port.
    pub fn tag_on_wire(&self, tag: Option<u16>) -> Option<Option<u16>> {
        let Some(filter) = &self.filter else { return Some(tag) };
        let vlan = tag.or(filter.bridge_vlan)?;
        let flags = filter.port_vlans.get(&vlan)?;
        Some((flags & UNTAGGED == 0).then_some(vlan))
    }
}

fn vlans_of(link: Attributes<'_>) -> BTreeMap<u16, u16> {
    let (mut vlans, mut previous) = (BTreeMap::new(), 0);
    for (kind, octets) in link.nested(libc::IFLA_AF_SPEC).each() {
        if let (IFLA_BRIDGE_VLAN_INFO, Ok([flags, id])) =
            (kind, bytemuck::try_pod_read_unaligned::<[u16; 2]>(octets))
        {
            let first = if flags & RANGE_END != 0 { previous } else { id };
            vlans.extend((first..=id).map(|id| (id, flags)));
            previous = id;
        }
    }
    vlans
}
