//! A whole prober against made-up machines that answer its frames.

mod address_hash;
mod failover;
mod layouts;

use std::net::IpAddr;

use isis_common::layout::probes::{self as messages, Return, ReturnKind};

use super::*;
use crate::{
    decision::probe::target::tests::{Setting, interface, mac, neighbor},
    model::{
        probe::{Direction, ProbeState, Vlan},
        time::MILLISECOND,
    },
    protocol::probe::payload_sum,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Echo,
    Ping,
    Arp,
    Broadcast,
}

#[derive(Default)]
struct Network {
    now: Nanos,
    /// Each frame's time, kind and peer, which is the last octet of the MAC address.
    sent: Vec<(Nanos, Kind, u8)>,
    pending: Vec<(IfIndex, Vec<u8>)>,
    counter_reads: usize,
}

impl Ports for Network {
    fn now(&self) -> Nanos {
        self.now
    }

    fn clock_offset(&self) -> u64 {
        0
    }

    fn send(&mut self, port: IfIndex, frame: &[u8]) -> Sending {
        let mut frame = frame.to_vec();
        if frame[12..14] == [0x81, 0] {
            frame.drain(12..16);
        }
        self.pending.push((port, frame));
        Sending::Sent
    }

    fn counts(&mut self, _: IfIndex) -> Option<PacketCounts> {
        self.counter_reads += 1;
        None
    }
}

/// The last octet of a MAC address, and an IP address.
type Sender = (u8, [u8; 4]);
const GATEWAY: Sender = (100, [10, 0, 0, 1]);
const FOREIGN: Sender = (50, [172, 16, 0, 50]);
/// Machines of another network that uses the same subnet.
const NAMESAKES: [Sender; 2] = [(50, [10, 0, 0, 50]), (50, GATEWAY.1)];

struct Lab {
    setting: Setting,
    prober: Prober,
    network: Network,
    /// The kinds of frame that no machine answers.
    filtered: Vec<Kind>,
    machines_down: Vec<u8>,
    dead_port: Option<IfIndex>,
    dead_outward: Option<IfIndex>,
    /// A port, and the kinds of answer that do not come in by it.
    dead_inward: Option<(IfIndex, &'static [Kind])>,
    /// Gives the port that a peer's answers take, for a switch that hashes on addresses.
    address_hash: Option<fn(Kind, u8) -> u32>,
    is_standby_deaf: bool,
    floods_echoes: bool,
    sends_redirects: bool,
    /// How many of the next broadcasts are lost.
    lost_broadcasts: u32,
}

impl Lab {
    fn new(setting: Setting, filtered: &[Kind]) -> Self {
        let prober = Prober::new(&setting.config, Secrets { token: 1, seed: 1, sender_port: 0 });
        let (network, filtered) = (Network::default(), filtered.to_vec());
        Self {
            setting,
            prober,
            network,
            filtered,
            machines_down: Vec::new(),
            dead_port: None,
            dead_outward: None,
            dead_inward: None,
            address_hash: None,
            is_standby_deaf: false,
            floods_echoes: false,
            sends_redirects: false,
            lost_broadcasts: 0,
        }
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds * 100 {
            let now = self.network.now;
            if now.is_multiple_of(SECOND / 2) {
                let Setting { bundle, subnets, .. } = &self.setting;
                let attached = bundle.ports.iter().filter_map(|port| port.ifindex()).collect();
                let far_ends = self.setting.far_ends();
                self.prober.aim(
                    Surroundings {
                        bundle,
                        subnets: Some((subnets, now)),
                        attached,
                        far_ends,
                        hellos: Vec::new(),
                    },
                    now,
                );
            }
            if now.is_multiple_of(SECOND / 2) || now >= self.prober.deadline() {
                self.prober.step(&mut self.network, now);
            }
            for (port, frame) in std::mem::take(&mut self.network.pending) {
                self.answer(port, &frame);
            }
            self.network.now += 10 * MILLISECOND;
        }
    }

