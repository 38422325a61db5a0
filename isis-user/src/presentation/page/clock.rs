//! Times on the page. They are UTC, as in the log, whoever reads them and wherever.

use std::time::{Duration, SystemTime};

use maud::{Markup, html};

use crate::{model::time::Nanos, presentation::text::timestamp};

/// The moment that the page shows.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: Nanos,
    pub wall_time: SystemTime,
}

impl Clock {
    pub fn wall_time_of(self, earlier: Nanos) -> SystemTime {
        self.wall_time - Duration::from_nanos(self.now.saturating_sub(earlier))
    }

    pub fn in_full(self) -> Markup {
        let text = timestamp(self.wall_time);
        html! { time datetime=(text) { (text[..10]) " " (text[11..19]) " UTC" } }
    }

    /// With the date, unless that is the date of the page.
    pub fn at(self, time: SystemTime) -> Markup {
        let (text, today) = (timestamp(time), timestamp(self.wall_time));
        html! { time datetime=(text) { @if text[..10] != today[..10] { (text[..10]) " " } (text[11..19]) } }
    }

    /// `since 06:00:12 (3 min)`.
    pub fn since(self, time: SystemTime) -> Markup {
        let age = self.wall_time.duration_since(time).unwrap_or_default();
        html! { span.since { "since " (self.at(time)) " (" (span(age.as_secs())) ")" } }
    }
}

pub fn span(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds} s"),
        60..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
