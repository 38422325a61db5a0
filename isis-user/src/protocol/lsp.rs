//! Writing LSPs, and checking one that the kernel has not.

use isis_common::{
    layout::lsp::Lsp,
    wire::{
        checksum::check_octets,
        pdu::{LSP_CHECKSUM_AT, LSP_ID_AT, kind, tlv},
    },
};

use super::{Pdu, PduWriter, auth::Keys};

fn writer(lsp: &Lsp, tlvs: &[u8]) -> PduWriter {
    let database = lsp.key.database;
    let mut writer = PduWriter::new(
        if database.level == 1 { kind::L1_LSP } else { kind::L2_LSP },
        &[
            &[0, 0],
            &lsp.lifetime.to_be_bytes(),
            bytemuck::bytes_of(&lsp.key.lsp_id),
            &lsp.sequence.to_be_bytes(),
            &lsp.checksum.to_be_bytes(),
            &[lsp.flags],
        ],
    );
    if database.instance != 0 {
        writer.list(
            tlv::INSTANCE,
            [[database.instance, database.topology].map(u16::to_be_bytes).concat()],
        );
    }
    writer.raw(tlvs);
    writer
}

/// An LSP for the wire: signed, and with a checksum in place of `lsp`'s.
pub fn originate(lsp: &Lsp, tlvs: &[u8], keys: &Keys) -> Vec<u8> {
    let mut octets = keys.sign(writer(&Lsp { checksum: 0, ..*lsp }, tlvs), 0);
    let checksum = checksum_of(&octets);
    octets[LSP_CHECKSUM_AT..][..2].copy_from_slice(&checksum);
    octets
}

/// An LSP for the kernel program alone, put together again from the header and TLVs that were kept.
pub fn reassemble(lsp: &Lsp, kept_tlvs: &[u8]) -> Vec<u8> {
    writer(lsp, kept_tlvs).unsigned()
}

fn checksum_of(unchecked: &[u8]) -> [u8; 2] {
    check_octets(&unchecked[LSP_ID_AT..], LSP_CHECKSUM_AT - LSP_ID_AT)
}

/// Whether `pdu` is a purge, or an LSP with a correct checksum.
pub fn is_sound(pdu: &Pdu<'_>) -> bool {
    pdu.lsp_header().is_some_and(|header| {
        let mut unchecked = pdu.octets.to_vec();
        unchecked[LSP_CHECKSUM_AT..][..2].fill(0);
        let residues = |octets: [u8; 2]| octets.map(|octet| octet % 255);
        header.lifetime == 0
            || (header.checksum != 0
                && residues(checksum_of(&unchecked)) == residues(header.checksum.to_be_bytes()))
    })
}
