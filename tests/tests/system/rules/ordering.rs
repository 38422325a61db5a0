//! Which version of an LSP wins, and which database it is in.

use isis_tests::frames::*;
use serde_json::json;

use super::{Case, ids, version};

pub fn cases() -> Vec<Case> {
    vec![
        (
            "newer-replaces",
            |r| {
                vec![
                    version(r, 1, &[1, 2, 3]).frame(),
                    version(r, 2, &[1, 3]).frame(),
                    version(r, 1, &[1, 2, 3]).frame(),
                ]
            },
            ids([1, 3]),
            json!({}),
        ),
        (
            "unsigned-sequence",
            |r| {
                vec![
                    version(r, 0x7fff_ffff, &[1]).frame(),
                    version(r, 0x8000_0000, &[2]).frame(),
                    version(r, 5, &[3]).frame(),
                ]
            },
            ids([2]),
            json!({}),
        ),
        (
            "sequence-zero",
            |r| {
                vec![
                    version(r, 1, &[1]).frame(),
                    version(r, 0, &[2]).frame(),
                    lsp(r, 0, &[]).lifetime(0).frame(),
                ]
            },
            ids([1]),
            json!({"zero_sequence": 2}),
        ),
        (
            "conflict",
            |r| vec![version(r, 1, &[1]).frame(), version(r, 1, &[2]).frame()],
            ids([1]),
            json!({"conflict": 1}),
        ),
        // A change by 255 leaves the checksum as it was.
        (
            "one-octet-change",
            |r| vec![version(r, 1, &[0x100]).frame(), version(r, 2, &[0x1ff]).frame()],
            ids([0x1ff]),
            json!({}),
        ),
        (
            "late-octet-change",
            |r| {
                vec![dense(r, 1, 1400, 1).0.frame(), {
                    let mut next = dense(r, 2, 1400, 1).0;
                    let end = next.tlvs.len();
                    next.tlvs[end - 2] += 1;
                    next.frame()
                }]
            },
            ids((1..325).chain([581])),
            json!({}),
        ),
        (
            "purge-wins-tie",
            |r| {
                vec![
                    version(r, 4, &[1]).frame(),
                    version(r, 4, &[2]).fragment(1).frame(),
                    lsp(r, 4, &[]).fragment(1).lifetime(0).frame(),
                    version(r, 4, &[2]).fragment(1).frame(),
                ]
            },
            ids([1]),
            json!({}),
        ),
        (
            "older-purge",
            |r| vec![version(r, 4, &[1]).frame(), lsp(r, 3, &[]).lifetime(0).frame()],
            ids([1]),
            json!({}),
        ),
        (
            "purge-body-ignored",
            |r| {
                vec![version(r, 1, &[1]).fragment(1).frame(), {
                    let mut pdu = lsp(r, 1, &[hostname("purger"), members(&[9])]).lifetime(0).pdu();
                    pdu[24] ^= 0x55;
                    ethernet(&pdu)
                }]
            },
            json!([{"link_id": 1, "hostname": null}]),
            json!({}),
        ),
        (
            "back-after-purge",
            |r| {
                vec![
                    version(r, 1, &[1]).frame(),
                    lsp(r, 1, &[]).lifetime(0).frame(),
                    version(r, 2, &[1]).frame(),
                ]
            },
            ids([1]),
            json!({}),
        ),
        (
            "levels",
            |r| vec![version(r, 9, &[1]).level(1).frame(), version(r, 1, &[2]).frame()],
            json!([{"level": 1, "link_id": 1}, {"level": 2, "link_id": 2}]),
            json!({}),
        ),
        (
            "instances",
            |r| {
                vec![
                    version(r, 9, &[1]).frame(),
                    lsp(r, 1, &[members(&[2]), tlv(7, &[0, 5, 0, 0])]).frame(),
                    lsp(r, 1, &[tlv(99, &[]).repeat(60), tlv(7, &[0, 5, 0, 2]), members(&[3])])
                        .frame(),
                ]
            },
            json!([{"instance": 0, "link_id": 1}, {"instance": 5, "topology": 0, "link_id": 2}, {"instance": 5, "topology": 2, "link_id": 3}]),
            json!({}),
        ),
        (
            "instance-purge",
            |r| {
                vec![
                    version(r, 1, &[1]).frame(),
                    lsp(r, 1, &[tlv(7, &[0, 5, 0, 0]), members(&[2])]).frame(),
                    lsp(r, 1, &[tlv(7, &[0, 5, 0, 0])]).lifetime(0).frame(),
                ]
            },
            ids([1]),
            json!({}),
        ),
        (
            "bad-instance",
            |r| {
                [&[0, 0, 0, 0][..], &[0, 5], &[0, 5, 0, 1, 0, 2]]
                    .iter()
                    .map(|value| lsp(r, 1, &[tlv(7, value), members(&[1])]).frame())
                    .collect()
            },
            ids([]),
            json!({"bad_instance": 3}),
        ),
        (
            "no-fragment-zero",
            |r| vec![version(r, 1, &[1]).fragment(3).frame()],
            json!([{"link_id": 1, "fragment_zero_missing": true}]),
            json!({}),
        ),
        (
            "late-fragment-zero",
            |r| {
                vec![
                    version(r, 1, &[1]).fragment(3).frame(),
                    lsp(r, 1, &[hostname("late")]).frame(),
                ]
            },
            json!([{"hostname": "late", "fragment_zero_missing": null}]),
            json!({}),
        ),
        (
            "alias",
            |r| {
                vec![
                    lsp(0xabcd, 1, &[bundle(2, &[descriptor(&[1, 2], &[bandwidth(1.0)])])])
                        .fragment(1)
                        .frame(),
                    lsp(0xabcd, 1, &[tlv(24, &[system(r), vec![0]].concat())]).frame(),
                    lsp(
                        r,
                        1,
                        &[hostname("owner"), bundle(2, &[descriptor(&[1], &[bandwidth(10.0)])])],
                    )
                    .frame(),
                ]
            },
            json!([{"link_id": 1, "hostname": "owner", "advertised_by": null, "attributes": {"max_bandwidth_bps": 10_000_000_000u64}}, {"link_id": 2, "hostname": "owner", "advertised_by": "0000.0000.abcd"}]),
            json!({}),
        ),
    ]
}
