//! pcap, and the forms of it whose records have longer headers.

use super::{ByteOrder, Frame, Lookahead, MAX_RECORD_LEN, Stop, damaged, starts_a_file, take};
use crate::model::time::{self, Nanos, SECOND};

const FILE_HEADER_LEN: usize = 24;
const RECORD_HEADER_LEN: usize = 16;
/// How many records are tried, to find the length of their headers.
const RECORDS_TO_TRY: usize = 4;

/// Each magic number, with its unit of time and the lengths that its record headers may have.
const FORMS: [(u32, Nanos, &[usize]); 3] = [
    // Standard, Nokia and Red Hat 6.1.
    (0xa1b2_c3d4, 1000, &[16, 20, 24]),
    (0xa1b2_3c4d, 1, &[16]),
    // "Modified", and SuSE 6.3.
    (0xa1b2_cd34, 1000, &[24, 28]),
];

#[derive(Clone, Copy)]
pub struct Pcap {
    order: ByteOrder,
    tick: Nanos,
    header_lens: &'static [usize],
    header_len: usize,
    link_type: u32,
}

impl Pcap {
    /// Checks the version too, so that a record's timestamp is not mistaken for the start of a
    /// file.
    pub fn recognise(start: &[u8]) -> Option<Self> {
        let start = start.first_chunk::<8>()?;
        [ByteOrder::Little, ByteOrder::Big].into_iter().find_map(|order| {
            let magic = order.u32(start, 0);
            let &(_, tick, header_lens) = FORMS.iter().find(|form| form.0 == magic)?;
            let pcap = Self { order, tick, header_lens, header_len: header_lens[0], link_type: 0 };
            (order.u16(start, 4) == 2 && order.u16(start, 6) <= 4).then_some(pcap)
        })
    }

    /// Reads the file header. For a live pipe, only the records that have already arrived are
    /// tried.
    pub fn begin(mut self, input: &mut Lookahead<'_>, is_live: bool) -> Result<Self, Stop> {
        // The upper half describes the frame check sequence.
        self.link_type = self.order.u32(take(input, FILE_HEADER_LEN)?, 20) & 0xffff;
        let sample = input.peek(if is_live { RECORD_HEADER_LEN } else { 1 << 16 });
        // `max_by_key` takes the last of equals, so reversing makes the most common length win.
        let best = self.header_lens.iter().rev().max_by_key(|&&len| self.fit(len, sample));
        self.header_len = best.copied().unwrap_or(self.header_len);
        Ok(self)
    }

    /// How many records make sense if headers are this long, and whether they end with the file.
    fn fit(&self, header_len: usize, mut sample: &[u8]) -> (usize, bool) {
        let mut records = 0;
        while records < RECORDS_TO_TRY && self.is_record(sample) {
            records += 1;
            let len = self.order.u32(sample, 8) as usize;
            let Some(rest) = sample.get(header_len + len..) else { return (records, false) };
            sample = rest;
        }
        (records, records == RECORDS_TO_TRY || sample.is_empty() || starts_a_file(sample))
    }

    pub fn is_record(&self, start: &[u8]) -> bool {
        let word = |at| self.order.u32(start, at);
        start.len() >= RECORD_HEADER_LEN
            && u64::from(word(4)) * self.tick < SECOND
            && (1..=word(12)).contains(&word(8))
            && word(12) as usize <= MAX_RECORD_LEN
    }

    pub fn frame<'i>(&self, input: &'i mut Lookahead<'_>) -> Result<Frame<'i>, Stop> {
        let header = take(input, self.header_len)?;
        // A crash leaves zeros, and so does a writer that allocates its whole file at the start.
        if header.starts_with(&[0; RECORD_HEADER_LEN]) {
            return Err(damaged("zeros stand in place of a record"));
        }
        let [seconds, ticks, len, original_len] =
            [0, 4, 8, 12].map(|at| self.order.u32(header, at));
        Ok(Frame {
            time: Some(time::seconds(seconds) + u64::from(ticks) * self.tick),
            link_type: self.link_type,
            original_len: original_len as usize,
            octets: take(input, len as usize)?,
        })
    }
}
