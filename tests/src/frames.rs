//! Frames, built octet by octet from the specifications and with none of the product's code.

use hmac::{Hmac, KeyInit, Mac};

pub type Octets = Vec<u8>;

pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ALL_INTERMEDIATE_SYSTEMS: [u8; 6] = [9, 0, 0x2b, 0, 0, 5];
/// Where the PDU starts in an untagged frame.
pub const PDU_AT: usize = 17;

pub fn system(number: u32) -> Octets {
    [&[0, 0][..], &number.to_be_bytes()].concat()
}

/// As the product prints it.
pub fn system_text(number: u32) -> String {
    format!("0000.{:04x}.{:04x}", number >> 16, number & 0xffff)
}

pub fn tlv(kind: u8, value: &[u8]) -> Octets {
    [&[kind, value.len().try_into().unwrap()], value].concat()
}

pub fn hostname(name: &str) -> Octets {
    tlv(137, name.as_bytes())
}

pub fn bandwidth(gigabits: f32) -> Octets {
    tlv(9, &(gigabits * 1.25e8).to_be_bytes())
}

/// Sub-TLV 41 with the V and L flags, and any others in `flags`.
pub fn labels(flags: u8, labels: &[u32]) -> Octets {
    tlv(
        41,
        &[
            vec![0x30 | flags, 1],
            labels.iter().flat_map(|label| label.to_be_bytes()[1..].to_vec()).collect(),
        ]
        .concat(),
    )
}

pub fn descriptor(link_ids: &[u32], sub_tlvs: &[Octets]) -> Octets {
    let body = [
        vec![link_ids.len() as u8],
        link_ids.iter().flat_map(|id| id.to_be_bytes()).collect(),
        sub_tlvs.concat(),
    ]
    .concat();
    [vec![body.len().try_into().unwrap()], body].concat()
}

/// TLV 25 towards a system and pseudonode. The parent is a sub-TLV, or empty.
pub fn bundle_to(neighbor: &[u8], pseudonode: u8, parent: &[u8], descriptors: &[Octets]) -> Octets {
    tlv(
        25,
        &[
            neighbor,
            &[pseudonode, if parent.is_empty() { 0 } else { 0x80 }],
            parent,
            &descriptors.concat(),
        ]
        .concat(),
    )
}

pub fn bundle(neighbor: u32, descriptors: &[Octets]) -> Octets {
    bundle_to(&system(neighbor), 0, &[], descriptors)
}

/// A bundle of bare members towards router 2.
pub fn members(link_ids: &[u32]) -> Octets {
    bundle(2, &[descriptor(link_ids, &[])])
}

/// An entry of TLV 22, 23, 222 or 223.
pub fn is_neighbor(router: u32, pseudonode: u8, metric: u32, sub_tlvs: &[Octets]) -> Octets {
    let sub_tlvs = sub_tlvs.concat();
    [
        &system(router)[..],
        &[pseudonode],
        &metric.to_be_bytes()[1..],
        &[sub_tlvs.len() as u8],
        &sub_tlvs,
    ]
    .concat()
}

/// TLV 22 with one link to a router, of metric 10.
pub fn link(router: u32, sub_tlvs: &[Octets]) -> Octets {
    tlv(22, &is_neighbor(router, 0, 10, sub_tlvs))
}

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

