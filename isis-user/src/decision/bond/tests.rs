//! The verdict, as tables.

use PortState::{NoCarrier, Standby, Usable};
use Verdict::*;

use super::{
    testbed::{TEN_GIGABITS, Testbed, ifindex, system},
    *,
};
use crate::{
    model::{probe::Measured, time::SECOND},
    protocol::{bundle::BundleMember, lldp::Lldp},
};

const AT_ONCE: &str = "settle = '0s'\n";
const LINK_IDS: &str = "settle = '0s'\nbundle = [{ name = 'bond0', neighbor_link_ids = { eth0 = 11, eth1 = 12, eth2 = 13 } }]";

fn links(ids: &[u32]) -> Vec<BundleMember> {
    ids.iter().copied().map(BundleMember::new).collect()
}

fn facing_r1(config: &str, states: [PortState; 3], advertised: Vec<BundleMember>) -> Testbed {
    let mut testbed = Testbed::new(3, config);
    for (port, state) in states.into_iter().enumerate() {
        testbed.set_state(port, state);
    }
    testbed.hello(1, 0);
    testbed.advertise(1, advertised);
    testbed
}

#[test]
fn one_router_s_members_are_compared_by_count_or_by_link_id() {
    for (config, states, advertised, verdict) in [
        (AT_ONCE, [Usable; 3], &[11, 12, 13][..], InSync),
        (AT_ONCE, [Usable; 3], &[11, 12], AdvertisedFewer),
        (AT_ONCE, [Usable; 3], &[], NotAdvertised),
        (AT_ONCE, [Usable, Usable, NoCarrier], &[11, 12, 13], AdvertisedMore),
        (AT_ONCE, [Usable, Usable, NoCarrier], &[11, 13], InSync),
        (LINK_IDS, [Usable, Usable, NoCarrier], &[11, 13], MemberMismatch),
        (LINK_IDS, [Usable, Usable, NoCarrier], &[11, 12], InSync),
        (AT_ONCE, [Usable, Standby, Standby], &[11], InSync),
        (AT_ONCE, [Usable, Standby, Standby], &[11, 12, 13], InSync),
        (AT_ONCE, [NoCarrier; 3], &[11], AdvertisedMore),
        (AT_ONCE, [NoCarrier; 3], &[], Down),
    ] {
        let bond = facing_r1(config, states, links(advertised)).judge();
        assert_eq!(bond.verdict, verdict, "{config} {states:?} {advertised:?}");
    }
}

#[test]
fn speeds_agree_within_half_a_percent() {
    for (advertised_bps, verdict) in
        [(TEN_GIGABITS, InSync), (9_960_000_000, InSync), (9_900_000_000, BandwidthMismatch)]
    {
        let mut members = links(&[1, 2, 3]);
        for member in &mut members {
            member.attributes.max_bandwidth_bps = Some(advertised_bps);
        }
        assert_eq!(facing_r1(AT_ONCE, [Usable; 3], members).judge().verdict, verdict);
    }
}

#[test]
fn each_router_of_an_mc_lag_is_compared_with_its_own_ports() {
    // The router that each port hears, and how many members r1 and r2 advertise.
    for (heard, counts, verdict) in [
        ([Some(1), Some(1), Some(2)], [2, 1], InSync),
        ([Some(1), Some(1), Some(2)], [1, 2], AdvertisedFewer),
        ([Some(1), None, Some(2)], [1, 2], InSync),
        ([Some(1), None, Some(2)], [2, 2], AdvertisedMore),
    ] {
        let mut testbed = Testbed::new(3, AT_ONCE);
        for (port, router) in heard.into_iter().enumerate() {
            if let Some(router) = router {
                testbed.hello(router, port);
            }
        }
        for (router, count) in (1..).zip(counts) {
            testbed.advertise(router, links(&[1, 2][..count]));
        }
        let bond = testbed.judge();
        assert_eq!((bond.verdict, bond.neighbor), (verdict, None), "{heard:?} {counts:?}");
        assert_eq!(bond.advertised_by(system(2)).len(), counts[1]);
    }
}

