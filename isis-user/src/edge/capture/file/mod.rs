//! Reading frames from a capture file, or from several files that were concatenated.

mod compression;
mod foreign;
mod lookahead;
mod pcap;
mod pcapng;

use std::{
    io::{self, Read},
    mem,
};

pub use self::foreign::Foreign;
use self::{
    compression::{Decompressor, is_compressed},
    lookahead::Lookahead,
    pcap::Pcap,
    pcapng::Section,
};
use crate::model::time::Nanos;

/// Four times tcpdump's largest snap length.
const MAX_RECORD_LEN: usize = 1 << 20;
/// Each decompressor has its own window, so this bounds memory.
const MAX_DECOMPRESSORS: usize = 3;

pub struct Frame<'a> {
    /// The time since 1970. pcapng's simple packets have no time.
    pub time: Option<Nanos>,
    pub link_type: u32,
    pub original_len: usize,
    pub octets: &'a [u8],
}

pub enum CaptureRecord<'a> {
    Frame(Frame<'a>),
    /// The header of the first file, or of a concatenated file.
    FileHeader,
    Other,
}

/// Why there are no more records.
#[derive(Debug)]
pub enum Stop {
    End,
    Empty,
    CutOff,
    Damaged(String),
    Foreign(Foreign),
    Failed(io::Error),
}

fn damaged(cause: impl ToString) -> Stop {
    Stop::Damaged(cause.to_string())
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutOff,
            io::ErrorKind::OutOfMemory => Self::Failed(error),
            _ if error.raw_os_error().is_some() => Self::Failed(error),
            _ => damaged(error),
        }
    }
}

impl Stop {
    /// Why the input gave less than a record needs.
    fn short(input: &Lookahead<'_>) -> Self {
        input.check().map_or_else(Self::from, |()| Self::CutOff)
    }
}

fn take<'i>(input: &'i mut Lookahead<'_>, len: usize) -> Result<&'i [u8], Stop> {
    if len > MAX_RECORD_LEN {
        return Err(damaged(format_args!(
            "a record claims {len} octets, over the limit of {MAX_RECORD_LEN}"
        )));
    }
    if input.peek(len).len() < len {
        return Err(Stop::short(input));
    }
    input.next(len).ok_or(Stop::CutOff)
}

#[derive(Clone, Copy)]
enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    fn u16(self, octets: &[u8], at: usize) -> u16 {
        let little = u16::from_le_bytes(bytemuck::pod_read_unaligned(&octets[at..at + 2]));
        if matches!(self, Self::Big) { little.swap_bytes() } else { little }
    }

    fn u32(self, octets: &[u8], at: usize) -> u32 {
        let little = u32::from_le_bytes(bytemuck::pod_read_unaligned(&octets[at..at + 4]));
        if matches!(self, Self::Big) { little.swap_bytes() } else { little }
    }
}

fn starts_a_file(start: &[u8]) -> bool {
    Pcap::recognise(start).is_some() || Section::recognise(start).is_some() || is_compressed(start)
}

enum Format {
    Pcap(Pcap),
    Pcapng(Section),
}

pub struct RecordReader<'a> {
    input: Lookahead<'a>,
    format: Option<Format>,
    decompressors: usize,
    is_live: bool,
}

impl<'a> RecordReader<'a> {
    pub fn new(input: impl Read + 'a, is_live: bool) -> Self {
        Self { input: Lookahead::new(input), format: None, decompressors: 0, is_live }
    }

    /// Another file may start wherever a record could.
    pub fn next(&mut self) -> Result<CaptureRecord<'_>, Stop> {
        let is_pcap = matches!(self.format, Some(Format::Pcap(_)));
        let start = self.input.peek(if is_pcap { 16 } else { pcapng::MIN_BLOCK_LEN });
        if start.is_empty() {
            self.input.check()?;
            return Err(if self.format.is_some() { Stop::End } else { Stop::Empty });
        }
        if let Some(pcap) = Pcap::recognise(start) {
            self.format = Some(Format::Pcap(pcap.begin(&mut self.input, self.is_live)?));
            return Ok(CaptureRecord::FileHeader);
        }
        if let Some(mut section) = Section::recognise(start) {
            section.block(&mut self.input)?;
            self.format = Some(Format::Pcapng(section));
            return Ok(CaptureRecord::FileHeader);
        }
        // A pcap record's timestamp can look like a compressor's magic number.
        if is_compressed(start)
            && !matches!(&self.format, Some(Format::Pcap(pcap)) if pcap.is_record(start))
        {
            return self.decompress().map(|()| CaptureRecord::Other);
        }
        match &mut self.format {
            Some(Format::Pcap(pcap)) => pcap.frame(&mut self.input).map(CaptureRecord::Frame),
            Some(Format::Pcapng(section)) => Ok(section
                .block(&mut self.input)?
                .map_or(CaptureRecord::Other, CaptureRecord::Frame)),
            None => {
                let foreign = Foreign::of(self.input.peek(foreign::SAMPLE_LEN));
                self.input.check()?;
                Err(Stop::Foreign(foreign))
            }
        }
    }

    fn decompress(&mut self) -> Result<(), Stop> {
        self.decompressors += 1;
        if self.decompressors > MAX_DECOMPRESSORS {
            return Err(damaged(format_args!(
                "compression starts anew more than {MAX_DECOMPRESSORS} times, which is the limit"
            )));
        }
        self.input = Lookahead::new(Decompressor::Between(mem::take(&mut self.input)));
        Ok(())
    }
}
