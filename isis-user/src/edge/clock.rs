//! The kernel program's clock: `CLOCK_MONOTONIC` as the initial time namespace has it.

use std::{fs, sync::LazyLock};

use nix::time::{ClockId, clock_gettime};

use crate::model::time::{Nanos, SECOND};

/// How far our time namespace is ahead of the kernel. It cannot change once a process is in it.
static OFFSET: LazyLock<i64> = LazyLock::new(|| {
    fs::read_to_string("/proc/self/timens_offsets").ok().and_then(monotonic_offset).unwrap_or(0)
});

fn monotonic_offset(offsets: String) -> Option<i64> {
    offsets.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["monotonic", seconds, nanos] => seconds
            .parse::<i64>()
            .ok()?
            .checked_mul(SECOND as i64)?
            .checked_add(nanos.parse().ok()?),
        _ => None,
    })
}

fn read(clock: ClockId) -> Nanos {
    clock_gettime(clock).map_or(0, |now| {
        let now = std::time::Duration::from(now).as_nanos() as i128 - i128::from(*OFFSET);
        now.max(0) as Nanos
    })
}

pub fn now() -> Nanos {
    read(ClockId::CLOCK_MONOTONIC)
}

/// Up to a jiffy behind, and a tenth of the cost.
pub fn coarse_now() -> Nanos {
    read(ClockId::CLOCK_MONOTONIC_COARSE)
}
