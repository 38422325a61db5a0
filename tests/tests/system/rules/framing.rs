//! Which frames hold an LSP, and which LSPs are sound.

use isis_tests::frames::*;
use serde_json::json;

use super::{Case, ids, spoilt, version};

pub fn cases() -> Vec<Case> {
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
