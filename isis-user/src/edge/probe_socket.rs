//! Sending probes, and the counts that tell whether the host itself drops them.

use std::{
    collections::BTreeMap,
    fs, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::AsRawFd,
    path::Path,
};

use isis_common::{layout::probes::PROBE_PRIORITY, wire::ethernet::TYPE_AT};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::{ethtool, packet_socket::link_address};
use crate::model::{
    interface::{IfIndex, PacketCounts},
    probe::Bypass,
};

/// One member's stuck queue must not use up the room of the others. Only what is queued is charged.
const SEND_BUFFER: usize = 32 << 20;
/// Another program may hold a port of the range that the kernel's choice begins.
const RANGE_ATTEMPTS: usize = 32;

/// It is bound to no protocol, and so receives nothing.
pub struct ProbeSocket(Socket);

impl ProbeSocket {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        setsockopt(&socket, sockopt::Priority, &PROBE_PRIORITY.cast_signed())?;
        let _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
        Ok(Self(socket))
    }

    /// The frame passes the member's own filters and queue, like any other.
    pub fn send(&self, ifindex: IfIndex, frame: &[u8]) -> io::Result<()> {
        let protocol = frame.get(TYPE_AT..).and_then(<[u8]>::first_chunk).copied();
        let address = link_address(ifindex, protocol.map_or(0, u16::from_be_bytes));
        // SAFETY: the lengths are those of the frame and of the address.
        let result = unsafe {
            libc::sendto(
                self.0.as_raw_fd(),
                frame.as_ptr().cast(),
                frame.len(),
                0,
                (&raw const address).cast(),
                size_of_val(&address) as libc::socklen_t,
            )
        };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

/// A UDP port that no other program can have while this is held, so that all replies to it are ours.
pub struct ReservedPort {
    pub number: u16,
    _socket: Socket,
}

impl ReservedPort {
    /// Port 0 lets the kernel choose.
    pub fn bind(port: u16) -> io::Result<Self> {
        let bound = |address: SocketAddr| {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            // It is never read.
            socket.set_recv_buffer_size(0)?;
            socket.bind(&address.into())?;
            let number = socket.local_addr()?.as_socket().map_or(0, |bound| bound.port());
            Ok(Self { number, _socket: socket })
        };
        bound((Ipv6Addr::UNSPECIFIED, port).into()).or_else(|error: io::Error| match error.kind() {
            io::ErrorKind::AddrInUse => Err(error),
            _ => bound((Ipv4Addr::UNSPECIFIED, port).into()),
        })
    }
}

/// Holds `count` ports in a row.
pub fn reserve_port_range(count: u16) -> io::Result<Vec<ReservedPort>> {
    let attempt = || {
        let first = ReservedPort::bind(0)?;
        let end = first.number.checked_add(count).ok_or(io::ErrorKind::AddrInUse)?;
        let others = (first.number + 1..end).map(ReservedPort::bind);
        std::iter::once(Ok(first)).chain(others).collect::<io::Result<_>>()
    };
    (1..RANGE_ATTEMPTS).fold(attempt(), |earlier, _| earlier.or_else(|_| attempt()))
}

/// Whether a port's device has RDMA, and whether it has virtual functions. Traffic of either kind
/// leaves without passing the host's network stack.
pub fn hardware_bypasses(ifindex: IfIndex) -> Vec<Bypass> {
    // /sys/class/net may be another namespace's, so the way there is by the bus.
    let Some((_, device)) = ethtool::driver(ifindex).filter(|(_, device)| !device.is_empty())
    else {
        return Vec::new();
    };
    bypasses_of(&Path::new("/sys/bus/pci/devices").join(device))
}

fn bypasses_of(device: &Path) -> Vec<Bypass> {
    let functions = fs::read_to_string(device.join("sriov_numvfs"));
    let found = [
        device.join("infiniband").is_dir().then_some(Bypass::Rdma),
        functions.is_ok_and(|count| count.trim() != "0").then_some(Bypass::VirtualFunctions),
    ];
    found.into_iter().flatten().collect()
}

/// By interface. Unlike netlink, this takes no lock.
pub fn packet_counts() -> io::Result<BTreeMap<String, PacketCounts>> {
    let table = fs::read("/proc/thread-self/net/dev")?;
    let row = |line: &str| {
        let (name, counts) = line.rsplit_once(':')?;
        let counts = Vec::from_iter(counts.split_whitespace().flat_map(str::parse::<u64>));
        let &[_, _, _, dropped, overrun, _, _, _, _, transmitted, _, transmit_drops] =
            counts.first_chunk()?;
        Some((
            name.trim().to_owned(),
            PacketCounts { receive_drops: dropped + overrun, transmitted, transmit_drops },
        ))
    };
    Ok(String::from_utf8_lossy(&table).lines().filter_map(row).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rdma_and_virtual_functions_are_read_from_the_devices_folder() {
        let device = std::env::temp_dir().join(format!("isis-xdp-device-{}", std::process::id()));
        fs::create_dir_all(&device).unwrap();
        fs::write(device.join("sriov_numvfs"), "0\n").unwrap();
        assert_eq!(bypasses_of(&device), []);
        fs::write(device.join("sriov_numvfs"), "8\n").unwrap();
        fs::create_dir_all(device.join("infiniband/mlx5_bond_0")).unwrap();
        assert_eq!(bypasses_of(&device), [Bypass::Rdma, Bypass::VirtualFunctions]);
        fs::remove_dir_all(device).unwrap();
    }
}
