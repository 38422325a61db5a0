//! Whole LSPs and TLVs that many tests use.

use super::*;

/// The LSP of router `rN`, with a bare link to each neighbour.
pub fn linked(router: u32, sequence: u32, neighbors: &[u32]) -> Lsp {
    let links = neighbors.iter().map(|&neighbor| link(neighbor, &[]));
    lsp(
        router,
        sequence,
        &Vec::from_iter([hostname(&format!("r{router}"))].into_iter().chain(links)),
    )
}

/// The two TLVs of RFC 8668's Appendix A.
pub fn appendix_a() -> [Octets; 2] {
    let group = |link_ids: &[u32], gigabits, sids: &[u32]| {
        descriptor(link_ids, &[bandwidth(gigabits), labels(0, sids)])
    };
    let adjacency = |host, descriptors: &[Octets]| {
        bundle_to(&[0x12, 0x34].repeat(3), 0, &tlv(6, &[192, 0, 2, host]), descriptors)
    };
    [
        adjacency(
            1,
            &[
                group(&[0x1111_1111, 0x1111_2222], 1.0, &[0x11111, 0x11112]),
                group(&[0x1111_3333, 0x1111_4444], 10.0, &[0x11113, 0x11114]),
            ],
        ),
        adjacency(
            2,
            &[group(&[0x2222_1111, 0x2222_2222, 0x2222_3333], 10.0, &[0x22221, 0x22222, 0x22223])],
        ),
    ]
}

/// About 1,400 octets: a hostname, prefixes, and two bundles of `each` members with bandwidth and labels.
pub fn typical(router: u32, sequence: u32, each: u32) -> Lsp {
    let mut tlvs =
        vec![tlv(1, &[3, 0x49, 0, 1]), tlv(129, &[0xcc]), hostname(&format!("router{router}"))];
    for side in 0..2 {
        let link_ids: Vec<u32> = (1..=each).map(|member| side * 100 + member).collect();
        let sids: Vec<u32> = link_ids.iter().map(|id| 24_000 + id).collect();
        tlvs.push(bundle(
            router + 1 + side,
            &[descriptor(&link_ids, &[bandwidth(100.0), labels(0, &sids)])],
        ));
    }
    let prefix = |index: u32| {
        [&[0, 0, 0, 10, 32, 10][..], &(router << 8 | index).to_be_bytes()[1..]].concat()
    };
    tlvs.extend((0..132).collect::<Vec<u32>>().chunks(28).map(|indexes| {
        tlv(135, &indexes.iter().flat_map(|&index| prefix(index)).collect::<Octets>())
    }));
    lsp(router, sequence, &tlvs)
}

/// As many bare members as fit `length` octets, numbered from `first`.
pub fn dense(router: u32, sequence: u32, length: usize, first: u32) -> (Lsp, Vec<u64>) {
    let (mut tlvs, mut room, mut next) = (Vec::new(), length - 27, first);
    while room >= 16 {
        let count = ((room - 12) / 4).min(61) as u32;
        tlvs.push(members(&(next..next + count).collect::<Vec<_>>()));
        (room, next) = (room - 12 - 4 * count as usize, next + count);
    }
    (lsp(router, sequence, &tlvs), (first.into()..next.into()).collect())
}
