//! The speaker's packet sockets.

use std::{
    io::{self, Read},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use isis_common::{
    layout::messages::MAX_FRAME_LEN,
    wire::ethernet::{self, ALL_INTERMEDIATE_SYSTEMS, Mac, OSI_LLC, Payload, TYPE_JUMBO_LLC},
};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::model::interface::IfIndex;

/// Room for a neighbour's whole database at once. The kernel charges only what is queued.
const RECEIVE_BUFFER: usize = 32 << 20;
const MAX_LLC_LENGTH: usize = 1500;
const MIN_FRAME_LEN: usize = 60;

/// A frame on a VLAN that this host lacks reaches the socket untagged, marked as another host's.
const NOT_OTHER_HOSTS: [SockFilter; 4] = [
    SockFilter::new(
        (libc::BPF_LD | libc::BPF_ABS) as u16,
        0,
        0,
        (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32,
    ),
    SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, 0, 1, libc::PACKET_OTHERHOST as u32),
    SockFilter::new(libc::BPF_RET as u16, 0, 0, 0),
    SockFilter::new(libc::BPF_RET as u16, 0, 0, u32::MAX),
];

/// One socket for each of IS-IS's two framings. A single one for all protocols would be shown every
/// packet on the link.
pub struct Sockets {
    pub ifindex: IfIndex,
    sockets: [Socket; 2],
}

pub(super) fn link_address(ifindex: IfIndex, protocol: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex.0 as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

fn bound(ifindex: IfIndex, protocol: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    socket.attach_filter(&NOT_OTHER_HOSTS)?;
    // Without the privilege to force it, the default merely costs retransmissions.
    let _ = setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER);
    let address = link_address(ifindex, protocol);
    // SAFETY: the length is that of the address.
    let result = unsafe {
        libc::bind(
            socket.as_raw_fd(),
            (&raw const address).cast(),
            size_of_val(&address) as libc::socklen_t,
        )
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(socket) }
}

impl Sockets {
    pub fn open(ifindex: IfIndex) -> io::Result<Self> {
        Ok(Self {
            ifindex,
            sockets: [bound(ifindex, libc::ETH_P_802_2 as u16)?, bound(ifindex, TYPE_JUMBO_LLC)?],
        })
    }

    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(AsFd::as_fd)
    }

    /// Calls `each` for up to `limit` waiting PDUs on each socket.
    pub fn receive(&self, limit: usize, mut each: impl FnMut(&[u8])) {
        let mut frame = [0; MAX_FRAME_LEN];
        for mut socket in &self.sockets {
            for _ in 0..limit {
                // An error is the link going down, which reading it clears.
                let Ok(len) = socket.read(&mut frame) else { break };
                if let Payload::Isis(at) = ethernet::classify(&frame[..len]) {
                    each(&frame[at..len]);
                }
            }
        }
    }

    pub fn send(&self, source: Mac, pdu: &[u8]) -> io::Result<()> {
        let length = OSI_LLC.len() + pdu.len();
        let length_or_type = if length <= MAX_LLC_LENGTH { length as u16 } else { TYPE_JUMBO_LLC };
        let mut frame =
            [&ALL_INTERMEDIATE_SYSTEMS[..], &source, &length_or_type.to_be_bytes(), &OSI_LLC, pdu]
                .concat();
        frame.resize(frame.len().max(MIN_FRAME_LEN), 0);
        self.sockets[0].send(&frame).map(drop)
    }
}
