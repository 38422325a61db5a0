//! Notifications only say when to read the interfaces again. So an overrun, which loses some of
//! them, loses nothing.

use std::{
    collections::BTreeSet,
    io,
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use netlink_packet_core::NetlinkBuffer;
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::poll::{PollFd, PollFlags, ppoll};
use tracing::warn;

use super::links::ADDRESS_HEADER_LEN;

use crate::model::interface::IfIndex;

/// Taken in one go, so that a storm of them cannot put off the reading.
const MAX_DRAINED: usize = 4096;
/// As far as the ifindex of an address.
const HEAD_LEN: usize = size_of::<libc::nlmsghdr>() + ADDRESS_HEADER_LEN;

pub enum AddressChanges {
    /// The interfaces whose addresses changed.
    Of(BTreeSet<IfIndex>),
    Lost,
}

pub struct Notifications(Socket);

impl Notifications {
    /// Subscribe before the first reading, or a change between the two is missed.
    pub fn subscribe(to_addresses: bool) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        socket.add_membership(libc::RTNLGRP_LINK)?;
        if to_addresses {
            socket.add_membership(libc::RTNLGRP_IPV4_IFADDR)?;
            socket.add_membership(libc::RTNLGRP_IPV6_IFADDR)?;
        }
        Ok(Self(socket))
    }

    /// `None` if the time ran out with nothing heard.
    pub fn wait(&self, bell: BorrowedFd<'_>, timeout: Duration) -> Option<AddressChanges> {
        let mut fds = [self.0.as_fd(), bell].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if ppoll(&mut fds, Some(timeout.into()), None) == Ok(0) {
            return None;
        }
        let (mut changed, mut is_overrun) = (BTreeSet::new(), false);
        for _ in 0..MAX_DRAINED {
            let mut head = [0; HEAD_LEN];
            match self.0.recv(&mut &mut head[..], 0) {
                Ok(_) => changed.extend(readdressed(&head)),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => is_overrun = true,
                Err(_) => break,
            }
        }
        if is_overrun {
            warn!("netlink overrun; reading the interfaces afresh");
            return Some(AddressChanges::Lost);
        }
        Some(AddressChanges::Of(changed))
    }
}

fn readdressed(head: &[u8; HEAD_LEN]) -> Option<IfIndex> {
    let kind = NetlinkBuffer::new(head).message_type();
    let index = u32::from_ne_bytes(*head.last_chunk()?);
    matches!(kind, libc::RTM_NEWADDR | libc::RTM_DELADDR).then_some(IfIndex(index))
}
