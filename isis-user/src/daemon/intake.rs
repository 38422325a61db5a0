//! The frames that the kernel program hands over: LSPs to authenticate, and hellos, CSNPs and LLDP.

use std::os::fd::{AsFd, BorrowedFd};

use isis_common::{
    layout::messages::Arrival,
    wire::ethernet::{self, HEADER_LEN, Mac, Payload},
};
use tracing::warn;

use super::{Load, mirror::Mirror, warn_on_failure};
use crate::{
    kernel::maps::Ring,
    links::topology::Topology,
    protocol::{
        Pdu, Reader,
        auth::Keys,
        control::{self, Control},
        lldp::Lldp,
    },
    reconcile::neighbors::{MAX_PER_BUNDLE, Neighbors},
};

pub struct Intake {
    /// Without keys, it is unmapped once what an earlier daemon's program queued has been read.
    pub unverified: Option<Ring>,
    pub control: Ring,
}

/// Calls `each` for a batch of a ring's frames.
fn drain(ring: &mut Ring, mut each: impl FnMut(Arrival, &[u8])) -> Load {
    let mut taken = 0;
    while taken < Load::BATCH {
        let Some(message) = ring.next() else { break };
        let mut message = Reader::new(&message);
        message.pod().into_iter().for_each(|arrival| each(arrival, message.rest()));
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

impl Intake {
    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.unverified.iter().chain([&self.control]).map(AsFd::as_fd)
    }

    pub fn authenticate(&mut self, keys: &Keys, mirror: &Mirror) -> Load {
        let Some(ring) = &mut self.unverified else { return Load::Idle };
        let load = drain(ring, |arrival, frame| {
            let Payload::Isis(at) = ethernet::classify(frame) else { return };
            warn_on_failure(
                match Pdu::parse(&frame[at..]).and_then(|pdu| keys.verify(&pdu).map(|()| pdu)) {
                    // The last daemon may have had keys that this one has not.
                    Ok(pdu) => mirror.commander.store(
                        pdu.octets,
                        keys.trust_at(pdu.level().unwrap_or(0)),
                        arrival.received_ns,
                    ),
                    Err(reason) => mirror.commander.reject(
                        reason,
                        &control::offender(&frame[at..], arrival.received_ns),
                        true,
                    ),
                },
            );
        });
        self.unverified.take_if(|_| load == Load::Idle && keys.keyed_levels() == 0);
        load
    }

    pub fn observe(
        &mut self,
        keys: &Keys,
        topology: &Topology,
        neighbors: &mut Neighbors,
        mirror: &mut Mirror,
    ) -> Load {
        drain(&mut self.control, |arrival, frame| match ethernet::classify(frame) {
            Payload::Isis(at) => match Control::read(&frame[at..], keys) {
                Ok(Control::Snp(csnp)) => mirror.compare(
                    &csnp,
                    keys.trust_at(csnp.database.level as u8),
                    arrival.received_ns,
                ),
                Ok(Control::Hello(hello)) => {
                    let (mac, vlan) = sender(arrival, frame).unwrap_or_default();
                    if !neighbors.hear(
                        topology,
                        arrival.ifindex,
                        hello,
                        mac,
                        vlan,
                        arrival.received_ns,
                    ) {
                        warn!(
                            "hellos come from more than {MAX_PER_BUNDLE} routers on one link; the newest are ignored"
                        );
                    }
                }
                Err(reason) => warn_on_failure(mirror.commander.reject(
                    reason,
                    &control::offender(&frame[at..], arrival.received_ns),
                    false,
                )),
            },
            Payload::Lldp => Lldp::parse(&frame[HEADER_LEN..])
                .into_iter()
                .for_each(|lldp| neighbors.hear_lldp(arrival.ifindex, lldp, arrival.received_ns)),
            Payload::Other => {}
        })
    }
}
