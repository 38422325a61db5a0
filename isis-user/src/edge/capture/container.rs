//! pcap and pcapng, a record at a time. Records are delimited here and decoded by `pcap_parser`,
//! so that a length is checked before it is believed and a pipe is never waited on for more.

use std::io::{self, BufRead};

use anyhow::{Result, bail};
use pcap_parser::{
    Block, parse_block_be, parse_block_le, parse_pcap_frame, parse_pcap_frame_be, parse_pcap_header,
};

use crate::model::time::{self, Nanos, SECOND};

/// Four times tcpdump's largest snap length.
const MAX_RECORD_LEN: usize = 1 << 20;
const MAX_INTERFACES: usize = 1 << 16;

const PCAP_HEADER_LEN: usize = 24;
const PCAP_RECORD_HEADER_LEN: usize = 16;
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];
const SECTION_HEADER: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const BIG_ENDIAN_SECTION: [u8; 4] = [0x1a, 0x2b, 0x3c, 0x4d];
const MIN_BLOCK_LEN: usize = 12;
/// Section header, interface description, simple and enhanced packet. Others are skipped undecoded.
const BLOCKS_IN_USE: [u32; 4] = [u32::from_be_bytes(SECTION_HEADER), 1, 3, 6];

pub struct Frame<'a> {
    /// Since 1970.
    pub time: Nanos,
    pub link_type: u32,
    pub original_len: usize,
    pub octets: &'a [u8],
}

#[derive(Default)]
pub enum Ending {
    #[default]
    Whole,
    CutOff,
    Damaged(String),
}

/// Why reading stops.
enum Stop {
    Ended(Ending),
    Failed(anyhow::Error),
}

fn damaged(cause: impl ToString) -> Stop {
    Stop::Ended(Ending::Damaged(cause.to_string()))
}

struct Records<R> {
    input: R,
    record: Vec<u8>,
}

