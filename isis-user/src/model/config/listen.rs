//! The daemon's HTTP address, as people write one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Deserializer, de::Error};

pub const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9668);

/// `:PORT` is every IPv4 address, as with Prometheus's exporters. No name but `localhost` is taken,
/// so that starting never waits on DNS.
pub fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    let text = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    let named = || {
        let (host, port) = text.split_once(':')?;
        let address = match host {
            "" => Ipv4Addr::UNSPECIFIED,
            _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST,
            _ => return None,
        };
        Some(SocketAddr::new(address.into(), port.parse().ok()?))
    };
    text.parse().ok().or_else(named).ok_or(
        "expected an address and a port, such as localhost:9668, 192.0.2.1:9668, [::1]:9668, or :9668 for every IPv4 address",
    )
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    // A bare number gets the same examples.
    parse_listen(&String::deserialize(from).unwrap_or_default()).map_err(D::Error::custom)
}