    fn answer(&mut self, port: IfIndex, frame: &[u8]) {
        let (kind, payload) = match (&frame[12..14], frame[23]) {
            ([8, 6], _) => (Kind::Arp, &[][..]),
            ([8, 0], 17) => (Kind::Echo, &frame[42..]),
            ([8, 0], _) => (Kind::Ping, &frame[42..]),
            _ => (Kind::Broadcast, &frame[14..]),
        };
        // A broadcast for the gateway's address reaches the gateway.
        let peer = if kind == Kind::Arp && frame[5] == 0xff { 100 } else { frame[5] };
        self.network.sent.push((self.network.now, kind, peer));
        if kind == Kind::Broadcast && self.lost_broadcasts > 0 {
            self.lost_broadcasts -= 1;
            return;
        }
        let is_one_switch_port = self.setting.bundle.mode == Some(BondMode::Lacp);
        if kind == Kind::Arp && frame[5] == 0xff && !is_one_switch_port {
            self.overhear(IfIndex(3 - port.0), Vlan::UNTAGGED, &frame[..42]);
        }
        if kind == Kind::Echo && self.sends_redirects {
            self.prober.contacts.all_mut().for_each(|contact| contact.is_redirecting = true);
        }
        if kind == Kind::Echo && self.floods_echoes {
            self.hear(IfIndex(3 - port.0), ReturnKind::Echo, frame[11], payload);
        }
        let came_by = match (kind, self.setting.bundle.mode) {
            (Kind::Broadcast, _) => IfIndex(3 - port.0),
            (_, Some(BondMode::ActiveBackup)) => port,
            (Kind::Arp, Some(BondMode::Tlb | BondMode::Alb)) => port,
            (_, Some(BondMode::Tlb | BondMode::Alb)) => IfIndex(1),
            _ if self.address_hash.is_some() => IfIndex(self.address_hash.unwrap()(kind, peer)),
            (Kind::Arp, _) => IfIndex(1),
            _ => {
                let ports = &self.setting.bundle.ports;
                ports[usize::from(frame[35] ^ frame[39]) % ports.len()].ifindex().unwrap()
            }
        };
        let is_lost = [port, came_by].map(Some).contains(&self.dead_port)
            || self.dead_outward == Some(port)
            || self
                .dead_inward
                .is_some_and(|(dead, kinds)| dead == came_by && kinds.contains(&kind))
            || (kind == Kind::Broadcast && self.is_standby_deaf);
        if is_lost || self.filtered.contains(&kind) || self.machines_down.contains(&peer) {
            return;
        } else if kind == Kind::Arp {
            let reply = [
                &frame[6..12],
                &mac(peer),
                &frame[12..21],
                &[2],
                &mac(peer),
                &frame[38..42],
                &frame[22..32],
            ]
            .concat();
            return self.overhear(came_by, Vlan::UNTAGGED, &reply);
        }
        match kind {
            Kind::Broadcast => self.hear(came_by, ReturnKind::Broadcast, frame[11], payload),
            _ => self.hear(came_by, ReturnKind::Echo, peer, payload),
        }
    }

    fn hear(&mut self, port: IfIndex, kind: ReturnKind, sender: u8, payload: &[u8]) {
        self.prober.hear(&Return {
            received_ns: self.network.now + MILLISECOND,
            ifindex: port.0,
            kind: kind as u32,
            len: payload.len() as u32,
            sum: payload_sum(payload).into(),
            source: isis_common::wire::ethernet::as_number(mac(sender)),
            payload: std::array::from_fn(|at| payload.get(at).copied().unwrap_or(0)),
        });
    }

    fn overhear(&mut self, port: IfIndex, vlan: Vlan, frame: &[u8]) {
        let mut heard = messages::Overheard {
            received_ns: self.network.now + MILLISECOND,
            ifindex: port.0,
            stripped_vlan: vlan.0.into(),
            ..bytemuck::Zeroable::zeroed()
        };
        heard.frame[..frame.len()].copy_from_slice(frame);
        self.prober.overhear(&heard);
    }

    /// For 6 s only the standby hears the ARP requests of `sender`.
    fn chatter_at_standby(&mut self, vlan: Vlan, (sender, address): Sender) {
        let header = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
        let request = [
            &[0xff; 6][..],
            &mac(sender),
            &header,
            &mac(sender),
            &address,
            &[0; 6],
            &[10, 9, 9, 9],
        ];
        for _ in 0..6 {
            self.overhear(IfIndex(2), vlan, &request.concat());
            self.run(1);
        }
    }

    fn count(&self, wanted: Kind) -> usize {
        self.network.sent.iter().filter(|(_, kind, _)| *kind == wanted).count()
    }

