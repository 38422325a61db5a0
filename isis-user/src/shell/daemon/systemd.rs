//! Reporting the daemon's state to systemd. Without systemd, these functions do nothing.

use sd_notify::NotifyState;

use crate::model::time::{self, NEVER, Nanos};

const MORE_TIME_MICROSECONDS: u32 = 30_000_000;

fn notify(state: NotifyState<'_>) {
    // An error needs no handling: systemd's own timeouts act on a missing message.
    let _ = sd_notify::notify(&[state]);
}

pub fn ready() {
    notify(NotifyState::Ready);
}

pub fn stopping() {
    notify(NotifyState::Stopping);
}

/// Start-up or exit is waiting for a link, and is not stuck.
pub fn ask_for_time() {
    notify(NotifyState::ExtendTimeoutUsec(MORE_TIME_MICROSECONDS));
}

pub struct Watchdog {
    interval: Nanos,
    due: Nanos,
}

impl Watchdog {
    pub fn new() -> Self {
        let interval = sd_notify::watchdog_enabled().map(|limit| time::nanos(limit / 4));
        Self { interval: interval.unwrap_or(0), due: if interval.is_some() { 0 } else { NEVER } }
    }

    pub fn feed(&mut self, now: Nanos) {
        if now >= self.due {
            notify(NotifyState::Watchdog);
            self.due = now + self.interval;
        }
    }
}