#[test]
fn the_surest_means_gives_a_port_its_link_id() {
    // Each means proposes another link for eth0: a label 14, the configuration 11, a remote id 15, LLDP 16.
    for (has_label, config, has_remote_id, expected) in [
        (true, LINK_IDS, true, (14, MatchedBy::Label)),
        (false, LINK_IDS, true, (11, MatchedBy::Config)),
        (false, AT_ONCE, true, (15, MatchedBy::RemoteId)),
        (false, AT_ONCE, false, (16, MatchedBy::Lldp)),
    ] {
        let mut members = links(&[11, 14, 15, 16]);
        if has_remote_id {
            members[2].attributes.link_local_id = Some(15);
            members[2].attributes.link_remote_id = Some(ifindex(0).0);
        }
        let mut testbed = facing_r1(config, [Usable; 3], members);
        let link = has_label.then_some((system(1), 14));
        testbed.measurements.insert(ifindex(0), Measured { link, ..Measured::default() });
        let lldp = Lldp { port_number: Some(16), hold_seconds: 120, ..Lldp::default() };
        testbed.neighbors.hear_lldp(ifindex(0), lldp, testbed.now);
        let member = testbed.judge().member(ifindex(0)).unwrap().clone();
        assert_eq!(member.link.map(|link| (link.link_id, link.matched_by)), Some(expected));
        assert_eq!(member.certain_link.is_some(), expected.1 != MatchedBy::Lldp);
    }
}

#[test]
fn a_withdrawn_link_is_remembered_though_it_no_longer_names_its_port() {
    let naming = |port: usize| {
        let mut member = BundleMember::new(11 + port as u32);
        member.attributes.link_local_id = Some(member.link_id);
        member.attributes.link_remote_id = Some(ifindex(port).0);
        member
    };
    let mut testbed = facing_r1(AT_ONCE, [Usable; 3], Vec::new());
    for (advertised, withdrawn) in [
        (&[0, 1, 2][..], [false; 3]),
        (&[0, 2], [false, true, false]),
        // The router may only be restarting.
        (&[], [false; 3]),
        (&[2], [true, true, false]),
        (&[0, 1, 2], [false; 3]),
    ] {
        testbed.advertise(1, advertised.iter().copied().map(naming));
        let found =
            Vec::from_iter(testbed.judge().members.iter().map(|member| member.is_withdrawn));
        assert_eq!(found, withdrawn, "{advertised:?}");
    }
}

#[test]
fn a_disagreement_must_last_and_a_bond_that_is_down_need_not() {
    let mut testbed = facing_r1("settle = '10s'", [Usable; 3], links(&[1, 2, 3]));
    for (second, states, verdict, settling) in [
        (1, [Usable; 3], InSync, None),
        (2, [Usable, Usable, NoCarrier], InSync, Some(AdvertisedMore)),
        (11, [Usable; 3], InSync, None),
        (12, [Usable, Usable, NoCarrier], InSync, Some(AdvertisedMore)),
        (22, [Usable, Usable, NoCarrier], AdvertisedMore, None),
        (23, [Usable; 3], InSync, None),
        (24, [NoCarrier; 3], Down, Some(AdvertisedMore)),
        (25, [Usable, NoCarrier, NoCarrier], Ambiguous, Some(AdvertisedMore)),
    ] {
        testbed.now = second * SECOND;
        for (port, state) in states.into_iter().enumerate() {
            testbed.set_state(port, state);
        }
        let bond = testbed.judge();
        assert_eq!((bond.verdict, bond.settling), (verdict, settling), "at {second} s");
    }
}

#[test]
fn isis_is_expected_once_it_is_configured_or_has_been_there() {
    // At each step: no hello; a hello; an LSP without members; one with; one without; no more hellos.
    for (config, expected) in [
        ("", [false, false, false, true, true, true]),
        ("expect_members = false", [false; 6]),
        ("expect_members = true", [true; 6]),
        ("system_id = '0000.0000.00aa'", [true; 6]),
        ("system_id = '0000.0000.00aa'\nexpect_members = false", [false; 6]),
        ("bundle = [{ name = 'bond0', neighbor = '0000.0000.0001' }]", [true; 6]),
    ] {
        let steps: [fn(&mut Testbed); 6] = [
            |_| {},
            |testbed| testbed.hello(1, 0),
            |testbed| testbed.advertise(1, []),
            |testbed| testbed.advertise(1, links(&[1, 2])),
            |testbed| testbed.advertise(1, []),
            |testbed| testbed.now += 601 * SECOND,
        ];
        let mut testbed = Testbed::new(2, config);
        let found = steps.map(|step| {
            step(&mut testbed);
            testbed.judge().expects_isis
        });
        assert_eq!(found, expected, "{config}");
    }
}