    fn states(&self) -> Vec<ProbeState> {
        self.prober
            .measurements(&self.setting.bundle)
            .map(|(_, measured)| measured.probe.health.state)
            .collect()
    }

    fn codes(&self) -> Vec<&'static str> {
        let conditions = self.prober.conditions(&self.setting.bundle, self.network.now);
        conditions.iter().map(|(_, condition)| condition.into()).collect()
    }

    fn assert_arp_limit(&self) {
        let times = Vec::from_iter(
            self.network.sent.iter().filter(|sent| sent.1 == Kind::Arp).map(|sent| sent.0),
        );
        assert!(times.len() > 20 && times.windows(5).all(|five| five[4] - five[0] > SECOND));
    }
}

const UP: [ProbeState; 2] = [ProbeState::Up; 2];

#[test]
fn a_willing_router_gets_echoes_and_nothing_else() {
    let mut lab = Lab::new(Setting::new(BondMode::Lacp), &[]);
    lab.run(60);
    assert_eq!((lab.states(), lab.codes()), (UP.to_vec(), vec![]));
    assert!((1300..=1320).contains(&lab.network.sent.len()), "{}", lab.network.sent.len());
    assert_eq!(lab.count(Kind::Echo), lab.network.sent.len());
}

#[test]
fn a_firewall_gets_twelve_echoes_for_all_its_vlans_and_more_only_after_it_was_down() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.subnets.interfaces.extend([10, 20].map(|vlan| interface(vlan, 1)));
    let mut lab = Lab::new(setting, &[Kind::Echo]);
    lab.run(900);
    assert_eq!((lab.count(Kind::Echo), lab.states()), (12, UP.to_vec()));
    lab.machines_down.push(100);
    lab.run(120);
    assert_eq!((lab.count(Kind::Echo), lab.codes()), (12, vec!["probes-unanswered"]));
    (lab.machines_down, lab.filtered) = Default::default();
    lab.run(60);
    assert!(lab.count(Kind::Echo) > 500 && lab.codes().is_empty(), "{:?}", lab.codes());
}

#[test]
fn a_router_whose_echoes_stop_is_given_up_too() {
    let mut lab = Lab::new(Setting::new(BondMode::Lacp), &[]);
    lab.run(10);
    lab.filtered.push(Kind::Echo);
    lab.run(300);
    let given_up = lab.count(Kind::Echo);
    lab.run(300);
    assert!(given_up < 220 + 100 && lab.count(Kind::Echo) == given_up, "{given_up}");
    assert_eq!((lab.states(), lab.codes()), (UP.to_vec(), vec!["echoes-unanswered"]));
}

#[test]
fn arp_stays_at_four_a_second_and_names_a_dead_member_within_fifteen() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.subnets.interfaces.extend((1..16).map(|vlan| interface(vlan, 1)));
    setting.subnets.interfaces[1..].iter_mut().for_each(|interface| interface.neighbors.clear());
    let mut many = Lab::new(setting, &[Kind::Echo, Kind::Ping, Kind::Arp]);
    many.run(120);
    many.assert_arp_limit();

    let mut lab = Lab::new(Setting::new(BondMode::Lacp), &[Kind::Echo, Kind::Ping]);
    lab.run(30);
    assert_eq!(lab.states(), UP);
    lab.dead_port = Some(IfIndex(2));
    lab.run(15);
    assert_eq!(lab.states(), [ProbeState::Up, ProbeState::Down]);
    lab.assert_arp_limit();
}

/// Only ARP comes back by the second member, and its answered pings must not outweigh that.
#[test]
fn where_members_have_their_own_mac_addresses_either_is_named_when_it_is_dead_inward() {
    let (all, neighbors) = (&[Kind::Echo, Kind::Ping, Kind::Arp], [11, 12]);
    for (mode, filtered) in [(BondMode::Alb, &[][..]), (BondMode::Tlb, &[Kind::Echo])] {
        for (dead, warm_up) in (25..41).flat_map(|time| [(1, time), (2, time)]).chain([(2, 0)]) {
            let mut setting = Setting::new(mode);
            let known = neighbors.map(|number| neighbor(&format!("10.0.0.{number}"), number));
            setting.subnets.interfaces[0].neighbors.extend(known);
            let mut lab = Lab::new(setting, filtered);
            lab.run(warm_up);
            lab.dead_inward = Some((IfIndex(dead), all));
            lab.run(20);
            for _ in 0..60 {
                let measured = lab.prober.measurements(&lab.setting.bundle);
                let health = Vec::from_iter(measured.map(|(_, own)| own.probe.health));
                let [own, sibling] = [dead - 1, 2 - dead].map(|index| health[index as usize]);
                let name = format!("{mode:?}, {dead}, {warm_up}: {health:?}");
                assert!(own.state == ProbeState::Down && !sibling.is_failing(), "{name}");
                assert!(dead == 1 || own.direction == Some(Direction::In), "{name}");
                lab.run(1);
            }
            lab.dead_inward = None;
            lab.run(30);
            assert_eq!(lab.states(), UP);
        }
    }
}

