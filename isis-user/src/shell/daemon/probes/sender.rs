//! The members' ports as the probers use them: a packet socket, the clock and the packet counters.

use std::{collections::BTreeMap, io};

use crate::{
    decision::probe::{Ports, Sending},
    edge::{
        clock,
        probe_socket::{ProbeSocket, packet_counts},
    },
    model::{
        interface::{IfIndex, PacketCounts},
        time::{Nanos, SECOND},
        topology::Topology,
    },
};

/// How long a failure to send is reported for.
const LINGER: Nanos = 5 * SECOND;

pub struct ProbeSender {
    /// `None` on a host that only reflects.
    socket: Option<ProbeSocket>,
    failure: Option<(Nanos, String)>,
}

/// Good for one step, in which the counters are read at most once.
pub struct KernelPorts<'a> {
    sender: &'a mut ProbeSender,
    topology: &'a Topology,
    clock_offset: u64,
    counts: Option<BTreeMap<String, PacketCounts>>,
}

impl ProbeSender {
    pub fn new(socket: Option<ProbeSocket>) -> Self {
        Self { socket, failure: None }
    }

    pub fn ports<'a>(&'a mut self, topology: &'a Topology, clock_offset: u64) -> KernelPorts<'a> {
        KernelPorts { sender: self, topology, clock_offset, counts: None }
    }

    pub fn recent_failure(&self, now: Nanos) -> Option<String> {
        self.failure.clone().filter(|(at, _)| now < at + LINGER).map(|(_, cause)| cause)
    }
}

impl Ports for KernelPorts<'_> {
    fn now(&self) -> Nanos {
        clock::now()
    }

    fn clock_offset(&self) -> u64 {
        self.clock_offset
    }

    fn send(&mut self, port: IfIndex, frame: &[u8]) -> Sending {
        match self.sender.socket.as_ref().map(|socket| socket.send(port, frame)) {
            Some(Ok(())) => Sending::Sent,
            Some(Err(error)) if error.raw_os_error() == Some(libc::ENOBUFS) => Sending::Refused,
            Some(Err(error)) if !is_interface_changing(&error) => {
                let name = self.topology.ports.get(&port).map_or("a port", |link| &link.name);
                self.sender.failure =
                    Some((clock::now(), format!("cannot send on {name}: {error}")));
                Sending::Failed
            }
            _ => Sending::Failed,
        }
    }

    fn counts(&mut self, port: IfIndex) -> Option<PacketCounts> {
        let counts = self.counts.get_or_insert_with(|| packet_counts().unwrap_or_default());
        counts.get(&self.topology.ports.get(&port)?.name).copied()
    }
}

/// The port has gone, gone down or lowered its MTU, and netlink is about to say so.
fn is_interface_changing(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::ENETDOWN | libc::ENXIO | libc::ENODEV | libc::EMSGSIZE)
    )
}
