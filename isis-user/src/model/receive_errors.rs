//! Whether a port's count of damaged frames keeps rising.

use super::time::{Nanos, SECOND};

pub const WINDOW: Nanos = 60 * SECOND;
/// Plugging a cable in causes one burst of errors. This many separate rises are a fault.
const RISES: usize = 3;
/// Rises that are closer together than this count as one.
const SEPARATE: Nanos = 3 * SECOND / 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceiveErrors {
    /// As the driver counts them.
    pub total: u64,
    /// When each rise within the window was seen, and the total before it.
    rises: Vec<(Nanos, u64)>,
}

impl ReceiveErrors {
    pub fn after(earlier: Option<&Self>, total: u64, now: Nanos) -> Self {
        // Some drivers reset their counters with the link.
        let Some(earlier) = earlier.filter(|earlier| earlier.total <= total) else {
            return Self { total, rises: Vec::new() };
        };
        let mut rises = earlier.rises.clone();
        rises.retain(|&(at, _)| now < at + WINDOW);
        if total > earlier.total && rises.last().is_none_or(|&(at, _)| now >= at + SEPARATE) {
            rises.push((now, earlier.total));
        }
        Self { total, rises }
    }

    /// The errors within the window, if they keep coming.
    pub fn rising(&self) -> Option<u64> {
        let &(_, before) = self.rises.first()?;
        (self.rises.len() >= RISES).then(|| self.total - before)
    }
}

#[cfg(test)]
#[test]
fn only_errors_that_keep_coming_are_rising() {
    // The total at some seconds, and what is then rising.
    for (readings, expected) in [
        (&[(0, 9000), (2, 9000), (4, 9000), (6, 9000)][..], None),
        (&[(0, 0), (2, 500), (3, 900), (9, 900)], None),
        (&[(0, 10), (2, 11), (4, 12), (6, 15)], Some(5)),
        (&[(0, 10), (2, 11), (4, 12), (6, 15), (63, 15)], None),
        (&[(0, 0), (40, 1), (80, 2), (120, 3)], None),
        (&[(0, 10), (2, 11), (4, 12), (6, 15), (8, 0)], None),
    ] {
        let mut errors = None;
        for &(second, total) in readings {
            errors = Some(ReceiveErrors::after(errors.as_ref(), total, second * SECOND));
        }
        assert_eq!(errors.unwrap().rising(), expected, "{readings:?}");
    }
}
