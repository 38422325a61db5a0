//! The names of things in IS-IS, and their usual spelling.

// The `isis-xdp` library exports these types.
#![deny(missing_docs)]

use core::{cmp::Ordering, fmt, str::FromStr};

use bytemuck::{Pod, Zeroable};

/// A router: `0000.0000.0001`.
#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct SystemId {
    /// In the order of the wire.
    pub octets: [u8; 6],
}

/// A router, or with a non-zero pseudonode a LAN: `0000.0000.0001.00`.
#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct NodeId {
    /// The router, or the designated router of the LAN.
    pub system: SystemId,
    /// 0 for the router itself.
    pub pseudonode: u8,
}

/// One fragment of a node's link state: `0000.0000.0001.00-00`.
#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct LspId {
    /// The node that the LSP describes.
    pub node: NodeId,
    /// The LSP number.
    pub fragment: u8,
}

impl SystemId {
    /// The router itself, as opposed to one of its pseudonodes.
    pub const fn node(self) -> NodeId {
        NodeId { system: self, pseudonode: 0 }
    }

    fn number(self) -> u64 {
        let [a, b, c, d, e, f] = self.octets;
        u64::from_be_bytes([0, 0, a, b, c, d, e, f])
    }
}

impl Ord for SystemId {
    fn cmp(&self, other: &Self) -> Ordering {
        self.number().cmp(&other.number())
    }
}

impl PartialOrd for SystemId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The error for text that is not a valid id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseIdError {
    expected: &'static str,
}

impl fmt::Display for ParseIdError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "expected {}", self.expected)
    }
}

impl core::error::Error for ParseIdError {}

/// Reads exactly `N` octets of hex, in groups of whole octets separated by dots, colons or dashes.
fn parse_octets<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut octets = [0; N];
    let mut slots = octets.iter_mut();
    for group in text.trim().split(['.', ':', '-']) {
        let (pairs @ [_, ..], []) = group.as_bytes().as_chunks::<2>() else { return None };
        for &[high, low] in pairs {
            let digit = |c: u8| char::from(c).to_digit(16);
            *slots.next()? = (digit(high)? << 4 | digit(low)?) as u8;
        }
    }
    slots.next().is_none().then_some(octets)
}

/// Writes `octets` over the `x`s of `pattern`. Large databases print millions of ids, and this is
/// several times faster than `{:02x}`.
fn spell<const N: usize>(
    pattern: &[u8; N],
    octets: &[u8],
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    let mut text = *pattern;
    let nibbles = octets.iter().flat_map(|octet| [octet >> 4, octet & 15]);
    for (slot, nibble) in text.iter_mut().filter(|slot| **slot == b'x').zip(nibbles) {
        *slot = b"0123456789abcdef"[usize::from(nibble)];
    }
    f.pad(core::str::from_utf8(&text).map_err(|_| fmt::Error)?)
}

macro_rules! spelled {
    ($id:ident, $pattern:literal, $expected:literal) => {
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                spell($pattern, bytemuck::bytes_of(self), f)
            }
        }

        impl fmt::Debug for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $id {
            type Err = ParseIdError;

            fn from_str(text: &str) -> Result<Self, ParseIdError> {
                let octets = parse_octets::<{ size_of::<$id>() }>(text);
                octets.map(bytemuck::cast).ok_or(ParseIdError { expected: $expected })
            }
        }

        #[cfg(feature = "serde")]
        impl serde::Serialize for $id {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        #[cfg(feature = "serde")]
        impl<'de> serde::Deserialize<'de> for $id {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Text;
                impl serde::de::Visitor<'_> for Text {
                    type Value = $id;

                    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                        f.write_str($expected)
                    }

                    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<$id, E> {
                        text.parse().map_err(E::custom)
                    }
                }
                deserializer.deserialize_str(Text)
            }
        }
    };
}

spelled!(SystemId, b"xxxx.xxxx.xxxx", "a system id of 12 hex digits, such as 0000.0000.00aa");
spelled!(NodeId, b"xxxx.xxxx.xxxx.xx", "a node id such as 0000.0000.00aa.00");
spelled!(LspId, b"xxxx.xxxx.xxxx.xx-xx", "an LSP id such as 0000.0000.00aa.00-00");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_one_id() {
        for text in ["0102.0304.05ab", "01:02:03:04:05:AB", "01-02-03-04-05-ab", " 0102030405Ab "] {
            assert_eq!(text.parse::<SystemId>().unwrap().to_string(), "0102.0304.05ab");
        }
        let id = "0102.0304.05ab.07-ff";
        assert_eq!(id.parse::<LspId>().unwrap().to_string(), id);
    }

    #[test]
    fn near_misses_are_refused() {
        for text in [
            "",
            "0102.0304",
            "0102.0304.05ab.00",
            "010.20304.05ab",
            "0102..0304.05ab",
            "+102.0304.05ab",
            "é02.0304.05ab",
        ] {
            assert!(text.parse::<SystemId>().is_err(), "{text}");
        }
    }
}
