//! The findings about a bond that has no IS-IS, as tables.

use super::{Status, apply_ignore, circuit, probe};
use crate::{
    decision::bond::testbed::{Testbed, ifindex},
    model::{
        host_bond::LacpPartner,
        interface::{BondMode, HashPolicy, Lacp, LacpState},
        port_state::PortState::{self, *},
        probe::{Measured, ProbeState},
    },
    protocol::lldp::{Aggregation, Lldp},
};

const IN_USE: u8 = 0x3d;
const ALONE: u8 = 0x05 | LacpState::DEFAULTED;

/// The status, and `code:subject` for each finding but the verdict.
fn findings(testbed: &mut Testbed) -> (Status, String) {
    let now = testbed.now;
    testbed.review(|host, reception, bond| {
        let mut all = circuit::assess(host, reception, std::slice::from_ref(bond), now);
        all.extend(probe::assess(bond));
        apply_ignore(host.config, &mut all);
        let names =
            all[1..].iter().map(|found| format!("{}:{}", found.condition.code(), found.subject));
        (all.iter().map(|found| found.status()).max().unwrap(), Vec::from_iter(names).join(" "))
    })
}

/// `partner` is the last octet of the partner's address, and its key.
fn set_lacp(
    testbed: &mut Testbed,
    port: usize,
    state: PortState,
    flags: [u8; 2],
    partner: (u8, u16),
) {
    testbed.set_state(port, state);
    testbed.bond().mode = Some(BondMode::Lacp);
    let member = &mut testbed.bond().members[port];
    member.lacp = Some(Lacp { actor: LacpState(flags[0]), partner: LacpState(flags[1]) });
    member.partner = LacpPartner::new(&format!("00:00:00:00:00:{:02x}", partner.0), partner.1, 1);
}

type Fault = fn(&mut Testbed);

#[test]
fn each_loss_of_redundancy_has_one_finding_that_names_its_port() {
    let cases: [(Fault, Status, &str); 14] = [
        (|_| {}, Status::Ok, ""),
        (|bed| bed.set_state(1, Standby), Status::Ok, ""),
        (|bed| bed.link(1).speed_bps = None, Status::Ok, ""),
        (|bed| bed.set_state(1, NoCarrier), Status::Warning, "member-down:eth1"),
        (|bed| _ = bed.bond().members.pop(), Status::Warning, "single-member:bond0"),
        (|bed| bed.bond().lacks_link_monitor = true, Status::Warning, "no-link-monitor:bond0"),
        (|bed| bed.link(1).speed_bps = Some(1), Status::Warning, "member-slow:eth1"),
        (|bed| bed.link(0).is_half_duplex = true, Status::Warning, "member-half-duplex:eth0"),
        (
            |bed| bed.bond().hash_policy = Some(HashPolicy::Layer2),
            Status::Ok,
            "hash-leaves-member-idle:bond0",
        ),
        (
            |bed| set_lacp(bed, 1, OtherAggregator, [ALONE, 0], (0, 0)),
            Status::Warning,
            "lacp-no-partner:eth1",
        ),
        (
            |bed| {
                set_lacp(bed, 0, Usable, [ALONE, 0], (0, 0));
                set_lacp(bed, 1, OtherAggregator, [ALONE, 0], (0, 0));
            },
            Status::Warning,
            "lacp-no-partner:bond0",
        ),
        (
            |bed| set_lacp(bed, 1, OtherAggregator, [0x05, IN_USE], (1, 8)),
            Status::Warning,
            "lacp-partner-differs:eth1",
        ),
        (
            |bed| set_lacp(bed, 1, NotDistributing, [0x05, ALONE], (1, 7)),
            Status::Warning,
            "lacp-one-way:eth1",
        ),
        (
            |bed| {
                set_lacp(bed, 1, OtherAggregator, [0x05, IN_USE], (1, 8));
                bed.link(1).speed_bps = Some(1);
            },
            Status::Warning,
            "member-slow:eth1",
        ),
    ];
    for (index, (fault, status, names)) in cases.into_iter().enumerate() {
        let mut testbed = Testbed::new(2, "");
        for port in 0..2 {
            set_lacp(&mut testbed, port, Usable, [IN_USE; 2], (1, 7));
        }
        fault(&mut testbed);
        assert_eq!(findings(&mut testbed), (status, names.to_owned()), "case {index}");
    }
}

#[test]
fn lldp_blames_the_port_that_differs_from_most() {
    use Aggregation::{Group, Individual};
    let usual = Lldp {
        hold_seconds: 120,
        port_vlan: Some(1),
        vlans: [1, 10, 20].into(),
        frame_size: Some(9216),
        aggregation: Some(Group(7)),
        ..Lldp::default()
    };
    let aggregated = |how| Lldp { aggregation: Some(how), ..usual.clone() };
    let other_vlan = Lldp { port_vlan: Some(99), vlans: [99].into(), ..usual.clone() };
    for (mode, first, others, expected) in [
        (BondMode::Xor, usual.clone(), &usual, ""),
        (BondMode::Xor, Lldp { hold_seconds: 120, ..Lldp::default() }, &usual, ""),
        (BondMode::Xor, other_vlan, &usual, "switch-vlan-differs:eth0"),
        (
            BondMode::Xor,
            Lldp { vlans: [1, 10].into(), ..usual.clone() },
            &usual,
            "switch-vlan-missing:eth0",
        ),
        (
            BondMode::Xor,
            Lldp { frame_size: Some(1518), ..usual.clone() },
            &usual,
            "switch-frame-size-differs:eth0",
        ),
        (BondMode::Xor, aggregated(Individual), &usual, "switch-port-not-aggregated:eth0"),
        (BondMode::Xor, aggregated(Group(8)), &usual, "switch-port-not-aggregated:eth0"),
        (BondMode::Xor, Lldp { chassis_id: vec![2], ..aggregated(Group(8)) }, &usual, ""),
        (BondMode::ActiveBackup, aggregated(Individual), &aggregated(Individual), ""),
        (BondMode::Lacp, aggregated(Individual), &aggregated(Individual), ""),
    ] {
        let mut testbed = Testbed::new(3, "");
        testbed.bond().mode = Some(mode);
        for (port, lldp) in [&first, others, others].into_iter().enumerate() {
            testbed.neighbors.hear_lldp(ifindex(port), lldp.clone(), testbed.now);
        }
        assert_eq!(findings(&mut testbed).1, expected, "{mode:?} {first:?}");
    }
}

#[test]
fn an_ignored_finding_stays_listed_and_is_ok() {
    for (ignore, status) in [
        ("[]", Status::Critical),
        ("['member-down']", Status::Critical),
        ("['member-dead:eth0', 'member-down']", Status::Critical),
        ("['member-dead:eth1']", Status::Warning),
        ("['member-dead', 'member-down:eth1']", Status::Warning),
        ("['member-dead', 'member-down:eth2']", Status::Ok),
    ] {
        let mut testbed = Testbed::new(3, &format!("ignore = {ignore}"));
        testbed.set_state(2, NoCarrier);
        let mut dead = Measured::default();
        dead.probe.health.state = ProbeState::Down;
        testbed.measurements.insert(ifindex(1), dead);
        let listed = "member-down:eth2 member-dead:eth1".to_owned();
        assert_eq!(findings(&mut testbed), (status, listed), "{ignore}");
    }
}
