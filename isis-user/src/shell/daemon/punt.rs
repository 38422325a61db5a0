//! The frames that the kernel program punts: LSPs to authenticate, and hellos, CSNPs and LLDP.

use std::os::fd::{AsFd, BorrowedFd};

use isis_common::{
    counters::Reason,
    layout::messages::Arrival,
    wire::ethernet::{self, HEADER_LEN, Mac, Payload},
};

use super::{Load, kernel_lsdb::KernelLsdb};
use crate::{
    edge::bpf::maps::Ring,
    model::{
        config::Config, interface::IfIndex, lsdb::csnp::Exempt, neighbors::Neighbors,
        topology::Topology,
    },
    protocol::{Class, Pdu, Reader, control::Control, lldp::Lldp},
};

pub struct PuntQueues {
    /// The oldest first. One that nothing writes to any more is unmapped once it has been read.
    pub unverified: Vec<Ring>,
    pub control: Ring,
}

/// Calls `each` for a batch of a ring's frames.
fn drain(ring: &mut Ring, mut each: impl FnMut(Arrival, &[u8])) -> Load {
    let mut taken = 0;
    while taken < Load::BATCH {
        let Some(message) = ring.next() else { break };
        let mut message = Reader::new(&message);
        if let Some(arrival) = message.pod() {
            each(arrival, message.rest());
        }
        taken += 1;
    }
    Load::of(taken)
}

/// The sender's address, and the id of the outer VLAN or 0.
fn sender(arrival: Arrival, frame: &[u8]) -> Option<(Mac, u16)> {
    let mut frame = Reader::new(frame);
    let [_destination, source]: [Mac; 2] = frame.pod()?;
    let inline_vlan = if ethernet::is_tag(frame.u16()?) { frame.u16()? & 0xfff } else { 0 };
    Some((
        source,
        if arrival.stripped_vlan == 0 { inline_vlan } else { arrival.stripped_vlan as u16 },
    ))
}

/// Parses and authenticates a PDU, and keeps the record of who fails.
fn admit<'a>(
    octets: &'a [u8],
    config: &Config,
    arrival: Arrival,
    kernel: &mut KernelLsdb,
) -> Result<Pdu<'a>, Reason> {
    let pdu = Pdu::parse(octets)?;
    let (verdict, (key, _)) = (config.keys.verify(&pdu), pdu.identity());
    let speaker = config.speaker.as_ref().map(|speaker| speaker.net.system);
    match verdict {
        Ok(()) => kernel.losses.note_authentic(pdu.class(), key),
        // No router is at fault for an LSP under the speaker's own id. The speaker reports that itself.
        Err(_) if pdu.class() == Class::Lsp && Some(key.lsp_id.node.system) == speaker => {}
        Err(reason) => {
            kernel.losses.note_auth_failure(pdu.class(), key, reason, arrival.received_ns)
        }
    }
    verdict.map(|()| pdu)
}

impl PuntQueues {
    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.unverified.iter().chain([&self.control]).map(AsFd::as_fd)
    }

    pub fn authenticate(&mut self, config: &Config, kernel: &mut KernelLsdb) -> Load {
        let keys = &config.keys;
        let Some(ring) = self.unverified.first_mut() else { return Load::Idle };
        let load = drain(ring, |arrival, frame| {
            let Payload::Isis(at) = ethernet::classify(frame) else { return };
            match admit(&frame[at..], config, arrival, kernel) {
                Ok(pdu) => {
                    // The last daemon may have had keys that this one has not.
                    let trust = keys.trust_at(pdu.level().unwrap_or(0));
                    kernel.store(pdu.octets, trust, arrival.received_ns)
                }
                Err(reason) => kernel.reject(reason, &frame[at..], arrival.received_ns, true),
            }
        });
        if load == Load::Idle && self.unverified.len() > usize::from(keys.keyed_levels() != 0) {
            self.unverified.remove(0);
        }
        load
    }

    pub fn observe(
        &mut self,
        config: &Config,
        topology: &Topology,
        neighbors: &mut Neighbors,
        kernel: &mut KernelLsdb,
    ) -> Load {
        drain(&mut self.control, |arrival @ Arrival { ifindex, received_ns, .. }, frame| {
            let at = match ethernet::classify(frame) {
                Payload::Isis(at) => at,
                Payload::Lldp => {
                    if let Some(lldp) = Lldp::parse(&frame[HEADER_LEN..]) {
                        neighbors.hear_lldp(IfIndex(ifindex), lldp, received_ns);
                    }
                    return;
                }
                Payload::Other => return,
            };
            let own = config.speaker.as_ref().map(|speaker| speaker.net.system);
            let admitted = admit(&frame[at..], config, arrival, kernel);
            match admitted.and_then(|pdu| Control::parse(&pdu)) {
                // Ours come back by a loop, or to the veth of a router beside us, and list only our LSPs.
                Ok(Control::Snp(csnp)) if Some(csnp.source) == own => {}
                Ok(Control::Snp(csnp)) => {
                    let exempt = Exempt { own, elsewhere: neighbors.never_beside(csnp.source) };
                    kernel.compare(&csnp, &config.keys, &exempt, received_ns)
                }
                Ok(Control::Hello(hello)) => {
                    let sender = sender(arrival, frame).unwrap_or_default();
                    neighbors.hear(topology, IfIndex(ifindex), hello, sender, received_ns)
                }
                Err(reason) => kernel.reject(reason, &frame[at..], received_ns, false),
            }
        })
    }
}
