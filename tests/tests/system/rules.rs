//! The receive rules, as one table of frames and what must come of them. `conformance` runs it on
//! the host and in the kernel, and docs/conformance.md cites the rules by name.

use isis_tests::frames::*;
use serde_json::{Value, json};

pub struct Rule {
    pub name: &'static str,
    /// Each rule has a router of its own, so that they can share a database.
    pub router: u32,
    pub frames: Vec<Octets>,
    /// For each member in order, the keys that the rule is about.
    pub members: Value,
    pub rejects: Value,
}

fn ids(link_ids: impl IntoIterator<Item = u64>) -> Value {
    link_ids.into_iter().map(|id| json!({"link_id": id})).collect()
}

fn label(label: u32) -> Value {
    json!({"label": label, "weight": 1, "flags": ["V", "L"]})
}

/// One LSP with these TLVs.
fn once(router: u32, tlvs: &[Octets]) -> Vec<Octets> {
    vec![lsp(router, 1, tlvs).frame()]
}

/// One LSP with one descriptor.
fn described(router: u32, link_ids: &[u32], sub_tlvs: &[Octets]) -> Vec<Octets> {
    once(router, &[bundle(2, &[descriptor(link_ids, sub_tlvs)])])
}

/// A sound LSP with member 1, then a newer one with member 2 whose PDU is changed.
fn spoilt(router: u32, change: impl Fn(&mut Octets)) -> Vec<Octets> {
    let mut pdu = lsp(router, 2, &[members(&[2])]).pdu();
    change(&mut pdu);
    vec![lsp(router, 1, &[members(&[1])]).frame(), ethernet(&pdu)]
}

/// A broken TLV 25 between two sound ones.
fn between(router: u32, broken: &[u8]) -> Vec<Octets> {
    once(router, &[members(&[1]), tlv(25, broken), members(&[3])])
}

fn version(router: u32, sequence: u32, link_ids: &[u32]) -> Lsp {
    lsp(router, sequence, &[members(link_ids)])
}

/// The value of sub-TLV 43 for the SID 2001:db8:`site`::.
fn end_x(site: u8, behavior: u8, nested: &[u8]) -> Octets {
    [
        &[0, 0, 0, 0, behavior, 0x20, 1, 0x0d, 0xb8, 0, site][..],
        &[0; 10],
        &[nested.len() as u8],
        nested,
    ]
    .concat()
}

type Case = (&'static str, fn(u32) -> Vec<Octets>, Value, Value);

pub fn rules() -> Vec<Rule> {
    let cases = [framing(), ordering(), structure(), sub_tlvs()].into_iter().flatten();
    cases
        .zip(0x100..)
        .map(|((name, frames, members, rejects), router)| Rule {
            name,
            router,
            frames: frames(router),
            members,
            rejects,
        })
        .collect()
}

fn framing() -> Vec<Case> {
    vec![
        (
            "vlan-tags",
            |r| {
                vec![
                    tagged(&version(r, 1, &[1]).frame(), 0x8100, 5),
                    tagged(&tagged(&version(r, 1, &[2]).fragment(1).frame(), 0x8100, 5), 0x88a8, 6),
                ]
            },
            ids([1, 2]),
            json!({}),
        ),
        (
            "length-or-8870",
            |r| {
                [0x05ff_u16, 0x8870]
                    .iter()
                    .zip(0..)
                    .map(|(kind, n)| {
                        let frame = version(r, 1, &[n + 1]).fragment(n as u8).frame();
                        [&frame[..12], &kind.to_be_bytes(), &frame[14..]].concat()
                    })
                    .collect()
            },
            ids([1, 2]),
            json!({}),
        ),
        (
            "any-destination",
            |r| vec![[&[2, 9, 9, 9, 9, 9], &version(r, 1, &[1]).frame()[6..]].concat()],
            ids([1]),
            json!({}),
        ),
        (
            "octets-after-pdu",
            |r| vec![[version(r, 1, &[1]).frame(), members(&[2])].concat()],
            ids([1]),
            json!({}),
        ),
        ("id-length-6", |r| spoilt(r, |pdu| pdu[3] = 6), ids([2]), json!({})),
        ("id-length-other", |r| spoilt(r, |pdu| pdu[3] = 8), ids([1]), json!({"id_length": 1})),
        ("bad-version", |r| spoilt(r, |pdu| pdu[5] = 2), ids([1]), json!({"bad_header": 1})),
        ("truncated", |r| spoilt(r, |pdu| pdu.truncate(40)), ids([1]), json!({"truncated": 1})),
        ("wrong-checksum", |r| spoilt(r, |pdu| pdu[40] ^= 1), ids([1]), json!({"bad_checksum": 1})),
        (
            "zero-checksum",
            |r| spoilt(r, |pdu| pdu[24..26].fill(0)),
            ids([1]),
            json!({"bad_checksum": 1}),
        ),
        (
            "largest-lsp",
            |r| {
                vec![
                    dense(r, 1, 9216, 1).0.frame(),
                    dense(r, 1, 9216, 1).0.frame(),
                    dense(r, 2, 9216, 1).0.frame(),
                ]
            },
            ids(1..=2189),
            json!({}),
        ),
        ("too-long", |r| vec![dense(r, 1, 9240, 1).0.frame()], ids([]), json!({"too_long": 1})),
        (
            "many-tlvs",
            |r| vec![lsp(r, 1, &[tlv(99, &[]).repeat(4500), members(&[1])]).frame(); 2],
            ids([1]),
            json!({}),
        ),
    ]
}

fn ordering() -> Vec<Case> {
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

fn structure() -> Vec<Case> {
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

fn sub_tlvs() -> Vec<Case> {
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
