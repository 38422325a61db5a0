//! Making another member of an active-backup bond the active member.

use std::io;

use netlink_packet_route::{
    RouteNetlinkMessage,
    link::{InfoBond, InfoData, InfoKind, LinkAttribute, LinkInfo, LinkMessage},
};

use super::request::Netlink;
use crate::model::interface::IfIndex;

/// The bonding driver then announces the host's addresses on the new member by itself.
pub fn set_active_member(bond: IfIndex, member: IfIndex) -> io::Result<()> {
    let mut message = LinkMessage::default();
    message.header.index = bond.0;
    message.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Bond),
        LinkInfo::Data(InfoData::Bond(vec![InfoBond::ActivePort(member.0)])),
    ]));
    Netlink::route()?.request(RouteNetlinkMessage::NewLink(message), 0).map(drop)
}
