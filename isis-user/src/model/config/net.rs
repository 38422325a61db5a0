//! A network entity title: an area, a system id and a zero selector.

use isis_common::ids::SystemId;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Net {
    pub area: Vec<u8>,
    pub system: SystemId,
}

impl TryFrom<String> for Net {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let groups =
            text.trim().split(['.', ':', '-']).map(hex::decode).collect::<Result<Vec<_>, _>>();
        match groups.unwrap_or_default().concat()[..] {
            [ref area @ .., a, b, c, d, e, f, 0] if (1..=13).contains(&area.len()) => {
                Ok(Self { area: area.to_vec(), system: SystemId { octets: [a, b, c, d, e, f] } })
            }
            _ => Err("expected an area, a system id and 00, such as 49.0001.0000.0000.00aa.00"),
        }
    }
}
