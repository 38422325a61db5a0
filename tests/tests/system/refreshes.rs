//! The short path for refreshes must store the members that the full path would.

use std::collections::BTreeMap;

use isis_tests::{daemon::rows, frames::*, needs, pcap};
use proptest::{prelude::*, sample::Index};
use serde_json::Value;

use crate::conformance::{assert_kernel_agrees, samples};

const HEADER_LEN: usize = 27;
const PREFIXES: u8 = 135;

/// A change to one octet of a PDU, from the sequence number on.
#[derive(Clone, Copy, Debug)]
enum Edit {
    Set(Index, u8),
    /// Turns 0x00 into 0xff, or 0xff into 0x00. The checksum cannot see that.
    Invert(Index),
}

impl Edit {
    fn apply(self, octets: &mut [u8]) {
        match self {
            Self::Set(at, octet) => *at.get_mut(octets) = octet,
            Self::Invert(choice) => {
                let mut extremes =
                    Vec::from_iter(octets.iter_mut().filter(|octet| matches!(**octet, 0 | 0xff)));
                **choice.get_mut(&mut extremes) ^= 0xff;
            }
        }
    }
}

/// Two versions of one LSP. The router may have changed the second, and so may the wire.
#[derive(Clone, Debug)]
struct Versions {
    tlvs: Vec<Octets>,
    sequences: (u32, u32),
    by_router: Option<Edit>,
    by_wire: Option<Edit>,
}

impl Versions {
    fn frames(&self, router: u32) -> [Octets; 2] {
        let (first, step) = self.sequences;
        let mut pdu = lsp(router, first + step, &self.tlvs).pdu();
        if let Some(edit) = self.by_router {
            edit.apply(&mut pdu[HEADER_LEN..]);
            set_checksum(&mut pdu);
        }
        if let Some(edit) = self.by_wire {
            // The sequence number's first octet is spared, so that the copy stays the newer one.
            edit.apply(&mut pdu[21..]);
        }
        [lsp(router, first, &self.tlvs).frame(), ethernet(&pdu)]
    }
}

fn versions() -> impl Strategy<Value = Versions> {
    let edit = || {
        let set = (any::<Index>(), any::<u8>()).prop_map(|(at, octet)| Edit::Set(at, octet));
        prop::option::of(prop_oneof![set, any::<Index>().prop_map(Edit::Invert)])
    };
    let bundle = || prop::collection::vec(0..600u32, 1..40).prop_map(|ids| members(&ids));
    let prefixes = prop::collection::vec(any::<u8>(), 0..250).prop_map(|v| tlv(PREFIXES, &v));
    let tlvs = (bundle(), prop::collection::vec(prop_oneof![bundle(), prefixes], 0..5))
        .prop_map(|(first, others)| [vec![first], others].concat())
        .prop_shuffle();
    (tlvs, (1..1u32 << 24, 2u32 << 24..3 << 24), edit(), edit()).prop_map(
        |(tlvs, sequences, by_router, by_wire)| Versions { tlvs, sequences, by_router, by_wire },
    )
}

/// The rows of `subject` for each router and instance.
fn by_router(subject: &str, frames: &[Octets]) -> BTreeMap<String, Vec<Value>> {
    let mut found: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for row in rows(&pcap::show(subject, &pcap::of(frames))) {
        let system = &row.get("originator").unwrap_or(&row["lsp_id"]).as_str().unwrap()[..14];
        found.entry(format!("{system} {}", row["instance"])).or_default().push(row.clone());
    }
    found
}

#[test]
fn the_short_path_stores_the_members_that_the_full_path_would() {
    let pairs = samples(versions(), 1500).into_iter().zip(1..);
    let (old, new): (Vec<Octets>, Vec<Octets>) =
        pairs.map(|(versions, router)| versions.frames(router).into()).unzip();
    let both = [&old[..], &new].concat();

    // With no earlier version to compare with, each LSP takes the full path.
    let valid = by_router("lsps", &new);
    let mut expected = by_router("members", &old);
    expected.retain(|router, _| !valid.contains_key(router));
    expected.extend(by_router("members", &new));
    assert!(by_router("members", &both) == expected, "the two paths store different members");

    // Only the short path can take a copy with a wrong checksum, so these show that it ran.
    let is_second = |lsps: &[Value]| lsps[0]["sequence"].as_u64().unwrap() >= 1 << 24;
    let stored = by_router("lsps", &both);
    let unchecked =
        stored.iter().filter(|(router, lsps)| is_second(lsps) && !valid.contains_key(*router));
    assert!(unchecked.count() > 20);
    let stats = pcap::show("stats", &pcap::of(&both));
    assert!(stats["rejects"]["bad_checksum"].as_u64().unwrap() > 100, "{stats}");

    needs!("root");
    for mode in ["native", "tc"] {
        assert_kernel_agrees(mode, &both);
    }
}