/// Reading them takes longer with each interface that the host has.
#[test]
fn the_ports_counters_are_read_only_after_a_loss() {
    for filtered in [&[][..], &[Kind::Echo], &[Kind::Echo, Kind::Ping]] {
        let mut lab = Lab::new(Setting::new(BondMode::Lacp), filtered);
        lab.run(60);
        assert_eq!((lab.states(), lab.network.counter_reads), (UP.to_vec(), 0), "{filtered:?}");
        lab.dead_port = Some(IfIndex(2));
        lab.run(15);
        assert!(lab.network.counter_reads > 0, "{filtered:?}");
    }
}

#[test]
fn a_neighbour_that_goes_away_is_replaced_and_nobody_else_is_scanned() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.subnets.interfaces[0].gateways.clear();
    setting.subnets.interfaces[0].neighbors =
        (11..30).map(|number| neighbor(&format!("10.0.0.{number}"), number)).collect();
    let mut lab = Lab::new(setting, &[]);
    lab.run(60);
    let asked = |lab: &Lab| BTreeSet::from_iter(lab.network.sent.iter().map(|sent| sent.2));
    let first = asked(&lab);
    assert!((3..=8).contains(&first.len()) && lab.network.sent.len() <= 140, "{first:?}");
    lab.machines_down.extend(first.iter().skip(1));
    for _ in 0..120 {
        lab.run(1);
        assert!(
            !lab.states().contains(&ProbeState::Down) && !lab.codes().contains(&"member-suspect")
        );
    }
    assert!(
        asked(&lab).len() >= first.len() + 2
            && asked(&lab).iter().all(|peer| (11..30).contains(peer))
    );
    assert_eq!((lab.states(), lab.codes()), (UP.to_vec(), vec![]));
}

#[test]
fn an_active_member_is_blamed_only_if_its_probes_and_its_broadcasts_stop_together() {
    let started = || {
        let mut lab = Lab::new(Setting::new(BondMode::ActiveBackup), &[]);
        lab.run(27);
        assert_eq!((lab.states(), lab.count(Kind::Broadcast)), (UP.to_vec(), 3));
        lab
    };
    let mut lab = started();
    lab.dead_port = Some(IfIndex(1));
    lab.run(4);
    assert_eq!(
        (lab.states()[0], lab.prober.failover()),
        (ProbeState::Down, Some((IfIndex(1), IfIndex(2))))
    );
    lab.dead_port = None;
    lab.run(15);
    assert_eq!((lab.states(), lab.prober.failover()), (UP.to_vec(), None));

    for is_gateway_first in [true, false] {
        let mut lab = started();
        for is_gateway in [is_gateway_first, !is_gateway_first] {
            lab.machines_down.extend(is_gateway.then_some(100));
            lab.is_standby_deaf |= !is_gateway;
            lab.run(20);
            assert_eq!(lab.prober.failover(), None);
        }
        assert_eq!(lab.codes(), ["probes-unanswered", "standby-unverified"]);
    }
}

#[test]
fn only_broadcasts_that_the_active_member_should_hear_count_against_it() {
    // Whether the standby hears our broadcasts, what else it hears, and whether that proves a fault.
    for (is_standby_deaf, vlan, sender, is_proved) in [
        (false, Vlan::UNTAGGED, FOREIGN, true),
        (true, Vlan::UNTAGGED, GATEWAY, true),
        (true, Vlan::UNTAGGED, NAMESAKES[0], false),
        (true, Vlan::UNTAGGED, NAMESAKES[1], false),
        (false, Vlan(30), FOREIGN, false),
        (true, Vlan(30), GATEWAY, false),
        (true, Vlan::UNTAGGED, FOREIGN, false),
    ] {
        let mut lab = Lab::new(Setting::new(BondMode::ActiveBackup), &[]);
        lab.is_standby_deaf = is_standby_deaf;
        lab.run(27);
        lab.machines_down.extend([50, 100]);
        lab.chatter_at_standby(vlan, sender);
        assert_eq!(
            (lab.states()[0] == ProbeState::Down, lab.prober.failover().is_some()),
            (is_proved, is_proved),
            "{is_standby_deaf} {vlan:?} {sender:?}"
        );
    }
}

