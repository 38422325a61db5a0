//! Asking rtnetlink about one interface, a bond's members, or an interface's addresses.

use std::{fmt::Write, io, net::IpAddr};

use netlink_packet_route::{
    RouteNetlinkMessage,
    address::AddressMessage,
    link::{InfoKind, LinkAttribute, LinkExtentMask, LinkInfo, LinkMessage},
};

use super::request::{Attributes, Netlink, Reply};
use crate::model::{
    interface::{
        BondMode, BondPort, BondSettings, HashPolicy, IfIndex, Interface, Kind, Lacp, LacpState,
    },
    subnet::Prefix,
};

/// The sizes of `struct ifinfomsg` and `struct ifaddrmsg`.
const LINK_HEADER_LEN: usize = 16;
pub(super) const ADDRESS_HEADER_LEN: usize = 8;

// From linux/if_link.h and linux/if_bonding.h.
const IFLA_VLAN_ID: u16 = 1;
const IFLA_BOND_MODE: u16 = 1;
const IFLA_BOND_MIIMON: u16 = 3;
const IFLA_BOND_ARP_INTERVAL: u16 = 7;
const IFLA_BOND_ARP_IP_TARGET: u16 = 8;
const IFLA_BOND_XMIT_HASH_POLICY: u16 = 14;
const IFLA_BOND_NS_IP6_TARGET: u16 = 31;
const IFLA_BOND_AD_INFO: u16 = 23;
const IFLA_BOND_AD_INFO_AGGREGATOR: u16 = 1;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const IFLA_BOND_SLAVE_MII_STATUS: u16 = 2;
const IFLA_BOND_SLAVE_LINK_FAILURE_COUNT: u16 = 3;
const IFLA_BOND_SLAVE_AD_AGGREGATOR_ID: u16 = 6;
const IFLA_BOND_SLAVE_AD_ACTOR_OPER_PORT_STATE: u16 = 7;
const IFLA_BOND_SLAVE_AD_PARTNER_OPER_PORT_STATE: u16 = 8;
/// In the order of the kernel's numbers.
const BOND_MODES: [BondMode; 7] = [
    BondMode::RoundRobin,
    BondMode::ActiveBackup,
    BondMode::Xor,
    BondMode::Broadcast,
    BondMode::Lacp,
    BondMode::Tlb,
    BondMode::Alb,
];
const BOND_XMIT_POLICY_LAYER2: u8 = 0;
const BOND_XMIT_POLICY_VLAN_SRCMAC: u8 = 5;
/// The places of three counters in `struct rtnl_link_stats64`.
const RX_ERRORS: usize = 4;
const RX_CRC_ERRORS: usize = 12;
const RX_FRAME_ERRORS: usize = 13;
const BOND_STATE_ACTIVE: u8 = 0;
const BOND_LINK_UP: u8 = 0;

pub struct Links(Netlink);

/// Any mask also makes the kernel size a dump for its largest entry, however many names that has.
fn question(index: IfIndex, filter: Option<LinkAttribute>) -> RouteNetlinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index.0;
    message.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    message.attributes.extend(filter);
    RouteNetlinkMessage::GetLink(message)
}

/// A name that is too long is out of range.
fn unless_absent(replies: io::Result<Vec<Reply>>) -> io::Result<Vec<Reply>> {
    replies.or_else(|error| match error.raw_os_error() {
        Some(libc::ENODEV | libc::ERANGE) => Ok(Vec::new()),
        _ => Err(error),
    })
}

impl Links {
    pub fn open() -> io::Result<Self> {
        Netlink::route().map(Self)
    }

    pub fn by_index(&mut self, index: IfIndex) -> io::Result<Option<Interface>> {
        self.one(question(index, None))
    }

    pub fn by_name(&mut self, name: &str) -> io::Result<Option<Interface>> {
        self.one(question(IfIndex(0), Some(LinkAttribute::IfName(name.to_owned()))))
    }

    fn one(&mut self, question: RouteNetlinkMessage) -> io::Result<Option<Interface>> {
        Ok(unless_absent(self.0.request(question, 0))?.iter().find_map(interface_of))
    }

    pub fn all(&mut self) -> io::Result<Vec<Interface>> {
        Ok(self.0.dump(question(IfIndex(0), None))?.iter().filter_map(interface_of).collect())
    }

