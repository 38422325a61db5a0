//! Decompressing a series of streams of any kinds, such as `cat` makes of several files.

use std::{
    io::{self, BufRead, Read},
    mem,
};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use lzma_rust2::{Action, Status, XzStream};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder, errors::FrameDecoderError};

use super::lookahead::Lookahead;

/// The default limit of the `zstd` command, and twice what `xz -9` needs. The other formats cannot
/// ask for this much.
const MAX_WINDOW_MIB: u32 = 128;
const MAGIC_LEN: usize = 6;

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Lz4,
    Zstd,
    /// Metadata between zstd or lz4 frames. `pzstd` starts with it.
    Skippable,
}

impl Compression {
    fn of(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Self::Lz4,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Self::Zstd,
            [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Skippable,
            _ => return None,
        })
    }
}

pub fn is_compressed(start: &[u8]) -> bool {
    Compression::of(start).is_some()
}

pub enum Decompressor<'a> {
    Between(Lookahead<'a>),
    Gzip(Box<GzDecoder<Lookahead<'a>>>),
    Bzip2(BzDecoder<Lookahead<'a>>),
    Xz(Box<Xz<'a>>),
    Lz4(Box<Lz4<'a>>),
    Zstd(Box<Zstd<'a>>),
    /// What follows the last compressed stream.
    Plain(Lookahead<'a>),
}

impl<'a> Decompressor<'a> {
    fn next_stream(mut input: Lookahead<'a>) -> io::Result<Self> {
        // xz and tape drives pad with zeros.
        while input.peek(1).starts_with(&[0]) {
            input.consume(1);
        }
        Ok(match Compression::of(input.peek(MAGIC_LEN)) {
            None => Self::Plain(input),
            Some(Compression::Gzip) => Self::Gzip(Box::new(GzDecoder::new(input))),
            Some(Compression::Bzip2) => Self::Bzip2(BzDecoder::new(input)),
            Some(Compression::Xz) => Self::Xz(Box::new(Xz::new(input))),
            Some(Compression::Lz4) => Self::Lz4(Box::new(Lz4::new(input))),
            Some(Compression::Zstd) => Self::Zstd(Box::new(Zstd::new(input)?)),
            Some(Compression::Skippable) => {
                let header = input.next(8).ok_or(io::ErrorKind::UnexpectedEof)?;
                let len = u32::from_le_bytes(bytemuck::pod_read_unaligned(&header[4..]));
                input.skip(len.into())?;
                Self::Between(input)
            }
        })
    }

    fn into_input(self) -> Lookahead<'a> {
        match self {
            Self::Between(input) | Self::Plain(input) => input,
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
            Self::Xz(decoder) => decoder.input,
            Self::Lz4(decoder) => decoder.decoder.into_inner().input,
            Self::Zstd(decoder) => decoder.input,
        }
    }
}

impl Read for Decompressor<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = match self {
                Self::Plain(input) => return input.read(out),
                Self::Between(_) => 0,
                Self::Gzip(decoder) => decoder.read(out)?,
                Self::Bzip2(decoder) => decoder.read(out)?,
                Self::Xz(decoder) => decoder.read(out)?,
                Self::Lz4(decoder) => decoder.read(out)?,
                Self::Zstd(decoder) => decoder.read(out)?,
            };
            if len > 0 {
                return Ok(len);
            }
            let finished = mem::replace(self, Self::Plain(Lookahead::default()));
            *self = Self::next_stream(finished.into_input())?;
        }
    }
}

fn over_the_limit(command: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::OutOfMemory,
        format!(
            "decompressing it takes more memory than the limit of {MAX_WINDOW_MIB} MiB; if you trust it, use `{command} FILE | isis-xdp ... -r -`"
        ),
    )
}

/// Reads one lz4 frame. The library does not report a frame that is cut off, so this does.
pub struct Lz4<'a> {
    decoder: lz4_flex::frame::FrameDecoder<Exhaustible<'a>>,
}

struct Exhaustible<'a> {
    input: Lookahead<'a>,
    is_exhausted: bool,
    /// The legacy format has no end mark.
    is_legacy: bool,
    /// Whether a legacy frame's magic number has been read.
    is_in_legacy_frame: bool,
}

