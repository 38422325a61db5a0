//! Sequence numbers PDUs: lists of LSPs, complete for a range (CSNP) or partial (PSNP).

use std::ops::RangeInclusive;

use isis_common::{
    counters::Reason,
    ids::{LspId, SystemId},
    layout::lsp::DatabaseId,
    wire::pdu::{LspHeader, kind, tlv},
};

use super::{Class, Pdu, PduWriter, Reader, auth::Keys};

const CSNP_HEADER_LEN: usize = 33;
const ENTRY_LEN: usize = 16;
const ENTRIES_PER_TLV: usize = 15;

/// One LSP, as an SNP lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnpEntry {
    pub lifetime: u16,
    pub id: LspId,
    pub sequence: u32,
    pub checksum: u16,
}

impl SnpEntry {
    pub fn of(&LspHeader { lifetime, id, sequence, checksum, .. }: &LspHeader) -> Self {
        Self { lifetime, id, sequence, checksum }
    }

    /// The greater is the newer: by sequence number, and then a purge.
    pub fn recency(&self) -> (u32, bool) {
        (self.sequence, self.lifetime == 0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snp {
    pub source: SystemId,
    pub database: DatabaseId,
    /// What a CSNP covers.
    pub range: Option<RangeInclusive<LspId>>,
    pub entries: Vec<SnpEntry>,
}

/// Every LSP id there is.
pub fn whole_range() -> RangeInclusive<LspId> {
    LspId::default()..=bytemuck::cast([0xff_u8; 8])
}

impl Snp {
    pub fn parse(pdu: &Pdu<'_>) -> Result<Self, Reason> {
        Self::read(pdu, pdu.database()?)
            .filter(|_| pdu.class() == Class::Snp)
            .ok_or(Reason::MalformedPdu)
    }

    fn read(pdu: &Pdu<'_>, database: DatabaseId) -> Option<Self> {
        let mut fields = pdu.fields();
        let _length_and_source = fields.take(9)?;
        let range = fields.pod().zip(fields.pod()).map(|(start, end)| start..=end);
        let entry = |value: &mut Reader<'_>| {
            Some(SnpEntry {
                lifetime: value.u16()?,
                id: value.pod()?,
                sequence: value.u32()?,
                checksum: value.u16()?,
            })
        };
        let entries = pdu
            .values_of(tlv::LSP_ENTRIES)
            .map(|mut value| value.all(entry))
            .collect::<Option<Vec<_>>>()?
            .concat();
        (!range.as_ref().is_some_and(RangeInclusive::is_empty)).then(|| Self {
            source: pdu.sender(),
            database,
            range,
            entries,
        })
    }

    pub fn write(&self, keys: &Keys) -> Vec<u8> {
        let (level_1, ends) = match &self.range {
            Some(range) => (kind::L1_CSNP, vec![*range.start(), *range.end()]),
            None => (kind::L1_PSNP, Vec::new()),
        };
        let pdu_type = level_1 + u8::from(self.database.level == 2);
        let mut writer = PduWriter::new(
            pdu_type,
            &[&[0, 0], &self.source.octets, &[0], bytemuck::cast_slice(&ends)],
        );
        let octets = |entry: &SnpEntry| {
            [
                &entry.lifetime.to_be_bytes(),
                bytemuck::bytes_of(&entry.id),
                &entry.sequence.to_be_bytes(),
                &entry.checksum.to_be_bytes(),
            ]
            .concat()
        };
        writer.list(tlv::LSP_ENTRIES, self.entries.iter().map(octets));
        keys.sign(writer, 0)
    }
}

/// How many entries an SNP of at most `max_len` octets has room for; at least one.
pub fn entries_that_fit(max_len: usize, keys: &Keys, level: u8) -> usize {
    const FULL_TLV: usize = 2 + ENTRIES_PER_TLV * ENTRY_LEN;
    let room = max_len.saturating_sub(CSNP_HEADER_LEN + keys.overhead(Class::Snp, level));
    (room / FULL_TLV * ENTRIES_PER_TLV + (room % FULL_TLV).saturating_sub(2) / ENTRY_LEN).max(1)
}

/// Splits sorted entries, `each` at a time, over CSNPs whose ranges together cover every id.
pub fn complete_set(
    entries: &[SnpEntry],
    each: usize,
) -> impl Iterator<Item = (RangeInclusive<LspId>, &[SnpEntry])> {
    let count = entries.len().div_ceil(each).max(1);
    let start_of = move |index: usize| {
        if index == 0 { 0 } else { u64::from_be_bytes(bytemuck::cast(entries[index * each].id)) }
    };
    (0..count).map(move |index| {
        let end = if index + 1 == count { u64::MAX } else { start_of(index + 1) - 1 };
        let [start, end] = [start_of(index), end].map(|id| bytemuck::cast(id.to_be_bytes()));
        (start..=end, &entries[index * each..entries.len().min((index + 1) * each)])
    })
}
