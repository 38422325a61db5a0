//! The library's encoder, read back by its database.

use std::time::Duration;

use isis_tests::frames::{appendix_a, lsp};
use isis_xdp::{
    Attributes, Bundle, BundleMember, Database, EncodeError, Parent, Sid, SystemId, encode,
};
use proptest::{
    collection::{btree_map, btree_set},
    option,
    prelude::*,
    test_runner::TestRunner,
};

fn bundle_of(parent: Option<Parent>, members: impl IntoIterator<Item = (u32, u64, u32)>) -> Bundle {
    let mut bundle = Bundle::new("1234.1234.1234.00".parse().unwrap());
    bundle.parent = parent;
    for (link_id, gigabits, label) in members {
        let mut member = BundleMember::new(link_id);
        member.attributes.max_bandwidth_bps = Some(gigabits * 1_000_000_000);
        member.sids.push(Sid::label(label));
        bundle.members.push(member);
    }
    bundle
}

#[test]
fn appendix_a_is_reproduced_octet_for_octet() {
    let parent = |last| Some(Parent::Ipv4 { ipv4: [192, 0, 2, last].into() });
    let first = bundle_of(
        parent(1),
        [
            (0x1111_1111, 1, 0x11111),
            (0x1111_2222, 1, 0x11112),
            (0x1111_3333, 10, 0x11113),
            (0x1111_4444, 10, 0x11114),
        ],
    );
    let second = bundle_of(
        parent(2),
        [(0x2222_1111, 10, 0x22221), (0x2222_2222, 10, 0x22222), (0x2222_3333, 10, 0x22223)],
    );
    let tlvs = encode(&[first, second]).unwrap();
    assert_eq!(tlvs, appendix_a());
    assert_eq!([tlvs[0][1], tlvs[1][1]], [66, 47]);
}

#[test]
fn members_are_grouped_wherever_they_stand_and_split_at_255_octets() {
    let lengths = |members: Vec<(u32, u64, u32)>| {
        encode(&[bundle_of(None, members)]).unwrap().iter().map(|tlv| tlv[1]).collect::<Vec<_>>()
    };
    // The parent takes 8 octets, a descriptor 12, and each member 7.
    assert_eq!(
        lengths((0..6).map(|id| (id, u64::from(id % 2), 16)).collect()),
        [8 + 2 * 12 + 6 * 7]
    );
    assert_eq!(lengths((0..33).map(|id| (id, 1, 16)).collect()), [251]);
    assert_eq!(lengths((0..34).map(|id| (id, 1, 16)).collect()), [251, 27]);
    assert_eq!(lengths(Vec::new()), [0; 0]);
}

#[test]
fn what_cannot_be_sent_is_an_error() {
    assert_eq!(
        encode(&[bundle_of(None, [(1, 1, 1 << 20)])]),
        Err(EncodeError::OutOfRange { name: "a label", bits: 20 })
    );
    assert_eq!(
        encode(&[bundle_of(None, [(1, 1, 16), (1, 1, 17)])]),
        Err(EncodeError::RepeatedLinkId { link_id: 1 })
    );
    let with = |change: fn(&mut Attributes)| {
        let mut bundle = bundle_of(None, [(1, 1, 16)]);
        change(&mut bundle.members[0].attributes);
        encode(&[bundle]).unwrap_err()
    };
    assert_eq!(
        with(|attributes| attributes.min_delay_us = Some(1)),
        EncodeError::Missing { name: "max_delay_us" }
    );
    assert_eq!(
        with(|attributes| attributes.extended_admin_group = vec![0; 62]),
        EncodeError::SubTlv { kind: 14, len: 248 }
    );
}

fn any_sid() -> impl Strategy<Value = Sid> {
    let value =
        prop_oneof![(0..1u32 << 20).prop_map(Sid::label), any::<u32>().prop_map(Sid::index)];
    (value, 0..2u8, any::<[bool; 3]>(), option::weighted(0.2, any::<[u8; 6]>())).prop_map(
        |(mut sid, weight, flags, lan_neighbor)| {
            [sid.ipv6, sid.set, sid.persistent] = flags;
            (sid.weight, sid.lan_neighbor) =
                (weight, lan_neighbor.map(|octets| SystemId { octets }));
            sid
        },
    )
}

fn any_attributes() -> impl Strategy<Value = Attributes> {
    let speeds = prop::sample::select(vec![1, 1000, 2500, 100_000, 800_000]);
    (
        option::of(speeds),
        option::weighted(0.2, 0..2u32),
        option::weighted(0.1, (0..1u32 << 24, any::<bool>())),
        prop_oneof![9 => Just(0), 1 => 0..40usize],
    )
        .prop_map(|(megabits, metric, delay, groups)| {
            let mut attributes = Attributes::default();
            attributes.max_bandwidth_bps = megabits.map(|megabits: u64| megabits * 1_000_000);
            attributes.te_metric = metric;
            (attributes.delay_us, attributes.delay_anomalous) =
                (delay.map(|(delay, _)| delay), delay.is_some_and(|(_, anomalous)| anomalous));
            attributes.extended_admin_group = vec![7; groups];
            attributes
        })
}

#[test]
fn encoding_then_decoding_is_the_identity() {
    let parent = option::of(prop_oneof![
        any::<[u8; 4]>().prop_map(|octets| Parent::Ipv4 { ipv4: octets.into() }),
        any::<[u8; 16]>().prop_map(|octets| Parent::Ipv6 { ipv6: octets.into() }),
        any::<(u32, u32)>()
            .prop_map(|(local_id, remote_id)| Parent::LinkIds { local_id, remote_id }),
    ]);
    let sids = prop_oneof![6 => btree_set(any_sid(), 0..1), 3 => btree_set(any_sid(), 0..3), 1 => btree_set(any_sid(), 0..60)];
    let bundles =
        btree_map(parent, btree_map(any::<u32>(), (any_attributes(), sids), 0..100), 0..3);
    let round_trip = TestRunner::deterministic().run(&bundles, |wanted| {
        let (mut bundles, mut expected) = (Vec::new(), Vec::new());
        for (parent, members) in wanted {
            let mut bundle = bundle_of(parent, []);
            for (link_id, (attributes, sids)) in members {
                let mut member = BundleMember::new(link_id);
                (member.attributes, member.sids) = (attributes, Vec::from_iter(sids));
                expected.push((parent, link_id, member.attributes.clone(), member.sids.clone()));
                bundle.members.push(member);
            }
            bundles.push(bundle);
        }
        let mut database = Database::default();
        for (tlvs, fragment) in encode(&bundles).unwrap().chunks(5).zip(0..) {
            database.receive(&lsp(1, 1, tlvs).fragment(fragment).frame(), Duration::ZERO);
        }
        let read = database.members().map(|mut member| {
            member.sids.sort();
            (member.parent, member.link_id, Attributes::clone(&member.attributes), member.sids)
        });
        prop_assert_eq!(read.collect::<Vec<_>>(), expected);
        Ok(())
    });
    round_trip.unwrap();
}