impl Exhaustible<'_> {
    /// Whether the next file starts here. A legacy frame ends where the next four octets are no
    /// possible block length, and are the start of a file.
    fn is_at_next_file(&mut self, wanted: usize) -> bool {
        const LONGEST_BLOCK: u32 = 9 << 20;
        let is_start = |start: &[u8]| {
            start.first_chunk().is_some_and(|&len| u32::from_le_bytes(len) > LONGEST_BLOCK)
                && super::starts_a_file(start)
        };
        self.is_in_legacy_frame && wanted == size_of::<u32>() && is_start(self.input.peek(16))
    }
}

impl Read for Exhaustible<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.is_at_next_file(out.len()) {
            return Ok(0);
        }
        self.is_in_legacy_frame = self.is_legacy;
        self.input.read(out).inspect(|&len| self.is_exhausted |= len == 0 && !out.is_empty())
    }
}

impl<'a> Lz4<'a> {
    fn new(mut input: Lookahead<'a>) -> Self {
        let is_legacy = !input.peek(1).starts_with(&[0x04]);
        let input =
            Exhaustible { input, is_exhausted: false, is_legacy, is_in_legacy_frame: false };
        Self { decoder: lz4_flex::frame::FrameDecoder::new(input) }
    }
}

impl Read for Lz4<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.decoder.read(out)? {
            0 if !self.decoder.get_ref().is_legacy && self.decoder.get_ref().is_exhausted => {
                Err(io::ErrorKind::UnexpectedEof.into())
            }
            len => Ok(len),
        }
    }
}

/// Reads one xz stream. The library's own reader returns nothing of a chunk that is cut off.
pub struct Xz<'a> {
    input: Lookahead<'a>,
    decoder: XzStream,
}

impl<'a> Xz<'a> {
    fn new(input: Lookahead<'a>) -> Self {
        Self { input, decoder: XzStream::new_mem_limit(false, MAX_WINDOW_MIB << 10) }
    }
}

impl Read for Xz<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let octets = self.input.fill_buf()?;
            let at_end = octets.is_empty();
            let step =
                self.decoder.process(octets, out, Action::Run).map_err(|error| {
                    match error.kind() {
                        io::ErrorKind::OutOfMemory => over_the_limit("xz -dc"),
                        _ => error,
                    }
                })?;
            self.input.consume(step.bytes_consumed);
            if step.bytes_produced > 0 || step.status == Status::StreamEnd {
                return Ok(step.bytes_produced);
            }
            if at_end {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

/// Reads one zstd frame. The library's own reader verifies no checksum. If a file is cut off, that
/// reader also loses the last window of output, which for most captures is everything.
pub struct Zstd<'a> {
    input: Lookahead<'a>,
    decoder: FrameDecoder,
    fault: Option<io::Error>,
}

impl<'a> Zstd<'a> {
    /// An empty last block, and room for a checksum.
    const END_OF_FRAME: [u8; 7] = [1, 0, 0, 0, 0, 0, 0];

    fn new(mut input: Lookahead<'a>) -> io::Result<Self> {
        let mut decoder = FrameDecoder::new();
        decoder.set_max_window_size(u64::from(MAX_WINDOW_MIB) << 20);
        decoder.init(&mut input).map_err(|error| Self::explain(&error, &mut input))?;
        Ok(Self { input, decoder, fault: None })
    }

    fn explain(error: &FrameDecoderError, input: &mut Lookahead<'_>) -> io::Error {
        match (error, input.fill_buf()) {
            (FrameDecoderError::WindowSizeTooBig { .. }, _) => over_the_limit("zstd -dc --long=31"),
            (_, Err(error)) => error,
            (_, Ok([])) => io::ErrorKind::UnexpectedEof.into(),
            _ => io::Error::new(io::ErrorKind::InvalidData, "corrupt zstd stream"),
        }
    }
}

impl Read for Zstd<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let Self { input, decoder, fault } = self;
        while decoder.can_collect() == 0 && !decoder.is_finished() && fault.is_none() {
            let one_block = || BlockDecodingStrategy::UptoBlocks(1);
            if let Err(error) = decoder.decode_blocks(&mut *input, one_block()) {
                *fault = Some(Self::explain(&error, input));
                let _ = decoder.decode_blocks(&Self::END_OF_FRAME[..], one_block());
            }
        }
        let len = decoder.read(out)?;
        if len > 0 {
            return Ok(len);
        }
        match (fault.take(), decoder.get_checksum_from_data()) {
            (Some(fault), _) => Err(fault),
            (None, stated @ Some(_)) if stated != decoder.get_calculated_checksum() => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "wrong zstd checksum"))
            }
            _ => Ok(0),
        }
    }
}
