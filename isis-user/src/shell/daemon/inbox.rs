//! How other threads reach the daemon's loop.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::{Arc, mpsc},
};

use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use crate::{
    model::{attachment::PortReport, interface::Interfaces},
    presentation::Snapshot,
};

/// Senders wait beyond this, so a busy loop's inbox cannot grow.
const DEPTH: usize = 1024;

pub enum Input {
    Interfaces(Interfaces),
    Ports(PortReport),
    Snapshot(oneshot::Sender<Snapshot>),
    /// Whether the program is on any port. An answer also shows that the loop is alive.
    Health(oneshot::Sender<bool>),
    Stop,
}

pub struct Inbox {
    inputs: mpsc::Receiver<Input>,
    bell: Arc<EventFd>,
}

#[derive(Clone)]
pub struct InboxSender {
    inputs: mpsc::SyncSender<Input>,
    bell: Arc<EventFd>,
}

pub fn channel() -> io::Result<(InboxSender, Inbox)> {
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
    let (sender, receiver) = mpsc::sync_channel(DEPTH);
    Ok((InboxSender { inputs: sender, bell: bell.clone() }, Inbox { inputs: receiver, bell }))
}

impl InboxSender {
    /// Returns false once the loop has ended.
    pub fn send(&self, input: Input) -> bool {
        self.inputs.send(input).is_ok() && self.bell.write(1).is_ok()
    }
}

impl Inbox {
    pub fn take(&self) -> Vec<Input> {
        // Cleared first, so that an input that comes meanwhile rings again.
        let _ = self.bell.read();
        self.inputs.try_iter().collect()
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
