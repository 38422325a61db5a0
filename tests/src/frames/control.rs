//! Hellos, CSNPs and LLDP.

use super::{
    pdu::{common_header, finish},
    *,
};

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
