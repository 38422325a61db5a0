//! What is known of each port, from the judge and from the broadcasts.

use super::Prober;
use crate::{
    decision::probe::judge::{MemberReport, Size},
    model::{
        interface::IfIndex,
        probe::{FaultEvidence, Health, Measured, MemberProbe, Outward, ProbeState, Vlan},
        topology::LocalBundle,
    },
};

impl Prober {
    fn report(&self, port: IfIndex) -> MemberReport {
        // What the judge last knew is out of date if no probe may be sent.
        let mut report = if self.broadcasts.allows_probes() {
            self.judge.report(port)
        } else {
            MemberReport::default()
        };
        if let Some(dead) = self.broadcasts.dead(port) {
            report.health =
                Health { state: ProbeState::Down, direction: dead.direction, ..Health::default() };
            (report.loss, report.outward) = (1.0, Outward::Dead);
        } else if self.broadcasts.verified_standbys().any(|standby| standby == port) {
            report.health.state = ProbeState::Up;
        }
        report
    }

    /// The tag of the one VLAN that is probed, if there is no other.
    fn only_vlan(&self) -> Option<Vlan> {
        let mut vlans = self.contacts.all().map(|contact| contact.target.vlan);
        vlans.next().filter(|&first| first != Vlan::UNTAGGED && vlans.all(|other| other == first))
    }

    pub fn measurements<'a>(
        &'a self,
        bundle: &'a LocalBundle,
    ) -> impl Iterator<Item = (IfIndex, Measured)> + 'a {
        self.sessions.iter().map(|(&port, session)| {
            let report = self.report(port);
            let evidence = report.proof.map(|proof| FaultEvidence {
                lost: proof.table.tested.lost,
                sent: proof.table.tested.sent,
                siblings: super::conditions::names(bundle, |sibling| {
                    proof.siblings.contains(&sibling)
                }),
                siblings_lost: proof.table.control.lost,
                siblings_sent: proof.table.control.sent,
                full_size: proof.size == Size::Large,
                probed_in: self.only_vlan(),
            });
            let probe = MemberProbe {
                health: report.health,
                loss_percent: (report.loss * 1e4).round() / 100.0,
                round_trip_us: session.smoothed_round_trip.map(|nanos| nanos.div_ceil(1000)),
                dropped_vlans: report.dropped_vlans,
                evidence,
                outward: report.outward,
                is_stuck: report.is_stuck,
                ..session.report.clone()
            };
            (
                port,
                Measured {
                    probe,
                    link: self.label_links.link_of(port),
                    performance: session.averager.advertised,
                },
            )
        })
    }
}
