//! An active-backup bond that `protect` makes fail over.

use super::*;
use crate::decision::probe::protector::Protector;

struct Protected {
    lab: Lab,
    protector: Protector,
    /// Each member that was made active.
    failovers: Vec<u32>,
}

impl Protected {
    fn new(neighbors: &[u8], sends_redirects: bool) -> Self {
        let mut setting = Setting::new(BondMode::ActiveBackup);
        setting.subnets = address_hash::setting(true, neighbors).subnets;
        setting.bundle.device = Some(IfIndex(100));
        let lab = Lab { sends_redirects, ..Lab::new(setting, &[]) };
        let mut bond = Self { lab, protector: Protector::default(), failovers: Vec::new() };
        bond.run(27);
        bond
    }

    fn set_states(&mut self, states: [PortState; 2]) {
        for (port, state) in self.lab.setting.bundle.ports.iter_mut().zip(states) {
            port.state = state;
        }
    }

    fn activate(&mut self, port: u32) {
        let state = |own| if own == port { PortState::Usable } else { PortState::Standby };
        self.set_states([1, 2].map(state));
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.lab.run(1);
            let Lab { setting, prober, network, .. } = &self.lab;
            if let Some(made) = self.protector.take_failover(&setting.bundle, prober, network.now) {
                self.failovers.push(made.standby.0);
                self.activate(made.standby.0);
            }
        }
    }
}

#[test]
fn a_failover_that_does_not_help_is_undone_and_the_blame_with_it() {
    for sends_redirects in [false, true] {
        let mut bond = Protected::new(&[], sends_redirects);
        // The standby's switch hangs, and the gateway is behind it.
        (bond.lab.is_standby_deaf, bond.lab.machines_down) = (true, vec![100]);
        bond.run(20);
        assert_eq!(bond.failovers, [2, 1]);
        bond.run(300);
        assert_eq!(bond.failovers, [2, 1]);
        assert_eq!(bond.lab.codes(), ["probes-unanswered", "standby-unverified"]);
        assert!(!bond.lab.states().contains(&ProbeState::Down));
    }
}

#[test]
fn a_neighbour_that_answers_clears_the_active_member() {
    for sends_redirects in [false, true] {
        let mut bond = Protected::new(&[11, 12], sends_redirects);
        (bond.lab.is_standby_deaf, bond.lab.machines_down) = (true, vec![100, 11]);
        for _ in 0..120 {
            bond.run(1);
            assert!(bond.failovers.is_empty() && bond.lab.states()[0] != ProbeState::Down);
        }
    }
}

#[test]
fn a_dead_primary_whose_link_bounces_is_replaced_again() {
    let mut bond = Protected::new(&[11, 12], true);
    bond.lab.dead_port = Some(IfIndex(1));
    bond.run(10);
    assert_eq!(bond.failovers, [2]);
    bond.run(100);
    bond.set_states([PortState::AdminDown, PortState::Usable]);
    bond.run(5);
    bond.activate(1);
    bond.run(10);
    assert_eq!(bond.failovers, [2, 2]);
    bond.run(100);
    assert_eq!(
        (bond.failovers.len(), bond.lab.states()),
        (2, vec![ProbeState::Down, ProbeState::Up])
    );
}

#[test]
fn a_repaired_member_that_is_made_active_by_hand_stays_active() {
    let mut bond = Protected::new(&[], false);
    bond.lab.dead_port = Some(IfIndex(1));
    bond.run(40);
    bond.lab.dead_port = None;
    bond.activate(1);
    bond.run(60);
    assert_eq!((bond.lab.states(), bond.failovers), (UP.to_vec(), vec![2]));
}
