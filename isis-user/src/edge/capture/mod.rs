//! Captures: replaying files through the same engine as the kernel's.
//!
//! `file` turns octets into frames, and `wrapping` finds the PDU in each frame. `outliers` corrects
//! wrong timestamps, `merge` joins the inputs, and `timeline` gives the PDUs to the database in
//! order.

mod backlog;
mod file;
mod input;
mod live;
mod merge;
mod outliers;
mod summary;
mod timeline;
mod wrapping;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use self::timeline::{AfterStep, Timeline};
pub use self::{
    file::{Foreign, Stop},
    summary::{ClockFaults, FileSummary, FrameCounts, Summary},
    wrapping::{MAX_DEPTH, Tunnel, UnreadHeader},
};
use crate::model::{lsdb::Database, time::Nanos};

/// A frame, reduced to what the database needs of it.
struct TimedFrame {
    /// The time of arrival, after a wrong timestamp is corrected.
    time: Nanos,
    /// The timestamp in the file.
    dated: Nanos,
    pdu: Option<Vec<u8>>,
}

fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

fn is_regular_file(path: &Path) -> bool {
    !is_standard_input(path) && path.is_file()
}

/// Gives the state at the end of the captures. `-` is standard input.
pub fn read(paths: &[PathBuf], empty: impl Fn() -> Database) -> Result<(Database, Summary)> {
    // Nearly every capture is in order, and is read faster with a backlog that fits the CPU's
    // cache. If a frame turns out to be too late for that, the files are read again with the full
    // backlog.
    const FIRST_TRY: usize = 256 << 10;
    let attempt = |max_held| {
        let mut database = empty();
        let summary =
            merged(paths, Timeline::new(&mut database, &mut |_| Ok(())).holding(max_held))?;
        anyhow::Ok((database, summary))
    };
    if paths.iter().all(|path| is_regular_file(path))
        && let (database, summary) = attempt(FIRST_TRY)?
        && summary.clock.late.count == 0
    {
        return Ok((database, summary));
    }
    attempt(timeline::MAX_HELD)
}

/// Replays captures, calls `after_step` whenever the database may have changed, and keeps up with a pipe.
pub fn follow(
    paths: &[PathBuf],
    database: &mut Database,
    after_step: AfterStep<'_>,
) -> Result<Summary> {
    let timeline = Timeline::new(database, after_step);
    match paths {
        [path] if !is_regular_file(path) => live::follow(path, timeline),
        _ => merged(paths, timeline),
    }
}

fn merged(paths: &[PathBuf], timeline: Timeline<'_>) -> Result<Summary> {
    ensure!(
        paths.iter().filter(|path| is_standard_input(path)).count() <= 1,
        "standard input can be read only once; give - once"
    );
    merge::of_paths(paths, timeline)
}

#[cfg(any(test, feature = "fuzzing"))]
pub fn read_octets(files: &[&[u8]], database: &mut Database) -> Result<Summary> {
    // The backlog is so small that even a short input can have late frames.
    merge::of_octets(files, Timeline::new(database, &mut |_| Ok(())).holding(600))
}
