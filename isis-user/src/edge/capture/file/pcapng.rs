//! pcapng. Each block's length is checked here, before `pcap_parser` decodes the block.

use pcap_parser::{Block, InterfaceDescriptionBlock, OptionCode, parse_block_be, parse_block_le};

use super::{ByteOrder, Frame, Lookahead, Stop, damaged, take};
use crate::model::time::{Nanos, SECOND};

pub const MIN_BLOCK_LEN: usize = 12;
const MAX_INTERFACES: usize = 1 << 16;

const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

pub struct Section {
    order: ByteOrder,
    interfaces: Vec<CaptureInterface>,
}

impl Section {
    pub fn recognise(start: &[u8]) -> Option<Self> {
        let order = match start.strip_prefix(b"\n\r\r\n")?.get(4..8)? {
            [0x1a, 0x2b, 0x3c, 0x4d] => ByteOrder::Big,
            [0x4d, 0x3c, 0x2b, 0x1a] => ByteOrder::Little,
            _ => return None,
        };
        Some(Self { order, interfaces: Vec::new() })
    }

    /// Reads one block, which may or may not be a frame.
    pub fn block<'i>(&mut self, input: &'i mut Lookahead<'_>) -> Result<Option<Frame<'i>>, Stop> {
        let Some(header) = input.peek(MIN_BLOCK_LEN).first_chunk::<MIN_BLOCK_LEN>() else {
            return Err(Stop::short(input));
        };
        let (kind, len) = (self.order.u32(header, 0), self.order.u32(header, 4) as usize);
        if len < MIN_BLOCK_LEN {
            return Err(damaged(format_args!("a block claims {len} octets, too few for any")));
        }
        if !matches!(
            kind,
            INTERFACE_DESCRIPTION | OBSOLETE_PACKET | SIMPLE_PACKET | ENHANCED_PACKET
        ) {
            input.skip(len as u64)?;
            return Ok(None);
        }
        let block = take(input, len)?;
        let parsed = match self.order {
            ByteOrder::Big => parse_block_be(block),
            ByteOrder::Little => parse_block_le(block),
        };
        let ticks = |high: u32, low: u32| Some(u64::from(high) << 32 | u64::from(low));
        let (index, ticks, padded, len, original_len) = match parsed
            .map_err(|_| damaged("bad pcapng block"))?
            .1
        {
            Block::InterfaceDescription(_) if self.interfaces.len() >= MAX_INTERFACES => {
                return Err(damaged("too many interfaces"));
            }
            Block::InterfaceDescription(block) => {
                self.interfaces.push(CaptureInterface::new(&block, self.order));
                return Ok(None);
            }
            Block::EnhancedPacket(packet) => (
                packet.if_id,
                ticks(packet.ts_high, packet.ts_low),
                packet.data,
                packet.caplen,
                packet.origlen,
            ),
            Block::SimplePacket(packet) => (0, None, packet.data, packet.origlen, packet.origlen),
            // The obsolete kind differs from the enhanced in having a shorter interface number.
            _ if len >= 32 => {
                let word = |at| self.order.u32(block, at);
                let (index, data) = (self.order.u16(block, 8).into(), &block[28..len - 4]);
                (index, ticks(word(12), word(16)), data, word(20), word(24))
            }
            _ => return Err(damaged("bad pcapng block")),
        };
        let interface = self
            .interfaces
            .get(index as usize)
            .ok_or_else(|| damaged("a packet is from an undeclared interface"))?;
        Ok(Some(Frame {
            time: ticks.map(|ticks| interface.time(ticks)),
            link_type: interface.link_type,
            original_len: original_len as usize,
            octets: padded.get(..len as usize).unwrap_or(padded),
        }))
    }
}

struct CaptureInterface {
    link_type: u32,
    /// The unit of time: a negative power of ten or, if the top bit is set, of two.
    resolution: u8,
    offset_seconds: i64,
}

impl CaptureInterface {
    fn new(block: &InterfaceDescriptionBlock<'_>, order: ByteOrder) -> Self {
        // The library reads this option as little-endian in any file.
        let offset = block.options.iter().find(|option| option.code == OptionCode::IfTsoffset);
        let offset = offset.and_then(|option| option.value.first_chunk().copied());
        Self {
            link_type: block.linktype.0 as u32,
            resolution: block.if_tsresol,
            offset_seconds: offset.map_or(
                0,
                match order {
                    ByteOrder::Big => i64::from_be_bytes,
                    ByteOrder::Little => i64::from_le_bytes,
                },
            ),
        }
    }

    fn time(&self, ticks: u64) -> Nanos {
        let base: i128 = if self.resolution & 0x80 == 0 { 10 } else { 2 };
        let ticks_per_second = base.saturating_pow((self.resolution & 0x7f).into());
        let nanos = i128::from(ticks) * i128::from(SECOND) / ticks_per_second
            + i128::from(self.offset_seconds) * i128::from(SECOND);
        nanos.clamp(0, 1 << 62) as Nanos
    }
}
