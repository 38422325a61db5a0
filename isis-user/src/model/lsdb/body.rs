//! The records of one version of an LSP.

use std::sync::Arc;

use isis_common::{
    ids::SystemId,
    layout::records::{Chunk, MemberRecord, Records, SidRecord},
    wire::{pdu::tlv, tlvs},
};

use crate::protocol::{Reader, locator::Locator};

/// A generation's records as they are gathered, each kind in the order of its indexes.
#[derive(Default)]
pub struct RecordSet {
    pub chunks: Vec<Chunk>,
    pub members: Vec<MemberRecord>,
    pub sids: Vec<SidRecord>,
}

impl RecordSet {
    pub fn clear(&mut self) {
        self.chunks.clear();
        self.members.clear();
        self.sids.clear();
    }

    /// The contents, if these are all the records that an LSP's entry names.
    pub fn assemble(&self, records: &Records) -> Option<Arc<LspBody>> {
        let counts = [self.chunks.len(), self.members.len(), self.sids.len()];
        if counts != [records.chunks(), records.members, records.sids].map(usize::from) {
            return None;
        }
        let octets: &[u8] = bytemuck::cast_slice(&self.chunks).get(..records.octets.into())?;
        let values_of = |wanted: u8| {
            tlvs(octets).filter(move |&(kind, _)| kind == wanted).map(|(_, value)| value)
        };
        Some(Arc::new(LspBody {
            hostname: values_of(tlv::HOSTNAME)
                .find(|name| !name.is_empty())
                .map(|name| String::from_utf8_lossy(name).into()),
            alias: values_of(tlv::ALIAS).find_map(normal_system_id),
            locators: values_of(tlv::SRV6_LOCATORS).flat_map(Locator::all_in).collect(),
            octets: octets.into(),
            members: self.members[..].into(),
            sids: self.sids[..].into(),
        }))
    }
}

/// RFC 5311 section 4.4: a system id, then sub-TLVs behind their length. RFC 3786, which it
/// replaced, had a pseudonode octet between them.
fn normal_system_id(value: &[u8]) -> Option<SystemId> {
    let mut value = Reader::new(value);
    let system = value.pod()?;
    value.counted().map(|_| system)
}

#[derive(Debug, Default, PartialEq)]
pub struct LspBody {
    pub hostname: Option<Arc<str>>,
    /// The router that this LSP's system id stands for.
    pub alias: Option<SystemId>,
    pub locators: Box<[Locator]>,
    /// The TLVs that the kernel program keeps.
    pub octets: Box<[u8]>,
    pub members: Box<[MemberRecord]>,
    pub sids: Box<[SidRecord]>,
}

impl LspBody {
    /// The sub-TLVs of the descriptor that lists `member`.
    pub fn sub_tlvs(&self, member: &MemberRecord) -> &[u8] {
        let at = usize::from(member.sub_tlvs_at);
        self.octets.get(at..at + usize::from(member.sub_tlvs_len)).unwrap_or_default()
    }
}
