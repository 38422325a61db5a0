//! What a neighbour's LLDP (IEEE 802.1AB) says about its port.

use std::{collections::BTreeSet, net::IpAddr};

use serde::{Deserialize, Serialize};

use super::Reader;

const END: u16 = 0;
const CHASSIS_ID: u16 = 1;
const PORT_ID: u16 = 2;
const TIME_TO_LIVE: u16 = 3;
const PORT_DESCRIPTION: u16 = 4;
const SYSTEM_NAME: u16 = 5;
const SYSTEM_CAPABILITIES: u16 = 7;
const MANAGEMENT_ADDRESS: u16 = 8;
const ORGANIZATION_SPECIFIC: u16 = 127;

// Each is an organization's OUI and a subtype.
const PORT_VLAN_ID: [u8; 4] = [0x00, 0x80, 0xc2, 1];
const VLAN_NAME: [u8; 4] = [0x00, 0x80, 0xc2, 3];
const LINK_AGGREGATION: [u8; 4] = [0x00, 0x80, 0xc2, 7];
/// IEEE 802.3 had the same TLV first, and most switches still send that one.
const OLD_LINK_AGGREGATION: [u8; 4] = [0x00, 0x12, 0x0f, 3];
const MAXIMUM_FRAME_SIZE: [u8; 4] = [0x00, 0x12, 0x0f, 4];

const CAN_AGGREGATE: u8 = 1;
const IS_AGGREGATED: u8 = 1 << 1;
const BRIDGE_OR_ROUTER: u16 = 1 << 2 | 1 << 4;

/// The subtype for a MAC address. That for a network address is the next.
const CHASSIS_ID_MAC: u8 = 4;
const PORT_ID_MAC: u8 = 3;
const PORT_ID_INTERFACE_NAME: u8 = 5;
const PORT_ID_LOCAL: u8 = 7;
const NUMBERED_BY_IFINDEX: u8 = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lldp {
    /// These two, each with its subtype, identify the agent that sent it.
    pub chassis_id: Vec<u8>,
    pub port_id: Vec<u8>,
    pub hold_seconds: u16,
    /// A port id that is a number, which some routers set to the ifIndex.
    pub port_number: Option<u32>,
    /// Of the interface with the management address, which may or may not be this port.
    pub ifindex: Option<u32>,
    pub port_name: Option<String>,
    pub system_name: Option<String>,
    /// It says that it is a bridge or a router, unlike the agent in a NIC's firmware.
    pub is_switch: bool,
    /// The VLAN of untagged frames.
    pub port_vlan: Option<u16>,
    /// The VLANs whose names it lists.
    pub vlans: BTreeSet<u16>,
    pub frame_size: Option<u16>,
    pub aggregation: Option<Aggregation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregation {
    Individual,
    /// With the switch's number for the link aggregation group.
    Group(u32),
}

/// Where a cable ends. Both names are text from the wire.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwitchPort {
    pub switch: String,
    pub port: String,
}

impl Lldp {
    pub fn is_same_agent(&self, other: &Self) -> bool {
        (&self.chassis_id, &self.port_id) == (&other.chassis_id, &other.port_id)
    }

    pub fn switch_port(&self) -> SwitchPort {
        // An address tells an operator less than the port's description does.
        let is_address = self
            .port_id
            .first()
            .is_some_and(|&subtype| subtype == PORT_ID_MAC || subtype == PORT_ID_MAC + 1);
        let description =
            self.port_name.clone().filter(|_| is_address || self.port_number.is_some());
        SwitchPort {
            switch: self
                .system_name
                .clone()
                .unwrap_or_else(|| id_text(&self.chassis_id, CHASSIS_ID_MAC)),
            port: description.unwrap_or_else(|| id_text(&self.port_id, PORT_ID_MAC)),
        }
    }

    /// A TLV that is too short is ignored.
    fn read_organization_tlv(&mut self, mut value: Reader<'_>) -> Option<()> {
        let is_vlan = |id: &u16| (1..=4094).contains(id);
        match value.array()? {
            PORT_VLAN_ID => self.port_vlan = value.u16().filter(is_vlan),
            VLAN_NAME => self.vlans.extend(value.u16().filter(is_vlan)),
            MAXIMUM_FRAME_SIZE => self.frame_size = value.u16().filter(|&size| size != 0),
            LINK_AGGREGATION | OLD_LINK_AGGREGATION => {
                let (status, group) = (value.u8()?, value.u32()?);
                if status & IS_AGGREGATED != 0 {
                    self.aggregation = Some(Aggregation::Group(group));
                } else if status & CAN_AGGREGATE != 0 {
                    self.aggregation = Some(Aggregation::Individual);
                }
            }
            _ => {}
        }
        Some(())
    }

    /// Parses what follows the EtherType.
    pub fn parse(octets: &[u8]) -> Option<Self> {
        let (mut octets, mut lldp, mut hold_seconds) = (Reader::new(octets), Self::default(), None);
        while let Some(header) = octets.u16().filter(|header| header >> 9 != END) {
            let mut value = Reader::new(octets.take((header & 0x1ff).into())?);
            let text =
                |value: &mut Reader<'_>| str::from_utf8(value.rest()).ok().map(str::to_owned);
            match header >> 9 {
                TIME_TO_LIVE => hold_seconds = value.u16(),
                CHASSIS_ID => lldp.chassis_id = value.rest().to_vec(),
                PORT_ID => {
                    lldp.port_id = value.clone().rest().to_vec();
                    match value.u8()? {
                        PORT_ID_INTERFACE_NAME => lldp.port_name = text(&mut value),
                        PORT_ID_LOCAL => {
                            lldp.port_number =
                                text(&mut value).and_then(|number| number.parse().ok())
                        }
                        _ => {}
                    }
                }
                PORT_DESCRIPTION if lldp.port_name.is_none() => lldp.port_name = text(&mut value),
                MANAGEMENT_ADDRESS
                    if value.counted().and_then(|_| value.u8()) == Some(NUMBERED_BY_IFINDEX) =>
                {
                    lldp.ifindex = lldp.ifindex.or(value.u32());
                }
                SYSTEM_NAME if !value.is_empty() => {
                    lldp.system_name = Some(String::from_utf8_lossy(value.rest()).into_owned())
                }
                SYSTEM_CAPABILITIES => {
                    let enabled = value.u16().and_then(|_| value.u16());
                    lldp.is_switch = enabled.is_some_and(|enabled| enabled & BRIDGE_OR_ROUTER != 0);
                }
                ORGANIZATION_SPECIFIC => _ = lldp.read_organization_tlv(value),
                _ => {}
            }
        }
        Some(Self { hold_seconds: hold_seconds?, ..lldp })
    }
}

/// A chassis id or port id, which starts with its subtype.
fn id_text(id: &[u8], mac_subtype: u8) -> String {
    let Some((&subtype, value)) = id.split_first() else { return String::new() };
    if subtype == mac_subtype {
        return Vec::from_iter(value.iter().map(|octet| format!("{octet:02x}"))).join(":");
    }
    // A network address starts with its family.
    let address = value.get(1..).filter(|_| subtype == mac_subtype + 1).and_then(|octets| {
        let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
        ipv4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
    });
    address
        .map_or_else(|| String::from_utf8_lossy(value).into_owned(), |address| address.to_string())
}
