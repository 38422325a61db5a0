//! Following the interfaces, on a thread of their own since netlink can block for long.

use std::{io, os::fd::AsFd, thread, time::Duration};

use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::poll::{PollFd, PollFlags, poll};
use tracing::warn;

use super::InterfaceReader;
use crate::model::interface::Interfaces;

/// LACP state, speed and XDP features change without a notification.
const POLL_MILLISECONDS: u16 = 500;
/// Bounds the work that a flapping link can cause.
const REST: Duration = Duration::from_millis(5);
/// Notifications dropped in one go, so that a storm of them cannot put off the reading.
const MAX_DRAINED: usize = 4096;

/// Notifications only say when to read the interfaces again. So an overrun, which loses some of
/// them, loses nothing.
pub struct InterfaceMonitor(Socket);

impl InterfaceMonitor {
    /// Subscribe before the first reading, or a change between the two is missed.
    pub fn subscribe() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        socket.add_membership(libc::RTNLGRP_LINK)?;
        Ok(Self(socket))
    }

    fn wait(&self) {
        let _ = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], POLL_MILLISECONDS);
        for _ in 0..MAX_DRAINED {
            match self.0.recv(&mut &mut [0u8; 1][..], 0) {
                Ok(_) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    warn!("netlink overrun; reading the interfaces afresh")
                }
                Err(_) => break,
            }
        }
    }
}

/// Calls `changed` with each new state, until it returns false.
pub fn spawn(
    notifications: InterfaceMonitor,
    mut reader: InterfaceReader,
    mut last: Interfaces,
    changed: impl Fn(Interfaces) -> bool + Send + 'static,
) -> io::Result<()> {
    let follow = move || {
        loop {
            notifications.wait();
            match reader.read() {
                Ok(links) if links == last => {}
                Ok(links) if changed(links.clone()) => last = links,
                Ok(_) => return,
                Err(error) => warn!("cannot read the interfaces, and will try again: {error}"),
            }
            thread::sleep(REST);
        }
    };
    thread::Builder::new().name("links".to_owned()).spawn(follow).map(drop)
}
