//! Telling a port that refuses our probes from one that refuses everything.
//!
//! A firewall rule, a full queue and a stuck driver all fail a send with the same error. Only the
//! last is the member's fault, and it lets no other packet out either. A veth gives that error too,
//! for a frame over its peer's MTU, but unlike a rule or a queue it counts the frame as dropped.

use super::Prober;
use crate::{
    decision::probe::{
        judge::Fate,
        session::Sending,
        target::{Path, Target},
    },
    model::{
        interface::{IfIndex, PacketCounts},
        time::{Nanos, SECOND},
    },
    protocol::probe::{Headers, source_port},
};

const EXAMINE_EVERY: Nanos = SECOND / 2;
/// More than LACP, LLDP, ARP and hellos account for.
const LEAST_PACKETS_A_SECOND: u64 = 30;
/// So many probes of full size in a row are more than a full queue refuses by chance.
const LARGE_WITHHELD: usize = 3;
/// RFC 863.
const DISCARD_PORT: u16 = 9;

/// An empty datagram that no rule about probes would match.
fn decoy(target: &Target, path: &Path) -> Vec<u8> {
    let peer = path.peer.address.filter(|peer| peer.is_ipv4() == path.address.is_ipv4());
    let headers = Headers {
        macs: [path.mac, path.peer.mac],
        vlan: target.vlan,
        label: None,
        addresses: [path.address, peer.unwrap_or(path.address)],
        ports: [source_port(0), DISCARD_PORT],
    };
    headers.frame(&[])
}

impl Prober {
    /// After each round. `counts` gives a port's own counters.
    pub fn examine_refusals(
        &mut self,
        now: Nanos,
        counts: impl Fn(IfIndex) -> Option<PacketCounts>,
        mut send: impl FnMut(IfIndex, &[u8]) -> Sending,
    ) {
        let Some(target) = &self.target else { return };
        for path in &target.paths {
            let Some(session) = self.sessions.get_mut(&path.ifindex) else { continue };
            if !session.refused_large.is_empty() {
                let drops = counts(path.ifindex).map(|its| its.transmit_drops);
                let before = std::mem::replace(&mut session.driver_drops, drops);
                let is_the_drivers = before.is_some() && drops > before;
                let withheld = if is_the_drivers { &[][..] } else { &session.refused_large };
                withheld.iter().for_each(|&id| self.judge.set_fate(id, Fate::Void));
                session.large_withheld =
                    if is_the_drivers { 0 } else { session.large_withheld + withheld.len() };
                session.refused_large.clear();
                if session.large_withheld >= LARGE_WITHHELD {
                    session.withheld_at = Some(now);
                }
            }
            if session.last_round != Some(Sending::Refused) {
                session.examined = None;
                continue;
            } else if session.examined.is_some_and(|(then, _)| now < then + EXAMINE_EVERY) {
                continue;
            }
            let count = counts(path.ifindex).map(|its| its.transmitted);
            let is_busy = session.examined.replace((now, count)).is_some_and(|(then, before)| {
                let packets =
                    count.zip(before).map_or(0, |(count, before)| count.saturating_sub(before));
                packets.saturating_mul(SECOND / LEAST_PACKETS_A_SECOND) >= now - then
            });
            if is_busy || send(path.ifindex, &decoy(target, path)) == Sending::Sent {
                self.judge.note_carrying(path.ifindex);
            }
        }
    }
}
