//! The log. It goes to standard error, its rate is limited, and the daemon never waits for it.

use std::{
    io::{self, IsTerminal},
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
};

use tracing::{Level, Metadata, callsite::Identifier, warn};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{
    Layer, filter::dynamic_filter_fn, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

use crate::{
    edge::clock,
    model::time::{Nanos, SECOND, Throttle},
};

/// Each logging statement may write this many lines at once, and then one in each [`INTERVAL`].
pub const BURST: u64 = 50;
pub const INTERVAL: Nanos = SECOND / 2;
const SUMMARY_INTERVAL: Nanos = 5 * SECOND;
/// Lines that wait for a stalled reader of standard error; more are dropped.
const QUEUED_LINES: usize = 1024;

#[derive(Default)]
struct Limiter {
    /// A throttle for each logging statement. There are few, so a list is the fastest to search.
    throttles: Vec<(Identifier, Throttle)>,
    suppressed: u64,
    summary_at: Nanos,
}

fn limiter() -> MutexGuard<'static, Limiter> {
    static LIMITER: LazyLock<Mutex<Limiter>> = LazyLock::new(Mutex::default);
    LIMITER.lock().unwrap_or_else(PoisonError::into_inner)
}

fn admits(metadata: &Metadata<'_>) -> bool {
    let mut limiter = limiter();
    let index =
        limiter.throttles.iter().position(|(line, _)| *line == metadata.callsite()).unwrap_or_else(
            || {
                limiter.throttles.push((metadata.callsite(), Throttle::new(BURST, INTERVAL)));
                limiter.throttles.len() - 1
            },
        );
    let admitted = limiter.throttles[index].1.take(clock::coarse_now());
    limiter.suppressed += u64::from(!admitted);
    admitted
}

/// Lines are written until the guard is dropped. `verbose` adds the kernel program's debug lines.
pub fn init(verbose: bool) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUED_LINES)
        .thread_name("log")
        .finish(io::stderr());
    let is_wanted = move |metadata: &Metadata<'_>| {
        let is_ours = metadata.target().starts_with("isis");
        *metadata.level() <= Level::WARN
            || (is_ours && (verbose || *metadata.level() == Level::INFO))
    };
    let filter = dynamic_filter_fn(move |metadata, _| is_wanted(metadata) && admits(metadata));
    let layer = fmt::layer().with_writer(writer).with_target(false);
    // The journal stamps each line itself.
    let layer = if std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal() {
        layer.without_time().boxed()
    } else {
        layer.boxed()
    };
    let _ = tracing_subscriber::registry().with(layer.with_filter(filter)).try_init();
    guard
}

/// Counts lines that the caller skipped without formatting them.
pub fn count_suppressed(lines: u64) {
    limiter().suppressed += lines;
}

pub fn report_suppressed(now: Nanos) {
    let mut limiter = limiter();
    if limiter.suppressed > 0 && now >= limiter.summary_at {
        limiter.summary_at = now + SUMMARY_INTERVAL;
        let suppressed = std::mem::take(&mut limiter.suppressed);
        drop(limiter);
        warn!("{suppressed} log lines were suppressed; `isis-xdp watch` shows every event");
    }
}
