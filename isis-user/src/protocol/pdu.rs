//! What all PDU types have in common: a fixed header with a length, then TLVs.

use isis_common::{
    counters::Reason,
    ids::{LspId, NodeId, SystemId},
    layout::lsp::{DatabaseId, LspKey},
    wire::{
        pdu::{
            self, COMMON_HEADER_LEN, LSP_HEADER_LEN, LSP_ID_AT, LspHeader, MAX_PDU_LEN, kind, tlv,
        },
        tlvs,
    },
};
use serde::{Deserialize, Serialize};

use super::Reader;

/// The kinds of PDU that may have keys of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Hello,
    Lsp,
    Snp,
}

/// What a PDU's type tells.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub class: Class,
    /// `None` for a point-to-point hello, which serves both levels.
    pub level: Option<u8>,
    pub header_len: usize,
}

impl Shape {
    fn of(pdu_type: u8) -> Option<Self> {
        let (class, level_1, header_len) = match pdu_type {
            kind::P2P_HELLO => {
                return Some(Self { class: Class::Hello, level: None, header_len: 20 });
            }
            kind::L1_LAN_HELLO | kind::L2_LAN_HELLO => (Class::Hello, kind::L1_LAN_HELLO, 27),
            kind::L1_LSP | kind::L2_LSP => (Class::Lsp, kind::L1_LSP, LSP_HEADER_LEN),
            kind::L1_CSNP | kind::L2_CSNP => (Class::Snp, kind::L1_CSNP, 33),
            kind::L1_PSNP | kind::L2_PSNP => (Class::Snp, kind::L1_PSNP, 17),
            _ => return None,
        };
        Some(Self { class, level: Some(if pdu_type == level_1 { 1 } else { 2 }), header_len })
    }

    fn length_at(self) -> usize {
        if self.class == Class::Hello { 17 } else { COMMON_HEADER_LEN }
    }

    fn sender_at(self) -> usize {
        match self.class {
            Class::Hello => 9,
            Class::Snp => 10,
            Class::Lsp => LSP_ID_AT,
        }
    }
}

/// A PDU of a known type, whose header is whole and whose length is right.
#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub octets: &'a [u8],
    pub(super) shape: Shape,
}

impl<'a> Pdu<'a> {
    /// Takes the PDU at the start of `octets`, leaving any padding behind it.
    pub fn parse(octets: &'a [u8]) -> Result<Self, Reason> {
        let common: [u8; COMMON_HEADER_LEN] = *octets.first_chunk().ok_or(Reason::Truncated)?;
        let shape = Shape::of(common[pdu::TYPE_AT] & pdu::TYPE_MASK).ok_or(Reason::MalformedPdu)?;
        pdu::check_common_header(common, shape.header_len)?;
        let length = octets
            .get(shape.length_at()..)
            .and_then(|rest| Reader::new(rest).u16())
            .ok_or(Reason::Truncated)?;
        match usize::from(length) {
            length if length < shape.header_len => Err(Reason::BadHeader),
            length if length > MAX_PDU_LEN => Err(Reason::TooLong),
            length => Ok(Self { octets: octets.get(..length).ok_or(Reason::Truncated)?, shape }),
        }
    }

    pub fn kind(&self) -> u8 {
        self.octets[pdu::TYPE_AT] & pdu::TYPE_MASK
    }

    pub fn is_csnp(&self) -> bool {
        matches!(self.kind(), kind::L1_CSNP | kind::L2_CSNP)
    }

    pub fn class(&self) -> Class {
        self.shape.class
    }

    pub fn level(&self) -> Option<u8> {
        self.shape.level
    }

    /// The header after the common eight octets.
    pub fn fields(&self) -> Reader<'a> {
        Reader::new(&self.octets[COMMON_HEADER_LEN..self.shape.header_len])
    }

    pub fn tlvs(&self) -> impl Iterator<Item = (u8, &'a [u8])> + Clone + use<'a> {
        tlvs(&self.octets[self.shape.header_len..])
    }

    pub fn values_of(&self, wanted: u8) -> impl Iterator<Item = Reader<'a>> + use<'a> {
        self.tlvs().filter(move |&(kind, _)| kind == wanted).map(|(_, value)| Reader::new(value))
    }

    pub fn lsp_header(&self) -> Option<LspHeader> {
        self.octets.first_chunk().filter(|_| self.class() == Class::Lsp).map(LspHeader::read)
    }

    pub fn sender(&self) -> SystemId {
        Reader::new(&self.octets[self.shape.sender_at()..]).pod().unwrap_or_default()
    }

    /// The database of an LSP or SNP.
    pub fn database(&self) -> Result<DatabaseId, Reason> {
        let standard = DatabaseId::standard(self.level().unwrap_or(0));
        let Some((_, value)) = self.tlvs().find(|&(kind, _)| kind == tlv::INSTANCE) else {
            return Ok(standard);
        };
        let (instance, topology) =
            pdu::instance_of(value.len(), value.first_chunk().copied().unwrap_or_default())?;
        Ok(DatabaseId { instance, topology, ..standard })
    }

    /// The key and sequence number under which to list this PDU as an offender.
    pub fn identity(&self) -> (LspKey, u32) {
        let database = self.database().unwrap_or(DatabaseId::standard(self.level().unwrap_or(0)));
        let of_sender =
            (LspId { node: NodeId { system: self.sender(), pseudonode: 0 }, fragment: 0 }, 0);
        let (lsp_id, sequence) =
            self.lsp_header().map_or(of_sender, |header| (header.id, header.sequence));
        (LspKey { database, lsp_id }, sequence)
    }
}

/// A PDU being built.
pub struct PduWriter {
    pub(super) octets: Vec<u8>,
    pub(super) shape: Shape,
}

impl PduWriter {
    /// `fields` is the header after the common eight octets, with zeros for the length.
    pub(super) fn new(pdu_type: u8, fields: &[&[u8]]) -> Self {
        let shape = Shape::of(pdu_type).expect("we write only PDU types that we read");
        let mut octets = vec![pdu::DISCRIMINATOR, shape.header_len as u8, 1, 0, pdu_type, 1, 0, 0];
        octets.extend(fields.concat());
        debug_assert_eq!(octets.len(), shape.header_len);
        Self { octets, shape }
    }

    /// Adds as many TLVs as it takes to hold `items`, splitting none.
    pub fn list<T: AsRef<[u8]>>(&mut self, kind: u8, items: impl IntoIterator<Item = T>) {
        let mut length_at: Option<usize> = None;
        for item in items {
            let item = item.as_ref();
            let at = length_at
                .filter(|&at| usize::from(self.octets[at]) + item.len() <= 255)
                .unwrap_or_else(|| {
                    self.octets.extend([kind, 0]);
                    self.octets.len() - 1
                });
            self.octets[at] += item.len() as u8;
            self.octets.extend(item);
            length_at = Some(at);
        }
    }

    /// Adds TLVs that are already encoded.
    pub fn raw(&mut self, tlvs: &[u8]) {
        self.octets.extend(tlvs);
    }

    /// The PDU as it is, with its length filled in.
    pub fn unsigned(mut self) -> Vec<u8> {
        let (at, length) = (self.shape.length_at(), self.octets.len() as u16);
        self.octets[at..at + 2].copy_from_slice(&length.to_be_bytes());
        self.octets
    }
}
