//! Reading the interfaces that concern us, and no others: a host may have thousands.

use std::{collections::BTreeMap, io};

use netlink_packet_route::{
    RouteNetlinkMessage,
    address::{AddressAttribute, AddressMessage},
    link::{
        self, InfoBond, InfoBondPort, InfoData, InfoPortData, InfoVlan, LinkAttribute, LinkFlags,
        LinkInfo, LinkLayerType, LinkMessage,
    },
};

use super::{features::XdpFeatures, request::Netlink};
use crate::{
    edge::ioctl,
    model::{
        config::Config,
        interface::{BondMode, BondPort, Interface, Interfaces, Kind},
    },
};

pub struct InterfaceReader {
    netlink: Netlink,
    /// Each configured name, and the interface that last bore it.
    names: BTreeMap<String, Option<u32>>,
    reads_addresses: bool,
    features: Option<XdpFeatures>,
}

impl InterfaceReader {
    pub fn new(config: &Config) -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::route()?,
            names: config
                .required_interfaces()
                .chain(config.bundle_interfaces())
                .map(|name| (name.to_owned(), None))
                .collect(),
            reads_addresses: config.speaker.is_some(),
            features: config.steering.as_ref().and_then(|_| XdpFeatures::open()),
        })
    }

    pub fn read(&mut self) -> io::Result<Interfaces> {
        let mut links = Interfaces::default();
        for (name, known) in self.names.clone() {
            let mut next = match (self.get(0, Some(&name))?, known) {
                (None, Some(renamed)) => self.get(renamed, None)?,
                (link, _) => link,
            };
            let index = next.as_ref().map(|link| link.index);
            links.named.extend(index.map(|index| (name.clone(), index)));
            self.names.insert(name, index);
            while let Some(link) =
                next.take().filter(|link| !links.by_index.contains_key(&link.index))
            {
                match link.kind {
                    Kind::Vlan { parent, .. } => next = self.get(parent, None)?,
                    Kind::Bond { .. } => links
                        .by_index
                        .extend(self.members(link.index)?.map(|member| (member.index, member))),
                    Kind::Plain => {}
                }
                links.by_index.insert(link.index, link);
            }
        }
        for link in links.by_index.values_mut().filter(|link| link.kind == Kind::Plain) {
            link.speed_bps = ioctl::speed_bps(&link.name);
        }
        if let Some(features) = &mut self.features {
            links.by_index.values_mut().for_each(|link| {
                link.takes_xdp_redirects = features.takes_redirects(link.index, link.mtu)
            });
        }
        if self.reads_addresses {
            self.add_addresses(&mut links)?;
        }
        Ok(links)
    }

    fn get(&mut self, index: u32, name: Option<&str>) -> io::Result<Option<Interface>> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        question.attributes.extend(name.map(|name| LinkAttribute::IfName(name.to_owned())));
        match self.netlink.request(RouteNetlinkMessage::GetLink(question)) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ERANGE)) => {
                Ok(None)
            }
            replies => Ok(replies?.into_iter().find_map(link_of)),
        }
    }

    fn members(&mut self, bond: u32) -> io::Result<impl Iterator<Item = Interface> + use<>> {
        let mut question = LinkMessage::default();
        question.attributes.push(LinkAttribute::Controller(bond));
        let links = self
            .netlink
            .dump(RouteNetlinkMessage::GetLink(question))?
            .into_iter()
            .filter_map(link_of);
        Ok(links.filter(move |link| link.bond_port.is_some_and(|port| port.bond == bond)))
    }

    fn add_addresses(&mut self, links: &mut Interfaces) -> io::Result<()> {
        for reply in
            self.netlink.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()))?
        {
            let RouteNetlinkMessage::NewAddress(message) = reply else { continue };
            // With a peer, `Address` is the far end's and `Local` ours.
            let local = message.attributes.iter().find_map(|attribute| {
                if let AddressAttribute::Local(address) = attribute { Some(*address) } else { None }
            });
            let any = message.attributes.iter().find_map(|attribute| {
                if let AddressAttribute::Address(address) = attribute {
                    Some(*address)
                } else {
                    None
                }
            });
            if let Some(link) = links.by_index.get_mut(&message.header.index) {
                link.addresses.extend(local.or(any));
            }
        }
        Ok(())
    }
}

fn link_of(reply: RouteNetlinkMessage) -> Option<Interface> {
    let RouteNetlinkMessage::NewLink(LinkMessage { header, attributes, .. }) = reply else {
        return None;
    };
    let mut link = Interface {
        index: header.index,
        admin_up: header.flags.contains(LinkFlags::Up),
        carrier: header.flags.contains(LinkFlags::LowerUp),
        ..Interface::default()
    };
    let (mut master, mut parent, mut parent_is_elsewhere, mut infos) = (0, 0, false, Vec::new());
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::CarrierDownCount(count) => link.link_failures = Some(count),
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(address)
                if matches!(
                    header.link_layer_type,
                    LinkLayerType::Ether | LinkLayerType::Loopback
                ) =>
            {
                link.mac = address.try_into().ok()
            }
            LinkAttribute::Controller(index) => master = index,
            LinkAttribute::Link(index) => parent = index,
            LinkAttribute::LinkNetNsId(_) => parent_is_elsewhere = true,
            LinkAttribute::LinkInfo(found) => infos = found,
            _ => {}
        }
    }
    for info in infos {
        match info {
            LinkInfo::Data(InfoData::Bond(settings)) => link.kind = bond_of(&settings),
            LinkInfo::Data(InfoData::Vlan(settings)) if !parent_is_elsewhere => {
                let id = settings.iter().find_map(|setting| {
                    if let InfoVlan::Id(id) = setting { Some(*id) } else { None }
                });
                link.kind = Kind::Vlan { parent, id: id.unwrap_or(0) };
            }
            LinkInfo::PortData(InfoPortData::BondPort(state)) => {
                link.bond_port = Some(port_of(master, &state));
                link.link_failures = state.iter().find_map(|item| {
                    if let InfoBondPort::LinkFailureCount(count) = item {
                        Some(*count)
                    } else {
                        None
                    }
                });
            }
            _ => {}
        }
    }
    Some(link)
}

fn bond_of(settings: &[InfoBond]) -> Kind {
    let (mut mode, mut active_aggregator) = (BondMode::Balance, None);
    for setting in settings {
        match setting {
            InfoBond::Mode(link::BondMode::Ieee8023Ad) => mode = BondMode::Lacp,
            InfoBond::Mode(link::BondMode::ActiveBackup) => mode = BondMode::ActiveBackup,
            InfoBond::AdInfo(infos) => {
                active_aggregator = infos.iter().find_map(|info| {
                    if let link::BondAdInfo::Aggregator(id) = info { Some(*id) } else { None }
                });
            }
            _ => {}
        }
    }
    Kind::Bond { mode, active_aggregator }
}

fn port_of(bond: u32, state: &[InfoBondPort]) -> BondPort {
    let mut port = BondPort { bond, ..BondPort::default() };
    for item in state {
        match item {
            InfoBondPort::MiiStatus(status) => port.mii_up = *status == link::MiiStatus::Up,
            InfoBondPort::BondPortState(state) => {
                port.active = *state == link::BondPortState::Active
            }
            InfoBondPort::AdAggregatorId(id) => port.aggregator = Some(*id),
            InfoBondPort::AdActorOperPortState(state) => {
                port.lacp.get_or_insert_default().actor.0 = state.bits()
            }
            InfoBondPort::AdPartnerOperPortState(state) => {
                port.lacp.get_or_insert_default().partner.0 = state.bits()
            }
            _ => {}
        }
    }
    port
}
