//! Telling a port that refuses our probes from a port that refuses everything.
//!
//! A firewall rule, a full queue and a stuck driver all fail a send with the same error. Only a stuck
//! driver is the member's fault, and it lets no other packet out either. A veth gives that error too,
//! for a frame over its peer's MTU, but unlike a rule or a queue it counts the frame as dropped.

use std::collections::BTreeMap;

use super::{Ports, Sending};
use crate::{
    decision::probe::{
        judge::{Fate, Judge, ProbeId, Size},
        target::Path,
    },
    model::{
        interface::IfIndex,
        time::{Nanos, SECOND},
    },
    protocol::probe::source_port,
};

const EXAMINE_EVERY: Nanos = SECOND / 2;
/// More than LACP, LLDP, ARP and hellos account for.
pub const LEAST_PACKETS_A_SECOND: u64 = 30;
/// So many probes of full size in a row are more than a full queue refuses by chance.
const LARGE_WITHHELD: usize = 3;
/// RFC 863.
const DISCARD_PORT: u16 = 9;

#[derive(Default)]
struct Port {
    /// The furthest that any probe has got since the port was last examined.
    furthest: Option<Sending>,
    /// While it refuses probes: when that was last looked into, and its count of packets sent.
    examined: Option<(Nanos, Option<u64>)>,
    /// The last round's probes of full size that were refused.
    refused_large: Vec<ProbeId>,
    /// The driver's count of drops, when such a probe was last refused.
    driver_drops: Option<u64>,
    /// How many probes of full size in a row the host has refused before they reached the driver.
    large_withheld: usize,
    /// When that was last too many.
    withheld_at: Option<Nanos>,
}

#[derive(Default)]
pub struct Refusals(BTreeMap<IfIndex, Port>);

/// An empty datagram that no rule about probes would match.
fn decoy(path: &Path) -> Option<Vec<u8>> {
    let own = path.origin.address()?;
    let destination =
        path.peer_address.filter(|peer| peer.is_ipv4() == own.is_ipv4()).unwrap_or(own);
    Some(
        path.origin
            .headers(path.peer_mac, None, destination)?
            .udp([source_port(0), DISCARD_PORT], &[]),
    )
}

impl Refusals {
    pub fn note(
        &mut self,
        id: ProbeId,
        member: IfIndex,
        size: Size,
        sending: Sending,
        judge: &mut Judge,
    ) {
        let port = self.0.entry(member).or_default();
        port.furthest = port.furthest.max(Some(sending));
        match (sending, size) {
            (Sending::Sent, Size::Small) => {}
            (Sending::Sent, Size::Large) => port.large_withheld = 0,
            (Sending::Refused, Size::Small) => _ = judge.set_fate(id, Fate::Refused),
            (Sending::Refused, Size::Large) => port.refused_large.push(id),
            (Sending::Failed, _) => _ = judge.set_fate(id, Fate::Void),
        }
    }

    pub fn withheld_large_at(&self, member: IfIndex) -> Option<Nanos> {
        self.0.get(&member)?.withheld_at
    }

    /// After each round.
    pub fn examine(
        &mut self,
        paths: &BTreeMap<IfIndex, Path>,
        judge: &mut Judge,
        ports: &mut impl Ports,
    ) {
        let now = ports.now();
        self.0.retain(|member, _| paths.contains_key(member));
        for (&member, path) in paths {
            let Some(port) = self.0.get_mut(&member) else { continue };
            if !port.refused_large.is_empty() {
                port.examine_large(
                    ports.counts(member).map(|counts| counts.transmit_drops),
                    judge,
                    now,
                );
            }
            if port.furthest.take() != Some(Sending::Refused) {
                port.examined = None;
            } else if port.examined.is_none_or(|(then, _)| now >= then + EXAMINE_EVERY) {
                let count = ports.counts(member).map(|counts| counts.transmitted);
                let is_busy = port.examined.replace((now, count)).is_some_and(|(then, before)| {
                    let packets =
                        count.zip(before).map_or(0, |(count, before)| count.saturating_sub(before));
                    packets.saturating_mul(SECOND / LEAST_PACKETS_A_SECOND) >= now - then
                });
                if is_busy
                    || decoy(path).is_some_and(|frame| ports.send(member, &frame) == Sending::Sent)
                {
                    judge.note_other_traffic(member, now);
                }
            }
        }
    }
}

impl Port {
    /// A refused probe of full size counts as lost only if the driver counts it as dropped.
    fn examine_large(&mut self, drops: Option<u64>, judge: &mut Judge, now: Nanos) {
        let before = std::mem::replace(&mut self.driver_drops, drops);
        let refused = std::mem::take(&mut self.refused_large);
        if before.is_some() && drops > before {
            self.large_withheld = 0;
            return;
        }
        self.large_withheld += refused.len();
        for id in refused {
            judge.set_fate(id, Fate::Void);
        }
        if self.large_withheld >= LARGE_WITHHELD {
            self.withheld_at = Some(now);
        }
    }
}