    /// Most drivers include bad CRCs and bad framing in their total of errors, but not all do.
    pub fn receive_errors(&mut self, index: IfIndex) -> io::Result<u64> {
        let mut question = LinkMessage::default();
        question.header.index = index.0;
        let replies = unless_absent(self.0.request(RouteNetlinkMessage::GetLink(question), 0))?;
        let errors_in = |reply: &Reply| {
            let (counters, _) =
                reply.split::<LINK_HEADER_LEN>()?.1.octets(libc::IFLA_STATS64)?.as_chunks();
            let counter = |place: usize| counters.get(place).copied().map(u64::from_ne_bytes);
            let damaged = counter(RX_CRC_ERRORS)?.saturating_add(counter(RX_FRAME_ERRORS)?);
            Some(counter(RX_ERRORS)?.max(damaged))
        };
        Ok(replies.iter().find_map(errors_in).unwrap_or(0))
    }

    /// The ports of a bond or a team.
    pub fn members(&mut self, bond: IfIndex) -> io::Result<Vec<Interface>> {
        let replies = self.0.dump(question(IfIndex(0), Some(LinkAttribute::Controller(bond.0))))?;
        let is_member = |link: &Interface| link.master == Some(bond);
        Ok(replies.iter().filter_map(interface_of).filter(is_member).collect())
    }

    pub fn vlans_over(&mut self, parents: &[IfIndex]) -> io::Result<Vec<Interface>> {
        let vlans = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Vlan)]);
        let replies = self.0.dump(question(IfIndex(0), Some(vlans)))?;
        let is_over = |link: &Interface| matches!(link.kind, Kind::Vlan { parent, .. } if parents.contains(&parent));
        Ok(replies.iter().filter_map(interface_of).filter(is_over).collect())
    }

    pub fn has_vlan_over(&mut self, parents: &[IfIndex]) -> io::Result<bool> {
        Ok(!self.vlans_over(parents)?.is_empty())
    }

    /// A VLAN, macvlan or the like that gets its frames from `lower`.
    pub fn stacked_on(&mut self, lower: IfIndex) -> io::Result<Option<Interface>> {
        let is_over = |reply: &&Reply| {
            reply.split::<LINK_HEADER_LEN>().is_some_and(|(_, attributes)| {
                let kind = attributes.nested(libc::IFLA_LINKINFO).text(libc::IFLA_INFO_KIND);
                // A veth's link is its peer.
                attributes.value(libc::IFLA_LINK) == Some(lower)
                    && attributes.octets(libc::IFLA_LINK_NETNSID).is_none()
                    && kind.is_some_and(|kind| kind != b"veth")
            })
        };
        Ok(self.0.dump(question(IfIndex(0), None))?.iter().filter(is_over).find_map(interface_of))
    }

    pub fn prefixes(&mut self, index: IfIndex) -> io::Result<Vec<Prefix>> {
        let mut question = AddressMessage::default();
        question.header.index = index.0;
        let replies = unless_absent(self.0.dump(RouteNetlinkMessage::GetAddress(question)))?;
        Ok(replies.iter().filter_map(|reply| prefix_of(reply, index)).collect())
    }

    pub fn addresses(&mut self, index: IfIndex) -> io::Result<Vec<IpAddr>> {
        Ok(self.prefixes(index)?.iter().map(|prefix| prefix.address).collect())
    }
}