impl<R: BufRead> Records<R> {
    /// Reads until the current record has `len` octets.
    fn fill(&mut self, len: usize) -> Result<(), Stop> {
        if len > MAX_RECORD_LEN {
            return Err(damaged(format_args!(
                "a record claims {len} octets, over the limit of {MAX_RECORD_LEN}"
            )));
        }
        while self.record.len() < len {
            match self.input.fill_buf() {
                Ok([]) => {
                    return Err(Stop::Ended(if self.record.is_empty() {
                        Ending::Whole
                    } else {
                        Ending::CutOff
                    }));
                }
                Ok(octets) => {
                    let taken = octets.len().min(len - self.record.len());
                    self.record.extend_from_slice(&octets[..taken]);
                    self.input.consume(taken);
                }
                Err(error) => match error.kind() {
                    io::ErrorKind::Interrupted => {}
                    io::ErrorKind::UnexpectedEof => return Err(Stop::Ended(Ending::CutOff)),
                    io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
                        return Err(damaged(error));
                    }
                    _ => return Err(Stop::Failed(error.into())),
                },
            }
        }
        Ok(())
    }

    fn word(&self, at: usize, big_endian: bool) -> u32 {
        let octets = bytemuck::pod_read_unaligned(&self.record[at..at + 4]);
        if big_endian { u32::from_be_bytes(octets) } else { u32::from_le_bytes(octets) }
    }

    fn pcap(&mut self, mut each: impl FnMut(Frame<'_>) -> Result<()>) -> Result<(), Stop> {
        self.fill(PCAP_HEADER_LEN)?;
        let (_, header) =
            parse_pcap_header(&self.record).map_err(|_| damaged("bad file header"))?;
        let big_endian = header.is_bigendian();
        let tick = if header.is_nanosecond_precision() { 1 } else { 1000 };
        // The upper half tells of frame check sequences.
        let link_type = header.network.0 as u32 & 0xffff;
        loop {
            self.record.clear();
            self.fill(PCAP_RECORD_HEADER_LEN)?;
            self.fill(PCAP_RECORD_HEADER_LEN + self.word(8, big_endian) as usize)?;
            let parse = if big_endian { parse_pcap_frame_be } else { parse_pcap_frame };
            let (_, record) = parse(&self.record).map_err(|_| damaged("bad record"))?;
            let time = time::seconds(record.ts_sec) + u64::from(record.ts_usec) * tick;
            each(Frame {
                time,
                link_type,
                original_len: record.origlen as usize,
                octets: record.data,
            })
            .map_err(Stop::Failed)?;
        }
    }

    fn pcapng(&mut self, mut each: impl FnMut(Frame<'_>) -> Result<()>) -> Result<(), Stop> {
        let (mut big_endian, mut interfaces) = (false, Vec::new());
        loop {
            self.fill(MIN_BLOCK_LEN)?;
            if self.record.starts_with(&SECTION_HEADER) {
                big_endian = self.record[8..].starts_with(&BIG_ENDIAN_SECTION);
                interfaces.clear();
            }
            let len = self.word(4, big_endian) as usize;
            if len < MIN_BLOCK_LEN {
                return Err(damaged(format_args!("a block claims {len} octets, too few for any")));
            }
            self.fill(len)?;
            if !BLOCKS_IN_USE.contains(&self.word(0, big_endian)) {
                self.record.clear();
                continue;
            }
            let parsed = if big_endian {
                parse_block_be(&self.record)
            } else {
                parse_block_le(&self.record)
            };
            let packet = match parsed.map_err(|_| damaged("bad pcapng block"))?.1 {
                Block::InterfaceDescription(_) if interfaces.len() >= MAX_INTERFACES => {
                    return Err(damaged("too many interfaces"));
                }
                Block::InterfaceDescription(block) => {
                    interfaces.push(Interface {
                        link_type: block.linktype.0 as u32,
                        resolution: block.if_tsresol,
                        offset_seconds: block.if_tsoffset,
                    });
                    None
                }
                Block::EnhancedPacket(block) => {
                    let ticks = u64::from(block.ts_high) << 32 | u64::from(block.ts_low);
                    Some((block.if_id, ticks, block.data, block.caplen, block.origlen))
                }
                Block::SimplePacket(block) => {
                    Some((0, 0, block.data, block.origlen, block.origlen))
                }
                _ => None,
            };
            if let Some((index, ticks, padded, len, original_len)) = packet {
                let interface = interfaces
                    .get(index as usize)
                    .ok_or_else(|| damaged("a packet is from an undeclared interface"))?;
                let octets = padded.get(..len as usize).unwrap_or(padded);
                let frame = Frame {
                    time: interface.time(ticks),
                    link_type: interface.link_type,
                    original_len: original_len as usize,
                    octets,
                };
                each(frame).map_err(Stop::Failed)?;
            }
            self.record.clear();
        }
    }
}

struct Interface {
    link_type: u32,
    /// A negative power of ten or, with the top bit, of two.
    resolution: u8,
    offset_seconds: i64,
}

impl Interface {
    fn time(&self, ticks: u64) -> Nanos {
        let base: i128 = if self.resolution & 0x80 == 0 { 10 } else { 2 };
        let ticks_per_second = base.saturating_pow((self.resolution & 0x7f).into());
        let nanos = i128::from(ticks) * i128::from(SECOND) / ticks_per_second
            + i128::from(self.offset_seconds) * i128::from(SECOND);
        nanos.clamp(0, 1 << 62) as Nanos
    }
}

/// Calls `each` for every frame, and tells how the file ended. Damage after the first frame is an
/// ending and not an error, so that what was read is not lost.
pub fn read_frames(
    input: impl BufRead,
    mut each: impl FnMut(Frame<'_>) -> Result<()>,
) -> Result<Ending> {
    let mut records = Records { input, record: Vec::new() };
    let mut any_frame = false;
    let each = |frame: Frame<'_>| {
        any_frame = true;
        each(frame)
    };
    let stop = match records.fill(4) {
        Err(Stop::Ended(Ending::Whole)) => bail!("the capture is empty"),
        Err(stop) => Err(stop),
        Ok(()) if records.record == SECTION_HEADER => records.pcapng(each),
        Ok(())
            if [false, true].iter().any(|&order| PCAP_MAGICS.contains(&records.word(0, order))) =>
        {
            records.pcap(each)
        }
        Ok(()) => {
            bail!("not a pcap or pcapng file, plain or gzipped; write one with `tcpdump -w FILE`")
        }
    };
    match stop {
        Err(Stop::Failed(error)) => Err(error),
        Err(Stop::Ended(Ending::Damaged(cause))) if !any_frame => {
            bail!("the capture is damaged: {cause}")
        }
        Err(Stop::Ended(ending)) => Ok(ending),
        Ok(()) => Ok(Ending::Whole),
    }
}
