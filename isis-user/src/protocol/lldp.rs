//! What a neighbour's LLDP (IEEE 802.1AB) hints about the link id of its port.

use super::Reader;

const END: u16 = 0;
const CHASSIS_ID: u16 = 1;
const PORT_ID: u16 = 2;
const TIME_TO_LIVE: u16 = 3;
const PORT_DESCRIPTION: u16 = 4;
const MANAGEMENT_ADDRESS: u16 = 8;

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
}

impl Lldp {
    pub fn is_same_agent(&self, other: &Self) -> bool {
        (&self.chassis_id, &self.port_id) == (&other.chassis_id, &other.port_id)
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
                _ => {}
            }
        }
        Some(Self { hold_seconds: hold_seconds?, ..lldp })
    }
}
