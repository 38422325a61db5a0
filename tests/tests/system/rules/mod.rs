//! The receive rules, as one table of frames and what must come of them. `conformance` runs it on
//! the host and in the kernel, and docs/conformance.md cites the rules by name.

mod framing;
mod ordering;
mod structure;
mod sub_tlvs;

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
    let cases = [framing::cases(), ordering::cases(), structure::cases(), sub_tlvs::cases()]
        .into_iter()
        .flatten();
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
