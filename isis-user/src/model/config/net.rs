//! A network entity title: an area, a system id and a zero selector.

use std::{fmt, str::FromStr};

use isis_common::ids::SystemId;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Net {
    pub area: Vec<u8>,
    pub system: SystemId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NetError {
    Malformed,
    /// It ends in a system id, whose last octet may well be zero too.
    NoSelector,
}

impl fmt::Display for NetError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected an area, a system id and 00, such as 49.0001.0000.0000.00aa.00")?;
        if *self == Self::NoSelector { f.write_str("; this lacks the final .00") } else { Ok(()) }
    }
}

impl std::error::Error for NetError {}

impl FromStr for Net {
    type Err = NetError;

    /// Goes by how the digits are grouped too, since the octets alone can spell another system.
    fn from_str(text: &str) -> Result<Self, NetError> {
        let groups = text.trim().split(['.', ':', '-']).map(hex::decode);
        let groups: Vec<Vec<u8>> = groups.collect::<Result<_, _>>().unwrap_or_default();
        let lens: Vec<usize> = groups.iter().map(Vec::len).collect();
        match (&lens[..], &groups.concat()[..]) {
            ([_, .., 2, 2, 2] | [_, .., 6], _) => Err(NetError::NoSelector),
            // An LSP id.
            ([2, 2, 2, 1, 1], _) => Err(NetError::Malformed),
            (_, &[ref area @ .., a, b, c, d, e, f, 0]) if (1..=13).contains(&area.len()) => {
                Ok(Self { area: area.to_vec(), system: SystemId { octets: [a, b, c, d, e, f] } })
            }
            _ => Err(NetError::Malformed),
        }
    }
}

impl TryFrom<String> for Net {
    type Error = NetError;

    fn try_from(text: String) -> Result<Self, NetError> {
        text.parse()
    }
}

#[test]
fn a_net_is_never_read_as_another_system() {
    let system = |text: &str| text.parse::<Net>().map(|net| net.system.to_string());
    for text in [
        "49.0001.1921.6800.1000.00",
        "49.1921.6800.1000.00",
        "49.0001.192168001000.00",
        "49.0001.1921.6800.100000",
        "49:00:01:19:21:68:00:10:00:00",
        "49000119216800100000",
    ] {
        assert_eq!(system(text).as_deref(), Ok("1921.6800.1000"), "{text}");
    }
    for text in ["49.0001.1921.6800.1000", "49.0001.192168001000", "49-0001-1921-6800-1001"] {
        assert_eq!(system(text), Err(NetError::NoSelector), "{text}");
    }
    for text in ["1921.6800.1000.00-00", "1921.6800.1000", "49.0001.1921.6800.1000.01", ""] {
        assert_eq!(system(text), Err(NetError::Malformed), "{text}");
    }
}
