//! What only socket ioctls and options do. Unlike /sys, they always answer for our own namespace.

use std::{
    fs, io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use isis_common::wire::ethernet::Mac;

const ETHTOOL_GSET: u32 = 1;

/// # Safety
/// `argument` must be what `request` expects, and any pointer in it valid.
unsafe fn ioctl(
    interface: &str,
    request: libc::c_ulong,
    argument: libc::__c_anonymous_ifr_ifru,
) -> io::Result<()> {
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name
        .iter_mut()
        .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(slot, octet)| *slot = octet as libc::c_char);
    let mut ifreq = libc::ifreq { ifr_name, ifr_ifru: argument };
    let socket = UnixDatagram::unbound()?;
    // SAFETY: `ifreq` is whole, and the caller vouches for its argument.
    if unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut ifreq) } < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// `None` if the driver does not know, as while the link is down.
pub fn speed_bps(interface: &str) -> Option<u64> {
    // A `struct ethtool_cmd`, as 16-bit words: the speed's halves are words 6 and 14.
    let mut command = [0u16; 22];
    command[..2].copy_from_slice(&bytemuck::cast::<u32, [u16; 2]>(ETHTOOL_GSET));
    // SAFETY: the kernel writes one `struct ethtool_cmd`, which is 44 bytes.
    unsafe {
        ioctl(
            interface,
            libc::SIOCETHTOOL,
            libc::__c_anonymous_ifr_ifru { ifru_data: command.as_mut_ptr().cast() },
        )
    }
    .ok()?;
    let megabits = u32::from(command[14]) << 16 | u32::from(command[6]);
    (![0, u16::MAX.into(), u32::MAX].contains(&megabits)).then(|| u64::from(megabits) * 1_000_000)
}

/// Unlike a packet socket's, this membership outlives the process.
pub fn join_group(interface: &str, group: Mac) -> io::Result<()> {
    match change_group(interface, libc::SIOCADDMULTI, group) {
        // The driver has no filter, and so receives every group.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        result => result,
    }
}

pub fn leave_group(interface: &str, group: Mac) -> io::Result<()> {
    change_group(interface, libc::SIOCDELMULTI, group)
}

fn change_group(interface: &str, request: libc::c_ulong, group: Mac) -> io::Result<()> {
    let mut ifru_hwaddr = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    ifru_hwaddr.sa_data[..6].copy_from_slice(bytemuck::cast_slice(&group));
    // SAFETY: both requests take a hardware address.
    unsafe { ioctl(interface, request, libc::__c_anonymous_ifr_ifru { ifru_hwaddr }) }
}

/// The groups joined by [`join_group`] or `ip maddress`. The kernel keeps a flag for them and not
/// a count, so one that somebody else joined is not ours to leave.
pub fn joined_groups(ifindex: u32) -> io::Result<Vec<Mac>> {
    let table = fs::read("/proc/thread-self/net/dev_mcast")?;
    let group = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [index, _name, _users, "1", address] if index.parse() == Ok(ifindex) => {
            hex::decode(address).ok()?.try_into().ok()
        }
        _ => None,
    };
    Ok(String::from_utf8_lossy(&table).lines().filter_map(group).collect())
}

/// Names our network namespace until the next boot.
pub fn netns_cookie() -> io::Result<u64> {
    let (socket, mut cookie, mut len) =
        (UnixDatagram::unbound()?, 0u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut len,
        )
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(cookie) }
}