#[test]
fn an_active_member_that_is_dead_from_the_start_is_named_by_a_known_peers_broadcasts() {
    for (sender, is_proved) in
        [(GATEWAY, true), (FOREIGN, false), (NAMESAKES[0], false), (NAMESAKES[1], false)]
    {
        let mut lab = Lab::new(Setting::new(BondMode::ActiveBackup), &[]);
        lab.dead_port = Some(IfIndex(1));
        lab.run(10);
        for _ in 0..2 {
            lab.chatter_at_standby(Vlan::UNTAGGED, sender);
        }
        assert_eq!(lab.prober.failover(), is_proved.then_some((IfIndex(1), IfIndex(2))));
    }
}

#[test]
fn an_echo_that_the_switch_floods_to_the_standby_is_no_answer() {
    let mut lab = Lab::new(Setting::new(BondMode::ActiveBackup), &[]);
    lab.floods_echoes = true;
    lab.run(60);
    assert_eq!((lab.states(), lab.codes()), (UP.to_vec(), vec![]));
    lab.machines_down.push(100);
    lab.run(20);
    assert_eq!((lab.states()[0], lab.codes()), (ProbeState::Unknown, vec!["probes-unanswered"]));
}

#[test]
fn a_static_bond_sends_no_probe_until_three_broadcasts_have_stayed_unheard() {
    for lost_broadcasts in 0..3 {
        let mut lab = Lab { lost_broadcasts, ..Lab::new(Setting::new(BondMode::Xor), &[]) };
        lab.run(60);
        assert_eq!(lab.count(Kind::Broadcast), lab.network.sent.len(), "{lost_broadcasts} lost");
        assert_eq!(lab.codes(), ["switch-not-aggregating"]);
    }
    let mut lab = Lab::new(Setting::new(BondMode::Xor), &[Kind::Broadcast]);
    lab.run(3);
    assert_eq!((lab.count(Kind::Broadcast), lab.states()), (3, UP.to_vec()));
    assert!(lab.network.sent[..3].iter().all(|sent| sent.1 == Kind::Broadcast));
}

#[test]
fn a_static_bond_waits_for_a_new_port_but_not_for_one_that_returns() {
    let mut lab = Lab::new(Setting::new(BondMode::Xor), &[Kind::Broadcast]);
    lab.run(3);
    let known = lab.setting.bundle.ports.pop().unwrap();
    let mut new = known.clone();
    new.interface.as_mut().unwrap().index = IfIndex(3);
    for (port, waits) in [(known, false), (new, true)] {
        lab.run(2);
        lab.setting.bundle.ports.push(port);
        lab.network.sent.clear();
        lab.run(1);
        assert_eq!(lab.count(Kind::Broadcast) == lab.network.sent.len(), waits);
        lab.run(3);
        assert_eq!(lab.states(), UP);
        lab.setting.bundle.ports.pop();
    }
}

#[test]
fn an_address_is_announced_only_while_the_kernel_confirms_it() {
    let mut lab = Lab::new(Setting::new(BondMode::Lacp), &[]);
    lab.run(5);
    // The address has moved to another host, and the kernel has not been asked since.
    let moved_at = lab.network.now;
    while lab.network.now < moved_at + 4 * SECOND {
        lab.network.now += 50 * MILLISECOND;
        let now = lab.network.now;
        lab.prober.step(&mut lab.network, now);
    }
    let is_announcement = |(_, frame): &(IfIndex, Vec<u8>)| {
        frame[12..14] == [8, 6]
            && IpAddr::from(*frame[28..].first_chunk::<4>().unwrap()).to_string() == "10.0.0.2"
    };
    assert!(!lab.network.pending.is_empty() && !lab.network.pending.iter().any(is_announcement));
    assert!(lab.prober.wants_fresh_subnets());
}
