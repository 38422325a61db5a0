//! IP packets and label stacks.

use super::Octets;

pub fn internet_checksum(octets: &[u8]) -> [u8; 2] {
    let sum: u32 = octets
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)))
        .sum();
    (!((sum - 1) % 0xffff + 1) as u16).to_be_bytes()
}

pub fn ipv4(
    source: [u8; 4],
    destination: [u8; 4],
    protocol: u8,
    ttl: u8,
    payload: &[u8],
) -> Octets {
    let mut header = [
        &[0x45, 0][..],
        &(20 + payload.len() as u16).to_be_bytes(),
        &[0, 1, 0, 0, ttl, protocol, 0, 0],
        &source,
        &destination,
    ]
    .concat();
    let checksum = internet_checksum(&header);
    header[10..12].copy_from_slice(&checksum);
    [&header, payload].concat()
}

pub fn ipv6(flow: u32, next_header: u8, hop_limit: u8, payload: &[u8]) -> Octets {
    let address = |host: u32| [&[0x20, 1, 0x0d, 0xb8][..], &[0; 8], &host.to_be_bytes()].concat();
    [
        &(6 << 28 | flow).to_be_bytes()[..],
        &(payload.len() as u16).to_be_bytes(),
        &[next_header, hop_limit],
        &address(flow),
        &address(1),
        payload,
    ]
    .concat()
}

/// A stack of labels and their TTLs.
pub fn label_stack(stack: &[(u32, u8)]) -> Octets {
    stack
        .iter()
        .enumerate()
        .flat_map(|(index, &(label, ttl))| {
            (label << 12 | u32::from(index + 1 == stack.len()) << 8 | u32::from(ttl)).to_be_bytes()
        })
        .collect()
}

pub fn mpls(destination: [u8; 6], stack: &[(u32, u8)], payload: &[u8]) -> Octets {
    [&destination[..], &[2, 0, 0, 0, 0, 9, 0x88, 0x47], &label_stack(stack), payload].concat()
}
