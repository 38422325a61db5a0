//! The sub-TLVs of a descriptor.

use isis_tests::frames::*;
use serde_json::{Value, json};

use super::{Case, described, end_x, label, once};

pub fn cases() -> Vec<Case> {
    let gigabit = json!({"attributes": {"max_bandwidth_bps": 1_000_000_000}, "sids": []});
    vec![
        (
            "wrong-length",
            |r| described(r, &[1], &[tlv(18, &[0, 1]), tlv(14, &[0; 6]), bandwidth(1.0)]),
            json!([gigabit]),
            json!({"sub_tlv_length": 2}),
        ),
        (
            "barred",
            |r| {
                described(
                    r,
                    &[1],
                    &[
                        [24, 25, 26, 28, 31, 32, 40, 45, 161]
                            .map(|kind| tlv(kind, &[0, 0]))
                            .concat(),
                        bandwidth(1.0),
                    ],
                )
            },
            json!([gigabit]),
            json!({"sub_tlv_barred": 9}),
        ),
        (
            "not-shareable",
            |r| {
                described(
                    r,
                    &[1, 2],
                    &[
                        [15, 33, 35, 36, 37, 38, 39].map(|kind| tlv(kind, &[0; 4])).concat(),
                        tlv(34, &[0; 8]),
                        tlv(43, &[0; 22]),
                        tlv(44, &[0; 28]),
                        bandwidth(1.0),
                    ],
                )
            },
            json!([gigabit, gigabit]),
            json!({"sub_tlv_not_shareable": 10}),
        ),
        (
            "repeated",
            |r| described(r, &[1], &[tlv(18, &[0, 0, 1]), bandwidth(1.0), tlv(18, &[0, 0, 1])]),
            json!([gigabit]),
            json!({"sub_tlv_repeated": 2}),
        ),
        (
            "repeatable",
            |r| described(r, &[1], &[tlv(15, &[1, 8]), tlv(15, &[41, 4])]),
            json!([{"attributes": {"link_msd": [{"type": 1, "value": 8}, {"type": 41, "value": 4}]}}]),
            json!({}),
        ),
        (
            "generic-metric-shared",
            |r| described(r, &[1, 2], &[tlv(17, &[128, 0, 0, 9])]),
            json!(vec![json!({"attributes": {"generic_metrics": [{"type": 128, "value": 9}]}}); 2]),
            json!({}),
        ),
        (
            "generic-metric-legacy",
            |r| described(r, &[1], &[0, 1, 2, 3].map(|kind| tlv(17, &[kind, 0, 0, 9]))),
            json!([{"attributes": {"generic_metrics": [{"type": 3, "value": 9}]}}]),
            json!({"sub_tlv_invalid": 3}),
        ),
        (
            "end-x-invalid",
            |r| {
                let structure = |function| tlv(1, &[32, 16, function, 0]);
                let on_lan = [system(3), end_x(1, 5, &structure(81))].concat();
                let twice = [structure(16), tlv(9, &[]), structure(16)].concat();
                let sids = [end_x(2, 5, &twice), end_x(3, 18, &[]), end_x(4, 5, &structure(80))];
                described(r, &[1], &[tlv(44, &on_lan), sids.map(|sid| tlv(43, &sid)).concat()])
            },
            json!([{"attributes": {"srv6_end_x": [{"sid": "2001:db8:4::", "behavior": 5, "algorithm": 0, "weight": 0, "structure_bits": [32, 16, 80, 0]}]}}]),
            json!({"sub_tlv_invalid": 3}),
        ),
        (
            "end-x-outside-locators",
            |r| {
                let locator = |algorithm, site| {
                    [0, 0, 0, 0, 0, algorithm, 48, 0x20, 1, 0x0d, 0xb8, 0, site, 0]
                };
                let locators = tlv(27, &[&[0, 0][..], &locator(128, 1), &locator(0, 2)].concat());
                let sids = [1, 2, 3].map(|site| tlv(43, &end_x(site, 5, &[])));
                [described(r, &[1], &sids), vec![lsp(r, 1, &[locators]).fragment(1).frame()]]
                    .concat()
            },
            json!([{"attributes": {"srv6_end_x": [{"sid": "2001:db8:2::", "behavior": 5, "algorithm": 0, "weight": 0}]}}]),
            json!({}),
        ),
        (
            "unknown-kept",
            |r| described(r, &[1], &[tlv(200, &[0xab, 0xcd])]),
            json!([{"attributes": {"unknown": [{"type": 200, "value": "abcd"}]}}]),
            json!({}),
        ),
        (
            "sid-count",
            |r| described(r, &[1, 2], &[labels(0, &[100]), labels(0, &[1, 2, 3]), bandwidth(1.0)]),
            json!([gigabit, gigabit]),
            json!({"sid_count": 2}),
        ),
        (
            "sid-flags",
            |r| {
                described(
                    r,
                    &[1],
                    &[
                        tlv(41, &[0x20, 1, 0, 0, 1]),
                        tlv(41, &[0x10, 1, 0, 0, 0, 1]),
                        bandwidth(1.0),
                    ],
                )
            },
            json!([gigabit]),
            json!({"sid_flags": 2}),
        ),
        (
            "sid-kinds",
            |r| described(r, &[1], &[labels(0x84, &[200]), tlv(41, &[0x08, 5, 0xff, 0, 0, 7])]),
            json!([{"sids": [{"label": 200, "weight": 1, "flags": ["F", "V", "L", "P"]}, {"index": 0xff00_0007u32, "weight": 5, "flags": ["S"]}]}]),
            json!({}),
        ),
        (
            "lan-sids",
            |r| {
                once(
                    r,
                    &[
                        members(&[7]),
                        bundle_to(
                            &system(2),
                            5,
                            &[],
                            &[descriptor(
                                &[1, 2],
                                &[tlv(
                                    42,
                                    &[system(3), vec![0x30, 1, 0, 0, 100, 0, 0, 101]].concat(),
                                )],
                            )],
                        ),
                    ],
                )
            },
            json!([{"sids": []}, {"neighbor": "0000.0000.0002.05", "sids": [{"label": 100, "weight": 1, "flags": ["V", "L"], "lan_neighbor": "0000.0000.0003"}]}, {"sids": [{"label": 101, "weight": 1, "flags": ["V", "L"], "lan_neighbor": "0000.0000.0003"}]}]),
            json!({}),
        ),
        (
            "any-number-of-sids",
            |r| {
                once(
                    r,
                    &(0..35)
                        .map(|tlv| {
                            bundle(
                                2,
                                &[descriptor(
                                    &[1],
                                    &(0..34)
                                        .map(|n| labels(0, &[100 + tlv * 34 + n]))
                                        .collect::<Vec<_>>(),
                                )],
                            )
                        })
                        .collect::<Vec<_>>(),
                )
            },
            json!([{"sids": (100..1290).map(label).collect::<Value>()}]),
            json!({}),
        ),
        (
            "label-conflict",
            |r| {
                once(
                    r,
                    &[bundle(
                        2,
                        &[
                            descriptor(&[1, 2], &[labels(0, &[100, 100])]),
                            descriptor(&[3, 4], &[labels(0x08, &[200, 200])]),
                        ],
                    )],
                )
            },
            json!([{"label_conflict": true}, {"label_conflict": true}, {"label_conflict": null}, {"label_conflict": null}]),
            json!({}),
        ),
    ]
}
