//! Which frames hold an LSP, and which LSPs are sound.

use isis_tests::frames::*;
use serde_json::json;

use super::{Case, ids, spoilt, version};

/// An LSP with member 1 and a prefix TLV, then its refresh whose PDU is changed. The member's id ends
/// at octet 42, and the prefix TLV's value starts at octet 45.
fn spoilt_refresh(router: u32, change: impl Fn(&mut Octets)) -> Vec<Octets> {
    let version = |sequence| lsp(router, sequence, &[members(&[1]), tlv(135, &[0, 0, 0, 10, 0])]);
    let mut pdu = version(2).pdu();
    assert_eq!(pdu[39..45], [0, 0, 0, 1, 135, 5]);
    change(&mut pdu);
    vec![version(1).frame(), ethernet(&pdu)]
}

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
            "refresh-wrong-checksum",
            |r| spoilt_refresh(r, |pdu| pdu[23] += 1),
            ids([1]),
            json!({"bad_checksum": 1}),
        ),
        (
            "refresh-corrupt-member",
            |r| spoilt_refresh(r, |pdu| pdu[42] ^= 2),
            ids([1]),
            json!({"bad_checksum": 1}),
        ),
        ("refresh-corrupt-prefix", |r| spoilt_refresh(r, |pdu| pdu[45] ^= 2), ids([1]), json!({})),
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
