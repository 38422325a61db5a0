//! Reading several inputs as one, by time.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{
    ClockFaults, Summary, TimedFrame,
    input::{CaptureInput, DatedInput, Sieve},
    is_regular_file, is_standard_input,
    timeline::Timeline,
};
use crate::model::time::Nanos;

/// Shorter files are read before a progress bar could be seen.
const LONG_FILE: u64 = 32 << 20;

pub fn open(path: &Path, bar: &ProgressBar, is_live: bool) -> Result<CaptureInput<'static>> {
    if is_standard_input(path) {
        return Ok(CaptureInput::new("standard input".to_owned(), io::stdin().lock(), is_live));
    }
    let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    Ok(CaptureInput::new(path.display().to_string(), bar.wrap_read(file), is_live))
}

/// The bar is drawn only on a terminal.
fn progress_bar(paths: &[PathBuf]) -> Result<ProgressBar> {
    let len = paths.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
    let bar = if len < LONG_FILE { ProgressBar::hidden() } else { ProgressBar::new(len) };
    let style = ProgressStyle::with_template("reading {bar:30} {percent}% of {total_bytes}")?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

enum MergedFile<'a> {
    /// A file is opened only when its first frame is due, so that a thousand rotated files need no
    /// more memory than one.
    Closed(&'a Path),
    Open(Box<DatedInput<'a>>, Option<TimedFrame>),
}

impl<'a> MergedFile<'a> {
    fn new(input: CaptureInput<'a>) -> Self {
        Self::Open(Box::new(DatedInput::new(input)), None)
    }
}

pub fn of_paths(paths: &[PathBuf], timeline: Timeline<'_>) -> Result<Summary> {
    let mut sources = BTreeMap::new();
    for (index, path) in paths.iter().enumerate() {
        let mut start = 0;
        if paths.len() > 1 && is_regular_file(path) {
            let mut trial = DatedInput::new(open(path, &ProgressBar::hidden(), false)?);
            let first = trial.next(&mut Sieve::default(), &mut ClockFaults::default());
            start = first.map_or(0, |first| first.time);
        }
        sources.insert((start, index), MergedFile::Closed(path));
    }
    merge(sources, &progress_bar(paths)?, timeline)
}

#[cfg(any(test, feature = "fuzzing"))]
pub fn of_octets(files: &[&[u8]], timeline: Timeline<'_>) -> Result<Summary> {
    let sources = files.iter().enumerate().map(|(index, &octets)| {
        ((0, index), MergedFile::new(CaptureInput::new(index.to_string(), octets, false)))
    });
    merge(sources.collect(), &ProgressBar::hidden(), timeline)
}

/// The key of each source is the time of its next frame, and then its position on the command line.
fn merge(
    mut sources: BTreeMap<(Nanos, usize), MergedFile<'_>>,
    bar: &ProgressBar,
    mut timeline: Timeline<'_>,
) -> Result<Summary> {
    let (mut sieve, mut clock, mut files) = (Sieve::default(), ClockFaults::default(), Vec::new());
    while let Some(((time, index), source)) = sources.pop_first() {
        let (mut input, mut next) = match source {
            MergedFile::Open(input, next) => (input, next),
            MergedFile::Closed(path) => {
                sources.insert((time, index), MergedFile::new(open(path, bar, false)?));
                continue;
            }
        };
        let next_file = sources.first_key_value().map(|(&key, _)| key);
        loop {
            match next.take().or_else(|| input.next(&mut sieve, &mut clock)) {
                Some(arrival)
                    if next_file.is_some_and(|next_file| next_file < (arrival.time, index)) =>
                {
                    sources.insert((arrival.time, index), MergedFile::Open(input, Some(arrival)));
                    break;
                }
                Some(arrival) => timeline.push(arrival, &mut clock)?,
                None => {
                    files.push(input.input.finish());
                    break;
                }
            }
        }
    }
    timeline.flush(&mut clock)?;
    Ok(Summary { files, counts: sieve.finish(), clock })
}