pub(super) fn ip_address(octets: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

fn prefix_of(reply: &Reply, index: IfIndex) -> Option<Prefix> {
    let (&[_, len, _, _, owner @ ..], attributes) = reply.split::<ADDRESS_HEADER_LEN>()?;
    // With a peer, `IFA_ADDRESS` is the far end's.
    let octets = attributes.octets(libc::IFA_LOCAL).or(attributes.octets(libc::IFA_ADDRESS))?;
    (u32::from_ne_bytes(owner) == index.0).then_some(Prefix { address: ip_address(octets)?, len })
}

fn interface_of(reply: &Reply) -> Option<Interface> {
    let (header, attributes) = reply.split::<LINK_HEADER_LEN>()?;
    let link_type = u16::from_ne_bytes([header[2], header[3]]);
    let [_, index, flags, _]: [u32; 4] = bytemuck::cast(*header);
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let membership = (info.text(libc::IFLA_INFO_SLAVE_KIND) == Some(b"bond"))
        .then(|| info.nested(libc::IFLA_INFO_SLAVE_DATA));
    Some(Interface {
        index: IfIndex(index),
        name: name_of(attributes.text(libc::IFLA_IFNAME)?),
        mac: attributes
            .value(libc::IFLA_ADDRESS)
            .filter(|_| matches!(link_type, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK)),
        mtu: attributes.value(libc::IFLA_MTU).unwrap_or(0),
        arp_off: flags & libc::IFF_NOARP as u32 != 0,
        admin_up: flags & libc::IFF_UP as u32 != 0,
        carrier: flags & libc::IFF_LOWER_UP as u32 != 0,
        link_failures: membership
            .and_then(|state| state.value(IFLA_BOND_SLAVE_LINK_FAILURE_COUNT))
            .or_else(|| carrier_losses(attributes)),
        kind: kind_of(attributes, info),
        master: attributes.value(libc::IFLA_MASTER),
        bond_port: membership.zip(attributes.value(libc::IFLA_MASTER)).map(port_of),
        ..Interface::default()
    })
}

/// How often a link that was up has gone down. The kernel's own count of losses is one too high for
/// most drivers, which turn the carrier off when they start.
fn carrier_losses(attributes: Attributes<'_>) -> Option<u32> {
    let has_carrier = attributes.value::<u8>(libc::IFLA_CARRIER)? != 0;
    Some(attributes.value::<u32>(libc::IFLA_CARRIER_UP_COUNT)?.saturating_sub(has_carrier.into()))
}

/// A name is any octets. Those that are not UTF-8 are spelt `\xff`, so that no two names merge.
fn name_of(octets: &[u8]) -> String {
    let mut name = String::new();
    for chunk in octets.utf8_chunks() {
        name.push_str(chunk.valid());
        for octet in chunk.invalid() {
            let _ = write!(name, "\\x{octet:02x}");
        }
    }
    name
}

fn kind_of(attributes: Attributes<'_>, info: Attributes<'_>) -> Kind {
    let settings = info.nested(libc::IFLA_INFO_DATA);
    let parent_is_here = attributes.octets(libc::IFLA_LINK_NETNSID).is_none();
    match info.text(libc::IFLA_INFO_KIND) {
        Some(b"bond") => Kind::Bond(bond_settings(settings)),
        Some(b"team") => Kind::Team,
        Some(b"bridge") => Kind::Bridge,
        Some(b"vrf") => Kind::Vrf,
        Some(b"vlan") if parent_is_here => Kind::Vlan {
            parent: attributes.value(libc::IFLA_LINK).unwrap_or(IfIndex(0)),
            id: settings.value(IFLA_VLAN_ID).unwrap_or(0),
        },
        _ => Kind::Plain,
    }
}

fn bond_settings(settings: Attributes<'_>) -> BondSettings {
    let is_on = |interval| settings.value::<u32>(interval).is_some_and(|interval| interval > 0);
    let has_any = |targets| settings.nested(targets).items().next().is_some();
    let has_arp_monitor = is_on(IFLA_BOND_ARP_INTERVAL)
        && (has_any(IFLA_BOND_ARP_IP_TARGET) || has_any(IFLA_BOND_NS_IP6_TARGET));
    let mode = settings.value::<u8>(IFLA_BOND_MODE);
    BondSettings {
        mode: mode.and_then(|mode| BOND_MODES.get(usize::from(mode)).copied()),
        active_aggregator: settings.nested(IFLA_BOND_AD_INFO).value(IFLA_BOND_AD_INFO_AGGREGATOR),
        lacks_link_monitor: !is_on(IFLA_BOND_MIIMON) && !has_arp_monitor,
        hash_policy: settings.value(IFLA_BOND_XMIT_HASH_POLICY).map(|policy| match policy {
            BOND_XMIT_POLICY_LAYER2 => HashPolicy::Layer2,
            BOND_XMIT_POLICY_VLAN_SRCMAC => HashPolicy::VlanAndSourceMac,
            _ => HashPolicy::Layer3,
        }),
    }
}

fn port_of((state, bond): (Attributes<'_>, IfIndex)) -> BondPort {
    // The kernel sends the partner's octet as 16 bits.
    let partner = state.value::<u16>(IFLA_BOND_SLAVE_AD_PARTNER_OPER_PORT_STATE).unwrap_or(0);
    BondPort {
        bond,
        mii_up: state.value(IFLA_BOND_SLAVE_MII_STATUS) == Some(BOND_LINK_UP),
        active: state.value(IFLA_BOND_SLAVE_STATE) == Some(BOND_STATE_ACTIVE),
        aggregator: state.value(IFLA_BOND_SLAVE_AD_AGGREGATOR_ID),
        lacp: state
            .value(IFLA_BOND_SLAVE_AD_ACTOR_OPER_PORT_STATE)
            .map(|actor| Lacp { actor: LacpState(actor), partner: LacpState(partner as u8) }),
    }
}
