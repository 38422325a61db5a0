//! Reading one input, and extracting its PDUs with their times.

use std::io::Read;

use isis_common::counters::Reason;

use super::{
    ClockFaults, FileSummary, FrameCounts, Stop, TimedFrame,
    file::{CaptureRecord, Frame, RecordReader},
    outliers::OutlierFilter,
    wrapping::{Contents, Found, Unwrapper},
};
use crate::{
    model::time::Nanos,
    protocol::{Class, Pdu},
};

/// Extracts the PDUs from frames, and counts what it finds. All inputs share one extractor, because
/// a datagram's fragments may be in two files.
#[derive(Default)]
pub struct Sieve {
    unwrapper: Unwrapper,
    counts: FrameCounts,
}

impl Sieve {
    fn pdu_in(&mut self, frame: &Frame<'_>, time: Nanos) -> Option<Vec<u8>> {
        let counts = &mut self.counts;
        let snapped = frame.octets.len() < frame.original_len;
        match self.unwrapper.open(frame.link_type, frame.octets, time) {
            Contents::Isis(Found { pdu, tunnel }) => {
                counts.isis += 1;
                match Pdu::parse(&pdu).map(|pdu| pdu.class()) {
                    Ok(Class::Lsp) => *counts.lsps.entry(tunnel).or_default() += 1,
                    Err(Reason::Truncated) if snapped => counts.snapped_isis += 1,
                    Err(Reason::Truncated) if tunnel.is_some() => counts.truncated_in_tunnel += 1,
                    _ => {}
                }
                return Some(pdu);
            }
            Contents::Hidden(_) if snapped => counts.snapped_isis += 1,
            Contents::Hidden(obstacle) => *counts.hidden.entry(obstacle).or_default() += 1,
            Contents::Encrypted => counts.encrypted += 1,
            Contents::UnknownLinkType => drop(counts.unknown_link_types.insert(frame.link_type)),
            Contents::Other => counts.snapped_others += u64::from(snapped),
        }
        None
    }

    pub fn finish(self) -> FrameCounts {
        FrameCounts { unfinished_datagrams: self.unwrapper.finish(), ..self.counts }
    }
}

pub enum Item {
    Frame(TimedFrame),
    /// A new file starts. Its timestamps are independent of the files before it.
    FileHeader,
}

pub struct CaptureInput<'a> {
    name: String,
    records: RecordReader<'a>,
    frames: u64,
    time: Nanos,
    stop: Option<Stop>,
}

impl<'a> CaptureInput<'a> {
    pub fn new(name: String, octets: impl Read + 'a, is_live: bool) -> Self {
        Self { name, records: RecordReader::new(octets, is_live), frames: 0, time: 0, stop: None }
    }

    pub fn next(&mut self, sieve: &mut Sieve) -> Option<Item> {
        while self.stop.is_none() {
            match self.records.next() {
                Ok(CaptureRecord::Frame(frame)) => {
                    self.frames += 1;
                    self.time = frame.time.unwrap_or(self.time);
                    let (time, pdu) = (self.time, sieve.pdu_in(&frame, self.time));
                    return Some(Item::Frame(TimedFrame { time, dated: time, pdu }));
                }
                Ok(CaptureRecord::FileHeader) => return Some(Item::FileHeader),
                Ok(CaptureRecord::Other) => {}
                Err(stop) => self.stop = Some(stop),
            }
        }
        None
    }

    pub fn finish(self) -> FileSummary {
        FileSummary { name: self.name, frames: self.frames, stop: self.stop.unwrap_or(Stop::End) }
    }
}

/// An input in which each wrong timestamp is replaced with that of a neighbouring frame.
pub struct DatedInput<'a> {
    pub input: CaptureInput<'a>,
    filter: OutlierFilter,
    at_end_of_file: bool,
}

impl<'a> DatedInput<'a> {
    pub fn new(input: CaptureInput<'a>) -> Self {
        Self { input, filter: OutlierFilter::default(), at_end_of_file: false }
    }

    pub fn next(&mut self, sieve: &mut Sieve, faults: &mut ClockFaults) -> Option<TimedFrame> {
        loop {
            if let Some(arrival) = self.filter.pop(self.at_end_of_file, faults) {
                return Some(arrival);
            }
            if std::mem::take(&mut self.at_end_of_file) {
                self.filter = OutlierFilter::default();
                if self.input.stop.is_some() {
                    return None;
                }
            }
            match self.input.next(sieve) {
                Some(Item::Frame(arrival)) => self.filter.push(arrival),
                Some(Item::FileHeader) | None => self.at_end_of_file = true,
            }
        }
    }
}