#[derive(Clone, Copy, Debug)]
pub enum Auth {
    None,
    Clear(&'static str),
    Md5(&'static str),
    Sha256(u16, &'static str),
    /// With a long key used as HMAC does, and not as RFC 5310 says.
    PlainSha256(u16, &'static str),
}

/// Puts the authentication TLV first and fills in the length. An LSP's lifetime and checksum are still zero.
fn finish(mut pdu: Octets, length_at: usize, auth: Auth) -> Octets {
    let value = match auth {
        Auth::None => Vec::new(),
        Auth::Clear(password) => [&[1], password.as_bytes()].concat(),
        Auth::Md5(_) => [vec![54], vec![0; 16]].concat(),
        Auth::Sha256(id, _) | Auth::PlainSha256(id, _) => {
            [&[3][..], &id.to_be_bytes(), &[0x87, 0x8f, 0xe1, 0xf3].repeat(8)].concat()
        }
    };
    let header_len = usize::from(pdu[1]);
    pdu.splice(header_len..header_len, if value.is_empty() { Vec::new() } else { tlv(10, &value) });
    let length = pdu.len() as u16;
    pdu[length_at..][..2].copy_from_slice(&length.to_be_bytes());
    let digest = match auth {
        Auth::Md5(key) => Hmac::<md5::Md5>::new_from_slice(key.as_bytes())
            .unwrap()
            .chain_update(&pdu)
            .finalize()
            .into_bytes()
            .to_vec(),
        Auth::Sha256(_, key) | Auth::PlainSha256(_, key) => {
            let key = if key.len() > 32 && matches!(auth, Auth::Sha256(..)) {
                <sha2::Sha256 as sha2::Digest>::digest(key).to_vec()
            } else {
                key.into()
            };
            Hmac::<sha2::Sha256>::new_from_slice(&key)
                .unwrap()
                .chain_update(&pdu)
                .finalize()
                .into_bytes()
                .to_vec()
        }
        Auth::None | Auth::Clear(_) => return pdu,
    };
    let end = header_len + 2 + value.len();
    pdu[end - digest.len()..end].copy_from_slice(&digest);
    pdu
}

fn common_header(header_len: u8, kind: u8) -> Octets {
    vec![0x83, header_len, 1, 0, kind, 1, 0, 0]
}

pub fn ethernet(pdu: &[u8]) -> Octets {
    let length = if pdu.len() + 3 <= 1500 { pdu.len() as u16 + 3 } else { 0x8870 };
    [&ALL_INTERMEDIATE_SYSTEMS[..], &ROUTER_MAC, &length.to_be_bytes(), &[0xfe, 0xfe, 3], pdu]
        .concat()
}

pub fn tagged(frame: &[u8], ether_type: u16, vlan: u16) -> Octets {
    [&frame[..12], &ether_type.to_be_bytes(), &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// ISO 8473's checksum, an octet at a time.
pub fn set_checksum(pdu: &mut [u8]) {
    pdu[24..26].fill(0);
    let (c0, c1) = pdu[12..].iter().fold((0, 0), |(c0, c1), &octet| {
        ((c0 + i32::from(octet)) % 255, (c1 + c0 + i32::from(octet)) % 255)
    });
    let x = ((pdu.len() as i32 - 25) * c0 - c1).rem_euclid(255);
    let y = (-c0 - x).rem_euclid(255);
    [pdu[24], pdu[25]] = [x, y].map(|octet| if octet == 0 { 255 } else { octet as u8 });
}

#[derive(Clone, Debug)]
pub struct Lsp {
    pub level: u8,
    pub router: u32,
    pub pseudonode: u8,
    pub fragment: u8,
    pub sequence: u32,
    pub lifetime: u16,
    pub tlvs: Octets,
    pub auth: Auth,
}

pub fn lsp(router: u32, sequence: u32, tlvs: &[Octets]) -> Lsp {
    Lsp {
        level: 2,
        router,
        pseudonode: 0,
        fragment: 0,
        sequence,
        lifetime: 1200,
        tlvs: tlvs.concat(),
        auth: Auth::None,
    }
}

impl Lsp {
    pub fn level(self, level: u8) -> Self {
        Self { level, ..self }
    }

    pub fn fragment(self, fragment: u8) -> Self {
        Self { fragment, ..self }
    }

    pub fn pseudonode(self, pseudonode: u8) -> Self {
        Self { pseudonode, ..self }
    }

    pub fn with(self, more: &[Octets]) -> Self {
        Self { tlvs: [self.tlvs, more.concat()].concat(), ..self }
    }

    pub fn lifetime(self, lifetime: u16) -> Self {
        Self { lifetime, ..self }
    }

    pub fn signed(self, auth: Auth) -> Self {
        Self { auth, ..self }
    }

    fn id(&self) -> Octets {
        [system(self.router), vec![self.pseudonode, self.fragment]].concat()
    }

    pub fn pdu(&self) -> Octets {
        let header = common_header(27, if self.level == 1 { 18 } else { 20 });
        let mut pdu = finish(
            [
                &header[..],
                &[0; 4],
                &self.id(),
                &self.sequence.to_be_bytes(),
                &[0, 0, 3],
                &self.tlvs,
            ]
            .concat(),
            8,
            self.auth,
        );
        pdu[10..12].copy_from_slice(&self.lifetime.to_be_bytes());
        set_checksum(&mut pdu);
        pdu
    }

    pub fn frame(&self) -> Octets {
        ethernet(&self.pdu())
    }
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

/// TLV 240 in state Up, Initializing (1) or Down (2), on circuit 7, perhaps naming a neighbour.
pub fn three_way(state: u8, neighbor: Option<u32>) -> Octets {
    tlv(
        240,
        &[
            vec![state, 0, 0, 0, 7],
            neighbor
                .map(|neighbor| [system(neighbor), vec![0, 0, 0, 1]].concat())
                .unwrap_or_default(),
        ]
        .concat(),
    )
}

pub fn hello(router: u32, hold_seconds: u16, tlvs: &[Octets], auth: Auth) -> Octets {
    let fields = [&[3][..], &system(router), &hold_seconds.to_be_bytes(), &[0, 0, 1]].concat();
    ethernet(&finish(
        [common_header(20, 17), fields, tlv(1, &[3, 0x49, 0, 1]), tlv(129, &[0xcc]), tlvs.concat()]
            .concat(),
        17,
        auth,
    ))
}

/// A point-to-point hello that tells `host` its own system id.
pub fn hello_to(router: u32, host: u32) -> Octets {
    hello(router, 600, &[three_way(0, Some(host))], Auth::None)
}

/// A level 2 LAN hello. Its source address ends in the router's number.
pub fn lan_hello(router: u32, designated: u32, pseudonode: u8) -> Octets {
    let fields = [
        &[2][..],
        &system(router),
        &600u16.to_be_bytes(),
        &[0, 0, 64],
        &system(designated),
        &[pseudonode],
    ]
    .concat();
    let mut frame = ethernet(&finish([common_header(27, 16), fields].concat(), 17, Auth::None));
    frame[11] = router as u8;
    frame
}

/// A level 2 CSNP that covers the routers from `first` to `last`, or with `u32::MAX` to the very end.
pub fn csnp(router: u32, [first, last]: [u32; 2], listed: &[&Lsp], auth: Auth) -> Octets {
    let end = if last == u32::MAX { vec![0xff; 8] } else { [system(last), vec![0xff; 2]].concat() };
    let entries = listed.chunks(15).map(|lsps| {
        tlv(9, &lsps.iter().flat_map(|lsp| lsp.pdu()[10..26].to_vec()).collect::<Octets>())
    });
    let fields = [vec![0, 0], system(router), vec![0], system(first), vec![0, 0], end].concat();
    ethernet(&finish(
        [common_header(33, 25), fields, entries.flatten().collect()].concat(),
        8,
        auth,
    ))
}

/// LLDP whose locally assigned port id is a number.
pub fn lldp(port_number: u32) -> Octets {
    lldp_of(1, port_number)
}

pub fn lldp_of(chassis: u8, port_number: u32) -> Octets {
    let item =
        |kind: u16, value: &[u8]| [&(kind << 9 | value.len() as u16).to_be_bytes(), value].concat();
    let items = [
        item(1, &[4, 2, 0, 0, 0, 0, chassis]),
        item(2, format!("\x07{port_number}").as_bytes()),
        item(3, &[0, 120]),
        item(0, &[]),
    ];
    [&[1, 0x80, 0xc2, 0, 0, 0x0e][..], &ROUTER_MAC, &[0x88, 0xcc], &items.concat()].concat()
}

/// The type of the PDU in an untagged IS-IS frame.
pub fn pdu_type(frame: &[u8]) -> Option<u8> {
    frame.get(14..)?.strip_prefix(&[0xfe, 0xfe, 3, 0x83])?.get(3).copied()
}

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
