//! Following a pipe. Its frames cannot be held back until the input ends.

use std::{
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use indicatif::ProgressBar;

use super::{
    ClockFaults, Summary,
    input::{Item, Sieve},
    merge,
    outliers::OutlierFilter,
    timeline::Timeline,
};

/// How long a frame waits in case an earlier frame follows. A file that is piped in has mostly been
/// read by then.
const HOLD: Duration = Duration::from_millis(250);
const QUEUE_LEN: usize = 256;

pub fn follow(path: &Path, mut timeline: Timeline<'_>) -> Result<Summary> {
    let (sender, items) = mpsc::sync_channel(QUEUE_LEN);
    let path = path.to_owned();
    // The thread is not scoped, so that an error is returned without waiting for a silent pipe.
    let reader = thread::spawn(move || {
        let (mut input, mut sieve) =
            (merge::open(&path, &ProgressBar::hidden(), true)?, Sieve::default());
        while input.next(&mut sieve).is_some_and(|item| sender.send(item).is_ok()) {}
        anyhow::Ok((input.finish(), sieve.finish()))
    });

    let (mut filter, mut clock) = (OutlierFilter::default(), ClockFaults::default());
    let mut due: Option<Instant> = None;
    loop {
        let item = items.recv_timeout(
            due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now())),
        );
        let (has_ended, is_new_file) = (
            matches!(item, Err(RecvTimeoutError::Disconnected)),
            matches!(item, Ok(Item::FileHeader)),
        );
        // While frames keep coming, a frame with a doubtful timestamp can wait for the frames after
        // it.
        let at_end = item.is_err() || is_new_file;
        if let Ok(Item::Frame(arrival)) = item {
            filter.push(arrival);
            due.get_or_insert_with(|| Instant::now() + HOLD);
        }
        while let Some(arrival) = filter.pop(at_end, &mut clock) {
            timeline.push(arrival, &mut clock)?;
        }
        if is_new_file {
            filter = OutlierFilter::default();
        }
        if has_ended || due.is_some_and(|due| due <= Instant::now()) {
            timeline.flush(&mut clock)?;
            due = (!at_end).then(|| Instant::now() + HOLD);
        }
        if has_ended {
            let (file, counts) = reader.join().map_err(|_| anyhow!("the reader has failed"))??;
            return Ok(Summary { files: vec![file], counts, clock });
        }
    }
}
