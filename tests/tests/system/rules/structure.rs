//! TLV 25 and its descriptors, and how parts of a bundle add up.

use isis_tests::frames::*;
use serde_json::json;

use super::{Case, between, ids, label, once, version};

pub fn cases() -> Vec<Case> {
    const PARENT: [u8; 8] = [0, 0, 0, 0, 0, 2, 0, 0];
    const FLAGGED: [u8; 8] = [0, 0, 0, 0, 0, 2, 0, 0x80];
    vec![
        (
            "parents",
            |r| {
                once(
                    r,
                    &[
                        tlv(6, &[192, 0, 2, 1]),
                        tlv(12, &[[0x20, 1, 0xd, 0xb8], [0; 4], [0; 4], [0, 0, 0, 1]].concat()),
                        tlv(4, &[0, 0, 0, 7, 0, 0, 0, 9]),
                        vec![],
                    ]
                    .map(|parent| bundle_to(&system(2), 0, &parent, &[descriptor(&[1], &[])])),
                )
            },
            json!([{"parent": null}, {"parent": {"ipv4": "192.0.2.1"}}, {"parent": {"ipv6": "2001:db8::1"}}, {"parent": {"local_id": 7, "remote_id": 9}}]),
            json!({}),
        ),
        (
            "reserved-bits",
            |r| {
                once(
                    r,
                    &[tlv(
                        25,
                        &[&PARENT[..7], &[0x7f], &descriptor(&[1], &[labels(0x43, &[0xf0_0064])])]
                            .concat(),
                    )],
                )
            },
            json!([{"parent": null, "sids": [label(100)]}]),
            json!({}),
        ),
        (
            "parts-add-up",
            |r| {
                vec![
                    lsp(
                        r,
                        1,
                        &[bundle(
                            2,
                            &[descriptor(
                                &[1],
                                &[
                                    bandwidth(1.0),
                                    tlv(18, &[0, 0, 5]),
                                    labels(0, &[100]),
                                    labels(0, &[300]),
                                ],
                            )],
                        )],
                    )
                    .fragment(2)
                    .frame(),
                    lsp(
                        r,
                        1,
                        &[
                            bundle(
                                2,
                                &[
                                    descriptor(&[1], &[bandwidth(10.0)]),
                                    descriptor(&[1], &[bandwidth(40.0), labels(0, &[100])]),
                                ],
                            ),
                            bundle(2, &[descriptor(&[1], &[labels(0, &[200])])]),
                        ],
                    )
                    .frame(),
                ]
            },
            json!([{"attributes": {"max_bandwidth_bps": 10_000_000_000u64, "te_metric": 5}, "sids": [label(100), label(200), label(300)]}]),
            json!({}),
        ),
        (
            "tlv-overrun",
            |r| once(r, &[members(&[1]), vec![25, 200, 0]]),
            ids([1]),
            json!({"tlv_overrun": 1}),
        ),
        ("short-parent", |r| between(r, &PARENT[..7]), ids([1, 3]), json!({"short_parent": 1})),
        (
            "flag-without-link",
            |r| between(r, &[&FLAGGED[..], &descriptor(&[2], &[])].concat()),
            ids([1, 3]),
            json!({"bad_parent_link": 1}),
        ),
        (
            "link-of-wrong-length",
            |r| between(r, &[&FLAGGED[..], &tlv(6, &[1, 2, 3]), &descriptor(&[2], &[])].concat()),
            ids([1, 3]),
            json!({"bad_parent_link": 1}),
        ),
        (
            "descriptor-overrun",
            |r| between(r, &[&PARENT[..], &descriptor(&[2], &[]), &[9, 1, 0, 0, 0, 4]].concat()),
            ids([1, 3]),
            json!({"descriptor_overrun": 1}),
        ),
        (
            "members-overrun",
            |r| between(r, &[&PARENT[..], &[5, 2, 0, 0, 0, 4]].concat()),
            ids([1, 3]),
            json!({"descriptor_overrun": 1}),
        ),
        (
            "sub-tlv-overrun",
            |r| {
                between(
                    r,
                    &[&PARENT[..], &descriptor(&[2], &[]), &descriptor(&[4], &[vec![9, 4, 0]])]
                        .concat(),
                )
            },
            ids([1, 3]),
            json!({"sub_tlv_overrun": 1}),
        ),
        (
            "broken-tlv-replaces",
            |r| vec![version(r, 1, &[1]).frame(), lsp(r, 2, &[tlv(25, &[0])]).frame()],
            ids([]),
            json!({"short_parent": 1}),
        ),
        // The most steps that a walk can take, and a member after them.
        (
            "empty-descriptors",
            |r| once(r, &[bundle(2, &vec![descriptor(&[], &[]); 123]).repeat(35), members(&[1])]),
            ids([1]),
            json!({}),
        ),
        (
            "empty-sub-tlvs",
            |r| {
                once(
                    r,
                    &[
                        bundle(2, &[descriptor(&[1], &vec![tlv(28, &[]); 120])]).repeat(35),
                        members(&[2]),
                    ],
                )
            },
            ids([1, 2]),
            json!({"sub_tlv_barred": 4200}),
        ),
    ]
}
