//! What only socket ioctls and options do. Unlike /sys, they always answer for our own namespace.

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use crate::model::interface::IfIndex;

pub type Argument = libc::__c_anonymous_ifr_ifru;

/// The kernel wants a name. It is asked for that first, since ours may be stale or respelt.
///
/// # Safety
/// `argument` must be what `request` expects, and any pointer in it valid.
pub unsafe fn on_interface(
    ifindex: IfIndex,
    request: libc::c_ulong,
    argument: Argument,
) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    let mut ifreq = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: argument };
    for (request, argument) in
        [(libc::SIOCGIFNAME, Argument { ifru_ifindex: ifindex.0 as i32 }), (request, argument)]
    {
        ifreq.ifr_ifru = argument;
        // SAFETY: `ifreq` is whole, and the caller vouches for its own argument.
        if unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut ifreq) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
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
