//! Sending labelled pings as the host would send any packet, and reading the answers.
//!
//! The pings leave by the interface that has the source address. So the kernel fills in the MAC
//! address and the VLAN tag, and a bond chooses the member. Nothing outlives the two sockets.

use std::{
    io::{self, Read},
    net::IpAddr,
    os::fd::AsRawFd,
    time::Duration,
};

use isis_common::wire::ethernet::Mac;
use nix::{ifaddrs::getifaddrs, net::if_::if_nametoindex, sys::socket::SockaddrStorage};
use socket2::{Domain, Protocol, Socket, Type};

use super::packet_socket::link_address;
use crate::model::{interface::IfIndex, subnet::Prefix};

/// Every address of this host, with the name of its interface.
pub fn host_addresses() -> io::Result<Vec<(String, Prefix)>> {
    let ip = |address: SockaddrStorage| {
        let ipv4 = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        ipv4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
    };
    let addresses = getifaddrs()?.filter_map(|entry| {
        let len = match ip(entry.netmask?)? {
            IpAddr::V4(mask) => mask.to_bits().count_ones(),
            IpAddr::V6(mask) => mask.to_bits().count_ones(),
        };
        // An IPv4 address may have a label, such as `bond0:1`.
        let name = entry.interface_name.split(':').next()?.to_owned();
        Some((name, Prefix { address: ip(entry.address?)?, len: len as u8 }))
    });
    Ok(addresses.collect())
}

pub struct LabelSocket {
    sender: Socket,
    receiver: Socket,
    ifindex: IfIndex,
    next_hop: Mac,
}

impl LabelSocket {
    /// It receives the ICMP that comes to `source`.
    pub fn open(interface: &str, source: IpAddr, next_hop: Mac) -> io::Result<Self> {
        let receiver = match source {
            IpAddr::V4(_) => Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4)),
            IpAddr::V6(_) => Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6)),
        }?;
        let ifindex = IfIndex(if_nametoindex(interface)?);
        // In a VRF, a socket finds the address only while it is bound to the interface.
        let local = std::net::SocketAddr::new(source, 0).into();
        if receiver.bind(&local).is_err() {
            receiver.bind_device(Some(interface.as_bytes()))?;
            receiver.bind(&local)?;
        }
        Ok(Self {
            sender: Socket::new(Domain::PACKET, Type::DGRAM, None)?,
            receiver,
            ifindex,
            next_hop,
        })
    }

    pub fn send(&self, ether_type: u16, packet: &[u8]) -> io::Result<()> {
        let mut address = link_address(self.ifindex, ether_type);
        address.sll_halen = self.next_hop.len() as u8;
        address.sll_addr[..self.next_hop.len()].copy_from_slice(&self.next_hop);
        // SAFETY: the lengths are those of the packet and of the address.
        let result = unsafe {
            libc::sendto(
                self.sender.as_raw_fd(),
                packet.as_ptr().cast(),
                packet.len(),
                libc::MSG_DONTWAIT,
                (&raw const address).cast(),
                size_of_val(&address) as libc::socklen_t,
            )
        };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }

    /// The start of the next ICMP packet, or `None` if none comes in time.
    pub fn receive(&self, timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        // A timeout of zero would mean no timeout.
        self.receiver.set_read_timeout(Some(timeout.max(Duration::from_micros(1))))?;
        let mut octets = [0; 128];
        match (&self.receiver).read(&mut octets) {
            Ok(len) => Ok(Some(octets[..len].to_vec())),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
