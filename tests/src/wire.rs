//! Sending and hearing raw frames on a host's interface.

use std::{
    io::IoSliceMut,
    os::fd::AsRawFd,
    thread,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    net::if_::if_nametoindex,
    sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity},
    sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
    unistd::Pid,
};
use socket2::{Domain, Socket, Type};

use crate::{frames, host::Host, patience};

pub struct Wire(pub Socket);

impl Wire {
    pub fn sending(host: &Host, interface: &str) -> Self {
        Self::open(host, interface, 0)
    }

    /// Hears what arrives on the interface.
    pub fn hearing(host: &Host, interface: &str) -> Self {
        let wire = Self::tapping(host, interface);
        switch_on(&wire.0, libc::PACKET_IGNORE_OUTGOING);
        wire
    }

    /// Hears what arrives and what leaves.
    pub fn tapping(host: &Host, interface: &str) -> Self {
        Self::open(host, interface, libc::ETH_P_ALL as u16)
    }

    pub fn open(host: &Host, interface: &str, protocol: u16) -> Self {
        let (socket, ifindex) = host.enter(|| {
            (
                Socket::new(Domain::PACKET, Type::RAW, None).unwrap(),
                if_nametoindex(interface).unwrap(),
            )
        });
        setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20)).unwrap();
        switch_on(&socket, libc::PACKET_AUXDATA);
        // SAFETY: zeros are a valid address, and the length given is the address's.
        let bound = unsafe {
            let address = libc::sockaddr_ll {
                sll_family: libc::AF_PACKET as u16,
                sll_protocol: protocol.to_be(),
                sll_ifindex: ifindex as i32,
                ..std::mem::zeroed()
            };
            libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            )
        };
        assert_eq!(bound, 0);
        Self(socket)
    }

    /// Frames then go straight to the driver.
    pub fn bypass_queue(&self) {
        switch_on(&self.0, libc::PACKET_QDISC_BYPASS);
    }

    /// Tries again while the peer's queue is full. Returns how often it was.
    pub fn send(&self, frame: &[u8]) -> u64 {
        for refusals in 0..1_000_000 {
            match self.0.send(frame) {
                Ok(_) => return refusals,
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENETDOWN)) =>
                {
                    thread::yield_now()
                }
                Err(error) => panic!("cannot send {} octets: {error}", frame.len()),
            }
        }
        panic!("the interface takes no frames");
    }

    /// From one CPU, since each has its own queue and frames would overtake each other.
    pub fn send_all(&self, frames: &[Vec<u8>]) {
        let (thread, mut only) = (Pid::from_raw(0), CpuSet::new());
        let before = sched_getaffinity(thread).unwrap();
        only.set(sched_getcpu().unwrap()).unwrap();
        sched_setaffinity(thread, &only).unwrap();
        for frame in frames {
            self.send(frame);
        }
        sched_setaffinity(thread, &before).unwrap();
    }

    /// A frame as it was on the wire: the VLAN tag that the kernel takes off is put back.
    pub fn receive(&self, timeout: Duration) -> Option<Vec<u8>> {
        self.0.set_read_timeout(Some(timeout.max(Duration::from_millis(1)))).unwrap();
        let (mut frame, mut control) = ([0; 10_000], [0; 64]);
        loop {
            let mut buffers = [IoSliceMut::new(&mut frame)];
            let (len, tag) = match recvmsg::<()>(
                self.0.as_raw_fd(),
                &mut buffers,
                Some(&mut control),
                MsgFlags::empty(),
            ) {
                Ok(message) => (message.bytes, message.cmsgs().unwrap().find_map(stripped_tag)),
                Err(Errno::EAGAIN) => return None,
                // The interface went down at some time, which the socket tells once.
                Err(_) => continue,
            };
            return Some(tag.map_or(frame[..len].to_vec(), |(ether_type, vlan)| {
                frames::tagged(&frame[..len], ether_type, vlan)
            }));
        }
    }

    /// The next frame that is `wanted`.
    #[track_caller]
    pub fn expect(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let start = Instant::now();
        std::iter::from_fn(|| self.receive(patience().checked_sub(start.elapsed())?))
            .find(|frame| wanted(frame))
            .expect("the frame came")
    }

    /// What has been heard, until the line has been quiet for a moment.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.receive(Duration::from_millis(100))).collect()
    }
}

fn switch_on(socket: &Socket, option: libc::c_int) {
    let on: libc::c_int = 1;
    // SAFETY: the option is an int.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, (&raw const on).cast(), 4)
    };
    assert_eq!(result, 0);
}

/// From the end of a `struct tpacket_auxdata`.
fn stripped_tag(message: ControlMessageOwned) -> Option<(u16, u16)> {
    let ControlMessageOwned::Unknown(auxiliary) = message else { return None };
    let [vlan, ether_type] = [16, 18]
        .map(|at| u16::from_ne_bytes([auxiliary.data_bytes[at], auxiliary.data_bytes[at + 1]]));
    (ether_type != 0).then_some((ether_type, vlan))
}
