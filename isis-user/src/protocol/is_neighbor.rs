//! The neighbours that an LSP lists, in TLVs 2, 22, 23, 222 and 223.

use isis_common::{
    ids::NodeId,
    wire::{pdu::tlv, tlvs},
};

use super::{Reader, hello::TOPOLOGY_MASK};

const NARROW_METRIC_MASK: u8 = 0x3f;

/// In the order in which they count, when several describe one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    /// TLVs 22 (RFC 5305) and 222 (RFC 5120).
    Wide,
    /// TLV 2 (ISO 10589).
    Narrow,
    /// TLVs 23 and 223, which have no part in routing (RFC 5311 section 4.2).
    AttributesOnly,
}

/// One entry of such a TLV.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IsNeighbor {
    pub neighbor: NodeId,
    pub form: Form,
    /// RFC 5120's topology.
    pub mt_id: u16,
    pub metric: u32,
    sub_tlvs_at: u16,
    sub_tlvs_len: u8,
}

impl IsNeighbor {
    /// The entries in an LSP's TLVs. Those of each TLV count up to the first that overruns it.
    pub fn all_in(octets: &[u8]) -> Vec<Self> {
        let (mut entries, mut end) = (Vec::new(), 0);
        for (kind, value) in tlvs(octets) {
            end += 2 + value.len();
            let value = &mut Reader::new(value);
            if let Some((form, mt_id)) = preamble(kind, value) {
                entries.extend(std::iter::from_fn(|| Self::read(form, mt_id, value, end)));
            }
        }
        entries
    }

    /// `end` is where the TLV ends among the LSP's.
    fn read(form: Form, mt_id: u16, value: &mut Reader<'_>, end: usize) -> Option<Self> {
        let (neighbor, metric, sub_tlvs_len) = if form == Form::Narrow {
            let [default_metric, ..] = value.array::<4>()?;
            (value.pod()?, (default_metric & NARROW_METRIC_MASK).into(), 0)
        } else {
            (value.pod()?, value.u24()?, value.counted()?.len())
        };
        let sub_tlvs_at = (end - value.clone().rest().len() - sub_tlvs_len) as u16;
        Some(Self { neighbor, form, mt_id, metric, sub_tlvs_at, sub_tlvs_len: sub_tlvs_len as u8 })
    }

    /// Its sub-TLVs, out of the octets that it was read from.
    pub fn sub_tlvs<'a>(&self, octets: &'a [u8]) -> &'a [u8] {
        let at = usize::from(self.sub_tlvs_at);
        octets.get(at..at + usize::from(self.sub_tlvs_len)).unwrap_or_default()
    }

    pub fn is_adjacency(&self) -> bool {
        self.form != Form::AttributesOnly
    }
}

/// Reads what comes before a TLV's entries. RFC 5120 section 7.2 has topology 0 ignored there.
fn preamble(kind: u8, value: &mut Reader<'_>) -> Option<(Form, u16)> {
    let mut mt_id = || value.u16().map(|id| id & TOPOLOGY_MASK).filter(|&id| id != 0);
    Some(match kind {
        tlv::IS_REACHABILITY => (Form::Wide, 0),
        tlv::MT_IS_REACHABILITY => (Form::Wide, mt_id()?),
        tlv::NEIGHBOR_ATTRIBUTES => (Form::AttributesOnly, 0),
        tlv::MT_NEIGHBOR_ATTRIBUTES => (Form::AttributesOnly, mt_id()?),
        tlv::NARROW_IS_REACHABILITY => value.u8().map(|_is_virtual| (Form::Narrow, 0))?,
        _ => return None,
    })
}
