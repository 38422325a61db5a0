//! LSPs.

use super::{
    pdu::{common_header, finish},
    *,
};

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
