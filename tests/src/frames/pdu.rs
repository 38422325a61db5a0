//! What all PDUs share: the header, authentication and the Ethernet frame.

use hmac::{Hmac, KeyInit, Mac};

use super::{ALL_INTERMEDIATE_SYSTEMS, Octets, ROUTER_MAC, tlv};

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
pub(super) fn finish(mut pdu: Octets, length_at: usize, auth: Auth) -> Octets {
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

pub(super) fn common_header(header_len: u8, kind: u8) -> Octets {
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

/// The type of the PDU in an untagged IS-IS frame.
pub fn pdu_type(frame: &[u8]) -> Option<u8> {
    frame.get(14..)?.strip_prefix(&[0xfe, 0xfe, 3, 0x83])?.get(3).copied()
}
